"""The controller's decisions, with no socket, clock or solver of its own."""

import math
from collections.abc import Mapping
from typing import Any

from fairmesh.control.actions import Action, Event, MessageRefused, PlanningFailed, PolicyChanged, Send
from fairmesh.control.ledger import Ledger
from fairmesh.control.messages import Reply, Request
from fairmesh.control.replanner import Asker, PolicyWish, Replanner
from fairmesh.control.rollout import Rollout, to_us
from fairmesh.control.roster import Roster
from fairmesh.control.settings import ControllerSettings
from fairmesh.control.shares import Share
from fairmesh.control.status import STATUS_VERSION, describe_node, describe_plan
from fairmesh.model.plan import Plan
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.model.topology import Topology
from fairmesh_agent.codec import MAX_TEXT_CHARS, Decoder, VersionError, WireError, encode
from fairmesh_agent.errors import FairmeshError, InputError, suggest
from fairmesh_agent.messages import MAX_BYTES_TO_CONTROLLER, Grid, Refusal, Report

_DECODER = Decoder[Report | Request](Report, Request, max_bytes=MAX_BYTES_TO_CONTROLLER)


class ControllerCore:
    """Call `tick` at `next_deadline_s` and `receive` for each message, and carry out the actions that come back.

    Times are seconds on the controller's monotonic clock, which is the mesh's shared time; that of `receive` must be
    read after the message arrived. `incarnation` is a positive number that differs each time a controller starts
    with no memory. Epochs go on from `last_epoch`.
    """

    def __init__(
        self,
        scenario: Scenario,
        policy: Policy,
        incarnation: int,
        now_s: float,
        settings: ControllerSettings | None = None,
        last_epoch: int = 0,
    ) -> None:
        self.scenario = scenario
        self._settings = settings = settings or ControllerSettings()
        settings.check_fits(policy)
        self._incarnation = incarnation
        self._roster = Roster(scenario, settings.lease_s)
        idle = Share(0, Grid(policy.slot_us, policy.guard_us, policy.slots))
        self._ledger = Ledger(Topology(scenario), list(self._roster.allowed), idle, to_us(now_s))
        self._rollout = Rollout(self._ledger, self._roster, settings, incarnation, last_epoch)
        self._replanner = Replanner(policy, settings, now_s)
        self._askers: list[tuple[float, int, Asker]] = []
        """Operators whose plan is on its way to the nodes: until when they wait, and for which epoch."""
        self._refused = 0
        self._refusal_told_s = -math.inf

    @property
    def policy(self) -> Policy:
        return self._replanner.policy

    @property
    def plan(self) -> Plan | None:
        """The plan in force."""
        return self._rollout.active.plan if self._rollout.active else None

    @property
    def epoch(self) -> int:
        """The last epoch given out."""
        return self._rollout.epoch

    @property
    def next_deadline_s(self) -> float:
        reply_due_s = self._askers[0][0] if self._askers else math.inf
        parts = (self._roster, self._rollout, self._replanner)
        return min(reply_due_s, *(part.next_deadline_s for part in parts))

    def receive(self, address: bytes, data: bytes, now_s: float) -> list[Action]:
        """`address` is any token for the sender's connection; it comes back in `Send`."""
        try:
            message = _DECODER.decode(data)
        except VersionError as error:
            return self._refuse(address, str(error), now_s)
        except WireError as error:
            return self._refuse(None, str(error), now_s)
        if isinstance(message, Request):
            return self._serve(address, message, now_s)
        return self._take_report(address, message, now_s) + self._reply_to_askers(now_s)

    def tick(self, now_s: float) -> list[Action]:
        actions = self._noticed(self._roster.expire(now_s), now_s) + self._rollout.tick(now_s)
        while now_s >= self._replanner.next_deadline_s:
            try:
                step = self._replanner.interrupt if self._replanner.job else self._replanner.start
                if action := step(self._roster.free):
                    actions.append(action)
            except InputError as error:
                actions += self.plan_failed(error, now_s)
        return actions + self._reply_to_askers(now_s)

    def set_policy(self, changes: Mapping[str, Any], now_s: float) -> list[Action]:
        """Try `Policy.changed(changes)`. The outcome is a `PolicyChanged` or a `PlanningFailed` event."""
        return self._want(PolicyWish(changes, None), now_s)

    def plan_improved(self, plan: Plan, now_s: float) -> list[Action]:
        """A verified plan for the open `PlanRequest`, which stays open."""
        wish = self._replanner.wish
        self._replanner.improved(plan)
        actions = self._rollout.update(plan) or self._rollout.begin(plan, now_s)
        if wish:
            actions.append(PolicyChanged(self.policy.allocator, self.policy.mode_finder))
            if wish.asker:
                # By then every node has either taken the plan or fallen silent.
                self._askers.append((now_s + 2 * self._settings.lease_s, self.epoch, wish.asker))
        return actions

    def plan_ready(self, plan: Plan, now_s: float) -> list[Action]:
        """The last plan for the open `PlanRequest`."""
        actions = self.plan_improved(plan, now_s)
        self._replanner.finished()
        return actions

    def plan_cancelled(self, now_s: float) -> list[Action]:
        """The open `PlanRequest` was given up, as `CancelPlanning` asked."""
        self._replanner.cancelled(now_s)
        return self.tick(now_s)

    def plan_failed(self, error: FairmeshError, now_s: float) -> list[Action]:
        """The open `PlanRequest` failed. The plan and the policy stay as its last early plan, if any, left them."""
        wish = self._replanner.wish
        self._replanner.failed(error, now_s)
        return self._tell_failure(error, wish.asker if wish else None)

    def status(self, now_s: float) -> dict[str, Any]:
        active, accounts = self._rollout.active, self._ledger.accounts
        return {
            "version": STATUS_VERSION,
            "scenario": self.scenario.name,
            "policy": self.policy.model_dump(),
            "plan": describe_plan(active) if active else None,
            "planning": self._replanner.job is not None,
            "planning_error": self._replanner.last_error,
            "refused_messages": self._refused,
            "nodes": [describe_node(node, self._roster, accounts[node.id], now_s) for node in self.scenario.nodes],
        }

    def _take_report(self, address: bytes, report: Report, now_s: float) -> list[Action]:
        node = report.node
        if node not in self._roster.allowed:
            hint = suggest(node[:100], self._roster.allowed)
            return self._refuse(address, f"the scenario lists no node {node[:100]!r}; {hint}", now_s)
        if member := self._roster.members.get(node):
            if report.boot == member.report.boot:
                if report.seq <= member.report.seq:
                    return []
            elif report.leaving:
                return []
            elif node in self._roster.live and now_s - member.heard_s < self._settings.takeover_s:
                return self._refuse(address, f"another agent is running as node {node!r}, or just was", now_s)
            else:
                self._ledger.accounts[node].change_hands()
        if report.incarnation != self._incarnation:
            report = report._replace(revision=0, epoch=0, free=None)
        events = self._roster.record(address, report, now_s)
        return self._rollout.answer(address, report, now_s) + self._noticed(events, now_s)

    def _noticed(self, events: list[Event], now_s: float) -> list[Action]:
        if events:
            self._replanner.availability_changed(len(self._roster.free) == len(self._roster.allowed), now_s)
        return list(events)

    def _refuse(self, address: bytes | None, reason: str, now_s: float) -> list[Action]:
        self._refused += 1
        actions: list[Action] = [] if address is None else [Send(address, encode(Refusal(reason[:MAX_TEXT_CHARS])))]
        if now_s >= self._refusal_told_s + 1:
            self._refusal_told_s = now_s
            actions.append(MessageRefused(reason, self._refused))
        return actions

    def _serve(self, address: bytes, request: Request, now_s: float) -> list[Action]:
        asker = Asker(address, request.id)
        match request.command:
            case "ping":
                waiting = [*self._replanner.askers, *(entry[2] for entry in self._askers)]
                return [self._reply(asker, {"owes_reply": any(other.address == address for other in waiting)})]
            case "status":
                return [self._reply(asker, self.status(now_s))]
            case "set_policy":
                return self._want(PolicyWish(request.arguments, asker), now_s)
        return [self._reply(asker, {}, InputError(f"the controller knows no command {request.command!r}"))]

    def _want(self, wish: PolicyWish, now_s: float) -> list[Action]:
        try:
            self._replanner.want(wish, now_s)
        except FairmeshError as error:
            return self._tell_failure(error, wish.asker)
        return self.tick(now_s)

    def _tell_failure(self, error: FairmeshError, asker: Asker | None) -> list[Action]:
        event = PlanningFailed(str(error), error)
        return [event, self._reply(asker, {}, error)] if asker else [event]

    def _reply_to_askers(self, now_s: float) -> list[Action]:
        replies: list[Action] = []
        while self._askers and (now_s >= self._askers[0][0] or self._rollout.settled):
            _, epoch, asker = self._askers.pop(0)
            if self._rollout.active and self._rollout.active.epoch >= epoch:
                replies.append(self._reply(asker, self.status(now_s)))
            else:
                replies.append(self._reply(asker, {}, FairmeshError("the policy is set, but no plan is in force yet")))
        return replies

    def _reply(self, asker: Asker, result: dict[str, Any], error: FairmeshError | None = None) -> Send:
        reason = None if error is None else str(error)[:MAX_TEXT_CHARS]
        reply = Reply(asker.request_id, result, reason, isinstance(error, InputError))
        return Send(asker.address, encode(reply))
