"""Frames for a large mesh, with no modes: secure the first objective, then hand out what airtime is left."""

from contextlib import suppress

import numpy as np

from fairmesh.planning.deadline import Deadline, OutOfTime
from fairmesh.planning.frames.aim import Kept
from fairmesh.planning.frames.builder import FrameBuilder
from fairmesh.planning.frames.topping import top_up
from fairmesh.planning.job import Job
from fairmesh.planning.programs.outcome import NoSolution
from fairmesh.planning.stages.relaxing import relax

_FIRST_SHARE = 0.92
_WORTH_A_PLAN = 0.7
_SHARE_STEP = 0.02
_CLOSE_ENOUGH = 0.01
_PATIENCE_ROUNDS = 6
_SQUEEZE_STEPS_PER_ROUTER = 10


def frame_large(job: Job) -> None:
    exponent = job.allocator.spare_exponent
    relaxed = relax(job, job.deadline, first_only=exponent is not None)
    builder = job.builder(relaxed.bandwidth_mbps, len(job.best.modes) if job.best else job.policy.slots)
    if job.previous_frame and len(job.previous_frame.modes) == builder.slot_count:
        builder.start_from(job.previous_frame.modes, job.previous_frame.airtime)
        builder.restore(job.previous_frame.airtime, _SQUEEZE_STEPS_PER_ROUTER * len(job.mesh.routers), job.deadline)
    try:
        _approach(job, builder, job.deadline.part(0.95))
    except OutOfTime:
        job.cut_short = True
    if min(builder.kept) > 0:
        job.consider(builder.best)
    if exponent is not None and job.best:
        # Holding every router where it is can fail by rounding, and then what they have stays.
        with suppress(NoSolution):
            for framed in top_up(
                job.mesh, job.best, exponent, job.cliques, job.policy.solver, job.usable_fraction, job.deadline
            ):
                job.consider(framed)
                _report(job, "sharing spare airtime")


def _approach(job: Job, builder: FrameBuilder, deadline: Deadline) -> None:
    """Ask for a share of the relaxed optimum: more once it fits, and less once the packing stops gaining on it."""
    steps = _SQUEEZE_STEPS_PER_ROUTER * len(job.mesh.routers)
    share, fewest_missing, idle_rounds = max(_FIRST_SHARE, min(builder.kept)), np.inf, 0
    # Past this, the last few per cent for the worst off are worth less than spare airtime for everybody.
    polishing = deadline.part(0.5)
    while not (polishing.passed and min(builder.kept) > _FIRST_SHARE - _CLOSE_ENOUGH):
        if min(builder.kept) > _WORTH_A_PLAN:
            job.consider(builder.best)
        _report(job, "filling slots")
        missing = builder.round(steps, deadline, Kept(share, share), rough=True)
        reached = min(builder.kept)
        idle_rounds = 0 if missing < 0.9 * fewest_missing else idle_rounds + 1
        fewest_missing = min(fewest_missing, missing)
        if reached > share - _CLOSE_ENOUGH:
            if share >= 1:
                return
            share = min(1.0, max(share, reached) + _SHARE_STEP * (1 if missing else 2))
        elif idle_rounds >= _PATIENCE_ROUNDS or not missing:
            if share - reached < _SHARE_STEP:
                return
            share = (share + reached) / 2
        else:
            continue
        fewest_missing, idle_rounds = np.inf, 0


def _report(job: Job, stage: str) -> None:
    gap = None
    if job.best and job.proven_bound_mbps and job.allocator.spare_exponent is not None:
        gap = 1 - job.merit(job.best.traffic.bandwidth_mbps)[0] / job.proven_bound_mbps
    job.on_progress(stage, gap)
