"""Run the allocator: on the relaxed program for a ceiling, and then over modes for the ideal time shares."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from functools import partial
from numbers import Real
from typing import NamedTuple

import numpy as np

from fairmesh.interference.mesh import Floats, Mode
from fairmesh.interference.slot_table import SlotTable
from fairmesh.planning import tuning
from fairmesh.planning.deadline import Deadline, OutOfTime
from fairmesh.planning.draft import IdealShares
from fairmesh.planning.frames.packing import ejection_search, first_fit
from fairmesh.planning.job import PlanSearch
from fairmesh.planning.modes import Prices, PricingResult
from fairmesh.planning.programs.airtime import AirtimeProgram
from fairmesh.planning.programs.modes import ModeProgram, Schedule, side_by_side
from fairmesh.planning.programs.solver import MIN_FACTOR, NoSolution, Solution
from fairmesh.planning.programs.traffic import LpModel, ModelSolution, TrafficProgram
from fairmesh_agent.common.errors import wrong_result


class Relaxed(NamedTuple):
    program: TrafficProgram | None
    """None if its optimum is no ceiling."""
    bandwidth_mbps: Floats
    airtime: Floats
    schedule: Schedule | None = None
    """Under summed power, modes that come close to it."""


class StopAllocator(BaseException):
    """Ends an allocator after its first program."""


def relax(job: PlanSearch, deadline: Deadline, first_only: bool = False) -> Relaxed:
    program = AirtimeProgram(job.mesh, job.policy.solver, job.cliques)
    held: list[LpModel] = []

    def solve(model: LpModel) -> ModelSolution:
        job.on_progress("relaxing", None)
        program.follow(model)
        objective = program.solve(deadline).objective
        if not held:
            job.bound_mbps = min(job.bound_mbps, objective)
        held[:] = [model.holding(objective)]
        if first_only:
            raise StopAllocator
        return program.answer()

    while True:
        known_cliques = len(job.cliques.found)
        held.clear()
        try:
            with suppress(StopAllocator):
                job.allocate(solve)
            break
        except NoSolution:
            # A clique found late can show that an earlier level was too high.
            if len(job.cliques.found) == known_cliques and not program.ease():
                raise

    # Prefer the optimum closest to the last plan, then the least airtime.
    relaxed = Relaxed(program, program.traffic().bandwidth_mbps, program.airtime())
    if not first_only and (previous_mbps := job.previous_mbps()) is not None:
        held[0].aim_at(previous_mbps)
    if job.previous_frame:
        program.favour(job.previous_frame.airtime)
    program.follow(held[0])
    program.charge_airtime(tuning.AIRTIME_COST)
    with suppress(NoSolution):
        program.solve(deadline)
        relaxed = Relaxed(program, program.traffic().bandwidth_mbps, program.airtime())
    program.charge_airtime(0.0)
    return relaxed


class ModeSearch:
    """Solves an allocator's programs over modes, asking the mode finder for more until none would help."""

    def __init__(self, job: PlanSearch, relaxed: TrafficProgram | None) -> None:
        mesh = self._mesh = job.mesh
        finder = self._finder = job.finder
        self._solver = job.policy.solver
        self._relaxed = relaxed
        self._on_gap = partial(job.on_progress, "finding modes")
        self._part_of_lane = np.array(mesh.parts() if finder.guided else [0] * mesh.lane_count)
        self.program = ModeProgram(mesh, self._solver, self._part_of_lane.tolist())
        self.promising = np.zeros(mesh.lane_count, bool)
        self.ceilings: list[float] = []
        """For each program solved, a proven ceiling on its objective, or infinity."""
        self.last: Solution | None = None
        self._is_complete = finder.complete and (finder.sums_power or not mesh.rates)
        self.proven = True
        self.cut_short = False

    def add_found(self, modes: Iterable[Mode]) -> int:
        """Add a finder's modes, which may ignore radio groups. Return how many were new."""
        pieces = [self._mesh.split_to_fit_radios(mode) for mode in modes]
        if self._finder.complete and any(len(split) > 1 for split in pieces):
            self._is_complete = False
        found = [piece for split in pieces for piece in split]
        if (rates := self._mesh.rates) and not self._finder.sums_power:
            found += [piece for mode in found for piece in rates.split_to_share(mode)]
        return self.program.add_modes(found)

    def solve(self, model: LpModel, search_until: Deadline, deadline: Deadline) -> ModelSolution:
        program, relaxed = self.program, self._relaxed
        ceiling = math.inf
        if relaxed and not search_until.passed:
            relaxed.follow(model)
            try:
                ceiling = relaxed.solve(search_until).ceiling
            except OutOfTime:
                self.cut_short = True
            except NoSolution:
                pass  # The cause may be rounding, so the exact program decides.
        program.follow(model)
        try:
            program.solve(deadline)
        except NoSolution:
            with program.dropping_allowed():
                program.solve(deadline)
                self._improve(0.0, search_until, deadline)
            program.follow(model)
            program.solve_easing(deadline)
        self.ceilings.append(self._improve(ceiling, search_until, deadline))
        self.last = program.solution
        answer = program.answer()
        self.proven &= _is_at_ceiling(answer.objective, self.ceilings[-1])
        if relaxed and _is_at_ceiling(answer.objective, ceiling):
            # The search stopped without pricing, so only the relaxed program's duals hold over all modes.
            return answer._replace(duals=relaxed.answer().duals)
        return answer

    def reach(self, bandwidth_mbps: Floats, deadline: Deadline, rounds: float = math.inf) -> bool:
        """Look for modes that give every router this much, stopping after these rounds or at the first bound."""
        model = LpModel([(0.0, mbps) for mbps in bandwidth_mbps.tolist()])
        share = model.add_variable(0.0, 1.0)
        for number, mbps in enumerate(bandwidth_mbps.tolist()):
            model.add_row([number, share], [1.0, -mbps if mbps > MIN_FACTOR else 0.0], (0.0, math.inf))
        model.objective = {share: 1.0}
        program = self.program
        program.follow(model)
        with suppress(OutOfTime):
            while not _is_at_ceiling(value := program.solve(deadline).objective, 1.0):
                if (rounds := rounds - 1) < 0:
                    return False
                self._on_gap(1 - value)
                added, headroom = self._ask_for_modes(deadline)
                if not added or math.isfinite(headroom):
                    return False
            return True
        return False

    def _improve(self, known_ceiling: float, search_until: Deadline, deadline: Deadline) -> float:
        """Add modes while they help. Returns the lowest ceiling that was proven."""
        program = self.program
        if self._is_complete:
            return program.solution.objective
        ceiling = known_ceiling
        while not _is_at_ceiling(value := program.solution.objective, known_ceiling):
            self._on_gap((ceiling - value) / abs(ceiling) if math.isfinite(ceiling) and ceiling else None)
            try:
                search_until.check()
                added, headroom = self._ask_for_modes(search_until)
            except OutOfTime:
                self.cut_short = True
                break
            ceiling = min(ceiling, value + headroom)
            if not added:
                self.cut_short |= search_until.passed
                break
            program.solve_easing(deadline)
        return ceiling

    def _ask_for_modes(self, deadline: Deadline) -> tuple[int, float]:
        """Return how many modes were added, and an upper bound on what any others could gain."""
        mesh, program = self._mesh, self.program
        weight = program.link_prices()[mesh.lane_link] * mesh.lane_mbps
        min_gain = tuning.CLOSED_GAP * max(abs(program.solution.objective), 1e-2) / program.part_count / 4
        added, headroom = 0, 0.0
        for part, (time_price, schedule) in enumerate(zip(program.time_prices(), program.schedules(), strict=True)):
            inside = self._part_of_lane == part
            if not weight[inside].any():
                continue
            in_use = [mode for _, mode in schedule]
            prices = Prices(
                weight * inside, time_price + min_gain, deadline, self._solver, in_use, self.promising & inside
            )
            result = self._finder.more_modes(mesh, prices)
            is_result = isinstance(result, PricingResult) and isinstance(result.modes, Iterable)
            if not (is_result and isinstance(result.heaviest, Real)):
                raise wrong_result(self._finder.more_modes, result, "a PricingResult of modes and a number")
            added += self.add_found(_checked(self._finder.more_modes, result.modes))
            headroom += max(result.heaviest - time_price, 0.0)
        return added, headroom


def _is_at_ceiling(value: float, ceiling: float) -> bool:
    return ceiling - value <= tuning.CLOSED_GAP * max(abs(value), 1e-2)


def start_search(job: PlanSearch, relaxed: Relaxed | None) -> ModeSearch:
    """Gather the first modes."""
    job.on_progress("finding modes", None)
    search = ModeSearch(job, relaxed.program if relaxed else None)
    search.add_found(_initial_modes(job))
    if job.mesh.rates and not relaxed:
        # Modes that were chosen with no regard to summed power may leave a router with nothing.
        search.program.add_modes(job.tree.modes)
    if relaxed:
        search.promising = relaxed.airtime > 1e-9
        # A frame that was packed for the relaxed optimum is a better seed than a rough one.
        seeds = [] if job.best and not (job.is_large or job.mesh.rates) else _seed_modes(job, relaxed)
        search.program.add_modes([*seeds, *job.previous_modes(), *(job.best.modes if job.best else ())])
    return search


def share_time(job: PlanSearch, relaxed: Relaxed | None, search: ModeSearch) -> tuple[IdealShares, bool]:
    """Return the time shares and whether they are proven optimal. Raise OutOfTime if nothing was solved."""
    # All levels at once is quicker than one by one, and the relaxed optimum is usually the true one.
    if relaxed and job.allocator.proven_by_relaxation and search.reach(relaxed.bandwidth_mbps, job.deadline.part(0.5)):
        search.proven = relaxed.program is not None
        return _outcome(job, search)
    search_until, solve_until = job.deadline.part(0.8), job.deadline.part(0.9)
    try:
        job.allocate(lambda model: search.solve(model, search_until, solve_until))
    except OutOfTime:
        search.cut_short, search.proven = True, False
    job.cut_short |= search.cut_short
    if search.last is None:
        raise OutOfTime
    job.bound_mbps = min(job.bound_mbps, search.ceilings[0])
    search.program.solution = search.last
    return _outcome(job, search)


def _outcome(job: PlanSearch, search: ModeSearch) -> tuple[IdealShares, bool]:
    job.found_modes = search.program.modes
    shares = IdealShares(side_by_side(search.program.schedules()), search.program.traffic())
    return shares, search.proven and not job.doubts


def _initial_modes(job: PlanSearch) -> list[Mode]:
    deadline = job.deadline.part(0.5)
    modes = []
    for mode in _checked(job.finder.initial_modes, job.finder.initial_modes(job.mesh)):
        modes.append(mode)
        if deadline.passed and not job.finder.complete:
            job.cut_short = True
            # An unfinished list may miss a router altogether.
            return modes + job.tree.modes
    return modes


def _checked(method: Callable[..., object], modes: Iterable[Mode]) -> Iterator[Mode]:
    if not isinstance(modes, Iterable):
        raise wrong_result(method, modes, "an iterable of modes")
    for mode in modes:
        if not (isinstance(mode, Collection) and all(issubclass(t, int | np.integer) for t in {*map(type, mode)})):
            raise wrong_result(method, mode, "each mode as a tuple of numbers from mesh.pairs")
        yield mode


def _seed_modes(job: PlanSearch, relaxed: Relaxed) -> list[Mode]:
    """Return the slots of a rough frame for the relaxed optimum."""
    if relaxed.schedule is not None:
        return [mode for _, mode in relaxed.schedule]
    table = SlotTable(job.mesh, tuning.SEED_SLOTS)
    slots = relaxed.airtime * tuning.SEED_SLOTS
    # Round down first: that fits the radios, so the ejection search has a reachable goal.
    wanted = table.trim_to(np.where(slots > 1e-7, np.maximum(np.floor(slots + 1e-6), 1), 0).astype(np.int64))
    first_fit(table, wanted)
    ejection_search(table, wanted, 0.97 * wanted.astype(np.float64), tuning.SEED_STEPS, job.deadline)
    first_fit(table, np.maximum(np.ceil(slots[table.lanes] - 1e-6).astype(np.intp), table.counts()))
    return table.modes()
