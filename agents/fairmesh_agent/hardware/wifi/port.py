"""The packet socket on a monitor."""

import errno
import socket
import struct
import time
from array import array
from collections.abc import Iterator

from fairmesh_agent.hardware.wifi.frames import BSSID, BSSID_AT

_ALL_PROTOCOLS = 3
_SO_ATTACH_FILTER, _SO_TIMESTAMPNS = 26, 35
_STAMP = struct.Struct("@ll")
_MOST_AT_ONCE = 64
_BUFFER_BYTES = 4096
_CLOCK_STEP_S = 1e-3

# Classic BPF, so that a busy band's other frames never wake the agent.
_FILTER = (
    (0x30, 0, 0, 3),  # X = the radiotap header's length, which is little-endian
    (0x64, 0, 0, 8),
    (0x07, 0, 0, 0),
    (0x30, 0, 0, 2),
    (0x4C, 0, 0, 0),
    (0x07, 0, 0, 0),
    (0x40, 0, 0, BSSID_AT),  # keep the frame if its BSSID begins as ours
    (0x15, 0, 1, int.from_bytes(BSSID[:4])),
    (0x06, 0, 0, _BUFFER_BYTES),
    (0x06, 0, 0, 0),
)


class Port:
    def __init__(self) -> None:
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0)
        program = array("B", b"".join(struct.pack("=HBBI", *step) for step in _FILTER))
        pointer = struct.pack("@HP", len(_FILTER), program.buffer_info()[0])
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, pointer)
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        self._wall_offset_s = time.time() - time.monotonic()

    def attach(self, name: str) -> None:
        self._socket.bind((name, _ALL_PROTOCOLS))
        self.has_failed()

    def has_failed(self) -> bool:
        """Whether the interface has gone down. The kernel tells that once, here or in `send` or `read`."""
        return bool(self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR))

    def send(self, data: bytes) -> None:
        """A full queue loses the frame."""
        try:
            self._socket.send(data)
        except OSError as error:
            if error.errno not in (errno.EAGAIN, errno.ENOBUFS):
                raise

    def read(self) -> Iterator[tuple[bytes, float]]:
        """What has arrived, and when on the monotonic clock."""
        for _ in range(_MOST_AT_ONCE):
            try:
                data, extras, _, _ = self._socket.recvmsg(_BUFFER_BYTES, socket.CMSG_SPACE(_STAMP.size))
            except BlockingIOError:
                self._wall_offset_s = time.time() - time.monotonic()
                return
            offset_s = time.time() - (at_s := time.monotonic())
            # The kernel stamps by the wall clock, which is of no use if that has been stepped since.
            if extras and abs(offset_s - self._wall_offset_s) < _CLOCK_STEP_S:
                seconds, nanoseconds = _STAMP.unpack(extras[0][2])
                at_s = min(at_s, seconds + nanoseconds / 1e9 - min(offset_s, self._wall_offset_s))
            yield data, at_s

    def fileno(self) -> int:
        return self._socket.fileno()

    def close(self) -> None:
        self._socket.close()
