"""The relaxed program: each lane gets airtime, limited only by radios and cliques, with no modes.

Every schedule fits these limits, so the optimum is an upper bound, which is usually reached.
"""

import numpy as np
from numpy.typing import NDArray

from fairmesh.interference.cliques import Cliques
from fairmesh.interference.mesh import Floats, Indexes, Mesh
from fairmesh.interference.slot_table import SlotTable
from fairmesh.planning import tuning
from fairmesh.planning.deadline import Deadline
from fairmesh.planning.programs.solver import Entries, NoSolution, Solution
from fairmesh.planning.programs.traffic import Traffic, TrafficProgram

_WORTH_ADDING = 1e-9
_PLAIN, _FAVOURED, _RESERVED = range(3)


class AirtimeProgram(TrafficProgram):
    """A column is the airtime of an *arc*: lane n towards its higher node is arc 2n, and back is arc 2n + 1.

    Radio limit, for each radio group:  Σ airtime(its lanes) ≤ its radios
    Clique limit, for each clique:      Σ airtime(its lanes) ≤ its channels

    Arcs and cliques are added only when a solution shows that they matter. A `closed` program has only reserved arcs.
    """

    def __init__(self, mesh: Mesh, solver: str, cliques: Cliques, usable: float = 1.0, closed: bool = False) -> None:
        super().__init__(mesh, solver, usable)
        self.cliques = cliques
        self._radios = np.array(mesh.group_radios, dtype=float)
        self._radio_rows = self._lp.add_rows(np.full(len(mesh.radio_groups), -np.inf), self._radios).astype(np.intp)
        self._clique_rows = np.zeros(0, np.intp)
        self._arc_source = np.column_stack([mesh.lane_a, mesh.lane_b]).ravel()
        self._arc_target = np.column_stack([mesh.lane_b, mesh.lane_a]).ravel()
        self._arc_groups = np.column_stack([mesh.group_a, mesh.group_b]).ravel()
        """The radio group at each arc's source. Arc n ^ 1 has the one at its target."""
        self._arc_mbps = np.repeat(mesh.lane_mbps, 2)
        self._may_add = self._may_send[self._arc_source]
        self._arcs = np.zeros(0, np.intp)
        self._arc_columns = np.zeros(0, np.intp)
        self._column_upper = np.zeros(0)
        self._closed = np.zeros(mesh.lane_count, bool)
        self._uses = np.zeros(0, np.int8)
        self._reserved_columns: dict[int, Indexes] = {}
        self._arc_cost = np.zeros(2 * mesh.lane_count)
        self.reserved = np.zeros(mesh.lane_count)
        if closed:
            self._may_add[:] = False
        else:
            self._add_arcs(self._likely_arcs())
        self._add_new_cliques()

    def favour(self, airtime: Floats) -> None:
        """Make this much airtime on each lane cheap, so that solutions stay close to it. It replaces the last call."""
        wanted = np.repeat(airtime, 2) * self._may_send[self._arc_source]
        lacking = wanted > 0
        lacking[self._arcs[self._uses == _FAVOURED]] = False
        self._add_columns(np.flatnonzero(lacking), _FAVOURED)
        favoured = self._uses == _FAVOURED
        self._column_upper[favoured] = wanted[self._arcs[favoured]]
        self._lp.set_column_bounds(self._arc_columns[favoured], 0.0, self._column_upper[favoured])

    def charge_airtime(self, cost: float | Floats) -> None:
        """Set a cost of airtime, for all lanes or for each. Favoured and reserved airtime is nearly free."""
        self._arc_cost = np.repeat(np.broadcast_to(cost, self.mesh.lane_count), 2)
        self._lp.set_gains(self._arc_columns, self._gains(self._arcs, self._uses))

    def reserve(self, lanes: Indexes, airtime: Floats) -> None:
        """Set airtime aside for the lanes, used or not. It replaces their earlier reservation."""
        self.reserved[lanes] = airtime
        if new := [lane for lane in lanes.tolist() if lane not in self._reserved_columns]:
            arcs = _both_ways(np.array(new))
            columns = self._add_columns(arcs, _RESERVED)
            self._reserved_columns.update(zip(new, columns.reshape(-1, 2), strict=True))
        if len(lanes):
            columns = np.concatenate([self._reserved_columns[lane] for lane in lanes.tolist()])
            upper = np.repeat(airtime, 2) * self._may_send[self._arc_source[_both_ways(lanes)]]
            self._lp.set_column_bounds(columns, 0.0, upper)
        room = np.maximum(self.limits() - self.usage(self.reserved), 0.0)
        touched = np.zeros(self.mesh.lane_count)
        touched[lanes] = 1.0
        rows = np.concatenate([self._radio_rows, self._clique_rows])
        for limit in np.flatnonzero(self.usage(touched)).tolist():
            self._lp.set_row_bounds(rows[limit], -np.inf, room[limit])

    def reserve_cells(self, table: SlotTable) -> None:
        self.reserve(np.array(table.lanes, np.intp), table.counts() / table.slot_count)

    def close(self, lanes: NDArray[np.bool_]) -> None:
        """Give the flagged lanes nothing beyond their reservations."""
        self._closed |= lanes
        self._lp.set_column_bounds(self._arc_columns[lanes[self._arcs // 2] & (self._uses != _RESERVED)], 0.0, 0.0)

    def release(self) -> None:
        """Undo every `reserve` and `close`."""
        if not self.reserved.any() and not self._closed.any():
            return
        self.reserve(np.flatnonzero(self.reserved), np.zeros(np.count_nonzero(self.reserved)))
        self._closed[:] = False
        self._lp.set_column_bounds(self._arc_columns, 0.0, self._column_upper)

    def limits(self) -> Floats:
        """Return the airtime that each radio group, and then each clique, can give."""
        cliques = self.cliques.found[: len(self._clique_rows)]
        return np.concatenate([self._radios, [clique.airtime for clique in cliques]])

    def limit_prices(self) -> Floats:
        """What the last objective gains for each further unit of each of `limits`."""
        return self.solution.duals.take(np.concatenate([self._radio_rows, self._clique_rows]))

    def usage(self, airtime: Floats) -> Floats:
        """What airtime per lane takes of each of `limits`."""
        mesh, count = self.mesh, len(self._radios)
        at_groups = np.bincount(mesh.group_a, airtime, count) + np.bincount(mesh.group_b, airtime, count)
        if not len(self._clique_rows):
            return np.asarray(at_groups, dtype=np.float64)
        return np.concatenate([at_groups, (self.cliques.membership() @ airtime)[: len(self._clique_rows)]])

    def limits_of(self, lane: int) -> list[int]:
        """Which of `limits` the lane draws on."""
        limits = list(self.mesh.lane_radio_groups[lane])
        if len(self._clique_rows):
            matrix = self.cliques.membership()
            cliques = matrix.indices[matrix.indptr[lane] : matrix.indptr[lane + 1]]
            limits += (cliques[cliques < len(self._clique_rows)] + len(self._radios)).tolist()
        return limits

    def solve(self, deadline: Deadline, find_cliques: bool = True) -> Solution:
        """Find the optimum over all arcs, within every clique that can be found."""
        self._add_new_cliques()
        while True:
            try:
                self.solve_as_it_stands(deadline)
            except NoSolution:
                if not self._may_add.any():
                    raise
                # With no solution there are no prices to pick arcs by.
                self._add_arcs(np.flatnonzero(self._may_add))
                continue
            arcs = self._improving_arcs()
            overloaded = find_cliques and self.cliques.discover(self.airtime() + self.reserved)
            if not len(arcs) and not overloaded:
                return self.solution
            self._add_arcs(arcs)
            self._add_new_cliques()

    def solve_as_it_stands(self, deadline: Deadline) -> Solution:
        """Solve with the arcs and cliques at hand, adding none."""
        return super().solve(deadline)

    def airtime(self) -> Floats:
        """Return each lane's airtime beyond its reservation."""
        used = np.maximum(self.solution.values[self._arc_columns], 0.0) * (self._uses != _RESERVED)
        return np.asarray(np.bincount(self._arcs // 2, used, self.mesh.lane_count), dtype=np.float64)

    def airtime_in_use(self) -> Floats:
        """Return the airtime that each lane's traffic takes, reserved or not."""
        signed = self.solution.values[self._arc_columns] * (1 - 2 * (self._arcs & 1))
        return np.abs(np.bincount(self._arcs // 2, signed, self.mesh.lane_count))

    def traffic(self) -> Traffic:
        mesh = self.mesh
        mbps = self.solution.values[self._arc_columns] * self._arc_mbps[self._arcs] * (1 - 2 * (self._arcs & 1))
        flow_mbps = np.bincount(mesh.lane_link[self._arcs // 2], mbps, mesh.link_count)
        return Traffic(self._bandwidth_mbps(), np.asarray(flow_mbps, dtype=np.float64))

    def _likely_arcs(self) -> Indexes:
        """Pick each node's fastest few arcs towards a gateway, and always one that gets a hop closer."""
        arcs = np.flatnonzero(self._may_add)
        hops = np.array(self.mesh.hops)
        source = self._arc_source[arcs]
        climb = hops[self._arc_target[arcs]] - hops[source]
        mbps = self._arc_mbps[arcs]
        # Break ties by a hash, or every node would pick the same few neighbours.
        tie = (arcs // 2 * 2654435761) % 1009
        picks = []
        for keys, count in (((tie, climb, -mbps), tuning.FIRST_ARCS_PER_NODE), ((tie, -mbps, climb), 2)):
            order = np.lexsort((*keys, source))
            rank = np.arange(len(order)) - np.searchsorted(source[order], source[order])
            picks.append(arcs[order[rank < count]])
        return np.unique(np.concatenate(picks))

    def _improving_arcs(self) -> Indexes:
        duals = self.solution.duals
        source, target = self._arc_source, self._arc_target
        radio_price = duals[self._radio_rows][self._arc_groups]
        gain = self._arc_mbps * (duals[target] - duals[source]) - radio_price
        gain -= radio_price.reshape(-1, 2)[:, ::-1].ravel()
        if len(self._clique_rows):
            gain -= np.repeat(duals[self._clique_rows] @ self.cliques.membership(), 2)
        gain -= self._arc_cost
        arcs = np.flatnonzero(self._may_add & ~np.repeat(self._closed, 2) & (gain > _WORTH_ADDING))
        max_new = max(200, 2 * len(self._radios))
        return np.sort(arcs[np.argsort(-gain[arcs], kind="stable")[:max_new]])

    def _add_arcs(self, arcs: Indexes) -> None:
        self._may_add[arcs] = False
        self._add_columns(arcs, _PLAIN)

    def _gains(self, arcs: Indexes, uses: NDArray[np.int8] | int) -> Floats:
        return np.asarray(-self._arc_cost[arcs] * np.where(uses == _PLAIN, 1.0, tuning.FAVOURED_COST_SHARE))

    def _add_columns(self, arcs: Indexes, use: int) -> Indexes:
        count = len(arcs)
        if not count:
            return arcs
        source, target, mbps = self._arc_source[arcs], self._arc_target[arcs], self._arc_mbps[arcs]
        line = np.arange(count)
        parts = [(line, source, mbps), (line, target, -mbps)]
        if use != _RESERVED:
            parts += [(line, self._radio_rows[self._arc_groups[end]], np.ones(count)) for end in (arcs, arcs ^ 1)]
            if len(self._clique_rows):
                block = self.cliques.membership()[:, arcs // 2].tocoo()
                known = block.row < len(self._clique_rows)
                parts.append((block.col[known], self._clique_rows[block.row[known]], block.data[known]))
        entries = Entries.scattered(count, *(np.concatenate(part) for part in zip(*parts, strict=True)))
        upper = np.full(count, np.inf if use == _PLAIN else 0.0)
        columns = self._lp.add_columns(upper, entries, gain=self._gains(arcs, use)).astype(np.intp)
        self._arcs = np.concatenate([self._arcs, arcs])
        self._arc_columns = np.concatenate([self._arc_columns, columns])
        self._column_upper = np.concatenate([self._column_upper, upper])
        self._uses = np.concatenate([self._uses, np.full(count, use, np.int8)])
        return columns

    def _add_new_cliques(self) -> None:
        lines, room = [], []
        for clique in self.cliques.found[len(self._clique_rows) :]:
            inside = np.zeros(self.mesh.lane_count, bool)
            inside[clique.lanes] = True
            columns = self._arc_columns[inside[self._arcs // 2] & (self._uses != _RESERVED)].tolist()
            lines.append((columns, [1.0] * len(columns)))
            room.append(max(clique.airtime - self.reserved[clique.lanes].sum(), 0.0))
        if lines:
            rows = self._lp.add_rows(np.full(len(lines), -np.inf), room, Entries.of(lines))
            self._clique_rows = np.concatenate([self._clique_rows, rows])


def _both_ways(lanes: Indexes) -> Indexes:
    return np.column_stack([2 * lanes, 2 * lanes + 1]).ravel()
