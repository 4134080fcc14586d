"""When to plan, and under which policy."""

import math
from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple

from fairmesh.control.actions import CancelPlanning
from fairmesh.control.settings import ControllerSettings
from fairmesh.model.plan import Plan
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Announced, FreeChannels, Node
from fairmesh.planning.execution.request import PlanRequest
from fairmesh.planning.policies.loading import reread
from fairmesh_agent.common.errors import FairmeshError, InputError

MAX_WAITING_POLICIES = 16
_BURST_GAP_S = 0.06  # a burst of reports is over after this long without one
_LONGEST_BURST_S = 0.3
_RETRY_S = 5.0


class Requester(NamedTuple):
    """An operator who is waiting for a reply."""

    address: bytes
    request_id: int


class Availability(NamedTuple):
    """The free channels and the hardware of the nodes that are up."""

    free: FreeChannels
    announced: Announced


class PolicyRequest(NamedTuple):
    changes: Mapping[str, Any] | None
    """None asks for a rollback to the previous policy."""
    requester: Requester | None
    deferred: bool = False
    """Whether its trial has already been cancelled once, for a change of the mesh."""


class Replanner:
    """Keeps one planning job open at most. A requested policy takes over only once it has yielded a plan.

    A job that has yielded a plan gives way to any change. One that has not gives way only to a change of the mesh,
    and never twice running, so that plans keep coming however often the mesh changes.
    """

    def __init__(
        self, policy: Policy, settings: ControllerSettings, now_s: float, earlier_policy: Policy | None
    ) -> None:
        self.policy = policy
        self.earlier_policy = earlier_policy
        self.job: PlanRequest | None = None
        self.policy_request: PolicyRequest | None = None
        """The request that the open job is trying out, until its first plan."""
        self.last_error: str | None = None
        self._settings = settings
        self.finished_search = False
        """Whether the search for the last plan ran to its end."""
        self.open_s = now_s
        """Nothing is planned before then."""
        self._gathering_until_s = now_s + settings.lease_s
        self._requests: deque[PolicyRequest] = deque()
        self._requested_s = self._burst_began_s = self._due_s = math.inf
        self._plan: Plan | None = None
        self._planned_for: Availability | None = Availability({}, {})
        self._job_policy = policy
        """The open job's policy, before it was fitted to the lease."""
        self._yielded = self._cancelling = self._last_yielded_nothing = False

    @property
    def next_deadline_s(self) -> float:
        requested_s = self._requested_s if self._requests else math.inf
        if not self.job:
            return max(self.open_s, self._gathering_until_s, min(requested_s, self._due_s))
        if self._cancelling:
            return math.inf
        if self._yielded:
            return min(requested_s, self._due_s)
        spared = self.policy_request.deferred if self.policy_request else self._last_yielded_nothing
        return math.inf if spared else self._due_s

    @property
    def requesters(self) -> list[Requester]:
        return [
            policy_request.requester
            for policy_request in (self.policy_request, *self._requests)
            if policy_request and policy_request.requester
        ]

    def resume(self, plan: Plan, available: Availability, finished: bool, now_s: float) -> None:
        """Start from an earlier controller's plan, which stays if it is finished and the nodes are as they were."""
        self._plan, self._planned_for, self.finished_search = plan, available if finished else None, finished
        self._due_s = now_s

    def availability_changed(self, everyone_is_up: bool, now_s: float) -> None:
        if everyone_is_up:
            self._gathering_until_s = min(self._gathering_until_s, now_s)
        self._burst_began_s = min(self._burst_began_s, now_s)
        self._due_s = min(now_s + _BURST_GAP_S, self._burst_began_s + _LONGEST_BURST_S)

    def ask_for(self, policy_request: PolicyRequest, now_s: float) -> None:
        if len(self._requests) >= MAX_WAITING_POLICIES:
            raise FairmeshError(f"{MAX_WAITING_POLICIES} policy changes are waiting already")
        self._requests.append(policy_request)
        self._requested_s = now_s

    def resolve(self, changes: Mapping[str, Any] | None) -> Policy:
        """The policy that a request asks for. A change reads plugin files again, and a rollback does not."""
        policy = self.earlier_policy if changes is None else reread(self.policy.changed(changes))
        if policy is None:
            raise InputError("the policy has not been changed yet, so there is none to go back to")
        self._settings.check_fits(policy)
        return policy

    def request(self, policy: Policy, available: Availability, unlisted_nodes: tuple[Node, ...]) -> PlanRequest:
        free, announced = dict(sorted(available.free.items())), dict(available.announced)
        return PlanRequest(self._settings.fitted(policy), free, self._plan, unlisted_nodes, announced=announced)

    def start(self, available: Availability, unlisted_nodes: tuple[Node, ...]) -> PlanRequest | None:
        """Open the job that is due, unless the mesh is as it was. Raises if a requested policy is invalid."""
        policy = self.policy
        if self._requests and not (self._requests[0].deferred and self._last_yielded_nothing and self._plan):
            self.policy_request = self._requests.popleft()
            policy = self.resolve(self.policy_request.changes)
        elif available == self._planned_for:
            self._last_yielded_nothing = False
            self._burst_began_s = self._due_s = math.inf
            return None
        self._burst_began_s = self._due_s = math.inf
        self._job_policy = policy
        self.job = self.request(policy, available, unlisted_nodes)._replace(is_trial=self.policy_request is not None)
        return self.job

    def interrupt(self, available: Availability) -> CancelPlanning | None:
        """Cancel the open job, unless the mesh is again as the job assumes."""
        assert self.job, "no plan was asked for"
        if available == (self.job.free, self.job.announced) and not (self._yielded and self._requests):
            self._burst_began_s = self._due_s = math.inf
            return None
        self._cancelling = True
        return CancelPlanning()

    def improved(self, plan: Plan, last: bool) -> None:
        assert self.job, "no plan was asked for"
        if self._job_policy != self.policy:
            self.earlier_policy = self.policy
        self.policy, self._plan = self._job_policy, plan
        self._planned_for = Availability(self.job.free, self.job.announced)
        self.policy_request = self.last_error = None
        self._yielded, self.finished_search = True, last

    def finished(self) -> None:
        self.job = self.policy_request = None
        self._yielded = self._cancelling = self._last_yielded_nothing = False

    def cancelled(self, now_s: float) -> None:
        wasted = not self._yielded
        if self.policy_request:
            self._requests.appendleft(self.policy_request._replace(deferred=True))
        if self._yielded:
            # The search is unfinished, so it must be taken up again even if the reason to stop it comes to nothing.
            self._planned_for = None
        self._due_s = min(self._due_s, now_s)
        self.finished()
        self._last_yielded_nothing = wasted

    def failed(self, error: FairmeshError, now_s: float) -> None:
        if self.policy_request is None:
            self.last_error = str(error)
        # A trial that failed may have taken the place of a re-plan, which is then still owed.
        self._due_s = min(self._due_s, now_s if self.policy_request else now_s + _RETRY_S)
        self.finished()
