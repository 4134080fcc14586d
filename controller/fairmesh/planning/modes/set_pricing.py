"""Find the heaviest mode by branch and price, with an independent set of lanes for each channel."""

import math

import numpy as np
from scipy import sparse

from fairmesh.interference.independent_sets import Region
from fairmesh.interference.mesh import Floats, Indexes, Mesh, Mode
from fairmesh.planning import tuning
from fairmesh.planning.deadline import Deadline
from fairmesh.planning.modes import Prices, PricingResult
from fairmesh.planning.programs.solver import Entries, LinearProgram, NoSolution, Solution

_HEAVIEST_PAIR = 1000.0
_WORTH_ADDING = 1e-6
_WHOLE = 1e-6
# A cut must be tighter than the price of time, which has the allowed gap added.
_CUT_SHARE = 1 - 1e-5
_MIN_CUT_WEIGHT = 1e-4
_FREE = (0.0, math.inf)

_Branch = dict[int, tuple[float, float]]
"""The bounds of the columns that were branched on."""


def scale_of(prices: Prices) -> float:
    """Return the factor for weights in a program. The solver's tolerances are absolute, and prices can be tiny."""
    return _HEAVIEST_PAIR / float(prices.lane_weight.max())


def heaviest_choice(program: LinearProgram, prices: Prices) -> Solution:
    """Solve a program of scaled weights in whole numbers. The objective and its ceiling come back unscaled."""
    scale = scale_of(prices)
    program.make_integer(np.arange(program.column_count))
    program.set_option("mip_rel_gap", 1e-8)
    # A clearly heavier mode suffices; only the last call must prove anything.
    program.set_option("objective_target", -1.002 * prices.time_price * scale)
    solution = program.solve(prices.deadline)
    return solution._replace(objective=solution.objective / scale, ceiling=solution.ceiling / scale)


class SetPricing:
    """A column counts the channels of one group that carry one independent set.

    Channel limit, for each group of channels:  Σ count(its sets) ≤ its channels
    Radio limit, for each radio group:          Σ count(the sets that it is in) ≤ its radios
    Cut, for each hard proof so far:            Σ count(set) · weight(set, at that time) ≤ the bound that was proven

    Only the radios are relaxed, so the linear optimum is nearly always a mode's weight, and a short dive finds one.
    """

    def __init__(self, mesh: Mesh, regions: list[Region]) -> None:
        self._mesh = mesh
        self._channels = [channels for region in regions for channels in region.channels]
        blocks = [block for region in regions for block in region.sets]
        lanes = np.concatenate([block.ravel() for block in blocks])
        starts = np.cumsum(np.concatenate([[0], *(np.full(len(block), block.shape[1]) for block in blocks)]))
        self._sets = sparse.csr_array((np.ones(len(lanes)), lanes, starts), shape=(len(starts) - 1, mesh.lane_count))
        self._sets_of_group: list[Indexes] = []
        first = 0
        for region in regions:
            self._sets_of_group += [first + np.flatnonzero(usable) for usable in region.usable.T]
            first += len(region.usable)
        self._limits = np.array([*mesh.group_radios, *map(len, self._channels)], float)
        self._cut_weights = np.zeros((0, mesh.lane_count))
        self._lp = self._empty_program()
        self._column_sets: list[int] = []
        self._column_groups: list[int] = []

    def heaviest_mode(self, prices: Prices) -> PricingResult:
        """Return a mode that would improve the program, or else a bound which proves that none would."""
        scale = scale_of(prices)
        self._offer(prices.lane_weight * scale)
        root = self._solve(prices.deadline)
        return self._dive(root, prices, scale) or self._by_integer_program(root, prices, scale)

    def _dive(self, solution: Solution, prices: Prices, scale: float) -> PricingResult | None:
        """Search depth first, rounding up before down. Return None if that takes too long."""
        waiting: list[_Branch] = []
        branch: _Branch = {}
        ceiling = 0.0
        try:
            for _ in range(tuning.MAX_PRICING_NODES):
                fractions = (solution.values + _WHOLE) % 1
                if solution.objective / scale <= prices.time_price:
                    ceiling = max(ceiling, solution.ceiling / scale)
                    if not waiting:
                        return PricingResult([], ceiling)
                elif fractions.max() <= 2 * _WHOLE:
                    return PricingResult([self._mode(self._column_sets, self._column_groups, solution.values)])
                else:
                    column = int(fractions.argmax())
                    lower, upper = branch.get(column, _FREE)
                    below = math.floor(solution.values[column])
                    waiting += [branch | {column: (lower, below)}, branch | {column: (below + 1, upper)}]
                self._move(branch, waiting[-1])
                branch = waiting.pop()
                solution = self._solve(prices.deadline)
        except NoSolution:
            pass  # Only the solver's tolerance can make a count that was rounded up too large.
        finally:
            self._move(branch, {})
        return None

    def _by_integer_program(self, root: Solution, prices: Prices, scale: float) -> PricingResult:
        """Leave out each set whose reduced cost alone would bring a mode below the price of time."""
        enough = prices.time_price * scale * _CUT_SHARE
        near = self._gains(root.duals) > enough - root.ceiling
        sets, groups = self._offered_sets[near].tolist(), self._offered_groups[near].tolist()
        program = self._empty_program()
        self._add_columns(program, sets, groups)
        # The dive found nothing, so there is seldom anything for these to find.
        for heuristic in ("feasibility_jump", "rins", "rens", "root_reduced_cost"):
            program.set_option(f"mip_heuristic_run_{heuristic}", False)
        solution = heaviest_choice(program, prices)
        if solution.objective > prices.time_price:
            return PricingResult([self._mode(sets, groups, solution.values)])
        ceiling = max(solution.ceiling, enough / scale)
        self._cut(ceiling * scale)
        return PricingResult([], ceiling)

    def _cut(self, ceiling: float) -> None:
        """Keep a proof as a row, since later levels often need the same one."""
        weight = np.where(self._weight > _MIN_CUT_WEIGHT, self._weight, 0.0) / _HEAVIEST_PAIR
        self._cut_weights = np.vstack([self._cut_weights, weight])
        self._limits = np.append(self._limits, ceiling / _HEAVIEST_PAIR)
        factors = self._sets[self._column_sets] @ weight
        self._lp.add_rows([-np.inf], self._limits[-1], Entries([0], np.flatnonzero(factors), factors[factors > 0]))

    def _offer(self, weight: Floats) -> None:
        """Take new weights. Only sets whose lanes all weigh something can be needed."""
        self._weight = weight
        self._set_weight = self._sets @ weight
        self._lp.set_gains(np.arange(len(self._column_sets)), self._set_weight[self._column_sets])
        is_useful = self._sets @ (weight <= 0) == 0
        useful = np.flatnonzero(is_useful)
        self._useful = self._sets[useful]
        stride = len(is_useful)
        keys = np.concatenate([sets[is_useful[sets]] + n * stride for n, sets in enumerate(self._sets_of_group)])
        self._offered_groups, self._offered_sets = np.divmod(keys, stride)
        self._offered_rows = (np.cumsum(is_useful) - 1)[self._offered_sets]
        self._is_added = np.isin(keys, np.array(self._column_groups) * stride + self._column_sets)

    def _solve(self, deadline: Deadline) -> Solution:
        """Find the linear optimum over all sets. Its ceiling allows for those that were not worth adding."""
        solution = Solution(0.0, 0.0, np.zeros(0), np.zeros(len(self._limits)))
        while True:
            if self._column_sets:
                solution = self._lp.solve(deadline)
            gain = self._gains(solution.duals)
            gain[self._is_added] = 0.0
            better = np.flatnonzero(gain > _WORTH_ADDING)
            if not len(better):
                unseen = gain.max(initial=0.0) * sum(map(len, self._channels))
                return solution._replace(ceiling=solution.objective + unseen)
            better = better[np.lexsort((-gain[better], self._offered_groups[better]))]
            groups = self._offered_groups[better]
            self._add(better[np.arange(len(better)) - np.searchsorted(groups, groups) < tuning.NEW_SETS_PER_GROUP])

    def _gains(self, duals: Floats) -> Floats:
        """Return what each offered set weighs beyond the prices of its radios and its channel."""
        mesh = self._mesh
        of_cuts = duals[len(duals) - len(self._cut_weights) :] @ self._cut_weights
        net = self._useful @ (self._weight - duals[mesh.group_a] - duals[mesh.group_b] - of_cuts)
        return np.asarray(net[self._offered_rows] - duals[len(mesh.group_radios) :][self._offered_groups])

    def _add(self, offers: Indexes) -> None:
        self._is_added[offers] = True
        sets, groups = self._offered_sets[offers].tolist(), self._offered_groups[offers].tolist()
        self._add_columns(self._lp, sets, groups)
        self._column_sets += sets
        self._column_groups += groups

    def _empty_program(self) -> LinearProgram:
        program = LinearProgram()
        program.add_rows(np.full(len(self._limits), -np.inf), self._limits)
        return program

    def _add_columns(self, program: LinearProgram, sets: list[int], groups: list[int]) -> None:
        mesh = self._mesh
        rows = [
            [len(mesh.group_radios) + group, *(end for lane in self._lanes(n) for end in mesh.lane_radio_groups[lane])]
            for n, group in zip(sets, groups, strict=True)
        ]
        cuts = list(range(len(self._limits) - len(self._cut_weights), len(self._limits)))
        in_cuts = (self._sets[sets] @ self._cut_weights.T).tolist() if cuts else [[]] * len(sets)
        entries = Entries.of(
            [(line + cuts, [1.0] * len(line) + more) for line, more in zip(rows, in_cuts, strict=True)]
        )
        program.add_columns(np.full(len(sets), np.inf), entries, gain=self._set_weight[sets])

    def _move(self, old: _Branch, new: _Branch) -> None:
        if changed := sorted(column for column in old | new if old.get(column) != new.get(column)):
            lower, upper = zip(*(new.get(column, _FREE) for column in changed), strict=True)
            self._lp.set_column_bounds(changed, lower, upper)

    def _lanes(self, number: int) -> list[int]:
        return list(self._sets.indices[self._sets.indptr[number] : self._sets.indptr[number + 1]].tolist())

    def _mode(self, sets: list[int], groups: list[int], counts: Floats) -> Mode:
        unused = [iter(channels) for channels in self._channels]
        pairs = []
        for column in np.repeat(np.arange(len(counts)), np.rint(counts).astype(np.intp)).tolist():
            channel = next(unused[groups[column]])
            pairs += [lane * self._mesh.channel_count + channel for lane in self._lanes(sets[column])]
        return tuple(sorted(pairs))
