from pulp import lpSum
from pydantic import Field

from fairmesh import Allocator


class GuaranteedShare(Allocator):
    """The largest total that leaves every router a fraction of the max-min share."""

    fraction: float = Field(0.5, ge=0, le=1, description="0 is MBA, and 1 is MMBA.")

    def allocate(self, problem):
        level = problem.variable("level")
        for router in problem.routers:
            problem.require(problem.bandwidth[router] >= problem.weight[router] * level)
        share = problem.maximize(level)
        problem.require(level >= self.fraction * share * (1 - 1e-8))  # a hair less, for the solver's rounding
        problem.maximize(lpSum(problem.bandwidth.values()))
