"""Run the allocator: on the relaxed program for a ceiling, and then over modes for the ideal time shares."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fairmesh.interference.mesh import Floats, Mode
from fairmesh.interference.slot_table import SlotTable
from fairmesh.planning import tuning
from fairmesh.planning.deadline import Deadline, OutOfTime
from fairmesh.planning.draft import IdealShares
from fairmesh.planning.frames.packing import ejection_search, first_fit
from fairmesh.planning.frames.tree import tree_frame
from fairmesh.planning.job import PlanningJob
from fairmesh.planning.modes.search import ModeSearch
from fairmesh.planning.programs.airtime import AirtimeProgram
from fairmesh.planning.programs.modes import side_by_side
from fairmesh.planning.programs.solver import NoSolution
from fairmesh.planning.programs.traffic import LpModel, ModelSolution


class Relaxed(NamedTuple):
    program: AirtimeProgram
    bandwidth_mbps: Floats
    airtime: Floats


class _StopAllocator(BaseException):
    """Ends an allocator after its first program."""


def relax(job: PlanningJob, deadline: Deadline, first_only: bool = False) -> Relaxed:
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
            raise _StopAllocator
        return program.answer()

    while True:
        known_cliques = len(job.cliques.found)
        held.clear()
        try:
            job.allocate(solve)
        except _StopAllocator:
            pass
        except NoSolution:
            # A clique found late can show that an earlier level was too high.
            if len(job.cliques.found) == known_cliques:
                raise
            continue
        break

    # Among the optimal solutions: the closest to the last plan, and then the one that takes least airtime.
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


def share_time(job: PlanningJob, relaxed: Relaxed | None) -> tuple[IdealShares, bool]:
    """Return the time shares and whether they are proven optimal. Raise OutOfTime if no program was solved."""
    job.on_progress("finding modes", None)
    ceiling_program = relaxed.program if relaxed else None
    search = ModeSearch(
        job.mesh, job.finder, job.policy.solver, ceiling_program, lambda gap: job.on_progress("finding modes", gap)
    )
    search.add_found(_initial_modes(job))
    if relaxed:
        search.promising = relaxed.airtime > 1e-9
        search.program.add_modes(
            [*_seed_modes(job, relaxed), *job.previous_modes(), *(job.best.modes if job.best else ())]
        )
        # All levels at once is quicker than one by one, and the relaxed optimum is usually the true one.
        if job.allocator.proven_by_relaxation and search.reach(relaxed.bandwidth_mbps, job.deadline.part(0.5)):
            return _outcome(search)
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
    return _outcome(search)


def _outcome(search: ModeSearch) -> tuple[IdealShares, bool]:
    return IdealShares(side_by_side(search.program.schedules()), search.program.traffic()), search.proven


def _initial_modes(job: PlanningJob) -> list[Mode]:
    deadline = job.deadline.part(0.5)
    modes = []
    for mode in job.finder.initial_modes(job.mesh):
        modes.append(mode)
        if deadline.passed and not job.finder.complete:
            job.cut_short = True
            # An unfinished list may miss a router altogether.
            return modes + tree_frame(job.mesh, job.policy.slots).modes
    return modes


def _seed_modes(job: PlanningJob, relaxed: Relaxed) -> list[Mode]:
    """Return the slots of a rough frame for the relaxed optimum."""
    table = SlotTable(job.mesh, tuning.SEED_SLOTS)
    slots = relaxed.airtime * tuning.SEED_SLOTS
    # Round down first: that is sure to fit the radios, so the ejection search has a goal it can reach.
    wanted = table.trim_to(np.where(slots > 1e-7, np.maximum(np.floor(slots + 1e-6), 1), 0).astype(np.int64))
    first_fit(table, wanted)
    ejection_search(table, wanted, 0.97 * wanted.astype(np.float64), tuning.SEED_STEPS, job.deadline)
    first_fit(table, np.maximum(np.ceil(slots[table.lanes] - 1e-6).astype(np.intp), table.counts()))
    return table.modes()
