"""The planner's snapshot of the mesh: what can carry traffic, and what interferes."""

import math
from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fairmesh.interference.model import InterferenceModel
from fairmesh.interference.power import Ends
from fairmesh.interference.rates import LaneRates, common_rate_mbps
from fairmesh.model.bitsets import bitset, from_flags, lowest, members, to_flags, to_matrix
from fairmesh.model.plan import Cell, Pair
from fairmesh.model.scenario import FreeChannels, Radio

if TYPE_CHECKING:
    import networkx

    from fairmesh.interference.link_sets import ChannelGroup


class RadioGroup(NamedTuple):
    """Interchangeable radios of one node. Each of a node's channels is served by one group."""

    node: int
    radios: tuple[int, ...]
    """The radios' numbers at the node."""
    channels: int = -1
    """A bit set of positions in the scenario's list of channels."""
    ability: Radio = Radio()
    """That of any of the radios, which all carry the same."""


RadioGroups = Mapping[int, list[RadioGroup]]
"""The groups by node. A node that is left out has one group, with all its radios and channels."""


Floats = NDArray[np.float64]
Indexes = NDArray[np.intp]
Mode = tuple[int, ...]


class Mesh:
    """The links that can help a router reach a gateway now, numbered for speed.

    Nodes and channels are numbered by their position in the scenario. A *lane* is a link with the channels of one
    class on which its delivery is the same.
    A *pair* is a lane with one of its free channels, numbered `lane * channel_count + channel`. A *mode* is a sorted
    tuple of pairs that can be on the air together. Each end of a lane takes a radio from one *radio group*; group n
    is node n's first, and its only one unless its radios differ.

    Under summed power, each pair of a mode has the fastest rate that the others leave it, and `lane_mbps` is what a
    lane supplies alone. Pairs with no conflict may still drown each other; the planner splits such a mode.

    Attributes:
        node_ids: Each node's id.
        channel_ids: Each channel's id.
        channel_count: The number of channels.
        radios: Each node's number of radios.
        gateways: The gateways that are up.
        routers: The routers that can reach a gateway.
        hops: Each node's fewest hops to a gateway, or -1 if it has no path.
        lane_count: The number of lanes.
        lane_ends: Each lane's two nodes.
        lane_mbps: What each lane supplies in Mb/s: the rate that its radios carry, times its delivery.
        lane_delivery: The chance that a frame arrives on each lane, which is above 0.
        lane_radio_groups: The radio groups at each lane's two ends.
        group_radios: Each radio group's number of radios.
        lane_ports: The name of `lane_radio_groups` in release 0.1.0.
        port_radios: The name of `group_radios` in release 0.1.0.
    """

    def __init__(
        self, interference: InterferenceModel, free: FreeChannels, radio_groups: RadioGroups | None = None
    ) -> None:
        radio_groups = radio_groups or {}
        interference = interference.split(group.channels for at_node in radio_groups.values() for group in at_node[1:])
        scenario = interference.scenario
        nodes = scenario.nodes
        self.interference = interference
        self.node_ids = [node.id for node in nodes]
        self.channel_ids = [channel.id for channel in scenario.channels]
        self.channel_count = len(self.channel_ids)
        self.radios = [node.radios for node in nodes]
        self.radio_groups = [RadioGroup(n, tuple(range(node.radios))) for n, node in enumerate(nodes)]
        self._more_groups: dict[int, range] = {}
        served = [-1] * len(nodes)
        for n, at_node in radio_groups.items():
            served[n] = sum(group.channels for group in at_node)
            if at_node:
                self.radios[n] = sum(len(group.radios) for group in at_node)
                self.radio_groups[n] = at_node[0]
                self._more_groups[n] = range(len(self.radio_groups), len(self.radio_groups) + len(at_node) - 1)
                self.radio_groups += at_node[1:]
        self.group_radios = [len(group.radios) for group in self.radio_groups]
        self.weight = [node.weight for node in nodes]
        self.demand_mbps = [math.inf if node.demand_mbps is None else node.demand_mbps for node in nodes]
        self.uplink_mbps = [(node.uplink_mbps or math.inf) if node.gateway else 0.0 for node in nodes]
        self.gateways = [n for n, node in enumerate(nodes) if node.gateway and node.id in free]
        position = interference.channel_index
        self.free = [
            bitset(position[c] for c in scenario.allowed_channels(node).intersection(free.get(node.id, ())))
            for node in nodes
        ]

        usable = [channels & tunable for channels, tunable in zip(self.free, served, strict=True)]
        unlimited = [mbps == math.inf for mbps in self.uplink_mbps]
        lanes = [
            (ends, number, mbps, shared & alike, delivery, alike)
            for number, channel_class in enumerate(interference.channel_classes)
            for ends, mbps in channel_class.links.items()
            if (shared := usable[ends[0]] & usable[ends[1]] & channel_class.channels)
            and not (unlimited[ends[0]] and unlimited[ends[1]])
            for delivery, alike in interference.channels_by_delivery(ends, channel_class.channels)
            if shared & alike
        ]
        if interference.power and radio_groups:
            lanes = [(*lane[:2], mbps, *lane[3:]) for lane in lanes if (mbps := self._common_mbps(*lane[:4]))]
        self.hops = _hops_from(self.gateways, {lane[0] for lane in lanes}, len(nodes))
        lanes = [lane for lane in lanes if self.hops[lane[0][0]] >= 0]
        self.routers = [n for n, node in enumerate(nodes) if not node.gateway and self.hops[n] >= 0]
        self.unreachable = [n for n, node in enumerate(nodes) if not node.gateway and self.hops[n] < 0]

        self.lane_count = len(lanes)
        self.lane_ends: list[Ends] = [lane[0] for lane in lanes]
        self.lane_class = [lane[1] for lane in lanes]
        self.lane_channels = [lane[3] for lane in lanes]
        """For each lane, a bit set of the channels that are free at both ends."""
        self._lane_spans = [lane[5] for lane in lanes]
        """Like `lane_channels`, with those that are taken."""
        self.lane_delivery = np.array([lane[4] for lane in lanes], dtype=float)
        carried_mbps = [lane[2] for lane in lanes]
        self.lane_a, self.lane_b = np.array(self.lane_ends, dtype=np.intp).reshape(-1, 2).T
        self.lane_radio_groups = self.lane_ends
        self.group_a, self.group_b = self.lane_a, self.lane_b
        if radio_groups:
            self.lane_radio_groups = [(self.group_of(a, on), self.group_of(b, on)) for (a, b), _, _, on, *_ in lanes]
            self.group_a, self.group_b = np.array(self.lane_radio_groups, dtype=np.intp).reshape(-1, 2).T
            carried_by = [cache(group.ability.carried_mbps) for group in self.radio_groups]
            carried_mbps = [
                min(carried_by[a](mbps), carried_by[b](mbps))
                for (a, b), mbps in zip(self.lane_radio_groups, carried_mbps, strict=True)
            ]
        self.lane_mbps = np.array(carried_mbps, dtype=float) * self.lane_delivery
        self.lane_ports = self.lane_radio_groups
        self.port_radios = self.group_radios
        link_keys, self.lane_link = np.unique(self.lane_a * len(nodes) + self.lane_b, return_inverse=True)
        self.link_a, self.link_b = np.divmod(link_keys, len(nodes))
        self.link_count = len(link_keys)
        self._near_cache: dict[tuple[int, int], int] = {}
        self.rates = LaneRates(self, interference.power, [lane[2] for lane in lanes]) if interference.power else None

    def _common_mbps(self, ends: Ends, _: int, mbps: float, channels: int) -> float:
        return common_rate_mbps(mbps, *(self.radio_groups[self.group_of(end, channels)].ability for end in ends))

    @cached_property
    def channel_groups(self) -> "list[ChannelGroup]":
        """Under summed power, the link sets that are known for each channel."""
        from fairmesh.interference.link_sets import channel_groups

        assert self.rates
        return channel_groups(self, self.rates)

    def supplies_mbps(self, modes: Sequence[Mode]) -> Floats:
        """Find what each pair supplies in its mode.

        Args:
            modes: Tuples of `pairs`.

        Returns:
            The Mb/s of all their pairs, in one row. It is 0 for a pair that summed power drowns.
        """
        if self.rates:
            return self.rates.of_modes(modes)[1]
        return np.asarray(self.lane_mbps[np.fromiter(chain.from_iterable(modes), np.intp) // self.channel_count])

    @cached_property
    def pairs(self) -> list[int]:
        """All pairs that can carry traffic now."""
        count = self.channel_count
        return [lane * count + channel for lane, free in enumerate(self.lane_channels) for channel in members(free)]

    def group_of(self, node: int, channels: int) -> int:
        """Return the node's radio group that serves a bit set of channels of one class."""
        groups = self._more_groups.get(node, ())
        return next((group for group in groups if self.radio_groups[group].channels & channels), node)

    def split_to_fit_radios(self, mode: Mode) -> list[Mode]:
        """Split a mode into pieces that each fit the radio groups."""
        if len(self.radio_groups) == len(self.node_ids):
            return [mode]
        pieces: list[tuple[list[int], list[int]]] = []
        for pair in mode:
            a, b = self.lane_radio_groups[pair // self.channel_count]
            if (piece := next((one for one in pieces if one[1][a] and one[1][b]), None)) is None:
                pieces.append(piece := ([], self.group_radios.copy()))
            pairs, spare = piece
            pairs.append(pair)
            spare[a] -= 1
            spare[b] -= 1
        return [tuple(pairs) for pairs, _ in pieces]

    def named(self, pair: int) -> Pair:
        """Return the ids of a pair's two nodes and its channel.

        Args:
            pair: One of `pairs`.
        """
        lane, channel = divmod(pair, self.channel_count)
        a, b = self.lane_ends[lane]
        return Pair(self.node_ids[a], self.node_ids[b], self.channel_ids[channel])

    def numbered(self, a: str, b: str, channel_id: int) -> int | None:
        """Translate ids into a pair's number.

        Args:
            a: The id of one end.
            b: The id of the other end.
            channel_id: The channel's id.

        Returns:
            The pair, or None if it cannot carry traffic now.

        Raises:
            KeyError: The scenario has no such node or channel.
        """
        lane = self.lane_of(a, b, channel_id)
        channel = self.interference.channel_index[channel_id]
        if lane is None or not self.lane_channels[lane] >> channel & 1:
            return None
        return lane * self.channel_count + channel

    def surviving_modes(self, modes: Sequence[Sequence[Pair | Cell]]) -> list[Mode]:
        """Number the pairs of each mode or slot, leaving out those that are gone."""
        pair_of = {use: self.numbered(*use[:3]) for use in set().union(*modes)}
        return [tuple(pair for use in mode if (pair := pair_of[use]) is not None) for mode in modes]

    def lane_of(self, a: str, b: str, channel_id: int) -> int | None:
        """Return the link's lane for the channel, even if that channel is taken."""
        interference = self.interference
        u, v = interference.index[a], interference.index[b]
        channel = interference.channel_index[channel_id]
        lanes = self._lanes_of_link.get((u, v) if u < v else (v, u), ())
        return next((lane for lane in lanes if self._lane_spans[lane] >> channel & 1), None)

    def conflicts(self, lane: int) -> int:
        """Find the lanes that can never share a channel with a lane.

        Args:
            lane: The lane's number.

        Returns:
            An integer with bit n set for each such lane n, the lane itself included.
        """
        if self.rates:
            return from_flags(self.rates.conflict_matrix(np.array([lane]), np.arange(self.lane_count))[0])
        a, b = self.lane_ends[lane]
        channel_class = self.lane_class[lane]
        return self._lanes_near(a, channel_class) | self._lanes_near(b, channel_class)

    def rivals(self, lane: int) -> int:
        """Return `conflicts(lane)`, under its name in release 0.1.0.

        Args:
            lane: The lane's number.
        """
        return self.conflicts(lane)

    def conflict_matrix(self, lanes: list[int]) -> NDArray[np.bool_]:
        """Return `conflicts` as a square table, for a few lanes of one class."""
        if self.rates:
            return self.rates.conflict_matrix(np.array(lanes), np.array(lanes))
        hearing = self.interference.channel_classes[self.lane_class[lanes[0]]].hearing
        heard = to_matrix([hearing[a] | hearing[b] for a, b in (self.lane_ends[n] for n in lanes)], len(self.node_ids))
        return heard[:, self.lane_a[lanes]] | heard[:, self.lane_b[lanes]]

    def _lanes_near(self, node: int, channel_class: int) -> int:
        """Return a bit set of the class's lanes with an end that the node hears."""
        if (heard := self._near_cache.get((node, channel_class))) is None:
            heard, touching = 0, self._lanes_touching[channel_class]
            for other in members(self.interference.channel_classes[channel_class].hearing[node]):
                heard |= touching[other]
            self._near_cache[node, channel_class] = heard
        return heard

    def parts(self) -> list[int]:
        """Number the mesh's independent parts, by lane. Lanes of different parts share no node and cannot interfere."""
        if self.rates:
            return [0] * self.lane_count
        active = [0] * len(self.interference.channel_classes)
        near = [0] * len(self.node_ids)
        for (a, b), number in zip(self.lane_ends, self.lane_class, strict=True):
            active[number] |= 1 << a | 1 << b
            near[a] |= 1 << b
            near[b] |= 1 << a
        for nodes, channel_class in zip(active, self.interference.channel_classes, strict=True):
            for node in members(nodes):
                near[node] |= channel_class.hearing[node] & nodes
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
        """Build the conflict graph. An independent set of it is a mode only if the radios suffice too.

        Returns:
            A graph of the named pairs, with an edge where two interfere.
        """
        import networkx

        graph = networkx.Graph()
        graph.add_nodes_from(map(self.named, self.pairs))
        count = self.channel_count
        for lane, channels in enumerate(self.lane_channels):
            for other in np.flatnonzero(to_flags(self.conflicts(lane), self.lane_count)[:lane]).tolist():
                for channel in members(channels & self.lane_channels[other]):
                    graph.add_edge(self.named(lane * count + channel), self.named(other * count + channel))
        return graph

    @cached_property
    def _lanes_of_link(self) -> dict[Ends, list[int]]:
        lanes: dict[Ends, list[int]] = {}
        for lane, ends in enumerate(self.lane_ends):
            lanes.setdefault(ends, []).append(lane)
        return lanes

    @cached_property
    def _lanes_touching(self) -> list[list[int]]:
        touching = [[0] * len(self.node_ids) for _ in self.interference.channel_classes]
        for lane, ((a, b), channel_class) in enumerate(zip(self.lane_ends, self.lane_class, strict=True)):
            touching[channel_class][a] |= 1 << lane
            touching[channel_class][b] |= 1 << lane
        return touching


def _hops_from(sources: list[int], links: set[Ends], node_count: int) -> list[int]:
    neighbours: list[list[int]] = [[] for _ in range(node_count)]
    for a, b in links:
        neighbours[a].append(b)
        neighbours[b].append(a)
    hops = [-1] * node_count
    for source in sources:
        hops[source] = 0
    waiting = list(sources)
    for node in waiting:
        for other in neighbours[node]:
            if hops[other] < 0:
                hops[other] = hops[node] + 1
                waiting.append(other)
    return hops
