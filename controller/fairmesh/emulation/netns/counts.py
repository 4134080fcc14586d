"""Real packets, counted into the same tallies as fluid traffic. Rates are of IP bytes."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from fairmesh.results.counters import TrafficCounters
from fairmesh_agent.dataplane import Packet, Watcher

MBIT_PER_BYTE = 8e-6

_SWEEP_PERIOD_S = 2.0

Queued = Callable[[], Iterable[tuple[str, str, bytes]]]
"""Every waiting packet, after the node that holds it and its next hop."""


class Waiting(NamedTuple):
    router: str
    down: bool
    hop: str
    mbit: float


@dataclass(slots=True)
class _Journey:
    flow: TrafficCounters
    mbit: float
    began_s: float
    missing: bool = False
    """Whether the last sweep found it in no queue."""


def _fingerprint(packet: bytes) -> bytes:
    """Length, id, fragment offset, addresses, ports, sequence numbers and the transport's checksum."""
    return packet[2:8] + packet[12:40]


class PacketCounts:
    """A router's traffic up is what it sends, to anywhere. Its traffic down is what it is sent by all but routers."""

    def __init__(self, routers: Mapping[bytes, str], now_s: Callable[[], float], queued: Queued) -> None:
        self.up = {router: TrafficCounters() for router in routers.values()}
        self.down = {router: TrafficCounters() for router in routers.values()}
        self.link_tallies = defaultdict[tuple[str, str], TrafficCounters](TrafficCounters)
        self._routers = routers
        self._now_s = now_s
        self._queued = queued
        self._journeys: dict[bytes, list[_Journey]] = {}
        self._swept_s = 0.0

    @property
    def delivered_mbit(self) -> dict[str, float]:
        return {router: tally.delivered_mbit for router, tally in self.up.items()}

    @property
    def sent_mbit(self) -> float:
        return sum(flow.offered_mbit for flow in (*self.up.values(), *self.down.values()))

    @property
    def dropped_mbit(self) -> float:
        return sum(flow.lost_mbit for flow in (*self.up.values(), *self.down.values()))

    def queued_mbit(self) -> float:
        """With what is on the air."""
        return sum(journey.mbit for journeys in self._journeys.values() for journey in journeys)

    def queues(self) -> Iterator[tuple[str, Waiting]]:
        for node, hop, packet in self._queued():
            source = self._routers.get(packet[12:16])
            router = source or self._routers.get(packet[16:20], "")
            yield node, Waiting(router, not source, hop, len(packet) * MBIT_PER_BYTE)

    def links(self) -> dict[tuple[str, str], TrafficCounters]:
        return dict(sorted(self.link_tallies.items()))

    def carry(self, a: str, b: str, budget_mbit: float, at_s: float) -> None:
        self.link_tallies[a, b].offered_mbit += budget_mbit
        self.link_tallies[b, a].offered_mbit += budget_mbit

    def enter(self, packet: bytes) -> None:
        if router := self._routers.get(packet[12:16]):
            flow = self.up[router]
        elif router := self._routers.get(packet[16:20]):
            flow = self.down[router]
        else:
            return
        mbit = len(packet) * MBIT_PER_BYTE
        flow.offered_mbit += mbit
        self._journeys.setdefault(_fingerprint(packet), []).append(_Journey(flow, mbit, self._now_s()))

    def arrive(self, packet: bytes) -> None:
        if journey := self._end(packet):
            journey.flow.delivered_mbit += journey.mbit
            journey.flow.waited_mbit_s += journey.mbit * (self._now_s() - journey.began_s)

    def lose(self, packet: bytes) -> None:
        if journey := self._end(packet):
            journey.flow.lost_mbit += journey.mbit

    def run_uplinks(self, until_s: float) -> None:
        """Real packets cross uplinks as time passes, so there is nothing to catch up on."""

    def run_sources(self, until_s: float) -> None:
        """Nobody reports a packet that is lost on the air. It counts once two sweeps have found it in no queue."""
        if until_s < self._swept_s + _SWEEP_PERIOD_S:
            return
        self._swept_s = until_s
        queued = {_fingerprint(packet) for _, _, packet in self._queued()}
        for fingerprint, journeys in list(self._journeys.items()):
            while journeys and journeys[0].missing and fingerprint not in queued:
                lost = journeys.pop(0)
                lost.flow.lost_mbit += lost.mbit
            for journey in journeys:
                journey.missing = fingerprint not in queued
            if not journeys:
                del self._journeys[fingerprint]

    def _end(self, packet: bytes) -> _Journey | None:
        fingerprint = _fingerprint(packet)
        if journeys := self._journeys.get(fingerprint):
            if len(journeys) == 1:
                del self._journeys[fingerprint]
            return journeys.pop(0)
        return None


class NodeWatcher(Watcher):
    """Counts what one node's forwarder does, and passes on what belongs in its capture."""

    def __init__(
        self,
        node: str,
        counts: PacketCounts,
        names: Mapping[int, str],
        local_now_s: Callable[[], float],
        capture: Watcher | None,
    ) -> None:
        self._node = node
        self._counts = counts
        self._names = names
        self._local_now_s = local_now_s
        self._capture = capture

    def sent(self, peer: int, packet: Packet) -> None:
        link = self._counts.link_tallies[self._node, self._names[peer]]
        link.waited_mbit_s += len(packet.data) * MBIT_PER_BYTE * (self._local_now_s() - packet.queued_s)
        if self._capture:
            self._capture.sent(peer, packet)

    def received(self, peer: int, packet: Packet) -> None:
        self._counts.link_tallies[self._names[peer], self._node].delivered_mbit += len(packet.data) * MBIT_PER_BYTE
        if self._capture:
            self._capture.received(peer, packet)

    def dropped(self, packet: Packet, reason: str) -> None:
        self._counts.lose(packet.data)
