"""The ground truth about primary users: which channel is taken where and when, computed as time passes."""

import heapq
import itertools
import math
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

from fairmesh.emulation.random_streams import Seed, Span, on_spans, random_stream
from fairmesh.model.scenario import PrimaryUser, Scenario

_KEPT_SPANS = 128
"""How many past spans each channel keeps. Windows are judged within a slot, so nothing looks further back."""


def merged(spans: Iterable[Span]) -> list[Span]:
    """Sort the spans, and join those that overlap or touch."""
    result: list[Span] = []
    for span in sorted(spans):
        _append(result, *span)
    return result


def _append(spans: list[Span], start_s: float, end_s: float) -> None:
    if spans and start_s <= spans[-1][1]:
        spans[-1] = (spans[-1][0], max(spans[-1][1], end_s))
    elif start_s < end_s:
        spans.append((start_s, end_s))


def named_users(scenario: Scenario) -> Iterator[tuple[tuple[str, ...], PrimaryUser]]:
    """Yield each user with the name of its random stream, which does not depend on unrelated users."""
    seen = Counter[str]()
    for user in scenario.primary_users:
        name = user.id or repr((user.x, user.y, user.z, user.channel))
        seen[name] += 1
        yield ("primary_user", name, str(seen[name])), user


def active_spans(user: PrimaryUser, seed: Seed, name: tuple[str, ...]) -> Iterator[Span]:
    """Yield the user's on times in order, perhaps endlessly. Every call yields the same."""
    if (share := user.duty_cycle) is not None:
        if share in (0, 1):
            return iter([(0.0, math.inf)] if share else [])
        mean_on_s = user.mean_on_s or 1.0
        return on_spans(random_stream(seed, *name), mean_on_s, mean_on_s * (1 - share) / share)
    if user.mean_on_s and user.mean_off_s:
        return on_spans(random_stream(seed, *name), user.mean_on_s, user.mean_off_s)
    listed = [(0.0, math.inf)] if user.active_s is None else user.active_s
    spans = merged((max(start_s, 0.0), end_s) for start_s, end_s in listed)
    if spans and (period_s := user.repeat_s):
        return ((n * period_s + a, n * period_s + b) for n in itertools.count() for a, b in spans)
    return iter(spans)


def layouts(scenario: Scenario) -> Iterator[tuple[float, Scenario]]:
    """Yield the start time and the scenario, at first and after each move."""
    yield 0.0, scenario
    for move in sorted((event for event in scenario.events if event.do == "move"), key=lambda event: event.at_s):
        scenario = scenario.moved(move)
        yield move.at_s, scenario


class SpectrumTruth:
    """One node's channels over time."""

    def __init__(self, allowed: frozenset[int], users: list[tuple[int, Iterator[Span]]]) -> None:
        """Each user is given as its channel and its on times at this node, in order."""
        self.allowed = allowed
        self.contested = frozenset(channel for channel, _ in users)
        self._upcoming = iter(heapq.merge(*(zip(spans, itertools.repeat(channel)) for channel, spans in users)))
        self._next = next(self._upcoming, None)
        self._taken: dict[int, list[Span]] = {}
        self._placed: dict[int, list[Span]] = {}
        """Like `_taken`, for users that were placed during the run."""
        self._placed_users = Counter[int]()
        self._free = allowed
        self._free_from_s = self._free_until_s = math.inf

    def free(self, at_s: float) -> frozenset[int]:
        if not self._free_from_s <= at_s < self._free_until_s:
            self._draw_until(at_s)
            self._free, self._free_from_s = self.allowed, at_s
            self._free_until_s = self._next[0][0] if self._next else math.inf
            for channel, spans in (*self._taken.items(), *self._placed.items()):
                index = bisect_right(spans, (at_s, math.inf))
                if index and spans[index - 1][1] > at_s:
                    self._free -= {channel}
                    self._free_until_s = min(self._free_until_s, spans[index - 1][1])
                elif index < len(spans):
                    self._free_until_s = min(self._free_until_s, spans[index][0])
        return self._free

    def unchanged_until_s(self, from_s: float) -> float:
        """Return a time before which no primary user of the scenario comes or goes."""
        self.free(from_s)
        return self._free_until_s

    def exposure_s(self, channel: int, start_s: float, until_s: float) -> float:
        """Return the longest time from a primary user's arrival to the end of its overlap with this window."""
        longest_s = 0.0
        self._draw_until(until_s)
        spans = self._taken.get(channel)
        if channel in self._placed:
            spans = merged([*(spans or ()), *self._placed[channel]])
        if spans:
            for index in reversed(range(bisect_right(spans, (until_s, math.inf)))):
                appeared_s, left_s = spans[index]
                if left_s <= start_s:
                    break
                longest_s = max(longest_s, min(until_s, left_s) - appeared_s)
        return longest_s

    def take(self, channel: int, now_s: float) -> None:
        """Place one more primary user on the channel, until `release`."""
        spans = self._placed.setdefault(channel, [])
        _append(spans, now_s, math.inf)
        del spans[:-_KEPT_SPANS]
        self._placed_users[channel] += 1
        self.contested |= {channel}
        self._free_from_s = math.inf

    def release(self, channel: int, now_s: float) -> None:
        self._placed_users[channel] -= 1
        if not self._placed_users[channel]:
            spans = self._placed[channel]
            spans[-1] = (spans[-1][0], max(spans[-1][0], now_s))
            self._free_from_s = math.inf

    def _draw_until(self, at_s: float) -> None:
        while self._next and self._next[0][0] <= at_s:
            span, channel = self._next
            spans = self._taken.setdefault(channel, [])
            _append(spans, *span)
            del spans[:-_KEPT_SPANS]
            self._next = next(self._upcoming, None)


def spectrum_by_node(scenario: Scenario, seed: Seed = 0) -> dict[str, SpectrumTruth]:
    meshes = list(layouts(scenario))
    ends_s = [*(from_s for from_s, _ in meshes[1:]), math.inf]
    taken = defaultdict(list)
    for name, user in named_users(scenario):
        stays: dict[str, list[Span]] = defaultdict(list)
        for (from_s, mesh), until_s in zip(meshes, ends_s, strict=True):
            for node in mesh.nodes_near(user):
                _append(stays[node], from_s, until_s)
        for node, spans in stays.items():
            taken[node].append((user.channel, _during(spans, active_spans(user, seed, name))))
    return {n.id: SpectrumTruth(scenario.allowed_channels(n), taken[n.id]) for n in scenario.nodes}


def _during(stays: list[Span], spans: Iterator[Span]) -> Iterator[Span]:
    """Clip the spans to the stays. A span outside them is yielded empty, so no call searches far ahead."""
    for start_s, end_s in spans:
        if not stays or start_s >= stays[-1][1]:
            return
        parts = [(max(start_s, a), min(end_s, b)) for a, b in stays if a < end_s and start_s < b]
        yield from parts or [(start_s, start_s)]
