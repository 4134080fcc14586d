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
from fairmesh.planning.job import PlanSearch
from fairmesh.planning.programs.airtime import AirtimeProgram
from fairmesh.planning.programs.solver import NoSolution
from fairmesh.planning.programs.traffic import LpModel
from fairmesh.planning.stages.ideal import relax
from fairmesh.planning.tuning import KeptShares


def frame_large(job: PlanSearch) -> None:
    exponent = job.allocator.spare_exponent
    relaxed = relax(job, job.deadline, first_only=exponent is not None)
    builder = job.builder(relaxed.bandwidth_mbps, len(job.best.modes) if job.best else job.policy.slots)
    steps = tuning.EJECTION_STEPS_PER_ROUTER * len(job.mesh.routers)
    job.repair_previous(builder, steps)
    try:
        _approach(job, builder, steps, job.deadline.part(0.95))
    except OutOfTime:
        job.cut_short = True
    if min(builder.kept) > 0:
        job.consider(builder.best)
    if exponent is not None and job.best:
        # Holding every router at its bandwidth can fail by rounding; the best frame then stays.
        with suppress(NoSolution):
            for framed in _top_up(job, job.best, exponent):
                job.consider(framed)
                _report(job, "sharing spare airtime")


def _approach(job: PlanSearch, builder: FrameBuilder, steps: int, deadline: Deadline) -> None:
    """Ask for a share of the relaxed optimum: more once it fits, and less once the packing stops gaining on it."""
    share, fewest_missing, idle_rounds = max(tuning.FIRST_SHARE, min(builder.kept)), np.inf, 0
    # After this time, sharing spare airtime matters more than small gains for the worst off.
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


def _report(job: PlanSearch, stage: str) -> None:
    gap = None
    if job.best and job.proven_bound_mbps and job.allocator.spare_exponent is not None:
        gap = 1 - job.merit(job.best.traffic.bandwidth_mbps)[0] / job.proven_bound_mbps
    job.on_progress(stage, gap)


def _top_up(job: PlanSearch, framed: RawFrame, exponent: float) -> Iterator[RawFrame]:
    """Yield ever better frames, moving no cell in use. A router's next Mb/s is worth its level ** `exponent`."""
    mesh, usable, deadline, slot_count = job.mesh, job.usable_fraction, job.deadline, len(framed.modes)
    table = SlotTable(mesh, slot_count)
    table.load(framed.modes)
    sizing = AirtimeProgram(mesh, job.policy.solver, job.cliques, usable)
    routing = AirtimeProgram(mesh, job.policy.solver, Cliques(mesh), usable, closed=True)
    for program in (sizing, routing):
        program.charge_airtime(tuning.AIRTIME_COST / 10)
    mbps = framed.traffic.bandwidth_mbps
    full = np.zeros(mesh.lane_count, bool)
    idle_rounds = 0
    while idle_rounds < tuning.MAX_IDLE_TOP_UP_ROUNDS:
        step = _next_step(mesh, mbps, exponent, usable)
        sizing.follow(step)
        sizing.reserve_cells(table)
        sizing.close(full)
        sizing.solve(deadline, find_cliques=False)
        extra = np.ceil(sizing.airtime() * slot_count - 1e-6)
        wanted = table.trim_to(np.rint(table.airtime() * slot_count + extra).astype(np.int64))
        first_fit(table, wanted)
        full[table.lanes] |= table.counts() < wanted

        routing.follow(step)
        routing.reserve_cells(table)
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
    cap = (np.maximum(level, typical) if exponent == 0 else level) * (1 + tuning.TOP_UP_GROWTH)
    upper = np.minimum(cap * weight, np.array(mesh.demand_mbps)[mesh.routers] / usable)
    model = LpModel(list(zip(np.minimum(mbps * (1 - 1e-7), upper).tolist(), upper.tolist(), strict=True)))
    model.objective = dict(enumerate((np.clip(level / typical, 0.2, 5) ** exponent).tolist()))
    return model
