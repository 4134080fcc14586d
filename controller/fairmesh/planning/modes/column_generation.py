"""Column generation: find improving modes by local search, then exactly."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray
from pydantic import PrivateAttr

from fairmesh.interference.independent_sets import regions
from fairmesh.interference.mesh import Indexes, Mesh, Mode
from fairmesh.interference.modes import mode_constraints
from fairmesh.interference.slot_table import SlotTable
from fairmesh.planning import tuning
from fairmesh.planning.deadline import Deadline
from fairmesh.planning.modes import ModeFinder, Prices, PricingResult
from fairmesh.planning.modes.power_pricing import PowerPricing
from fairmesh.planning.modes.set_pricing import SetPricing, heaviest_choice, scale_of
from fairmesh.planning.programs.solver import HIGHS, Entries, LinearProgram

_TIE = 1e-6


class LocalSearch:
    """Mutates the modes in use. Each is a slot of one table, so one NumPy step tries a lane in all of them."""

    def __init__(self, mesh: Mesh, seed: int) -> None:
        population = min(max(len(mesh.routers) * 2 // 3, tuning.MIN_POPULATION), tuning.MAX_POPULATION)
        self._table = SlotTable(mesh, population)
        self._rng = np.random.default_rng(seed)

    def heavier_modes(self, prices: Prices, lanes: NDArray[np.bool_], losses: Sequence[float] = (0.0,)) -> list[Mode]:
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
        for loss in losses:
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

    program = LinearProgram(prices.solver)
    gains = prices.lane_weight[[lane for lane, _ in pairs]] * scale_of(prices)
    program.add_columns(np.ones(len(pairs)), gain=gains)
    entries = Entries.of([(list(columns), [1.0] * len(columns)) for columns in limits])
    program.add_rows(np.full(len(limits), -np.inf), list(limits.values()), entries)
    solution = heaviest_choice(program, prices)
    chosen = [pairs[column] for column in np.flatnonzero(solution.values > 0.5).tolist()]
    mode = tuple(lane * mesh.channel_count + channel for lane, channel in chosen)
    return PricingResult([mode] if solution.objective > prices.time_price else [], solution.ceiling)


class PairwisePricing:
    """Tries the searches from the cheapest to the dearest, where conflicts are pairwise."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._near, self._wide = (LocalSearch(mesh, seed) for seed in range(2))

    @cached_property
    def _by_sets(self) -> SetPricing | None:
        if self._mesh.lane_count > tuning.MAX_LANES_TO_LIST:
            return None
        listed = regions(self._mesh, tuning.MAX_INDEPENDENT_SETS)
        return SetPricing(self._mesh, listed) if listed else None

    def more_modes(self, prices: Prices) -> PricingResult:
        # Degenerate duals put prices on many lanes that no optimum needs, so the promising ones are tried alone first.
        modes = self._near.heavier_modes(prices, prices.promising)
        if len(modes) >= tuning.ENOUGH_SWEPT_MODES:
            return PricingResult(modes)
        # A dive solves many small programs, which other solvers would each build anew.
        if prices.solver == HIGHS and self._by_sets:
            exact = self._by_sets.heaviest_mode(prices)
            if exact.modes:
                # Its variants, with their gaps filled, save later rounds.
                modes += self._near.heavier_modes(replace(prices, modes_in_use=exact.modes), prices.promising)
            return exact._replace(modes=[*modes, *exact.modes])
        for search, lanes in ((self._near, prices.promising), (self._wide, prices.lane_weight > 0)):
            modes = modes or search.heavier_modes(prices, lanes | prices.promising, tuning.SWEEP_LOSSES)
        return PricingResult(modes) if modes else heaviest_mode(self._mesh, prices)


class ColumnGeneration(ModeFinder):
    """Optimal: generates only the modes that improve the plan, and proves that there are no more."""

    guided: ClassVar[bool] = True
    sums_power: ClassVar[bool] = True
    _pricing: list[PowerPricing | PairwisePricing] = PrivateAttr(default_factory=list)

    def initial_modes(self, mesh: Mesh) -> list[Mode]:
        self._pricing[:] = [PowerPricing(mesh) if mesh.rates else PairwisePricing(mesh)]
        return []

    def more_modes(self, mesh: Mesh, prices: Prices) -> PricingResult:
        return self._pricing[0].more_modes(prices)
