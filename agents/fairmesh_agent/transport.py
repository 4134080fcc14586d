"""Endpoints, and the socket that agents and operators reach the controller with."""

import os

import zmq

from fairmesh_agent.errors import InputError
from fairmesh_agent.messages import MAX_BYTES_FROM_CONTROLLER

DEFAULT_ENDPOINT = "tcp://127.0.0.1:5577"
ENDPOINT_VARIABLE = "FAIRMESH_CONTROLLER"


def resolve_endpoint(given: str | None = None) -> str:
    """The given endpoint, or else the environment's, or else the default. `HOST:PORT` means TCP."""
    endpoint = given or os.environ.get(ENDPOINT_VARIABLE) or DEFAULT_ENDPOINT
    if endpoint.startswith("ipc://"):
        return endpoint
    host, _, port = endpoint.removeprefix("tcp://").rpartition(":")
    if not host or "/" in host or not (port == "*" or (port.isdecimal() and int(port) < 2**16)):
        raise InputError(f"endpoint {endpoint!r}: expected tcp://HOST:PORT, HOST:PORT or ipc://PATH")
    return f"tcp://{host}:{port}"


def connect(endpoint: str) -> zmq.Socket[bytes]:
    """A DEALER that queues nothing while the controller is away: an old report is worth nothing."""
    socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.DEALER)
    socket.linger = 0
    socket.immediate = True
    socket.ipv6 = "[" in endpoint
    socket.sndhwm = socket.rcvhwm = 64
    socket.maxmsgsize = MAX_BYTES_FROM_CONTROLLER
    try:
        socket.connect(endpoint)
    except zmq.ZMQError as error:
        socket.close()
        raise InputError(f"endpoint {endpoint!r}: {zmq.strerror(error.errno or 0)}") from None
    return socket
