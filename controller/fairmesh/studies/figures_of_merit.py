"""The metrics that compare allocations, and their confidence intervals."""

import math
import statistics
from collections.abc import Collection, Sequence
from typing import NamedTuple

from fairmesh.model.plan import jain_index

DECIMALS = 6
"""Later decimals are within the solver's tolerance, and may differ between machines."""


def rounded(value: float) -> float:
    return round(float(value), DECIMALS) + 0.0  # never -0.0


def merits(mbps: Collection[float]) -> dict[str, float]:
    figures = {"min_mbps": min(mbps, default=0.0), "total_mbps": math.fsum(mbps), "jain": jain_index(mbps)}
    return {name: rounded(value) for name, value in figures.items()}


class Estimate(NamedTuple):
    mean: float
    margin: float | None
    """The half-width of the 95 % confidence interval, by Student's t, or None for one value."""

    def text(self, decimals: int) -> str:
        return f"{self.mean:.{decimals}f}" + ("" if self.margin is None else f" ± {self.margin:.{decimals}f}")


def estimate(values: Sequence[float]) -> Estimate:
    from scipy.special import stdtrit

    mean, count = statistics.fmean(values), len(values)
    if count == 1:
        return Estimate(mean, None)
    return Estimate(mean, float(stdtrit(count - 1, 0.975)) * statistics.stdev(values) / math.sqrt(count))
