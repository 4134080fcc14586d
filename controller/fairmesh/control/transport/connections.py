"""Tracks the TCP connections under a ROUTER. ZeroMQ cannot count them, close one, or say why it dropped one."""

import os
import socket
import struct
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import zmq

from fairmesh_agent.protocol.messages import MAX_BYTES_TO_CONTROLLER
from fairmesh_agent.protocol.transport import HANDSHAKE_FAILED, monitor, monitor_events

MAX_FRAME_BYTES = 4 * MAX_BYTES_TO_CONTROLLER
"""ZeroMQ silently disconnects the sender of a larger message. Below this, the controller can say why it refuses."""
FILES_A_CONNECTION = 2
_MAX_UNFINISHED_BYTES = 2 * MAX_FRAME_BYTES
_BYTES_RECEIVED = struct.Struct("=128xQ")  # in Linux's tcp_info
_OVERSIZED = f"a message over {MAX_FRAME_BYTES} bytes, or because it speaks no ZeroMQ"


@dataclass
class _Connection:
    stream: socket.socket
    """A duplicate of ZeroMQ's descriptor, which stays valid after ZeroMQ has closed its own."""
    host: str
    public: str | None = None
    heard: bool = False
    """Whether a message has come since the last sweep."""
    settled_bytes: int = 0


class Connections:
    """Connections are keyed by ZeroMQ's descriptor. Call `follow` when `monitor` is readable, and `sweep` often."""

    def __init__(self, router: zmq.Socket[bytes], limit: int, on_refusal: Callable[[str], None]) -> None:
        self.monitor = monitor(router, zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED | HANDSHAKE_FAILED)
        self._keyed = router.mechanism == zmq.CURVE
        self.limit = limit
        self._on_refusal = on_refusal
        self._open: dict[int, _Connection] = {}
        self._idle: dict[int, None] = {}
        """The connections that have never sent a message, oldest first."""
        self._ends_explained = 0

    def follow(self) -> None:
        for event, value in monitor_events(self.monitor):
            if event == zmq.EVENT_ACCEPTED:
                self._admit(value)
            elif event == zmq.EVENT_DISCONNECTED:
                self._note_end(value)
            else:
                self._ends_explained += 1
                if event != zmq.EVENT_HANDSHAKE_FAILED_AUTH:  # the authenticator reports those
                    self._on_refusal(self._explain_handshake(event, value))

    def heard(self, descriptor: int, public: str | None) -> None:
        if descriptor not in self._open:
            self.follow()
        if connection := self._open.get(descriptor):
            connection.heard, connection.public = True, public
            self._idle.pop(descriptor, None)

    def host(self, descriptor: int) -> str:
        return self._open[descriptor].host if descriptor in self._open else "a peer"

    def sweep(self) -> None:
        """ZeroMQ limits each frame, but would gather the frames of one endless message until memory ran out."""
        if sys.platform != "linux":
            return
        for descriptor, connection in list(self._open.items()):
            try:
                info = connection.stream.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _BYTES_RECEIVED.size)
                (received_bytes,) = _BYTES_RECEIVED.unpack(info)
            except (OSError, struct.error):
                continue
            if connection.heard:
                connection.heard, connection.settled_bytes = False, received_bytes
            elif received_bytes - connection.settled_bytes > _MAX_UNFINISHED_BYTES:
                self._on_refusal(f"{connection.host} sent over {_MAX_UNFINISHED_BYTES} bytes of one message")
                self.hang_up(descriptor)

    def hang_up(self, descriptor: int) -> None:
        self._idle.pop(descriptor, None)
        if connection := self._open.pop(descriptor, None):
            with connection.stream, suppress(OSError):
                connection.stream.shutdown(socket.SHUT_RDWR)

    def hang_up_on(self, publics: set[str]) -> None:
        for descriptor in [number for number, connection in self._open.items() if connection.public in publics]:
            self.hang_up(descriptor)

    def close(self) -> None:
        for connection in self._open.values():
            connection.stream.close()

    def _admit(self, descriptor: int) -> None:
        self._idle[descriptor] = None
        if connection := _duplicate(descriptor):
            self._open[descriptor] = connection
        if len(self._open) > self.limit:
            # So idle connections cannot keep a node out.
            oldest = next(iter(self._idle))
            self._on_refusal(f"over {self.limit} connections are open; closed an idle one from {self.host(oldest)}")
            self.hang_up(oldest)

    def _note_end(self, descriptor: int) -> None:
        connection, idle = self._open.pop(descriptor, None), descriptor in self._idle
        self._idle.pop(descriptor, None)
        if self._ends_explained and (idle or not connection):
            self._ends_explained -= 1
        elif connection and not _peer_has_left(connection.stream):
            self._on_refusal(f"{connection.host} was cut off, for {_OVERSIZED}, or it timed out")
        elif idle:
            self._on_refusal(f"a connection ended before its first message, perhaps for {_OVERSIZED}")
        if connection:
            connection.stream.close()

    def _explain_handshake(self, event: int, value: int) -> str:
        mismatch = "came without a key" if self._keyed else "came with a key, and this controller runs without --keys"
        if event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:
            if value == zmq.PROTOCOL_ERROR_ZMTP_MECHANISM_MISMATCH:
                return f"a peer {mismatch}"
            if value == zmq.PROTOCOL_ERROR_ZMTP_CRYPTOGRAPHIC:
                return "a peer came with a key for another controller"
        return f"a handshake broke off: the peer speaks no ZeroMQ, or {mismatch}"


def _duplicate(descriptor: int) -> _Connection | None:
    """Returns None if ZeroMQ has already closed the descriptor, whose number may since have been reused."""
    try:
        copy = os.dup(descriptor)
    except OSError:
        return None
    try:
        stream = socket.socket(fileno=copy)
    except OSError:
        os.close(copy)
        return None
    with suppress(OSError):
        if stream.getsockname():  # the pairs that lead to workers have no name
            peer = stream.getpeername()
            return _Connection(stream, peer[0] if isinstance(peer, tuple) else "a local peer")
    stream.close()
    return None


def _peer_has_left(stream: socket.socket) -> bool:
    try:
        return not stream.recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT)
    except OSError as error:
        return not isinstance(error, BlockingIOError)
