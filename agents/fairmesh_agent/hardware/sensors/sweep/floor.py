"""Finds the noise floor under a sweep: the lowest level that many bins share, which may tilt and ripple."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from statistics import NormalDist, fmean, linear_regression, median
from typing import NamedTuple

from fairmesh_agent.hardware.sensors.listening import decibels
from fairmesh_agent.hardware.sensors.sweep.scatter import DB_PER_NEPER, Scatter, undercut_db
from fairmesh_agent.hardware.sensors.sweep.spectrum import SweepHop

_BLOCK_LOOKS, _MAX_BLOCK_HZ, _MIN_BLOCKS, _MAX_BLOCKS = 100, 10e6, 8, 1000
_WINDOW_HZ, _STEP_HZ = 320e6, 80e6  # a window is as wide as the television band, which signals may nearly fill
_MAX_TILT_DB_PER_HZ = 0.2e-6
_MAX_RIPPLE_DB = 0.7
_SLACK_DB = 0.3
_REACH = 1.25  # standard deviations; a longer reach climbs into weak signals where they fill most of a band
_OVERLAP = 4
_ROUNDS = 30
_SHORTER, _EDGE = 3, 0.15
_DIP_CHANCE, _DIP_DB = 1e-3, 1
_NOTCHES = 0.02  # the share of a sweep that a receiver's own notches may take


class _Block(NamedTuple):
    centre_hz: float
    level_db: float


class Stretch(NamedTuple):
    """The floor in one part of a sweep: a line that is level beyond the outermost noise that was seen."""

    low_hz: float
    high_hz: float
    low_db: float
    tilt_db_per_hz: float
    ripple_db: float
    """The standard deviation about the line, beyond that of noise."""
    blocks: float
    """How many separate blocks lie on it."""

    def level_db(self, at_hz: float) -> float:
        return self.low_db + self.tilt_db_per_hz * (min(max(at_hz, self.low_hz), self.high_hz) - self.low_hz)


class Floor:
    """The floor of hops in rising order, some bin of which has a value."""

    def __init__(self, hops: Sequence[SweepHop], gains: Sequence[Sequence[float]], scatter: Scatter) -> None:
        bin_hz, bins = median(hop.bin_hz for hop in hops), sum(hop.bins for hop in hops)
        # Blocks are long enough to be steady, and otherwise short, so that they fit between signals.
        steady = math.ceil(1 + (_BLOCK_LOOKS / scatter.mean_looks - 1) * scatter.bins_per_look)
        in_window = min(bins, int(_WINDOW_HZ / bin_hz))
        size = max(1, min(max(steady, in_window // _MAX_BLOCKS), int(_MAX_BLOCK_HZ / bin_hz), bins // _MIN_BLOCKS))
        sizes, least_step = [size], max(1, in_window // _MAX_BLOCKS)
        while sizes[-1] > 1:
            sizes.append(max(1, sizes[-1] // _SHORTER))
        lows_hz = [hop.low_hz for hop in hops]

        def is_inner(at_hz: float) -> bool:
            """A hop's edges may droop by more than its gains say."""
            hop = hops[bisect_right(lows_hz, at_hz) - 1]
            return _EDGE < (at_hz - hop.low_hz) / (hop.high_hz - hop.low_hz) < 1 - _EDGE

        self.stretches: dict[int, Stretch] = {}
        for size in sizes:
            step, looks = max(size // _OVERLAP, least_step), scatter.mean_looks * scatter.independent(size)
            blocks, share = _blocks(hops, gains, size, step), min(1, step / size)
            if size == sizes[0]:
                self._fit_windows(blocks, size, looks, share, _MAX_RIPPLE_DB)
            # Among narrow signals the fit takes their edges for ripple, or no block fits between them. Some blocks, or
            # some shorter ones, then lie further under the floor than noise does.
            dip_db = undercut_db(looks, _DIP_CHANCE) - _DIP_DB
            inner = [block for block in blocks if is_inner(block.centre_hz)]
            dips = sum(level_db < self.near(at_hz).level_db(at_hz) + dip_db for at_hz, level_db in inner)
            if dips > max(1, _NOTCHES * len(inner)):
                self._fit_windows(blocks, size, looks, share, 0)
        self.block_hz = self.block_bins * bin_hz

    def _fit_windows(self, blocks: list[_Block], size: int, looks: float, share: float, max_ripple_db: float) -> None:
        self.block_bins, self.block_looks = size, looks
        centres_hz = [block.centre_hz for block in blocks]
        self._first_hz = centres_hz[0]
        self._last_start_hz = max(centres_hz[0], centres_hz[-1] - _WINDOW_HZ)
        self.stretches = {}
        for window in {self._window(at_hz) for at_hz in centres_hz}:
            start_hz = min(self._first_hz + window * _STEP_HZ, self._last_start_hz)
            inside = blocks[bisect_left(centres_hz, start_hz - 1) : bisect_right(centres_hz, start_hz + _WINDOW_HZ + 1)]
            self.stretches[window] = _fit(inside, looks, share, max_ripple_db)

    def near(self, at_hz: float) -> Stretch:
        window = self._window(at_hz)
        return self.stretches.get(window) or self.stretches[min(self.stretches, key=lambda n: abs(n - window))]

    def _window(self, at_hz: float) -> int:
        last = math.ceil((self._last_start_hz - self._first_hz) / _STEP_HZ)
        return min(max(0, round((at_hz - _WINDOW_HZ / 2 - self._first_hz) / _STEP_HZ)), last)


def _blocks(hops: Sequence[SweepHop], gains: Sequence[Sequence[float]], size: int, step: int) -> list[_Block]:
    centres_hz: list[float] = []
    powers: list[float] = []
    for hop, gain in zip(hops, gains, strict=True):
        known, low_hz, bin_hz = [n for n, power in enumerate(hop.mean) if not math.isnan(power)], hop.low_hz, hop.bin_hz
        centres_hz += [low_hz + (n + 0.5) * bin_hz for n in known]
        powers += [hop.mean[n] / gain[n] for n in known]
    size = min(size, len(powers))
    starts = range(0, len(powers) - size + 1, step)
    return sorted(_Block(centres_hz[n + size // 2], decibels(sum(powers[n : n + size]) / size)) for n in starts)


def _fit(blocks: list[_Block], looks: float, share: float, max_ripple_db: float) -> Stretch:
    """Grow the floor from the quietest blocks. It follows a gentle slope, and does not climb a signal's edge."""
    noise_db = DB_PER_NEPER / math.sqrt(looks)
    # Start at the second percentile, since a receiver has the odd notch.
    seed_db = sorted(block.level_db for block in blocks)[len(blocks) // 50]
    members = [block for block in blocks if block.level_db <= seed_db + max(_SLACK_DB, 2.5 * noise_db)]
    for _ in range(_ROUNDS):
        stretch = _line(members, noise_db, share, max_ripple_db)
        reach_db = _SLACK_DB + math.hypot(_REACH * noise_db, 3 * stretch.ripple_db)
        grown = [block for block in blocks if block.level_db <= _carried_db(stretch, block.centre_hz) + reach_db]
        if len(grown) == len(members):
            break
        members = grown
    # Cutting noise off lowers its median, and the median of a gamma distribution lies under its mean.
    cut_db = -noise_db * NormalDist().inv_cdf(NormalDist().cdf(reach_db / noise_db) / 2)
    return stretch._replace(low_db=stretch.low_db + cut_db - 3 * decibels(1 - 1 / (9 * looks)))


def _carried_db(stretch: Stretch, at_hz: float) -> float:
    """Continue the line across a signal, but no farther than it has been seen to hold, and by at most 1 dB."""
    beyond_hz = at_hz - min(max(at_hz, stretch.low_hz), stretch.high_hz)
    limit_db = min(1, abs(stretch.tilt_db_per_hz) * (stretch.high_hz - stretch.low_hz))
    return stretch.level_db(at_hz) + min(limit_db, max(0, stretch.tilt_db_per_hz * beyond_hz))


def _line(blocks: list[_Block], noise_db: float, share: float, max_ripple_db: float) -> Stretch:
    """Fit a line to blocks, of each of which only `share` is not also in its neighbour."""
    low_hz, high_hz = blocks[0].centre_hz, blocks[-1].centre_hz
    offsets_hz, levels_db = [block.centre_hz - low_hz for block in blocks], [block.level_db for block in blocks]
    tilt, count = 0.0, 1 + (len(blocks) - 1) * share
    if count >= 4 and high_hz > low_hz:
        tilt = linear_regression(offsets_hz, levels_db).slope
        middle_hz = fmean(offsets_hz)
        error = noise_db / math.sqrt(share * sum((offset_hz - middle_hz) ** 2 for offset_hz in offsets_hz))
        tilt = math.copysign(min(abs(tilt), _MAX_TILT_DB_PER_HZ), tilt) if abs(tilt) > 3 * error else 0.0
    flat_db = [level_db - tilt * offset_hz for offset_hz, level_db in zip(offsets_hz, levels_db, strict=True)]
    low_db = median(flat_db)
    spread_db = 1.48 * median(abs(level_db - low_db) for level_db in flat_db)
    # Part of the spread is chance, and more so among few blocks.
    chance_db = noise_db * (1 + 1 / math.sqrt(count))
    ripple_db = min(max_ripple_db, math.sqrt(max(0, spread_db**2 - chance_db**2)))
    return Stretch(low_hz, high_hz, low_db, tilt, ripple_db, count)
