"""What an allocator's own numbers mean: whether the solver can resolve them, and whether its objective is a rate."""

import math
from collections.abc import Sequence

import numpy as np

from fairmesh.planning.programs.traffic import UNBOUNDED, LpModel, ModelSolution

# A hundred times the solver's absolute tolerances.
_RESOLVED = 1e-5
_WIDEST_RATIO = 1e6
_CLEAR_SHARE = 1e-2


def gain_unit(objective: dict[int, float]) -> float:
    """Return 1 for ordinary gains. Otherwise, the power of two that brings the largest near 1 with no rounding."""
    largest = max(map(abs, objective.values()), default=0.0)
    # The solver refuses gains from 1e20, which stand for infinity.
    return 2.0 ** round(math.log2(largest)) if 0 < largest < 0.5 or 1e4 < largest < 1e20 else 1.0


def doubt_about(model: LpModel, answer: ModelSolution, router_count: int) -> str | None:
    """Say why the solver's tolerances may have decided this answer, or return None."""
    gains = [abs(gain) for gain in model.objective.values() if gain]
    if not gains:
        return None
    if max(gains) > _WIDEST_RATIO * min(gains):
        return f"its objective's factors differ {max(gains) / min(gains):.0e}-fold"
    # What a Mb/s of each router is worth: in all, and by the objective and the constraints that clearly bind.
    clear = np.abs([model.objective.get(number, 0.0) for number in range(router_count)])
    worth = clear.copy()
    for (numbers, row), bounds, dual in zip(model.rows, model.row_bounds, answer.duals, strict=True):
        if bounds == UNBOUNDED or not any(row):
            continue
        sizes, terms = np.abs(row), answer.values[numbers] * row
        excess = max(bounds[0] - terms.sum(), terms.sum() - bounds[1])
        if excess > _RESOLVED * (np.abs(terms).sum() + sizes[sizes > 0].min()):
            return "one of its constraints is broken by less than the solver can see"
        is_clear = abs(dual) * sizes.max() >= _CLEAR_SHARE * max(gains)
        for number, size in zip(numbers, sizes, strict=True):
            if number < router_count:
                worth[number] += abs(dual) * size
                clear[number] += abs(dual) * size * is_clear
    per_mbps = abs(answer.objective) / max(answer.values[:router_count].max(), 1.0)
    least = max(_RESOLVED, max(worth.max(), per_mbps) / _WIDEST_RATIO)
    if (worth[clear > 0] < least).any():
        return "a router's bandwidth counts for too little in its objective for the solver to see"
    return None


def mbps_per_unit(model: LpModel, weights: Sequence[float]) -> float | None:
    """Return the Mb/s that a unit of the objective stands for, or None if it is no rate.

    A rate is a sum of bandwidths, or a variable that is held below such sums, or below bandwidths over weights.
    """
    gains = {number: gain for number, gain in model.objective.items() if gain}
    if all(number < len(weights) for number in gains):
        gain = _common(list(gains.values()))
        return 1 / gain if gain else None
    (level, gain), *others = gains.items()
    if others or gain < 0:
        return None
    plain, weighted = [], []
    for (numbers, row), bounds in zip(model.rows, model.row_bounds, strict=True):
        terms = {number: factor for number, factor in zip(numbers, row, strict=True) if factor}
        own = terms.pop(level, 0.0)
        limit = bounds[own > 0]
        if not own or not terms or math.isinf(limit):
            continue
        ratio = _common([-own / factor for factor in terms.values()])
        if not ratio or limit or max(terms) >= len(weights):
            return None
        plain.append(ratio)
        weighted.append(ratio / sum(weights[number] for number in terms))
    # With equal weights both readings hold, and the one that needs no factor is what the author meant.
    units = [unit / gain for unit in (_common(weighted), _common(plain)) if unit]
    return min(units, key=lambda unit: not math.isclose(unit * gain, 1.0), default=None)


def _common(factors: list[float]) -> float | None:
    """The positive value that all have, if there is one."""
    return factors[0] if factors and factors[0] > 0 and all(math.isclose(f, factors[0]) for f in factors) else None
