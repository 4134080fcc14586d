"""Draws a judged sweep as SVG, with no library."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape

from fairmesh_agent.common.text import printable
from fairmesh_agent.hardware.sensors.listening import decibels
from fairmesh_agent.hardware.sensors.sweep.judge import Verdict
from fairmesh_agent.hardware.sensors.sweep.spectrum import SweepHop
from fairmesh_agent.protocol.messages import Band

_WIDTH, _HEIGHT = 1200, 500
_LEFT, _RIGHT, _TOP, _BOTTOM = 64, 1176, 84, 448
_FREE, _TAKEN, _UNJUDGED = "#cdeedd", "#fbd5c0", "#e2e2e2"
_MEAN, _LOUDEST, _FLOOR, _THRESHOLD = "#0b5394", "#8fb4d9", "#000000", "#c2185b"
_KEY = {
    "free": _FREE,
    "taken": _TAKEN,
    "cannot tell: taken": _UNJUDGED,
    "mean of sweeps": _MEAN,
    "loudest sweep": _LOUDEST,
    "noise floor": _FLOOR,
    "threshold; the dot is the level that it judges": _THRESHOLD,
}

_Point = tuple[float, float]
"""MHz and dB."""


def draw(
    title: str,
    hops: Sequence[SweepHop],
    verdicts: Mapping[int, Verdict],
    bands: Mapping[int, Band],
    free: frozenset[int],
) -> str:
    """Draw the channels' range. Each channel has the threshold that it came nearest to, or passed farthest."""
    low_mhz, high_mhz = min(band.low_mhz for band in bands.values()), max(band.high_mhz for band in bands.values())
    means, loudest = (
        [point for hop in hops for point in _points(hop, powers(hop)) if low_mhz <= point[0] <= high_mhz]
        for powers in (_mean, _loudest)
    )
    floors = {
        channel: [point for part in verdict.parts for point in _points(part.hop, part.floors, part.bins.start)]
        for channel, verdict in verdicts.items()
    }
    limits_db = [db + one.limit_db for c in floors if (one := verdicts[c].decisive) for _, db in floors[c]]
    levels_db = sorted(db for _, db in means)[len(means) // 50 :]  # unaveraged noise has deep nulls
    levels_db += [db for points in floors.values() for _, db in points]
    top_db = max([*levels_db, *limits_db, *(db for _, db in loudest)], default=0)
    axes = _Axes(low_mhz, high_mhz, min(levels_db, default=0) - 1, top_db + 1)

    shapes = [f'<rect width="{_WIDTH}" height="{_HEIGHT}" fill="white"/>', _text(_LEFT, 22, title, "start"), *_key()]
    for channel, band in bands.items():
        shapes += _channel(axes, band, verdicts.get(channel), channel in free)
    shapes += [*axes.scales(), axes.curve(loudest, _LOUDEST), axes.curve(means, _MEAN)]
    for channel, points in floors.items():
        if (decisive := verdicts[channel].decisive) and (band := bands[channel]):
            edged = [(band.low_mhz, points[0][1]), *points, (band.high_mhz, points[-1][1])]
            edged = [point for point in edged if band.low_mhz <= point[0] <= band.high_mhz]
            shapes.append(axes.curve(edged, _FLOOR))
            shapes.append(axes.curve([(mhz, db + decisive.limit_db) for mhz, db in edged], _THRESHOLD))
            mhz, db = edged[len(edged) // 2] if len(edged) > 2 else (band.centre_mhz, edged[0][1])
            x, y = axes.x(mhz), axes.y(db + decisive.level_db)
            shapes.append(f'<circle cx="{x:.1f}" cy="{y:.1f}" r="2.5" fill="{_THRESHOLD}"/>')
    size = f'width="{_WIDTH}" height="{_HEIGHT}" viewBox="0 0 {_WIDTH} {_HEIGHT}"'
    start = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="13">'
    return "\n".join([start, *shapes, "</svg>\n"])


class _Axes:
    def __init__(self, low_mhz: float, high_mhz: float, low_db: float, high_db: float) -> None:
        self._low_mhz, self._high_mhz, self._low_db, self._high_db = low_mhz, high_mhz, low_db, high_db

    def x(self, mhz: float) -> float:
        return _LEFT + (_RIGHT - _LEFT) * (mhz - self._low_mhz) / (self._high_mhz - self._low_mhz)

    def y(self, db: float) -> float:
        return min(_BOTTOM, _BOTTOM - (_BOTTOM - _TOP) * (db - self._low_db) / (self._high_db - self._low_db))

    def scales(self) -> Iterator[str]:
        for mhz in _ticks(self._low_mhz, self._high_mhz, 16):
            yield f'<path d="M{self.x(mhz):.1f} {_BOTTOM}v5" stroke="black"/>'
            yield _text(self.x(mhz), _BOTTOM + 19, f"{mhz:.10g}")
        for db in _ticks(self._low_db, self._high_db, 10):
            yield f'<path d="M{_LEFT} {self.y(db):.1f}H{_RIGHT}" stroke="black" opacity="0.12"/>'
            yield _text(_LEFT - 6, self.y(db) + 4, f"{db:g}", "end")
        yield _text((_LEFT + _RIGHT) / 2, _HEIGHT - 10, "Frequency (MHz)")
        yield f'<g transform="rotate(-90)">{_text(-(_TOP + _BOTTOM) / 2, 16, "Level (dB, uncalibrated)")}</g>'

    def curve(self, points: Iterable[_Point], colour: str) -> str:
        """Keep each pixel's extremes, so that the file stays small and no carrier is lost."""
        columns: dict[float, list[float]] = {}
        for mhz, db in sorted(points):
            columns.setdefault(round(self.x(mhz)), []).append(round(self.y(db), 1))
        path = " ".join(f"{x},{y}" for x, ys in columns.items() for y in dict.fromkeys((max(ys), min(ys))))
        return f'<polyline points="{path}" fill="none" stroke="{colour}" stroke-linejoin="round"/>'


def _channel(axes: _Axes, band: Band, verdict: Verdict | None, free: bool) -> Iterator[str]:
    left, width = axes.x(band.low_mhz), axes.x(band.high_mhz) - axes.x(band.low_mhz)
    word, colour = ("free", _FREE) if free else ("taken", _TAKEN if verdict and verdict.decisive else _UNJUDGED)
    centre = f"{band.centre_mhz:.10g}"
    why = escape(f"{centre} MHz is {word}: {verdict.finding.reason if verdict else 'unsensed'}")
    place = f'x="{left:.1f}" y="{_TOP}" width="{width:.2f}" height="{_BOTTOM - _TOP}"'
    edge = ' stroke="white"' if width > 4 else ""
    yield f'<rect {place} fill="{colour}"{edge}><title>{why}</title></rect>'
    if width >= max(26, 5.5 * len(centre)):
        labels = _text(left + width / 2, _TOP - 16, centre) + _text(left + width / 2, _TOP - 5, word)
        yield f'<g font-size="9">{labels}</g>'


def _key() -> Iterator[str]:
    x = float(_LEFT)
    for label, colour in _KEY.items():
        height = 12 if colour in (_FREE, _TAKEN, _UNJUDGED) else 2
        yield f'<rect x="{x}" y="{42 - height / 2}" width="16" height="{height}" fill="{colour}"/>'
        yield _text(x + 21, 46, label, "start")
        x += 42 + 6.5 * len(label)


def _mean(hop: SweepHop) -> Iterable[float]:
    return hop.mean


def _loudest(hop: SweepHop) -> Iterable[float]:
    return map(max, zip(*hop.sweeps, strict=True))


def _points(hop: SweepHop, powers: Iterable[float], first: int = 0) -> Iterator[_Point]:
    for n, power in enumerate(powers, first):
        if not math.isnan(power):
            yield (hop.low_hz + (n + 0.5) * hop.bin_hz) / 1e6, decibels(power)


def _ticks(low: float, high: float, most: int) -> list[float]:
    decade = 10.0 ** math.floor(math.log10((high - low) / most))
    step = next(digit * decade for digit in (1, 2, 5, 10, 20) if (high - low) / (digit * decade) <= most)
    return [n * step for n in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _text(x: float, y: float, words: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(printable(words))}</text>'
