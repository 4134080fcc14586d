"""Ports: a node's radios in groups, such that each of its channels is served by one group.

The mesh as a planner sees it at one moment: what can carry traffic, and what interferes.

Everything is numbered, for speed. Nodes and channels are positions in the scenario's lists. A *lane* is a link with
one kind of channel. A *pair* is a lane with one of its free channels, as `lane * channel_count + channel`.
A *mode* is a sorted tuple of pairs that can run at once. Each end of a lane draws on the radios of one *port*;
port n is node n's first, and its only one unless its radios differ.
"""

import math
from collections import deque
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fairmesh.interference.model import Ends, InterferenceModel
from fairmesh.model.bitsets import bitset, lowest, members, to_flags, to_table
from fairmesh.model.plan import Pair
from fairmesh.model.scenario import FreeChannels


class RadioGroup(NamedTuple):
    node: int
    radios: tuple[int, ...]
    """Their numbers at the node. Any of them can serve any of the channels."""
    channels: int = -1
    """A bit set of positions in the scenario's list of channels."""
    rate_mbps: float = math.inf


RadioGroups = Mapping[int, list[RadioGroup]]
"""By node. One that is left out has a single port, with all of its radios and channels."""


if TYPE_CHECKING:
    import networkx

Floats = NDArray[np.float64]
Indexes = NDArray[np.intp]
Mode = tuple[int, ...]


class Mesh:
    """Links that cannot help any router reach a gateway are left out."""

    def __init__(self, interference: InterferenceModel, free: FreeChannels, ports: RadioGroups | None = None) -> None:
        ports = ports or {}
        interference = interference.split(port.channels for own in ports.values() for port in own[1:])
        scenario = interference.scenario
        nodes = scenario.nodes
        self.interference = interference
        self.node_ids = [node.id for node in nodes]
        self.channel_ids = [channel.id for channel in scenario.channels]
        self.channel_count = len(self.channel_ids)
        self.radios = [node.radios for node in nodes]
        self.ports = [RadioGroup(n, tuple(range(node.radios))) for n, node in enumerate(nodes)]
        self._more_ports: dict[int, range] = {}
        served = [-1] * len(nodes)
        for n, own in ports.items():
            served[n] = sum(port.channels for port in own)
            if own:
                self.radios[n] = sum(len(port.radios) for port in own)
                self.ports[n] = own[0]
                self._more_ports[n] = range(len(self.ports), len(self.ports) + len(own) - 1)
                self.ports += own[1:]
        self.port_radios = [len(port.radios) for port in self.ports]
        self.weight = [node.weight for node in nodes]
        self.demand_mbps = [math.inf if node.demand_mbps is None else node.demand_mbps for node in nodes]
        self.uplink_mbps = [(node.uplink_mbps or math.inf) if node.gateway else 0.0 for node in nodes]
        self.gateways = [n for n, node in enumerate(nodes) if node.gateway and node.id in free]
        position = interference.channel_index
        self.free = [
            bitset(position[c] for c in scenario.allowed_channels(node).intersection(free.get(node.id, ())))
            for node in nodes
        ]

        usable = [channels & own for channels, own in zip(self.free, served, strict=True)]
        endless = [mbps == math.inf for mbps in self.uplink_mbps]
        lanes = [
            (ends, number, mbps, channels)
            for number, kind in enumerate(interference.kinds)
            for ends, mbps in kind.links.items()
            if (channels := usable[ends[0]] & usable[ends[1]] & kind.channels)
            and not (endless[ends[0]] and endless[ends[1]])
        ]
        self.hops = _hops_from(self.gateways, {lane[0] for lane in lanes}, len(nodes))
        """For each node, the fewest hops to a gateway; -1 when there is no path."""
        lanes = [lane for lane in lanes if self.hops[lane[0][0]] >= 0]
        self.routers = [n for n, node in enumerate(nodes) if not node.gateway and self.hops[n] >= 0]
        self.unreachable = [n for n, node in enumerate(nodes) if not node.gateway and self.hops[n] < 0]

        self.lane_count = len(lanes)
        self.lane_ends: list[Ends] = [lane[0] for lane in lanes]
        self.lane_kind = [lane[1] for lane in lanes]
        self.lane_channels = [lane[3] for lane in lanes]
        """For each lane, a bit set of the channels that are free at both ends."""
        self.lane_mbps = np.array([lane[2] for lane in lanes], dtype=float)
        self.lane_a, self.lane_b = np.array(self.lane_ends, dtype=np.intp).reshape(-1, 2).T
        self.lane_ports = self.lane_ends
        self.port_a, self.port_b = self.lane_a, self.lane_b
        if ports:
            self.lane_ports = [(self.port_of(a, own), self.port_of(b, own)) for (a, b), _, _, own in lanes]
            self.port_a, self.port_b = np.array(self.lane_ports, dtype=np.intp).reshape(-1, 2).T
            rate_mbps = np.array([port.rate_mbps for port in self.ports])
            self.lane_mbps = np.minimum(self.lane_mbps, np.minimum(rate_mbps[self.port_a], rate_mbps[self.port_b]))
        link_keys, self.lane_link = np.unique(self.lane_a * len(nodes) + self.lane_b, return_inverse=True)
        self.link_a, self.link_b = np.divmod(link_keys, len(nodes))
        self.link_count = len(link_keys)
        self._lanes_heard: dict[tuple[int, int], int] = {}

    @cached_property
    def pairs(self) -> list[int]:
        count = self.channel_count
        return [lane * count + channel for lane, free in enumerate(self.lane_channels) for channel in members(free)]

    def port_of(self, node: int, channels: int) -> int:
        """The node's port that serves a bit set of channels of one kind."""
        return next((port for port in self._more_ports.get(node, ()) if self.ports[port].channels & channels), node)

    def within_ports(self, mode: Mode) -> list[Mode]:
        """The mode itself or, if it takes a node's radios for alike when they are not, pieces that can each run."""
        if len(self.ports) == len(self.node_ids):
            return [mode]
        pieces: list[tuple[list[int], list[int]]] = []
        for pair in mode:
            a, b = self.lane_ports[pair // self.channel_count]
            if (piece := next((one for one in pieces if one[1][a] and one[1][b]), None)) is None:
                pieces.append(piece := ([], self.port_radios.copy()))
            pairs, spare = piece
            pairs.append(pair)
            spare[a] -= 1
            spare[b] -= 1
        return [tuple(pairs) for pairs, _ in pieces]

    def named(self, pair: int) -> Pair:
        lane, channel = divmod(pair, self.channel_count)
        a, b = self.lane_ends[lane]
        return Pair(self.node_ids[a], self.node_ids[b], self.channel_ids[channel])

    def numbered(self, a: str, b: str, channel_id: int) -> int | None:
        """The inverse of `named`; None when the mesh has no such pair now."""
        lane = self.lane_of(a, b, channel_id)
        channel = self.interference.channel_index[channel_id]
        return (
            lane * self.channel_count + channel
            if lane is not None and self.lane_channels[lane] >> channel & 1
            else None
        )

    def lane_of(self, a: str, b: str, channel_id: int) -> int | None:
        """The link's lane of the channel's kind, even if that very channel is taken."""
        interference = self.interference
        u, v = interference.index[a], interference.index[b]
        kind = interference.kind_of_channel[interference.channel_index[channel_id]]
        return self._lane_numbers.get(((u, v) if u < v else (v, u), kind))

    def rivals(self, lane: int) -> int:
        """A bit set of the lanes that cannot share a channel with this one, itself included."""
        a, b = self.lane_ends[lane]
        kind = self.lane_kind[lane]
        return self.lanes_heard(a, kind) | self.lanes_heard(b, kind)

    def rivals_among(self, lanes: list[int]) -> NDArray[np.bool_]:
        """`rivals` as a square table, for the few lanes of one kind that a plan is using."""
        hearing = self.interference.kinds[self.lane_kind[lanes[0]]].hearing
        heard = to_table([hearing[a] | hearing[b] for a, b in (self.lane_ends[n] for n in lanes)], len(self.node_ids))
        return heard[:, self.lane_a[lanes]] | heard[:, self.lane_b[lanes]]

    def lanes_heard(self, node: int, kind: int) -> int:
        """A bit set of the lanes of a kind that have an end within the node's hearing."""
        heard = self._lanes_heard.get((node, kind))
        if heard is None:
            heard, touching = 0, self._lanes_touching[kind]
            for other in members(self.interference.kinds[kind].hearing[node]):
                heard |= touching[other]
            self._lanes_heard[node, kind] = heard
        return heard

    def parts(self) -> list[int]:
        """For each lane, the number of its part. Lanes of different parts share no node and cannot interfere."""
        active = [0] * len(self.interference.kinds)
        near = [0] * len(self.node_ids)
        for (a, b), kind in zip(self.lane_ends, self.lane_kind, strict=True):
            active[kind] |= 1 << a | 1 << b
            near[a] |= 1 << b
            near[b] |= 1 << a
        for nodes, kind_of_channel in zip(active, self.interference.kinds, strict=True):
            for node in members(nodes):
                near[node] |= kind_of_channel.hearing[node] & nodes
        part_of: dict[int, int] = {}
        count = 0
        for start, _ in self.lane_ends:
            if start not in part_of:
                seen = frontier = 1 << start
                while frontier:
                    node = lowest(frontier)
                    part_of[node] = count
                    frontier = (frontier ^ 1 << node) | near[node] & ~seen
                    seen |= near[node]
                count += 1
        return [part_of[a] for a, _ in self.lane_ends]

    def contention_graph(self) -> "networkx.Graph":
        """Pairs as vertices, interference as edges. An independent set is a mode only if the radios suffice too."""
        import networkx

        graph = networkx.Graph()
        graph.add_nodes_from(map(self.named, self.pairs))
        count = self.channel_count
        for lane, channels in enumerate(self.lane_channels):
            for other in np.flatnonzero(to_flags(self.rivals(lane), self.lane_count)[:lane]).tolist():
                for channel in members(channels & self.lane_channels[other]):
                    graph.add_edge(self.named(lane * count + channel), self.named(other * count + channel))
        return graph

    @cached_property
    def _lane_numbers(self) -> dict[tuple[Ends, int], int]:
        return {key: lane for lane, key in enumerate(zip(self.lane_ends, self.lane_kind, strict=True))}

    @cached_property
    def _lanes_touching(self) -> list[list[int]]:
        touching = [[0] * len(self.node_ids) for _ in self.interference.kinds]
        for lane, ((a, b), kind) in enumerate(zip(self.lane_ends, self.lane_kind, strict=True)):
            touching[kind][a] |= 1 << lane
            touching[kind][b] |= 1 << lane
        return touching


def _hops_from(sources: list[int], links: set[Ends], node_count: int) -> list[int]:
    neighbours: list[list[int]] = [[] for _ in range(node_count)]
    for a, b in links:
        neighbours[a].append(b)
        neighbours[b].append(a)
    hops = [-1] * node_count
    for source in sources:
        hops[source] = 0
    waiting = deque(sources)
    while waiting:
        node = waiting.popleft()
        for other in neighbours[node]:
            if hops[other] < 0:
                hops[other] = hops[node] + 1
                waiting.append(other)
    return hops
