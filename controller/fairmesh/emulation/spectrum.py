"""The truth about primary users: which channel is taken where, and when."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable

from fairmesh.model.scenario import PrimaryUser, Scenario

Span = tuple[float, float]


def merged(spans: Iterable[Span]) -> list[Span]:
    """The same time, as spans in order that do not touch."""
    result: list[Span] = []
    for start_s, end_s in sorted(spans):
        if result and start_s <= result[-1][1]:
            result[-1] = (result[-1][0], max(result[-1][1], end_s))
        elif start_s < end_s:
            result.append((start_s, end_s))
    return result


def active_spans(user: PrimaryUser) -> list[Span]:
    spans = [(0.0, math.inf)] if user.active_s is None else user.active_s
    return merged((max(start_s, 0.0), end_s) for start_s, end_s in spans)


class Spectrum:
    """One node's channels over time."""

    def __init__(self, allowed: frozenset[int], taken: dict[int, list[Span]]) -> None:
        self._allowed = allowed
        self._taken = {channel: merged(spans) for channel, spans in taken.items()}
        self._changes_s = sorted({edge_s for spans in self._taken.values() for span in spans for edge_s in span})
        self._era = -1
        self._free = allowed

    def free(self, at_s: float) -> frozenset[int]:
        era = bisect_right(self._changes_s, at_s)
        if era != self._era:
            self._era = era
            self._free = self._allowed - {c for c in self._taken if self._last_taken(c, at_s)[1] > at_s}
        return self._free

    def exposure_s(self, channel: int, start_s: float, until_s: float) -> float:
        """How long after a primary user appeared a radio on the air in this stretch was still there."""
        longest_s = 0.0
        if spans := self._taken.get(channel):
            for index in reversed(range(bisect_right(spans, (until_s, math.inf)))):
                appeared_s, left_s = spans[index]
                if left_s <= start_s:
                    break
                longest_s = max(longest_s, min(until_s, left_s) - appeared_s)
        return longest_s

    def _last_taken(self, channel: int, at_s: float) -> Span:
        spans = self._taken[channel]
        index = bisect_right(spans, (at_s, math.inf))
        return spans[index - 1] if index else (-math.inf, -math.inf)


def spectrum_by_node(scenario: Scenario) -> dict[str, Spectrum]:
    taken: dict[str, dict[int, list[Span]]] = {node.id: defaultdict(list) for node in scenario.nodes}
    for user in scenario.primary_users:
        spans = active_spans(user)
        for node_id in scenario.nodes_near(user):
            taken[node_id][user.channel] += spans
    return {node.id: Spectrum(scenario.allowed_channels(node), taken[node.id]) for node in scenario.nodes}
