"""A large frame being built, in which hundreds of cells are priced, placed and evicted at once."""

import numpy as np
from numpy.typing import NDArray

from fairmesh.interference.mesh import Indexes, Mesh, Mode
from fairmesh.interference.neighbourhoods import Neighbourhoods

Weights = NDArray[np.int32]

PINNED = 1 << 21
"""The weight of a cell that must stay, and the least cost of a place that cannot be had."""


class CellTable:
    """A schedule that is always valid. A *place* is `colour * slot_count + slot`, and a cell is a lane in a place.

    Each station keeps the summed weight of the cells that it hears in each place, so that the cost of evicting them
    is read, not searched for. Cells are numbered, and the numbers of evicted cells are used again.
    """

    def __init__(self, mesh: Mesh, air: Neighbourhoods, slot_count: int) -> None:
        self._mesh, self._air, self.slot_count = mesh, air, slot_count
        self.place_count = air.colours.count * slot_count
        self._groups = np.column_stack([mesh.group_a, mesh.group_b])
        self._barred = np.where(air.lane_colours, 0, PINNED).astype(np.int32)[:, :, None]
        self._heard = np.zeros((air.nowhere, self.place_count), np.int32)
        self._cell_at = np.full(self._heard.shape, -1, np.int32)
        radios = np.array(mesh.group_radios)
        is_missing = np.arange(radios.max()) >= radios[:, None]
        self._radio_weight = np.repeat(is_missing[:, :, None] * np.int32(PINNED), slot_count, axis=2)
        self._radio_cell = np.full(self._radio_weight.shape, -1, np.int32)
        self._disturbed: dict[int, Indexes] = {}
        most = int(radios.sum()) * slot_count // 2
        self.lane = np.full(most, -1)
        """Each cell's lane, or -1 for a number that is not in use."""
        self.place, self.weight = np.zeros(most, np.intp), np.zeros(most, np.int32)
        self._radios = np.zeros((most, 2), np.intp)
        self._unused = list(range(most))
        self.counts = np.zeros(mesh.lane_count, np.intp)

    def costs(self, lanes: Indexes) -> Weights:
        """Return, by lane and place, about the weight that must go for the lane to fit there."""
        stations, shape = self._air.lane_stations[lanes].T, (len(lanes), -1, self.slot_count)
        cost, at_other_end = self._heard[stations].reshape(2, *shape)
        # Weights seldom repeat, so equal sums mean that both ends hear the same cells.
        cost += at_other_end * (cost != at_other_end)
        cost += self._barred[lanes]
        holders = self._cell_at[stations].reshape(2, *shape)
        for groups, holder in zip(self._groups[lanes].T, holders, strict=True):
            # A cell at the same station frees its radio along with its channel.
            cost += self._radio_weight[groups].min(axis=1)[:, None, :] * (holder < 0)
        np.putmask(cost, (holders[0] == holders[1]) & (holders[0] >= 0), PINNED)
        return np.asarray(cost.reshape(len(lanes), -1))

    def force(self, lanes: Indexes, places: Indexes, weights: Weights) -> None:
        """Add cells and evict what blocks them. A cell that clashes with an earlier one of these is left out."""
        stations, groups, slots = self._air.lane_stations[lanes], self._groups[lanes], places % self.slot_count
        later, earlier = np.nonzero(np.tril(slots[:, None] == slots, -1))
        clash = (groups[later, :, None] == groups[earlier, None, :]).any(axis=(1, 2))
        clash |= (places[later] == places[earlier]) & self._air.conflict(stations[later], stations[earlier])
        kept = np.ones(len(lanes), bool)
        kept[later[clash]] = False
        lanes, places, weights, groups, slots = lanes[kept], places[kept], weights[kept], groups[kept], slots[kept]
        if len(blocked := np.flatnonzero(self._heard[stations[kept], places[:, None]].any(axis=1))):
            self._evict(self._cell_at.ravel()[self._around(lanes[blocked], places[blocked])[0]])
        self._evict(self._radio_cell[groups, self._lightest_radios(groups, slots), slots[:, None]])
        self._add(lanes, places, weights)

    def remove(self, cells: Indexes) -> None:
        if len(cells):
            self._write(cells, np.full(len(cells), -1), np.zeros(len(cells), np.int32))
            np.subtract.at(self.counts, self.lane[cells], 1)
            self.lane[cells] = -1
            self._unused += cells.tolist()

    def reweigh(self, cells: Indexes, weights: Weights) -> None:
        changed = weights != self.weight[cells]
        if changed.any():
            self._write(cells[changed], cells[changed], weights[changed])

    def busy_slots(self, groups: Indexes) -> Indexes:
        """Count the cells at these radio groups."""
        return np.asarray(np.count_nonzero(self._radio_cell[groups] >= 0, axis=(-2, -1)))

    def load(self, modes: list[Mode], weight: int) -> None:
        """Replace everything with these slots, which must be valid."""
        self.remove(np.flatnonzero(self.lane >= 0))
        mesh, colour_of = self._mesh, self._air.colours.of_channel
        slots = np.repeat(np.arange(len(modes)), [len(mode) for mode in modes])
        lanes, channels = np.divmod(np.array([pair for mode in modes for pair in mode], np.intp), mesh.channel_count)
        waiting = np.arange(len(lanes))
        while len(waiting):
            # Cells that are added together may not share a radio group in a slot.
            keys = (self._groups[lanes[waiting]] * self.slot_count + slots[waiting, None]).ravel()
            is_first = np.zeros(len(keys), bool)
            is_first[np.unique(keys, return_index=True)[1]] = True
            ready = is_first.reshape(-1, 2).all(axis=1)
            now, waiting = waiting[ready], waiting[~ready]
            places = colour_of[channels[now]] * self.slot_count + slots[now]
            self._add(lanes[now], places, (weight + now % 97).astype(np.int32))

    def modes(self, cells: Indexes) -> list[Mode]:
        lanes, (colours, slots) = self.lane[cells], np.divmod(self.place[cells], self.slot_count)
        classes = self._air.lane_stations[lanes, 0] // self._air.node_count
        pairs = lanes * self._mesh.channel_count + self._air.colours.channel_at[classes, colours]
        order = np.lexsort((pairs, slots))
        ends = np.searchsorted(slots[order], np.arange(1, self.slot_count))
        return [tuple(mode.tolist()) for mode in np.split(pairs[order], ends)]

    def _evict(self, cells: NDArray[np.int32]) -> None:
        self.remove(np.unique(cells[cells >= 0]).astype(np.intp))

    def _lightest_radios(self, groups: Indexes, slots: Indexes) -> Indexes:
        return np.asarray(self._radio_weight[groups, :, slots[:, None]].argmin(axis=2))

    def _add(self, lanes: Indexes, places: Indexes, weights: Weights) -> None:
        cells = np.array([self._unused.pop() for _ in range(len(lanes))], np.intp)
        self.lane[cells], self.place[cells] = lanes, places
        self._radios[cells] = self._lightest_radios(self._groups[lanes], places % self.slot_count)
        self._write(cells, cells, weights)
        np.add.at(self.counts, lanes, 1)

    def _write(self, cells: Indexes, holders: Indexes, weights: Weights) -> None:
        lanes, places = self.lane[cells], self.place[cells]
        around, sizes = self._around(lanes, places)
        np.add.at(self._heard.ravel(), around, np.repeat(weights - self.weight[cells], sizes))
        self.weight[cells] = weights
        self._cell_at[self._air.lane_stations[lanes], places[:, None]] = holders[:, None]
        radios = self._groups[lanes], self._radios[cells], (places % self.slot_count)[:, None]
        self._radio_cell[radios], self._radio_weight[radios] = holders[:, None], weights[:, None]

    def _around(self, lanes: Indexes, places: Indexes) -> tuple[Indexes, list[int]]:
        """Return the flat positions of the stations that would hear these cells, and how many each cell has."""
        known, listed = self._disturbed, lanes.tolist()
        for lane in set(listed).difference(known):
            known[lane] = self._air.disturbed_by(*self._air.lane_stations[lane].tolist()) * self.place_count
        parts = [known[lane] for lane in listed]
        sizes = list(map(len, parts))
        return np.concatenate(parts) + np.repeat(places, sizes), sizes
