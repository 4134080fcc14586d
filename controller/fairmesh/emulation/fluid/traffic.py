"""Traffic between the routers and the gateways, moved hop by hop as the medium gives links their turns."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from fairmesh.emulation.fluid.queues import EPSILON_MBIT, Buffers, Queue, share_out
from fairmesh.emulation.fluid.sources import ConstantRate, Saturating, TrafficSource
from fairmesh.model.scenario import Node, Scenario
from fairmesh.results.counters import TrafficCounters
from fairmesh_agent.protocol.messages import Hop
from fairmesh_agent.runtime.timetable import Forwarding

QUEUE_FRAMES = 2
"""A frame's traffic may arrive in one burst, while the last frame's still waits for its turn."""

STRAY_SHARE = 0.02
"""The part of a turn kept for traffic that an older plan left behind. It also gets what nobody else uses."""

_UPLINK = ""
"""The next hop of a gateway. No node has this id."""


@dataclass(slots=True)
class _RouterFlow:
    """One router's traffic in one direction."""

    router: str
    source: TrafficSource
    counters: TrafficCounters
    origin: Buffers
    """Where it is offered while it has no route. It waits there only if that node is on and has a queue size."""
    origin_is_on: bool = True
    polled_until_s: float = 0.0
    entries: list[tuple[Buffers, float]] = field(default_factory=list)
    """The buffers where it enters the mesh, each with its share. Empty while there is no route."""


class _FluidNode:
    def __init__(self, node: Node, up: Mapping[str, TrafficCounters], down: Mapping[str, TrafficCounters]) -> None:
        self.id, self.gateway, self.uplink_mbps = node.id, node.gateway, node.uplink_mbps
        self.is_sink = node.gateway and not node.uplink_mbps
        self.read_table: Callable[[], Forwarding] = dict
        self.table: Forwarding = {}
        """The agent's table, as last read. A gateway's buffers add its uplink to it."""
        self.links = defaultdict[str, TrafficCounters](TrafficCounters)
        self.up = Buffers(up, self.links, size_mbit=node.queue_mbit, own=node.id)
        self.down = Buffers(down, self.links, down=True, size_mbit=node.queue_mbit)
        self.uplink_run_until_s = 0.0


class FluidTraffic:
    def __init__(
        self,
        scenario: Scenario,
        sources: Mapping[str, TrafficSource],
        frame_s: float,
        down_sources: Mapping[str, TrafficSource] | None = None,
    ) -> None:
        self.up = {router: TrafficCounters() for router in sources}
        self.down = {router: TrafficCounters() for router in down_sources or {}}
        self.sent_mbit = 0.0
        self._hold_s = QUEUE_FRAMES * frame_s
        self._stations = {node.id: _FluidNode(node, self.up, self.down) for node in scenario.nodes}
        gateway = self._stations[max(scenario.nodes, key=lambda node: node.gateway).id]
        self._up = {r: _RouterFlow(r, source, self.up[r], self._stations[r].up) for r, source in sources.items()}
        self._down = {r: _RouterFlow(r, s, self.down[r], gateway.down) for r, s in (down_sources or {}).items()}
        self._sized = [flow for flow in (*self._up.values(), *self._down.values()) if flow.origin.size_mbit]
        self._relays = [station for station in self._stations.values() if not station.is_sink]
        self._capped = [self._stations[node.id] for node in scenario.nodes if node.gateway and node.uplink_mbps]

    @property
    def delivered_mbit(self) -> dict[str, float]:
        return {router: counters.delivered_mbit for router, counters in self.up.items()}

    @property
    def dropped_mbit(self) -> float:
        """Traffic that was sent and then dropped. What a source could not send is only in its counters."""
        return sum(station.up.dropped_mbit + station.down.dropped_mbit for station in self._stations.values())

    def queued_mbit(self) -> float:
        return sum(queue.mbit for _, queue in self.queues())

    def queues(self) -> Iterator[tuple[str, Queue]]:
        """Every queue, with the node that holds it."""
        for node, station in self._stations.items():
            for buffers in (station.up, station.down):
                for queue in buffers.queues():
                    yield node, queue

    def links(self) -> dict[tuple[str, str], TrafficCounters]:
        """Return the counters of every link that a table has ever named, by sender and receiver."""
        return {
            (node, peer): counters
            for node, station in self._stations.items()
            for peer, counters in sorted(station.links.items())
            if peer != _UPLINK
        }

    def buffers(self, node: str) -> tuple[Buffers, Buffers]:
        """Return the node's buffers going up and going down."""
        station = self._stations[node]
        return station.up, station.down

    def link(self, node: str, peer: str) -> TrafficCounters | None:
        return self._stations[node].links.get(peer)

    def flow_up(self, node: str) -> _RouterFlow | None:
        """Return None for a gateway."""
        return self._up.get(node)

    def saturates(self, queue: Queue) -> bool:
        flow = (self._down if queue.down else self._up).get(queue.router)
        return flow is not None and type(flow.source) is Saturating

    def is_plain(self, nodes: Iterable[str]) -> bool:
        """Whether traffic only goes up, and each of these nodes is a sink or a router with a steady source.

        The routers must also have routes, be following their latest tables, and hold no strays.
        """
        for station in map(self._stations.__getitem__, nodes):
            flow = self._up.get(station.id)
            is_steady = flow and flow.entries and type(flow.source) in (Saturating, ConstantRate)
            is_settled = station.read_table() is station.table and not station.up.strays
            if not station.is_sink and not (is_steady and is_settled):
                return False
        return not self._down

    def entries(self, router: str, down: bool) -> list[tuple[Buffers, float]]:
        """Return where a router's traffic is offered, each place with its share."""
        flow = (self._down if down else self._up)[router]
        return flow.entries or [(flow.origin, 1.0)]

    def connect(self, node: str, read_table: Callable[[], Forwarding], at_s: float = 0.0) -> None:
        """Forward at `node` by the table that its agent holds at each moment."""
        station = self._stations[node]
        station.read_table = read_table
        for flow in self._sized:
            if flow.origin in (station.up, station.down) and not flow.origin_is_on:
                self._poll_source(flow, at_s)
                flow.origin_is_on = True

    def disconnect(self, node: str) -> None:
        """Switch the node off, which loses its queued traffic."""
        station = self._stations[node]
        station.read_table, station.table = dict, {}
        station.up.clear()
        station.down.clear()
        for sized in self._sized:
            sized.origin_is_on &= sized.origin not in (station.up, station.down)
        if flow := self._up.get(node):
            flow.entries = []
        for flow in self._down.values():
            flow.entries = [entry for entry in flow.entries if entry[0] is not station.down]
        self._reverse_routes()

    def resize_queues(self, frame_s: float) -> None:
        self._hold_s = QUEUE_FRAMES * frame_s
        for station in self._stations.values():
            for buffers in (station.up, station.down):
                buffers.reroute(buffers.table, self._hold_s)

    def waiting_mbit(self, a: str, b: str, at_s: float) -> tuple[float, float]:
        """Return what would cross from `a` to `b`, and back, in a turn without limit."""
        one, other = self._stations[a], self._stations[b]
        ready = self._ready_between(one, other, at_s)
        there_mbit, back_mbit = (
            sum(mbit for queue, mbit in ready if queue.hop == hop)
            + sum(stray.mbit for stray in sender.up.strays.values() if hop in sender.up.by_hop)
            for sender, hop in ((one, b), (other, a))
        )
        return there_mbit, back_mbit

    def carry(self, a: str, b: str, budget_mbit: float, at_s: float) -> tuple[float, float]:
        """Move traffic for one turn of a link, which both directions share. Return what crossed to `b`, and back."""
        one, other = self._stations[a], self._stations[b]
        ready = self._ready_between(one, other, at_s)
        there_mbit = back_mbit = 0.0
        if there := one.links.get(b):
            there.offered_mbit += budget_mbit
            there_mbit = there.delivered_mbit
        if back := other.links.get(a):
            back.offered_mbit += budget_mbit
            back_mbit = back.delivered_mbit
        if one.up.strays or other.up.strays:
            budget_mbit -= self._move_strays(one, other, STRAY_SHARE * budget_mbit, at_s)
        for queue, mbit in share_out(ready, budget_mbit):
            self._cross(queue.link, other if queue.hop == b else one, queue, mbit, at_s)
            budget_mbit -= mbit
        if one.up.strays or other.up.strays:
            self._move_strays(one, other, budget_mbit, at_s)
        return there.delivered_mbit - there_mbit if there else 0.0, back.delivered_mbit - back_mbit if back else 0.0

    def run_uplinks(self, until_s: float) -> None:
        for gateway in self._capped:
            self._run_uplink(gateway, until_s)

    def run_sources(self, until_s: float) -> None:
        """Poll all sources. Otherwise one is polled only when its traffic has a turn."""
        for station in self._relays:
            self._prepare(station, until_s)
        for flow in self._down.values():
            self._poll_source(flow, until_s)

    def run_sized_sources(self, until_s: float) -> None:
        """Poll the sources whose queues have a size, so that one with no turn shows its backlog."""
        for flow in self._sized:
            self._poll_source(flow, until_s)

    def _ready_between(self, one: _FluidNode, other: _FluidNode, at_s: float) -> list[tuple[Queue, float]]:
        if not one.is_sink:
            self._prepare(one, at_s)
        if not other.is_sink:
            self._prepare(other, at_s)
        queues = one.up.by_hop.get(other.id, []) + other.up.by_hop.get(one.id, [])
        if self._down:
            queues += self._going_down(one, other.id, at_s) + self._going_down(other, one.id, at_s)
        return [(queue, self._ready_mbit(queue, other if queue.hop == other.id else one, at_s)) for queue in queues]

    def _ready_mbit(self, queue: Queue, receiver: _FluidNode, at_s: float) -> float:
        """Like TCP, a saturating source sends what its path takes. It would otherwise flood every hop's spare cells."""
        if receiver.is_sink or queue.mbit <= EPSILON_MBIT or not self.saturates(queue):
            return queue.mbit
        if receiver.gateway:
            self._run_uplink(receiver, at_s)
        return min(queue.mbit, (receiver.down if queue.down else receiver.up).wanted_mbit(queue.router))

    def _prepare(self, station: _FluidNode, at_s: float) -> None:
        if station.read_table() is not station.table and self._follow_table(station, at_s) and self._down:
            # Read all tables, since half of a new plan would leave traffic going down with no next hop.
            for other in self._relays:
                self._follow_table(other, at_s)
            self._reverse_routes(at_s)
        if flow := self._up.get(station.id):
            self._poll_source(flow, at_s)

    def _follow_table(self, station: _FluidNode, at_s: float) -> bool:
        """Reroute by the agent's table, and return whether it had changed."""
        old, station.table = station.table, station.read_table()
        if station.table == old:
            return False
        if flow := self._up.get(station.id):
            self._poll_source(flow, at_s)
        hops = set(station.up.by_hop)
        if station.gateway:
            self._share_uplink(station)
        else:
            station.up.reroute(station.table, self._hold_s)
        if flow:
            flow.entries = [(station.up, 1.0)] if station.id in station.up.by_router else []
        for gateway in self._capped:
            if gateway.id in hops or gateway.id in station.up.by_hop:
                self._share_uplink(gateway)
        return True

    def _reverse_routes(self, at_s: float = 0.0) -> None:
        """Route the traffic down to each router along its routes up, reversed."""
        tables: dict[str, dict[str, tuple[Hop, ...]]] = {node: {} for node in self._stations}
        for router, flow in self._down.items():
            self._poll_source(flow, at_s)
            leaving_mbps = defaultdict[str, float](float)
            for station in self._stations.values():
                for hop in station.table.get(router, ()):
                    table = tables[hop.peer]
                    table[router] = (*table.get(router, ()), Hop(router, station.id, hop.mbps))
                    leaving_mbps[hop.peer] += hop.mbps
                    leaving_mbps[station.id] -= hop.mbps
            exits = {n: mbps for n, mbps in leaving_mbps.items() if self._stations[n].gateway and mbps > EPSILON_MBIT}
            flow.entries = [(self._stations[n].down, mbps / sum(exits.values())) for n, mbps in exits.items()]
        for node, table in tables.items():
            if table != self._stations[node].down.table:
                self._stations[node].down.reroute(table, self._hold_s)
        for station in self._stations.values():
            # What waits at one gateway crosses the wire to those that now have a route.
            for router in [r for r in station.down.unrouted if station.gateway and self._down[r].entries]:
                queue = station.down.unrouted.pop(router)
                for buffers, share in self._down[router].entries:
                    buffers.relay(router, queue.mbit * share, queue.created_s, queue.entered_s)

    def _going_down(self, station: _FluidNode, hop: str, at_s: float) -> list[Queue]:
        queues = station.down.by_hop.get(hop, [])
        if station.gateway:
            for queue in queues:
                self._poll_source(self._down[queue.router], at_s)
        return queues

    def _poll_source(self, flow: _RouterFlow, until_s: float) -> None:
        from_s = flow.polled_until_s
        if until_s > from_s:
            flow.polled_until_s = until_s
        else:
            until_s = from_s
        offered_mbit = flow.source.offer_mbit(from_s, until_s)
        flow.counters.offered_mbit += offered_mbit
        for buffers, part in flow.entries:
            self.sent_mbit += buffers.admit(flow.router, offered_mbit * part, from_s, until_s)
        if flow.entries:
            return
        if flow.origin.size_mbit and flow.origin_is_on:
            self.sent_mbit += flow.origin.admit(flow.router, offered_mbit, from_s, until_s)
        # What a node makes while it has no route is never sent, or it would later seem to exceed its demand.
        elif offered_mbit < math.inf:
            flow.origin.refuse(flow.router, offered_mbit)

    def _move_strays(self, one: _FluidNode, other: _FluidNode, budget_mbit: float, at_s: float) -> float:
        """Strays follow any next hop of the table, since all of them lead to a gateway."""
        sender, receiver = (one, other) if other.id in one.up.by_hop else (other, one)
        if receiver.id not in sender.up.by_hop:
            return 0.0
        taken = sender.up.take_strays(budget_mbit)
        for queue, mbit in taken:
            self._cross(sender.links[receiver.id], receiver, queue, mbit, at_s)
        return sum(mbit for _, mbit in taken)

    def _cross(self, link: TrafficCounters, receiver: _FluidNode, queue: Queue, mbit: float, at_s: float) -> None:
        link.delivered_mbit += mbit
        link.waited_mbit_s += mbit * (at_s - queue.entered_s)
        if queue.down:
            if receiver.id == queue.router:
                receiver.down.deliver(queue, mbit, at_s)
            else:
                receiver.down.relay(queue.router, mbit, queue.created_s, at_s)
        elif receiver.is_sink:
            receiver.up.deliver(queue, mbit, at_s)
        else:
            if receiver.gateway:
                self._run_uplink(receiver, at_s)
            receiver.up.relay(queue.router, mbit, queue.created_s, at_s)

    def _share_uplink(self, gateway: _FluidNode) -> None:
        """Share the uplink by the rates planned into the gateway, less what it relays to another gateway."""
        mbps = defaultdict[str, float](float)
        for station in self._stations.values():
            for queue in station.up.by_hop.get(gateway.id, ()):
                mbps[queue.router] += queue.mbps
        table = dict(gateway.table)
        for origin, rate in mbps.items():
            relayed = table.get(origin, ())
            table[origin] = (*relayed, Hop(origin, _UPLINK, rate - sum(hop.mbps for hop in relayed)))
        gateway.up.reroute(table, self._hold_s)

    def _run_uplink(self, gateway: _FluidNode, until_s: float) -> None:
        from_s, uplink_mbps = gateway.uplink_run_until_s, gateway.uplink_mbps
        if until_s <= from_s or not uplink_mbps:
            return
        gateway.uplink_run_until_s, budget_mbit = until_s, uplink_mbps * (until_s - from_s)
        taken = gateway.up.take_strays(STRAY_SHARE * budget_mbit)
        ready = [(queue, queue.mbit) for queue in gateway.up.by_hop.get(_UPLINK, [])]
        taken += share_out(ready, budget_mbit - sum(mbit for _, mbit in taken))
        midway_s = from_s + sum(mbit for _, mbit in taken) / uplink_mbps / 2
        for queue, mbit in taken:
            gateway.up.deliver(queue, mbit, midway_s)
