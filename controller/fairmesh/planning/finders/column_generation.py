"""Modes made to order from the program's prices: by local search while that works, then exactly."""

from typing import ClassVar

import numpy as np
from pydantic import PrivateAttr

from fairmesh.model.mesh import Mesh, Mode
from fairmesh.planning.finders import ModeFinder, Offer, Prices
from fairmesh.planning.finders.heaviest_mode import heaviest_mode
from fairmesh.planning.frames.table import SlotTable
import os, time, collections

STAT = collections.Counter()
P = lambda k, d: float(os.environ.get(k, d))
POP, JIT, SW, KICK = int(P("POP", 32)), P("JIT", 0.1), int(P("SW", 2)), int(P("KICK", 4))


class ColumnGeneration(ModeFinder):
    """Makes just the modes that improve the plan, and proves when there are no more. Optimal."""

    guided: ClassVar[bool] = True
    _tables: dict = PrivateAttr(default_factory=dict)

    def initial_modes(self, mesh: Mesh) -> list[Mode]:
        self._tables.clear()
        self._tables.update(rng=np.random.default_rng(0), table=SlotTable(mesh, POP))
        return []

    def more_modes(self, mesh: Mesh, prices: Prices) -> Offer:
        rng, table = self._tables["rng"], self._tables["table"]
        priced = prices.lane_weight > 0
        t0 = time.perf_counter()
        for stage, lanes in enumerate((priced & prices.promising, priced)):
            if stage:
                table = self._tables.setdefault("wide", SlotTable(mesh, POP))
            table.enrol(np.flatnonzero(lanes | prices.promising).tolist())
            starts = prices.modes_in_use or [()]
            table.load([starts[n % len(starts)] for n in rng.permutation(max(POP, len(starts)))[:POP]])
            weight = prices.lane_weight[table.lanes]
            scale = weight.max() or 1
            w = (weight / scale + 1e-4).astype(np.float32)
            table.cells *= w[:, None, None]
            rows = np.flatnonzero((weight > 0) | prices.promising[table.lanes])
            slots = np.arange(POP)
            for kick in range(KICK):
                for sweep in range(SW if kick else 1):
                    jitter = JIT * kick if sweep == 0 else 0
                    for row in rows[np.argsort(-w[rows] * rng.uniform(0.5, 1, len(rows)))].tolist():
                        cost = table.eviction_costs(row)
                        cost[table.cells[row] > 0] = np.inf
                        cost += rng.random(cost.shape, np.float32) * 1e-6
                        bands = cost.argmin(axis=0)
                        take = np.flatnonzero(cost[bands, slots] < w[row] * (1 + jitter * rng.random(POP) ** 2) + 1e-6)
                        if len(take):
                            table.force(row, bands[take], take, w[row])
                total = weight @ np.count_nonzero(table.cells, axis=1)
                good = np.flatnonzero(total > prices.time_price)
                STAT[f"ls{stage}.{kick}"] += 1
                if len(good):
                    modes = table.modes()
                    STAT["ls_ms"] += (time.perf_counter() - t0) * 1e3
                    STAT["cols"] += len(good)
                    return Offer([modes[n] for n in good])
                prices.deadline.check()
        STAT["ls_ms"] += (time.perf_counter() - t0) * 1e3
        t0 = time.perf_counter()
        offer = heaviest_mode(mesh, prices)
        STAT["milp"] += 1
        STAT["milp_ms"] += (time.perf_counter() - t0) * 1e3
        return offer
