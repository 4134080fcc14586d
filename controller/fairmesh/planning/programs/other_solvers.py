"""Any solver that PuLP offers. PuLP builds the model anew for each solve, so this is the slow way."""

import math
from typing import Any

import highspy
import numpy as np
import pulp
from scipy import sparse

from fairmesh.planning.deadline import Deadline, OutOfTime
from fairmesh.planning.programs.outcome import Floats, NoSolution, Solution
from fairmesh_agent.common.errors import InputError

_Bounds = tuple[Floats, Floats]


def check_solver(name: str) -> None:
    if name not in pulp.listSolvers() or not pulp.getSolver(name, msg=False).available():
        choices = ", ".join(["highs", *pulp.listSolvers(onlyAvailable=True)])
        raise InputError(f"solver {name!r} is not available; choose from {choices}")


def solve_with(name: str, model: Any, deadline: Deadline) -> Solution:
    """Solve a HiGHS model, which is a minimisation, with the PuLP solver `name`."""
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
