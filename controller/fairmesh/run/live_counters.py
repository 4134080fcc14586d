"""Adds up a live testbed's counters, so that the totals only grow, whoever restarts and whichever reports are lost."""

from collections import defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

from fairmesh.emulation.netns.counts import MBIT_PER_BYTE
from fairmesh_agent.protocol.messages import FlowCounters, LinkCounters

Entry = TypeVar("Entry", LinkCounters, FlowCounters)


class Key(NamedTuple):
    table: str
    """`flow` for a router and a direction, or `link` for a sender and a receiver."""
    node: str
    other: str
    figure: str


@dataclass(slots=True)
class _Growth:
    """What one node counted between two readings, and has not yet been added to the totals."""

    from_us: int
    until_us: int
    amounts: dict[Key, float]
    queued_mbit: dict[Key, float]


class _Reading(NamedTuple):
    boot: int
    at_us: int
    links: dict[tuple[Any, ...], LinkCounters]
    flows: dict[tuple[Any, ...], FlowCounters]


class CounterTotals:
    """Takes readings as they come, and gives the totals at any time up to them, interpolating between two."""

    def __init__(self, routers: Mapping[int, str], period_us: int) -> None:
        self.totals = defaultdict[Key, float](float)
        self.latest: dict[str, _Reading] = {}
        self.restarted: set[str] = set()
        self._routers, self._period_us = routers, period_us
        self._pending = defaultdict[str, deque[_Growth]](deque)
        self._queued_mbit: dict[str, dict[Key, float]] = {}
        self._turn_mbit: dict[tuple[str, str, int], float] = {}
        self._next_hops: dict[tuple[str, str, bool], dict[str, float]] = {}

    def follow(self, plan: Mapping[str, Any]) -> None:
        """Take the controller's description of a plan. What it lacks stays, for the readings that straddle a change."""
        for a, b, channel, mbit in plan["turn_mbit"]:
            self._turn_mbit[a, b, channel] = self._turn_mbit[b, a, channel] = mbit
        hops = defaultdict[tuple[str, str, bool], dict[str, float]](lambda: defaultdict(float))
        for router, routes in plan["routes"].items():
            for path, mbps in routes:
                for lower, upper in pairwise(path):
                    hops[lower, router, False][upper] += max(mbps, 1e-9)
                    hops[upper, router, True][lower] += max(mbps, 1e-9)
        self._next_hops |= hops

    def take(self, node: str, boot: int, at_us: int, links: Sequence[Any], flows: Sequence[Any]) -> None:
        before = self.latest.get(node)
        if before and at_us <= before.at_us:
            return
        now = _Reading(boot, at_us, _by_key(LinkCounters, links), _by_key(FlowCounters, flows))
        if before and before.boot != boot:
            self.restarted.add(node)
            before = _Reading(boot, max(before.at_us, at_us - self._period_us), {}, {})
        if before:
            self._pending[node].append(self._growth(node, before, now))
            # A controller that has restarted may not know every entry yet.
            now = now._replace(links=before.links | now.links, flows=before.flows | now.flows)
        self.latest[node] = now

    def advance(self, until_us: int) -> None:
        """Bring the totals up to this time. What is reported later for an earlier time is added by the next call."""
        for node, pending in self._pending.items():
            if not pending and self.latest[node].at_us < until_us:
                self._queued_mbit.pop(node, None)
            while pending and (growth := pending[0]).from_us < until_us:
                share = min(1.0, (until_us - growth.from_us) / (growth.until_us - growth.from_us))
                for key, amount in growth.amounts.items():
                    self.totals[key] += share * amount
                    growth.amounts[key] = (1 - share) * amount
                growth.from_us = until_us
                if share >= 0.5:
                    self._queued_mbit[node] = growth.queued_mbit
                if share == 1:
                    pending.popleft()

    def queued_mbit(self) -> Mapping[Key, float]:
        total = defaultdict[Key, float](float)
        for of_node in self._queued_mbit.values():
            for key, mbit in of_node.items():
                total[key] += mbit
        return total

    def _growth(self, node: str, before: _Reading, now: _Reading) -> _Growth:
        amounts, queued = defaultdict[Key, float](float), defaultdict[Key, float](float)
        for link in _grown(before.links, now.links, ("turns", "sent", "received", "received_bytes")):
            peer = link.peer
            amounts[Key("link", node, peer, "offered")] += link.turns * self._turn_mbit.get((node, *link[:2]), 0.0)
            amounts[Key("link", node, peer, "sent")] += link.sent
            amounts[Key("link", peer, node, "received")] += link.received
            amounts[Key("link", peer, node, "delivered")] += link.received_bytes * MBIT_PER_BYTE
        figures = ("offered_bytes", "delivered_bytes", "dropped_bytes", "waited_byte_s")
        for flow in _grown(before.flows, now.flows, figures):
            if (router := self._routers.get(flow.router)) is None:
                continue
            own = ("flow", router, "down" if flow.down else "up")
            amounts[Key(*own, "offered")] += flow.offered_bytes * MBIT_PER_BYTE
            amounts[Key(*own, "delivered")] += flow.delivered_bytes * MBIT_PER_BYTE
            # Agents count queues by router. Where a router has several next hops, each gets its planned share.
            hops = self._next_hops.get((node, router, flow.down), {})
            shares: dict[tuple[str, str, str], float] = {own: 1.0}
            shares |= {("link", node, hop): mbps / sum(hops.values()) for hop, mbps in hops.items()}
            for row, share in shares.items():
                amounts[Key(*row, "lost")] += share * flow.dropped_bytes * MBIT_PER_BYTE
                amounts[Key(*row, "waited")] += share * (flow.waited_byte_s or 0.0) * MBIT_PER_BYTE
                queued[Key(*row, "queued")] += share * flow.queued_bytes * MBIT_PER_BYTE
        return _Growth(before.at_us, now.at_us, {key: amount for key, amount in amounts.items() if amount}, queued)


def _by_key(kind: type[Entry], entries: Sequence[Any]) -> dict[tuple[Any, ...], Entry]:
    """A newer controller's entries may be longer."""
    return {tuple(entry[:2]): kind(*entry[: len(kind._fields)]) for entry in entries}


def _grown(
    before: Mapping[tuple[Any, ...], Entry], now: Mapping[tuple[Any, ...], Entry], figures: Sequence[str]
) -> Iterator[Entry]:
    for key, entry in now.items():
        growth: dict[str, Any] = {
            name: (getattr(entry, name) or 0) - (getattr(before.get(key), name, 0) or 0) for name in figures
        }
        # An agent whose table was full may have forgotten the entry, and begun it again.
        yield entry if min(growth.values()) < 0 else entry._replace(**growth)
