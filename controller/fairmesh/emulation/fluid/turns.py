"""The link layer of fluid traffic: cuts each turn into frames, loses and repeats some, and counts them at both ends."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from fairmesh.emulation.deliveries import Deliveries, FrameTally, ends_of
from fairmesh.emulation.fluid.queues import EPSILON_MBIT
from fairmesh.emulation.fluid.traffic import FluidTraffic
from fairmesh_agent.protocol.messages import LinkCounters

BYTES_PER_MBIT = 125_000

_FRAME_MBIT = 1500 / BYTES_PER_MBIT
_MIN_FRAMES, _MAX_FRAMES = 2, 64
"""In a full turn. Like the forwarder, a slow link sends shorter frames and a fast one longer."""
_ROUNDING = 1e-6


@dataclass(slots=True)
class _End:
    turns: int = 0
    sent: int = 0
    received: int = 0
    repeated: int = 0
    received_mbit: float = 0.0


class FluidLinks:
    """A lost frame stays in its queue and costs air time again, so a busy link carries its rate times its delivery."""

    def __init__(self, traffic: FluidTraffic, deliveries: Deliveries, addresses: Mapping[str, int]) -> None:
        self._traffic = traffic
        self._deliveries = deliveries
        self._addresses = addresses
        self._ends = defaultdict[str, dict[tuple[str, int], _End]](lambda: defaultdict(_End))
        """By node, and then by peer and channel."""
        self._pairs: dict[tuple[str, str, int], tuple[bool, _End, _End, FrameTally]] = {}
        """Whether the first node leads, the leader's and the follower's counters, and the link's tally."""

    def counters(self, node: str) -> Iterator[LinkCounters]:
        for (peer, channel), end in self._ends[node].items():
            received_bytes = round(end.received_mbit * BYTES_PER_MBIT)
            yield LinkCounters(peer, channel, end.turns, end.sent, end.received, end.repeated, 0, received_bytes)

    def start_over(self, node: str) -> None:
        self._ends.pop(node, None)
        self._pairs.clear()

    def unanswered(self, node: str, peer: str, channel: int) -> None:
        """Count a turn in which nothing could cross. A follower that hears no leader stays silent."""
        end = self._ends[node][peer, channel]
        end.turns += 1
        end.sent += self._addresses[node] < self._addresses[peer]

    def carry(self, a: str, b: str, channel: int, budget_mbit: float, at_s: float) -> None:
        a_leads, leader, follower, tally = self._pairs.get((a, b, channel)) or self._pair_up(a, b, channel)
        delivery = self._deliveries.of(a, b, channel)
        room = min(max(round(budget_mbit / _FRAME_MBIT), _MIN_FRAMES), _MAX_FRAMES)
        frame_mbit, lost = budget_mbit / room, 0
        if delivery < 1:
            waiting_mbit = self._traffic.waiting_mbit(a, b, at_s)
            wanted = sum(math.ceil(mbit / frame_mbit - _ROUNDING) for mbit in waiting_mbit)
            arrived, lost = self._send(wanted, room, delivery)
            budget_mbit = frame_mbit * (arrived + (room - arrived - lost) * delivery)
        there_mbit, back_mbit = self._traffic.carry(a, b, budget_mbit, at_s)
        if not a_leads:
            there_mbit, back_mbit = back_mbit, there_mbit
        there, back = math.ceil(there_mbit / frame_mbit - _ROUNDING), math.ceil(back_mbit / frame_mbit - _ROUNDING)
        lost_there = lost_back = 0
        if delivery < 1:
            # Only what was drawn may be counted, or the counters would not show the delivery.
            share = waiting_mbit[0 if a_leads else 1] / (sum(waiting_mbit) or 1.0)
            if there_mbit + back_mbit > EPSILON_MBIT:
                share = there_mbit / (there_mbit + back_mbit)
            there, lost_there = round(arrived * share), round(lost * share)
            back, lost_back = arrived - there, lost - lost_there
            leader.repeated += lost_there
            follower.repeated += lost_back
        # An end with no data sends a bare header: the leader always, and the follower if it has heard the leader.
        if not there + lost_there:
            there, lost_there = (1, 0) if delivery == 1 or self._deliveries.draw() < delivery else (0, 1)
        if there and not back + lost_back:
            back, lost_back = (1, 0) if delivery == 1 or self._deliveries.draw() < delivery else (0, 1)
        leader.turns += 1
        leader.sent += there + lost_there
        leader.received += back
        leader.received_mbit += back_mbit
        follower.turns += 1
        follower.sent += back + lost_back
        follower.received += there
        follower.received_mbit += there_mbit
        tally.sent += there + back + lost_there + lost_back
        tally.arrived += there + back

    def _send(self, wanted: int, room: int, delivery: float) -> tuple[int, int]:
        """Return how many frames arrive and how many are lost, until all have arrived or the turn is full."""
        draw, arrived, sent = self._deliveries.draw, 0, 0
        while delivery and arrived < wanted and sent < room:  # the forwarder holds data back from a silent peer
            sent += 1
            arrived += draw() < delivery
        return arrived, sent - arrived

    def _pair_up(self, a: str, b: str, channel: int) -> tuple[bool, _End, _End, FrameTally]:
        ours, theirs = self._ends[a][b, channel], self._ends[b][a, channel]
        tally = self._deliveries.tallies[ends_of(a, b)]
        a_leads = self._addresses[a] < self._addresses[b]
        pair = self._pairs[a, b, channel] = (True, ours, theirs, tally) if a_leads else (False, theirs, ours, tally)
        return pair
