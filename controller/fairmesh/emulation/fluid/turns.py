"""The link layer of fluid traffic: cuts each turn into frames, loses and repeats some, and counts them at both ends."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from fairmesh.emulation.deliveries import Deliveries, FrameTally
from fairmesh.emulation.fluid.traffic import FluidTraffic
from fairmesh.emulation.reception import Reception
from fairmesh.model.links import ends_of
from fairmesh_agent.protocol.messages import LinkCounters

BYTES_PER_MBIT = 125_000

_FRAME_MBIT = 1500 / BYTES_PER_MBIT
_MIN_FRAMES, _MAX_FRAMES = 2, 64
"""In a full turn. Like the forwarder, a slow link sends shorter frames and a fast one longer."""
ROUNDING = 1e-6
_MIN_DBM, _MAX_DBM = -200.0, 100.0
"""What a report can carry."""


def frames_in(turn_mbit: float) -> int:
    """The usual turn holds 16.5 frames, which must not be left to rounding errors."""
    frames = round(turn_mbit / _FRAME_MBIT + ROUNDING)
    return _MIN_FRAMES if frames < _MIN_FRAMES else _MAX_FRAMES if frames > _MAX_FRAMES else frames


@dataclass(slots=True)
class _End:
    turns: int = 0
    sent: int = 0
    received: int = 0
    repeated: int = 0
    received_mbit: float = 0.0
    heard: Reception | None = None
    """Of the last turn in which a frame arrived, since a real agent averages over only its last few frames."""


class FluidLinks:
    """A lost frame stays in its queue and costs air time again, so a busy link carries its rate times its delivery."""

    def __init__(self, traffic: FluidTraffic, deliveries: Deliveries, addresses: Mapping[str, int]) -> None:
        self._traffic = traffic
        self._deliveries = deliveries
        self._addresses = addresses
        self._ends = defaultdict[str, dict[tuple[str, int], _End]](lambda: defaultdict(_End))
        """By node, and then by peer and channel."""
        self._pairs: dict[tuple[str, str, int], tuple[_End, _End, FrameTally]] = {}
        """The counters of a pair's two ends, and its link's tally."""

    def counters(self, node: str) -> Iterator[LinkCounters]:
        for (peer, channel), end in self._ends[node].items():
            received_bytes = round(end.received_mbit * BYTES_PER_MBIT)
            counts = LinkCounters(peer, channel, end.turns, end.sent, end.received, end.repeated, 0, received_bytes)
            if heard := end.heard:
                signal_dbm = round(min(max(heard.signal_dbm, _MIN_DBM), _MAX_DBM), 1)
                counts = counts._replace(signal_dbm=signal_dbm, rate_mbps=heard.mbps)
            yield counts

    def start_over(self, node: str) -> None:
        self._ends.pop(node, None)
        self._pairs.clear()

    def unanswered(self, node: str, peer: str, channel: int) -> None:
        """Count a turn in which nothing could cross. A follower that hears no leader stays silent."""
        end = self._ends[node][peer, channel]
        end.turns += 1
        end.sent += self._addresses[node] < self._addresses[peer]

    def carry(self, a: str, b: str, channel: int, budget_mbit: float, at_s: float, *heard: Reception) -> None:
        """An end with no data sends a bare header: the leader always, and the follower if it has heard the leader."""
        ours, theirs, tally = self._pairs.get((a, b, channel)) or self.pair(a, b, channel)
        room = frames_in(budget_mbit)
        frame_mbit = budget_mbit / room
        delivery = self._deliveries.of(a, b, channel)
        if heard:  # data needs its acknowledgement, so the worse end decides
            delivery *= min(heard[0].chance, heard[1].chance)
        if delivery == 1:
            there_mbit, back_mbit = self._traffic.carry(a, b, budget_mbit, at_s)
            sent_there = there = math.ceil(there_mbit / frame_mbit - ROUNDING) or 1
            sent_back = back = math.ceil(back_mbit / frame_mbit - ROUNDING) or 1
        else:
            waiting_mbit = self._traffic.waiting_mbit(a, b, at_s)
            wanted = sum(math.ceil(mbit / frame_mbit - ROUNDING) for mbit in waiting_mbit)
            arrived, lost = self._send(wanted, room, delivery)
            budget_mbit = frame_mbit * (arrived + (room - arrived - lost) * delivery)
            there_mbit, back_mbit = moved_mbit = self._traffic.carry(a, b, budget_mbit, at_s)
            # Only the frames that were drawn may be counted, or the counters would not show the delivery.
            parts_mbit = moved_mbit if arrived else waiting_mbit
            share = parts_mbit[0] / (sum(parts_mbit) or 1.0)
            there, lost_there = round(arrived * share), round(lost * share)
            ours.repeated += lost_there
            theirs.repeated += lost - lost_there
            ways = [(there + lost_there, there), (arrived + lost - there - lost_there, arrived - there)]
            self._add_headers(ways, int(self._addresses[a] > self._addresses[b]), delivery)
            (sent_there, there), (sent_back, back) = ways
        ours.turns += 1
        ours.sent += sent_there
        ours.received += back
        ours.received_mbit += back_mbit
        theirs.turns += 1
        theirs.sent += sent_back
        theirs.received += there
        theirs.received_mbit += there_mbit
        if heard:
            theirs.heard = heard[0] if there else theirs.heard
            ours.heard = heard[1] if back else ours.heard
        tally.sent += sent_there + sent_back
        tally.arrived += there + back

    def _add_headers(self, ways: list[tuple[int, int]], leader: int, delivery: float) -> None:
        """`ways` has the frames that each end sent, and how many of them arrived."""
        for end in (leader, 1 - leader):
            if not ways[end][0] and (end == leader or ways[leader][1]):
                ways[end] = 1, int(self._deliveries.draw() < delivery)

    def _send(self, wanted: int, room: int, delivery: float) -> tuple[int, int]:
        """Return how many frames arrive and how many are lost, until all have arrived or the turn is full."""
        draw, arrived, sent = self._deliveries.draw, 0, 0
        while delivery and arrived < wanted and sent < room:  # the forwarder holds data back from a silent peer
            sent += 1
            arrived += draw() < delivery
        return arrived, sent - arrived

    def pair(self, a: str, b: str, channel: int) -> tuple[_End, _End, FrameTally]:
        """Return the counters at `a` and at `b`, and the link's tally."""
        tally = self._deliveries.tallies[ends_of(a, b)]
        pair = self._pairs[a, b, channel] = self._ends[a][b, channel], self._ends[b][a, channel], tally
        return pair
