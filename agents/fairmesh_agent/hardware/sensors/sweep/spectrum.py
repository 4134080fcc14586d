"""Assembles a sweep's lines, in any order, into a spectrum, and decides which channels are free."""

import math
from array import array
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean, median
from typing import NamedTuple

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.hardware.sensors.listening import EnergyFinding, decibels, unsensed
from fairmesh_agent.hardware.sensors.sweep.lines import SweepLine
from fairmesh_agent.protocol.messages import Band

MAX_BINS = 500_000
MAX_HOPS = 10_000
_SINGLE_FFTS_AVERAGED = 16

_BLOCK_HZ, _BLOCK_BINS = 0.99e6, 4
_CONTRAST_DB, _CONTRAST_SCATTERS = 10, 3
_MAX_RISE_DB = 3
_DEAF_DB = 10  # this far under a calibrated floor, the gain is not what it was
_SEAM_BINS, _SEAM_HZ = 0.01, 10  # the tools round the ends of their lines


class SweepHop(NamedTuple):
    """The averaged powers over one line's frequency range."""

    low_hz: float
    high_hz: float
    powers: Sequence[float]
    sensed_at_s: float
    lines: int
    steady: bool
    """Whether enough lines have been averaged."""

    @property
    def bin_hz(self) -> float:
        return (self.high_hz - self.low_hz) / len(self.powers)


class Panorama:
    def __init__(self) -> None:
        self.hops: dict[tuple[float, float, int], SweepHop] = {}
        self._bins = 0

    def add(self, line: SweepLine, sensed_at_s: float) -> SweepHop:
        key = line.low_hz, line.high_hz, len(line.powers)
        depth = _SINGLE_FFTS_AVERAGED if line.single_fft else 1
        powers, lines = line.powers, 1
        if before := self.hops.get(key):
            lines = before.lines + 1
            if depth > 1:
                weight = 1 / min(lines, depth)
                pairs = zip(before.powers, powers, strict=True)
                powers = [new if math.isnan(old) else old + (new - old) * weight for old, new in pairs]
        elif self._bins + len(powers) > MAX_BINS or len(self.hops) == MAX_HOPS:
            raise InputError(f"a sweep may have {MAX_BINS} bins in {MAX_HOPS} lines: use wider bins or a shorter range")
        else:
            self._bins += len(powers)
        self.hops[key] = SweepHop(line.low_hz, line.high_hz, array("d", powers), sensed_at_s, lines, lines >= depth)
        return self.hops[key]

    def forget(self, before_s: float) -> None:
        self.hops = {key: hop for key, hop in self.hops.items() if hop.sensed_at_s > before_s}
        self._bins = sum(len(hop.powers) for hop in self.hops.values())


def loudest(lines: Iterable[SweepLine]) -> list[SweepHop]:
    """Keep each bin's maximum, so that a user who is on for only part of a recording counts."""
    panorama = Panorama()
    held: dict[tuple[float, float, int], SweepHop] = {}
    for line in lines:
        hop = panorama.add(line, math.inf)
        key = hop.low_hz, hop.high_hz, len(hop.powers)
        if (before := held.get(key)) and before.steady:
            pairs = zip(before.powers, hop.powers, strict=True)
            hop = hop._replace(powers=array("d", [new if new > old or math.isnan(old) else old for old, new in pairs]))
        held[key] = hop
    return list(held.values())


@dataclass
class Judge:
    """Compares each channel's power with the noise floor.

    Levels are uncalibrated, and a signal that fills a sweep looks like noise. So the quietest megahertz counts as the
    floor only once another has been clearly louder.
    """

    noise_floor_db: float | None
    threshold_db: float
    peak_db: float
    _proven_db: float = math.inf

    def findings(self, hops: Iterable[SweepHop], bands: Mapping[int, Band]) -> dict[int, EnergyFinding]:
        rising = sorted(hops, key=lambda hop: hop.low_hz)
        floor_db = self._floor_db(rising) if self.noise_floor_db is None else self.noise_floor_db
        return {channel: self._finding(rising, band, floor_db) for channel, band in bands.items()}

    def _floor_db(self, hops: list[SweepHop]) -> float | None:
        blocks_db = list(_blocks_db(hops))
        if not blocks_db:
            return None
        least_db = min(blocks_db)
        contrast_db = max(blocks_db) - least_db - _CONTRAST_DB
        if least_db < self._proven_db and contrast_db > 0 and contrast_db > _CONTRAST_SCATTERS * _scatter_db(hops):
            self._proven_db = least_db
        return min(least_db, self._proven_db + _MAX_RISE_DB) if self._proven_db < math.inf else None

    def _finding(self, hops: list[SweepHop], band: Band, floor_db: float | None) -> EnergyFinding:
        low_hz, high_hz = band.low_mhz * 1e6, band.high_mhz * 1e6
        powers: list[float] = []
        reached_hz, seam_hz, sensed_at_s = low_hz, 0.0, math.inf
        for hop in hops:
            if hop.high_hz <= low_hz or hop.low_hz >= high_hz:
                continue
            seam_hz = min(_SEAM_HZ + _SEAM_BINS * hop.bin_hz, (high_hz - low_hz) / 100)
            if hop.low_hz > reached_hz + seam_hz:
                break
            first = max(0, math.floor((low_hz + seam_hz - hop.low_hz) / hop.bin_hz))
            last = max(0, math.ceil((high_hz - seam_hz - hop.low_hz) / hop.bin_hz))
            powers += hop.powers[first:last]
            reached_hz, sensed_at_s = max(reached_hz, hop.high_hz), min(sensed_at_s, hop.sensed_at_s)
        if reached_hz + seam_hz < high_hz or not powers:
            return unsensed(f"the sweep has nothing just above {reached_hz / 1e6:g} MHz")
        if any(map(math.isnan, powers)):
            return unsensed("the sweep has bins without a value in it")
        mean_db, peak_db = decibels(fmean(powers)), decibels(max(powers))
        levels = f"mean {mean_db:.1f} dB, peak {peak_db:.1f} dB"
        if floor_db is None:
            reason = f"{levels}, but no noise floor shows: sweep wider, or set noise_floor_db"
            return EnergyFinding(False, sensed_at_s, reason)
        if self.noise_floor_db is not None and mean_db < floor_db - _DEAF_DB:
            return EnergyFinding(False, sensed_at_s, f"{levels}, far under noise_floor_db: calibrate at this gain")
        free = mean_db <= floor_db + self.threshold_db and peak_db <= floor_db + self.peak_db
        return EnergyFinding(free, sensed_at_s, f"{levels}, noise floor {floor_db:.1f} dB")


def _blocks_db(hops: list[SweepHop]) -> Iterator[float]:
    """Yield the mean levels of blocks too wide to be a dip in a narrow signal, or a chance low of noise."""
    total, bins, width_hz = 0.0, 0, 0.0
    for hop in hops:
        bin_hz = hop.bin_hz
        for power in hop.powers:
            if not math.isnan(power):
                total, bins, width_hz = total + power, bins + 1, width_hz + bin_hz
                if bins >= _BLOCK_BINS and width_hz >= _BLOCK_HZ:
                    yield decibels(total / bins)
                    total, bins, width_hz = 0.0, 0, 0.0


def _scatter_db(hops: list[SweepHop]) -> float:
    """Return the median step between neighbouring bins."""
    powers = (power for hop in hops for power in hop.powers if not math.isnan(power))
    return median(abs(decibels(left / right)) for left, right in pairwise(powers))
