"""Just enough netlink. The libraries for it take seconds to import on a weak board, and milliseconds a request."""

import errno
import os
import socket
import struct
import sys
from collections.abc import Iterator

Attributes = dict[int, bytes]

ROUTE, GENERIC = 0, 16

_HEADER = struct.Struct("=IHHII")
_ATTRIBUTE = struct.Struct("=HH")
_REQUEST, _ACK, _DUMP = 0x1, 0x4, 0x300
_ERROR, _DONE = 2, 3
_TYPE_MASK = 0x3FFF
_SOL_NETLINK, _ADD_MEMBERSHIP = 270, 1
_BUFFER_BYTES = 65536


def pack(kind: int, value: int | bytes = b"") -> bytes:
    """One attribute. A number takes 32 bits."""
    data = struct.pack("=i", value) if isinstance(value, int) else value
    return _ATTRIBUTE.pack(_ATTRIBUTE.size + len(data), kind) + data + bytes(-len(data) % 4)


def unpack(data: bytes) -> Attributes:
    attributes, at = {}, 0
    while at + _ATTRIBUTE.size <= len(data):
        size, kind = _ATTRIBUTE.unpack_from(data, at)
        attributes[kind & _TYPE_MASK] = data[at + _ATTRIBUTE.size : at + size]
        at += _aligned(max(size, _ATTRIBUTE.size))
    return attributes


def unpack_list(data: bytes) -> list[Attributes]:
    return [unpack(item) for item in unpack(data).values()]


def number(data: bytes) -> int:
    return int.from_bytes(data, sys.byteorder, signed=True)


class Netlink:
    """One socket, for one thread at a time. The kernel's refusals are raised as OSError."""

    def __init__(self, protocol: int) -> None:
        if sys.platform != "linux":
            raise OSError(errno.ENOSYS, "this needs Linux")
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, protocol)
        self._socket.bind((0, 0))
        self._sequence = 0

    def ask(self, kind: int, payload: bytes, dump: bool = False) -> list[bytes]:
        """Blocks until the kernel has done it, and gives the payloads of its answers."""
        self._sequence = self._sequence % 0xFFFFFFFF + 1
        flags = _REQUEST | (_DUMP if dump else _ACK)
        self._socket.send(_HEADER.pack(_HEADER.size + len(payload), kind, flags, self._sequence, 0) + payload)
        answers = []
        while True:
            for answer_kind, sequence, body in _messages(self._socket.recv(_BUFFER_BYTES)):
                if sequence != self._sequence:
                    continue
                if answer_kind not in (_ERROR, _DONE):
                    answers.append(body)
                elif (code := -number(body[:4])) > 0:
                    raise OSError(code, os.strerror(code))
                else:
                    return answers

    def join(self, group: int) -> None:
        self._socket.setsockopt(_SOL_NETLINK, _ADD_MEMBERSHIP, group)

    def notices(self) -> list[bytes]:
        """The payloads of the next datagram to the groups joined."""
        return [body for _, _, body in _messages(self._socket.recv(_BUFFER_BYTES))]

    def fileno(self) -> int:
        return self._socket.fileno()

    def close(self) -> None:
        self._socket.close()


def _aligned(size: int) -> int:
    return size + -size % 4


def _messages(data: bytes) -> Iterator[tuple[int, int, bytes]]:
    at = 0
    while at + _HEADER.size <= len(data):
        size, kind, _, sequence, _ = _HEADER.unpack_from(data, at)
        yield kind, sequence, data[at + _HEADER.size : at + size]
        at += _aligned(max(size, _HEADER.size))
