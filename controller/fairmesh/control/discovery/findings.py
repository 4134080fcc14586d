"""From counts of probes to links."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from itertools import combinations
from typing import NamedTuple

from fairmesh.model.fields import MAX_RATIO, MIN_MBPS
from fairmesh.model.scenario import Link, Scenario, link_channels

_MIN_DELIVERY = 0.5
"""The share of probes that must arrive, in each direction, for two nodes to have a link."""
_CLEAN_DELIVERY = 0.9
"""A link whose two deliveries multiply to this counts as lossless, since a few probes cannot measure small losses."""
_CLEAR_DEVIATIONS = 3
"""A channel differs from a link's others if its share of probes lies this many standard deviations from theirs."""


class PairMeasurement(NamedTuple):
    """`a_to_b` and `b_to_a` are the shares of probes that arrived, over all the `channels` that both nodes tried."""

    a: str
    b: str
    a_to_b: float
    b_to_a: float
    channels: tuple[int, ...]
    heard: bool
    delivery: dict[int, float]
    """For each of `channels` on which they have a link."""
    a_to_b_dbm: dict[int, float]
    b_to_a_dbm: dict[int, float]
    """The mean strength of the probes, for each of `channels` on which the listener's driver reported it."""

    @property
    def is_link(self) -> bool:
        return bool(self.delivery)

    @property
    def verdict(self) -> str:
        return "link" if self.is_link else "hears" if self.heard else "apart" if self.channels else "unmeasured"


@dataclass
class ProbeCounts:
    counts: dict[int, dict[str, Mapping[str, int]]] = field(default_factory=dict)
    """The probes counted, by channel, listener and sender. A node's entry for itself is the number that it sent."""
    overheard: set[frozenset[str]] = field(default_factory=set)
    """Pairs of nodes of which one heard the other, even if it then dropped out."""
    signals_dbm: dict[tuple[str, str, int], float] = field(default_factory=dict)
    """By sender, listener and channel."""
    fastest_probe_mbps: float = 0.0

    def arrived(self, sender: str, listener: str, channel: int) -> int:
        return self.counts[channel][listener].get(sender, 0)

    def took_part(self, node: str) -> bool:
        return any(at.get(node, {}).get(node) for at in self.counts.values())

    def of(self, a: str, b: str) -> PairMeasurement:
        both = {c: at for c, at in self.counts.items() if all(at.get(node, {}).get(node) for node in (a, b))}

        def arrived(sender: str, listener: str, channels: Collection[int] = both) -> float:
            sent = sum(both[c][sender][sender] for c in channels)
            return min(1.0, sum(self.arrived(sender, listener, c) for c in channels) / sent) if sent else 0.0

        def stands_out(sender: str, listener: str) -> bool:
            pooled = arrived(sender, listener)
            spread = _CLEAR_DEVIATIONS * math.sqrt(pooled * (1 - pooled))
            return any(
                abs(arrived(sender, listener, [c]) - pooled) > spread / math.sqrt(at[sender][sender])
                for c, at in both.items()
            )

        delivery: dict[int, float] = {}
        for channels in [[c] for c in both] if stands_out(a, b) or stands_out(b, a) else [list(both)]:
            if min(there := arrived(a, b, channels), back := arrived(b, a, channels)) >= _MIN_DELIVERY:
                delivery |= dict.fromkeys(channels, 1.0 if there * back >= _CLEAN_DELIVERY else round(there * back, 3))
        heard = frozenset((a, b)) in self.overheard
        ways = (
            {c: self.signals_dbm[*way, c] for c in both if (*way, c) in self.signals_dbm} for way in ((a, b), (b, a))
        )
        return PairMeasurement(a, b, arrived(a, b), arrived(b, a), tuple(both), heard, delivery, *ways)

    def pairs(self, scenario: Scenario) -> list[PairMeasurement]:
        return [self.of(a.id, b.id) for a, b in combinations(scenario.nodes, 2)]


def measured(scenario: Scenario, pairs: list[PairMeasurement]) -> Scenario:
    """Two nodes that could not be measured are taken to disturb each other, which costs time and never a collision."""
    capacity_mbps = {channel.id: channel.capacity_mbps for channel in scenario.channels}
    min_mbps = max(MIN_MBPS, max(capacity_mbps.values()) / MAX_RATIO)

    def link(found: PairMeasurement) -> Link:
        # A channel that was not tried is taken to be as good as the poorest that works.
        untried = dict.fromkeys(capacity_mbps.keys() - found.channels, min(found.delivery.values()))
        delivery = {c: max(one, min(min_mbps / capacity_mbps[c], 1)) for c, one in (found.delivery | untried).items()}
        is_even = len(delivery) == len(capacity_mbps) and len(set(delivery.values())) == 1
        return Link(
            a=found.a, b=found.b, delivery=max(delivery.values()) if is_even else dict(sorted(delivery.items()))
        )

    # What the scenario knew of interference stays: a signal disturbs further than it can be decoded.
    known = {frozenset(pair) for pair in scenario.hears} | {frozenset((old.a, old.b)) for old in scenario.links or ()}
    hears = [
        (found.a, found.b)
        for found in pairs
        if not found.is_link and (found.verdict != "apart" or frozenset((found.a, found.b)) in known)
    ]
    links = tuple(link(found) for found in pairs if found.is_link)
    scenario = scenario.model_copy(update={"links": links, "measured_links": (), "hears": tuple(hears)})
    channels_of = link_channels(scenario)
    events = [
        event
        for event in scenario.events
        if not (event.a and event.b) or any(event.channel in (None, c) for c in channels_of(event.a, event.b))
    ]
    return scenario.model_copy(update={"events": tuple(events)})
