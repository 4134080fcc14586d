"""Proportional fairness, the usual point of comparison, as a sequence of linear programs."""

import math
from itertools import pairwise
from typing import ClassVar

import numpy as np
from pulp import lpSum

from fairmesh.interference.mesh import Floats
from fairmesh.planning.policies.allocators import Allocator
from fairmesh.planning.policies.problem import AllocationProblem

_KNOTS = (-1.0, -0.5, 0.0, 0.5, 1.0)
_FIRST_SPAN, _LAST_SPAN = 2.0, 0.002
_MAX_ROUNDS = 60
_ORDINARY_LEVEL_MBPS = 100.0


class Proportional(Allocator):
    """The largest sum of weight times log bandwidth: between max-min fairness and the largest total."""

    proven_by_relaxation: ClassVar[bool] = True

    def allocate(self, problem: AllocationProblem) -> None:
        b, weight, routers = problem.bandwidth, problem._scaled_weights(), problem.routers
        alpha = problem.variable("alpha")
        for router in routers:
            problem.require(b[router] >= weight[router] * alpha)
        level = problem.maximize(alpha)
        if level <= 0:
            return

        # The logarithm is cut into straight pieces around a guess, and more finely as the guess settles.
        pieces = {router: [problem.variable("piece") for _ in range(len(_KNOTS) + 1)] for router in routers}
        for router in routers:
            problem.require(b[router] == lpSum(pieces[router]))
        guess = {router: weight[router] * level for router in routers}
        span = _FIRST_SPAN
        # Slopes fall as bandwidths rise, and would vanish in the solver's tolerance.
        scale = max(1.0, level / _ORDINARY_LEVEL_MBPS)
        for _ in range(_MAX_ROUNDS):
            terms = []
            for router in routers:
                knots = [guess[router] * math.exp(span * knot) for knot in _KNOTS]
                for piece, (width, slope) in zip(pieces[router], _straight_pieces(knots), strict=True):
                    piece.upBound = width
                    terms.append(scale * weight[router] * slope * piece)
            problem.maximize(lpSum(terms))
            moves = {r: math.log(max(problem.value(b[r]), 1e-12) / guess[r]) for r in routers}
            guess = {r: guess[r] * math.exp(max(-2 * span, min(moves[r], 2 * span))) for r in routers}
            if max(map(abs, moves.values())) > 0.99 * span:
                span = min(1.5 * span, _FIRST_SPAN)
            elif span <= _LAST_SPAN:
                return
            else:
                span /= 3
        raise ArithmeticError(f"the bandwidths had not settled after {_MAX_ROUNDS} rounds")

    def merit(self, bandwidth_mbps: Floats, levels: Floats) -> tuple[float, ...]:
        return (float(np.exp(np.mean(np.log(np.maximum(levels, 1e-12))))),)


def _straight_pieces(knots: list[float]) -> list[tuple[float | None, float]]:
    """Widths and slopes: chords between the knots, and tangents beyond them."""
    chords = [(high - low, math.log(high / low) / (high - low)) for low, high in pairwise(knots)]
    return [(knots[0], 1 / knots[0]), *chords, (None, 1 / knots[-1])]
