"""The ZeroMQ socket that connects agents and operators to the controller."""

import math
import struct
import time
from collections.abc import Iterator
from contextlib import suppress

import zmq

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.protocol.keys import Key
from fairmesh_agent.protocol.messages import MAX_BYTES_FROM_CONTROLLER

HANDSHAKE_FAILED = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
_FIRST_PAUSE_S, _MAX_PAUSE_S = 0.1, 2.0
_READABLE = (zmq.POLLIN, zmq.POLLIN | zmq.POLLOUT)
_UNEXPLAINED_FAILURES = 3  # fewer may be a controller that is just stopping


def bounded_socket(context: zmq.Context[zmq.Socket[bytes]], kind: int, endpoint: str) -> zmq.Socket[bytes]:
    """Make a socket with short queues, which drops a dead peer in seconds instead of minutes."""
    socket = context.socket(kind)
    socket.linger = 0
    socket.ipv6 = "[" in endpoint
    socket.sndhwm = socket.rcvhwm = 64
    socket.handshake_ivl = socket.tcp_maxrt = socket.connect_timeout = 10_000
    socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 1, 10, 2
    return socket


def monitor(socket: zmq.Socket[bytes], events: int) -> zmq.Socket[bytes]:
    address = f"inproc://monitor-{id(socket)}-{time.monotonic_ns()}"
    socket.monitor(address, events)
    reader: zmq.Socket[bytes] = socket.context.socket(zmq.PAIR)
    reader.linger = reader.rcvhwm = 0  # a full monitor would block ZeroMQ's thread, and then the exit
    reader.connect(address)
    return reader


def has_message(socket: zmq.Socket[bytes]) -> bool:
    return socket.get(zmq.EVENTS) in _READABLE


def monitor_events(reader: zmq.Socket[bytes]) -> Iterator[tuple[int, int]]:
    """Yield each waiting event with its value."""
    while has_message(reader):
        yield struct.unpack("=HI", reader.recv_multipart()[0])


def connect(endpoint: str) -> zmq.Socket[bytes]:
    """Return a connected socket with no key and no monitor."""
    return ControlLink(endpoint, watched=False).socket


class ControlLink:
    """A DEALER socket that queues nothing while the controller is away, since old reports are useless.

    ZeroMQ does not report failed handshakes, and after some it never retries. A `watched` link learns the reason and
    retries, if `maintain` is called whenever `monitor` is readable and at `redial_s`.
    """

    def __init__(self, endpoint: str, key: Key | None = None, watched: bool = True) -> None:
        self.endpoint = endpoint
        self.trouble: str | None = None
        """Why the last handshake failed. None once one succeeds."""
        self.redial_s = math.inf
        self.established = False
        self.descriptor = -1
        """The last connection's file descriptor, which ZeroMQ owns."""
        self._key = key
        self._failures = 0
        self._connecting = True
        self.socket = socket = bounded_socket(zmq.Context.instance(), zmq.DEALER, endpoint)
        socket.immediate = True
        socket.maxmsgsize = MAX_BYTES_FROM_CONTROLLER
        if key:
            socket.curve_secretkey = key.secret.encode()
            socket.curve_publickey = zmq.curve_public(key.secret.encode())
            socket.curve_serverkey = key.controller_public.encode()
        events = HANDSHAKE_FAILED | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_CONNECTED | zmq.EVENT_DISCONNECTED
        self.monitor = monitor(socket, events) if watched else None
        try:
            socket.connect(endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(f"endpoint {endpoint!r}: {zmq.strerror(error.errno or 0)}") from None

    def maintain(self, now_s: float) -> None:
        for event, value in monitor_events(self.monitor) if self.monitor else ():
            self.established = event == zmq.EVENT_HANDSHAKE_SUCCEEDED
            if event == zmq.EVENT_CONNECTED:
                self.descriptor = value
            elif self.established:
                self.trouble, self._failures = None, 0
                if self._connecting:
                    self.redial_s = math.inf
            elif event == zmq.EVENT_DISCONNECTED:
                self.redial_s = min(self.redial_s, now_s + _MAX_PAUSE_S)
            else:
                self._disconnect()
                self.redial_s = now_s + min(_FIRST_PAUSE_S * 2 ** min(self._failures, 10), _MAX_PAUSE_S)
                self._failures += 1
                self.trouble = self._explain(event, value) or self.trouble
        if now_s >= self.redial_s:
            self._disconnect()
            self.socket.connect(self.endpoint)
            self._connecting, self.redial_s = True, math.inf

    def close(self, linger_ms: int = 0) -> None:
        if self.monitor and not self.monitor.closed:
            self.socket.disable_monitor()
            self.monitor.close()
        self.socket.close(linger=linger_ms)

    def _disconnect(self) -> None:
        self._connecting = False
        with suppress(zmq.ZMQError):  # ZeroMQ may have given the endpoint up itself
            self.socket.disconnect(self.endpoint)

    def _explain(self, event: int, value: int) -> str | None:
        controller = f"the controller at {self.endpoint}"
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH and self._key:
            return (
                f"{controller} refuses the key of {self._key.role} {self._key.name!r}: it is unknown there, "
                "or was revoked; see `fairmesh keys list`"
            )
        if event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL and value == zmq.PROTOCOL_ERROR_ZMTP_MECHANISM_MISMATCH:
            if self._key:
                return f"{controller} runs without keys; start it with --keys, or give no key here"
            return f"{controller} needs a key; give one from `fairmesh keys` with --key"
        if self._failures < _UNEXPLAINED_FAILURES or self.trouble:
            return None
        cause = "the key is for another controller, or this one runs without keys" if self._key else "it needs a key"
        return f"{controller} breaks off the handshake: {cause}, or it is full or no controller; its log says which"
