"""Alpha-fairness, and proportional fairness as its usual case."""

import math
from typing import ClassVar

import numpy as np
from pydantic import Field

from fairmesh.interference.mesh import Floats
from fairmesh.planning.policies.allocators import Allocator
from fairmesh.planning.policies.problem import AllocationProblem


class AlphaFair(Allocator):
    """Alpha-fairness: from the largest total at 0, through proportional fairness at 1, towards LMMBA."""

    proven_by_relaxation: ClassVar[bool] = True

    alpha: float = Field(2.0, ge=0, le=1000, description="0 is MBA, 1 is proportional, and more tends to LMMBA.")

    def allocate(self, problem: AllocationProblem) -> None:
        # The utility is weight * level ** (1 - alpha) / (1 - alpha), so that weights mean what they do in LMMBA.
        problem.maximize_utility(lambda router, mbps: self.alpha * math.log(problem.weight[router] / mbps), log=True)

    def merit(self, bandwidth_mbps: Floats, levels: Floats) -> tuple[float, ...]:
        """The level that would give the same utility if every router had it."""
        levels, power = np.maximum(levels, 1e-12), 1 - self.alpha
        if self.alpha == 0:
            return (float(bandwidth_mbps.sum()),)
        if abs(power) < 1e-6:
            return (float(np.exp(np.mean(np.log(levels)))),)
        return (float(levels.min() * np.mean((levels / levels.min()) ** power) ** (1 / power)),)


class Proportional(Allocator):
    """The largest sum of weight times log bandwidth: between max-min fairness and the largest total."""

    proven_by_relaxation: ClassVar[bool] = True

    def allocate(self, problem: AllocationProblem) -> None:
        AlphaFair(alpha=1).allocate(problem)

    def merit(self, bandwidth_mbps: Floats, levels: Floats) -> tuple[float, ...]:
        return AlphaFair(alpha=1).merit(bandwidth_mbps, levels)
