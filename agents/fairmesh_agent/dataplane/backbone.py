"""Carries UDP datagrams between gateways, so that any gateway can take a packet for any node."""

import math
import os
import socket
import time
from contextlib import suppress

import structlog

from fairmesh_agent.protocol.messages import Routing

_DATAGRAMS_PER_READ = 64
_RECEIVE_BUFFER_BYTES = 2 * 1024 * 1024
_RETRY_S = 1.0
_IP_MTU_DISCOVER, _MAY_FRAGMENT = 10, 0  # from linux/in.h

_Endpoint = tuple[str, int]


class BackboneSocket:
    """The socket lives in its creating thread's network namespace, and is idle until `follow` lists this gateway.

    `follow` must be called in that namespace only if this gateway's endpoint changes later.
    """

    def __init__(self) -> None:
        self._socket = _new_socket()
        self._routing: Routing | None = None
        self._endpoints: dict[int, _Endpoint] = {}
        self._senders: frozenset[_Endpoint] = frozenset()
        self._wanted: _Endpoint | None = None
        self._bound: _Endpoint | None = None
        self._retry_at_s = -math.inf

    def fileno(self) -> int:
        return self._socket.fileno()

    def follow(self, routing: Routing | None) -> None:
        """Take the gateways from `routing`, or keep the last ones between plans. Repeated calls are cheap."""
        if routing is not None and routing is not self._routing:
            self._routing = routing
            self._endpoints = {gateway.address: (gateway.host, gateway.port) for gateway in routing.backbone}
            local = self._endpoints.pop(routing.address, None)
            self._senders = frozenset(self._endpoints.values())
            if local != self._wanted:
                self._wanted, self._retry_at_s = local, -math.inf
        if self._wanted and self._wanted != self._bound and time.monotonic() >= self._retry_at_s:
            self._bind(self._wanted)

    def send(self, gateway: int, datagram: bytes) -> None:
        """The datagram is lost if the backbone is down or full, or either gateway is not on it."""
        if self._bound and (endpoint := self._endpoints.get(gateway)):
            with suppress(OSError):
                self._socket.sendto(datagram, endpoint)

    def read(self) -> list[bytes]:
        """Return a batch of waiting datagrams from listed senders."""
        datagrams = []
        with suppress(BlockingIOError):
            for _ in range(_DATAGRAMS_PER_READ):
                datagram, sender = self._socket.recvfrom(65535)
                if sender in self._senders:
                    datagrams.append(datagram)
        return datagrams

    def close(self) -> None:
        self._socket.close()

    def _bind(self, endpoint: _Endpoint) -> None:
        if self._bound:
            # A socket binds only once, and the event loop holds on to the descriptor's number.
            with _new_socket() as fresh:
                os.dup2(fresh.fileno(), self.fileno(), inheritable=False)
            self._bound = None
        log = structlog.get_logger().bind(backbone=f"{endpoint[0]}:{endpoint[1]}")
        failed_before = self._retry_at_s > -math.inf
        try:
            self._socket.bind(endpoint)
        except OSError as error:
            if not failed_before:
                log.error("backbone.unusable", reason=error.strerror, next="keeps trying")
            self._retry_at_s = time.monotonic() + _RETRY_S
        else:
            self._bound = endpoint
            if failed_before:
                log.info("backbone.usable")


def _new_socket() -> socket.socket:
    udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    udp.setblocking(False)
    udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_BYTES)
    # With its headers, a full-size packet is too long for Ethernet.
    udp.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _MAY_FRAGMENT)
    return udp
