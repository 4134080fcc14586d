"""Finds the controller's ZeroMQ endpoint."""

import os

from fairmesh_agent.common.errors import InputError

DEFAULT_ENDPOINT = "tcp://127.0.0.1:5577"
ENDPOINT_VARIABLE = "FAIRMESH_CONTROLLER"
KEY_VARIABLE = "FAIRMESH_KEY"
ENDPOINT_HELP = f"Where the controller listens. Default: ${ENDPOINT_VARIABLE}, or else {DEFAULT_ENDPOINT}."


def resolve_endpoint(given: str | None = None) -> str:
    """Return the given endpoint, or else the environment's, or else the default. `HOST:PORT` means TCP."""
    endpoint = given or os.environ.get(ENDPOINT_VARIABLE) or DEFAULT_ENDPOINT
    if endpoint.startswith("ipc://"):
        return endpoint
    host, _, port = endpoint.removeprefix("tcp://").rpartition(":")
    if not host or "/" in host or not (port == "*" or (port.isdecimal() and int(port) < 2**16)):
        raise InputError(f"endpoint {endpoint!r}: expected tcp://HOST:PORT, HOST:PORT or ipc://PATH")
    return f"tcp://{host}:{port}"
