"""Maximises a sum of concave utilities by a sequence of linear programs.

Each round replaces the utilities by straight pieces that are finest at the last solution and never lie above the
curve, so each round gains. Slopes can differ by far more than a solver resolves: at alpha = 20, by 1e20 between 1 and
10 Mb/s. So the routers with the steepest slopes are settled and held first, and the rest are then scaled afresh.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pulp

from fairmesh.planning import tuning

if TYPE_CHECKING:
    from fairmesh.planning.policies.problem import AllocationProblem

LogSlope = Callable[[str, float], float]

# The pieces' far ends, as shares of the router's bandwidth. The first is the precision.
_STEPS = [1e-4 * 3**power for power in range(12)]
# Narrower pieces than a share of this would be lost in the solver's tolerance.
_LEAST_SIZE_MBPS = 0.01
_NEAR_ZERO_MBPS = 1e-7
# Logarithms of slopes over the steepest router's: held after this tier, waited for, and too steep to offer.
_HELD, _WATCHED, _TOO_STEEP = math.log(1e-2), math.log(1e-5), math.log(1e3)
_STEEPEST_GAIN = 100.0
# Where slopes are equal, this keeps the solution from wandering.
_FRICTION = 1e-6
_GAP_SHARE = 0.01
_MAX_ROUNDS = 200


def maximize_concave(problem: "AllocationProblem", log_slope: LogSlope) -> None:
    free = {router: _Curve(problem, router, log_slope) for router in problem.routers}
    while free:
        _start_level(problem, free)
        for router in _settle(problem, free):
            free.pop(router).hold()
    problem._maximize(pulp.lpSum(problem.bandwidth.values()))


def _start_level(problem: "AllocationProblem", free: dict[str, "_Curve"]) -> None:
    """Start from the max-min level, which is close to the answer where slopes are steepest."""
    weight, level = problem._scaled_weights(), problem.variable("level")
    floors = [problem.require(problem.bandwidth[router] >= weight[router] * level) for router in free]
    for curve in free.values():
        curve.release()
    reached = problem._maximize(level)
    for floor, (router, curve) in zip(floors, free.items(), strict=True):
        floor.drop()
        curve.mbps = max(weight[router] * reached, 0.0)


def _settle(problem: "AllocationProblem", free: dict[str, "_Curve"]) -> list[str]:
    """Return the routers with the steepest slopes, once no router that matters to them moves."""
    offset = problem.variable("offset", 1.0, 1.0)
    for _ in range(_MAX_ROUNDS):
        slopes = {router: curve.slope_ahead() for router, curve in free.items()}
        steepest = max(slopes.values())
        if steepest == -math.inf:
            return list(free)
        terms = [term for curve in free.values() for term in curve.pieces(steepest)]
        # The gain tends to 0, and the search for modes ends at a share of the objective.
        worth = sum(math.exp(slopes[router] - steepest) * curve.size_mbps for router, curve in free.items())
        terms.append((offset, _GAP_SHARE * _STEEPEST_GAIN * worth))
        problem._maximize(pulp.lpSum(variable * gain for variable, gain in terms))
        moved = [router for router, curve in free.items() if curve.follow()]
        if all(slopes[router] - steepest < _WATCHED for router in moved):
            break
    else:
        problem._doubt = f"its utilities had not settled after {_MAX_ROUNDS} rounds"
    return [router for router in free if slopes[router] - steepest >= _HELD]


class _Curve:
    """One router's utility as pieces:  bandwidth = centre + Σ rises - Σ falls."""

    def __init__(self, problem: "AllocationProblem", router: str, log_slope: LogSlope) -> None:
        self._problem, self._router, self._log_slope = problem, router, log_slope
        self._bandwidth = problem.bandwidth[router]
        self._centre = problem.variable("centre")
        self._rises = [problem.variable("rise") for _ in _STEPS]
        self._falls = [problem.variable("fall") for step in _STEPS if step < 3]
        self._link = problem.require(
            self._bandwidth == self._centre + pulp.lpSum(self._rises) - pulp.lpSum(self._falls)
        )
        self.mbps = 0.0

    @property
    def size_mbps(self) -> float:
        return max(self.mbps, _LEAST_SIZE_MBPS)

    def slope_ahead(self) -> float:
        return self._slope_at(self.mbps + _STEPS[0] * self.size_mbps)

    def release(self) -> None:
        self._centre.lowBound, self._centre.upBound = 0.0, None

    def pieces(self, steepest: float) -> list[tuple[Any, float]]:
        """Lay the pieces around the present bandwidth, and return each one's gain."""
        self._centre.lowBound = self._centre.upBound = self.mbps
        terms = []
        for sign, variables in ((1, self._rises), (-1, self._falls)):
            near, near_slope = self.mbps, self._slope_at(self.mbps)
            for step, variable in zip(_STEPS, variables, strict=False):
                far = max(self.mbps + sign * step * self.size_mbps, 0.0)
                slope = self._slope_at(far)
                if sign * (slope - near_slope) > 1e-9:
                    low, high = sorted((near, far))
                    raise ValueError(
                        f"the utility of {self._router} is not concave: its slope rises from {low:g} to {high:g} Mb/s"
                    )
                is_offered = slope - steepest <= _TOO_STEEP
                variable.upBound = abs(far - near) if is_offered else 0.0
                if is_offered:
                    terms.append((variable, (sign - _FRICTION) * _STEEPEST_GAIN * math.exp(slope - steepest)))
                near, near_slope = far, slope
        self._rises[-1].upBound = None
        return terms

    def follow(self) -> bool:
        """Take the solution's bandwidth, and return whether it is further off than the precision."""
        before, precision = self.mbps, 1.01 * _STEPS[0] * self.size_mbps
        self.mbps = max(self._problem.value(self._bandwidth), 0.0)
        return bool(abs(self.mbps - before) > precision)

    def hold(self) -> None:
        self._link.drop()
        held = min(self.mbps * tuning.HELD_SHARE, self._problem.demand_mbps[self._router])
        self._bandwidth.lowBound = max(self._bandwidth.lowBound or 0.0, held)

    def _slope_at(self, mbps: float) -> float:
        return self._log_slope(self._router, max(mbps, _NEAR_ZERO_MBPS))
