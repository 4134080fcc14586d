"""What every program of a mesh shares: bandwidths, conservation of flow, and an allocator's own rows."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fairmesh.interference.mesh import Floats, Mesh
from fairmesh.planning import tuning
from fairmesh.planning.deadline import Deadline
from fairmesh.planning.programs.solver import MIN_FACTOR, Entries, LinearProgram, NoSolution, Solution

NOTHING_MBPS = 1e-6
"""A smaller flow is only the solver's tolerance."""

Bounds = tuple[float, float]
UNBOUNDED: Bounds = (-math.inf, math.inf)


@dataclass
class LpModel:
    """Variables, constraints and an objective in plain numbers, so that several programs can follow them.

    The first variables are the bandwidths of `mesh.routers`. Rows are only added; one is dropped by losing its bounds.
    """

    variables: list[Bounds]
    rows: list[tuple[list[int], list[float]]] = field(default_factory=list)
    row_bounds: list[Bounds] = field(default_factory=list)
    objective: dict[int, float] = field(default_factory=dict)

    def holding(self, value: float) -> "LpModel":
        """Return a copy with no objective, in which the present objective must stay at `value`."""
        held = LpModel(self.variables.copy(), self.rows.copy(), self.row_bounds.copy())
        # A gain may be smaller than a row's coefficient can be. This row only serves to choose among optima.
        terms = {number: gain for number, gain in self.objective.items() if abs(gain) > MIN_FACTOR}
        held.add_row(list(terms), list(terms.values()), (value - 1e-9 * abs(value), math.inf))
        return held

    def aim_at(self, bandwidth_mbps: Floats) -> None:
        """Set the objective: give each router as much of this bandwidth as possible."""
        self.objective = {}
        for number, mbps in enumerate(bandwidth_mbps.tolist()):
            kept = self.add_variable(0.0, mbps)
            self.add_row([number, kept], [1.0, -1.0], (0.0, math.inf))
            self.objective[kept] = 1.0

    def add_variable(self, lower: float, upper: float) -> int:
        self.variables.append((lower, upper))
        return len(self.variables) - 1

    def add_row(self, variables: list[int], factors: list[float], bounds: Bounds) -> int:
        self.rows.append((variables, factors))
        self.row_bounds.append(bounds)
        return len(self.rows) - 1


class ModelSolution(NamedTuple):
    """A solution, numbered as its LP model is."""

    objective: float
    values: Floats
    duals: Floats


class Traffic(NamedTuple):
    bandwidth_mbps: Floats
    """The bandwidth of each of `mesh.routers`."""
    flow_mbps: Floats
    """The flow on each link from its lower node to its higher; negative for the other direction."""


class TrafficProgram:
    """The base of a mesh's programs. Subclasses add the columns that carry traffic.

    Flow balance, in row n for node n:  -uplink(n) ≤ sent(n) - received(n) - bandwidth(n) ≤ 0
    """

    solution: Solution

    def __init__(self, mesh: Mesh, solver: str, usable: float) -> None:
        """`usable` is the share of time left by guards. They do not slow uplinks, which are scaled up to match."""
        self.mesh = mesh
        self._lp = LinearProgram(solver)
        uplink_mbps = np.array(mesh.uplink_mbps) * (1 / usable)
        self._may_send = np.isfinite(uplink_mbps)
        self._lp.add_rows(-uplink_mbps, 0.0)  # flow balance
        count = len(mesh.routers)
        offered_traffic = Entries(np.arange(count), mesh.routers, np.full(count, -1.0))
        self._columns: list[int] = self._lp.add_columns(np.full(count, np.inf), offered_traffic).tolist()
        self._column_bounds: list[Bounds] = [(0.0, math.inf)] * count
        self.held_share = 1.0
        """The share of its lower bound that each router's bandwidth must keep."""
        self._rows: list[int] = []
        self._row_bounds: list[Bounds] = []
        self._row_terms: list[tuple[list[int], list[float]]] = []

    def follow(self, model: LpModel) -> None:
        """Update the program to match the LP model, touching only what differs."""
        lp = self._lp
        if model.rows[: len(self._rows)] != self._row_terms or len(model.variables) < len(self._columns):
            self._forget_model()
        self._row_terms = model.rows.copy()
        if new := model.variables[len(self._columns) :]:
            lower, upper = zip(*new, strict=True)
            self._columns += lp.add_columns(upper, lower=lower).tolist()
            self._column_bounds += new
        if changed := [n for n, bounds in enumerate(model.variables) if bounds != self._column_bounds[n]]:
            lower, upper = zip(*(model.variables[n] for n in changed), strict=True)
            shares = np.where(np.array(changed) < len(self.mesh.routers), self.held_share, 1.0)
            lp.set_column_bounds([self._columns[n] for n in changed], lower * shares, upper)
            self._column_bounds = list(model.variables)
        for row, old, bounds in zip(self._rows, self._row_bounds, model.row_bounds, strict=False):
            if old != bounds:
                lp.set_row_bounds(row, *bounds)
        if lines := model.rows[len(self._rows) :]:
            lower, upper = zip(*model.row_bounds[len(self._rows) :], strict=True)
            entries = Entries.of([([self._columns[n] for n in variables], factors) for variables, factors in lines])
            self._rows += lp.add_rows(lower, upper, entries).tolist()
        self._row_bounds = list(model.row_bounds)
        lp.set_gains(self._columns, [model.objective.get(n, 0.0) for n in range(len(self._columns))])

    def solve(self, deadline: Deadline) -> Solution:
        self.solution = self._lp.solve(deadline)
        return self.solution

    def solve_easing(self, deadline: Deadline) -> Solution:
        """Solve with the columns at hand, holding the routers a little lower if rounding asks for that."""
        while True:
            try:
                return TrafficProgram.solve(self, deadline)
            except NoSolution:
                if not self.ease():
                    raise

    def ease(self) -> bool:
        """Hold the routers a little lower, since rounding can fix a level just too high. False: that was tried."""
        if (share := next((one for one in tuning.EASED_SHARES if one < self.held_share), None)) is None:
            return False
        self.held_share, count = share, len(self.mesh.routers)
        lower, upper = np.array(self._column_bounds[:count]).T
        self._lp.set_column_bounds(self._columns[:count], lower * share, upper)
        return True

    def answer(self) -> ModelSolution:
        solution = self.solution
        return ModelSolution(solution.objective, solution.values[self._columns], solution.duals[self._rows])

    def _bandwidth_mbps(self) -> Floats:
        return np.maximum(self.solution.values[: len(self.mesh.routers)], 0.0)

    def _forget_model(self) -> None:
        for row, bounds in zip(self._rows, self._row_bounds, strict=True):
            if bounds != UNBOUNDED:
                self._lp.set_row_bounds(row, *UNBOUNDED)
        count = len(self.mesh.routers)
        if extra := self._columns[count:]:
            self._lp.set_gains(extra, 0.0)
        self._rows, self._row_bounds = [], []
        del self._columns[count:], self._column_bounds[count:]
