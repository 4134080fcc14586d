"""The order of work: relax, frame early, find the modes, and round them to a frame."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fairmesh.model.mesh import Mode
from fairmesh.model.plan import Status
from fairmesh.planning.deadline import Deadline, OutOfTime
from fairmesh.planning.draft import Draft, Shared
from fairmesh.planning.frames.aim import Kept
from fairmesh.planning.frames.builder import FrameBuilder, Framed, airtime_of, by_largest_remainder
from fairmesh.planning.frames.packing import first_fit
from fairmesh.planning.frames.table import SlotTable
from fairmesh.planning.frames.tree import longer, tree_frame
from fairmesh.planning.job import Job
from fairmesh.planning.lp.airtime import AirtimeProgram
from fairmesh.planning.lp.modes import side_by_side
from fairmesh.planning.lp.outcome import Floats, NoSolution
from fairmesh.planning.lp.traffic import Answer, Statement
from fairmesh.planning.search import ModeSearch

_LARGE_ROUTERS = 150
_GOOD = Kept(of_floor=0.983, of_ideal=0.95)
_ROUNDS = 3
_SQUEEZE_STEPS = 150
_SEED_SLOTS = 100


class Relaxed(NamedTuple):
    program: AirtimeProgram
    bandwidth_mbps: Floats
    airtime: Floats


def make_draft(job: Job) -> Draft:
    ideal, framed, proven = None, None, False
    try:
        if len(job.mesh.routers) > _LARGE_ROUTERS:
            job.consider(tree_frame(job.mesh, job.policy.slots))
        relaxed = _relax(job) if job.finder.guided else None
        if relaxed and job.on_draft:
            _frame_early(job, relaxed)
        ideal, proven = _share_time(job, relaxed)
        framed = _frame(job, ideal)
    except OutOfTime:
        job.cut_short = True
    if not proven or framed is None:
        if job.cut_short:
            job.consider(tree_frame(job.mesh, job.policy.slots))
        if framed is None or (
            job.cut_short and job.beats(job.best.traffic.bandwidth_mbps, framed.traffic.bandwidth_mbps, 0)
        ):
            framed = job.best
        if (
            not proven
            and ideal
            and job.cut_short
            and job.beats(framed.traffic.bandwidth_mbps, ideal.traffic.bandwidth_mbps, 0)
        ):
            ideal = None
    if job.published and not job.is_worth_publishing(framed):
        framed = job.published
    status: Status = "optimal" if proven else "time_limit" if job.cut_short else "heuristic"
    return Draft(framed, ideal, status, job.proven_bound_mbps)


def _relax(job: Job) -> Relaxed:
    program = AirtimeProgram(job.mesh, job.policy.solver, job.cliques)

    def solve(statement: Statement) -> Answer:
        job.on_progress("relaxing", None)
        program.follow(statement)
        objective = program.solve(job.deadline).objective
        if job.proven_bound_mbps is None:
            job.bound_mbps = objective
        return program.answer()

    statement, answer = job.allocate(solve)
    # Among the optimal solutions: the closest to the last plan, and then the one that takes least airtime.
    statement = statement.holding(answer.objective)
    if (previous_mbps := job.previous_mbps()) is not None:
        statement.aim_at(previous_mbps)
    if job.previous_frame:
        program.favour(job.previous_frame[1])
    program.follow(statement)
    program.charge_airtime(1e-2)
    program.solve(job.deadline)
    program.charge_airtime(0.0)
    return Relaxed(program, program.traffic().bandwidth_mbps, program.airtime())


def _frame_early(job: Job, relaxed: Relaxed) -> None:
    builder = job.builder(relaxed.bandwidth_mbps, job.policy.slots)
    _from_previous(job, builder)
    for _ in range(_ROUNDS):
        if builder.kept.of_floor >= _GOOD.of_floor:
            break
        builder.round(_SQUEEZE_STEPS, job.deadline)
    if builder.kept.of_floor >= 0.8:
        job.consider(builder.best)


def _from_previous(job: Job, builder: FrameBuilder) -> bool:
    if job.previous_frame is None or len(job.previous_frame[0]) != builder.slot_count:
        return False
    builder.start_from(*job.previous_frame)
    builder.restore(job.previous_frame[1], _SQUEEZE_STEPS, job.deadline)
    return True


def _share_time(job: Job, relaxed: Relaxed | None) -> tuple[Shared, bool]:
    mesh = job.mesh
    search = ModeSearch(
        mesh,
        job.finder,
        job.policy.solver,
        relaxed and relaxed.program,
        lambda gap: job.on_progress("finding modes", gap),
    )
    job.on_progress("finding modes", None)
    listing = job.deadline.part(0.5)
    modes: list[Mode] = []
    for mode in job.finder.initial_modes(mesh):
        modes.append(mode)
        if listing.passed and not job.finder.complete:
            search.cut_short = True
            modes += tree_frame(mesh, job.policy.slots).modes
            break
    if relaxed:
        search.promising = relaxed.airtime > 1e-9
        table = SlotTable(mesh, _SEED_SLOTS)
        table.enrol(np.flatnonzero(search.promising).tolist())
        first_fit(table, np.ceil(relaxed.airtime[table.lanes] * _SEED_SLOTS - 1e-6).astype(np.intp))
        modes += table.modes() + job.previous_modes() + (job.best.modes if job.best else [])
    search.program.add_modes(modes)
    search_until, solve_until = job.deadline.part(0.8), job.deadline.part(0.9)
    try:
        statement, answer = job.allocate(lambda statement: search.solve(statement, search_until, solve_until))
    except OutOfTime:
        search.cut_short, search.proven = True, False
        if search.last is None:
            raise
    finally:
        job.cut_short |= search.cut_short
        job.bound_mbps = min([job.bound_mbps, *search.ceilings[:1]])
    search.program.solution = search.last
    return Shared(side_by_side(search.program.schedules()), search.program.traffic()), search.proven


def _frame(job: Job, ideal: Shared) -> Framed:
    job.on_progress("framing", None)
    slot_count = job.policy.slots
    while True:
        builder = job.builder(ideal.traffic.bandwidth_mbps, slot_count)
        if job.best and _is_good(builder.aim.kept(job.best.traffic.bandwidth_mbps)):
            return job.best
        if _from_previous(job, builder):
            _rounds(builder, 2, job.deadline)
        if not _is_good(builder.kept):
            if job.cliques.found or not job.finder.guided:
                builder.start_from(
                    by_largest_remainder(ideal.schedule, slot_count), airtime_of(job.mesh, ideal.schedule)
                )
            builder.round(_SQUEEZE_STEPS, Deadline() if len(job.mesh.routers) <= _LARGE_ROUTERS else job.deadline)
            with suppress(OutOfTime, NoSolution):
                _rounds(builder, _ROUNDS - 1, job.deadline)
                if builder.kept.of_floor < 0.981 or builder.kept.of_ideal < 0.9:
                    builder.mix([mode for _, mode in ideal.schedule], job.deadline)
        if not builder.aim.starves(builder.best.traffic.bandwidth_mbps):
            return builder.best
        slot_count = longer(slot_count)


def _rounds(builder: FrameBuilder, count: int, deadline: Deadline) -> None:
    for _ in range(count):
        if not _is_good(builder.kept):
            builder.round(_SQUEEZE_STEPS, deadline)


def _is_good(kept: Kept) -> bool:
    return kept.of_floor >= _GOOD.of_floor and kept.of_ideal >= _GOOD.of_ideal
