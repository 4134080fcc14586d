"""The socket that agents and operators reach the controller with."""

import zmq

from fairmesh_agent.errors import InputError
from fairmesh_agent.messages import MAX_BYTES_FROM_CONTROLLER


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
