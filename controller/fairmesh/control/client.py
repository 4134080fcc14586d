"""An operator's line to a running controller or emulation."""

import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import zmq

from fairmesh.control.messages import Reply, Request
from fairmesh_agent.codec import Decoder, WireError, encode
from fairmesh_agent.endpoints import ENDPOINT_VARIABLE, resolve_endpoint
from fairmesh_agent.errors import FairmeshError, InputError
from fairmesh_agent.messages import MAX_BYTES_FROM_CONTROLLER
from fairmesh_agent.transport import connect

_PING_GAP_MS = 250
_PING, _QUESTION = 0, 1
_DECODER = Decoder(Reply, max_bytes=MAX_BYTES_FROM_CONTROLLER)


class Operator:
    """Each call waits for as long as the controller shows a sign of life every `timeout_s`."""

    def __init__(self, endpoint: str | None = None, timeout_s: float = 3.0) -> None:
        self.endpoint = resolve_endpoint(endpoint)
        self._timeout_s = timeout_s

    def status(self) -> dict[str, Any]:
        return self._ask("status", {})

    def set_policy(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """Apply `Policy.changed(changes)`. Returns the status once the new plan is in force."""
        return self._ask("set_policy", dict(changes))

    def _ask(self, command: str, arguments: dict[str, Any]) -> dict[str, Any]:
        try:
            question = encode(Request(_QUESTION, command, arguments))
        except UnicodeError:
            raise InputError("a name or setting is no valid text") from None
        with connect(self.endpoint) as socket:
            incarnation = None
            heard_s = time.monotonic()
            while time.monotonic() - heard_s < self._timeout_s:
                if socket.poll(_PING_GAP_MS, zmq.POLLOUT):
                    with suppress(zmq.Again):
                        socket.send(encode(Request(_PING, "ping", {})), zmq.NOBLOCK)
                while socket.poll(_PING_GAP_MS):
                    reply, heard_s = self._decode(socket.recv()), time.monotonic()
                    if incarnation is None:
                        incarnation = reply.incarnation
                        with suppress(zmq.Again):
                            socket.send(question, zmq.NOBLOCK)
                    elif reply.incarnation != incarnation:
                        raise FairmeshError(f"the controller at {self.endpoint} restarted before it answered")
                    elif reply.error is not None:
                        raise (InputError if reply.bad_input else FairmeshError)(reply.error)
                    elif reply.id == _QUESTION:
                        return reply.result
        if incarnation is not None:
            raise FairmeshError(f"the controller at {self.endpoint} stopped answering")
        raise FairmeshError(
            f"no controller answers at {self.endpoint}; start `fairmesh controller` or `fairmesh emulate`, "
            f"or name another with --controller or {ENDPOINT_VARIABLE}"
        )

    def _decode(self, data: bytes) -> Reply:
        try:
            return _DECODER.decode(data)
        except WireError as error:
            raise FairmeshError(f"{self.endpoint} gave no valid answer: {error}") from None
