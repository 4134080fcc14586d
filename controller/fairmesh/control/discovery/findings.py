"""From counts of probes to links."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import combinations
from typing import NamedTuple

from fairmesh.model.scenario import MIN_MBPS, Link, Scenario

_MIN_DELIVERY = 0.5
"""The share of probes that must arrive, in each direction, for two nodes to have a link."""
_CLEAN_DELIVERY = 0.9
"""A link whose two deliveries multiply to this is not capped, since a few probes cannot measure small losses."""


class PairMeasurement(NamedTuple):
    """`a_to_b` and `b_to_a` are the shares of probes that arrived, over all the `channels` that both nodes tried."""

    a: str
    b: str
    a_to_b: float
    b_to_a: float
    channels: tuple[int, ...]
    heard: bool

    @property
    def is_link(self) -> bool:
        return min(self.a_to_b, self.b_to_a) >= _MIN_DELIVERY

    @property
    def verdict(self) -> str:
        return "link" if self.is_link else "hears" if self.heard else "apart" if self.channels else "unmeasured"


@dataclass
class ProbeCounts:
    counts: dict[int, dict[str, Mapping[str, int]]] = field(default_factory=dict)
    """The probes counted, by channel, listener and sender. A node's entry for itself is the number that it sent."""
    overheard: set[frozenset[str]] = field(default_factory=set)
    """Pairs of nodes of which one heard the other, even if it then dropped out."""

    def took_part(self, node: str) -> bool:
        return any(at.get(node, {}).get(node) for at in self.counts.values())

    def of(self, a: str, b: str) -> PairMeasurement:
        both = {c: at for c, at in self.counts.items() if all(at.get(node, {}).get(node) for node in (a, b))}

        def delivery(sender: str, listener: str) -> float:
            sent = sum(at[sender][sender] for at in both.values())
            return min(1.0, sum(at[listener].get(sender, 0) for at in both.values()) / sent) if sent else 0.0

        return PairMeasurement(a, b, delivery(a, b), delivery(b, a), tuple(both), frozenset((a, b)) in self.overheard)

    def pairs(self, scenario: Scenario) -> list[PairMeasurement]:
        return [self.of(a.id, b.id) for a, b in combinations(scenario.nodes, 2)]


def measured(scenario: Scenario, pairs: list[PairMeasurement]) -> Scenario:
    """Two nodes that could not be measured are taken to disturb each other, which costs time and never a collision."""
    capacity_mbps = {channel.id: channel.capacity_mbps for channel in scenario.channels}

    def link(found: PairMeasurement) -> Link:
        delivery = found.a_to_b * found.b_to_a
        cap_mbps = float(f"{delivery * max(capacity_mbps[channel] for channel in found.channels):.3g}")
        cap_mbps = max(cap_mbps, MIN_MBPS)
        return Link(a=found.a, b=found.b, capacity_mbps=None if delivery >= _CLEAN_DELIVERY else cap_mbps)

    # What the scenario knew of interference stays: a signal disturbs further than it can be decoded.
    known = {frozenset(pair) for pair in scenario.hears} | {frozenset((old.a, old.b)) for old in scenario.links or ()}
    hears = [
        (found.a, found.b)
        for found in pairs
        if not found.is_link and (found.verdict != "apart" or frozenset((found.a, found.b)) in known)
    ]
    return scenario.model_copy(update={"links": tuple(link(f) for f in pairs if f.is_link), "hears": tuple(hears)})
