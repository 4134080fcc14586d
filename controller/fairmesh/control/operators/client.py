"""The client with which commands and scripts talk to a running controller or emulation."""

import os
import time
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import zmq

from fairmesh.control.operators.messages import Reply, Request, pack_request
from fairmesh_agent.common.errors import FairmeshError, InputError
from fairmesh_agent.protocol.codec import Decoder, WireError, encode
from fairmesh_agent.protocol.endpoints import ENDPOINT_VARIABLE, KEY_VARIABLE, resolve_endpoint
from fairmesh_agent.protocol.keys import read_key
from fairmesh_agent.protocol.messages import MAX_BYTES_FROM_CONTROLLER, Refusal, TrafficOrder
from fairmesh_agent.protocol.transport import ControlLink

_PING_GAP_MS = 250
_WITHDRAW_WAIT_MS = 1000
_POLL_MS = 20
_PING, _QUESTION = 0, 1
_DECODER = Decoder[Reply | Refusal](Reply, Refusal, max_bytes=MAX_BYTES_FROM_CONTROLLER)


class Operator:
    """Each call waits for as long as the controller shows a sign of life every `timeout_s`."""

    def __init__(self, endpoint: str | None = None, timeout_s: float = 5.0, key: Path | None = None) -> None:
        """`key` is an operator's key file, by default the environment's."""
        path = key or os.environ.get(KEY_VARIABLE)
        self._key = read_key(Path(path), "operator") if path else None
        self.endpoint = resolve_endpoint(endpoint)
        self._timeout_s = timeout_s

    def status(self) -> dict[str, Any]:
        return self._ask("status", {})

    def set_policy(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """Apply `Policy.changed(changes)`. Returns the status once the new plan is in force."""
        return self._ask("set_policy", dict(changes))

    def preview(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """What each router gets now, and would get after `set_policy(changes)`."""
        return self._ask("preview_policy", dict(changes))

    def rollback(self) -> dict[str, Any]:
        """Like `set_policy`, to the policy that was in force before this one."""
        return self._ask("rollback_policy", {})

    def cancel(self) -> int:
        """Cancel the policy on trial, whoever asked for it. Returns how many requests that ended."""
        return int(self._ask("cancel_policy", {})["cancelled"])

    def reload(self, dry_run: bool = False) -> dict[str, Any]:
        """Have the controller read its scenario again. Returns the changes, once their plan is in force."""
        return self._ask("reload", {"dry_run": dry_run})

    def plugins(self) -> dict[str, Any]:
        """The controller's policy, and the allocators and mode finders that it can use."""
        return self._ask("list_plugins", {})

    def measured_scenario(self) -> dict[str, Any]:
        """The scenario with the controller's estimates of its links, under `scenario`."""
        return self._ask("measured_scenario", {})

    def order_traffic(self, script: int, orders: Sequence[TrafficOrder]) -> int:
        """Add to the test traffic of the script with this number, and renew it all. Returns how many orders it has."""
        return int(self._ask("order_traffic", {"script": script, "orders": orders})["orders"])

    def stop_traffic(self, script: int) -> None:
        self._ask("stop_traffic", {"script": script})

    def counters(self, epoch: int | None = None) -> dict[str, Any]:
        """The agents' latest counters, and the routes of the plan in force unless it is that of `epoch`."""
        page = result = self._ask("counters", {"epoch": epoch})
        while page["next"]:
            page = self._ask("counters", {"start": page["next"]})
            result["nodes"] |= page["nodes"]
        return result

    def _ask(self, command: str, arguments: dict[str, Any]) -> dict[str, Any]:
        question = pack_request(Request(_QUESTION, command, arguments))
        with closing(ControlLink(self.endpoint, self._key)) as link:
            self._send_once_let_in(link, question)
            try:
                return self._await_answer(link.socket)
            except KeyboardInterrupt:
                with suppress(zmq.ZMQError):
                    link.socket.send(encode(Request(_PING, "withdraw", {})), zmq.NOBLOCK)
                    link.socket.poll(_WITHDRAW_WAIT_MS)  # closing the socket at once could drop the message
                raise

    def _send_once_let_in(self, link: ControlLink, question: bytes) -> None:
        link.socket.sndtimeo = _POLL_MS
        give_up_s = time.monotonic() + self._timeout_s / 2
        while time.monotonic() < give_up_s:
            with suppress(zmq.Again):
                link.socket.send(question)
                return
            link.maintain(time.monotonic())
            if link.trouble:
                raise FairmeshError(link.trouble)
        raise FairmeshError(
            f"no controller answers at {self.endpoint}; start `fairmesh controller` or `fairmesh emulate`, "
            f"or name another with --controller or {ENDPOINT_VARIABLE}"
        )

    def _await_answer(self, socket: zmq.Socket[bytes]) -> dict[str, Any]:
        heard_s = time.monotonic()
        while time.monotonic() - heard_s < self._timeout_s + _PING_GAP_MS / 1000:
            if not socket.poll(_PING_GAP_MS):
                with suppress(zmq.Again):
                    socket.send(encode(Request(_PING, "ping", {})), zmq.NOBLOCK)
                continue
            reply, heard_s = self._decode(socket.recv()), time.monotonic()
            if reply.error is not None:
                raise (InputError if reply.bad_input else FairmeshError)(reply.error)
            if reply.id == _QUESTION:
                return reply.result
            if not reply.result.get("owes_reply"):
                break
        raise FairmeshError(f"the controller at {self.endpoint} stopped or restarted before it answered")

    def _decode(self, data: bytes) -> Reply:
        try:
            message = _DECODER.decode(data)
        except WireError as error:
            raise FairmeshError(f"{self.endpoint} gave no valid answer: {error}") from None
        if isinstance(message, Refusal):
            raise FairmeshError(f"refused by the controller at {self.endpoint}: {message.reason}")
        return message
