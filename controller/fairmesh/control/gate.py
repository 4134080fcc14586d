"""Decodes what reaches the controller, and refuses what is malformed or beyond its sender's key."""

import math
from collections.abc import Callable

from fairmesh.control.actions import Action, ControllerEvent, KeyHolder, MessageRefused, Requester, Send, reply
from fairmesh.control.operators.messages import Request
from fairmesh_agent.common.errors import FairmeshError
from fairmesh_agent.protocol.codec import MAX_TEXT_CHARS, Decoder, VersionError, WireError, encode
from fairmesh_agent.protocol.messages import MAX_BYTES_TO_CONTROLLER, Refusal, Report

_DECODER = Decoder[Report | Request](Report, Request, max_bytes=MAX_BYTES_TO_CONTROLLER)


class Gate:
    def __init__(self, publish: Callable[[ControllerEvent, float], list[Action]]) -> None:
        self.refused = 0
        self._publish = publish
        self._refusal_logged_s = -math.inf

    def let_in(
        self, address: bytes, data: bytes, key_holder: KeyHolder | None, now_s: float
    ) -> Report | Request | list[Action]:
        """Return the message, or else the actions that refuse it."""
        try:
            message = _DECODER.decode(data)
        except VersionError as error:
            return self.refuse(str(error), now_s, address)
        except WireError as error:
            return self.refuse(str(error), now_s)
        if isinstance(message, Request):
            if key_holder and key_holder.role != "operator":
                reason = f"the key is that of node {key_holder.name!r}, and commands need an operator's"
                return [reply(Requester(address, message.id), FairmeshError(reason)), *self.refuse(reason, now_s)]
        elif key_holder and key_holder != ("node", message.node):
            reason = f"the key of {key_holder.role} {key_holder.name!r} cannot speak for node {message.node[:200]!r}"
            return self.refuse(reason, now_s, address)
        return message

    def refuse(self, reason: str, now_s: float, address: bytes | None = None) -> list[Action]:
        self.refused += 1
        actions: list[Action] = [] if address is None else [Send(address, encode(Refusal(reason[:MAX_TEXT_CHARS])))]
        if now_s >= self._refusal_logged_s + 1:
            self._refusal_logged_s = now_s
            actions += self._publish(MessageRefused(reason, self.refused), now_s)
        return actions
