"""Writes a node's packets as pcapng, for Wireshark and tcpdump."""

import os
import stat
import struct
import time
from collections.abc import Mapping
from ipaddress import IPv4Address
from pathlib import Path

import structlog

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.common.writer import Writer
from fairmesh_agent.dataplane import Packet, Watcher

MAX_CAPTURE_BYTES = 10**9

_SECTION, _INTERFACE, _STATISTICS, _PACKET = 0x0A0D0D0A, 1, 5, 6
_BYTE_ORDER_MARK, _SNAP_BYTES = 0x1A2B3C4D, 65535
_RAW_IPV4 = 228  # not 101, "raw IP": libpcap refuses a second interface of that type
_COMMENT_OPTION = 1
_NAME_OPTION = _FLAGS_OPTION = 2
_INBOUND, _OUTBOUND = 1, 2
_MAX_NAME_CHARS = 200


class Capture(Watcher):
    """Records the IP packets that cross the node's links, the backbone too. Each neighbour is an interface of the file.

    An interface is named from `names`, or else by the neighbour's address. The file holds only whole packets.
    Those that a full or slow disk loses are counted in a comment. At `max_bytes`, recording stops with a warning.
    """

    def __init__(self, path: Path, names: Mapping[int, str] | None = None, max_bytes: int = MAX_CAPTURE_BYTES) -> None:
        self._limit_reason: str | None = None
        self._path = path
        self._names = names or {}
        self._max_bytes = max_bytes
        self._interfaces: dict[int | None, int] = {None: 0}
        self._size_bytes = 0
        try:
            fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_NONBLOCK, 0o666)
        except OSError as error:
            raise InputError(f"the capture {path} cannot be written: {error.strerror}") from None
        if not stat.S_ISREG(os.fstat(fd).st_mode):
            os.close(fd)
            raise InputError(f"the capture {path} must be a plain file")
        self._log = structlog.get_logger().bind(file=str(path))
        self._writer = Writer(fd, self._gap_note, lambda reason: self._log.warning("capture.failed", reason=reason))
        # tcpdump refuses a file with no interface, so even an idle node's file gets one.
        self._append(_block(_SECTION, struct.pack("<IHHq", _BYTE_ORDER_MARK, 1, 0, -1)) + _interface("mesh"))

    @property
    def stop_reason(self) -> str | None:
        """Why packets are not being recorded, or None."""
        return self._limit_reason or self._writer.error

    def sent(self, peer: int, packet: Packet) -> None:
        self._record(peer, packet.data, _OUTBOUND)

    def received(self, peer: int, packet: Packet) -> None:
        self._record(peer, packet.data, _INBOUND)

    def close(self) -> None:
        self._writer.close()

    def _record(self, peer: int, data: bytes, direction: int) -> None:
        if self._limit_reason:
            return
        number = self._interfaces.get(peer, len(self._interfaces))
        blocks = b"" if peer in self._interfaces else _interface(self._names.get(peer) or str(IPv4Address(peer)))
        head = struct.pack("<5I", number, *_time_us(), len(data), len(data))
        options = _only_option(_FLAGS_OPTION, direction.to_bytes(4, "little"))
        if self._append(blocks + _block(_PACKET, head + _padded(data) + options)):
            self._interfaces[peer] = number

    def _append(self, blocks: bytes) -> bool:
        if self._size_bytes + len(blocks) > self._max_bytes:
            self._limit_reason = f"it has reached its limit of {self._max_bytes} bytes"
            self._log.warning("capture.stopped", reason=self._limit_reason)
            return False
        if is_queued := self._writer.write(blocks):
            self._size_bytes += len(blocks)
        return is_queued

    def _gap_note(self, count: int, reason: str) -> bytes:
        comment = _only_option(_COMMENT_OPTION, f"packets missing from the capture here: {count} ({reason})".encode())
        block = _block(_STATISTICS, struct.pack("<3I", 0, *_time_us()) + comment)
        self._size_bytes += len(block)
        return block


def _time_us() -> tuple[int, int]:
    """Return the high and low halves of a timestamp."""
    return divmod(time.time_ns() // 1000, 2**32)


def _interface(name: str) -> bytes:
    option = _only_option(_NAME_OPTION, name[:_MAX_NAME_CHARS].encode(errors="replace"))
    return _block(_INTERFACE, struct.pack("<HxxI", _RAW_IPV4, _SNAP_BYTES) + option)


def _block(kind: int, payload: bytes) -> bytes:
    length = (len(payload) + 12).to_bytes(4, "little")
    return kind.to_bytes(4, "little") + length + payload + length


def _only_option(code: int, value: bytes) -> bytes:
    return struct.pack("<HH", code, len(value)) + _padded(value) + bytes(4)


def _padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % 4)
