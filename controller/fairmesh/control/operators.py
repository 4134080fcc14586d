"""Operators' requests, and the replies that are owed to them."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from fairmesh.control.actions import Action, PlanRequest, Send
from fairmesh.control.messages import Reply, Request
from fairmesh.control.replanner import Asker, PolicyWish, Replanner
from fairmesh.control.rollout import Rollout
from fairmesh.model.policy import Policy
from fairmesh_agent.codec import MAX_TEXT_CHARS, encode
from fairmesh_agent.errors import FairmeshError, InputError

_MOST_ASKERS = 64
_MOST_INQUIRIES = 4


class Inquiry(NamedTuple):
    """A slow question that changes nothing: what a request would give, or which plugins a policy can name."""

    asker: Asker
    subject: PlanRequest | Policy


class Operators:
    def __init__(
        self,
        replanner: Replanner,
        rollout: Rollout,
        status: Callable[[float], dict[str, Any]],
        want: Callable[[PolicyWish, float], list[Action]],
        rehearse: Callable[[Mapping[str, Any]], PlanRequest],
    ) -> None:
        self._replanner, self._rollout = replanner, rollout
        self._status, self._want, self._rehearse = status, want, rehearse
        self._awaiting: list[tuple[float, int, Asker]] = []
        """Operators whose plan is on its way to the nodes: until when they wait, and for which epoch."""
        self._inquirers: list[Asker] = []
        self._untaken: list[Inquiry] = []

    @property
    def next_deadline_s(self) -> float:
        return self._awaiting[0][0] if self._awaiting else math.inf

    def serve(self, address: bytes, request: Request, now_s: float) -> list[Action]:
        asker = Asker(address, request.id)
        try:
            match request.command:
                case "ping":
                    waiting = [*self._replanner.askers, *self._inquirers, *(entry[2] for entry in self._awaiting)]
                    return [reply(asker, {"owes_reply": any(other.address == address for other in waiting)})]
                case "status":
                    return [reply(asker, self._status(now_s))]
                case "set_policy":
                    return self._want(PolicyWish(request.arguments, asker), now_s)
                case "rollback_policy":
                    return self._want(PolicyWish(None, asker), now_s)
                case "preview_policy":
                    self._inquire(Inquiry(asker, self._rehearse(request.arguments)))
                case "list_plugins":
                    self._inquire(Inquiry(asker, self._replanner.policy))
                case _:
                    raise InputError(f"the controller knows no command {request.command!r}")
        except FairmeshError as error:
            return [reply(asker, error)]
        return []

    def take_inquiries(self) -> list[Inquiry]:
        """The shell works these out, away from its loop, and closes each with `answer`."""
        taken, self._untaken = self._untaken, []
        return taken

    def answer(self, asker: Asker, outcome: dict[str, Any] | FairmeshError) -> list[Action]:
        self._inquirers.remove(asker)
        return [reply(asker, outcome)]

    def await_rollout(self, asker: Asker, until_s: float) -> None:
        self._awaiting.append((until_s, self._rollout.epoch, asker))

    def due_replies(self, now_s: float) -> list[Action]:
        replies: list[Action] = []
        while self._awaiting and (
            now_s >= self._awaiting[0][0] or len(self._awaiting) > _MOST_ASKERS or self._rollout.settled
        ):
            _, epoch, asker = self._awaiting.pop(0)
            if self._rollout.active and self._rollout.active.epoch >= epoch:
                replies.append(reply(asker, self._status(now_s)))
            else:
                replies.append(reply(asker, FairmeshError("the policy is set, but no plan is in force yet")))
        return replies

    def _inquire(self, inquiry: Inquiry) -> None:
        if len(self._inquirers) >= _MOST_INQUIRIES:
            raise FairmeshError(f"{_MOST_INQUIRIES} dry runs or listings are waiting already")
        self._inquirers.append(inquiry.asker)
        self._untaken.append(inquiry)


def reply(asker: Asker, outcome: dict[str, Any] | FairmeshError) -> Send:
    if isinstance(outcome, FairmeshError):
        message = Reply(asker.request_id, {}, str(outcome)[:MAX_TEXT_CHARS], isinstance(outcome, InputError))
    else:
        message = Reply(asker.request_id, outcome, None, False)
    return Send(asker.address, encode(message))
