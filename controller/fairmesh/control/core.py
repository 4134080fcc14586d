"""The controller's decisions, with no socket, clock or solver of its own."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from fairmesh.control.actions import (
    Action,
    ControllerEvent,
    ControllerResumed,
    KeyHolder,
    NodeAdmitted,
    PlanAdapted,
    PlanningJob,
    PlanningYielded,
    PolicyChanged,
    ReadScenario,
    ReplayEvent,
    ScenarioLoaded,
)
from fairmesh.control.gate import Gate
from fairmesh.control.measuring.monitor import Monitor
from fairmesh.control.measuring.viewing import ChannelHistory
from fairmesh.control.membership.roster import Roster
from fairmesh.control.membership.unlisted import NotAdmittedError, UnlistedNodes
from fairmesh.control.operators.experiments import Experiments
from fairmesh.control.operators.messages import Request
from fairmesh.control.operators.reloads import Reloads
from fairmesh.control.operators.requests import Operators
from fairmesh.control.operators.status import STATUS_VERSION, describe_node, describe_plan, describe_planning
from fairmesh.control.reload import keep_addresses, keep_unlisted
from fairmesh.control.replanner import MeshState, PolicyRequest, Replanner
from fairmesh.control.rollout.ledger import Ledger
from fairmesh.control.rollout.restart import RestartState
from fairmesh.control.rollout.rollout import Rollout, to_us
from fairmesh.control.settings import ControllerSettings
from fairmesh.control.storage.journal import Journal
from fairmesh.control.storage.records import Save, StoredPlan, StoredState
from fairmesh.control.storage.resume import Resumed, digest, resume
from fairmesh.model.plan import Plan
from fairmesh.model.policy import LocalPlugins, Policy
from fairmesh.model.scenario import NOTHING_OBSERVED, FreeChannels, Node, Scenario
from fairmesh_agent.common.errors import FairmeshError
from fairmesh_agent.protocol.codec import Encoder, encoder_like
from fairmesh_agent.protocol.messages import Grid, Report
from fairmesh_agent.runtime.clock import SystemClock

_HIGHEST_LEARNT_EPOCH = 2**48


class ControllerCore:
    """Call `tick` at `next_deadline_s` and `receive` for each message, and carry out the actions that come back.

    Times are seconds on the controller's steady clock, which is the mesh's shared time; that of `receive` must be
    read after the message arrived. `incarnation` is a positive number that differs each time a controller starts, and
    `timebase` one that stays the same as long as that clock does (0 if unknown). `first` promises that no earlier
    controller's lease is running. `stored` is what the store held at the start, or None if there is no store.

    Each kind of action says how it is answered. Nothing here may wait for a disk, a process or a plugin.
    """

    def __init__(
        self,
        scenario: Scenario,
        policy: Policy,
        incarnation: int,
        now_s: float,
        settings: ControllerSettings | None = None,
        *,
        stored: tuple[StoredState | None, StoredPlan | None] | None = None,
        timebase: int = 0,
        first: bool = False,
        system_clock: SystemClock | None = None,
    ) -> None:
        state, stored_plan = stored or (None, None)
        self._as_written = scenario
        self.scenario = scenario = keep_addresses(scenario, state.addresses if state else {})
        self.troubles: dict[str, str] = {}
        """What is wrong with the log, the store or a helper process, for the status. The shell keeps it."""
        self._settings = settings = settings or ControllerSettings()
        settings.check_fits(policy)
        self._flags, self._digest = policy, digest(scenario)
        resumed = resume(scenario, policy, settings, state, stored_plan) if state else Resumed(policy)
        policy = resumed.policy

        stored_lease_s = state.lease_s if state else 0.0
        earlier_lease_s = 0.0 if first else max(settings.lease_s, stored_lease_s)
        self._restart = RestartState(incarnation, timebase or incarnation, system_clock, now_s, earlier_lease_s)
        self._unlisted = UnlistedNodes(scenario, resumed.unlisted_nodes, self._restart.open_s)
        self._roster = Roster(self._unlisted.scenario, settings.lease_s)
        self._ledger = Ledger(
            self._unlisted.scenario, Grid(policy.slot_us, policy.guard_us, policy.slots), to_us(now_s)
        )
        self._rollout = Rollout(self._ledger, self._roster, settings, self._restart, state.epoch if state else 0)
        self._planned_for: FreeChannels = {}
        self._jobs: dict[int, PlanningJob] = {}
        """By epoch, the jobs that led to the plan in force and to any newer ones."""
        observed = stored_plan.observed if stored_plan else NOTHING_OBSERVED
        self._monitor = Monitor(
            self._ledger.interference(), self._unlisted.addresses, settings.count_every_s, observed, now_s
        )
        self._channels = ChannelHistory(self._roster, now_s)
        view = partial(self._monitor.view, self._channels)
        self._replanner = Replanner(policy, settings, now_s, resumed.earlier_policy, view, self._rollout.busy_until_s)
        self._replanner.open_s = self._restart.open_s
        if carried := resumed.plan:
            mesh = MeshState(scenario, resumed.unlisted_nodes, carried.free, carried.announced, carried.observed)
            request = self._replanner.request(policy, mesh)
            self._monitor.plan_made(carried.plan, request.mesh(scenario), request.observed)
            self._planned_for, self._jobs[carried.epoch] = carried.free, PlanningJob(0, scenario, request)
            self._rollout.resume(carried.plan, carried.epoch, request.mesh(scenario), now_s)
            self._replanner.resume(carried.plan, mesh, resumed.finished, now_s)
        self._journal = Journal(stored is not None, state)
        self._experiments = Experiments(
            self._roster, self._rollout, self._monitor, self._ledger.interference, settings.count_every_s
        )
        self.operators = Operators(
            self._replanner, self._rollout, self._journal, self._monitor, self._experiments, self.status, self._mesh_now
        )
        self._gate = Gate(self.publish)
        self._reloads = Reloads(self.operators, self.publish, self._switch_to, settings.lease_s)
        self._keep_state(now_s)
        self._start_events: list[ControllerEvent] = []
        if state:
            wait_s = round(self._restart.wait_s(now_s), 3)
            epoch = carried.epoch if carried else None
            self._start_events.append(ControllerResumed(epoch, policy.allocator, wait_s, tuple(resumed.notes)))

    @property
    def policy(self) -> Policy:
        return self._replanner.policy

    @property
    def unlisted_nodes(self) -> tuple[Node, ...]:
        """The unlisted nodes that have been let in."""
        return tuple(self._unlisted.nodes.values())

    @property
    def plan(self) -> Plan | None:
        """The plan in force."""
        return self._rollout.active.plan if self._rollout.active else None

    @property
    def plan_job(self) -> PlanningJob | None:
        """The job that led to the plan in force. Just after a reload, it has the scenario before."""
        return self._jobs[self._rollout.active.epoch] if self._rollout.active else None

    @property
    def epoch(self) -> int:
        """The epoch of the newest plan, which may not be in force yet."""
        return self._rollout.epoch

    @property
    def next_deadline_s(self) -> float:
        if self._start_events:
            return self._restart.started_s
        return min(
            self.operators.next_deadline_s,
            self._restart.open_s if self._restart.earlier_lease_s else math.inf,
            self._roster.next_deadline_s,
            self._rollout.next_deadline_s,
            self._replanner.next_deadline_s,
            self._journal.next_deadline_s,
            self._monitor.next_deadline_s,
        )

    def start(self, now_s: float) -> list[Save]:
        """The first call. If it returns a write, that must be finished before any other call: leases rest on it."""
        return self._journal.take(now_s) if self._settings.lease_s > self._journal.stored_lease_s else []

    def saved(self, error: FairmeshError | None, now_s: float) -> list[Action]:
        """The last `Save` has been carried out, or has failed. Raises if that was the one that leases rest on."""
        events = self._journal.finished(error, now_s)
        if error and self._settings.lease_s > self._journal.stored_lease_s:
            raise FairmeshError(f"{error}; a lease cannot be granted before its length is stored")
        return [*self._journal.take(now_s), *self._in_history([*events], now_s), *self.operators.due_replies(now_s)]

    def receive(self, address: bytes, data: bytes, now_s: float, key_holder: KeyHolder | None = None) -> list[Action]:
        """Handle a message. `address` comes back in each `Send` to its sender. Without keys, `key_holder` is None."""
        message = self._gate.let_in(address, data, key_holder, now_s)
        if isinstance(message, list):
            return message
        if isinstance(message, Request):
            return self.serve(address, message, now_s)
        actions = self._take_report(address, message, encoder_like(data), now_s) + self.operators.due_replies(now_s)
        return [*self._journal.take(now_s), *actions]

    def serve(self, address: bytes, request: Request, now_s: float) -> list[Action]:
        """Handle the request of an operator who has been let in."""
        return self._in_history(self.operators.serve(address, request, now_s), now_s)

    def tick(self, now_s: float) -> list[Action]:
        events, self._start_events = self._start_events, []
        if self._restart.earlier_lease_s and now_s >= self._restart.open_s:
            self._restart.earlier_lease_s = 0.0
            self._keep_state(now_s)
        actions = self._in_history([*events, *self._rollout.tick(now_s)], now_s)
        actions += self._mesh_changed(self._roster.expire(now_s), now_s)
        if now_s >= self._monitor.next_deadline_s:
            is_planning = self._replanner.owed_since_s < math.inf
            findings = self._monitor.review(self._roster.free, self.policy, is_planning, now_s)
            if any(isinstance(finding, PlanAdapted) for finding in findings):
                self._replanner.mesh_changed(False, now_s)
            actions += self._in_history([*findings], now_s)
        while now_s >= self._replanner.next_deadline_s:
            actions += self._in_history(self._replanner.step(self._mesh_now(), now_s), now_s)
        return [*self._journal.take(now_s), *actions, *self.operators.due_replies(now_s)]

    def close(self, now_s: float) -> list[Save]:
        """Return the last write. Nodes keep their leases, for a successor to renew."""
        return self._journal.take(now_s, early=True)

    def refuse(self, reason: str, now_s: float, address: bytes | None = None) -> list[Action]:
        """Count a message that is not served, and tell its sender why if there is an `address`."""
        return self._gate.refuse(reason, now_s, address)

    def drop_node(self, node: str, reason: str, now_s: float) -> list[Action]:
        """Plan around a node whose reports will no longer be let through. It keeps its cells until its lease ends."""
        return self._mesh_changed(self._roster.drop(node, reason), now_s)

    def publish(self, event: ControllerEvent, now_s: float) -> list[Action]:
        """Enter an event in the history, and hand it back for the subscribers."""
        return self._in_history([event], now_s)

    def set_policy(self, changes: Mapping[str, Any], now_s: float) -> list[Action]:
        """Try `Policy.changed(changes)`. The outcome is a `PolicyChanged` or a `PlanningFailed` event."""
        return self._in_history(self._replanner.ask_for(PolicyRequest(changes, None), now_s), now_s) + self.tick(now_s)

    def is_open(self, job_id: int) -> bool:
        return self._replanner.find(job_id) is not None

    def plugins_read(self, job_id: int, plugins: LocalPlugins, now_s: float) -> list[Action]:
        """Take the plugin files as a job has read them, which its policy keeps from now on."""
        self._replanner.plugins_read(job_id, plugins)
        return []

    def plan_improved(self, job_id: int, plan: Plan, now_s: float) -> list[Action]:
        """Take a verified early plan of a job, which stays open."""
        return self._take_plan(job_id, plan, now_s, last=False)

    def plan_ready(self, job_id: int, plan: Plan, now_s: float) -> list[Action]:
        """Take a job's final plan."""
        return self._take_plan(job_id, plan, now_s, last=True)

    def plan_failed(self, job_id: int, error: FairmeshError, now_s: float) -> list[Action]:
        """Close a job that has failed. The plan and the policy stay as its last early plan, if any, left them."""
        return self._in_history(self._replanner.failed(job_id, error, now_s), now_s) + self.operators.due_replies(now_s)

    def reload(
        self, asked: ReadScenario, scenario: Scenario | FairmeshError, notes: Sequence[str], now_s: float
    ) -> list[Action]:
        """Take an edited scenario with its reader's notes, or the reason why it is refused."""
        actions = self._reloads.take(asked, self._as_written, scenario, notes, now_s)
        return [*self._journal.take(now_s), *actions]

    def status(self, now_s: float) -> dict[str, Any]:
        active, accounts = self._rollout.active, self._ledger.accounts
        return {
            "version": STATUS_VERSION,
            "scenario": self.scenario.name,
            "policy": self.policy.model_dump(),
            "earlier_policy": earlier.model_dump() if (earlier := self._replanner.earlier_policy) else None,
            "lease_s": self._settings.lease_s,
            "plan": describe_plan(active) if active else None,
            **describe_planning(self._replanner, now_s),
            "reload_error": self._reloads.error,
            "troubles": dict(self.troubles),
            "refused_messages": self._gate.refused,
            "store_error": self._journal.error,
            "wait_s": self._restart.wait_s(now_s),
            "unlisted": list(self._unlisted.nodes),
            "measured": self._monitor.describe(now_s),
            "alarms": self._monitor.alarms(self._unlisted.addresses, now_s),
            "nodes": [
                describe_node(node, self._unlisted.addresses[node.id], self._roster, accounts[node.id], now_s)
                | {"measured": self._monitor.is_measured(node.id)}
                for node in self._unlisted.scenario.nodes
            ],
        }

    def _take_plan(self, job_id: int, plan: Plan, now_s: float, last: bool) -> list[Action]:
        if not (found := self._replanner.find(job_id)):
            return []
        job, asked = found.job, found.asked
        request = job.request._replace(previous=None, view=None)
        mesh = request.mesh(job.scenario)
        actions = self._rollout.take(plan, mesh, request.is_repeat, now_s)
        actions += self._replanner.improved(found, plan, last, now_s)
        self._unlisted.hold(self._planned_for, now_s + self._settings.lease_s + 0.001)
        self._planned_for = request.free
        self._monitor.follow(self._ledger.interference(), self._unlisted.addresses)
        self._monitor.plan_made(plan, mesh, request.observed)
        oldest = self._rollout.active.epoch if self._rollout.active else 0
        self._jobs = {epoch: kept for epoch, kept in self._jobs.items() if epoch >= oldest}
        self._jobs[self.epoch] = job._replace(request=request._replace(policy=self._settings.fitted(self.policy)))
        if asked:
            actions.append(PolicyChanged(plan.allocator, plan.mode_finder, self.policy.model_dump()))
            if asked.requester:
                # By then every node has either taken the plan or fallen silent.
                self.operators.await_rollout(asked.requester, now_s + 2 * self._settings.lease_s)
        self._in_history(actions, now_s)
        self._keep_state(now_s, StoredPlan(self.epoch, plan, request.free, request.announced, request.observed))
        return [*self._journal.take(now_s), PlanningYielded(plan, last, job_id), *actions]

    def _switch_to(self, scenario: Scenario, now_s: float) -> list[Action]:
        old = self._unlisted.scenario
        listed = keep_addresses(scenario, self._unlisted.addresses)
        unlisted = keep_unlisted(self.unlisted_nodes, listed)
        self._as_written, self.scenario, self._digest = scenario, listed, digest(listed)
        self._unlisted = UnlistedNodes(listed, unlisted, now_s + self._settings.lease_s)
        events = self._follow(now_s)
        self._monitor.follow(self._ledger.interference(), self._unlisted.addresses)
        self._keep_state(now_s)
        return [
            ScenarioLoaded(listed),
            *self._in_history([*events], now_s),
            *self._replanner.scenario_changed(len(self._roster.free) == len(self._roster.allowed), now_s),
            *self._rollout.reload(old, self._unlisted.scenario, now_s),
        ]

    def _follow(self, now_s: float) -> list[ControllerEvent]:
        self._ledger.follow(self._unlisted.scenario, math.floor(now_s * 1e6))
        return self._channels.note(self._roster.follow(self._unlisted.scenario, self._ledger.accounts), now_s)

    def _take_report(self, address: bytes, report: Report, encoder: Encoder, now_s: float) -> list[Action]:
        node = report.node
        actions: list[Action] = []
        if not self._unlisted.knows(report):
            try:
                actions += self._admit(report, now_s)
            except NotAdmittedError as error:
                actions = self._rollout.answer_departed(report, now_s) if node in self._roster.departed else []
                return actions + self.refuse(str(error), now_s, address)
        if report.incarnation != self._restart.incarnation:
            self._learn_of_predecessor(report, now_s)
            report = report._replace(revision=0, epoch=0, free=None)
        if member := self._roster.members.get(node):
            if report.boot == member.report.boot:
                if report.seq <= member.report.seq:
                    return actions
            elif report.leaving:
                return actions
            elif node in self._roster.live and now_s - member.heard_s < self._settings.takeover_s:
                actions += self._in_history([*self._roster.contest(node, now_s)], now_s)
                return actions + self.refuse(f"another agent is running as node {node!r}, or just was", now_s, address)
            else:
                self._rollout.replace_agent(node, now_s)
        events = self._roster.record(address, report, now_s)
        self._monitor.take(report, now_s, self._rollout.out_of_step_until_us(node, now_s))
        actions += self._rollout.answer(address, report, self._experiments.orders_for(node, now_s), now_s, encoder)
        return actions + self._mesh_changed(events, now_s)

    def _admit(self, report: Report, now_s: float) -> list[Action]:
        being_planned = [job.mesh.free for job in self._replanner.open_jobs]
        self._unlisted.admit(report, (self._roster.live, self._planned_for, *being_planned), now_s)
        self._follow(now_s)
        assert report.site
        self._keep_state(now_s)
        return self._in_history([NodeAdmitted(report.node, report.site[:3], report.site.radios)], now_s)

    def _learn_of_predecessor(self, report: Report, now_s: float) -> None:
        """Learn an earlier controller's epoch and lease length from an agent, in case the store lacks them."""
        if self._rollout.last_epoch < report.epoch < _HIGHEST_LEARNT_EPOCH:
            self._rollout.last_epoch = report.epoch
        if not self._restart.wait_s(now_s) or (report.lease_s or 0) <= self._restart.earlier_lease_s + 0.001:
            return
        self._restart.earlier_lease_s = report.lease_s or 0
        self._replanner.open_s = self._restart.open_s
        self._keep_state(now_s)

    def _keep_state(self, now_s: float, plan: StoredPlan | None = None) -> None:
        state = StoredState(
            epoch=self._rollout.last_epoch,
            lease_s=max(self._settings.lease_s, self._restart.earlier_lease_s),
            policy=self.policy,
            flags=self._flags,
            unlisted_nodes=self.unlisted_nodes,
            finished_for=self._digest if self._replanner.finished_search else None,
            earlier_policy=self._replanner.earlier_policy,
            addresses={} if self.scenario is self._as_written else {n.id: n.address or "" for n in self.scenario.nodes},
        )
        self._journal.keep(state, plan, now_s)

    def _in_history(self, actions: list[Action], now_s: float) -> list[Action]:
        self._journal.note(
            (a for a in actions if isinstance(a, ControllerEvent) and not isinstance(a, ReplayEvent)), now_s
        )
        return actions

    def _mesh_changed(self, events: list[ControllerEvent], now_s: float) -> list[Action]:
        if not events:
            return []
        self._replanner.mesh_changed(len(self._roster.free) == len(self._roster.allowed), now_s)
        return self._in_history([*self._channels.note(events, now_s)], now_s)

    def _mesh_now(self) -> MeshState:
        roster = self._roster
        return MeshState(self.scenario, self.unlisted_nodes, roster.free, roster.announced, self._monitor.observed)
