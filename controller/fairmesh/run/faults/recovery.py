"""Whether a mesh is back on its optimal plan, judged from outside the controller."""

from collections.abc import Iterator, Mapping

import numpy as np

from fairmesh.model.plan import Plan
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import FreeChannels, Scenario
from fairmesh.planning.planner import Planner
from fairmesh.planning.policies.loading import load_plugins
from fairmesh.verify.plans import plan_faults

_OPTIMUM_TOLERANCE = 1e-3
_DELIVERED_SHARE = 0.95


class RecoveryOracle:
    """The plan that a fresh planner makes of the true spectrum."""

    def __init__(self, scenario: Scenario, free: FreeChannels) -> None:
        self._scenario = scenario
        self._free = free
        self._fresh: tuple[Policy, Plan] | None = None

    def shortfalls(self, plan: Plan, policy: Policy) -> Iterator[str]:
        if not self._fresh or self._fresh[0] != policy:
            self._fresh = (policy, Planner(self._scenario).plan(policy, self._free))
        fresh = self._fresh[1]
        if (plan.allocator, plan.frame.slot_us) != (policy.allocator, policy.slot_us):
            yield "the plan in force is that of an earlier policy"
        if plan.unreachable != fresh.unreachable:
            yield f"the plan leaves out {list(plan.unreachable)}, and a fresh one {list(fresh.unreachable)}"
        if plan.status != fresh.status:
            yield f"the plan is {plan.status}, and a fresh one {fresh.status}"
        merit, best = _merit(plan, policy), _merit(fresh, policy)
        if not np.allclose(merit, best, rtol=_OPTIMUM_TOLERANCE, atol=1e-6):
            yield f"the plan's merit is {merit}, and a fresh one's {best}"
        yield from plan_faults(self._scenario, plan, self._free)


def _merit(plan: Plan, policy: Policy) -> tuple[float, ...]:
    """Equally good plans may differ in who gets what. Every weight in a storm is 1."""
    mbps = np.array(list(plan.ideal.bandwidth_mbps.values()) or [0.0])
    return load_plugins(policy)[0].merit(mbps, mbps)


def undelivered(plan: Plan, delivered_mbps: Mapping[str, float]) -> Iterator[str]:
    for node, mbps in plan.frame.bandwidth_mbps.items():
        if delivered_mbps[node] < _DELIVERED_SHARE * mbps - 1e-6:
            yield f"{node} delivers {delivered_mbps[node]:.3f} of its {mbps:.3f} Mb/s"
