"""Turn a trace's samples into links with a delivery by channel: their means, or first values and their changes."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import groupby, pairwise
from operator import itemgetter
from statistics import fmean, median_low
from typing import Any, NamedTuple

from fairmesh.formats.files.limits import MAX_ENTRIES
from fairmesh.formats.files.source import Source
from fairmesh.formats.importing.choices import Choices
from fairmesh.formats.importing.rounds import Sent, Series, fill_in_rounds
from fairmesh.formats.readers import FoundLink
from fairmesh.model.bounds import MAX_SECONDS

Change = tuple[float, str, str, int, float]
_EVENT_KEYS = ("at_s", "a", "b", "channel", "delivery")

_ROUND_S = 60.0
"""By default a round of samples is played in this time, which lets a controller react before the next."""
_DIGITS = 4


class Air(NamedTuple):
    """What an emulation is to play."""

    name: str
    changes: list[Change]


class SampledLinks:
    """The links of all entries that have samples. Call `link` for each pair, and then `play`."""

    def __init__(self, source: Source, entries: Iterable[FoundLink], choices: Choices, least: float) -> None:
        """A channel that delivers `least` or less has no link."""
        self._source, self._choices, self._least = source, choices, least
        self._sent = _by_sender(entries)
        every = [series for heard in self._sent.values() for series in heard.values()]
        self._round_s = _usual_gap_s(every)
        self._channels = sorted({channel for _, channel in self._sent})
        self._directions = {(sender, other) for (sender, _), heard in self._sent.items() for other in heard}
        both_ways = sum((other, sender) in self._directions for sender, other in self._directions) / 2
        self._is_directed = both_ways >= len(self._directions) - 2 * both_ways
        self._hearing = {
            frozenset((sender, other))
            for (sender, _), heard in self._sent.items()
            for other, series in heard.items()
            if any(delivery for _, delivery in series)
        }
        source.notice("a link delivers on each channel what its worse direction does; pairs ever heard interfere")
        # A trace that has zeros of its own says when nothing arrived.
        has_zeros = any(not delivery for series in every for _, delivery in series)
        if not has_zeros:
            fill_in_rounds(source, self._sent, self._round_s)
        self._end_s = max((series[-1][0] for series in every), default=0.0)
        self._start_s = min((series[1][0] for series in every if len(series) > 1), default=self._end_s)
        """The air stays at its first samples until one of them is taken again."""
        self._speed = choices.air_speed if choices.air_speed != "auto" else max(1, round(self._round_s / _ROUND_S))
        self._until_s = MAX_SECONDS if choices.run_s is None else choices.run_s
        self._changes: list[Change] = []
        self._dormant: list[dict[str, Any]] = []

    def was_heard(self, a: str, b: str) -> bool:
        return frozenset((a, b)) in self._hearing

    def link(self, a: str, b: str, shown: str) -> dict[int, float]:
        """Return the link's delivery on each channel on which it is good enough, and note how that changes."""
        if ((a, b) in self._directions) != ((b, a) in self._directions):
            other = "delivers nothing, as most were measured both ways" if self._is_directed else "is the same"
            self._source.assumed(f"where a pair has samples of one direction, the other {other}", [shown])
        delivery, dormant, least = {}, {}, self._least
        for channel in self._channels:
            ways = [self._sent.get((sender, channel), {}).get(other, []) for sender, other in ((a, b), (b, a))]
            if not (all(ways) if self._is_directed else any(ways)):
                continue
            ways = [series for series in ways if series]
            if not self._speed:
                if (mean := round(min(fmean(value for _, value in series) for series in ways), _DIGITS)) > least:
                    delivery[channel] = mean
                continue
            first, changes = _worse_over_time(ways)
            if first > least:
                delivery[channel] = first
            elif any(value > least for _, value in changes):
                # Only a listed link can come up later. The figure that is listed gives nothing away.
                delivery[channel], dormant[channel] = 1.0, 0.0
                changes = [(self._start_s, first)] * bool(first) + changes
            else:
                continue
            for at_s, value in changes:
                if (at_s := round((at_s - self._start_s) / self._speed, 6)) < self._until_s:
                    self._changes.append((at_s, a, b, channel, value))
        if dormant:
            self._dormant.append({"a": a, "b": b, "delivery": dormant})
        return delivery

    def play(self, data: dict[str, Any]) -> Air | None:
        """Add to a scenario's `data` what playing needs, and say what is played. An emulation gets `Air`."""
        if not self._speed:
            self._source.notice("each direction's delivery is its mean over the trace (see --air-speed)")
            return None
        data["measured_links"] = [*data.get("measured_links", ()), *self._dormant]
        if not (changes := sorted(self._changes)):
            self._source.notice("the air stays at the first samples, since no change falls in the time played")
            return None
        span_s = self._end_s - self._start_s
        played_s = min(span_s, self._until_s * self._speed)
        if self._choices.run_s is None:
            events = list(data.get("events", ()))
            if len(changes) > (room := max(0, MAX_ENTRIES["events"] - len(events))):
                played_s, changes = changes[room][0] * self._speed, changes[:room]
                self._source.notice(f"has more changes than the limit of {MAX_ENTRIES['events']:,} events")
            data["events"] = events + [dict(zip(_EVENT_KEYS, change, strict=True), do="link") for change in changes]
        self._source.notice(
            f"the controller knows only the first samples; the air plays {_span(played_s)} of the {_span(span_s)} "
            f"that follow in {_span(played_s / self._speed)}, at {self._speed:g} times their speed, "
            f"with {len(changes):,} changes (see --air-speed)"
        )
        if self._choices.run_s is None:
            return None
        return Air(f"{self._source.path.name} at --air-speed {self._speed:g}", changes)


def _by_sender(entries: Iterable[FoundLink]) -> Sent:
    sent: Sent = defaultdict(lambda: defaultdict(list))
    for entry in entries:
        for channel, samples in (entry.samples or {}).items():
            if samples:
                sent[entry.a, channel][entry.b] += samples
    for heard in sent.values():
        for series in heard.values():
            series.sort()
            if len(dict(series)) < len(series):
                series[:] = [(at_s, fmean(v for _, v in same)) for at_s, same in groupby(series, itemgetter(0))]
    return dict(sent)


def _usual_gap_s(every: Iterable[Series]) -> float:
    """The time from one sample of a direction and channel to the next, or 0 if none is sampled twice."""
    return median_low([later[0] - earlier[0] for series in every for earlier, later in pairwise(series)] or [0.0])


def _worse_over_time(ways: Sequence[Series]) -> tuple[float, Series]:
    """Return the worse direction's first delivery, and each change of it."""
    now = [series[0][1] for series in ways]
    first = last = round(min(now), _DIGITS)
    later = sorted((at_s, way, value) for way, series in enumerate(ways) for at_s, value in series[1:])
    changes = []
    for at_s, samples in groupby(later, itemgetter(0)):
        for _, way, value in samples:
            now[way] = value
        if (worse := round(min(now), _DIGITS)) != last:
            changes.append((at_s, last := worse))
    return first, changes


def _span(seconds: float) -> str:
    return f"{seconds / 3600:.1f} h" if seconds >= 7200 else f"{seconds:.4g} s"
