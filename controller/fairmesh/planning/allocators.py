"""Allocators: what a plan aims for, each as a short PuLP model that works with every mode finder."""

from abc import ABC, abstractmethod

from pulp import lpSum
from pydantic import BaseModel, ConfigDict, Field

from fairmesh.planning.problem import AllocationProblem
from fairmesh_agent.plugins import Registry

# A level is held a hair below its optimum, or rounding could make the next program infeasible.
_HELD = 1 - 1e-9


class Allocator(BaseModel, ABC):
    """Its fields are its settings."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @abstractmethod
    def allocate(self, problem: AllocationProblem) -> None:
        """State constraints and maximise, once or many times. It may be called again with a fresh problem."""


ALLOCATORS = Registry[Allocator]("fairmesh.allocators", "allocator", Allocator)


class Mba(Allocator):
    """The largest total bandwidth. It starves most routers: a yardstick."""

    def allocate(self, problem: AllocationProblem) -> None:
        problem.maximize(lpSum(problem.bandwidth.values()))


class Mmba(Allocator):
    """The largest smallest bandwidth, and then the largest total."""

    def allocate(self, problem: AllocationProblem) -> None:
        b, weight = problem.bandwidth, problem.weight
        alpha = problem.variable("alpha")
        for router in problem.routers:
            problem.require(b[router] >= weight[router] * alpha)
        level = problem.maximize(alpha)
        problem.require(alpha >= level * _HELD)
        problem.maximize(lpSum(b.values()))


class LmmbaPaper(Allocator):
    """Lexicographic max-min fairness by the paper's Algorithm 1, which probes for the routers that are stuck."""

    beta_mbps: float = Field(0.01, ge=1e-3, description="The cap on each router's extra bandwidth in a probe.")

    def allocate(self, problem: AllocationProblem) -> None:
        b, weight = problem.bandwidth, problem.weight
        alpha = problem.variable("alpha")
        extra = {router: problem.variable("extra", upper=self.beta_mbps) for router in problem.routers}
        floors = {r: problem.require(b[r] >= weight[r] * alpha + extra[r]) for r in problem.routers}
        while floors:
            level = problem.maximize(alpha)
            problem.require(alpha >= level * _HELD)
            candidates = list(floors)
            while True:
                problem.maximize(lpSum(extra[router] for router in candidates))
                gained = {router: problem.value(extra[router]) for router in candidates}
                nothing = max(1e-5, min(gained.values()))
                candidates = [router for router in candidates if gained[router] <= nothing]
                if len(candidates) == len(gained):
                    break
            for router in candidates:
                floors.pop(router).drop()
                problem.require(b[router] >= weight[router] * level * _HELD)


class Lmmba(LmmbaPaper):
    """Lexicographic max-min fairness: raise the worst off, then the next, and so on."""
