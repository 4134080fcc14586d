"""The controller's socket. It authenticates peers, and limits the size and rate of their messages."""

import ipaddress
import resource
import socket
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, cast

import zmq

from fairmesh.control.transport.authenticator import Authenticator
from fairmesh.control.transport.connections import FILES_A_CONNECTION, MAX_FRAME_BYTES, Connections
from fairmesh.control.transport.keyring import KeyEntry, Keyring
from fairmesh_agent.common.errors import FairmeshError, InputError
from fairmesh_agent.protocol.transport import bounded_socket, has_message

_WANTED_FILES = 65_536


def raise_file_limit() -> int:
    """Returns how many files the process may then have open."""
    soft, hard = (_WANTED_FILES if limit < 0 else limit for limit in resource.getrlimit(resource.RLIMIT_NOFILE))
    for wanted in (min(hard, _WANTED_FILES), 10_240):  # the second is all that macOS gives
        with suppress(ValueError, OSError):
            if wanted > soft:
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
                return wanted
    return soft


def address_to_bind(endpoint: str, insecure: bool) -> str:
    """The endpoint as ZeroMQ binds it. Anyone who reaches it can command the mesh, hence the guard."""
    if endpoint.startswith("ipc://"):
        return endpoint
    host, _, port = endpoint.removeprefix("tcp://").rpartition(":")
    host = "127.0.0.1" if host == "localhost" else host
    try:
        loopback = ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        loopback = False
    if not (loopback or insecure):
        raise InputError(
            f"{endpoint} reaches beyond loopback, and anyone there could pose as a node or change the policy; "
            "give --keys (see `fairmesh keys make`), or --insecure if the control network is trusted"
        )
    return f"tcp://{host}:{'*' if port == '0' else port}"


def new_router(context: zmq.Context[zmq.Socket[bytes]], endpoint: str) -> zmq.Socket[bytes]:
    router = bounded_socket(context, zmq.ROUTER, endpoint)
    router.maxmsgsize = MAX_FRAME_BYTES
    router.rcvhwm = 8
    router.backlog = 1024
    router.sndbuf = 128 * 1024  # or the kernel would keep megabytes for each peer that has stopped reading
    return router


def listen(endpoint: str, insecure: bool) -> zmq.Socket[bytes]:
    """Bind a socket that serves nobody, to keep the endpoint reserved."""
    router = new_router(zmq.Context.instance(), endpoint)
    try:
        bind(router, endpoint, insecure)
    except FairmeshError:
        router.close()
        raise
    return router


def bind(router: zmq.Socket[bytes], endpoint: str, anywhere: bool) -> None:
    address = address_to_bind(endpoint, anywhere)
    try:
        if address.startswith("ipc://") and _is_served(address.removeprefix("ipc://")):
            raise zmq.ZMQError(zmq.EADDRINUSE)
        router.bind(address)
    except zmq.ZMQError as error:
        if error.errno == zmq.EADDRINUSE:
            raise FairmeshError(
                f"{endpoint} is in use, perhaps by another controller or emulation; "
                "stop that one, or choose another with --bind (port 0 takes a free one)"
            ) from None
        raise InputError(f"cannot listen on {endpoint}: {zmq.strerror(error.errno or 0)}") from None


def _is_served(path: str) -> bool:
    """ZeroMQ would take a socket file from under a running controller without a word."""
    with socket.socket(socket.AF_UNIX) as probe, suppress(OSError):
        probe.connect(path)
        return True
    return False


MESSAGES_A_SECOND = 200
BURST_MESSAGES = 400
SWEEP_GAP_S = 0.2
_BYTES_A_MESSAGE = 1024  # a larger one counts as several
_FRAMES_A_TURN = 64  # so that a flood cannot keep deadlines waiting
_SPARE_CONNECTIONS = 256
_SPARE_FILES = 128
_ZERO_COPY_RECV = 10  # an option of libzmq's contexts that pyzmq has no name for


def _connection_limit(nodes: int) -> int:
    """Room for each node twice, since a rebooted one's old connection lingers, and for operators."""
    files, needed = raise_file_limit(), FILES_A_CONNECTION * (nodes + 16) + _SPARE_FILES
    if files < needed:
        raise FairmeshError(
            f"{nodes} nodes need {needed} open files, and the hard limit is {files}; "
            "raise it with `ulimit -n` as root, or with LimitNOFILE in a systemd unit"
        )
    return min(2 * nodes + _SPARE_CONNECTIONS, (files - _SPARE_FILES) // FILES_A_CONNECTION)


class ControlSocket:
    """`on_refusal` gets the reason for each message or peer that is turned away here."""

    def __init__(
        self, endpoint: str, nodes: int, keyring: Keyring | None, insecure: bool, on_refusal: Callable[[str], None]
    ) -> None:
        limit = _connection_limit(nodes)
        self._on_refusal = on_refusal
        self._paid_until_s: dict[bytes, float] = {}
        """A leaky bucket for each address: when its messages so far would have arrived at the permitted rate."""
        self._discarding = False
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()  # a context has one authenticator
        with suppress(zmq.ZMQError):
            # Otherwise each small report that waits in a queue pins a whole receive buffer.
            self._context.set(_ZERO_COPY_RECV, 0)
        try:
            self._router = new_router(self._context, endpoint)
            self._authenticator = Authenticator(self._router, keyring, on_refusal) if keyring else None
            self._connections = Connections(self._router, limit, on_refusal)
            bind(self._router, endpoint, anywhere=insecure or keyring is not None)
        except BaseException:
            self._context.destroy(linger=0)
            raise
        self.endpoint = self._router.getsockopt_string(zmq.LAST_ENDPOINT)

    def make_room(self, nodes: int) -> None:
        """Allow connections for this many nodes. Raises if the process may not open so many files."""
        self._connections.limit = max(self._connections.limit, _connection_limit(nodes))

    def read_keys(self) -> None:
        """Call this often, and off the loop. The next `sweep` takes in a changed list of keys."""
        if self._authenticator:
            self._authenticator.read_if_changed()

    def sockets(self) -> list[zmq.Socket[bytes]]:
        return [self._router, self._connections.monitor, *([self._authenticator.socket] if self._authenticator else [])]

    def receive(self, now_s: float) -> Iterator[tuple[bytes, bytes, KeyEntry | None]]:
        """Yield a batch of the waiting messages, each with its address and, if keys are in use, its sender."""
        self._connections.follow()
        if self._authenticator:
            self._authenticator.answer(_FRAMES_A_TURN)
        for _ in range(_FRAMES_A_TURN):
            if not has_message(self._router):
                return
            if self._discarding:
                self._discarding = self._router.recv(copy=False).more
            elif message := self._take(now_s):
                yield message

    def send(self, address: bytes, data: bytes) -> None:
        """A ROUTER never blocks: it drops what a peer has no room for, and the core sends again."""
        self._router.send(address, zmq.SNDMORE)
        self._router.send(data)

    def sweep(self, now_s: float) -> list[KeyEntry]:
        """Call this every `SWEEP_GAP_S`. Returns the keys that have been revoked since the last call."""
        self._connections.sweep()
        self._paid_until_s = {address: at_s for address, at_s in self._paid_until_s.items() if at_s > now_s}
        ended = self._authenticator.refresh() if self._authenticator else []
        if ended:
            self._connections.hang_up_on({entry.public for entry in ended})
        return ended

    def close(self) -> None:
        if not self._context.closed:
            self._router.disable_monitor()
            self._connections.close()
            self._context.destroy(linger=0)

    def _take(self, now_s: float) -> tuple[bytes, bytes, KeyEntry | None] | None:
        address = self._router.recv()
        frame = cast(Any, self._router.recv(copy=False))
        descriptor, public = _descriptor_of(frame), frame.get("User-Id") if self._authenticator else None
        self._connections.heard(descriptor, public)
        sender = self._authenticator.holder(public) if self._authenticator and public else None
        self._discarding = frame.more
        if frame.more or (self._authenticator and not sender):
            fault = "a message of several frames" if frame.more else "a message under a revoked key"
            self._on_refusal(f"{self._connections.host(descriptor)} sent {fault}")
            self._connections.hang_up(descriptor)
            return None
        paid_until_s = max(self._paid_until_s.get(address, now_s), now_s)
        if paid_until_s - now_s >= BURST_MESSAGES / MESSAGES_A_SECOND:
            who = f"{sender.role} {sender.name!r}" if sender else self._connections.host(descriptor)
            self._on_refusal(f"{who} sends more than {MESSAGES_A_SECOND} messages a second")
            return None
        self._paid_until_s[address] = paid_until_s + (1 + len(frame) // _BYTES_A_MESSAGE) / MESSAGES_A_SECOND
        return address, frame.bytes, sender


def _descriptor_of(frame: Any) -> int:
    try:
        return int(frame.get(zmq.SRCFD))
    except zmq.ZMQError:  # a peer from before ZeroMQ 4 has none
        return -1
