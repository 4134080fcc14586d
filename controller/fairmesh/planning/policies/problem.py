"""The linear program that an allocator completes, in PuLP's terms."""

import math
from collections.abc import Callable
from typing import Any

import pulp

from fairmesh.interference.mesh import Mesh
from fairmesh.planning.policies.context import Observer, PolicyContext
from fairmesh.planning.programs.traffic import UNBOUNDED, LpModel, ModelSolution

Expression = Any
"""A PuLP variable or linear expression. PuLP 3 and 4 share no type for these."""


class Constraint:
    """A constraint from `AllocationProblem.require`. It holds until it is dropped."""

    def __init__(self, problem: "AllocationProblem", row: int) -> None:
        self._problem = problem
        self._row = row

    @property
    def price(self) -> float:
        """The dual: what the last objective would gain for each unit by which this constraint were eased.

        Raises:
            ValueError: Nothing is solved yet.
        """
        duals = self._problem._last_answer().duals
        return abs(float(duals[self._row])) if self._row < len(duals) else 0.0

    def drop(self) -> None:
        """Leave the constraint out of later solves."""
        self._problem._model.row_bounds[self._row] = UNBOUNDED


class AllocationProblem(Observer):
    """The linear program that an allocator completes. Flows, time shares, demands and uplinks are constrained.

    Attributes:
        bandwidth: By id, a PuLP variable for each reachable router's bandwidth in Mb/s.
        routers: The ids of the routers to be fair among: those that are reachable and have any demand.
        weight: By id, each reachable router's weight.
        demand_mbps: By id, each reachable router's demand in Mb/s, which may be infinite.
    """

    def __init__(
        self, mesh: Mesh, solve: Callable[[LpModel], ModelSolution], context: PolicyContext | None = None
    ) -> None:
        super().__init__(context or PolicyContext(mesh.interference.scenario))
        self._solve = solve
        self._model = LpModel([])
        self._pulp = pulp.LpProblem("allocation", pulp.LpMaximize)
        self._variables: list[Expression] = []
        self._number_of: dict[str, int] = {}
        self._answer: ModelSolution | None = None
        names = mesh.node_ids
        self.bandwidth: dict[str, Expression] = {
            names[router]: self.variable("b", upper=mesh.demand_mbps[router]) for router in mesh.routers
        }
        self.routers = [names[router] for router in mesh.routers if mesh.demand_mbps[router] > 0]
        self.weight = {names[router]: mesh.weight[router] for router in mesh.routers}
        self._weight_unit = 1.0
        self.demand_mbps = {names[router]: mesh.demand_mbps[router] for router in mesh.routers}

    @property
    def is_solved(self) -> bool:
        return self._answer is not None

    def _scaled_weights(self) -> dict[str, float]:
        """Weights in a unit that suits the solver's absolute tolerances. The first objective must then be a level."""
        self._weight_unit = weight_unit([self.weight[router] for router in self.routers])
        return {router: weight / self._weight_unit for router, weight in self.weight.items()}

    def variable(self, name: str, lower: float = 0.0, upper: float = math.inf) -> Expression:
        """Add and return a continuous PuLP variable.

        Args:
            name: A label, which need not be unique.
            lower: The lower bound.
            upper: The upper bound.
        """
        number = self._model.add_variable(lower, upper)
        bounds = (bound if math.isfinite(bound) else None for bound in (lower, upper))
        variable = self._pulp.add_variable(f"{name}_{number}", *bounds)
        self._variables.append(variable)
        self._number_of[variable.name] = number
        return variable

    def require(self, comparison: Any) -> Constraint:
        """Add a constraint, and return it to price or drop later.

        Args:
            comparison: A comparison of linear expressions, such as `bandwidth[router] >= 2 * level`.

        Raises:
            TypeError: It is not such a comparison.
            ValueError: A variable is not this problem's, or a factor is not finite.
        """
        if getattr(comparison, "sense", None) is None:
            raise TypeError(f"require() takes a comparison of linear expressions, not {comparison!r}")
        terms = self._terms(comparison)
        limit = -float(comparison.constant)
        lower = -math.inf if comparison.sense == pulp.LpConstraintLE else limit
        upper = math.inf if comparison.sense == pulp.LpConstraintGE else limit
        return Constraint(self, self._model.add_row(list(terms), list(terms.values()), (lower, upper)))

    def maximize(self, objective: Expression) -> float:
        """Solve over all the modes that the mode finder can supply.

        Args:
            objective: A variable or linear expression.

        Returns:
            The objective's largest value.

        Raises:
            FairmeshError: The program is infeasible or unbounded.
            ValueError: A variable is not this problem's, or a factor is not finite.
        """
        objective = pulp.lpSum([objective])
        self._model.objective = self._terms(objective)
        self._model.variables = [_bounds(variable) for variable in self._variables]
        self._answer = self._solve(self._model)
        return self._answer.objective + float(objective.constant)

    def value(self, expression: Expression) -> float:
        """Return an expression's value in the last solution.

        Args:
            expression: A variable or linear expression.

        Raises:
            ValueError: Nothing is solved yet, or a variable is not this problem's.
        """
        expression = pulp.lpSum([expression])
        values = self._last_answer().values
        return float(expression.constant + sum(factor * values[n] for n, factor in self._terms(expression).items()))

    def _last_answer(self) -> ModelSolution:
        if self._answer is None:
            raise ValueError("nothing is solved yet: call maximize() first")
        return self._answer

    def _terms(self, expression: Any) -> dict[int, float]:
        terms = {}
        for variable, factor in expression.items():
            if variable.name not in self._number_of:
                raise ValueError(f"{variable.name} was not made by this problem's variable()")
            if not math.isfinite(factor):
                raise ValueError(f"the factor of {variable.name} is {factor}")
            terms[self._number_of[variable.name]] = float(factor)
        return terms


def weight_unit(weights: list[float]) -> float:
    """Return 1 for ordinary weights. Otherwise, the power of two that brings the largest near 1 with no rounding."""
    largest = max(weights, default=1.0)
    return 1.0 if 1 / 16 <= largest <= 16 else 2.0 ** round(math.log2(largest))


def _bounds(variable: Expression) -> tuple[float, float]:
    lower, upper = variable.lowBound, variable.upBound
    return -math.inf if lower is None else lower, math.inf if upper is None else upper
