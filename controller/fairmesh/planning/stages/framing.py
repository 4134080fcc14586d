"""Frames for a mesh of ordinary size: an early one from the relaxed optimum, and the last one from the ideal."""

from contextlib import suppress

from fairmesh.planning.deadline import Deadline, OutOfTime
from fairmesh.planning.draft import Shared
from fairmesh.planning.frames.aim import Kept
from fairmesh.planning.frames.builder import FrameBuilder, Framed
from fairmesh.planning.frames.shares import airtime_of, aligned, by_largest_remainder
from fairmesh.planning.frames.tree import longer, tree_frame
from fairmesh.planning.job import Job
from fairmesh.planning.programs.outcome import NoSolution
from fairmesh.planning.stages.relaxing import Relaxed

_GOOD = Kept(of_floor=0.981, of_ideal=0.95)
_NEEDS_NO_INTEGER_PROGRAM = Kept(of_floor=0.981, of_ideal=0.9)
_WORTH_AN_EARLY_PLAN = Kept(of_floor=0.9, of_ideal=0.8)
_WORTH_A_REPAIR = Kept(of_floor=0.6, of_ideal=0.3)
# Asking for less than everything leaves room for the worst off, and leaves most cells where they are.
_EARLY_AIM = Kept(0.99, 0.9)
_REPAIR_AIM = Kept(0.99, 0.97)
_ROUNDS = 3
_SQUEEZE_STEPS = 120
_REPAIR_STEPS = 60
_LONG_SQUEEZE_STEPS = 700
_MOST_ROUTERS_TO_MIX = 60
_MOST_SLOTS_TO_ALIGN = 1000


def frame_early(job: Job, relaxed: Relaxed) -> None:
    """Publish a frame for the relaxed optimum, if one comes easily."""
    builder = job.builder(relaxed.bandwidth_mbps, job.policy.slots)
    if not _from_previous(job, builder):
        builder.round(_SQUEEZE_STEPS, job.deadline)
    if not _reaches(builder.kept, _GOOD._replace(of_ideal=_WORTH_AN_EARLY_PLAN.of_ideal)):
        job.on_progress("framing", None)
        builder.round(_SQUEEZE_STEPS, job.deadline, _EARLY_AIM)
    # A frame that has lost cells may be starving somebody now, so a modest repair is worth having at once.
    is_damaged = job.previous_frame is not None and job.previous_frame.lost_cells > 0
    if _reaches(builder.kept, _WORTH_A_REPAIR if is_damaged else _WORTH_AN_EARLY_PLAN):
        job.consider(builder.best)


def frame_ideal(job: Job, ideal: Shared) -> Framed:
    """It has more slots than asked if that is the only way to give every router a turn."""
    job.on_progress("framing", None)
    slot_count = job.policy.slots
    while True:
        builder = job.builder(ideal.traffic.bandwidth_mbps, slot_count)
        if job.best and _has_frame(job, builder, _GOOD):
            return job.best
        _round_ideal(job, builder, ideal)
        if not builder.aim.starves(builder.best.traffic.bandwidth_mbps):
            return builder.best
        plain = tree_frame(job.mesh, slot_count)
        if len(plain.modes) == slot_count:
            builder.adopt(plain.modes)
            return plain if builder.aim.starves(builder.best.traffic.bandwidth_mbps) else builder.best
        slot_count = longer(slot_count)


def _round_ideal(job: Job, builder: FrameBuilder, ideal: Shared) -> None:
    with suppress(OutOfTime):
        if _from_previous(job, builder):
            _rounds(job, builder, 2, _REPAIR_AIM)
    if _reaches(builder.kept, _GOOD):
        return
    # With channels to spare, a frame packed afresh is tidier than one rounded from modes.
    if job.cliques.found or not job.finder.guided:
        modes = by_largest_remainder(ideal.schedule, builder.slot_count)
        if job.previous_frame and len(job.previous_frame.modes) == builder.slot_count <= _MOST_SLOTS_TO_ALIGN:
            modes = aligned(modes, job.previous_frame.modes)
        builder.start_from(modes, airtime_of(job.mesh, ideal.schedule))
    # A small mesh's first round takes milliseconds, and is worth having even when the time is up.
    builder.round(_SQUEEZE_STEPS, job.deadline if job.is_large else Deadline())
    with suppress(OutOfTime, NoSolution):
        _rounds(job, builder, _ROUNDS - 1)
        # The rest can take seconds, which a controller with no decent plan should not wait for.
        is_first_decent = _reaches(builder.kept, _WORTH_AN_EARLY_PLAN) and not _has_frame(
            job, builder, _WORTH_AN_EARLY_PLAN
        )
        if is_first_decent and not _reaches(builder.kept, _GOOD):
            job.consider(builder.best)
        may_mix = len(job.mesh.routers) <= _MOST_ROUTERS_TO_MIX
        _rounds(job, builder, 2 if may_mix else 5, _REPAIR_AIM, _LONG_SQUEEZE_STEPS)
        if may_mix and not _reaches(builder.kept, _NEEDS_NO_INTEGER_PROGRAM):
            job.on_progress("framing", None)
            builder.mix([mode for _, mode in ideal.schedule], job.deadline)


def _from_previous(job: Job, builder: FrameBuilder) -> bool:
    remnant = job.previous_frame
    if remnant is None or len(remnant.modes) != builder.slot_count:
        return False
    builder.start_from(remnant.modes, remnant.airtime)
    builder.restore(remnant.airtime, _REPAIR_STEPS, job.deadline)
    return True


def _rounds(job: Job, builder: FrameBuilder, count: int, most: Kept | None = None, steps: int = _SQUEEZE_STEPS) -> None:
    for _ in range(count):
        if not _reaches(builder.kept, _GOOD):
            job.on_progress("framing", None)
            builder.round(steps, job.deadline, most)


def _has_frame(job: Job, builder: FrameBuilder, goal: Kept) -> bool:
    return job.best is not None and _reaches(builder.aim.kept(job.best.traffic.bandwidth_mbps), goal)


def _reaches(kept: Kept, goal: Kept) -> bool:
    return kept.of_floor >= goal.of_floor and kept.of_ideal >= goal.of_ideal
