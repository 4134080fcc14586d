"""The stages under summed power, where link sets take the place of cliques."""

import math
from contextlib import suppress

import numpy as np

from fairmesh.planning import tuning
from fairmesh.planning.deadline import Deadline, OutOfTime
from fairmesh.planning.draft import IdealShares
from fairmesh.planning.frames.builder import FrameTarget, RawFrame
from fairmesh.planning.frames.covering import CoveringSearch
from fairmesh.planning.frames.rounding import airtime_of, aligned, by_largest_remainder
from fairmesh.planning.frames.tree import doubled_slot_count, tree_frame
from fairmesh.planning.job import PlanSearch
from fairmesh.planning.programs.link_sets import LinkSetProgram
from fairmesh.planning.programs.modes import Schedule
from fairmesh.planning.programs.solver import NoSolution
from fairmesh.planning.programs.traffic import LpModel, ModelSolution, Traffic
from fairmesh.planning.stages.ideal import Relaxed, relax


def relax_by_link_sets(job: PlanSearch, first_modes: list[tuple[int, ...]]) -> Relaxed:
    """Run the allocator over link sets. Where they are too many to list, the ceiling comes from cliques."""
    mesh, groups = job.mesh, job.mesh.channel_groups
    job.on_progress("listing link sets", None)
    for group in groups:
        group.list_all(tuning.MAX_LISTED_SETS // min(len(groups), 4), job.deadline.check)
        if not group.is_complete:
            break
    is_complete = all(group.is_complete for group in groups)
    if not is_complete:
        with suppress(OutOfTime):
            relax(job, job.deadline.part(0.15), first_only=True)
    program = LinearProgram = LinkSetProgram(mesh, job.policy.solver, groups)
    program.add_sets_of([*first_modes, *job.previous_modes()])
    program.search_until = job.deadline.part(0.5)
    program.on_round = lambda: job.on_progress("relaxing", None)
    ceilings = []

    def solve(model: LpModel) -> ModelSolution:
        program.follow(model)
        ceilings.append(program.solve(job.deadline).ceiling)
        job.bound_mbps = min(job.bound_mbps, ceilings[0])
        return program.answer()

    job.allocate(solve)
    job.cut_short |= program.search_until.passed
    program.search_until = job.deadline
    schedule = program.schedule()
    is_bound = all(map(math.isfinite, ceilings)) and not job.cut_short
    return Relaxed(
        program if is_bound else None, program.traffic().bandwidth_mbps, airtime_of(mesh, schedule), schedule
    )


def frame_by_covering(
    job: PlanSearch, schedule: Schedule, ideal_mbps: np.ndarray, effort: float, deadline: Deadline
) -> RawFrame:
    """Return a frame for these time shares. It is lengthened only if a router would otherwise get no turn."""
    mesh, slot_count = job.mesh, job.policy.slots
    target = FrameTarget(mesh, ideal_mbps, job.usable_fraction)
    total = max(sum(share for share, _ in schedule), 1.0)
    while True:
        search = CoveringSearch(mesh, slot_count, job.policy.solver, target)
        modes = by_largest_remainder([(share / total, mode) for share, mode in schedule], slot_count)
        search.start_from(modes, airtime_of(mesh, schedule))
        with suppress(OutOfTime, NoSolution):
            _approach(job, search, effort, deadline)
        if not target.starves(search.best.traffic.bandwidth_mbps):
            return search.best
        plain = tree_frame(mesh, slot_count)
        if len(plain.modes) == slot_count:
            return plain
        slot_count = doubled_slot_count(slot_count)


def _approach(job: PlanSearch, search: CoveringSearch, effort: float, deadline: Deadline) -> None:
    """Ask for a share of the target: more once it fits, and less while it does not."""
    import os

    share, idle = 0.95, 0
    for n in range(int(effort)):
        if search.kept.reaches(tuning.GOOD_FRAME):
            return
        job.on_progress("framing", None)
        before = min(search.kept)
        done = search.round(share, tuning.COVERING_STEPS, deadline)
        reached = min(search.kept)
        if os.environ.get("DBG"):
            print(n, round(share, 3), done, search.kept, (search._need_mbps - search._table.link_mbps).clip(0).sum())
        idle = 0 if reached > before + 1e-4 else idle + 1
        if done or reached > share - 0.002:
            share, idle = min(max(share, reached) + 0.01, 0.99), 0
        elif idle >= 6:
            share, idle = max(share - 0.01, (share + reached) / 2 + 0.002), 0
