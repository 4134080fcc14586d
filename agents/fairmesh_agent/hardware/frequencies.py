"""Frequency ranges, as written in flags and profiles."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.protocol.messages import Band

MAX_MHZ = 1e6
ROUNDING_MHZ = 1e-6
_NUMBER = r"\s*(\d+\.?\d*|\.\d+)\s*"
_RANGE = re.compile(rf"{_NUMBER}([-:\N{{EN DASH}}]){_NUMBER}", re.ASCII)


class Range(NamedTuple):
    low_mhz: float
    high_mhz: float

    @classmethod
    def around(cls, centre_mhz: float, width_mhz: float) -> "Range":
        return cls(centre_mhz - width_mhz / 2, centre_mhz + width_mhz / 2)

    def overlaps(self, band: Band) -> bool:
        return self.low_mhz < band.high_mhz and band.low_mhz < self.high_mhz

    def __str__(self) -> str:
        return f"{self.low_mhz:.10g}-{self.high_mhz:.10g}"


class Ranges:
    """A set of ranges. Those that touch are merged, so a channel may lie across two of them."""

    def __init__(self, ranges: Iterable[Range]) -> None:
        self._ranges: list[Range] = []
        for low_mhz, high_mhz in sorted(ranges):
            if self._ranges and low_mhz <= self._ranges[-1].high_mhz + ROUNDING_MHZ:
                earlier = self._ranges.pop()
                low_mhz, high_mhz = earlier.low_mhz, max(earlier.high_mhz, high_mhz)
            self._ranges.append(Range(low_mhz, high_mhz))

    def __iter__(self) -> Iterator[Range]:
        return iter(self._ranges)

    def __str__(self) -> str:
        return f"{', '.join(map(str, self._ranges))} MHz"

    def hold(self, band: Band) -> bool:
        return any(low - ROUNDING_MHZ <= band.low_mhz and band.high_mhz <= high + ROUNDING_MHZ for low, high in self)

    def touch(self, band: Band) -> bool:
        return any(low + ROUNDING_MHZ < band.high_mhz and band.low_mhz < high - ROUNDING_MHZ for low, high in self)


def parse_ranges(text: str) -> list[Range]:
    """Parse a comma-separated list of `LOW-HIGH` or `CENTRE:WIDTH`, in MHz."""
    ranges = []
    for part in text.split(","):
        if not (match := _RANGE.fullmatch(part)):
            raise InputError(f"{part!r} is neither LOW-HIGH nor CENTRE:WIDTH in MHz, such as 2402-2422 or 2412:20")
        first, second = float(match[1]), float(match[3])
        edges = Range.around(first, second) if match[2] == ":" else (first, second)
        ranges.append(checked_range(*edges))
    return ranges


def checked_range(low_mhz: float, high_mhz: float) -> Range:
    if not 0 <= low_mhz < high_mhz <= MAX_MHZ:
        raise InputError(f"{low_mhz:g} to {high_mhz:g} is no range in MHz, from low to high within 0 to {MAX_MHZ:.0f}")
    return Range(low_mhz, high_mhz)


def bands_by_channel(channels: Iterable[int], bands: Iterable[Band]) -> dict[int, Band]:
    """Map channels to their bands, leaving out those with no width or with two different bands."""
    given: dict[int, set[Band]] = {channel: set() for channel in channels}
    for band in bands:
        given.get(band.channel, set()).add(band)
    return {band.channel: band for one in given.values() if len(one) == 1 for band in one if band.width_mhz > 0}
