"""Writes a node's packets as pcapng, for Wireshark and tcpdump."""

import os
import stat
import struct
import time
from collections.abc import Mapping
from contextlib import suppress
from ipaddress import IPv4Address
from pathlib import Path

import structlog

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.dataplane import Packet, Watcher

MAX_CAPTURE_BYTES = 10**9

_SECTION, _INTERFACE, _PACKET = 0x0A0D0D0A, 1, 6
_BYTE_ORDER_MARK, _SNAP_BYTES = 0x1A2B3C4D, 65535
_RAW_IPV4 = 228  # not 101, "raw IP": libpcap refuses a second interface of that type
_NAME_OPTION = _FLAGS_OPTION = 2
_INBOUND, _OUTBOUND = 1, 2
_MAX_NAME_CHARS = 200


class Capture(Watcher):
    """Records the IP packets that cross the node's links, the backbone too. Each neighbour is an interface of the file.

    An interface is named from `names`, or else by the neighbour's address. A packet is one write, so the
    file is whole at any time. At `max_bytes`, or on a full disk, recording stops with a warning and forwarding goes on.
    """

    def __init__(self, path: Path, names: Mapping[int, str] | None = None, max_bytes: int = MAX_CAPTURE_BYTES) -> None:
        self.stop_reason: str | None = None
        """Why recording ended early, or None."""
        self._path = path
        self._names = names or {}
        self._max_bytes = max_bytes
        self._interfaces: dict[int | None, int] = {None: 0}
        self._size_bytes = 0
        try:
            self._fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_NONBLOCK, 0o666)
        except OSError as error:
            raise InputError(f"the capture {path} cannot be written: {error.strerror}") from None
        if not stat.S_ISREG(os.fstat(self._fd).st_mode):
            self.close()
            raise InputError(f"the capture {path} must be a plain file: a slow reader would hold up the radios")
        # tcpdump refuses a file with no interface, so even an idle node's file gets one.
        self._append(_block(_SECTION, struct.pack("<IHHq", _BYTE_ORDER_MARK, 1, 0, -1)) + _interface("mesh"))

    def sent(self, peer: int, packet: Packet) -> None:
        self._record(peer, packet.data, _OUTBOUND)

    def received(self, peer: int, packet: Packet) -> None:
        self._record(peer, packet.data, _INBOUND)

    def close(self) -> None:
        if self._fd >= 0:
            os.close(self._fd)
            self._fd = -1

    def _record(self, peer: int, data: bytes, direction: int) -> None:
        if self._fd < 0:
            return
        blocks = b""
        if peer not in self._interfaces:
            self._interfaces[peer] = len(self._interfaces)
            blocks = _interface(self._names.get(peer) or str(IPv4Address(peer)))
        time_us = divmod(time.time_ns() // 1000, 2**32)
        head = struct.pack("<5I", self._interfaces[peer], *time_us, len(data), len(data))
        options = _only_option(_FLAGS_OPTION, direction.to_bytes(4, "little"))
        self._append(blocks + _block(_PACKET, head + _padded(data) + options))

    def _append(self, blocks: bytes) -> None:
        if self._size_bytes + len(blocks) > self._max_bytes:
            self._stop(f"it has reached its limit of {self._max_bytes} bytes")
            return
        try:
            rest = blocks
            while rest:  # after a short write, the next one tells the cause
                rest = rest[os.write(self._fd, rest) :]
        except OSError as error:
            with suppress(OSError):
                os.ftruncate(self._fd, self._size_bytes)
            self._stop(error.strerror or str(error))
        else:
            self._size_bytes += len(blocks)

    def _stop(self, reason: str) -> None:
        self.stop_reason = reason
        structlog.get_logger().warning("capture.stopped", file=str(self._path), reason=reason)
        self.close()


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
