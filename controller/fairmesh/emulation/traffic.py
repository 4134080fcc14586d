"""Traffic from every node to the gateways, moved hop by hop as the medium gives links their turns."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from fairmesh.emulation.queues import Buffers, share_out
from fairmesh.emulation.sources import Source
from fairmesh.model.scenario import Scenario
from fairmesh_agent.messages import Hop
from fairmesh_agent.timetable import Forwarding

QUEUE_FRAMES = 2
"""A frame's traffic may arrive in one burst, while the last frame's still waits for its turn."""

STRAY_SHARE = 0.02
"""The part of a turn kept for traffic that an older plan left behind. It also gets what nobody else uses."""

_UPLINK = ""
"""The next hop of a gateway. No node has this id."""


@dataclass(slots=True)
class _Station:
    id: str
    gateway: bool
    uplink_mbps: float | None
    source: Source | None
    read_table: Callable[[], Forwarding] = dict
    table: Forwarding = field(default_factory=dict)
    """The agent's table, as last read. A gateway's buffers have its uplink besides."""
    buffers: Buffers = field(default_factory=Buffers)
    served_until_s: float = 0.0
    """How far its source has been asked, or its uplink has been run."""


class Traffic:
    def __init__(self, scenario: Scenario, sources: Mapping[str, Source], frame_s: float) -> None:
        self.delivered_mbit = dict.fromkeys(sources, 0.0)
        self.sent_mbit = 0.0
        self.dropped_mbit = 0.0
        self._hold_s = QUEUE_FRAMES * frame_s
        self._stations = {n.id: _Station(n.id, n.gateway, n.uplink_mbps, sources.get(n.id)) for n in scenario.nodes}
        self._capped = {n.id: self._stations[n.id] for n in scenario.nodes if n.gateway and n.uplink_mbps}

    def queued_mbit(self) -> float:
        return sum(station.buffers.held_mbit() for station in self._stations.values())

    def connect(self, node: str, read_table: Callable[[], Forwarding]) -> None:
        """Forward at `node` by the table that its agent holds at each moment."""
        self._stations[node].read_table = read_table

    def disconnect(self, node: str) -> None:
        """The node is off, and what it held is lost."""
        station = self._stations[node]
        self.dropped_mbit += station.buffers.held_mbit()
        station.read_table, station.table, station.buffers = dict, {}, Buffers()

    def resize_queues(self, frame_s: float) -> None:
        self._hold_s = QUEUE_FRAMES * frame_s
        for station in self._stations.values():
            self.dropped_mbit += station.buffers.reroute(station.buffers.table, self._hold_s)

    def carry(self, a: str, b: str, budget_mbit: float, at_s: float) -> None:
        """One turn of a link, which both directions share."""
        one, other = self._stations[a], self._stations[b]
        self._prepare(one, at_s)
        self._prepare(other, at_s)
        queues = one.buffers.by_hop.get(b, []) + other.buffers.by_hop.get(a, [])
        if one.buffers.strays or other.buffers.strays:
            budget_mbit -= self._move_strays(one, other, STRAY_SHARE * budget_mbit, at_s)
        for queue, mbit in share_out(queues, budget_mbit):
            self._arrive(self._stations[queue.hop], queue.origin, mbit, at_s)
            budget_mbit -= mbit
        if one.buffers.strays or other.buffers.strays:
            self._move_strays(one, other, budget_mbit, at_s)

    def run_uplinks(self, until_s: float) -> None:
        for gateway in self._capped.values():
            self._run_uplink(gateway, until_s)

    def _prepare(self, station: _Station, at_s: float) -> None:
        if station.gateway and not station.uplink_mbps:
            return
        buffers = station.buffers
        table, had_route = station.read_table(), buffers.routes(station.id)
        if table is not station.table and table != station.table:
            hops, station.table = set(buffers.by_hop), table
            if station.gateway:
                self._share_uplink(station)
            else:
                self.dropped_mbit += buffers.reroute(table, self._hold_s)
            for gateway in self._capped.values():
                if gateway.id in hops or gateway.id in buffers.by_hop:
                    self._share_uplink(gateway)
        if station.source:
            offered_mbit = station.source.offer_mbit(station.served_until_s, at_s)
            station.served_until_s = at_s
            # What a node makes while it has no route is never sent, or it would later seem to exceed its demand.
            if buffers.routes(station.id) and (had_route or math.isinf(offered_mbit)):
                self.sent_mbit += buffers.accept(station.id, offered_mbit)

    def _move_strays(self, one: _Station, other: _Station, budget_mbit: float, at_s: float) -> float:
        """Strays follow any next hop of the table, since all of them lead to a gateway."""
        sender, receiver = (one, other) if other.id in one.buffers.by_hop else (other, one)
        if receiver.id not in sender.buffers.by_hop:
            return 0.0
        taken = sender.buffers.take_strays(budget_mbit)
        for origin, mbit in taken:
            self._arrive(receiver, origin, mbit, at_s)
        return sum(mbit for _, mbit in taken)

    def _arrive(self, station: _Station, origin: str, mbit: float, at_s: float) -> None:
        if station.gateway:
            if not station.uplink_mbps:
                self.delivered_mbit[origin] += mbit
                return
            self._run_uplink(station, at_s)
        self.dropped_mbit += mbit - station.buffers.accept(origin, mbit)

    def _share_uplink(self, gateway: _Station) -> None:
        """An uplink is shared in the proportions in which the gateway's neighbours are to feed it.

        What the gateway's own table relays to another gateway is left out of it.
        """
        mbps: dict[str, float] = {}
        for station in self._stations.values():
            for queue in station.buffers.by_hop.get(gateway.id, ()):
                mbps[queue.origin] = mbps.get(queue.origin, 0.0) + queue.mbps
        table = dict(gateway.table)
        for origin, rate in mbps.items():
            relayed = table.get(origin, ())
            table[origin] = (*relayed, Hop(origin, _UPLINK, rate - sum(hop.mbps for hop in relayed)))
        self.dropped_mbit += gateway.buffers.reroute(table, self._hold_s)

    def _run_uplink(self, gateway: _Station, until_s: float) -> None:
        budget_mbit = (gateway.uplink_mbps or 0.0) * (until_s - gateway.served_until_s)
        if budget_mbit <= 0:
            return
        gateway.served_until_s = until_s
        taken = gateway.buffers.take_strays(STRAY_SHARE * budget_mbit)
        budget_mbit -= sum(mbit for _, mbit in taken)
        taken += [(q.origin, mbit) for q, mbit in share_out(gateway.buffers.by_hop.get(_UPLINK, []), budget_mbit)]
        for origin, mbit in taken:
            self.delivered_mbit[origin] += mbit
