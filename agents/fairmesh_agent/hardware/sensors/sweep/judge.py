"""Decides which channels of a sweep are free, by an energy detector with a constant false-alarm rate."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from operator import sub, truediv
from statistics import fmean, median_low
from typing import NamedTuple

from fairmesh_agent.hardware.frequencies import Range, Ranges
from fairmesh_agent.hardware.sensors.listening import EnergyFinding, decibels, unsensed
from fairmesh_agent.hardware.sensors.sweep.floor import Floor
from fairmesh_agent.hardware.sensors.sweep.passband import gains_of
from fairmesh_agent.hardware.sensors.sweep.scatter import Scatter, exceeded_db, scatter_of
from fairmesh_agent.hardware.sensors.sweep.spectrum import SweepHop
from fairmesh_agent.protocol.messages import Band

_MARGIN_DB, _CALIBRATED_MARGIN_DB = 0.5, 2.0  # a floor that was measured earlier has since drifted
_NARROW_DB, _BRIEF_DB = 0.5, 0.5  # a floor is less even in single bins, and in single sweeps
_RIPPLES = 1.5  # standard deviations: the crest of a sine
_PEAK_DB = 10  # beside a fixed threshold_db
_DOUBT_DB, _COARSE_DB = 1, 3
_FLOOR_HZ, _FLOOR_BINS = 0.99e6, 4  # less could be a dip in a signal
_CONTRAST_DB = 5
_MAX_RISE_DB = 3
_DEAF_DB = 10  # this far under a calibrated floor, the gain is not what it was
_SEAM_BINS, _SEAM_HZ = 0.01, 10  # the tools round the ends of their lines
_WIDEST_SIGNALS_MHZ = ((0, 694, 8), (694, math.inf, 20), (3300, 4200, 100))  # television, LTE, 5G


class Part(NamedTuple):
    """The bins of one hop that lie in a channel."""

    hop: SweepHop
    bins: slice
    floors: list[float]


class Comparison(NamedTuple):
    """A level and its threshold, in dB over the floor."""

    what: str
    level_db: float
    limit_db: float
    fixed: bool = False

    @property
    def excess_db(self) -> float:
        return self.level_db - self.limit_db


class Verdict(NamedTuple):
    """A finding, with what a picture needs to show why."""

    finding: EnergyFinding
    parts: tuple[Part, ...] = ()
    decisive: Comparison | None = None


@dataclass
class Judge:
    """Compares each channel's power with the noise floor.

    Levels are uncalibrated, and a signal that fills a sweep looks like noise. So the lowest level counts as the floor
    only if the sweep is wider than one signal, or once something has stood clearly above it.
    """

    noise_floor_db: float | None
    threshold_db: float | None
    peak_db: float | None
    false_alarm_rate: float
    margin_db: float | None
    last: tuple[Sequence[SweepHop], Mapping[int, Verdict]] = field(default_factory=lambda: ((), {}))
    _proven_db: float = math.inf

    def findings(self, hops: Iterable[SweepHop], bands: Mapping[int, Band]) -> dict[int, EnergyFinding]:
        rising = sorted(hops, key=lambda hop: hop.low_hz)
        if all(math.isnan(power) for hop in rising for power in hop.mean):
            verdicts = dict.fromkeys(bands, Verdict(unsensed("the sweep has no bin with a value")))
        else:
            sweep = _Sweep(rising, shaped=self.noise_floor_db is None or self.threshold_db is self.peak_db is None)
            if sweep.lowest_db < self._proven_db and sweep.shows_floor():
                self._proven_db = sweep.lowest_db
            verdicts = {channel: self._verdict(sweep, band) for channel, band in bands.items()}
        self.last = rising, verdicts
        return {channel: verdict.finding for channel, verdict in verdicts.items()}

    def _verdict(self, sweep: "_Sweep", band: Band) -> Verdict:
        parts, gap_hz = sweep.parts(band)
        if gap_hz is not None:
            return Verdict(unsensed(f"the sweep has nothing just above {gap_hz / 1e6:g} MHz"))
        powers = [power for part in parts for power in part.hop.mean[part.bins]]
        if math.isnan(sum(powers)):
            return Verdict(unsensed("the sweep has bins without a value in it"))
        sensed_at_s, mean_db = min(part.hop.sensed_at_s for part in parts), decibels(fmean(powers))
        peak_db = decibels(max(max(part.hop.loudest[part.bins]) for part in parts))
        levels = f"mean {mean_db:.1f} dB, peak {peak_db:.1f} dB"
        stretch = sweep.floor.near(band.centre_mhz * 1e6)
        calibrate = f"--set sensors.noise_floor_db={stretch.level_db(band.centre_mhz * 1e6):.1f}"
        if self.noise_floor_db is None and self._proven_db == math.inf:
            reason = (
                f"{levels}, but no noise floor shows: sweep wider or, if its quietest part is empty, try {calibrate}"
            )
            return Verdict(EnergyFinding(False, sensed_at_s, reason))
        if self.noise_floor_db is not None and mean_db < self.noise_floor_db - _DEAF_DB:
            reason = f"{levels}, far under noise_floor_db: calibrate at this gain, or try {calibrate}"
            return Verdict(EnergyFinding(False, sensed_at_s, reason))

        parts = [self._on_floor(part, sweep) for part in parts]
        floor_db = decibels(fmean(floor for part in parts for floor in part.floors))
        margin_db = self.margin_db
        if margin_db is None:
            margin_db = _MARGIN_DB if self.noise_floor_db is None else _CALIBRATED_MARGIN_DB
        floor_looks = math.inf if self.noise_floor_db is not None else sweep.floor.block_looks * stretch.blocks / 2
        detector = _Detector(parts, sweep.scatter, floor_looks, margin_db + _RIPPLES * stretch.ripple_db)
        comparisons = list(self._comparisons(detector))
        decisive = max(comparisons, key=lambda one: one.excess_db)
        reason = f"{levels}, noise floor {floor_db:.1f} dB; "
        reason += f"{decisive.what} {decisive.level_db:+.1f} dB, threshold {decisive.limit_db:+.1f} dB"
        if decisive.excess_db > 0 and self.noise_floor_db is None and sweep.lowest_db > self._proven_db + _MAX_RISE_DB:
            reason += f"; the whole sweep has risen: if the gain was changed, try {calibrate}"
        elif 0 < decisive.excess_db <= _DOUBT_DB and not any(one.fixed and one.excess_db > 0 for one in comparisons):
            enough_db = math.ceil((margin_db + decisive.excess_db) * 10 + 0.01) / 10
            reason += f"; in doubt: if that is the receiver's own, try --set sensors.margin_db={enough_db:g}"
        elif (
            decisive.excess_db <= 0 and not (whole := comparisons[0]).fixed and whole.limit_db > margin_db + _COARSE_DB
        ):
            reason += f"; a signal under {whole.limit_db:.0f} dB would not show, so average more sweeps"
        return Verdict(EnergyFinding(decisive.excess_db <= 0, sensed_at_s, reason), tuple(parts), decisive)

    def _on_floor(self, part: Part, sweep: "_Sweep") -> Part:
        """Multiply the receiver's gains by the floor's level."""
        hop, first, last = part.hop, part.bins.start, part.bins.start + len(part.floors)
        if self.noise_floor_db is None:
            ends_hz = [hop.low_hz + n * hop.bin_hz for n in (first, last)]
            low_db, high_db = (sweep.floor.near(at_hz).level_db(at_hz) for at_hz in ends_hz)
            # A floor that has risen far since it was proven is a signal that fills the sweep.
            low_db, step_db = low_db - max(0, sweep.lowest_db - self._proven_db - _MAX_RISE_DB), high_db - low_db
        else:
            low_db, step_db = self.noise_floor_db, 0.0
        low, step = 10 ** (low_db / 10), 10 ** (step_db / 10 / (last - first))
        return part._replace(floors=[gain * low * step ** (n + 0.5) for n, gain in enumerate(part.floors)])

    def _comparisons(self, detector: "_Detector") -> Iterator[Comparison]:
        rate = self.false_alarm_rate / 4  # shared between the kinds of comparison
        if self.threshold_db is None and self.peak_db is None:
            yield detector.whole(rate)
            yield from detector.narrow(rate)
            yield from detector.brief(rate)
            return
        ratios = [r for part in detector.parts for r in map(truediv, part.hop.loudest[part.bins], part.floors)]
        if self.threshold_db is None:
            yield detector.whole(rate)
        else:
            yield Comparison("whole channel at its loudest", decibels(fmean(ratios)), self.threshold_db, fixed=True)
        yield Comparison(
            "loudest bin", decibels(max(ratios)), _PEAK_DB if self.peak_db is None else self.peak_db, fixed=True
        )


class _Sweep:
    """Hops in rising order, with what they tell of the receiver."""

    def __init__(self, hops: list[SweepHop], shaped: bool) -> None:
        self._hops = hops
        self._lows_hz = [hop.low_hz for hop in hops]
        self._reached_hz = list(accumulate((hop.high_hz for hop in hops), max))
        self._gains = gains_of(hops) if shaped else [[1.0] * hop.bins for hop in hops]
        self.scatter = scatter_of(hops, self._gains)
        self.floor = Floor(hops, self._gains, self.scatter)
        stretches = self.floor.stretches.values()
        self.lowest_db = min(one.level_db((one.low_hz + one.high_hz) / 2) for one in stretches)

    def shows_floor(self) -> bool:
        blocks = max(stretch.blocks for stretch in self.floor.stretches.values())
        if blocks * self.floor.block_hz < _FLOOR_HZ or blocks * self.floor.block_bins < _FLOOR_BINS:
            return False
        if self.scatter.ragged:
            return False
        swept = Ranges({Range(hop.low_hz / 1e6, hop.high_hz / 1e6) for hop in self._hops})
        low_mhz, high_mhz = self._lows_hz[0] / 1e6, self._reached_hz[-1] / 1e6
        widest_mhz = max(width for low, high, width in _WIDEST_SIGNALS_MHZ if low < high_mhz and low_mhz < high)
        if sum(high - low for low, high in swept) > 1.1 * widest_mhz:
            return True
        values = sum(hop.bins * len(hop.lines) for hop in self._hops)
        chance_db = exceeded_db(self.scatter.sweep_looks, 1e-6 / values)
        proof = 10 ** ((self.lowest_db + max(_CONTRAST_DB + chance_db / 2, chance_db)) / 10)
        return any(
            power > proof * gain
            for hop, gains in zip(self._hops, self._gains, strict=True)
            for power, gain in zip(map(max, zip(*hop.sweeps, strict=True)), gains, strict=True)
        )

    def parts(self, band: Band) -> tuple[list[Part], float | None]:
        """Return the band's bins with the receiver's gains as their floors, and where a gap begins, if there is one."""
        low_hz, high_hz = band.low_mhz * 1e6, band.high_mhz * 1e6
        parts, reached_hz, seam_hz = [], low_hz, 0.0
        for n in range(bisect_right(self._reached_hz, low_hz), bisect_left(self._lows_hz, high_hz)):
            hop = self._hops[n]
            seam_hz = min(_SEAM_HZ + _SEAM_BINS * hop.bin_hz, (high_hz - low_hz) / 100)
            if hop.low_hz > reached_hz + seam_hz:
                break
            first = max(0, math.floor((low_hz + seam_hz - hop.low_hz) / hop.bin_hz))
            last = max(0, math.ceil((high_hz - seam_hz - hop.low_hz) / hop.bin_hz))
            if gains := list(self._gains[n][first:last]):
                parts.append(Part(hop, slice(first, last), gains))
            reached_hz = max(reached_hz, hop.high_hz)
        return parts, reached_hz if reached_hz + seam_hz < high_hz or not parts else None


class _Detector:
    """Looks for signals of every width and duration in one channel. Each search has the given rate of false alarms."""

    def __init__(self, parts: list[Part], scatter: Scatter, floor_looks: float, margin_db: float) -> None:
        self.parts, self._scatter, self._floor_looks, self._margin_db = parts, scatter, floor_looks, margin_db
        self._ratios = [r for part in parts for r in map(truediv, part.hop.mean[part.bins], part.floors)]
        # A recording may end within a sweep.
        self._looks = scatter.mean_looks * min(1, *(len(part.hop.lines) / scatter.sweeps for part in parts))

    def whole(self, rate: float) -> Comparison:
        return self._compare("whole channel", fmean(self._ratios), self._looks, len(self._ratios), rate)

    def narrow(self, rate: float) -> Iterator[Comparison]:
        """Slide windows of 1, 4, 16 and more bins over the mean of all sweeps."""
        bins, totals = len(self._ratios), [0.0, *accumulate(self._ratios)]
        sizes = [4**n for n in range(bins.bit_length()) if 4**n < bins]
        for size in sizes:
            ratio = max(map(sub, totals[size:], totals)) / size
            tries = len(sizes) * min(bins, 3 * bins / size)
            what = "one bin" if size == 1 else f"{size} bins"
            yield self._compare(what, ratio, self._looks, size, rate / tries, _NARROW_DB)

    def brief(self, rate: float) -> Iterator[Comparison]:
        """Look in each sweep, by single bins and by hops, for a rise over the floor and over the usual level."""
        for hop, bins, floors in self.parts:
            if len(hop.lines) == 1:
                continue
            chance, looks = rate / (len(hop.lines) * len(self.parts)), self._scatter.time_looks
            lines = [line[bins] for line in hop.sweeps]
            columns = list(zip(*lines, strict=True))
            usual = floors if hop.single_fft else list(map(max, floors, map(median_low, columns)))
            peaks = list(map(max, columns))
            _, *in_one_bin = max(zip(map(truediv, peaks, usual), peaks, usual, floors, strict=True))
            in_hop = [max(map(sum, lines)), sum(usual), sum(floors)]
            for what, (peak, base, floor), count in (("one bin", in_one_bin, 1), ("one hop", in_hop, len(floors))):
                extra_db = _BRIEF_DB + decibels(base / floor)
                yield self._compare(
                    f"{what}, briefly", peak / floor, looks, count, chance * count / len(floors), extra_db
                )

    def _compare(
        self, what: str, ratio: float, looks: float, bins: int, chance: float, extra_db: float = 0
    ) -> Comparison:
        # The floor is an estimate too, and its error adds to that of the level.
        looks = 1 / (1 / (looks * self._scatter.independent(bins)) + 1 / self._floor_looks)
        return Comparison(what, decibels(ratio), exceeded_db(max(1, looks), chance) + self._margin_db + extra_db)
