"""Which new cells can join old ones under summed power, so that each keeps its rate.

Taking a link off the air never harms another, so it is enough to test all the cells that may be on together.
docs/explanation/safety.md has the argument.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fairmesh.interference.handover import same_channels, shared_period
from fairmesh.interference.model import InterferenceModel
from fairmesh.interference.power import DB_TOLERANCE, Floats
from fairmesh.model.bitsets import bitset, to_flags, to_matrix
from fairmesh_agent.protocol.messages import Grid

_UNKNOWN_MW = 1e30
"""Between nodes that no version of the scenario has together. It drowns anything, and can still be subtracted."""


class RatedLink(NamedTuple):
    """A link on a channel at a rate. Its ends are in alphabetical order."""

    a: str
    b: str
    channel: int
    mbps: float | None


class Generation(NamedTuple):
    """The signals and the grid that some cells were planned for."""

    model: InterferenceModel
    grid: Grid


Slots = Mapping[RatedLink, int]
"""For each link, a bit set of slots."""
_Cells = dict[Generation, dict[RatedLink, int]]
_Numbers = NDArray[np.intp]


def withheld_slots(newest: Generation, held: Mapping[Generation, Slots], new: Slots) -> dict[RatedLink, int]:
    """Return the slots in which new cells must wait. All the others can be on the air with all that are `held`.

    Links that conflict pairwise, as do those that share a node, are left to `Handover`.
    """
    on_channel = defaultdict[int, _Cells](lambda: defaultdict(dict))
    for generation, cells in held.items():
        # `Handover` keeps new cells out of the slots in which a removed or retuned channel is still used.
        channels = same_channels(generation.model.scenario, newest.model.scenario)
        for link, slots in cells.items():
            if link.channel in channels:
                on_channel[link.channel][generation][link] = slots
    wanted = defaultdict[int, dict[RatedLink, int]](dict)
    for link, slots in new.items():
        wanted[link.channel][link] = slots
    return {
        link: slots
        for channel in wanted.keys() & on_channel.keys()
        for link, slots in _withheld_on(channel, newest, on_channel[channel], wanted[channel])
    }


def _withheld_on(channel: int, newest: Generation, held: _Cells, new: Slots) -> Iterator[tuple[RatedLink, int]]:
    nodes = list(dict.fromkeys(end for cells in (new, *held.values()) for link in cells for end in link[:2]))
    models = dict.fromkeys(model for model, _ in (newest, *held))
    budgets = [
        _Budget(model, {node: n for n, node in enumerate(nodes)}, mw, newest, held)
        for model, mw in _received_mw(models, nodes, channel).items()
    ]
    for link, slots in new.items():
        numbers = np.flatnonzero(to_flags(slots, newest.grid.frame_slots))
        for budget in budgets:
            numbers = budget.fitting(link, numbers)
        for budget in budgets:
            budget.spend(link, numbers)
        yield link, slots & ~bitset(numbers.tolist())


def _received_mw(
    models: Iterable[InterferenceModel], nodes: list[str], channel: int
) -> dict[InterferenceModel, Floats]:
    """Each model's table for these nodes. Where one lacks a node, the loudest of the others stands in."""
    tables = {}
    for model in models:
        if model.power:
            index = np.array([model.index.get(node, -1) for node in nodes])
            tables[model] = mw = model.power.received_mw(channel)[np.ix_(index, index)]
            mw[index < 0] = mw[:, index < 0] = np.nan
    loudest = np.nan_to_num(np.fmax.reduce(list(tables.values())), nan=_UNKNOWN_MW) if tables else 0.0
    return {model: np.where(np.isnan(mw), loudest, mw) for model, mw in tables.items()}


class _Budget:
    """By one model's signals, how much more power each node can bear in each slot of the newest grid, on one channel.

    A model guards the cells that were planned by it. The newest also guards older cells, as far as they still work by
    it: with their margin, or else without.
    """

    def __init__(
        self, model: InterferenceModel, columns: Mapping[str, int], mw: Floats, newest: Generation, held: _Cells
    ) -> None:
        assert model.power
        self._power, self._columns, self._mw = model.power, columns, mw
        self._is_newest = model is newest.model
        loads, rooms = {}, {}
        for grid in {newest.grid, *(generation.grid for generation in held)}:
            on_grid = {generation.model: cells for generation, cells in held.items() if generation.grid == grid}
            on_air = self._on_air(on_grid.values())
            load_mw = to_matrix(list(on_air.values()), grid.frame_slots).T @ self._disturbances_mw(on_air)
            room_mw = np.full_like(load_mw, np.inf)
            for planned_by, cells in on_grid.items():
                if planned_by is model or self._is_newest:
                    self._guard(cells, planned_by, planned_by is model, load_mw, room_mw)
            # A slot of another grid meets several of ours in turn, so the worst of them counts.
            loads[grid] = _worst(np.maximum, load_mw, grid, newest.grid)
            rooms[grid] = _worst(np.minimum, room_mw, grid, newest.grid)
            if grid == newest.grid:
                self._counted = on_air
        self._load_mw = np.sum(list(loads.values()), axis=0)
        self._room_mw = np.min(
            [room - sum(load for other, load in loads.items() if other != grid) for grid, room in rooms.items()], axis=0
        )

    def fitting(self, link: RatedLink, slots: _Numbers) -> _Numbers:
        """Those of the numbered slots in which a new link drowns no cell, and is not drowned."""
        added_mw = self._disturbances_mw([link[:2]])
        fits = ((added_mw <= self._room_mw[slots]) | (added_mw == 0)).all(axis=1) | self._is_counted(link, slots)
        if self._is_newest:
            for end, most_mw in self._bearable_mw(link, link.mbps, self._power.radio.margin_db):
                fits &= self._load_mw[slots, end] <= most_mw
        return np.asarray(slots[fits])

    def spend(self, link: RatedLink, slots: _Numbers) -> None:
        added_mw, fresh = self._disturbances_mw([link[:2]]), slots[~self._is_counted(link, slots)]
        self._load_mw[fresh] += added_mw
        self._room_mw[fresh] -= added_mw
        if self._is_newest:
            for end, most_mw in self._bearable_mw(link, link.mbps, self._power.radio.margin_db):
                self._room_mw[slots, end] = np.minimum(self._room_mw[slots, end], most_mw - self._load_mw[slots, end])

    def _is_counted(self, link: RatedLink, slots: _Numbers) -> NDArray[np.bool_]:
        return to_flags(self._counted.get(link[:2], 0), len(self._load_mw))[slots]

    def _guard(
        self, cells: Slots, planned_by: InterferenceModel, is_own: bool, load_mw: Floats, room_mw: Floats
    ) -> None:
        margin_db = self._power.radio.margin_db
        for link, bits in cells.items():
            slots = np.flatnonzero(to_flags(bits, len(load_mw)))
            mbps = link.mbps or planned_by.link_mbps(*link[:3])
            with_margin, without = (self._bearable_mw(link, mbps, db) for db in (margin_db, 0))
            for (end, most_mw), (_, utmost_mw) in zip(with_margin, without, strict=True):
                left_mw = most_mw - load_mw[slots, end]
                if not is_own:
                    left_mw = np.where(left_mw < 0, utmost_mw - load_mw[slots, end], left_mw)
                    left_mw[left_mw < 0] = np.inf
                room_mw[slots, end] = np.minimum(room_mw[slots, end], left_mw)

    def _bearable_mw(self, link: RatedLink, mbps: float | None, margin_db: float) -> list[tuple[int, float]]:
        """For each end's column, the most disturbance at which it still receives this rate."""
        a, b = self._columns[link.a], self._columns[link.b]
        ratio = math.pow(10, (self._power.radio.needed_sinr_db(mbps or 0) + margin_db - DB_TOLERANCE) / 10)
        return [(end, self._mw[sender, end] / ratio - self._power.noise_mw) for sender, end in ((a, b), (b, a))]

    def _disturbances_mw(self, links: Iterable[tuple[str, str]]) -> Floats:
        """For each link, a row with the power of its louder end at each node but its own two."""
        ends = np.array([(self._columns[a], self._columns[b]) for a, b in links], np.intp).reshape(-1, 2)
        rows: Floats = self._mw[ends].max(axis=1)
        np.put_along_axis(rows, ends, 0, axis=1)
        return rows

    @staticmethod
    def _on_air(generations: Iterable[Slots]) -> dict[tuple[str, str], int]:
        """A link counts once in a slot, however many plans have it there."""
        on_air = defaultdict[tuple[str, str], int](int)
        for cells in generations:
            for link, slots in cells.items():
                on_air[link[:2]] |= slots
        return on_air


def _worst(pick: np.ufunc, by_slot: Floats, own: Grid, other: Grid) -> Floats:
    """For each slot of the `other` grid, pick among the rows of those slots of the `own` grid that overlap it."""
    period = shared_period(own, other)
    return np.tile(pick.reduce(by_slot.reshape(-1, period, by_slot.shape[1])), (other.frame_slots // period, 1))
