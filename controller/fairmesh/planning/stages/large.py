"""Frames for a large mesh, with no modes: secure the first objective, then hand out the spare airtime."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from fairmesh.interference.cliques import Cliques
from fairmesh.interference.mesh import Floats, Mesh
from fairmesh.interference.slot_table import SlotTable
from fairmesh.planning import tuning
from fairmesh.planning.deadline import Deadline, OutOfTime
from fairmesh.planning.frames.builder import FrameBuilder, RawFrame
from fairmesh.planning.frames.packing import first_fit
from fairmesh.planning.job import PlanningJob
from fairmesh.planning.programs.airtime import AirtimeProgram
from fairmesh.planning.programs.solver import NoSolution
from fairmesh.planning.programs.traffic import LpModel
from fairmesh.planning.stages.ideal import relax
from fairmesh.planning.tuning import KeptShares


def frame_large(job: PlanningJob) -> None:
    exponent = job.allocator.spare_exponent
    relaxed = relax(job, job.deadline, first_only=exponent is not None)
    builder = job.builder(relaxed.bandwidth_mbps, len(job.best.modes) if job.best else job.policy.slots)
    if job.previous_frame and len(job.previous_frame.modes) == builder.slot_count:
        builder.start_from(job.previous_frame.modes, job.previous_frame.airtime)
        builder.restore(
            job.previous_frame.airtime, tuning.EJECTION_STEPS_PER_ROUTER * len(job.mesh.routers), job.deadline
        )
    try:
        _approach(job, builder, job.deadline.part(0.95))
    except OutOfTime:
        job.cut_short = True
    if min(builder.kept) > 0:
        job.consider(builder.best)
    if exponent is not None and job.best:
        # Holding every router at its bandwidth can fail by rounding; the best frame then stays.
        with suppress(NoSolution):
            for framed in top_up(
                job.mesh, job.best, exponent, job.cliques, job.policy.solver, job.usable_fraction, job.deadline
            ):
                job.consider(framed)
                _report(job, "sharing spare airtime")


def _approach(job: PlanningJob, builder: FrameBuilder, deadline: Deadline) -> None:
    """Ask for a share of the relaxed optimum: more once it fits, and less once the packing stops gaining on it."""
    steps = tuning.EJECTION_STEPS_PER_ROUTER * len(job.mesh.routers)
    share, fewest_missing, idle_rounds = max(tuning.FIRST_SHARE, min(builder.kept)), np.inf, 0
    # After this time, spare airtime for all is worth more than the last few per cent for the worst off.
    polishing = deadline.part(0.5)
    while not (polishing.passed and min(builder.kept) > tuning.FIRST_SHARE - tuning.SHARE_TOLERANCE):
        if min(builder.kept) > tuning.WORTH_A_LARGE_PLAN:
            job.consider(builder.best)
        _report(job, "filling slots")
        missing = builder.round(steps, deadline, KeptShares(share, share), rough=True)
        reached = min(builder.kept)
        idle_rounds = 0 if missing < 0.9 * fewest_missing else idle_rounds + 1
        fewest_missing = min(fewest_missing, missing)
        if reached > share - tuning.SHARE_TOLERANCE:
            if share >= 1:
                return
            share = min(1.0, max(share, reached) + tuning.SHARE_STEP * (1 if missing else 2))
        elif idle_rounds >= tuning.MAX_IDLE_PACKING_ROUNDS or not missing:
            if share - reached < tuning.SHARE_STEP:
                return
            share = (share + reached) / 2
        else:
            continue
        fewest_missing, idle_rounds = np.inf, 0


def _report(job: PlanningJob, stage: str) -> None:
    gap = None
    if job.best and job.proven_bound_mbps and job.allocator.spare_exponent is not None:
        gap = 1 - job.merit(job.best.traffic.bandwidth_mbps)[0] / job.proven_bound_mbps
    job.on_progress(stage, gap)


def top_up(
    mesh: Mesh, framed: RawFrame, exponent: float, cliques: Cliques, solver: str, usable: float, deadline: Deadline
) -> Iterator[RawFrame]:
    """Yield ever better frames, moving no cell in use. A router's next Mb/s is worth its level ** `exponent`."""
    slot_count = len(framed.modes)
    table = SlotTable(mesh, slot_count)
    table.load(framed.modes)
    sizing = AirtimeProgram(mesh, solver, cliques)
    routing = AirtimeProgram(mesh, solver, Cliques(mesh), closed=True)
    for program in (sizing, routing):
        program.scale_uplinks(1 / usable)
        program.charge_airtime(tuning.AIRTIME_COST / 10)
    mbps = framed.traffic.bandwidth_mbps
    full = np.zeros(mesh.lane_count, bool)
    idle_rounds = 0
    while idle_rounds < tuning.MAX_IDLE_TOP_UP_ROUNDS:
        step = _next_step(mesh, mbps, exponent, usable)
        sizing.follow(step)
        sizing.reserve(np.array(table.lanes, np.intp), table.counts() / slot_count)
        sizing.close(full)
        sizing.solve(deadline, find_cliques=False)
        extra = np.ceil(sizing.airtime() * slot_count - 1e-6)
        wanted = table.trim_to(np.rint(table.airtime() * slot_count + extra).astype(np.int64))
        first_fit(table, wanted)
        full[table.lanes] |= table.counts() < wanted

        routing.follow(step)
        routing.reserve(np.array(table.lanes, np.intp), table.counts() / slot_count)
        routing.solve_as_it_stands(deadline)
        traffic = routing.traffic()
        table.trim_to(np.ceil(routing.airtime_in_use() * slot_count - 1e-6).astype(np.int64))
        gained = traffic.bandwidth_mbps.sum() > mbps.sum() * (1 + tuning.MIN_TOP_UP_GAIN)
        idle_rounds = 0 if gained else idle_rounds + 1
        mbps = traffic.bandwidth_mbps
        yield RawFrame(table.modes(), traffic)


def _next_step(mesh: Mesh, mbps: Floats, exponent: float, usable: float) -> LpModel:
    """Let every router keep its bandwidth and grow a little: by the same factor, unless `exponent` is 0."""
    weight = np.array(mesh.weight)[mesh.routers]
    level = mbps / weight
    typical = max(float(level.mean()), 1e-6)
    cap = (
        np.maximum(level, typical) * (1 + tuning.TOP_UP_GROWTH) if exponent == 0 else level * (1 + tuning.TOP_UP_GROWTH)
    )
    upper = np.minimum(cap * weight, np.array(mesh.demand_mbps)[mesh.routers] / usable)
    model = LpModel(list(zip(np.minimum(mbps * (1 - 1e-7), upper).tolist(), upper.tolist(), strict=True)))
    model.objective = dict(enumerate((np.clip(level / typical, 0.2, 5) ** exponent).tolist()))
    return model
