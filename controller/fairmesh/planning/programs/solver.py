"""Solve linear programs: in HiGHS, which starts each solve from the last basis, or in any solver of PuLP's."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import highspy
import numpy as np
import pulp
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from fairmesh.interference.mesh import Floats
from fairmesh.planning.deadline import Deadline, OutOfTime
from fairmesh_agent.common.errors import FairmeshError, InputError

HIGHS = "highs"

_Bounds = tuple[Floats, Floats]
_Status = highspy.HighsModelStatus
_RETRY_TOLERANCES = (1e-7, 1e-6, 1e-5)
_PRIMAL_SIMPLEX, _DUAL_SIMPLEX = 4, 1

MIN_FACTOR, _MAX_FACTOR = 1e-9, 1e15
"""HiGHS drops a coefficient that is no larger than the first, and refuses one that reaches the second."""
_AS_INFINITE = 1e20
"""HiGHS silently takes a bound or gain of this size as infinite."""


class ModelRefused(FairmeshError):
    """The solver cannot hold the program as it was stated, so its answer would be to another one."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"the solver cannot take the linear program: {cause}")


class NoSolution(FairmeshError):
    """The constraints cannot all hold, or nothing limits the objective."""

    def __init__(self, verdict: str) -> None:
        hint = "; nothing limits the objective, as when a variable's factors are all 0" * (verdict == "unbounded")
        super().__init__(f"the linear program has no solution ({verdict}){hint}")


class Solution(NamedTuple):
    objective: float
    ceiling: float
    """An upper bound. It exceeds `objective` only if an integer program was stopped early."""
    values: Floats
    duals: Floats
    """For each row, what the objective gains as the row's bound rises by one."""


class Entries(NamedTuple):
    """The nonzeros of new rows or columns, one after another; `starts` says where each begins."""

    starts: ArrayLike
    indexes: ArrayLike
    values: ArrayLike

    @classmethod
    def of(cls, lines: Sequence[tuple[Sequence[int], Sequence[float]]]) -> "Entries":
        starts: list[int] = []
        indexes: list[int] = []
        values: list[float] = []
        for line_indexes, line_values in lines:
            starts.append(len(indexes))
            indexes += line_indexes
            values += line_values
        return cls(starts, indexes, values)

    @classmethod
    def scattered(
        cls, count: int, lines: NDArray[np.intp], indexes: NDArray[np.intp], values: NDArray[Any]
    ) -> "Entries":
        """From nonzeros in any order, each with the number of its row or column."""
        order = np.argsort(lines, kind="stable")
        return cls(np.searchsorted(lines[order], np.arange(count)), indexes[order], values[order])


class LinearProgram:
    """A maximisation. HiGHS holds it negated, since solvers agree on the signs of a minimisation's duals."""

    def __init__(self, solver: str = HIGHS) -> None:
        self.solver = solver
        self.column_count = 0
        self.row_count = 0
        self._integer = False
        self._basis_is_feasible = False
        self._highs = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("presolve", "off")
        # Devex weights: the default ones cost more to set up than a short re-solve takes.
        self._highs.setOptionValue("simplex_dual_edge_weight_strategy", 1)

    def set_option(self, name: str, value: float | str) -> None:
        """Set a HiGHS option. Other solvers ignore it."""
        self._highs.setOptionValue(name, value)

    def add_rows(self, lower: ArrayLike, upper: ArrayLike, entries: Entries | None = None) -> NDArray[np.int32]:
        count = np.size(lower)
        _check(self._highs.addRows(count, _floats(lower, count), _floats(upper, count), *_packed(entries, count)))
        self._basis_is_feasible &= entries is None
        self.row_count += count
        return np.arange(self.row_count - count, self.row_count, dtype=np.int32)

    def add_columns(
        self, upper: ArrayLike, entries: Entries | None = None, gain: ArrayLike = 0.0, lower: ArrayLike = 0.0
    ) -> NDArray[np.int32]:
        count = np.size(upper)
        bounds = _floats(lower, count), _floats(upper, count)
        _check(self._highs.addCols(count, -_floats(gain, count), *bounds, *_packed(entries, count)))
        self.column_count += count
        return np.arange(self.column_count - count, self.column_count, dtype=np.int32)

    def set_gains(self, columns: ArrayLike, gains: ArrayLike) -> None:
        count = np.size(columns)
        _check(self._highs.changeColsCost(count, np.asarray(columns, np.int32), -_floats(gains, count)))

    def set_column_bounds(self, columns: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> None:
        count = np.size(columns)
        bounds = _floats(lower, count), _floats(upper, count)
        _check(self._highs.changeColsBounds(count, np.asarray(columns, np.int32), *bounds))
        self._basis_is_feasible = False

    def set_row_bounds(self, row: int, lower: float, upper: float) -> None:
        _check(self._highs.changeRowBounds(int(row), _held(lower), _held(upper)))
        self._basis_is_feasible = False

    def make_integer(self, columns: ArrayLike) -> None:
        count = np.size(columns)
        kinds = np.full(count, int(highspy.HighsVarType.kInteger), np.uint8)
        _check(self._highs.changeColsIntegrality(count, np.asarray(columns, np.int32), kinds))
        self._highs.setOptionValue("presolve", "on")
        self._integer = True

    def solve(self, deadline: Deadline) -> Solution:
        """Raises OutOfTime or NoSolution. An integer program that is stopped early gives the best that it found."""
        deadline.check()
        if self.solver != HIGHS:
            return solve_with(self.solver, self._highs.getLp(), deadline)
        self._highs.setOptionValue("simplex_strategy", _PRIMAL_SIMPLEX if self._basis_is_feasible else _DUAL_SIMPLEX)
        status = self._run(deadline)
        for tolerance in _RETRY_TOLERANCES:
            if status in (_Status.kOptimal, _Status.kTimeLimit) or self._integer:
                break
            # A reused basis can fail where a fresh one would not, and held levels can slightly exceed the capacity.
            self._highs.clearSolver()
            self._highs.setOptionValue("simplex_strategy", _DUAL_SIMPLEX)
            self._highs.setOptionValue("primal_feasibility_tolerance", tolerance)
            status = self._run(deadline)
            self._highs.setOptionValue("primal_feasibility_tolerance", _RETRY_TOLERANCES[0])
        found = self._highs.getSolution()
        self._basis_is_feasible = status == _Status.kOptimal
        if status == _Status.kOptimal or (self._integer and found.value_valid and status != _Status.kInfeasible):
            objective = -self._highs.getObjectiveValue()
            ceiling = -self._highs.getInfo().mip_dual_bound if self._integer else objective
            return Solution(objective, ceiling, np.array(found.col_value), -np.array(found.row_dual))
        if status == _Status.kTimeLimit:
            raise OutOfTime
        raise NoSolution(self._highs.modelStatusToString(status).lower())

    def _run(self, deadline: Deadline) -> object:
        # HiGHS holds an LP's limit against all the time that this model has ever run.
        spent_s = 0.0 if self._integer else self._highs.getRunTime()
        self._highs.setOptionValue("time_limit", spent_s + deadline.left_s)
        self._highs.run()
        return self._highs.getModelStatus()


def _check(status: highspy.HighsStatus) -> None:
    """HiGHS warns of dropped coefficients, which `_packed` rules out, and of crossed bounds, which solving reports."""
    if status == highspy.HighsStatus.kError:
        raise ModelRefused("HiGHS refused a row, a column or a bound")


def _held(value: float) -> float:
    if not (abs(value) < _AS_INFINITE or math.isinf(value)):
        raise ModelRefused(f"a bound or gain is {value:g}, and its size must be below {_AS_INFINITE:g}")
    return value


def _floats(values: ArrayLike, count: int) -> Floats:
    if isinstance(values, float):
        return np.full(count, _held(values))
    array = np.asarray(values, dtype=np.float64)
    _held(np.abs(array).max(initial=0.0, where=~np.isinf(array)))
    return array if array.ndim else np.full(count, array)


def _packed(entries: Entries | None, count: int) -> tuple[int, NDArray[np.int32], NDArray[np.int32], Floats]:
    starts, indexes, values = entries or (np.zeros(count), (), ())
    factors = np.asarray(values, np.float64)
    sizes = np.abs(factors)
    if len(unfit := sizes[(sizes != 0) & ~((sizes > MIN_FACTOR) & (sizes < _MAX_FACTOR))]):
        raise ModelRefused(
            f"a coefficient's size is {unfit[0]:g}, and must lie between {MIN_FACTOR:g} and {_MAX_FACTOR:g}"
        )
    return np.size(indexes), np.asarray(starts, np.int32), np.asarray(indexes, np.int32), factors


def check_solver(name: str) -> None:
    if name != HIGHS and (name not in pulp.listSolvers() or not pulp.getSolver(name, msg=False).available()):
        choices = ", ".join(["highs", *pulp.listSolvers(onlyAvailable=True)])
        raise InputError(f"solver {name!r} is not available; choose from {choices}")


def solve_with(name: str, model: Any, deadline: Deadline) -> Solution:
    """Solve a HiGHS minimisation with the PuLP solver `name`. This is slow: PuLP rebuilds the model each time."""
    stored = model.a_matrix_
    layout = sparse.csc_array if stored.format_ == highspy.MatrixFormat.kColwise else sparse.csr_array
    matrix = layout((stored.value_, stored.index_, stored.start_), shape=(model.num_row_, model.num_col_)).tocsr()
    costs = np.array(model.col_cost_)
    columns = np.array(model.col_lower_), np.array(model.col_upper_)
    rows = np.array(model.row_lower_), np.array(model.row_upper_)
    integer = {j for j, kind in enumerate(model.integrality_) if kind == highspy.HighsVarType.kInteger}
    values, duals = _minimise(name, costs, matrix, columns, rows, integer, deadline)
    if duals is None:
        duals = np.zeros(model.num_row_) if integer else _duals_by_solving(name, costs, matrix, columns, rows, deadline)
    objective = -float(costs @ values)
    return Solution(objective, objective, values, -duals)


def _minimise(
    name: str, costs: Floats, matrix: Any, columns: _Bounds, rows: _Bounds, integer: set[int], deadline: Deadline
) -> tuple[Floats, Floats | None]:
    problem = pulp.LpProblem("fairmesh", pulp.LpMinimize)
    variables = [
        problem.add_variable(f"x{j}", _finite(low), _finite(high), "Integer" if j in integer else "Continuous")
        for j, (low, high) in enumerate(zip(*columns, strict=True))
    ]

    def total(indexes: Any, factors: Any) -> Any:
        return pulp.lpSum(variables[j] * factor for j, factor in zip(indexes.tolist(), factors.tolist(), strict=True))

    problem.setObjective(total(np.flatnonzero(costs), costs[costs != 0]))
    row_of: dict[str, int] = {}
    for row, (low, high) in enumerate(zip(*(bounds.tolist() for bounds in rows), strict=True)):
        span = slice(matrix.indptr[row], matrix.indptr[row + 1])
        if span.start == span.stop:
            continue
        for sense, bound in [("eq", low)] if low == high else [("ge", low), ("le", high)]:
            if math.isfinite(bound):
                left = total(matrix.indices[span], matrix.data[span])
                problem.addConstraint(getattr(left, f"__{sense}__")(bound), f"{sense}{row}")
                row_of[f"{sense}{row}"] = row

    deadline.check()
    limit_s = math.ceil(deadline.left_s) if math.isfinite(deadline.at_s) else None
    outcome = problem.solve(pulp.getSolver(name, msg=False, timeLimit=limit_s))
    # PuLP 3 reports some solvers' time-outs as optimal, so the clock decides, not the status.
    if deadline.passed:
        raise OutOfTime
    status = int(getattr(outcome, "status", outcome))
    if status != 1 or getattr(problem, "sol_status", 1) != 1:
        raise NoSolution(f"{name} ended with status {status}")

    values = np.clip([variable.value() or 0.0 for variable in variables], *columns)
    duals = np.zeros(matrix.shape[0])
    for label, row in row_of.items():
        dual = problem.get_constraint_by_name(label).pi
        if dual is None:
            return values, None
        duals[row] += dual
    return values, duals


def _duals_by_solving(
    name: str, costs: Floats, matrix: Any, columns: _Bounds, rows: _Bounds, deadline: Deadline
) -> Floats:
    """For solvers that report no duals: the dual program has one multiplier for each finite bound."""
    row_count, column_count = matrix.shape
    sides = sparse.vstack([matrix, sparse.eye_array(column_count)]).tocsr()
    lower, upper = np.concatenate([rows[0], columns[0]]), np.concatenate([rows[1], columns[1]])
    at_lower, at_upper = np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper))
    dual_costs = np.concatenate([-lower[at_lower], upper[at_upper]])
    dual_matrix = sparse.vstack([sides[at_lower], -sides[at_upper]]).T.tocsr()
    bounds = np.zeros(len(dual_costs)), np.full(len(dual_costs), np.inf)
    multipliers, _ = _minimise(name, dual_costs, dual_matrix, bounds, (costs, costs), set(), deadline)
    duals = np.zeros(len(lower))
    duals[at_lower] += multipliers[: len(at_lower)]
    duals[at_upper] -= multipliers[len(at_lower) :]
    return duals[:row_count]


def _finite(bound: float) -> float | None:
    return float(bound) if math.isfinite(bound) else None
