"""A linear program that stays alive in HiGHS, so that each solve starts from the last basis."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import highspy
import numpy as np
from numpy.typing import ArrayLike, NDArray

from fairmesh.planning.deadline import Deadline, OutOfTime
from fairmesh.planning.programs.outcome import Floats, NoSolution, Solution

HIGHS = "highs"

_Status = highspy.HighsModelStatus
_RETRY_TOLERANCES = (1e-7, 1e-6, 1e-5)
_PRIMAL_SIMPLEX, _DUAL_SIMPLEX = 4, 1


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
    """Maximises. HiGHS holds the negated objective, since solvers agree on the signs of a minimisation's duals."""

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
        """A hint to HiGHS; other solvers go without."""
        self._highs.setOptionValue(name, value)

    def add_rows(self, lower: ArrayLike, upper: ArrayLike, entries: Entries | None = None) -> NDArray[np.int32]:
        count = np.size(lower)
        self._highs.addRows(count, _floats(lower, count), _floats(upper, count), *_packed(entries, count))
        self._basis_is_feasible &= entries is None
        self.row_count += count
        return np.arange(self.row_count - count, self.row_count, dtype=np.int32)

    def add_columns(
        self, upper: ArrayLike, entries: Entries | None = None, gain: ArrayLike = 0.0, lower: ArrayLike = 0.0
    ) -> NDArray[np.int32]:
        count = np.size(upper)
        bounds = _floats(lower, count), _floats(upper, count)
        self._highs.addCols(count, -_floats(gain, count), *bounds, *_packed(entries, count))
        self.column_count += count
        return np.arange(self.column_count - count, self.column_count, dtype=np.int32)

    def set_gains(self, columns: ArrayLike, gains: ArrayLike) -> None:
        count = np.size(columns)
        self._highs.changeColsCost(count, np.asarray(columns, np.int32), -_floats(gains, count))

    def set_column_bounds(self, columns: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> None:
        count = np.size(columns)
        self._highs.changeColsBounds(count, np.asarray(columns, np.int32), _floats(lower, count), _floats(upper, count))
        self._basis_is_feasible = False

    def set_row_bounds(self, row: int, lower: float, upper: float) -> None:
        self._highs.changeRowBounds(int(row), lower, upper)
        self._basis_is_feasible = False

    def make_integer(self, columns: ArrayLike) -> None:
        count = np.size(columns)
        kinds = np.full(count, int(highspy.HighsVarType.kInteger), np.uint8)
        self._highs.changeColsIntegrality(count, np.asarray(columns, np.int32), kinds)
        self._highs.setOptionValue("presolve", "on")
        self._integer = True

    def solve(self, deadline: Deadline) -> Solution:
        """Raises OutOfTime or NoSolution. An integer program that is stopped early gives the best that it found."""
        deadline.check()
        if self.solver != HIGHS:
            from fairmesh.planning.programs.other_solvers import solve_with

            return solve_with(self.solver, self._highs.getLp(), deadline)
        self._highs.setOptionValue("simplex_strategy", _PRIMAL_SIMPLEX if self._basis_is_feasible else _DUAL_SIMPLEX)
        status = self._run(deadline)
        for tolerance in _RETRY_TOLERANCES:
            if status in (_Status.kOptimal, _Status.kTimeLimit) or self._integer:
                break
            # A worn basis can fail where a fresh start does not, and held levels can add up to a hair too much.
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


def _floats(values: ArrayLike, count: int) -> Floats:
    array = np.asarray(values, dtype=np.float64)
    return array if array.ndim else np.full(count, array)


def _packed(entries: Entries | None, count: int) -> tuple[int, NDArray[np.int32], NDArray[np.int32], Floats]:
    starts, indexes, values = entries or (np.zeros(count), (), ())
    return np.size(indexes), np.asarray(starts, np.int32), np.asarray(indexes, np.int32), np.asarray(values, np.float64)
