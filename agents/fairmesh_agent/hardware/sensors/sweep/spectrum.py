"""Assembles a sweep's lines, in any order, into hops that each keep their sweeps."""

import math
from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import fmean

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.hardware.sensors.sweep.lines import SweepLine

MAX_BINS = 500_000
MAX_HOPS = 10_000
_SINGLE_FFTS_AVERAGED = 16

_Key = tuple[float, float, int]


@dataclass(frozen=True, eq=False)
class SweepHop:
    """One line's frequency range, with its linear powers in each sweep."""

    low_hz: float
    high_hz: float
    lines: Sequence[Sequence[float]]
    single_fft: bool
    least_looks: float
    sensed_at_s: float

    @property
    def bins(self) -> int:
        return len(self.lines[0])

    @property
    def bin_hz(self) -> float:
        return (self.high_hz - self.low_hz) / self.bins

    @property
    def steady(self) -> bool:
        """Whether a live sensor has enough lines to average."""
        return not self.single_fft or len(self.lines) >= _SINGLE_FFTS_AVERAGED

    @cached_property
    def mean(self) -> list[float]:
        """Each bin's mean over the sweeps, which is nan only if no sweep has a value for it."""
        means = _means(self.lines)
        for n, mean in enumerate(means):
            if math.isnan(mean) and (known := [line[n] for line in self.lines if not math.isnan(line[n])]):
                means[n] = fmean(known)
        return means

    @cached_property
    def sweeps(self) -> list[Sequence[float]]:
        """The lines, with a bin's mean in place of a missing value."""
        return [
            [mean if math.isnan(power) else power for power, mean in zip(line, self.mean, strict=True)]
            if math.isnan(sum(line))
            else line
            for line in self.lines
        ]

    @cached_property
    def loudest(self) -> list[float]:
        """Each bin's maximum over the sweeps. Single FFTs are first averaged in groups."""
        sweeps = self.sweeps
        if self.single_fft:
            groups = max(1, len(sweeps) // _SINGLE_FFTS_AVERAGED)
            sweeps = [
                _means(sweeps[len(sweeps) * n // groups : len(sweeps) * (n + 1) // groups]) for n in range(groups)
            ]
        return list(map(max, zip(*sweeps, strict=True)))


class Panorama:
    """The latest hops of a live sweep."""

    def __init__(self) -> None:
        self.hops: dict[_Key, SweepHop] = {}
        self._bins = 0

    def add(self, line: SweepLine, sensed_at_s: float) -> None:
        lines: list[Sequence[float]] = [array("d", line.powers)]
        if before := self.hops.get(key := _key(line)):
            if line.single_fft:
                lines[:0] = before.lines[1 - _SINGLE_FFTS_AVERAGED :]
        else:
            self._bins = _checked_size(self._bins + len(line.powers), len(self.hops) + 1)
        self.hops[key] = SweepHop(line.low_hz, line.high_hz, lines, line.single_fft, line.least_looks, sensed_at_s)

    def forget(self, before_s: float) -> None:
        self.hops = {key: hop for key, hop in self.hops.items() if hop.sensed_at_s > before_s}
        self._bins = sum(hop.bins for hop in self.hops.values())


def recorded(lines: Iterable[SweepLine]) -> list[SweepHop]:
    """Keep every sweep, so that a user who is on for only part of a recording counts."""
    hops: dict[tuple[_Key, bool], SweepHop] = {}
    sweeps: dict[tuple[_Key, bool], list[Sequence[float]]] = {}
    bins = 0
    for line in lines:
        if (key := (_key(line), line.single_fft)) not in hops:
            bins, sweeps[key] = _checked_size(bins + len(line.powers), len(hops) + 1), []
            hops[key] = SweepHop(line.low_hz, line.high_hz, sweeps[key], line.single_fft, line.least_looks, math.inf)
        sweeps[key].append(array("d", line.powers))
    return list(hops.values())


def _key(line: SweepLine) -> _Key:
    return line.low_hz, line.high_hz, len(line.powers)


def _means(lines: Sequence[Sequence[float]]) -> list[float]:
    count = len(lines)
    return list(lines[0]) if count == 1 else [total / count for total in map(sum, zip(*lines, strict=True))]


def _checked_size(bins: int, hops: int) -> int:
    if bins > MAX_BINS or hops > MAX_HOPS:
        raise InputError(f"a sweep may have {MAX_BINS} bins in {MAX_HOPS} lines: use wider bins or a shorter range")
    return bins
