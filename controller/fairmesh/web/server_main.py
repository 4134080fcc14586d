"""The HTTP server's own process, so that no client takes the interpreter from the controller or the agents."""

import asyncio
import gc
import os
import socket
import sys
import time
from typing import cast

import uvicorn
from uvicorn.protocols.http.h11_impl import H11Protocol

from fairmesh.planning.execution.processes import die_with_parent
from fairmesh.web.access import is_loopback
from fairmesh.web.app import build_app
from fairmesh.web.guard import Guard
from fairmesh.web.mirror import Mirror
from fairmesh.web.uplink import Uplink
from fairmesh_agent.common.logs import configure_logging

MAX_CONNECTIONS = 128
_NICENESS = 5


class _Connection(H11Protocol):
    """One too many pushes out the longest silent, so that stalled clients can neither pile up nor lock others out."""

    heard_s = 0.0

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        self.heard_s = time.monotonic()
        super().connection_made(transport)
        if len(self.connections) > MAX_CONNECTIONS:
            stalest = min(cast(set[_Connection], self.connections), key=lambda other: other.heard_s)
            self.connections.discard(stalest)
            stalest.transport.abort()

    def data_received(self, data: bytes) -> None:
        self.heard_s = time.monotonic()
        super().data_received(data)


async def _serve(listener: socket.socket, stream: socket.socket) -> None:
    uplink = Uplink(stream)
    uplink.start()
    mirror = Mirror(uplink)
    config = uvicorn.Config(
        Guard(build_app(mirror, uplink), uplink.token, is_loopback(listener.getsockname()[0])),
        http=_Connection,
        ws="none",
        lifespan="off",
        log_level="error",
        access_log=False,
        proxy_headers=False,
        server_header=False,
    )
    gc.freeze()
    await asyncio.gather(mirror.follow_events(), uvicorn.Server(config).serve([listener]))


if __name__ == "__main__":
    die_with_parent()
    os.nice(_NICENESS)
    configure_logging("warning")
    _sockets = [socket.socket(fileno=int(number)) for number in sys.argv[1:]]
    for _socket in _sockets:
        _socket.set_inheritable(False)
    asyncio.run(_serve(*_sockets))
