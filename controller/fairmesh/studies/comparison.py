"""Plan one scenario under several policies."""

from collections.abc import Iterator, Mapping
from contextlib import closing
from typing import Any, NamedTuple

from fairmesh.model.plan import Plan
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.planning.execution.executor import Executor
from fairmesh.planning.execution.request import PlanRequest
from fairmesh.planning.policies.loading import allocator_names
from fairmesh.studies.tables import merits, rounded
from fairmesh_agent.common.errors import FairmeshError

COMPARISON_VERSION = 1

_LISTED_FIRST = ("mba", "mmba", "lmmba")


class PolicyResult(NamedTuple):
    name: str
    policy: Policy
    plan: Plan | None
    error: FairmeshError | None = None

    @property
    def starved(self) -> int:
        """The number of reachable routers with no bandwidth."""
        return sum(not rounded(mbps) for mbps in self.plan.frame.bandwidth_mbps.values()) if self.plan else 0

    def to_dict(self) -> dict[str, Any]:
        head = {"name": self.name, "policy": self.policy.model_dump()}
        if (plan := self.plan) is None:
            return head | {"status": "failed", "error": str(self.error)}
        return head | {
            "status": plan.status,
            "error": None,
            "bandwidth_mbps": plan.frame.bandwidth_mbps,
            "ideal_mbps": plan.ideal.bandwidth_mbps,
            **merits(plan.frame.bandwidth_mbps.values()),
            "starved": self.starved,
            "unreachable": list(plan.unreachable),
            "bound_mbps": plan.bound_mbps,
            "solve_s": plan.solve_s,
            "notes": list(plan.notes),
        }


def all_allocators(policy: Policy) -> list[str]:
    return list(dict.fromkeys([*_LISTED_FIRST, *allocator_names(policy)]))


def compare_policies(scenario: Scenario, policies: Mapping[str, Policy]) -> Iterator[PolicyResult]:
    """Plan for time 0, in a worker that is replaced when a plugin fails, crashes or hangs."""
    free = scenario.free_channels()
    with closing(Executor(scenario, isolate="all")) as executor:
        for name, policy in policies.items():
            try:
                yield PolicyResult(name, policy, executor.plan(PlanRequest(policy, free)))
            except FairmeshError as error:
                yield PolicyResult(name, policy, None, error)
