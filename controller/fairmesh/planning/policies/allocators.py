"""Allocators state a plan's objective as a PuLP model, for any mode finder."""

from abc import ABC, abstractmethod
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from pulp import lpSum
from pydantic import BaseModel, ConfigDict, Field

from fairmesh.interference.mesh import Floats
from fairmesh.model.fields import MAX_MBPS
from fairmesh.planning import tuning
from fairmesh.planning.policies.problem import AllocationProblem
from fairmesh_agent.common.errors import wrong_result
from fairmesh_agent.common.plugins import Registry

# Prices far below the largest may be the solver's noise.
_CLEAR_PRICE = 1e-3


class Allocator(BaseModel, ABC):
    """Base class of plugins that decide how routers share the bandwidth. Its pydantic fields are its settings."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    proven_by_relaxation: ClassVar[bool] = False
    """Whether its result under looser limits is its true result if the mesh can carry it. This speeds up proofs."""
    spare_exponent: ClassVar[float | None] = None
    """If set, a mesh too large to solve whole gets the first objective, and then spare airtime goes to the routers
    whose level to this power is largest.
    """

    @abstractmethod
    def allocate(self, problem: AllocationProblem) -> None:
        """State constraints and call `problem.maximize`, once or many times. The last solution becomes the plan.

        Args:
            problem: The linear program to work on. One plan may take several calls, each with a fresh problem.
        """

    def merit(self, bandwidth_mbps: Floats, levels: Floats) -> tuple[float, ...]:
        """Rank a frame against others while the plan is unfinished.

        Args:
            bandwidth_mbps: Each reachable router's bandwidth in Mb/s.
            levels: Bandwidth over weight, for the routers that have any demand.

        Returns:
            Figures to compare in order, larger being better. By default, the lowest level and the total.
        """
        return float(levels.min()), float(bandwidth_mbps.sum())

    def __str__(self) -> str:
        return repr(self)  # pydantic's has only the fields, and so is often empty


def merit_of(allocator: Allocator, bandwidth_mbps: Floats, levels: Floats) -> tuple[float, ...]:
    merit: Any = allocator.merit(bandwidth_mbps, levels)
    figures = tuple(merit) if isinstance(merit, tuple | list) or np.ndim(merit) == 1 else ()
    if not (figures and all(isinstance(one, Real | np.bool_) for one in figures)):
        raise wrong_result(allocator.merit, merit, "a tuple of numbers, such as (total,)")
    return tuple(map(float, figures))


ALLOCATORS = Registry[Allocator]("fairmesh.allocators", "allocator", Allocator)


class Mba(Allocator):
    """The largest total bandwidth. It starves most routers, and serves as a baseline."""

    proven_by_relaxation: ClassVar[bool] = True
    spare_exponent: ClassVar[float | None] = 0.0

    def allocate(self, problem: AllocationProblem) -> None:
        problem.maximize(lpSum(problem.bandwidth.values()))

    def merit(self, bandwidth_mbps: Floats, levels: Floats) -> tuple[float, ...]:
        return (float(bandwidth_mbps.sum()),)


class Mmba(Allocator):
    """The largest smallest bandwidth, and then the largest total."""

    proven_by_relaxation: ClassVar[bool] = True
    spare_exponent: ClassVar[float | None] = 0.0

    def allocate(self, problem: AllocationProblem) -> None:
        b, weight = problem.bandwidth, problem._scaled_weights()
        alpha = problem.variable("alpha")
        for router in problem.routers:
            problem.require(b[router] >= weight[router] * alpha)
        level = problem.maximize(alpha)
        problem.require(alpha >= level * tuning.HELD_SHARE)
        problem.maximize(lpSum(b.values()))


class _LevelByLevel(Allocator):
    proven_by_relaxation: ClassVar[bool] = True
    spare_exponent: ClassVar[float | None] = -4.0

    def merit(self, bandwidth_mbps: Floats, levels: Floats) -> tuple[float, ...]:
        # The harmonic mean stands for the higher levels: it too cares most about the lowest of them.
        return float(levels.min()), float(1 / np.mean(1 / np.maximum(levels, 1e-9)))


class Lmmba(_LevelByLevel):
    """Lexicographic max-min fairness: raise the worst off, then the next, and so on."""

    def allocate(self, problem: AllocationProblem) -> None:
        b, weight = problem.bandwidth, problem._scaled_weights()
        alpha = problem.variable("alpha")
        floors = {router: problem.require(b[router] >= weight[router] * alpha) for router in problem.routers}
        while floors:
            level = problem.maximize(alpha)
            # A floor with a price holds the level down, so its router is stuck. With degenerate duals, a stuck
            # router may show its price only in a later round at the same level.
            prices = {router: floor.price * weight[router] for router, floor in floors.items()}
            clear_price = _CLEAR_PRICE * max(prices.values())
            for router in [router for router, price in prices.items() if price >= clear_price]:
                floors.pop(router).drop()
                b[router].lowBound = min(weight[router] * level * tuning.HELD_SHARE, problem.demand_mbps[router])


class LmmbaPaper(_LevelByLevel):
    """Lexicographic max-min fairness by the paper's Algorithm 1, which probes for the routers that are stuck."""

    beta_mbps: float = Field(
        0.01, ge=1e-3, le=MAX_MBPS, description="The cap on each router's extra bandwidth in a probe."
    )

    def allocate(self, problem: AllocationProblem) -> None:
        b, weight = problem.bandwidth, problem._scaled_weights()
        alpha = problem.variable("alpha")
        extra = {router: problem.variable("extra", upper=self.beta_mbps) for router in problem.routers}
        floors = {r: problem.require(b[r] >= weight[r] * alpha + extra[r]) for r in problem.routers}
        while floors:
            level = problem.maximize(alpha)
            problem.require(alpha >= level * tuning.HELD_SHARE)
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
                problem.require(b[router] >= weight[router] * level * tuning.HELD_SHARE)
