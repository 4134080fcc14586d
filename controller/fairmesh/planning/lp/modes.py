"""The exact program: flows limited by the time shares of known modes."""

from collections.abc import Iterable
from itertools import chain

import numpy as np

from fairmesh.model.mesh import Mesh, Mode
from fairmesh.planning.deadline import Deadline
from fairmesh.planning.lp.outcome import Floats, Solution
from fairmesh.planning.lp.solver import Entries
from fairmesh.planning.lp.traffic import Traffic, TrafficProgram

Schedule = list[tuple[float, Mode]]
"""Modes with their shares of the time."""

_NO_SHARE = 1e-10


class ModeProgram(TrafficProgram):
    """On each link:  f(a→b) + f(b→a) ≤ Σ share(mode) · capacity(mode, link),  and  Σ share(mode) ≤ 1."""

    def __init__(self, mesh: Mesh, solver: str) -> None:
        super().__init__(mesh, solver)
        links = np.arange(mesh.link_count)
        self._link_rows = self._lp.add_rows(np.full(mesh.link_count, -np.inf), 0.0)
        self._time_row = self._lp.add_rows([-np.inf], 1.0)[0]
        source, target = np.concatenate([mesh.link_a, mesh.link_b]), np.concatenate([mesh.link_b, mesh.link_a])
        rows = np.column_stack([source, target, self._link_rows[np.tile(links, 2)]])
        entries = Entries(3 * np.arange(len(rows)), rows.ravel(), np.tile([1.0, -1.0, 1.0], len(rows)))
        self._flow_columns = self._lp.add_columns(np.where(self._may_send[source], np.inf, 0.0), entries)
        self.modes: list[Mode] = []
        self._mode_columns: list[int] = []
        self._known: set[tuple[int, ...]] = set()

    def add_modes(self, modes: Iterable[Mode]) -> int:
        """Returns how many were new. Modes that differ only in their channels are one column."""
        mesh = self.mesh
        new = []
        for mode in modes:
            lanes = tuple(sorted(pair // mesh.channel_count for pair in mode))
            if lanes and lanes not in self._known:
                self._known.add(lanes)
                self.modes.append(mode)
                new.append(lanes)
        if new:
            lane = np.fromiter(chain.from_iterable(new), np.intp)
            column = np.repeat(np.arange(len(new)), [len(lanes) for lanes in new])
            places, place_of = np.unique(column * mesh.link_count + mesh.lane_link[lane], return_inverse=True)
            column, link = np.divmod(places, mesh.link_count)
            entries = Entries.scattered(
                len(new),
                np.concatenate([column, np.arange(len(new))]),
                np.concatenate([self._link_rows[link], np.full(len(new), self._time_row)]),
                np.concatenate([-np.bincount(place_of, mesh.lane_mbps[lane]), np.ones(len(new))]),
            )
            self._mode_columns += self._lp.add_columns(np.full(len(new), np.inf), entries).tolist()
        return len(new)

    def solve(self, deadline: Deadline) -> Solution:
        self.solution = self._lp.solve(deadline)
        return self.solution

    def link_prices(self) -> Floats:
        return np.maximum(self.solution.duals[self._link_rows], 0.0)

    def time_price(self) -> float:
        return max(float(self.solution.duals[self._time_row]), 0.0)

    def traffic(self) -> Traffic:
        forward, backward = self.solution.values[self._flow_columns].reshape(2, -1)
        return Traffic(self._bandwidth_mbps(), forward - backward)

    def schedule(self) -> Schedule:
        values = self.solution.values
        shares = values[[column for column in self._mode_columns if column < len(values)]]
        total = max(1.0, float(shares[shares > _NO_SHARE].sum()))
        return [(float(shares[n]) / total, self.modes[n]) for n in np.flatnonzero(shares > _NO_SHARE)]
