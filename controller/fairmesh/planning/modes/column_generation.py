"""Column generation: find improving modes by local search, then exactly."""

from typing import ClassVar

import numpy as np
from numpy.typing import NDArray
from pydantic import PrivateAttr

from fairmesh.interference.mesh import Indexes, Mesh, Mode
from fairmesh.interference.modes import mode_constraints
from fairmesh.interference.slot_table import SlotTable
from fairmesh.planning import tuning
from fairmesh.planning.deadline import Deadline
from fairmesh.planning.modes import ModeFinder, Prices, PricingResult
from fairmesh.planning.modes.power_pricing import PowerPricing
from fairmesh.planning.programs.solver import Entries, LinearProgram

_TIE = 1e-6
# The solver's tolerances are absolute, and prices can be tiny.
_HEAVIEST_PAIR = 1000.0


class LocalSearch:
    """Mutates the modes in use. Each is a slot of one table, so one NumPy step tries a lane in all of them."""

    def __init__(self, mesh: Mesh, seed: int) -> None:
        population = min(max(len(mesh.routers) * 2 // 3, tuning.MIN_POPULATION), tuning.MAX_POPULATION)
        self._table = SlotTable(mesh, population)
        self._rng = np.random.default_rng(seed)

    def heavier_modes(self, prices: Prices, lanes: NDArray[np.bool_]) -> list[Mode]:
        """Return modes that would improve the program, made by inserting the flagged lanes."""
        table, rng = self._table, self._rng
        starts = prices.modes_in_use or [()]
        table.enrol(self._newcomers(lanes, prices))
        picks = rng.permutation(max(table.slot_count, len(starts)))[: table.slot_count]
        table.load([starts[n % len(starts)] for n in picks])
        weight = prices.lane_weight[table.lanes]
        if not weight.any():
            return []
        scaled = (weight / weight.max() + tuning.FILLER_WEIGHT).astype(np.float32)
        table.cells *= scaled[:, None, None]
        rows = np.flatnonzero(lanes[table.lanes])
        for loss in tuning.SWEEP_LOSSES:
            self._sweep(rows[np.argsort(-scaled[rows] * rng.uniform(0.5, 1, len(rows)))], scaled, loss, prices.deadline)
            heavier = np.flatnonzero(weight @ np.count_nonzero(table.cells, axis=1) > prices.time_price)
            if len(heavier) and not loss:
                modes = table.modes()
                return [modes[slot] for slot in heavier]
        return []

    def _newcomers(self, lanes: NDArray[np.bool_], prices: Prices) -> list[int]:
        new = np.setdiff1d(np.flatnonzero(lanes), self._table.lanes)
        if len(new) > tuning.MAX_NEW_LANES:
            new = self._rng.permutation(new)
            new = new[np.argsort(-prices.lane_weight[new], kind="stable")[: tuning.MAX_NEW_LANES]]
        return list(new.tolist())

    def _sweep(self, rows: Indexes, weight: NDArray[np.float32], loss: float, deadline: Deadline) -> None:
        table, rng = self._table, self._rng
        ties = rng.random((len(rows), table.colour_count, table.slot_count), np.float32) * _TIE
        limits = weight[rows, None] * (1 + loss * rng.random((len(rows), table.slot_count)) ** 2) + _TIE
        for row, tie, limit in zip(rows.tolist(), ties, limits, strict=True):
            deadline.check()
            cost = table.eviction_costs(row) + tie
            slots = (cost.min(axis=0) < limit).nonzero()[0]
            if len(slots):
                table.force(row, cost.argmin(axis=0)[slots], slots, weight[row])


def heaviest_mode(mesh: Mesh, prices: Prices) -> PricingResult:
    """Find the heaviest mode exactly, which proves a plan optimal. Each priced pair is a binary variable."""
    lanes = np.flatnonzero(prices.lane_weight > 0).tolist()
    pairs, limits = mode_constraints(mesh, lanes, prices.deadline.check)

    scale = _HEAVIEST_PAIR / prices.lane_weight.max()
    program = LinearProgram(prices.solver)
    gains = prices.lane_weight[[lane for lane, _ in pairs]] * scale
    program.make_integer(program.add_columns(np.ones(len(pairs)), gain=gains))
    entries = Entries.of([(list(columns), [1.0] * len(columns)) for columns in limits])
    program.add_rows(np.full(len(limits), -np.inf), list(limits.values()), entries)
    program.set_option("mip_rel_gap", 1e-8)
    # A clearly heavier mode suffices; only the last call must prove anything.
    program.set_option("objective_target", -1.002 * prices.time_price * scale)
    solution = program.solve(prices.deadline)
    chosen = [pairs[column] for column in np.flatnonzero(solution.values > 0.5).tolist()]
    mode = tuple(lane * mesh.channel_count + channel for lane, channel in chosen)
    return PricingResult([mode] if solution.objective / scale > prices.time_price else [], solution.ceiling / scale)


class ColumnGeneration(ModeFinder):
    """Optimal: generates only the modes that improve the plan, and proves that there are no more."""

    guided: ClassVar[bool] = True
    sums_power: ClassVar[bool] = True
    _searches: list[LocalSearch] = PrivateAttr(default_factory=list)
    _pricing: list[PowerPricing] = PrivateAttr(default_factory=list)

    def initial_modes(self, mesh: Mesh) -> list[Mode]:
        if mesh.rates:
            self._pricing[:] = [PowerPricing(mesh)]
        else:
            self._searches[:] = [LocalSearch(mesh, seed) for seed in range(2)]
        return []

    def more_modes(self, mesh: Mesh, prices: Prices) -> PricingResult:
        if mesh.rates:
            return self._pricing[0].more_modes(prices)
        # Degenerate duals put prices on many lanes that no optimum needs, so the promising ones are tried alone first.
        for search, lanes in zip(self._searches, (prices.promising, prices.lane_weight > 0), strict=True):
            if modes := search.heavier_modes(prices, lanes | prices.promising):
                return PricingResult(modes)
        return heaviest_mode(mesh, prices)
