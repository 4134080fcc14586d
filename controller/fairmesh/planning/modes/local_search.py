"""Look for heavy modes by changing those in use, a whole population at a time."""

import numpy as np
from numpy.typing import NDArray

from fairmesh.interference.mesh import Mesh, Mode
from fairmesh.planning.deadline import Deadline
from fairmesh.planning.frames.table import Indexes, SlotTable
from fairmesh.planning.modes import Prices

_SMALLEST_POPULATION, _LARGEST_POPULATION = 24, 64
# For each sweep, by how much a pair may weigh less than those that it evicts. A loss gets out of a local optimum.
_LOSSES = (0.0, 0.1, 0.0, 0.2, 0.0, 0.5, 0.05, 0.0)
# Lanes with no price fill the gaps, since they may have one after the next solve.
_FILLER_WEIGHT = 1e-4
_TIE = 1e-6
# A sweep's work grows with the square of its lanes, and in one hall all of tens of thousands may have a price.
_MOST_NEW_LANES = 1500


class LocalSearch:
    """Each slot of a table is one mode, so one NumPy step tries a lane in all of them."""

    def __init__(self, mesh: Mesh, seed: int) -> None:
        population = min(max(len(mesh.routers) * 2 // 3, _SMALLEST_POPULATION), _LARGEST_POPULATION)
        self._table = SlotTable(mesh, population)
        self._rng = np.random.default_rng(seed)

    def heavier_modes(self, prices: Prices, lanes: NDArray[np.bool_]) -> list[Mode]:
        """Modes that would improve the program, made by putting in the flagged lanes."""
        table, rng = self._table, self._rng
        starts = prices.modes_in_use or [()]
        table.enrol(self._newcomers(lanes, prices))
        picks = rng.permutation(max(table.slot_count, len(starts)))[: table.slot_count]
        table.load([starts[n % len(starts)] for n in picks])
        weight = prices.lane_weight[table.lanes]
        if not weight.any():
            return []
        scaled = (weight / weight.max() + _FILLER_WEIGHT).astype(np.float32)
        table.cells *= scaled[:, None, None]
        rows = np.flatnonzero(lanes[table.lanes])
        for loss in _LOSSES:
            self._sweep(rows[np.argsort(-scaled[rows] * rng.uniform(0.5, 1, len(rows)))], scaled, loss, prices.deadline)
            heavier = np.flatnonzero(weight @ np.count_nonzero(table.cells, axis=1) > prices.time_price)
            if len(heavier) and not loss:
                modes = table.modes()
                return [modes[slot] for slot in heavier]
        return []

    def _newcomers(self, lanes: NDArray[np.bool_], prices: Prices) -> list[int]:
        new = np.setdiff1d(np.flatnonzero(lanes), self._table.lanes)
        if len(new) > _MOST_NEW_LANES:
            new = self._rng.permutation(new)
            new = new[np.argsort(-prices.lane_weight[new], kind="stable")[:_MOST_NEW_LANES]]
        return list(new.tolist())

    def _sweep(self, rows: Indexes, weight: NDArray[np.float32], loss: float, deadline: Deadline) -> None:
        table, rng = self._table, self._rng
        ties = rng.random((len(rows), table.band_count, table.slot_count), np.float32) * _TIE
        limits = weight[rows, None] * (1 + loss * rng.random((len(rows), table.slot_count)) ** 2) + _TIE
        for row, tie, limit in zip(rows.tolist(), ties, limits, strict=True):
            deadline.check()
            cost = table.eviction_costs(row) + tie
            slots = (cost.min(axis=0) < limit).nonzero()[0]
            if len(slots):
                table.force(row, cost.argmin(axis=0)[slots], slots, weight[row])
