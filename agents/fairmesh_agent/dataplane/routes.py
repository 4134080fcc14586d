"""Where a packet goes next."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from fairmesh_agent.dataplane import Packet
from fairmesh_agent.protocol.messages import NextHop, Routing

OUTSIDE_ADDRESSES = 256
"""The first addresses of the mesh's network belong to hosts behind the gateways."""

_OVERDRAFT_S = 0.1
"""How far beyond its planned rate a way is used before flows are moved off it."""
_BUSY_LOAD = 0.6
_LOAD_MEMORY_S = 0.3
_SPREAD_S = 5.0
_MOST_FLOWS = 4096
_NOISE_MBPS = 1e-6


@dataclass(slots=True)
class _Pin:
    via: int
    spread_until_s: float = -math.inf


class _Fork:
    """One router's ways on from here. A flow stays on one for as long as that keeps within the plan's proportions."""

    def __init__(self, ways: list[NextHop], flows: dict[bytes, _Pin]) -> None:
        widest_first = sorted(ways, key=lambda way: -way.mbps)
        self._bytes_per_s = {way.via: way.mbps * 1e6 / 8 for way in widest_first}
        self._widest = widest_first[0].via
        self._backlog_s = dict.fromkeys(self._bytes_per_s, 0.0)
        """What would be waiting on each way, if it carried just its planned rate."""
        self._load = dict.fromkeys(self._bytes_per_s, 0.0)
        """What each has lately been given, as a part of its planned rate."""
        self._chosen_s = -math.inf
        self._flows = flows

    def choose(self, packet: Packet, now_s: float) -> int:
        backlog_s = self._backlog_s
        if len(backlog_s) == 1:
            return self._widest
        self._age(now_s)
        flow, least = packet.flow, min(backlog_s, key=backlog_s.__getitem__)
        pin = self._flows.pop(flow) if flow in self._flows else _Pin(least)
        self._flows[flow] = pin
        if len(self._flows) > _MOST_FLOWS:
            del self._flows[next(iter(self._flows))]
        if pin.via not in backlog_s or backlog_s[pin.via] - backlog_s[least] > _OVERDRAFT_S:
            pin.via = least
        # TCP slows to fit its way and never overdraws it, so it would not find the others. Its order is restored.
        if packet.tcp_at and self._load[pin.via] > _BUSY_LOAD:
            pin.spread_until_s = now_s + _SPREAD_S
        if now_s < pin.spread_until_s:
            pin.via = least
        needed_s = len(packet.data) / self._bytes_per_s[pin.via]
        backlog_s[pin.via] += needed_s
        self._load[pin.via] += needed_s / _LOAD_MEMORY_S
        return pin.via

    def _age(self, now_s: float) -> None:
        passed_s, self._chosen_s = max(0.0, now_s - self._chosen_s), now_s
        # Whatever is offered beyond all the ways together is not held against any of them.
        drained_s = max(passed_s, min(self._backlog_s.values()) - _OVERDRAFT_S)
        fading = math.exp(-passed_s / _LOAD_MEMORY_S)
        for way, backlog_s in self._backlog_s.items():
            self._backlog_s[way] = max(0.0, backlog_s - drained_s)
            self._load[way] *= fading


class Routes:
    """By one plan. `earlier` lets flows keep their ways where those still exist."""

    def __init__(self, routing: Routing, earlier: "Routes | None") -> None:
        self.address = own = routing.address
        self.hop_limit = routing.hop_limit
        self._addresses = 1 << 32 - routing.prefix_bits
        self._network = own - own % self._addresses
        wired = {entry.address for entry in routing.backbone}
        self._wired = wired - {own} if own in wired else set()
        self._flows: tuple[dict[bytes, _Pin], dict[bytes, _Pin]] = earlier._flows if earlier else ({}, {})
        near = {neighbour.address for neighbour in routing.neighbours}
        up = _among(routing.up, near | {own} if routing.gateway else near)
        down = _among(routing.down, near)
        self._up, self._down = _forks(up, self._flows[0]), _forks(down, self._flows[0])
        self._entries = _forks(_among(routing.entries, self._wired | {own}), self._flows[1])
        self._meeting_at = dict(routing.splits)
        self._stray_via = own if routing.gateway else max(up, key=lambda way: way.mbps).via if up else None
        self.mbps: defaultdict[int, dict[int, float]] = defaultdict(dict)
        """For each neighbour, what each router is planned to have of the link."""
        for way in (*up, *down):
            self.mbps[way.via][way.router] = way.mbps

    def is_outside(self, address: int) -> bool:
        return not OUTSIDE_ADDRESSES <= address - self._network < self._addresses

    def may_be_overtaken(self, packet: Packet) -> bool:
        """Whether its flow may arrive here, where it leaves the mesh, by several ways."""
        return self.address in self._meeting_at or self._meeting_at.get(packet.origin) == self.address

    def exit_for(self, packet: Packet) -> int:
        """At a gateway: the one at which the packet is to leave the mesh."""
        gateway = self._meeting_at.get(packet.origin)
        return gateway if gateway is not None and gateway in self._wired else self.address

    def gateway_for(self, packet: Packet, now_s: float) -> int | None:
        """At a gateway: another one, if the packet is to go there along the backbone."""
        if packet.target in self._wired:
            return packet.target
        fork = self._entries.get(packet.target)
        via = fork.choose(packet, now_s) if fork else None
        return None if via == self.address else via

    def next_hop(self, packet: Packet, now_s: float) -> int | None:
        """A neighbour; this node, if the packet's way up ends here; or None. Marks the packet's direction."""
        packet.downward = packet.target in self._down
        fork = self._down[packet.target] if packet.downward else self._up.get(packet.origin)
        return fork.choose(packet, now_s) if fork else self._stray_via


def _among(ways: Iterable[NextHop], nodes: set[int]) -> list[NextHop]:
    return [way for way in ways if way.via in nodes and way.mbps > _NOISE_MBPS]


def _forks(ways: Iterable[NextHop], flows: dict[bytes, _Pin]) -> dict[int, _Fork]:
    by_router = defaultdict[int, list[NextHop]](list)
    for way in ways:
        by_router[way.router].append(way)
    return {router: _Fork(own, flows) for router, own in by_router.items()}
