"""When to plan, and under which policy."""

import math
from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple

from fairmesh.control.actions import CancelPlanning
from fairmesh.control.settings import ControllerSettings
from fairmesh.model.hardware import Announced
from fairmesh.model.plan import Plan
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import FreeChannels, Node
from fairmesh.planning.execution.request import PlanRequest
from fairmesh.planning.policies.plugin_files import reread
from fairmesh_agent.common.errors import FairmeshError, InputError

MAX_WAITING_POLICIES = 16
_QUIET_S = 0.06  # a burst of reports is over after this long without one
_LONGEST_BURST_S = 0.3
_RETRY_S = 5.0


class Requester(NamedTuple):
    """An operator who is waiting for a reply."""

    address: bytes
    request_id: int


class Availability(NamedTuple):
    """What the nodes that are up have to plan with."""

    free: FreeChannels
    announced: Announced


class PolicyRequest(NamedTuple):
    changes: Mapping[str, Any] | None
    """None asks for the policy before."""
    requester: Requester | None
    put_off: bool = False
    """Whether it has made way for a change of the mesh once already."""


class Replanner:
    """Keeps one planning job open at most. A wish becomes the policy only once it has yielded a plan.

    A job that has yielded a plan gives way to any change. One that has not gives way only to a change of the mesh,
    and never twice running, so that plans keep coming however often the mesh changes.
    """

    def __init__(
        self, policy: Policy, settings: ControllerSettings, now_s: float, earlier_policy: Policy | None
    ) -> None:
        self.policy = policy
        self.earlier_policy = earlier_policy
        self.job: PlanRequest | None = None
        self.wish: PolicyRequest | None = None
        """What the open job is trying out, until its first plan."""
        self.last_error: str | None = None
        self._settings = settings
        self.finished_search = False
        """Whether the search for the last plan ran to its end."""
        self.open_s = now_s
        """Nothing is planned before then."""
        self._gathering_until_s = now_s + settings.lease_s
        self._wishes: deque[PolicyRequest] = deque()
        self._wished_s = self._burst_began_s = self._due_s = math.inf
        self._plan: Plan | None = None
        self._planned_for: Availability | None = Availability({}, {})
        self._job_policy = policy
        """That of the open job, before it was fitted to the lease."""
        self._yielded = self._cancelling = self._last_was_wasted = False

    @property
    def next_deadline_s(self) -> float:
        wished_s = self._wished_s if self._wishes else math.inf
        if not self.job:
            return max(self.open_s, self._gathering_until_s, min(wished_s, self._due_s))
        if self._cancelling:
            return math.inf
        if self._yielded:
            return min(wished_s, self._due_s)
        spared = self.wish.put_off if self.wish else self._last_was_wasted
        return math.inf if spared else self._due_s

    @property
    def requesters(self) -> list[Requester]:
        return [wish.requester for wish in (self.wish, *self._wishes) if wish and wish.requester]

    def carry_on(self, plan: Plan, offered: Availability, finished: bool, now_s: float) -> None:
        """Start from an earlier controller's plan, which stays if it is finished and the nodes are as they were."""
        self._plan, self._planned_for, self.finished_search = plan, offered if finished else None, finished
        self._due_s = now_s

    def availability_changed(self, everyone_is_up: bool, now_s: float) -> None:
        if everyone_is_up:
            self._gathering_until_s = min(self._gathering_until_s, now_s)
        self._burst_began_s = min(self._burst_began_s, now_s)
        self._due_s = min(now_s + _QUIET_S, self._burst_began_s + _LONGEST_BURST_S)

    def want(self, wish: PolicyRequest, now_s: float) -> None:
        if len(self._wishes) >= MAX_WAITING_POLICIES:
            raise FairmeshError(f"{MAX_WAITING_POLICIES} policy changes are waiting already")
        self._wishes.append(wish)
        self._wished_s = now_s

    def wished(self, changes: Mapping[str, Any] | None) -> Policy:
        """The policy that a wish stands for. A change takes plugin files as they are now, a rollback as they were."""
        policy = self.earlier_policy if changes is None else reread(self.policy.changed(changes))
        if policy is None:
            raise InputError("the policy has not been changed yet, so there is none to go back to")
        self._settings.check_fits(policy)
        return policy

    def request(self, policy: Policy, offered: Availability, unlisted_nodes: tuple[Node, ...]) -> PlanRequest:
        free, announced = dict(sorted(offered.free.items())), dict(offered.announced)
        return PlanRequest(self._settings.fitted(policy), free, self._plan, unlisted_nodes, announced=announced)

    def start(self, offered: Availability, unlisted_nodes: tuple[Node, ...]) -> PlanRequest | None:
        """Open the job that is due, unless nothing came of the changes. Raises if a wish makes no valid policy."""
        policy = self.policy
        if self._wishes and not (self._wishes[0].put_off and self._last_was_wasted and self._plan):
            self.wish = self._wishes.popleft()
            policy = self.wished(self.wish.changes)
        elif offered == self._planned_for:
            self._last_was_wasted = False
            self._burst_began_s = self._due_s = math.inf
            return None
        self._burst_began_s = self._due_s = math.inf
        self._job_policy = policy
        self.job = self.request(policy, offered, unlisted_nodes)._replace(is_trial=self.wish is not None)
        return self.job

    def interrupt(self, offered: Availability) -> CancelPlanning | None:
        """Give up the open job, unless nothing came of the changes."""
        assert self.job, "no plan was asked for"
        if offered == (self.job.free, self.job.announced) and not (self._yielded and self._wishes):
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
        self.wish = self.last_error = None
        self._yielded, self.finished_search = True, last

    def finished(self) -> None:
        self.job = self.wish = None
        self._yielded = self._cancelling = self._last_was_wasted = False

    def cancelled(self, now_s: float) -> None:
        wasted = not self._yielded
        if self.wish:
            self._wishes.appendleft(self.wish._replace(put_off=True))
        if self._yielded:
            # The search is unfinished, so it must be taken up again even if the reason to stop it comes to nothing.
            self._planned_for = None
        self._due_s = min(self._due_s, now_s)
        self.finished()
        self._last_was_wasted = wasted

    def failed(self, error: FairmeshError, now_s: float) -> None:
        if self.wish is None:
            self.last_error = str(error)
        # A wish that failed may have stood in for a re-plan, which is then still owed.
        self._due_s = min(self._due_s, now_s if self.wish else now_s + _RETRY_S)
        self.finished()
