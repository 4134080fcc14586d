"""Operators' requests, and the replies that are owed to them."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from fairmesh.control.actions import Action, Send
from fairmesh.control.operators.messages import Reply, Request
from fairmesh.control.replanner import PolicyRequest, Replanner, Requester
from fairmesh.control.rollout.rollout import Rollout
from fairmesh.model.policy import Policy
from fairmesh.planning.execution.request import PlanRequest
from fairmesh_agent.common.errors import FairmeshError, InputError
from fairmesh_agent.protocol.codec import MAX_TEXT_CHARS, encode

_MAX_WAITING = 64
_MAX_INQUIRIES = 4


class Inquiry(NamedTuple):
    """A slow request that changes nothing: a dry run of a plan, or a list of the plugins that a policy can name."""

    requester: Requester
    subject: PlanRequest | Policy


class Operators:
    def __init__(
        self,
        replanner: Replanner,
        rollout: Rollout,
        status: Callable[[float], dict[str, Any]],
        ask_for: Callable[[PolicyRequest, float], list[Action]],
        preview_request: Callable[[Mapping[str, Any]], PlanRequest],
    ) -> None:
        self._replanner, self._rollout = replanner, rollout
        self._status, self._ask_for, self._preview_request = status, ask_for, preview_request
        self._awaiting: list[tuple[float, int, Requester]] = []
        """The deadline, epoch and requester of each policy change whose plan is on its way to the nodes."""
        self._inquirers: list[Requester] = []
        self._untaken: list[Inquiry] = []

    @property
    def next_deadline_s(self) -> float:
        return self._awaiting[0][0] if self._awaiting else math.inf

    def serve(self, address: bytes, request: Request, now_s: float) -> list[Action]:
        requester = Requester(address, request.id)
        try:
            match request.command:
                case "ping":
                    waiting = [*self._replanner.requesters, *self._inquirers, *(entry[2] for entry in self._awaiting)]
                    return [reply(requester, {"owes_reply": any(other.address == address for other in waiting)})]
                case "status":
                    return [reply(requester, self._status(now_s))]
                case "set_policy":
                    return self._ask_for(PolicyRequest(request.arguments, requester), now_s)
                case "rollback_policy":
                    return self._ask_for(PolicyRequest(None, requester), now_s)
                case "preview_policy":
                    self._inquire(Inquiry(requester, self._preview_request(request.arguments)))
                case "list_plugins":
                    self._inquire(Inquiry(requester, self._replanner.policy))
                case _:
                    raise InputError(f"the controller knows no command {request.command!r}")
        except FairmeshError as error:
            return [reply(requester, error)]
        return []

    def take_inquiries(self) -> list[Inquiry]:
        """Hand new inquiries to the shell, which runs them off its loop and closes each with `answer`."""
        taken, self._untaken = self._untaken, []
        return taken

    def answer(self, requester: Requester, outcome: dict[str, Any] | FairmeshError) -> list[Action]:
        self._inquirers.remove(requester)
        return [reply(requester, outcome)]

    def await_rollout(self, requester: Requester, until_s: float) -> None:
        self._awaiting.append((until_s, self._rollout.epoch, requester))

    def due_replies(self, now_s: float) -> list[Action]:
        replies: list[Action] = []
        while self._awaiting and (
            now_s >= self._awaiting[0][0] or len(self._awaiting) > _MAX_WAITING or self._rollout.settled
        ):
            _, epoch, requester = self._awaiting.pop(0)
            if self._rollout.active and self._rollout.active.epoch >= epoch:
                replies.append(reply(requester, self._status(now_s)))
            else:
                replies.append(reply(requester, FairmeshError("the policy is set, but no plan is in force yet")))
        return replies

    def _inquire(self, inquiry: Inquiry) -> None:
        if len(self._inquirers) >= _MAX_INQUIRIES:
            raise FairmeshError(f"{_MAX_INQUIRIES} dry runs or listings are waiting already")
        self._inquirers.append(inquiry.requester)
        self._untaken.append(inquiry)


def reply(requester: Requester, outcome: dict[str, Any] | FairmeshError) -> Send:
    if isinstance(outcome, FairmeshError):
        message = Reply(requester.request_id, {}, str(outcome)[:MAX_TEXT_CHARS], isinstance(outcome, InputError))
    else:
        message = Reply(requester.request_id, outcome, None, False)
    return Send(requester.address, encode(message))
