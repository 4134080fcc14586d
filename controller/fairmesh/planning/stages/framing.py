"""Frames for an ordinary mesh: an early one from the relaxed optimum, then one from the ideal."""

from contextlib import suppress

from fairmesh.interference.mesh import Mode
from fairmesh.planning import tuning
from fairmesh.planning.deadline import Deadline, OutOfTime
from fairmesh.planning.draft import IdealShares
from fairmesh.planning.frames.builder import FrameBuilder, RawFrame
from fairmesh.planning.frames.rounding import airtime_of, aligned, by_largest_remainder
from fairmesh.planning.frames.tree import doubled_slot_count, tree_frame
from fairmesh.planning.job import PlanSearch
from fairmesh.planning.programs.solver import NoSolution
from fairmesh.planning.stages.ideal import ModeSearch, Relaxed
from fairmesh.planning.tuning import KeptShares


def frame_early(job: PlanSearch, relaxed: Relaxed) -> None:
    """Publish a frame for the relaxed optimum, if one comes easily."""
    builder = job.builder(relaxed.bandwidth_mbps, job.policy.slots)
    if not job.repair_previous(builder, tuning.REPAIR_STEPS):
        builder.round(tuning.EJECTION_STEPS, job.deadline)
    elif job.policy.follow_demand and builder.kept.of_ideal < tuning.GOOD_FRAME.of_floor:
        # The busy routers are not the lowest level, yet they are what the re-plan is for.
        builder.round(tuning.EJECTION_STEPS, job.deadline)
    # Lossy links make the proof slow, so the early frame may stay for long.
    is_lossy = bool((job.mesh.lane_delivery < 1).any())
    is_damaged = job.previous_frame is not None and job.previous_frame.lost_cells > 0
    # A frame from modes then comes sooner than a poor repair's rollout would end.
    are_modes_quick = is_damaged and _is_small(job) and not is_lossy
    is_good = builder.kept.reaches(tuning.GOOD_FRAME._replace(of_ideal=tuning.WORTH_AN_EARLY_PLAN.of_ideal))
    if not is_good and (builder.kept.of_floor >= tuning.WORTH_PACKING or not are_modes_quick):
        job.on_progress("framing", None)
        builder.round(tuning.EJECTION_STEPS, job.deadline, tuning.EARLY_TARGET)
    for _ in range(tuning.LOSSY_EARLY_ROUNDS if is_lossy else 0):
        if not builder.kept.reaches(tuning.GOOD_LOSSY_EARLY_FRAME):
            builder.round(tuning.EJECTION_STEPS, job.deadline, tuning.EARLY_TARGET)
    if job.reserve_for_probes(builder.best):
        frame_early(job, relaxed)
        return
    # A frame that has lost cells, or links that lose frames, may starve a router, so even a modest repair is published.
    if builder.kept.reaches(tuning.WORTH_A_REPAIR if is_damaged or is_lossy else tuning.WORTH_AN_EARLY_PLAN):
        job.consider(builder.best, publish=builder.kept.reaches(tuning.CLOSE_EARLY_FRAME) or not are_modes_quick)


def frame_before_modes(job: PlanSearch, relaxed: Relaxed) -> None:
    """Where no clique is full, pack the final frame first. Its slots then seed the proof, which saves a packing."""
    if not (job.best or job.cliques.found or job.previous_frame):
        builder = job.builder(relaxed.bandwidth_mbps, job.policy.slots)
        with suppress(NoSolution):
            builder.round(tuning.EJECTION_STEPS, job.deadline)
        if builder.kept.reaches(tuning.WORTH_AN_EARLY_PLAN):
            job.consider(builder.best)


def frame_early_from_modes(job: PlanSearch, relaxed: Relaxed, search: ModeSearch) -> None:
    """Where packing fell short, publish a frame from the first modes that come close. The proof may take far longer."""
    builder = job.builder(relaxed.bandwidth_mbps, job.policy.slots)
    if _has_frame(job, builder, tuning.CLOSE_EARLY_FRAME):
        return
    deadline = job.deadline.part(0.5)
    search.reach(builder.target.mbps_at(tuning.EARLY_MODES_TARGET), deadline, tuning.EARLY_MODE_ROUNDS)
    with suppress(OutOfTime, NoSolution):
        deadline.check()
        in_use = [mode for schedule in search.program.schedules() for _, mode in schedule]
        latest = search.program.modes[-tuning.MAX_SPARE_MODES :]
        _round_modes(job, builder, [*in_use, *latest], tuning.CLOSE_EARLY_FRAME, deadline)
        for _ in range(tuning.PACKING_ROUNDS - 1):
            if not builder.kept.reaches(tuning.CLOSE_EARLY_FRAME):
                builder.round(tuning.EJECTION_STEPS, deadline, tuning.EARLY_TARGET)
    if builder.kept.reaches(tuning.WORTH_AN_EARLY_PLAN) and not job.reserve_for_probes(builder.best):
        job.consider(builder.best, publish=False)
    if job.best:
        job.publish(job.best)


def frame_ideal(job: PlanSearch, ideal: IdealShares) -> RawFrame:
    """The frame is lengthened only if a router would otherwise get no turn."""
    job.on_progress("framing", None)
    slot_count = job.policy.slots
    while True:
        builder = job.builder(ideal.traffic.bandwidth_mbps, slot_count)
        if job.best and _has_frame(job, builder, tuning.GOOD_FRAME):
            return job.best
        _round_ideal(job, builder, ideal)
        if not builder.target.starves(builder.best.traffic.bandwidth_mbps):
            return builder.best
        plain = tree_frame(job.mesh, slot_count)
        if len(plain.modes) == slot_count:
            builder.adopt(plain.modes)
            return plain if builder.target.starves(builder.best.traffic.bandwidth_mbps) else builder.best
        slot_count = doubled_slot_count(slot_count)


def _round_ideal(job: PlanSearch, builder: FrameBuilder, ideal: IdealShares) -> None:
    with suppress(OutOfTime):
        if job.repair_previous(builder, tuning.REPAIR_STEPS):
            _rounds(job, builder, 2, tuning.EJECTION_STEPS, tuning.REPAIR_TARGET)
    if builder.kept.reaches(tuning.GOOD_FRAME):
        return
    in_use = [mode for _, mode in ideal.schedule]
    # A small mesh's first try takes milliseconds, so it ignores the deadline.
    deadline = job.deadline if job.is_large else Deadline()
    # If the modes were hard to find, packing will not find them again.
    is_scarce = job.finder.guided and len(job.found_modes) >= tuning.SCARCE_MODES_PER_ROUTER * len(job.mesh.routers)
    if job.is_large or not is_scarce:
        # With channels to spare, a frame packed afresh is tidier than one rounded from modes.
        if job.cliques.found or not job.finder.guided:
            modes = aligned(by_largest_remainder(ideal.schedule, builder.slot_count), _earlier_modes(job, builder))
            builder.start_from(modes, airtime_of(job.mesh, ideal.schedule))
        builder.round(tuning.EJECTION_STEPS, deadline)
        deadline = job.deadline
    _round_modes(job, builder, [*in_use, *job.found_modes[-tuning.MAX_SPARE_MODES :]], tuning.GOOD_FRAME, deadline)
    with suppress(OutOfTime, NoSolution):
        _rounds(job, builder, tuning.PACKING_ROUNDS - 1, tuning.EJECTION_STEPS, tuning.REPAIR_TARGET)
        # The rest can take seconds, which a controller with no decent plan should not wait for.
        is_decent = builder.kept.reaches(tuning.WORTH_AN_EARLY_PLAN) and not builder.kept.reaches(tuning.GOOD_FRAME)
        if is_decent and not _has_frame(job, builder, tuning.WORTH_AN_EARLY_PLAN):
            job.consider(builder.best)
        if not builder.kept.reaches(tuning.GOOD_FRAME):
            # The rounds have made modes that suit whole slots.
            _round_modes(job, builder, [*in_use, *builder.tried_modes()], tuning.GOOD_FRAME, job.deadline)
        _rounds(job, builder, 2 if _is_small(job) else 5, tuning.LONG_EJECTION_STEPS, tuning.REPAIR_TARGET)
        _rounds(job, builder, 1, tuning.LONG_EJECTION_STEPS, tuning.LAST_TARGET)
        if _is_small(job) and not builder.kept.reaches(tuning.NEEDS_NO_INTEGER_PROGRAM):
            job.on_progress("framing", None)
            builder.solve_integer_program(in_use, job.deadline)


def _round_modes(job: PlanSearch, builder: FrameBuilder, modes: list[Mode], goal: KeptShares, until: Deadline) -> None:
    if not builder.kept.reaches(goal):
        with suppress(OutOfTime, NoSolution):
            builder.round_modes(modes, goal, _earlier_modes(job, builder), until)


def _earlier_modes(job: PlanSearch, builder: FrameBuilder) -> list[Mode]:
    """Return the slots of the frame in force, if new slots can be matched to them."""
    modes = job.previous_frame.modes if job.previous_frame else []
    return modes if len(modes) == builder.slot_count <= tuning.MAX_SLOTS_TO_ALIGN else []


def _rounds(job: PlanSearch, builder: FrameBuilder, count: int, steps: int, cap: KeptShares | None = None) -> None:
    for _ in range(count):
        if not builder.kept.reaches(tuning.GOOD_FRAME):
            job.on_progress("framing", None)
            builder.round(steps, job.deadline, cap)


def _is_small(job: PlanSearch) -> bool:
    return len(job.mesh.routers) <= tuning.MAX_INTEGER_PROGRAM_ROUTERS


def _has_frame(job: PlanSearch, builder: FrameBuilder, goal: KeptShares) -> bool:
    return job.best is not None and builder.target.kept(job.best.traffic.bandwidth_mbps).reaches(goal)
