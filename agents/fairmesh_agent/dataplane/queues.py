"""Queues the packets for one neighbour, fairly between routers and between each router's flows.

As in FQ-CoDel, sparse flows go first: pings, calls and lookups then cross in a link's next turn, whatever else waits.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

from fairmesh_agent.dataplane import Packet
from fairmesh_agent.dataplane.framing import PACKET_HEADER_BYTES

_UNPLANNED = -1
"""The key of all routers with no planned part of the link, such as those that an older plan sent here."""
_UNPLANNED_FRACTION = 0.02
_DEBT_BYTES = 3000.0
SMALL_PACKET_BYTES = 256
"""A flow is sparse while it has queued only small packets, and its router has the allowance for them."""
_SPARSE_BURST_BYTES = 3000.0


@dataclass(slots=True, eq=False)
class _Share:
    """One router's packets, and its account of the link's bytes in both directions together."""

    fraction: float
    credit_bytes: float = 0.0
    reverse_bytes: float = 0.0
    """Received bytes not yet taken from the credit."""
    allowance_bytes: float = _SPARSE_BURST_BYTES
    """For sparse flows both ways. It grows at half the rate of the credit, so a flood of them harms no other router."""
    queued_bytes: int = 0
    backlogged: bool = False
    """Whether it has had packets all the time since the last turn began."""
    flows: dict[bytes, deque[Packet]] = field(default_factory=dict)
    """The flows, in serving order."""


def _relative_credit(share: _Share) -> float:
    return share.credit_bytes / share.fraction


class FairQueue:
    def __init__(self, max_packets: int, drop: Callable[[Packet, str], None]) -> None:
        self.queued_bytes = 0
        self.hold_s = self._max_wait_s = 0.0
        self._max_packets = max_packets
        self._drop = drop
        self._packets = 0
        self._shares = {_UNPLANNED: _Share(_UNPLANNED_FRACTION)}
        self._waiting: dict[_Share, None] = {}
        self._sparse: dict[tuple[_Share, bytes], deque[Packet]] = {}
        """The sparse flows, in serving order."""
        self._max_credit_bytes = 0.0

    def __iter__(self) -> Iterator[Packet]:
        return (packet for share in self._waiting for flow in share.flows.values() for packet in flow)

    def reset(self, mbps: Mapping[int, float], hold_s: float, expires: bool = True) -> None:
        """Empty the queue, and share the link in proportion to these planned rates."""
        self._max_wait_s = hold_s if expires else math.inf
        total_mbps = sum(mbps.values())
        self._shares = {router: _Share(rate / total_mbps) for router, rate in mbps.items()}
        self._shares[_UNPLANNED] = _Share(_UNPLANNED_FRACTION)
        self._waiting, self._sparse, self._packets, self.queued_bytes, self.hold_s = {}, {}, 0, 0, hold_s
        # Packets come in bursts, as other links have their turns, and credit must last from one to the next.
        self._max_credit_bytes = total_mbps * 1e6 / 8 * hold_s

    def bytes_of(self, router: int) -> int:
        """Return what is queued in the router's share."""
        return (self._shares.get(router) or self._shares[_UNPLANNED]).queued_bytes

    def sparse_bytes(self) -> int:
        return sum(len(packet.data) + PACKET_HEADER_BYTES for flow in self._sparse.values() for packet in flow)

    def put(self, packet: Packet) -> None:
        share = self._shares.get(packet.router) or self._shares[_UNPLANNED]
        key = packet.flow
        if (flow := share.flows.get(key)) is None:
            flow = share.flows[key] = deque()
            self._waiting[share] = None
        size = len(packet.data) + PACKET_HEADER_BYTES
        if len(packet.data) <= SMALL_PACKET_BYTES and share.allowance_bytes > 0:
            if not flow or (share, key) in self._sparse:
                share.allowance_bytes -= size
                self._sparse[share, key] = flow
        elif self._sparse:
            self._sparse.pop((share, key), None)
        flow.append(packet)
        share.queued_bytes += size
        self.queued_bytes += size
        self._packets += 1
        if packet.queued_s - flow[0].queued_s > self._max_wait_s:
            self._drop(self._remove(share, key), "waited too long")
        elif self._packets > self._max_packets:
            self._drop_from_longest_flow()

    def take(self, now_s: float) -> Packet | None:
        while self._waiting:
            share, key = self._next_flow()
            packet = self._remove(share, key)
            if now_s - packet.queued_s <= self._max_wait_s:
                share.credit_bytes -= len(packet.data) + PACKET_HEADER_BYTES
                return packet
            self._drop(packet, "waited too long")
        return None

    def charge(self, packet: Packet) -> int:
        """Count a received packet, and return its size if it may be of a sparse flow, or else 0.

        Both ends see all traffic, so their accounts nearly agree.
        """
        share = self._shares.get(packet.router) or self._shares[_UNPLANNED]
        size = len(packet.data) + PACKET_HEADER_BYTES
        share.reverse_bytes += size
        if len(packet.data) > SMALL_PACKET_BYTES or share.allowance_bytes <= 0:
            return 0
        share.allowance_bytes -= size
        return size

    def credit(self, turn_bytes: float) -> None:
        """Share out a new turn's bytes. Debts are mostly forgiven: they come from using what nobody else wanted."""
        max_bytes = max(self._max_credit_bytes, 2 * turn_bytes)
        # A lossy link carries less than its turns hold. If all credit rose to its limit, the shares would be forgotten.
        for share in self._waiting:
            if share.backlogged:
                turn_bytes = min(turn_bytes, max(0.0, max_bytes - share.credit_bytes / share.fraction))
            share.backlogged = True
        for share in self._shares.values():
            due_bytes = turn_bytes * share.fraction
            # Pay at most half, so that a router's flood in one direction does not starve the other.
            paid_bytes = min(share.reverse_bytes, due_bytes / 2)
            share.reverse_bytes = min(share.reverse_bytes - paid_bytes, due_bytes + _DEBT_BYTES)
            balance = max(share.credit_bytes, -_DEBT_BYTES - due_bytes) + due_bytes - paid_bytes
            share.credit_bytes = min(balance, max_bytes * share.fraction + _DEBT_BYTES)
            share.allowance_bytes = min(share.allowance_bytes, _SPARSE_BURST_BYTES) + due_bytes / 2

    def owed_bytes(self, coming_bytes: float = 0.0) -> float:
        """Return the queued bytes that are within their routers' shares, once `coming_bytes` more are credited."""
        return sum(
            min(share.queued_bytes, max(0.0, share.credit_bytes + coming_bytes * share.fraction))
            for share in self._waiting
        )

    def _next_flow(self) -> tuple[_Share, bytes]:
        if self._sparse:
            first = next(iter(self._sparse))
            self._sparse[first] = self._sparse.pop(first)
            return first
        share = max(self._waiting, key=_relative_credit) if len(self._waiting) > 1 else next(iter(self._waiting))
        key = next(iter(share.flows))
        if len(share.flows) > 1:
            share.flows[key] = share.flows.pop(key)
        return share, key

    def _drop_from_longest_flow(self) -> None:
        """Drop several packets at a time, because finding the longest flow is costly."""
        share = max(self._waiting, key=lambda share: share.queued_bytes / share.fraction)
        key = max(share.flows, key=lambda key: len(share.flows[key]))
        for _ in range(1 + len(share.flows[key]) // 64):
            self._drop(self._remove(share, key), "queue full")

    def _remove(self, share: _Share, key: bytes) -> Packet:
        flow = share.flows[key]
        packet = flow.popleft()
        if not flow:
            del share.flows[key]
            if self._sparse:
                self._sparse.pop((share, key), None)
            if not share.flows:
                del self._waiting[share]
                share.backlogged = False
        size = len(packet.data) + PACKET_HEADER_BYTES
        share.queued_bytes -= size
        self.queued_bytes -= size
        self._packets -= 1
        return packet
