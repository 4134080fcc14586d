"""Chooses each packet's next hop, and restores the order of TCP packets that took different paths."""

import heapq
import itertools
import math
import struct
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from fairmesh_agent.dataplane import Packet
from fairmesh_agent.protocol.messages import NextHop, Routing

OUTSIDE_ADDRESSES = 256
"""The first addresses of the mesh's network belong to hosts behind the gateways."""

_MAX_EXCESS_S = 0.1
"""How much more backlog than the emptiest next hop another may have before flows move off it."""
_FULL_LOAD = 0.9
"""Headers are not planned, so a next hop that is filled to its planned rate would queue while another idles."""
_BUSY_LOAD = 0.6
_LOAD_MEMORY_S = 0.3
_SPREAD_S = 5.0
_MAX_PINS = 4096
_NOISE_MBPS = 1e-6

_MIN_TIMEOUT_S = 0.15
_MAX_TIMEOUT_S = 1.0
_MAX_FLOWS = 1024
_MAX_HELD = 4096
_TCP = struct.Struct("!4xI4xBB")
_SYN_OR_RESET = 0x06
_HALF = 2**31


@dataclass(slots=True)
class _Pin:
    via: int
    spread_until_s: float = -math.inf


class _Multipath:
    """One router's next hops. A flow stays on one while the plan's proportions allow."""

    def __init__(self, hops: list[NextHop], flows: dict[bytes, _Pin]) -> None:
        widest_first = sorted(hops, key=lambda hop: -hop.mbps)
        self.bytes_per_s = {hop.via: hop.mbps * 1e6 / 8 for hop in widest_first}
        self._widest = widest_first[0].via
        self._backlog_s = dict.fromkeys(self.bytes_per_s, 0.0)
        """Each next hop's backlog if it carried `_FULL_LOAD` of its planned rate."""
        self._load = dict.fromkeys(self.bytes_per_s, 0.0)
        """Each next hop's recent traffic, as a fraction of its planned rate."""
        self._chosen_s = -math.inf
        self._flows = flows

    def choose(self, packet: Packet, now_s: float) -> int:
        backlog_s = self._backlog_s
        if len(backlog_s) == 1:
            return self._widest
        self._age(now_s)
        flow, emptiest = packet.flow, min(backlog_s, key=backlog_s.__getitem__)
        pin = self._flows.pop(flow) if flow in self._flows else _Pin(emptiest)
        self._flows[flow] = pin
        if len(self._flows) > _MAX_PINS:
            del self._flows[next(iter(self._flows))]
        if pin.via not in backlog_s or backlog_s[pin.via] - backlog_s[emptiest] > _MAX_EXCESS_S:
            pin.via = emptiest
        # TCP slows to fit one next hop and would never spill over, so spread it. The resequencer restores its order.
        if packet.tcp_at and self._load[pin.via] > _BUSY_LOAD:
            pin.spread_until_s = now_s + _SPREAD_S
        if now_s < pin.spread_until_s:
            pin.via = emptiest
        needed_s = len(packet.data) / self.bytes_per_s[pin.via]
        backlog_s[pin.via] += needed_s
        self._load[pin.via] += needed_s / _LOAD_MEMORY_S
        return pin.via

    def count_reverse(self, via: int, size_bytes: int, now_s: float) -> None:
        if len(self._backlog_s) > 1 and via in self._backlog_s:
            self._age(now_s)
            self._backlog_s[via] += size_bytes / self.bytes_per_s[via]

    def _age(self, now_s: float) -> None:
        passed_s, self._chosen_s = max(0.0, now_s - self._chosen_s), now_s
        # Traffic beyond the next hops' total rate counts against none of them.
        drained_s = max(passed_s * _FULL_LOAD, min(self._backlog_s.values()) - _MAX_EXCESS_S)
        fading = math.exp(-passed_s / _LOAD_MEMORY_S)
        for hop, backlog_s in self._backlog_s.items():
            self._backlog_s[hop] = max(0.0, backlog_s - drained_s)
            self._load[hop] *= fading


class Routes:
    """A node's routes under one plan. Flows keep their next hops from `earlier` where those still exist."""

    def __init__(self, routing: Routing, earlier: "Routes | None") -> None:
        self.address = address = routing.address
        self.hop_limit = routing.hop_limit
        self.is_gateway = routing.gateway
        self._addresses = 1 << 32 - routing.prefix_bits
        self.network = address - address % self._addresses
        self.test_target = self.network + self._addresses - 1
        """The broadcast address. It is no node's and not outside, so even an older gateway drops what is sent to it."""
        wired = {entry.address for entry in routing.backbone}
        self._wired = wired - {address} if address in wired else set()
        self._flows: tuple[dict[bytes, _Pin], dict[bytes, _Pin]] = earlier._flows if earlier else ({}, {})
        near = {neighbour.address for neighbour in routing.neighbours}
        up = _among(routing.up, near | {address} if routing.gateway else near)
        down = _among(routing.down, near)
        self._up, self._down = _multipaths(up, self._flows[0]), _multipaths(down, self._flows[0])
        self._entries = _multipaths(_among(routing.entries, self._wired | {address}), self._flows[1])
        self._rejoins_at = dict(routing.splits)
        self._default_via = address if routing.gateway else max(up, key=lambda hop: hop.mbps).via if up else None
        self.mbps: defaultdict[int, dict[int, float]] = defaultdict(dict)
        """The planned rate by neighbour, then by router."""
        for hop in (*up, *down):
            self.mbps[hop.via][hop.router] = hop.mbps

    def is_outside(self, address: int) -> bool:
        return not OUTSIDE_ADDRESSES <= address - self.network < self._addresses

    def may_be_overtaken(self, packet: Packet) -> bool:
        """Whether the packet's flow may reach this node, where it leaves the mesh, by several paths."""
        return self.address in self._rejoins_at or self._rejoins_at.get(packet.origin) == self.address

    def exit_for(self, packet: Packet) -> int:
        """At a gateway, return the gateway where the packet must leave the mesh."""
        gateway = self._rejoins_at.get(packet.origin)
        return gateway if gateway is not None and gateway in self._wired else self.address

    def gateway_for(self, packet: Packet, now_s: float) -> int | None:
        """At a gateway, return another gateway if the packet must cross the backbone to it."""
        if packet.target in self._wired:
            return packet.target
        multipath = self._entries.get(packet.target)
        via = multipath.choose(packet, now_s) if multipath else None
        return None if via == self.address else via

    def hops_of(self, router: int, down: bool) -> dict[int, float]:
        """Return the planned bytes a second of the router's traffic in one direction, by next hop."""
        multipath = (self._down if down else self._up).get(router)
        return multipath.bytes_per_s if multipath else {}

    def count_downward(self, peer: int, packet: Packet, now_s: float) -> None:
        """Both directions share a route's planned rate, so traffic going up takes what that coming down leaves."""
        if multipath := self._up.get(packet.target):
            multipath.count_reverse(peer, len(packet.data), now_s)

    def next_hop(self, packet: Packet, now_s: float) -> int | None:
        """Set the packet's direction. Return a neighbour, this node if the upward path ends here, or None."""
        packet.downward = packet.target in self._down
        multipath = self._down[packet.target] if packet.downward else self._up.get(packet.origin)
        return multipath.choose(packet, now_s) if multipath else self._default_via


def _among(hops: Iterable[NextHop], nodes: set[int]) -> list[NextHop]:
    return [hop for hop in hops if hop.via in nodes and hop.mbps > _NOISE_MBPS]


def _multipaths(hops: Iterable[NextHop], flows: dict[bytes, _Pin]) -> dict[int, _Multipath]:
    by_router = defaultdict[int, list[NextHop]](list)
    for hop in hops:
        by_router[hop.router].append(hop)
    return {router: _Multipath(router_hops, flows) for router, router_hops in by_router.items()}


@dataclass(slots=True)
class _TcpFlow:
    expected: int
    """The next sequence number, unwrapped."""
    timeout_s: float = _MIN_TIMEOUT_S
    held: list[tuple[int, int, int, Packet]] = field(default_factory=list)
    """A heap of (first byte, tie-break, end, packet)."""


class Resequencer:
    """Reorders TCP packets, which TCP would otherwise treat as lost, and slow down.

    A packet waits for earlier ones about twice as long as recent gaps took to fill.
    """

    def __init__(self, deliver: Callable[[Packet], None]) -> None:
        self._deliver = deliver
        self._flows: dict[bytes, _TcpFlow] = {}
        self._deadlines: list[tuple[float, int, int, _TcpFlow]] = []
        self._order = itertools.count()

    @property
    def next_deadline_s(self) -> float:
        return self._deadlines[0][0] if self._deadlines else math.inf

    def take(self, packet: Packet, now_s: float) -> None:
        data, key, tcp_at = packet.data, packet.flow, packet.tcp_at
        if not tcp_at or len(data) < tcp_at + _TCP.size:
            self._deliver(packet)
            return
        seq, offset, flags = _TCP.unpack_from(data, tcp_at)
        size = len(data) - tcp_at - (offset >> 4) * 4
        flow = self._flows.pop(key, None)
        if flags & _SYN_OR_RESET:
            self._deliver(packet)
            return
        flow = self._flows[key] = flow or _TcpFlow(seq)
        if len(self._flows) > _MAX_FLOWS:
            del self._flows[next(iter(self._flows))]
        start = flow.expected + (seq - flow.expected + _HALF) % (2 * _HALF) - _HALF
        if size <= 0:
            self._deliver(packet)
        elif start > flow.expected and len(self._deadlines) < _MAX_HELD:
            order = next(self._order)
            heapq.heappush(flow.held, (start, order, start + size, packet))
            heapq.heappush(self._deadlines, (now_s + flow.timeout_s, order, start, flow))
        else:
            self._deliver(packet)
            if flow.held and start == flow.expected:
                waited_s = now_s - flow.held[0][-1].queued_s
                flow.timeout_s = min(max(flow.timeout_s, 2 * waited_s), _MAX_TIMEOUT_S)
            self._release(flow, start + size)

    def tick(self, now_s: float) -> None:
        while self.next_deadline_s <= now_s:
            _, _, start, flow = heapq.heappop(self._deadlines)
            if start > flow.expected:
                flow.timeout_s = max(_MIN_TIMEOUT_S, 0.9 * flow.timeout_s)
                self._release(flow, start)

    def _release(self, flow: _TcpFlow, expected: int) -> None:
        flow.expected = max(flow.expected, expected)
        while flow.held and flow.held[0][0] <= flow.expected:
            _, _, end, packet = heapq.heappop(flow.held)
            flow.expected = max(flow.expected, end)
            self._deliver(packet)
