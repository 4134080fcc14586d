"""Which new cells can join old ones under summed power, so that each keeps its rate.

Taking a link off the air never harms another, so it is enough to test all the cells that may be on together.
docs/explanation/safety.md has the argument.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fairmesh.interference.handover import same_channels, shared_period
from fairmesh.interference.model import InterferenceModel
from fairmesh.interference.power import DB_TOLERANCE, Floats
from fairmesh.model.bitsets import from_matrix, to_matrix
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
_Held = dict[Generation, dict[RatedLink, int]]
_Numbers = NDArray[np.intp]
_Flags = NDArray[np.bool_]


class _Cells(NamedTuple):
    """Arrays with a row for each cell, in the order of the slots."""

    slots: _Numbers
    ends: _Numbers
    mbps: Floats

    @staticmethod
    def of(links: Slots, generation: Generation, columns: Mapping[str, int]) -> "_Cells":
        slots, numbers = to_matrix(list(links.values()), generation.grid.frame_slots).T.nonzero()
        ends = np.array([(columns[link.a], columns[link.b]) for link in links])
        # A cell has no rate of its own if it was planned by ranges, before a reload.
        mbps = np.array([link.mbps or generation.model.link_mbps(*link[:3]) for link in links])
        return _Cells(slots, ends[numbers], mbps[numbers])

    def only(self, rows: _Numbers) -> "_Cells":
        return _Cells(self.slots[rows], self.ends[rows], self.mbps[rows])


def withheld_slots(newest: Generation, held: Mapping[Generation, Slots], new: Slots) -> dict[RatedLink, int]:
    """Return the slots in which new cells must wait. All the others can be on the air with all that are `held`.

    Links that conflict pairwise, as do those that share a node, are left to `Handover`.
    """
    on_channel = defaultdict[int, _Held](lambda: defaultdict(dict))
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


def _withheld_on(channel: int, newest: Generation, held: _Held, new: Slots) -> Iterator[tuple[RatedLink, int]]:
    nodes = list(dict.fromkeys(end for cells in (new, *held.values()) for link in cells for end in link[:2]))
    columns = {node: n for n, node in enumerate(nodes)}
    models = dict.fromkeys(model for model, _ in (newest, *held))
    budgets = [_Budget(model, columns, mw, newest, held) for model, mw in _received_mw(models, nodes, channel).items()]
    waiting = to_matrix(list(new.values()), newest.grid.frame_slots)
    links, cells = waiting.T.nonzero()[1], _Cells.of(new, newest, columns)
    # A link that is on the air in a slot already, as from its other end, adds no power there.
    on_air = _on_air(its_cells for generation, its_cells in held.items() if generation.grid == newest.grid)
    is_added = ~to_matrix([on_air.get(link[:2], 0) for link in new], newest.grid.frame_slots)[links, cells.slots]
    # Slots do not affect each other, so each round tries the next cell of every slot.
    places = np.arange(len(links)) - np.searchsorted(cells.slots, cells.slots)
    for place in range(places.max(initial=-1) + 1):
        tried = np.flatnonzero(places == place)
        for budget in budgets:
            tried = tried[budget.fit(cells.only(tried), is_added[tried])]
        for budget in budgets:
            budget.spend(cells.only(tried), is_added[tried])
        waiting[links[tried], cells.slots[tried]] = False
    return zip(new, from_matrix(waiting), strict=True)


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
        self, model: InterferenceModel, columns: Mapping[str, int], mw: Floats, newest: Generation, held: _Held
    ) -> None:
        assert model.power
        self._power, self._mw, self._is_newest = model.power, mw, model is newest.model
        loads, rooms = {}, {}
        for grid in dict.fromkeys(grid for _, grid in (newest, *held)):
            on_grid = {generation: cells for generation, cells in held.items() if generation.grid == grid}
            on_air = _on_air(on_grid.values())
            ends = np.array([(columns[a], columns[b]) for a, b in on_air], np.intp).reshape(-1, 2)
            load_mw = to_matrix(list(on_air.values()), grid.frame_slots).T @ self._disturbances_mw(ends)
            room_mw = np.full_like(load_mw, np.inf)
            for generation, cells in on_grid.items():
                if generation.model is model or self._is_newest:
                    self._guard(_Cells.of(cells, generation, columns), load_mw, room_mw, generation.model is model)
            # A slot of another grid meets several of ours in turn, so the worst of them counts.
            loads[grid] = _worst(np.maximum, load_mw, grid, newest.grid)
            rooms[grid] = _worst(np.minimum, room_mw, grid, newest.grid)
        self._load_mw = np.sum(list(loads.values()), axis=0)
        self._room_mw = np.min(
            [room - sum(load for other, load in loads.items() if other != grid) for grid, room in rooms.items()], axis=0
        )

    def fit(self, cells: _Cells, is_added: _Flags) -> _Flags:
        """Which of these new cells, each in a slot of its own, drown no other and are not drowned."""
        added_mw = self._disturbances_mw(cells.ends)
        fits: _Flags = ~is_added | ~((added_mw > self._room_mw[cells.slots]) & (added_mw > 0)).any(axis=1)
        if self._is_newest:
            fits &= (self._left_mw(cells, self._load_mw, self._power.radio.margin_db) >= 0).all(axis=1)
        return fits

    def spend(self, cells: _Cells, is_added: _Flags) -> None:
        added_mw = self._disturbances_mw(cells.ends[is_added])
        self._load_mw[cells.slots[is_added]] += added_mw
        self._room_mw[cells.slots[is_added]] -= added_mw
        if self._is_newest:
            self._guard(cells, self._load_mw, self._room_mw, is_own=True)

    def _guard(self, cells: _Cells, load_mw: Floats, room_mw: Floats, is_own: bool) -> None:
        left_mw = self._left_mw(cells, load_mw, self._power.radio.margin_db)
        if not is_own:
            left_mw = np.where(left_mw < 0, self._left_mw(cells, load_mw, 0), left_mw)
            left_mw[left_mw < 0] = np.inf
        np.minimum.at(room_mw, (cells.slots[:, None], cells.ends), left_mw)

    def _left_mw(self, cells: _Cells, load_mw: Floats, margin_db: float) -> Floats:
        """How much more disturbance each end of each cell can bear at its rate."""
        rates, numbers = np.unique(cells.mbps, return_inverse=True)
        needed_db = np.array([self._power.radio.needed_sinr_db(mbps) for mbps in rates])[numbers, None]
        most_mw = self._mw[cells.ends[:, ::-1], cells.ends] / 10 ** ((needed_db + margin_db - DB_TOLERANCE) / 10)
        return np.asarray(most_mw - self._power.noise_mw - load_mw[cells.slots[:, None], cells.ends])

    def _disturbances_mw(self, ends: _Numbers) -> Floats:
        """For each link, a row with the power of its louder end at each node but its own two."""
        rows: Floats = np.maximum(self._mw[ends[:, 0]], self._mw[ends[:, 1]])
        rows[np.arange(len(ends))[:, None], ends] = 0
        return rows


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
