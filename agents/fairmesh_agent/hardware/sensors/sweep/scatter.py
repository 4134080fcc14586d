"""Measures how much a sweep's noise scatters.

The mean of k independent powers of noise follows a gamma distribution of shape k. That k, the number of looks, is
measured, because what the tools print under `samples` means something else in each of them.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from statistics import NormalDist, fmean, median, pvariance
from typing import NamedTuple

from fairmesh_agent.hardware.sensors.listening import decibels
from fairmesh_agent.hardware.sensors.sweep.spectrum import SweepHop

DB_PER_NEPER = 10 / math.log(10)
"""The mean of many looks has a standard deviation of this many dB, over the root of their number."""

_MAX_LOOKS = 1e6
_HANN_BINS_PER_LOOK = 1.94  # hackrf_sweep's window makes neighbouring bins alike
_PATTERN_LOOKS = (DB_PER_NEPER / 0.5) ** 2  # a lasting pattern of more than 0.5 dB is signals
_FEW_BINS, _EVEN_DB = 128, 1.5
_RAGGED = 4  # times the variance that noise can have
_CROWDED = 3  # times the looks
_MAX_PAIRS, _MIN_PAIRS = 4000, 16


class Scatter(NamedTuple):
    sweep_looks: float
    """The looks in one bin of one sweep."""
    mean_looks: float
    """The looks in one bin's mean over `sweeps`."""
    time_looks: float
    """The looks in one bin from sweep to sweep, to which no lasting pattern adds."""
    sweeps: int
    bins_per_look: float
    ragged: bool = False
    """Whether even the quietest bins differ by more than this receiver's noise can."""

    def independent(self, bins: int) -> float:
        """Return how many independent bins some neighbours are worth."""
        return 1 + (bins - 1) / self.bins_per_look


def scatter_of(hops: Sequence[SweepHop], gains: Sequence[Sequence[float]]) -> Scatter:
    """Measure the scatter of hops in rising order, each divided by the receiver's gain in its bins."""
    sweeps = round(median(len(hop.lines) for hop in hops))
    if all(hop.single_fft for hop in hops):
        return Scatter(1, sweeps, 1, sweeps, _HANN_BINS_PER_LOOK)

    def joined(lines: Sequence[Sequence[float]]) -> list[float]:
        return [p / g for line, gain in zip(lines, gains, strict=True) for p, g in zip(line, gain, strict=True)]

    means = joined([hop.mean for hop in hops])
    last = joined([hop.sweeps[-1] for hop in hops]) if sweeps > 1 else means
    # A window makes neighbours alike, so the scatter shows only between bins that are two apart.
    adjacent, sweep_looks = _looks(last, last[1:]), _looks(last, last[2:])
    bins_per_look = min(_HANN_BINS_PER_LOOK, max(1, 3 - 2 * sweep_looks / adjacent))
    # A ragged band of signals must not pass for noisy noise. Noise differs from sweep to sweep, and where bins are
    # too few to tell, it is no noisier than the tool's averaging allows.
    unsure = len(means) < _FEW_BINS and not _is_even_and_white(means)
    least = min(_PATTERN_LOOKS, *(hop.least_looks for hop in hops)) if unsure else 1
    if sweeps == 1:
        looks = max(sweep_looks, least)
        return Scatter(looks, looks, looks, 1, bins_per_look, ragged=adjacent < least / _RAGGED)
    in_time = max(least, _looks(last, joined([hop.sweeps[(len(hop.lines) - 1) // 2] for hop in hops])))
    sweep_looks = max(sweep_looks, 1 / (1 / in_time + 1 / _PATTERN_LOOKS))
    mean_looks, least = _looks(means, means[2:]), 1 / (1 / (in_time * sweeps) + 1 / _PATTERN_LOOKS)
    ragged = _looks(means, means[1:]) < least / _RAGGED
    return Scatter(sweep_looks, max(mean_looks, least), in_time, sweeps, bins_per_look, ragged)


@lru_cache(maxsize=1024)
def exceeded_db(looks: float, chance: float) -> float:
    """Return the level over its mean that noise exceeds with this chance, by Wilson and Hilferty's approximation."""
    deviations = -NormalDist().inv_cdf(chance)
    return 3 * decibels(max(1, 1 - 1 / (9 * looks) + deviations / (3 * math.sqrt(looks))))


def undercut_db(looks: float, chance: float) -> float:
    """Return the level, under its mean and so negative, that noise stays below with this chance at most."""
    cube_root = 1 - 1 / (9 * looks) + NormalDist().inv_cdf(chance) / (3 * math.sqrt(looks))
    # The approximation fails far down the tail of few looks, where the distribution starts as a power of the level.
    tail_db = DB_PER_NEPER * ((math.log(chance) + math.lgamma(looks + 1)) / looks - math.log(looks))
    return max(tail_db, 3 * decibels(cube_root)) if cube_root > 0 else tail_db


def _is_even_and_white(powers: Sequence[float]) -> bool:
    """Tell whether the levels are close, and neighbours no closer than any others: von Neumann's ratio is near 2."""
    levels_db = [decibels(power) for power in powers if not math.isnan(power)]
    variance = pvariance(levels_db)
    return 0 < variance < _EVEN_DB**2 and fmean((a - b) ** 2 for a, b in pairwise(levels_db)) > 1.2 * variance


def _looks(left: Sequence[float], right: Sequence[float]) -> float:
    """Estimate the looks from the ratios of pairs of powers.

    The ratio of two gamma variables is independent of their sum. So the quietest pairs, which hold no signal, can be
    picked without bias.
    """
    step = 1 + len(left) // _MAX_PAIRS
    pairs = sorted((a + b, a / b) for a, b in zip(left[::step], right[::step], strict=False) if not math.isnan(a + b))
    quarter = max(len(pairs) // 4, min(_MIN_PAIRS, (len(pairs) + 1) // 2))
    if not quarter:
        return _MAX_LOOKS
    spreads = [abs(math.log(ratio)) for _, ratio in pairs]
    looks = _looks_of(spreads[:quarter], 1)
    # In a crowded band, most of that quarter straddle a signal's edge. The very quietest pairs then scatter far less,
    # and so do those within signals, which seldom scatter less than noise.
    others = (spreads[: len(pairs) // 16], spreads[: len(pairs) // 64], spreads)
    most = max((_looks_of(some, 3) for some in others if len(some) >= _MIN_PAIRS // 2), default=looks)
    return most if most > _CROWDED * looks else looks


def _looks_of(spreads: Sequence[float], errors: float) -> float:
    """The median of |ln F(2k, 2k)| is close to 0.954 / sqrt(k - 1/4). It is raised by so many standard errors."""
    typical = median(spreads) * (1 + 1.2 * errors / math.sqrt(len(spreads)))
    return min(_MAX_LOOKS, max(1, 0.25 + (0.954 / max(typical, 1e-9)) ** 2))
