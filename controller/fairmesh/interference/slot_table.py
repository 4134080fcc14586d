"""A frame being built: each lane's channels and slots, and what else would fit."""

from collections.abc import Sequence
from itertools import chain, pairwise

import numpy as np
from numpy.typing import NDArray

from fairmesh.interference.colours import Colours
from fairmesh.interference.mesh import Floats, Indexes, Mesh, Mode


class SlotTable:
    """A schedule that is always valid: nothing interferes, and no radio group is short of radios.

    Only enrolled lanes have a *row*, whose *ends* are radio groups. A *place* is a colour in a slot.
    """

    def __init__(self, mesh: Mesh, slot_count: int) -> None:
        self.mesh = mesh
        self.slot_count = slot_count
        self._colours = Colours(mesh)
        self.colour_count = self._colours.count
        self.lanes: list[int] = []
        self._row_of_lane = np.full(mesh.lane_count, -1, np.intp)
        self.ends = np.zeros((0, 2), np.intp)
        self._classes = np.zeros(0, np.intp)
        self.conflicts: list[Indexes] = []
        """By row: the rows that cannot share a channel with it, itself included."""
        self.rows_at = [np.zeros(0, np.intp)] * len(mesh.group_radios)
        self.allowed = np.zeros((0, self.colour_count), bool)
        self.cells = np.zeros((0, self.colour_count, slot_count), np.float32)
        """The weight of the cell at each row, colour and slot, or 0. It says how hard the cell was to place."""
        self.spare_radios = np.repeat(np.array(mesh.group_radios, np.int16)[:, None], slot_count, axis=1)

    def enrol(self, lanes: list[int]) -> None:
        mesh = self.mesh
        new = [lane for lane in lanes if self._row_of_lane[lane] < 0]
        if not new:
            return
        self.lanes += new
        self._row_of_lane[self.lanes] = range(len(self.lanes))
        self.ends = np.column_stack([mesh.group_a[self.lanes], mesh.group_b[self.lanes]])
        order = np.argsort(self.ends.ravel(), kind="stable")
        starts = np.searchsorted(self.ends.ravel()[order], np.arange(len(mesh.group_radios) + 1)).tolist()
        self.rows_at = [order[start:end] // 2 for start, end in pairwise(starts)]
        self.allowed = np.concatenate([self.allowed, self._colours.free_for(new)])
        self._barred = np.where(self.allowed, 0, np.inf).astype(np.float32)[:, :, None]
        self._alike: dict[int, list[NDArray[np.bool_] | None]] = {}
        self.cells = np.concatenate([self.cells, np.zeros((len(new), *self.cells.shape[1:]), np.float32)])
        self.conflicts = [np.zeros(0, np.intp)] * len(self.lanes)
        classes = self._classes = np.array([mesh.lane_class[lane] for lane in self.lanes])
        for channel_class in set(classes.tolist()):
            rows = np.flatnonzero(classes == channel_class)
            for row, conflicts in zip(rows, mesh.conflict_matrix([self.lanes[row] for row in rows]), strict=True):
                self.conflicts[row] = rows[conflicts]

    def counts(self) -> Indexes:
        """Return each row's number of cells."""
        return np.asarray(np.count_nonzero(self.cells.reshape(-1, self.colour_count * self.slot_count), axis=1))

    def add(self, row: int, colours: Indexes | int, slots: Indexes | int, weight: float = 1.0) -> None:
        """Add cells that are known to fit. No slot may be given twice."""
        self.cells[row, colours, slots] = weight
        for end in self.mesh.lane_radio_groups[self.lanes[row]]:
            self.spare_radios[end, slots] -= 1

    def remove(self, row: int, colour: int, slots: Indexes | int) -> None:
        self.cells[row, colour, slots] = 0
        for end in self.mesh.lane_radio_groups[self.lanes[row]]:
            self.spare_radios[end, slots] += 1

    def vacancies(self, rows: Indexes) -> NDArray[np.float32]:
        """Return 1 for each row and place that its channel allows. Only `rows` are checked for interference."""
        vacant = np.repeat(self.allowed[:, :, None], self.slot_count, axis=2).astype(np.float32)
        if self.cells.any():
            used = self.cells > 0
            for row in rows.tolist():
                vacant[row][used[self.conflicts[row]].any(axis=0)] = 0
        return vacant.reshape(len(vacant), -1)

    def close_vacancies(self, vacant: NDArray[np.float32], row: int, places: Indexes) -> NDArray[np.float32]:
        """Update `vacant` after a row took these places. Return how many each of its conflicting rows lost."""
        block = self.conflicts[row][:, None], places
        lost: NDArray[np.float32] = vacant[block].sum(axis=1)
        vacant[block] = 0
        return lost

    def eviction_costs(self, row: int) -> NDArray[np.float32]:
        """Return, by colour and slot, the weight of the cells that must go for the row to fit there."""
        cells = self.cells
        cost: NDArray[np.float32] = np.add.reduce(cells.take(self.conflicts[row], 0))
        cost += self._barred[row]
        np.putmask(cost, cells[row], np.inf)
        for end, alike in zip(self.mesh.lane_radio_groups[self.lanes[row]], self._alike_at_ends(row), strict=True):
            spare = self.spare_radios[end]
            if np.count_nonzero(spare) < self.slot_count:
                there = cells.take(self.rows_at[end], 0)
                # A conflicting lane at the same node frees its radio along with its channel.
                short = np.add.reduce(there if alike is None else there[alike]) + spare == 0
                np.putmask(there, there == 0, np.inf)
                np.add(cost, np.minimum.reduce(there.reshape(-1, self.slot_count)), out=cost, where=short)
        return cost

    def _alike_at_ends(self, row: int) -> list[NDArray[np.bool_] | None]:
        """For each end, flag the rows there that have this row's class, or give None if all have."""
        if row not in self._alike:
            flags = [self._classes[self.rows_at[end]] == self._classes[row] for end in self.ends[row]]
            self._alike[row] = [None if alike.all() else alike for alike in flags]
        return self._alike[row]

    def make_room(self, row: int, colour: int, slot: int) -> list[tuple[int, int, float]]:
        """Evict what `eviction_costs` counted for one place. Return each cell's row, colour and weight."""
        evicted = []
        conflicts, cells = self.conflicts[row], self.cells
        for other in conflicts[cells[conflicts, colour, slot] > 0].tolist():
            evicted.append((other, colour, float(cells[other, colour, slot])))
            self.remove(other, colour, slot)
        for end in self.mesh.lane_radio_groups[self.lanes[row]]:
            if not self.spare_radios[end, slot]:
                there = cells[self.rows_at[end], :, slot]
                there[there == 0] = np.inf
                number, other_colour = divmod(int(there.argmin()), self.colour_count)
                evicted.append((int(self.rows_at[end][number]), other_colour, float(there[number, other_colour])))
                self.remove(*evicted[-1][:2], slot)
        return evicted

    def force(self, row: int, colours: Indexes, slots: Indexes, weight: float) -> None:
        """Add a row's cells in many slots at once, evicting any that block them."""
        conflicts = self.conflicts[row]
        number, place = np.nonzero(self.cells[conflicts[:, None], colours, slots])
        if len(place):
            self._evict(conflicts[number], colours[place], slots[place])
        for end in self.ends[row].tolist():
            full = slots[self.spare_radios[end, slots] == 0]
            if len(full):
                rows = self.rows_at[end]
                there = self.cells[rows][:, :, full].reshape(-1, len(full))
                there[there == 0] = np.inf
                number, colour = np.divmod(there.argmin(axis=0), self.colour_count)
                self._evict(rows[number], colour, full)
        self.add(row, colours, slots, weight)

    def _evict(self, rows: Indexes, colours: Indexes, slots: Indexes) -> None:
        # Cells on one channel, or one to a slot, share no radio: no index repeats.
        self.cells[rows, colours, slots] = 0
        self.spare_radios[self.ends[rows], slots[:, None]] += 1

    def load(self, modes: Sequence[Mode]) -> None:
        """Replace everything: slot n gets modes[n], and any further slots stay empty."""
        mesh = self.mesh
        lanes, channels = np.divmod(np.fromiter(chain.from_iterable(modes), np.intp), mesh.channel_count)
        self.enrol(np.unique(lanes).tolist())
        slots = np.repeat(np.arange(len(modes)), [len(mode) for mode in modes])
        rows = self._row_of_lane[lanes]
        self.cells[:] = 0
        self.cells[rows, self._colours.of_channel[channels], slots] = 1
        self.spare_radios[:] = np.array(mesh.group_radios)[:, None]
        np.subtract.at(self.spare_radios, (self.ends[rows], slots[:, None]), 1)

    def trim_to(self, counts: NDArray[np.int64]) -> Indexes:
        """Leave each lane at most its count, on its most used channels. Returns the counts by row."""
        self.enrol(np.flatnonzero(counts).tolist())
        wanted = counts[self.lanes].astype(np.intp)
        excesses = self.counts() - wanted
        for row in np.flatnonzero(excesses > 0).tolist():
            excess = int(excesses[row])
            on_colour = np.count_nonzero(self.cells[row], axis=1).tolist()
            for _, colour in sorted((count, colour) for colour, count in enumerate(on_colour) if count):
                if excess:
                    slots = self.cells[row, colour].nonzero()[0][-excess:]
                    self.remove(row, colour, slots)
                    excess -= len(slots)
        return wanted

    def airtime(self) -> Floats:
        """Return each lane's share of the slots."""
        airtime = np.zeros(self.mesh.lane_count)
        airtime[self.lanes] = self.counts() / self.slot_count
        return airtime

    def modes(self) -> list[Mode]:
        slots, rows, colours = np.nonzero((self.cells > 0).transpose(2, 0, 1))
        channels = self._colours.channel_at[self._classes[rows], colours]
        pairs = np.array(self.lanes, np.intp)[rows] * self.mesh.channel_count + channels
        starts, listed = np.searchsorted(slots, np.arange(self.slot_count + 1)).tolist(), pairs.tolist()
        return [tuple(sorted(listed[start:end])) for start, end in pairwise(starts)]
