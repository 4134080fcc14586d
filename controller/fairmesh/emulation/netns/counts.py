"""Counts real packets in the same counters as fluid traffic. Rates are of IP bytes."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from fairmesh.results.counters import TrafficCounters
from fairmesh_agent.dataplane import Packet, Watcher

MBIT_PER_BYTE = 8e-6

_SWEEP_PERIOD_S = 2.0

Queued = Callable[[], Iterable[tuple[str, str, bytes]]]
"""Returns the node, next hop and bytes of every waiting packet."""


class QueuedPacket(NamedTuple):
    router: str
    down: bool
    hop: str
    mbit: float


@dataclass(slots=True)
class _InFlight:
    flow: TrafficCounters
    mbit: float
    began_s: float
    missing: bool = False
    """Whether the last sweep found it in no queue."""


def _fingerprint(packet: bytes) -> bytes:
    """Identify a packet by its length, id, fragment offset, addresses, ports, sequence numbers and checksum."""
    return packet[2:8] + packet[12:40]


class PacketCounts:
    """A router's traffic up is all that it sends. Its traffic down is what it receives from non-routers."""

    def __init__(self, routers: Mapping[bytes, str], now_s: Callable[[], float], queued: Queued) -> None:
        self.up = {router: TrafficCounters() for router in routers.values()}
        self.down = {router: TrafficCounters() for router in routers.values()}
        self.link_counters = defaultdict[tuple[str, str], TrafficCounters](TrafficCounters)
        self._routers = routers
        self._now_s = now_s
        self._queued = queued
        self._in_flight: dict[bytes, list[_InFlight]] = {}
        self._swept_s = 0.0

    @property
    def delivered_mbit(self) -> dict[str, float]:
        return {router: counters.delivered_mbit for router, counters in self.up.items()}

    @property
    def sent_mbit(self) -> float:
        return sum(flow.offered_mbit for flow in (*self.up.values(), *self.down.values()))

    @property
    def dropped_mbit(self) -> float:
        return sum(flow.lost_mbit for flow in (*self.up.values(), *self.down.values()))

    def queued_mbit(self) -> float:
        """Return the traffic that is queued or on the air."""
        return sum(tracked.mbit for copies in self._in_flight.values() for tracked in copies)

    def queues(self) -> Iterator[tuple[str, QueuedPacket]]:
        for node, hop, packet in self._queued():
            source = self._routers.get(packet[12:16])
            router = source or self._routers.get(packet[16:20], "")
            yield node, QueuedPacket(router, not source, hop, len(packet) * MBIT_PER_BYTE)

    def links(self) -> dict[tuple[str, str], TrafficCounters]:
        return dict(sorted(self.link_counters.items()))

    def carry(self, a: str, b: str, budget_mbit: float, at_s: float) -> None:
        self.link_counters[a, b].offered_mbit += budget_mbit
        self.link_counters[b, a].offered_mbit += budget_mbit

    def enter(self, packet: bytes) -> None:
        if router := self._routers.get(packet[12:16]):
            flow = self.up[router]
        elif router := self._routers.get(packet[16:20]):
            flow = self.down[router]
        else:
            return
        mbit = len(packet) * MBIT_PER_BYTE
        flow.offered_mbit += mbit
        self._in_flight.setdefault(_fingerprint(packet), []).append(_InFlight(flow, mbit, self._now_s()))

    def arrive(self, packet: bytes) -> None:
        if tracked := self._stop_tracking(packet):
            tracked.flow.delivered_mbit += tracked.mbit
            tracked.flow.waited_mbit_s += tracked.mbit * (self._now_s() - tracked.began_s)

    def lose(self, packet: bytes) -> None:
        if tracked := self._stop_tracking(packet):
            tracked.flow.lost_mbit += tracked.mbit

    def run_uplinks(self, until_s: float) -> None:
        """Real packets cross uplinks as time passes, so there is nothing to catch up on."""

    def run_sources(self, until_s: float) -> None:
        """Count a packet as lost once two sweeps find it in no queue, since losses on the air go unreported."""
        if until_s < self._swept_s + _SWEEP_PERIOD_S:
            return
        self._swept_s = until_s
        queued = {_fingerprint(packet) for _, _, packet in self._queued()}
        for fingerprint, copies in list(self._in_flight.items()):
            while copies and copies[0].missing and fingerprint not in queued:
                lost = copies.pop(0)
                lost.flow.lost_mbit += lost.mbit
            for tracked in copies:
                tracked.missing = fingerprint not in queued
            if not copies:
                del self._in_flight[fingerprint]

    def _stop_tracking(self, packet: bytes) -> _InFlight | None:
        fingerprint = _fingerprint(packet)
        if copies := self._in_flight.get(fingerprint):
            if len(copies) == 1:
                del self._in_flight[fingerprint]
            return copies.pop(0)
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
        link = self._counts.link_counters[self._node, self._names[peer]]
        link.waited_mbit_s += len(packet.data) * MBIT_PER_BYTE * (self._local_now_s() - packet.queued_s)
        if self._capture:
            self._capture.sent(peer, packet)

    def received(self, peer: int, packet: Packet) -> None:
        self._counts.link_counters[self._names[peer], self._node].delivered_mbit += len(packet.data) * MBIT_PER_BYTE
        if self._capture:
            self._capture.received(peer, packet)

    def dropped(self, packet: Packet, reason: str) -> None:
        self._counts.lose(packet.data)
