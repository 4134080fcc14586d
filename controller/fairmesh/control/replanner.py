"""When to plan, and under which policy."""

import math
from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple

from fairmesh.control.actions import PlanRequest
from fairmesh.control.settings import ControllerSettings
from fairmesh.model.plan import Plan
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import FreeChannels
from fairmesh_agent.errors import FairmeshError

MAX_WAITING_POLICIES = 16
_QUIET_S = 0.06  # a burst of reports is over after this long without one
_LONGEST_BURST_S = 0.3
_RETRY_S = 5.0


class Asker(NamedTuple):
    """An operator who is waiting for a reply."""

    address: bytes
    request_id: int


class PolicyWish(NamedTuple):
    changes: Mapping[str, Any]
    asker: Asker | None


class Replanner:
    """Keeps one planning job open at most. A wish becomes the policy only once it has yielded a plan."""

    def __init__(self, policy: Policy, settings: ControllerSettings, now_s: float) -> None:
        self.policy = policy
        self.job: PlanRequest | None = None
        self.wish: PolicyWish | None = None
        """What the open job is trying out."""
        self.last_error: str | None = None
        self._settings = settings
        # An earlier controller's leases may run until then, unless every node has disowned them.
        self._gathering_until_s = now_s + settings.lease_s * 1.01
        self._wishes: deque[PolicyWish] = deque()
        self._wished_s = self._burst_began_s = self._due_s = math.inf
        self._plan: Plan | None = None
        self._planned_for: FreeChannels = {}

    @property
    def next_deadline_s(self) -> float:
        if self.job:
            return math.inf
        return max(self._gathering_until_s, self._wished_s if self._wishes else self._due_s)

    @property
    def askers(self) -> list[Asker]:
        return [wish.asker for wish in (self.wish, *self._wishes) if wish and wish.asker]

    def availability_changed(self, everyone_is_up: bool, now_s: float) -> None:
        if everyone_is_up:
            self._gathering_until_s = min(self._gathering_until_s, now_s)
        self._burst_began_s = min(self._burst_began_s, now_s)
        self._due_s = min(now_s + _QUIET_S, self._burst_began_s + _LONGEST_BURST_S)

    def want(self, wish: PolicyWish, now_s: float) -> None:
        if len(self._wishes) >= MAX_WAITING_POLICIES:
            raise FairmeshError(f"{MAX_WAITING_POLICIES} policy changes are waiting already")
        self._wishes.append(wish)
        self._wished_s = now_s

    def start(self, free: FreeChannels) -> PlanRequest | None:
        """Open the job that is due, unless nothing came of the changes. Raises if a wish makes no valid policy."""
        policy = self.policy
        if self._wishes:
            self.wish = self._wishes.popleft()
            policy = policy.changed(self.wish.changes)
            self._settings.check_fits(policy)
        else:
            self._burst_began_s = self._due_s = math.inf
            if free == self._planned_for:
                return None
        self.job = PlanRequest(policy, dict(sorted(free.items())), self._plan)
        return self.job

    def succeeded(self, plan: Plan) -> None:
        assert self.job, "no plan was asked for"
        self.policy, self._planned_for, self._plan = self.job.policy, self.job.free, plan
        self.job = self.wish = self.last_error = None

    def failed(self, error: FairmeshError, now_s: float) -> None:
        if self.wish is None:
            self.last_error = str(error)
            self._due_s = min(self._due_s, now_s + _RETRY_S)
        self.job = self.wish = None
