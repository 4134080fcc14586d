"""Operators' requests, and the replies that are owed to them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from fairmesh.control.actions import Action, CancelInquiry, Inquiry, ReadScenario, Requester, reply
from fairmesh.control.measuring.monitor import Monitor
from fairmesh.control.operators.experiments import Experiments
from fairmesh.control.operators.messages import Request
from fairmesh.control.replanner import MeshState, PolicyRequest, Replanner
from fairmesh.control.rollout.rollout import Rollout
from fairmesh.control.storage.journal import Journal
from fairmesh_agent.common.errors import FairmeshError, InputError

_MAX_WAITING = 64
_MAX_INQUIRIES = 4
_STORE_WAIT_S = 30.0


class _Awaited(NamedTuple):
    """A change that has been made. It is answered once its plan is in force, and at `until_s` at the latest."""

    requester: Requester
    until_s: float
    epoch: int
    reloaded: dict[str, Any] | None
    """The result of a reload. None for a change of policy."""


class Operators:
    def __init__(
        self,
        replanner: Replanner,
        rollout: Rollout,
        journal: Journal,
        monitor: Monitor,
        experiments: Experiments,
        status: Callable[[float], dict[str, Any]],
        mesh: Callable[[], MeshState],
    ) -> None:
        self._replanner, self._rollout, self._journal = replanner, rollout, journal
        self._monitor, self._status, self._mesh = monitor, status, mesh
        self._experiments = experiments
        self._awaited: list[_Awaited] = []
        self._inquirers: list[Requester] = []
        """Those who wait for a dry run, a listing or the reading of the scenario."""

    @property
    def next_deadline_s(self) -> float:
        return min(map(self._deadline_s, self._awaited)) if self._awaited else math.inf

    def serve(self, address: bytes, request: Request, now_s: float) -> list[Action]:
        requester, replanner, arguments = Requester(address, request.id), self._replanner, request.arguments
        try:
            match request.command:
                case "ping":
                    waiting = [*self._inquirers, *(one.requester for one in replanner.requests)]
                    waiting += [one.requester for one in self._awaited]
                    return [reply(requester, {"owes_reply": any(one and one.address == address for one in waiting)})]
                case "status":
                    return [reply(requester, self._status(now_s))]
                case "measured_scenario":
                    scenario = self._monitor.measured_scenario(self._mesh().scenario, now_s)
                    return [reply(requester, {"scenario": scenario.model_dump(mode="json", exclude_defaults=True)})]
                case "counters":
                    return [reply(requester, self._experiments.counters(arguments, now_s))]
                case "order_traffic":
                    return [reply(requester, self._experiments.order_traffic(arguments, now_s))]
                case "stop_traffic":
                    return [reply(requester, self._experiments.stop_traffic(arguments, now_s))]
                case "set_policy":
                    return replanner.ask_for(PolicyRequest(arguments, requester), now_s)
                case "rollback_policy":
                    return replanner.ask_for(PolicyRequest(None, requester), now_s)
                case "cancel_policy":
                    return self._cancel(requester, replanner.requests, [], now_s)
                case "withdraw":
                    asked = [one for one in replanner.requests if one.requester and one.requester.address == address]
                    return self._cancel(requester, asked, [one for one in self._inquirers if one[0] == address], now_s)
                case "preview_policy":
                    job = replanner.request(replanner.resolve(arguments), mesh := self._mesh())
                    job = job._replace(view=replanner.view(now_s))
                    return self._inquire(requester, Inquiry(requester, mesh.scenario, job.policy, job))
                case "list_plugins":
                    return self._inquire(requester, Inquiry(requester, self._mesh().scenario, replanner.policy))
                case "reload":
                    if set(arguments) - {"dry_run"} or not isinstance(dry_run := arguments.get("dry_run", False), bool):
                        raise InputError("reload takes only dry_run, which is true or false")
                    return self._inquire(requester, ReadScenario(requester, dry_run))
                case _:
                    raise InputError(f"the controller knows no command {request.command!r}")
        except FairmeshError as error:
            return [reply(requester, error)]

    def answer(self, requester: Requester, outcome: dict[str, Any] | FairmeshError) -> list[Action]:
        """Close an inquiry."""
        return [reply(requester, outcome)] if self.take_back(requester) else []

    def take_back(self, requester: Requester) -> bool:
        """End an inquiry with no reply. Returns False if its operator has withdrawn it."""
        if is_open := requester in self._inquirers:
            self._inquirers.remove(requester)
        return is_open

    def await_rollout(self, requester: Requester, until_s: float, reloaded: dict[str, Any] | None = None) -> None:
        self._awaited.append(_Awaited(requester, until_s, self._rollout.epoch, reloaded))

    def due_replies(self, now_s: float) -> list[Action]:
        replies: list[Action] = []
        for awaited in tuple(self._awaited):
            if now_s >= self._deadline_s(awaited) or len(self._awaited) > _MAX_WAITING or self._is_done(awaited):
                self._awaited.remove(awaited)
                replies.append(reply(awaited.requester, self._outcome(awaited, now_s)))
        return replies

    def _deadline_s(self, awaited: _Awaited) -> float:
        return awaited.until_s + (_STORE_WAIT_S if self._waits_for_store(awaited) else 0.0)

    def _waits_for_store(self, awaited: _Awaited) -> bool:
        return awaited.reloaded is None and not self._journal.holds_policy and not self._journal.has_given_up

    def _is_done(self, awaited: _Awaited) -> bool:
        if awaited.reloaded is not None and self._replanner.owed_since_s < math.inf:
            return self._replanner.last_error is not None
        return not self._waits_for_store(awaited) and self._rollout.settled

    def _outcome(self, awaited: _Awaited, now_s: float) -> dict[str, Any] | FairmeshError:
        if awaited.reloaded is not None:
            return awaited.reloaded | {"status": self._status(now_s)}
        if not self._journal.holds_policy:
            cause = self._journal.error or "the store has not finished writing"
            return FairmeshError(f"the policy is set, but a restart would lose it: {cause}")
        if not self._rollout.active or self._rollout.active.epoch < awaited.epoch:
            return FairmeshError("the policy is set, but no plan is in force yet")
        return self._status(now_s)

    def _inquire(self, requester: Requester, action: Action) -> list[Action]:
        if len(self._inquirers) >= _MAX_INQUIRIES:
            raise FairmeshError(f"{_MAX_INQUIRIES} dry runs, listings or reloads are waiting already")
        self._inquirers.append(requester)
        return [action]

    def _cancel(
        self, requester: Requester, requests: list[PolicyRequest], inquirers: list[Requester], now_s: float
    ) -> list[Action]:
        actions = self._replanner.cancel(requests, "an operator withdrew it", now_s)
        for inquirer in inquirers:
            actions += [CancelInquiry(inquirer), *self.answer(inquirer, FairmeshError("the request was withdrawn"))]
        return [*actions, reply(requester, {"cancelled": len(requests) + len(inquirers)})]
