"""Decides when to plan, and under which policy."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from fairmesh.control.actions import (
    Action,
    CancelPlanning,
    PlanningFailed,
    PlanningJob,
    PlanningStarted,
    PlanningViewed,
    Requester,
    TrialCancelled,
    reply,
)
from fairmesh.control.settings import ControllerSettings
from fairmesh.model.plan import Plan
from fairmesh.model.policy import MIN_REPEAT_S, LocalPlugins, Policy
from fairmesh.model.scenario import Announced, FreeChannels, Node, Observed, Scenario
from fairmesh.model.view import MeshView
from fairmesh.planning.execution.request import PlanRequest, ViewWantedError
from fairmesh_agent.common.errors import FairmeshError, InputError

MAX_WAITING_POLICIES = 16
_BURST_GAP_S = 0.06  # a burst of reports is over after this long without one
_LONGEST_BURST_S = 0.3
_HEAD_START_S = 1.0  # a quick trial makes a re-plan for the same mesh needless
_RETRY_WAITS_S = (1.0, 2.0, 4.0, 5.0)


class _CancelledError(FairmeshError):
    pass


class MeshState(NamedTuple):
    """What a plan is made for: the scenario, the unlisted nodes, the live nodes' reports, and measurements."""

    scenario: Scenario
    unlisted_nodes: tuple[Node, ...]
    free: FreeChannels
    announced: Announced
    observed: Observed

    def plans_like(self, other: "MeshState | None") -> bool:
        """Unlisted nodes need no comparing, since only those that are up count, and they are in `free`."""
        return other is not None and self.scenario is other.scenario and self[2:] == other[2:]


class PolicyRequest(NamedTuple):
    changes: Mapping[str, Any] | None
    """None asks for a rollback to the previous policy."""
    requester: Requester | None
    """None for a scenario's event."""


@dataclass
class OpenJob:
    job: PlanningJob
    mesh: MeshState
    policy: Policy
    """The job's policy, before it was fitted to the lease."""
    started_s: float
    asked: PolicyRequest | None = None
    has_plan: bool = False
    is_view_traced: bool = False

    def trace_view(self) -> list[Action]:
        if self.is_view_traced or not (view := self.job.request.view):
            return []
        self.is_view_traced = True
        return [PlanningViewed(view, self.job.id)]


class Replanner:
    """Keeps up to two jobs open: a re-plan under the policy in force, and the trial of a requested policy.

    A trial's policy takes over with its first plan, and the trial then goes on as the re-plan. A re-plan gives way to
    a change of the mesh, but never twice running before its first plan, so plans keep coming under constant change.

    A *repeat* is a re-plan that the policy has asked for by time alone. It waits until no re-plan is open and the last
    plan is committed in full, so repeats never pile up, and never overtake a plan on its way to the nodes.
    """

    def __init__(
        self,
        policy: Policy,
        settings: ControllerSettings,
        now_s: float,
        earlier_policy: Policy | None,
        view: Callable[[float], MeshView],
        busy_until_s: Callable[[], float],
    ) -> None:
        self.policy = policy
        self.earlier_policy = earlier_policy
        self.replan: OpenJob | None = None
        self.trial: OpenJob | None = None
        self.last_error: str | None = None
        self.finished_search = False
        """Whether the search for the last plan ran to its end."""
        self.open_s = now_s
        """Nothing is planned before then."""
        self.owed_since_s = math.inf
        """When the oldest change of the mesh came that no plan has taken in."""
        self.view = view
        self._busy_until_s = busy_until_s
        self._settings = settings
        self._job_ids = itertools.count(1)
        self._gathering_until_s = now_s + settings.lease_s
        self._waiting: deque[PolicyRequest] = deque()
        self._requested_s = self._burst_began_s = self._due_s = math.inf
        self._changed_s = math.inf
        """When the oldest change came that no open job knows of."""
        self._plan: Plan | None = None
        self._planned_for: MeshState | None = None
        self._last_yielded_nothing = False
        self._failures = 0
        self._repeat_s = math.inf
        self._is_resumed = False
        self._observes: bool | None = None
        """Whether the policy has ever looked at the view. None until a search has run to its end."""

    @property
    def next_deadline_s(self) -> float:
        trial_due_s = self._requested_s if self._waiting and not self.trial else math.inf
        must_finish = self.replan and not self.replan.has_plan and self._last_yielded_nothing
        due_s = min(trial_due_s, math.inf if must_finish else self._due_s, self._repeat_due_s)
        return max(self.open_s, self._gathering_until_s, due_s)

    @property
    def _repeat_due_s(self) -> float:
        # A re-plan that is due soon will do instead.
        if self._repeat_s == math.inf or self.replan or self._due_s < math.inf:
            return math.inf
        return max(self._repeat_s, self._busy_until_s())

    @property
    def mode_finder(self) -> str:
        """The one that the policy plans with, which for a scheduler is not the one that it names."""
        plan, policy = self._plan, self.policy
        return plan.mode_finder if plan and plan.allocator == policy.allocator else policy.mode_finder

    @property
    def open_jobs(self) -> list[OpenJob]:
        return [job for job in (self.replan, self.trial) if job]

    @property
    def requests(self) -> list[PolicyRequest]:
        """The request on trial, and those that wait for theirs."""
        return [*([self.trial.asked] if self.trial and self.trial.asked else []), *self._waiting]

    def resume(self, plan: Plan, mesh: MeshState, finished: bool, now_s: float) -> None:
        """Start from an earlier controller's plan, which stays if it is finished and the nodes are as they were."""
        self._plan, self._planned_for, self.finished_search = plan, mesh if finished else None, finished
        self._due_s, self._is_resumed = now_s, True
        if plan.again_s is not None or self.policy.every_s:
            self._repeat_s = now_s

    def mesh_changed(self, everyone_is_up: bool, now_s: float) -> None:
        if everyone_is_up:
            self._gathering_until_s = min(self._gathering_until_s, now_s)
        self._burst_began_s = min(self._burst_began_s, now_s)
        self._due_s = min(now_s + _BURST_GAP_S, self._burst_began_s + _LONGEST_BURST_S)
        self._changed_s, self.owed_since_s = min(self._changed_s, now_s), min(self.owed_since_s, now_s)

    def scenario_changed(self, everyone_is_up: bool, now_s: float) -> list[Action]:
        """No plan for the old scenario may reach the nodes, so both jobs end, and a trial starts again."""
        cancellations: list[Action] = [CancelPlanning(job.job.id) for job in self.open_jobs]
        self._waiting, self._requested_s = deque(self.requests), now_s
        self.replan = self.trial = self.last_error = None
        self.finished_search = False
        self.mesh_changed(everyone_is_up, now_s)
        return cancellations

    def ask_for(self, asked: PolicyRequest, now_s: float) -> list[Action]:
        """An operator's valid request cancels all earlier ones. A scenario's events instead take turns."""
        try:
            if asked.requester:
                self.resolve(asked.changes)
            elif len(self._waiting) >= MAX_WAITING_POLICIES:
                raise FairmeshError(f"{MAX_WAITING_POLICIES} policy changes are waiting already")
        except FairmeshError as error:
            return _refusal(error, asked)
        actions = self.cancel(self.requests, "a newer policy was asked for", now_s) if asked.requester else []
        self._waiting.append(asked)
        self._requested_s = now_s
        return actions

    def cancel(self, requests: list[PolicyRequest], reason: str, now_s: float) -> list[Action]:
        error = _CancelledError(f"the change of policy was cancelled: {reason}")
        actions: list[Action] = []
        for asked in requests:
            if self.trial and self.trial.asked is asked:
                actions += [CancelPlanning(self.trial.job.id), *self.failed(self.trial.job.id, error, now_s)]
            else:
                self._waiting.remove(asked)
                actions += _refusal(error, asked)
        return actions

    def resolve(self, changes: Mapping[str, Any] | None) -> Policy:
        """The policy that a request asks for. Raises InputError if that is no valid policy."""
        policy = self.earlier_policy if changes is None else self.policy.changed(changes)
        if policy is None:
            raise InputError("the policy has not been changed yet, so there is none to go back to")
        self._settings.check_fits(policy)
        return policy

    def request(self, policy: Policy, mesh: MeshState) -> PlanRequest:
        free, announced = dict(sorted(mesh.free.items())), dict(mesh.announced)
        observed = Observed(
            links=mesh.observed.links if policy.adapt else (),
            demands_mbps=mesh.observed.demands_mbps if policy.follow_demand else {},
            signals=mesh.observed.signals if policy.adapt else (),
        )
        fitted = self._settings.fitted(policy)
        return PlanRequest(fitted, free, self._plan, mesh.unlisted_nodes, announced=announced, observed=observed)

    def step(self, mesh: MeshState, now_s: float) -> list[Action]:
        """Start or cancel what is due at `next_deadline_s`."""
        if self._waiting and not self.trial:
            return self._start_trial(self._waiting.popleft(), mesh, now_s)
        if self.trial and mesh.plans_like(self.trial.mesh) and now_s < self.trial.started_s + _HEAD_START_S:
            self._due_s = self.trial.started_s + _HEAD_START_S
            return []
        self._burst_began_s = self._due_s = self._changed_s = math.inf
        actions: list[Action] = []
        if replan := self.replan:
            if mesh.plans_like(replan.mesh):
                self.owed_since_s = math.inf if replan.has_plan else self.owed_since_s
                return []
            actions.append(self._cancel_replan(replan))
        if is_repeat := mesh.plans_like(self._planned_for) or not (mesh.free or self._plan):
            self.owed_since_s = math.inf
            if now_s < max(self._repeat_s, self._busy_until_s()):
                self._last_yielded_nothing, self.last_error = False, None
                return actions
        self.replan = self._open(self.policy, mesh, None, now_s, is_repeat)
        return [*actions, PlanningStarted(self.replan.job, self._is_resumed), self.replan.job]

    def find(self, job_id: int) -> OpenJob | None:
        """None for a job that was cancelled, whose results no longer count."""
        return next((job for job in self.open_jobs if job.job.id == job_id), None)

    def plugins_read(self, job_id: int, plugins: LocalPlugins) -> None:
        if job := self.find(job_id):
            job.policy = job.policy.with_local_plugins(plugins)

    def improved(self, job: OpenJob, plan: Plan, last: bool, now_s: float) -> list[Action]:
        actions = job.trace_view() if plan.has_observed else []
        if job is self.trial:
            self._observes, self._repeat_s = None, math.inf
            actions += [CancelPlanning(self.replan.job.id)] if self.replan else []
            if job.policy != self.policy:
                self.earlier_policy = self.policy
            self.policy, self.replan, self.trial = job.policy, job, None
            # The mesh may have changed during the trial.
            self._due_s, self._changed_s = now_s, min(self.owed_since_s, now_s)
        job.has_plan, job.asked, self._is_resumed = True, None, False
        self._plan, self._planned_for, self.finished_search = plan, job.mesh, last
        self.owed_since_s, self.last_error = self._changed_s, None
        self._last_yielded_nothing, self._failures = False, 0
        waits_s = [wait_s for wait_s in (plan.again_s, self.policy.every_s or None) if wait_s is not None]
        # An early plan may have been made before the policy was called.
        if waits_s or last:
            self._repeat_s = job.started_s + max(min(waits_s, default=math.inf), MIN_REPEAT_S)
        if plan.has_observed or last:
            self._observes = self._observes or plan.has_observed
        if last:
            self.replan = None
        return actions

    def failed(self, job_id: int, error: FairmeshError, now_s: float) -> list[Action]:
        if not (job := self.find(job_id)):
            return []
        if isinstance(error, ViewWantedError):
            self.replan, self._observes, self._due_s = None, True, now_s
            self._planned_for = None if job.has_plan else self._planned_for
            return []
        if job is self.trial:
            # A re-plan may have been waiting for the trial.
            self.trial, self._due_s = None, min(self._due_s, now_s)
        else:
            self.replan, self.last_error, self._last_yielded_nothing = None, str(error), False
            retry_s = now_s + _RETRY_WAITS_S[min(self._failures, len(_RETRY_WAITS_S) - 1)]
            self._repeat_s = max(self._repeat_s, retry_s)
            if not job.has_plan:
                self._due_s = min(self._due_s, retry_s)
                self._failures += 1
        viewed = [] if isinstance(error, _CancelledError) else job.trace_view()
        return viewed + _refusal(error, job.asked, job_id)

    def _start_trial(self, asked: PolicyRequest, mesh: MeshState, now_s: float) -> list[Action]:
        try:
            policy = self.resolve(asked.changes)
        except InputError as error:
            return _refusal(error, asked)
        actions: list[Action] = []
        if self.replan and self.replan.has_plan:
            # Polishing a plan that is about to be replaced would only slow the trial down.
            actions.append(self._cancel_replan(self.replan))
            self._due_s = min(self._due_s, now_s)
        self.trial = self._open(policy, mesh, asked, now_s)
        return [*actions, PlanningStarted(self.trial.job), self.trial.job]

    def _open(
        self, policy: Policy, mesh: MeshState, asked: PolicyRequest | None, now_s: float, is_repeat: bool = False
    ) -> OpenJob:
        view = self.view(now_s) if asked or self._observes is not False else None
        request = self.request(policy, mesh)._replace(view=view, withholds_view=view is None, is_repeat=is_repeat)
        if asked:
            # A policy that kept parts of the frame in force would get another plan after each predecessor.
            request = request._replace(is_trial=True, previous=None)
        # A change of policy takes plugin files as they are now, and a rollback takes them as they were.
        job = PlanningJob(next(self._job_ids), mesh.scenario, request, bool(asked and asked.changes is not None))
        return OpenJob(job, mesh._replace(free=request.free, announced=request.announced), policy, now_s, asked)

    def _cancel_replan(self, replan: OpenJob) -> CancelPlanning:
        self.replan, self._last_yielded_nothing = None, not replan.has_plan
        if replan.has_plan:
            # The search is unfinished, so it must be taken up again even if the reason to stop it comes to nothing.
            self._planned_for = None
        return CancelPlanning(replan.job.id)


def _refusal(error: FairmeshError, asked: PolicyRequest | None, job_id: int | None = None) -> list[Action]:
    event = (TrialCancelled if isinstance(error, _CancelledError) else PlanningFailed)(str(error), error, job_id)
    return [event, reply(asked.requester, error)] if asked and asked.requester else [event]
