"""The spectrum as the lines of a sweep add up to it, in whatever order they come."""

import math
from array import array
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.hardware.sensors.sweep.lines import Line

MAX_BINS = 500_000
MAX_HOPS = 10_000
_SINGLE_FFTS_AVERAGED = 16


class Hop(NamedTuple):
    """What is known of the range of one line."""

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
        self.hops: dict[tuple[float, float, int], Hop] = {}
        self._bins = 0

    def add(self, line: Line, sensed_at_s: float) -> Hop:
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
        self.hops[key] = Hop(line.low_hz, line.high_hz, array("d", powers), sensed_at_s, lines, lines >= depth)
        return self.hops[key]

    def forget(self, before_s: float) -> None:
        self.hops = {key: hop for key, hop in self.hops.items() if hop.sensed_at_s > before_s}
        self._bins = sum(len(hop.powers) for hop in self.hops.values())


def loudest(lines: Iterable[Line]) -> list[Hop]:
    """Each bin at its highest, so that a user who is on for part of a recording counts."""
    panorama = Panorama()
    held: dict[tuple[float, float, int], Hop] = {}
    for line in lines:
        hop = panorama.add(line, math.inf)
        key = hop.low_hz, hop.high_hz, len(hop.powers)
        if (before := held.get(key)) and before.steady:
            pairs = zip(before.powers, hop.powers, strict=True)
            hop = hop._replace(powers=array("d", [new if new > old or math.isnan(old) else old for old, new in pairs]))
        held[key] = hop
    return list(held.values())
