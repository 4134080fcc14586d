"""The controller's socket."""

import ipaddress
import socket
from contextlib import suppress

import zmq

from fairmesh_agent.errors import FairmeshError, InputError
from fairmesh_agent.messages import MAX_BYTES_TO_CONTROLLER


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
            "add --insecure if the control network is trusted"
        )
    return f"tcp://{host}:{'*' if port == '0' else port}"


def listen(endpoint: str, insecure: bool) -> zmq.Socket[bytes]:
    address = address_to_bind(endpoint, insecure)
    router: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.ROUTER)
    router.linger = 0
    router.ipv6 = "[" in address
    router.sndhwm = router.rcvhwm = 64
    router.maxmsgsize = MAX_BYTES_TO_CONTROLLER
    router.backlog = 1024
    try:
        if address.startswith("ipc://") and _is_served(address.removeprefix("ipc://")):
            raise zmq.ZMQError(zmq.EADDRINUSE)
        router.bind(address)
    except zmq.ZMQError as error:
        router.close()
        if error.errno == zmq.EADDRINUSE:
            raise FairmeshError(
                f"{endpoint} is in use, perhaps by another controller or emulation; "
                "stop that one, or choose another with --bind (port 0 takes a free one)"
            ) from None
        raise InputError(f"cannot listen on {endpoint}: {zmq.strerror(error.errno or 0)}") from None
    return router


def _is_served(path: str) -> bool:
    """ZeroMQ would take a socket file from under a running controller without a word."""
    with socket.socket(socket.AF_UNIX) as probe, suppress(OSError):
        probe.connect(path)
        return True
    return False
