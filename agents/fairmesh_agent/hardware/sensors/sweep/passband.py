"""Finds the shape that a receiver gives to every hop: drooping edges, ripple, and a spike at the centre."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate, pairwise
from operator import sub
from statistics import fmean, median, pstdev

from fairmesh_agent.hardware.sensors.listening import decibels
from fairmesh_agent.hardware.sensors.sweep.spectrum import SweepHop

_MIN_HOPS, _MAX_HOPS = 3, 100
_MIN_BINS, _SEGMENTS = 8, 32
_MAX_CREST_DB, _MAX_DIP_DB, _MAX_DROOP_DB = 3, 3, 12
_SIGNIFICANT = 2  # standard errors


def gains_of(hops: Sequence[SweepHop]) -> list[Sequence[float]]:
    """Return the linear gain of each hop's bins. A shape that most hops share is the receiver's, and not the air's."""
    alike: dict[tuple[int, int], list[SweepHop]] = defaultdict(list)
    for hop in hops:
        alike[_kind(hop)].append(hop)
    shapes = {kind: _gains(group) for kind, group in alike.items()}
    return [shapes[_kind(hop)] for hop in hops]


def _kind(hop: SweepHop) -> tuple[int, int]:
    return hop.bins, round((hop.high_hz - hop.low_hz) / 1e4)


def _gains(hops: list[SweepHop]) -> list[float]:
    bins = hops[0].bins
    lines = [hop.mean for hop in hops[:: 1 + len(hops) // _MAX_HOPS] if not math.isnan(sum(hop.mean))]
    if bins < _MIN_BINS or not lines:
        return [1.0] * bins
    segments = min(bins, _SEGMENTS)
    spans = list(pairwise(bins * n // segments for n in range(segments + 1)))
    levels_db = [[decibels(median(line[first:last])) for first, last in spans] for line in lines]
    shape_db = _shared_db(levels_db) if len(lines) >= _MIN_HOPS else _droop_db(levels_db)
    gains = [10 ** (_between(shape_db, (n + 0.5) * segments / bins - 0.5) / 10) for n in range(bins)]
    if len(lines) >= _MIN_HOPS:
        _add_spike(gains, lines)
    return gains


def _shared_db(levels_db: list[list[float]]) -> list[float]:
    middles_db = [median(levels) for levels in levels_db]
    columns = [list(map(sub, column, middles_db)) for column in zip(*levels_db, strict=True)]
    shape_db = [median(column) for column in columns]
    # A filter is smooth, so carriers on a raster that matches the hops stay signals.
    shape_db[1:-1] = [median(shape_db[n - 1 : n + 2]) for n in range(1, len(shape_db) - 1)]
    for end, inner in ((0, 1), (-1, -2)):
        shape_db[end] = min(shape_db[end], shape_db[inner] + 1)
    # Nor has it a deep dip between its edges. That is a gap between signals, at the same place in several hops.
    rims_db = list(map(min, accumulate(shape_db, max), list(accumulate(shape_db[::-1], max))[::-1]))
    if max(map(sub, rims_db, shape_db)) > _MAX_DIP_DB:
        shape_db = rims_db
    spread_db = median(abs(a - b) for column in columns for a, b in pairwise(column))
    significant = pstdev(shape_db) > _SIGNIFICANT * 1.25 * spread_db / math.sqrt(len(levels_db))
    plausible = -_MAX_DROOP_DB <= min(shape_db) <= max(shape_db) <= _MAX_CREST_DB
    return shape_db if significant and plausible else [0.0] * len(shape_db)


def _droop_db(levels_db: list[list[float]]) -> list[float]:
    """With too few hops to compare, believe only a gentle fall towards both edges, from the middle's lowest level."""
    lowest_db = [min(column) for column in zip(*levels_db, *(levels[::-1] for levels in levels_db), strict=True)]
    edge = len(lowest_db) // 4
    middle_db = min(lowest_db[edge:-edge])
    rising_db = [min(0, level_db - middle_db) for level_db in lowest_db[:edge]]
    steps_db = [inner - outer for outer, inner in pairwise([*rising_db, 0])]
    # A signal's edge is one step, and a filter's is many.
    if not (-_MAX_DROOP_DB <= rising_db[0] <= -1 and -0.5 <= min(steps_db) <= max(steps_db) <= -0.6 * rising_db[0]):
        return [0.0] * len(lowest_db)
    return [*rising_db, *[0.0] * (len(lowest_db) - 2 * edge), *rising_db[::-1]]


def _between(values: list[float], at: float) -> float:
    n = min(max(0, math.floor(at)), len(values) - 2)
    return values[n] + (values[n + 1] - values[n]) * (at - n)


def _add_spike(gains: list[float], lines: list[list[float]]) -> None:
    """Allow for the receiver's own carrier. It is at the centre of every hop, and about as strong in each."""
    middle = len(gains) // 2
    reach = 1 if len(gains) < 64 else 2
    around = [*range(max(0, middle - reach - 8), middle - reach), *range(middle + reach + 1, len(gains))[:8]]
    floors = [median(line[n] / gains[n] for n in around) for line in lines]
    quiet = sorted(zip(floors, lines, strict=True))[: max(_MIN_HOPS, len(lines) // 5)]  # a signal would cover it
    for n in range(middle - reach, middle + reach + 1):
        rises = [line[n] / floor for floor, line in quiet]
        if min(rises) > 1.25 * gains[n] and max(rises) < 4 * min(rises):
            gains[n] = fmean(rises)
