"""Which links exist, and what rates a set of them keeps on the air. Primary users play no part in this."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from fairmesh.interference.power import Ends, SummedPower
from fairmesh.model.bitsets import bitset, from_flags, members
from fairmesh.model.links import ends_of
from fairmesh.model.plan import Cell
from fairmesh.model.scenario import MIN_DELIVERY, Channel, Node, Scenario, distance_m
from fairmesh_agent.protocol.messages import Band

_MAX_UNEVEN_SHARE = 0.2
"""Of a class's pairs. Dividing a class multiplies the lanes of every link, so a few uneven links do not do it."""

PairLike = tuple[str, str, int]
"""The ids of a link's two ends and of a channel."""


@dataclass(frozen=True)
class ChannelClass:
    """Channels with the same capacity and ranges, which differ only in where they are free."""

    channels: int
    """A bit set of positions in the scenario's list of channels."""
    links: dict[Ends, float]
    """Capacity in Mb/s, by node indexes with the lower first."""
    hearing: list[int]
    """For each node, a bit set of the nodes that it hears, itself included."""


@dataclass(frozen=True, slots=True)
class _Footprint:
    """A pair's rate when it is alone on the air, with bit sets of its ends and of the nodes that hear them."""

    channel: int
    mbps: float
    ends: int
    heard_by: int

    def disturbs(self, other: "_Footprint") -> bool:
        return self.channel == other.channel and bool(self.heard_by & other.ends)


class InterferenceModel:
    """Two links on one channel conflict if an end of one hears an end of the other.

    Under summed power, links that do not conflict still lower each other's rates, and a link's own rate is that
    with no disturbance.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.index = {node.id: number for number, node in enumerate(scenario.nodes)}
        self.channel_index = {channel.id: number for number, channel in enumerate(scenario.channels)}
        self.power = SummedPower(scenario, scenario.radio) if scenario.radio else None
        self._allowed = [scenario.allowed_channels(node) for node in scenario.nodes]
        placed = [(n, node.x, node.y, node.z) for n, node in enumerate(scenario.nodes) if node.x is not None]
        table = np.array(placed, dtype=float).reshape(-1, 4)
        self._placed, self._points = table[:, 0].astype(int), table[:, 1:]
        self._tree = KDTree(self._points)
        self._close: dict[float, NDArray[np.int_]] = {}
        self._hearing: dict[float, list[int]] = {}
        self._footprints: dict[PairLike, _Footprint] = {}
        self._stated = {
            self._ends(link.a, link.b): link.delivery for link in scenario.links or () if link.delivery != 1
        }
        self._measured = {self._ends(link.a, link.b): link.delivery for link in scenario.measured_links}

        alike: dict[object, list[int]] = {}
        for number, channel in enumerate(scenario.channels):
            reach = self.power.table_key(channel.id) if self.power else (channel.range_m, channel.interference_range_m)
            alike.setdefault((channel.capacity_mbps, reach), []).append(number)
        self.channel_classes = [part for numbers in alike.values() for part in self._divided(self._new_class(numbers))]
        self.class_of_channel = _class_numbers(self.channel_classes)

    def split(self, cuts: Iterable[int]) -> "InterferenceModel":
        """Return a model whose channel classes each lie wholly inside or outside each of these bit sets."""
        classes = self.channel_classes
        for cut in sorted(set(cuts)):
            classes = [
                replace(one, channels=part)
                for one in classes
                for part in (one.channels & cut, one.channels & ~cut)
                if part
            ]
        if len(classes) == len(self.channel_classes):
            return self
        finer = copy(self)
        finer.channel_classes = classes
        finer.class_of_channel = _class_numbers(classes)
        return finer

    def capacity_mbps(self, a: str, b: str, channel: int) -> float:
        """Return the link's rate with its fastest radios for the channel, or 0 for no link."""
        mbps = self.link_mbps(a, b, channel)
        for end in (a, b):
            if radios := self.scenario.nodes[self.index[end]].abilities:
                mbps = min(mbps, max((one.rate_mbps or mbps for one in radios if one.can_use(channel)), default=0.0))
        return mbps

    def cell_mbps(self, cell: Cell, nodes: Mapping[str, Node] | None = None) -> float:
        """Return the link's rate with the cell's two radios. `nodes` replace the scenario's, for announced radios."""
        mbps = cell.mbps or self.link_mbps(cell.a, cell.b, cell.channel)
        for end, radio in ((cell.a, cell.radio_a), (cell.b, cell.radio_b)):
            if radios := (nodes[end] if nodes else self.scenario.nodes[self.index[end]]).abilities:
                mbps = min(mbps, radios[radio].rate_mbps or mbps)
        return mbps

    def carried_mbps(self, cell: Cell, nodes: Mapping[str, Node] | None = None) -> float:
        """Like `cell_mbps`, less each frame's overhead. Plans count on this times the delivery."""
        mbps = link_mbps = cell.mbps or self.link_mbps(cell.a, cell.b, cell.channel)
        for end, radio in ((cell.a, cell.radio_a), (cell.b, cell.radio_b)):
            if radios := (nodes[end] if nodes else self.scenario.nodes[self.index[end]]).abilities:
                mbps = min(mbps, radios[radio].carried_mbps(link_mbps))
        return mbps

    def link_mbps(self, a: str, b: str, channel: int) -> float:
        """Return the link's rate on the air, whatever radios its ends have and whatever it loses."""
        u, v = self._ends(a, b)
        if channel not in self._allowed[u] or channel not in self._allowed[v]:
            return 0.0
        if isinstance(stated := self._stated.get((u, v)), dict) and channel not in stated:
            return 0.0
        return self._class_of(channel).links.get((u, v), 0.0)

    def links(self) -> list[tuple[str, str]]:
        """Return the ends of every link, in alphabetical order."""
        ids = list(self.index)
        found = {ends for one in self.channel_classes for ends in one.links}
        return sorted(ends_of(ids[u], ids[v]) for u, v in found)

    def deliveries(self, a: str, b: str) -> dict[int, float]:
        """Return the chance that a frame arrives, for each channel on which the link exists. It may be 0."""
        if a not in self.index or b not in self.index:
            return {}
        ends = self._ends(a, b)
        return {
            channel: self._delivery(ends, channel) for channel in self.channel_index if self.link_mbps(a, b, channel)
        }

    def channels_by_delivery(self, ends: Ends, channels: int) -> Iterable[tuple[float, int]]:
        """Divide a bit set of a link's channels into those of equal delivery, without those that carry nothing."""
        if ends not in self._stated and ends not in self._measured:
            return ((1.0, channels),)
        alike: dict[float, int] = defaultdict(int)
        for number in members(channels):
            if delivery := self._delivery(ends, self.scenario.channels[number].id):
                alike[delivery] |= 1 << number
        return alike.items()

    def _delivery(self, ends: Ends, channel: int) -> float:
        stated, measured = self._stated.get(ends, 1.0), self._measured.get(ends, {})
        own = stated.get(channel, 0.0) if isinstance(stated, dict) else stated
        seen = measured.get(channel) if isinstance(measured, dict) else measured
        if seen is None or not own:
            return own
        return seen if seen >= min(MIN_DELIVERY, own) else 0.0

    def band(self, channel: int) -> Band | None:
        return self.scenario.channels[self.channel_index[channel]].band

    def rates_mbps(self, pairs: Sequence[PairLike]) -> list[float]:
        """Return each pair's rate while all are on the air, or 0 if it is jammed."""
        footprints = [self._footprint(pair) for pair in pairs]
        rates = [
            0.0 if any(n != m and one.disturbs(other) for m, other in enumerate(footprints)) else one.mbps
            for n, one in enumerate(footprints)
        ]
        if power := self.power:
            return [min(mbps, power.rate_mbps(db)) for mbps, db in zip(rates, self.sinr_db(pairs), strict=True)]
        return rates

    def sinr_db(self, pairs: Sequence[PairLike]) -> list[float]:
        """Return each pair's SINR while all are on the air. It is only for scenarios that sum power."""
        assert self.power
        found = np.zeros(len(pairs))
        for channel in {pair[2] for pair in pairs}:
            on = [number for number, pair in enumerate(pairs) if pair[2] == channel]
            found[on] = self.power.sinr_db([self._ends(*pairs[number][:2]) for number in on], channel)
        return list(found.tolist())

    def signal_dbm(self, sender: str, receiver: str, channel: int) -> float:
        """Return the power that one node receives from another. It is only for scenarios that sum power."""
        assert self.power
        return float(self.power.received_dbm(channel)[self.index[sender], self.index[receiver]])

    def conflict(self, one: PairLike, other: PairLike) -> bool:
        """Whether two pairs can never be on the air together, whatever else is."""
        return self._footprint(one).disturbs(self._footprint(other))

    def _footprint(self, pair: PairLike) -> _Footprint:
        if (footprint := self._footprints.get(pair)) is None:
            a, b, hearing = self.index[pair[0]], self.index[pair[1]], self.hearing(pair[2])
            footprint = _Footprint(pair[2], self.capacity_mbps(*pair), 1 << a | 1 << b, hearing[a] | hearing[b])
            self._footprints[pair] = footprint
        return footprint

    def hearing(self, channel: int) -> list[int]:
        """For each node index, a bit set of those that it hears."""
        return self._class_of(channel).hearing

    def hears(self, u: str, v: str, channel: int) -> bool:
        return bool(self.hearing(channel)[self.index[u]] >> self.index[v] & 1)

    def nodes_disturbed(self, u: int, v: int, channel: int) -> int:
        """Return a bit set of the nodes that a link disturbs. Nodes and channel are given by index."""
        hearing = self.channel_classes[self.class_of_channel[channel]].hearing
        return hearing[u] | hearing[v]

    def _class_of(self, channel: int) -> ChannelClass:
        return self.channel_classes[self.class_of_channel[self.channel_index[channel]]]

    def _new_class(self, numbers: list[int]) -> ChannelClass:
        sample = self.scenario.channels[numbers[0]]
        if self.power:
            hearing = self._heard_among(self.power.sensing_each_other(sample.id), self.scenario.hears)
            return ChannelClass(bitset(numbers), self._links(sample), hearing)
        return ChannelClass(bitset(numbers), self._links(sample), self._hears(sample.interference_range_m or 0))

    def _divided(self, whole: ChannelClass) -> list[ChannelClass]:
        """Make each channel a class if they differ for many links: as one class they would only loosen the bounds."""
        uneven = [ends for ends in {*self._stated, *self._measured} if ends in whole.links]
        parts = [alike for ends in uneven for _, alike in self.channels_by_delivery(ends, whole.channels)]
        if (
            len(parts) - parts.count(whole.channels)
            <= _MAX_UNEVEN_SHARE * len(whole.links) * whole.channels.bit_count()
        ):
            return [whole]
        return [replace(whole, channels=1 << number) for number in members(whole.channels)]

    def _links(self, channel: Channel) -> dict[Ends, float]:
        alone_mbps = self.power.links(channel.id) if self.power else None
        if self.scenario.links is not None:
            limits = {
                self._ends(link.a, link.b): min(channel.capacity_mbps, link.capacity_mbps or math.inf)
                for link in self.scenario.links
                if link.a != link.b
            }
        elif alone_mbps is not None:
            limits = dict.fromkeys(alone_mbps, channel.capacity_mbps)
        else:
            limits = dict.fromkeys(map(tuple, self._within(channel.range_m or 0).tolist()), channel.capacity_mbps)
        if alone_mbps is None:
            return limits
        return {ends: min(mbps, alone_mbps[ends]) for ends, mbps in limits.items() if ends in alone_mbps}

    def _hears(self, reach_m: float) -> list[int]:
        if reach_m not in self._hearing:
            listed = [(link.a, link.b) for link in self.scenario.links or ()]
            self._hearing[reach_m] = self._heard_among(self._within(reach_m), [*listed, *self.scenario.hears])
        return self._hearing[reach_m]

    def _heard_among(self, near: NDArray[np.int_], listed: Iterable[tuple[str, str]]) -> list[int]:
        count = len(self.index)
        one_way = np.concatenate([near, np.array([self._ends(a, b) for a, b in listed], dtype=int).reshape(-1, 2)])
        both_ways = np.concatenate([one_way, one_way[:, ::-1]])
        both_ways = both_ways[np.argsort(both_ways[:, 0])]
        starts = np.searchsorted(both_ways[:, 0], np.arange(count + 1)).tolist()
        rows = []
        for node in range(count):
            flags = np.zeros(count, dtype=bool)
            flags[both_ways[starts[node] : starts[node + 1], 1]] = True
            rows.append(from_flags(flags) | 1 << node)
        return rows

    def _ends(self, a: str, b: str) -> Ends:
        u, v = self.index[a], self.index[b]
        return (u, v) if u < v else (v, u)

    def _within(self, reach_m: float) -> NDArray[np.int_]:
        """The pairs of node indexes that are at most `reach_m` apart, in order."""
        if reach_m not in self._close:
            margin_m = 1e-9 * (1 + reach_m)
            near = self._tree.query_pairs(reach_m + margin_m, output_type="ndarray")
            near = near[np.lexsort((near[:, 1], near[:, 0]))]
            inside = np.linalg.norm(self._points[near[:, 0]] - self._points[near[:, 1]], axis=1) < reach_m - margin_m
            ends = self._placed[near]
            # At the edge of the range rounding decides, so all code must use one formula.
            for row in np.flatnonzero(~inside):
                inside[row] = distance_m(*(self.scenario.nodes[end] for end in ends[row])) <= reach_m
            self._close[reach_m] = ends[inside]
        return self._close[reach_m]


def _class_numbers(classes: list[ChannelClass]) -> list[int]:
    number_of = {channel: number for number, one in enumerate(classes) for channel in members(one.channels)}
    return [number_of[channel] for channel in sorted(number_of)]


class Occupancy:
    """Finds the slots in which a pair must stay silent, because others may be on the air."""

    def __init__(self, model: InterferenceModel, slots_by_pair: Iterable[tuple[PairLike, int]]) -> None:
        self._model = model
        # By channel and node index: a bit set of the slots in which a link that ends there may be on the air.
        self._slots: defaultdict[int, defaultdict[int, int]] = defaultdict(lambda: defaultdict(int))
        for (a, b, channel), slots in slots_by_pair:
            for end in (a, b):
                self._slots[channel][model.index[end]] |= slots
        self._ends = {channel: bitset(by_node) for channel, by_node in self._slots.items()}
        self._heard: dict[tuple[int, str], int] = {}

    def blocked_slots(self, a: str, b: str, channel: int) -> int:
        """Return a bit set of slots."""
        return self._heard_at(a, channel) | self._heard_at(b, channel) if channel in self._ends else 0

    def _heard_at(self, node: str, channel: int) -> int:
        if (slots := self._heard.get((channel, node))) is None:
            slots, by_node = 0, self._slots[channel]
            for other in members(self._model.hearing(channel)[self._model.index[node]] & self._ends[channel]):
                slots |= by_node[other]
            self._heard[channel, node] = slots
        return slots
