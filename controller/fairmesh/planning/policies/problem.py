"""The linear program that an allocator completes, in PuLP's terms."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import pulp

from fairmesh.interference.mesh import Mesh
from fairmesh.planning.policies.concave import maximize_concave
from fairmesh.planning.policies.context import Observer, PolicyContext
from fairmesh.planning.policies.scaling import doubt_about, gain_unit, mbps_per_unit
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
        self._weight_unit: float | None = None
        self._bound_unit_mbps: float | None = None
        """What a unit of the first objective, as the solver has it, stands for. None if that is no proven rate."""
        self._doubt: str | None = None
        """Why the solver's word that an answer is optimal proves nothing."""
        self.demand_mbps = {names[router]: mesh.demand_mbps[router] for router in mesh.routers}

    @property
    def is_solved(self) -> bool:
        return self._answer is not None

    def _scaled_weights(self) -> dict[str, float]:
        """Weights in a unit that suits the solver's absolute tolerances. The next objective must be a level."""
        unit = self._weight_unit = weight_unit([self.weight[router] for router in self.routers])
        return {router: weight / unit for router, weight in self.weight.items()}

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
        # The built-in allocators have scaled their programs, and are tested at the limits of a scenario.
        return self._maximize(objective, is_scaled=self._weight_unit is not None)

    def maximize_utility(self, slope: Callable[[str, float], float], log: bool = False) -> None:
        """Maximise the sum of the routers' concave utilities, whatever their scale, within the constraints so far.

        The routers then keep their bandwidths, so a later `maximize` cannot lower them.

        Args:
            slope: The utility's derivative, given a router's id and a positive bandwidth in Mb/s. For the sum of
                logarithms it is `lambda router, mbps: 1 / mbps`. It must not be negative, nor rise with the bandwidth.
            log: Whether `slope` returns the derivative's natural logarithm, for one that would overflow a float.

        Raises:
            FairmeshError: The program is infeasible.
            ValueError: A slope is negative, is not finite, or rises.
        """

        def log_slope(router: str, mbps: float) -> float:
            value = slope(router, mbps)
            if not (isinstance(value, Real) and (-math.inf if log else 0) <= float(value) < math.inf):
                wanted = "a number below infinity" if log else "a finite number, and not negative"
                raise ValueError(f"the slope for {router} at {mbps:g} Mb/s is {value!r}, and must be {wanted}")
            return float(value) if log else math.log(value) if value else -math.inf

        is_scaled = self._weight_unit is not None
        maximize_concave(self, log_slope)
        if not is_scaled:
            self._weight_unit = None

    def _maximize(self, objective: Expression, is_scaled: bool = True) -> float:
        objective, model, is_first = pulp.lpSum([objective]), self._model, not self.is_solved
        gains = self._terms(objective)
        unit = 1.0 if is_scaled else gain_unit(gains)
        model.objective = {number: gain / unit for number, gain in gains.items()}
        model.variables = [_bounds(variable) for variable in self._variables]
        if is_first:
            weights = list(self.weight.values())
            self._bound_unit_mbps = 1 / self._weight_unit if self._weight_unit else mbps_per_unit(model, weights)
        answer = self._solve(model)
        if not (is_scaled or self._doubt):
            self._doubt = doubt_about(model, answer, len(self.bandwidth))
            if is_first and self._doubt:
                self._bound_unit_mbps = None
        self._answer = ModelSolution(answer.objective * unit, answer.values, answer.duals * unit)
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
