"""A laid-out frame as bit sets of slots, in which cells can be added and removed, and the changes undone."""

from collections import defaultdict
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fairmesh.interference.mesh import Indexes, Mesh
from fairmesh.model.bitsets import bitset, members, members_by_group, sets_by_member
from fairmesh.model.plan import Cell, Frame
from fairmesh.planning import tuning
from fairmesh.planning.delay.power import Headroom
from fairmesh.planning.delay.survey import Survey, surveys
from fairmesh.planning.frames.layout import Slots

NOISE_MBPS = 1e-9


class Option(NamedTuple):
    """A channel on which a link can be given a cell."""

    channel: int
    radios_a: tuple[int, ...]
    radios_b: tuple[int, ...]
    near: int
    """The nodes that hear either end."""
    mbps: float
    """What the cell adds to the link's supply."""
    air_mbps: float | None


@dataclass(eq=False, slots=True)
class Link:
    a: int
    b: int
    uses: list["Use"] = field(default_factory=list)
    turns: int = 0
    supply_mbps: float = 0.0
    flow_mbps: float = 0.0
    """From a to b, without the traffic that is held to a path."""
    held_mbps: float = 0.0
    options: list[Option] | None = None

    @property
    def load_mbps(self) -> float:
        return abs(self.flow_mbps) + self.held_mbps

    @property
    def surplus_mbps(self) -> float:
        return self.supply_mbps - abs(self.flow_mbps) - self.held_mbps + NOISE_MBPS

    def flow_from(self, node: int) -> float:
        return self.flow_mbps if node == self.a else -self.flow_mbps


@dataclass(eq=False, slots=True)
class Use:
    """A cell, and the slots that have it."""

    cell: Cell
    link: Link
    channel: int
    mbps: float
    slots: int = 0
    given: int = 0
    """The slots that it had to begin with."""
    pinned: int = 0
    """The slots that it must keep, for a probe."""

    def radio_at(self, node: int) -> int:
        return self.cell.radio_a if node == self.link.a else self.cell.radio_b


class Timetable:
    def __init__(self, mesh: Mesh, frame: Frame, open_slots: int, probes: Container[tuple[str, str, int]]) -> None:
        """New cells go only into `open_slots`. The pairs in `probes` carry nothing, and need have no lane."""
        self.mesh, self.count, self.open = mesh, len(frame.slots), open_slots
        self._share = frame.airtime_fraction / self.count
        self.links: dict[tuple[int, int], Link] = {}
        """By their ends, either way round."""
        self.at_node: list[list[Link]] = [[] for _ in mesh.node_ids]
        self.on_channel: dict[int, list[Use]] = defaultdict(list)
        self.uses: dict[Cell, Use] = {}
        self.journal: list[Callable[[], object]] = []
        """What undoes each change."""
        self.touched: set[Link] = set()
        """The links whose cells have changed since this was last emptied."""
        self.busy = [[0] * node.radios for node in mesh.interference.scenario.nodes]
        self._tuned: list[dict[int, int]] = [{} for _ in mesh.node_ids]
        """The radio that each node first used for a channel."""
        self._on_air: list[dict[int, int]] = [defaultdict(int) for _ in mesh.channel_ids]
        self._senders = [0] * mesh.channel_count
        self._surveys: dict[int, Survey] = {}
        self._headroom: dict[int, Headroom] = {}
        self._lanes: dict[Link, list[int]] = {}
        self._neighbours: dict[int, list[tuple[int, float]]] = {}
        for cell, slots in sets_by_member(frame.slots).items():
            use = self.use_of(cell, 0.0 if cell[:3] in probes else None)
            use.given = slots
            self._change(use, slots, 1)

    def link(self, a: int, b: int) -> Link:
        if (link := self.links.get((a, b))) is None:
            link = self.links[a, b] = self.links[b, a] = Link(min(a, b), max(a, b))
            self.at_node[a].append(link)
            self.at_node[b].append(link)
        return link

    def in_use(self) -> list[Link]:
        return [link for link in dict.fromkeys(self.links.values()) if link.load_mbps]

    def neighbours(self, node: int) -> list[tuple[int, float]]:
        """Return the nodes that it has a link to, each with the most that a cell of that link supplies."""
        if node not in self._neighbours:
            mesh, best = self.mesh, dict[int, float]()
            lanes = np.flatnonzero((mesh.lane_a == node) | (mesh.lane_b == node))
            others = mesh.lane_a[lanes] + mesh.lane_b[lanes] - node
            for mbps, other in sorted(
                zip((mesh.lane_mbps[lanes] * self._share).tolist(), others.tolist(), strict=True)
            ):
                best[other] = mbps
            self._neighbours[node] = list(best.items())
        return self._neighbours[node]

    def use_of(self, cell: Cell, mbps: float | None = None) -> Use:
        if (use := self.uses.get(cell)) is None:
            mesh, index = self.mesh, self.mesh.interference.index
            link, channel = self.link(index[cell.a], index[cell.b]), mesh.interference.channel_index[cell.channel]
            if mbps is None:
                for lane in self._lanes_of(link):
                    if mesh.lane_channels[lane] >> channel & 1:
                        break
                mbps = self._cell_mbps(lane, cell.mbps)
            use = self.uses[cell] = Use(cell, link, channel, mbps)
            link.uses.append(use)
            self.on_channel[channel].append(use)
            for node, radio in ((link.a, cell.radio_a), (link.b, cell.radio_b)):
                if channel not in self._tuned[node]:
                    self._tuned[node][channel] = radio
                    self._senders[channel] |= 1 << node
        return use

    def options(self, link: Link) -> list[Option]:
        """The fastest come first, and of those the channels that the link or its ends use, to save retunes."""
        if link.options is None:
            mesh, tuned, a, b = self.mesh, self._tuned, link.a, link.b
            own = bitset(use.channel for use in link.uses)
            slowest = min((use.cell.mbps for use in link.uses if use.cell.mbps and use.mbps), default=None)
            lanes, ranked = self._lanes_of(link), []
            # A cell that loses more frames than the link's others would spend their tries.
            least = min((mesh.lane_delivery[lane] for lane in lanes if mesh.lane_channels[lane] & own), default=0)
            for lane in lanes:
                if mesh.lane_delivery[lane] < least:
                    continue
                air_mbps = None
                if mesh.rates:
                    rates = mesh.rates.air_mbps[lane]
                    air_mbps = float(min(rates[rates >= (slowest or np.inf)], default=rates.max()))
                hearing = mesh.interference.channel_classes[mesh.lane_class[lane]].hearing
                group_a, group_b = mesh.lane_radio_groups[lane]
                mbps, near = self._cell_mbps(lane, air_mbps), hearing[a] | hearing[b]
                rest = mesh.radio_groups[group_a].radios, mesh.radio_groups[group_b].radios, near, mbps, air_mbps
                for channel in members(mesh.lane_channels[lane]):
                    used = 3 if own >> channel & 1 else (channel in tuned[a]) + (channel in tuned[b])
                    ranked.append((-mbps, -used, channel, rest))
            ranked.sort()
            link.options = [tuple.__new__(Option, (channel, *rest)) for _, _, channel, rest in ranked]
        return link.options

    def survey(self) -> None:
        """Make `room` and `place` quick on a large mesh, until a cell is removed."""
        self._surveys = surveys(self.mesh, self._on_air)

    def idle(self, link: Link) -> int:
        """Return the slots in which both ends have a radio that does nothing."""
        at_a = at_b = self.open
        for slots in self.busy[link.a]:
            at_a &= slots
        for slots in self.busy[link.b]:
            at_b &= slots
        return self.open & ~(at_a | at_b)

    def room(self, link: Link, wanted: int, channels: int | None = None) -> int:
        """Narrow a bit set of slots to those in which the link can have a further cell, on its first `channels`."""
        room, wanted = 0, wanted & self.idle(link)
        for option in self.options(link)[:channels] if wanted else ():
            if (room := room | self._fitting(link, option, wanted & ~room)) == wanted:
                break
        return room

    def place(self, link: Link, wanted: int) -> int:
        """Give the link a cell in each of these slots that has room. Return those."""
        left = wanted = wanted & self.idle(link)
        if not wanted:
            return 0
        ids, tuned = self.mesh.node_ids, self._tuned
        for option in self.options(link):
            if slots := self._fitting(link, option, left):
                left &= ~slots
                channel = option.channel
                on_b = list(self._radios(link.b, option.radios_b, tuned[link.b].get(channel), slots))
                for radio_a, at_a in list(self._radios(link.a, option.radios_a, tuned[link.a].get(channel), slots)):
                    for radio_b, at_b in on_b:
                        if at_a & at_b:
                            cell = Cell(ids[link.a], ids[link.b], self.mesh.channel_ids[channel], radio_a, radio_b)
                            use = self.use_of(cell.at(option.air_mbps) if option.air_mbps else cell, option.mbps)
                            self.add(use, at_a & at_b)
                if not left:
                    break
        return wanted & ~left

    def place_again(self, cell: Cell, slots: int) -> None:
        """Put a cell of an earlier frame back where it still fits, if its link is in use."""
        index = self.mesh.interference.index
        link = self.links.get((index.get(cell.a, -1), index.get(cell.b, -1)))
        if link and link.load_mbps:
            channel = self.mesh.interference.channel_index.get(cell.channel)
            for option in self.options(link):
                if option.channel == channel and cell.mbps == option.air_mbps:
                    if cell.radio_a in option.radios_a and cell.radio_b in option.radios_b:
                        option = option._replace(radios_a=(cell.radio_a,), radios_b=(cell.radio_b,))
                        self.add(self.use_of(cell, option.mbps), self._fitting(link, option, slots & self.open))
                    return

    def in_the_way(self, link: Link, option: Option, slots: int) -> list[tuple[Use, int]]:
        """Return the cells that keep the link off a channel, each with the slots in which it does."""
        near, uses = option.near, [use for use in self.on_channel[option.channel] if use.slots & slots]
        if not option.air_mbps:
            return [(use, use.slots) for use in uses if (near >> use.link.a | near >> use.link.b) & 1]
        # Under summed power, the loudest few must also go wherever the sum is too much.
        headroom, found = self._headroom_on(option.channel), []
        left = [slots & ~headroom.harmless(link.a, link.b, option.air_mbps, slots)] * tuning.MAX_EVICTIONS
        loud_mw = headroom.loud_mw(link.a, link.b)
        for use in sorted(uses, key=lambda use: -max(loud_mw[use.link.a], loud_mw[use.link.b])):
            if (near >> use.link.a | near >> use.link.b) & 1:
                found.append((use, use.slots))
            else:
                found.append((use, use.slots & left[-1]))
                left = [now & ~use.slots | fewer & use.slots for fewer, now in pairwise([0, *left])]
        return found

    def add(self, use: Use, slots: int) -> None:
        self._change(use, slots, 1)
        self.journal.append(partial(self._change, use, slots, -1))

    def remove(self, use: Use, slots: int) -> None:
        if slots := slots & use.slots & ~use.pinned:
            self._change(use, slots, -1)
            self.journal.append(partial(self._change, use, slots, 1))

    def clear(self, link: Link) -> None:
        for use in link.uses:
            self.remove(use, -1)

    def assign(self, record: object, name: str, value: object) -> None:
        """Set an attribute so that `undo` restores it."""
        self.journal.append(partial(setattr, record, name, getattr(record, name)))
        setattr(record, name, value)

    def undo(self, mark: int) -> None:
        """Go back to when the journal had this length."""
        while len(self.journal) > mark:
            self.journal.pop()()

    def slots(self) -> tuple[Slots, tuple[int, ...]]:
        """Return the slots, and how many of each one's last cells the flows can do without."""
        needed = {use: use.slots & use.given for use in self.uses.values()}
        for link in dict.fromkeys(self.links.values()):
            lacking_mbps = link.load_mbps - sum(use.mbps * needed[use].bit_count() for use in link.uses)
            for use in sorted(link.uses, key=lambda use: -use.mbps) if lacking_mbps > NOISE_MBPS else ():
                for slot in members(use.slots & ~use.given):
                    if lacking_mbps > NOISE_MBPS:
                        needed[use] |= 1 << slot
                        lacking_mbps -= use.mbps
        first = members_by_group({use.cell: slots for use, slots in needed.items() if slots}, self.count)
        spare = {use.cell: use.slots & ~slots for use, slots in needed.items() if use.slots != slots}
        if not spare:
            return first, ()
        last = members_by_group(spare, self.count)
        return tuple(map(tuple.__add__, first, last)), tuple(map(len, last))

    def _fitting(self, link: Link, option: Option, slots: int) -> int:
        channel, radios_a, radios_b, near, _, air_mbps = option
        on_air = self._on_air[channel]
        if survey := self._surveys.get(channel):
            slots &= ~(survey.heard[link.a] | survey.heard[link.b])
            near = 0
        else:
            slots &= ~(on_air[link.a] | on_air[link.b])
            near &= self._senders[channel]
        while near and slots:
            node = near.bit_length() - 1
            slots &= ~on_air[node]
            near ^= 1 << node
        if slots:
            for busy, radios in ((self.busy[link.a], radios_a), (self.busy[link.b], radios_b)):
                taken = slots
                for radio in radios:
                    taken &= busy[radio]
                slots &= ~taken
        return self._headroom_on(channel).harmless(link.a, link.b, air_mbps, slots) if air_mbps and slots else slots

    def _radios(self, node: int, radios: tuple[int, ...], first: int | None, slots: int) -> Iterator[tuple[int, int]]:
        for radio in (first, *radios) if first in radios else radios:
            if free := slots & ~self.busy[node][radio]:
                slots &= ~free
                yield radio, free

    def _change(self, use: Use, slots: int, sign: int) -> None:
        link, cell, on_air = use.link, use.cell, self._on_air[use.channel]
        self.touched.add(link)
        use.slots ^= slots
        self.busy[link.a][cell.radio_a] ^= slots
        self.busy[link.b][cell.radio_b] ^= slots
        on_air[link.a] ^= slots
        on_air[link.b] ^= slots
        link.supply_mbps += sign * use.mbps * slots.bit_count()
        if sign > 0:
            link.turns |= slots
            if survey := self._surveys.get(use.channel):
                survey.add(link.a, link.b, slots)
        else:
            self._surveys.pop(use.channel, None)
            link.turns = 0
            for other in link.uses:
                link.turns |= other.slots
        if use.channel in self._headroom:
            self._headroom[use.channel].change(link.a, link.b, cell.mbps or 0, slots, sign)

    def _headroom_on(self, channel: int) -> Headroom:
        if channel not in self._headroom:
            power = self.mesh.interference.power
            assert power
            cells = ((use.link.a, use.link.b, use.cell.mbps or 0, use.slots) for use in self.on_channel[channel])
            self._headroom[channel] = Headroom(power, self.mesh.channel_ids[channel], self.count, cells)
        return self._headroom[channel]

    def _cell_mbps(self, lane: int, air_mbps: float | None) -> float:
        if rates := self.mesh.rates:
            return float(rates.supply_mbps[lane, rates.air_mbps[lane].tolist().index(air_mbps)]) * self._share
        return float(self.mesh.lane_mbps[lane]) * self._share

    def _lanes_of(self, link: Link) -> list[int]:
        if link not in self._lanes:
            order, keys = self._lanes_in_order
            key = link.a * len(self.busy) + link.b
            self._lanes[link] = order[keys.searchsorted(key) : keys.searchsorted(key + 1)].tolist()
        return self._lanes[link]

    @cached_property
    def _lanes_in_order(self) -> tuple[Indexes, Indexes]:
        keys = self.mesh.lane_a * len(self.busy) + self.mesh.lane_b
        order = keys.argsort(kind="stable")
        return order, keys[order]
