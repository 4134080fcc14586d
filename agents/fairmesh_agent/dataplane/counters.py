"""Counts a node's frames by peer and channel, and its packets by router and direction."""

import math
from collections.abc import Container, Mapping
from dataclasses import dataclass

from fairmesh_agent.protocol.messages import FlowCounters, LinkCounters

MAX_LINKS, MAX_FLOWS = 2048, 4096


@dataclass(slots=True)
class LinkTally:
    turns: int = 0
    sent: int = 0
    received: int = 0
    repeated: int = 0
    late: int = 0
    received_bytes: int = 0
    signal_dbm: float | None = None
    signal_frames: int = 0
    """`signal_dbm` is the mean of this many frames, heard since the last reading. With none it keeps its value."""
    rate_mbps: float | None = None
    radio: int = -1
    radio_since_s: float = -math.inf
    """The radio of the latest turn, and when that began. Another radio left on the channel hears the frames too."""

    def hear(self, signal_dbm: float | None, rate_mbps: float | None) -> None:
        self.received += 1
        # A driver's figure that the protocol cannot carry would spoil the whole report.
        if signal_dbm is not None and -200 <= signal_dbm <= 100:
            self.signal_frames += 1
            mean_dbm = self.signal_dbm or 0.0
            self.signal_dbm = mean_dbm + (signal_dbm - mean_dbm) / self.signal_frames
        if rate_mbps is not None and 0 < rate_mbps <= 1e6:
            self.rate_mbps = float(rate_mbps)


@dataclass(slots=True)
class FlowTally:
    offered_bytes: int = 0
    delivered_bytes: int = 0
    dropped_bytes: int = 0
    queued_bytes: int = 0
    waited_byte_s: float = 0.0


class Tallies:
    """All of a node's counters. What does not fit the limits is not counted."""

    def __init__(self) -> None:
        self._links: dict[tuple[str, int], LinkTally] = {}
        self._flows: dict[tuple[int, bool], FlowTally] = {}

    def link(self, peer: str, channel: int) -> LinkTally:
        if (tally := self._links.get((peer, channel))) is None:
            tally = LinkTally()
            if len(self._links) < MAX_LINKS:
                self._links[peer, channel] = tally
        return tally

    def flow(self, router: int, down: bool) -> FlowTally:
        if (tally := self._flows.get((router, down))) is None:
            tally = FlowTally()
            if len(self._flows) < MAX_FLOWS:
                self._flows[router, down] = tally
        return tally

    def follow_plan(self, peers: Container[str], routers: Container[int]) -> None:
        """Empty the queues. A table that is over half full forgets what the new plan does not name."""
        if len(self._links) > MAX_LINKS / 2:
            self._links = {key: tally for key, tally in self._links.items() if key[0] in peers}
        if len(self._flows) > MAX_FLOWS / 2:
            self._flows = {key: tally for key, tally in self._flows.items() if key[0] in routers}
        for tally in self._flows.values():
            tally.queued_bytes = 0

    def read(self, late_in_driver: Mapping[tuple[str, int], int]) -> tuple[list[LinkCounters], list[FlowCounters]]:
        links = [
            LinkCounters(
                *key,
                *(t.turns, t.sent, t.received, t.repeated, t.late + late_in_driver.get(key, 0), t.received_bytes),
                None if t.signal_dbm is None else round(float(t.signal_dbm), 1),
                t.rate_mbps,
            )
            for key, t in self._links.items()
        ]
        for tally in self._links.values():
            tally.signal_frames = 0
        flows = [
            FlowCounters(*key, t.offered_bytes, t.delivered_bytes, t.dropped_bytes, t.queued_bytes, t.waited_byte_s)
            for key, t in self._flows.items()
        ]
        return links, flows
