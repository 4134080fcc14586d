"""The stages under summed power, where link sets take the place of cliques."""

from contextlib import suppress

from fairmesh.interference.cliques import Cliques
from fairmesh.interference.mesh import Mode
from fairmesh.planning import tuning
from fairmesh.planning.deadline import Deadline, OutOfTime
from fairmesh.planning.draft import IdealShares
from fairmesh.planning.frames.builder import FrameTarget, RawFrame
from fairmesh.planning.frames.covering import CoveringSearch
from fairmesh.planning.frames.rounding import airtime_of, aligned, by_largest_remainder
from fairmesh.planning.frames.tree import doubled_slot_count, tree_frame
from fairmesh.planning.job import PlanSearch
from fairmesh.planning.programs.airtime import AirtimeProgram
from fairmesh.planning.programs.link_sets import LinkSetProgram
from fairmesh.planning.programs.solver import NoSolution
from fairmesh.planning.programs.traffic import LpModel, ModelSolution
from fairmesh.planning.stages.ideal import Relaxed, StopAllocator


def relax_by_link_sets(job: PlanSearch) -> Relaxed:
    """Run the allocator over link sets, and publish early frames on the way."""
    mesh, groups = job.mesh, job.mesh.channel_groups
    job.on_progress("listing link sets", None)
    max_sets = tuning.MAX_LISTED_SETS // min(len(groups), 4)
    is_listed = all(group.list_all(max_sets, job.deadline.check) for group in groups)
    program = LinkSetProgram(mesh, job.policy.solver, groups)
    program.on_round = lambda: job.on_progress("relaxing", None)
    program.add_sets_of([*job.tree.modes, *job.previous_modes()])
    if is_listed:
        shares = _allocate(job, program, job.deadline.part(0.6))
        if job.on_draft:
            with job.framing_early():
                _frame_early(job, shares)
    else:
        job.consider_tree()
        program.add_sets_of(_grow_tree(job))
        # Each search stops sooner than the next, so that a decent frame comes early.
        for min_gain, time_share in tuning.SET_SEARCHES:
            program.min_gain = min_gain
            shares = _allocate(job, program, job.deadline.part(time_share))
            _frame_early(job, shares)
    job.cut_short |= program.search_until.passed
    program.search_until = job.deadline
    bounding = program if is_listed and not job.cut_short else None
    return Relaxed(bounding, shares.traffic.bandwidth_mbps, airtime_of(mesh, shares.schedule), shares.schedule)


def _grow_tree(job: PlanSearch) -> list[Mode]:
    """Raise the tree frame towards a loose ceiling, with no link sets. For a large mesh there is time for no more."""
    program = AirtimeProgram(job.mesh, job.policy.solver, Cliques(job.mesh))

    def solve(model: LpModel) -> ModelSolution:
        job.on_progress("relaxing", None)
        program.follow(model)
        job.bound_mbps = min(job.bound_mbps, program.solve(job.deadline, find_cliques=False).objective)
        if not job.is_large:
            with suppress(OutOfTime):
                job.bound_mbps = min(job.bound_mbps, program.solve(job.deadline.part(0.1)).objective)
        raise StopAllocator

    with suppress(StopAllocator):
        job.allocate(solve)
    if job.allocator.spare_exponent is None:
        return []
    target = FrameTarget(job.mesh, program.traffic().bandwidth_mbps, job.usable_fraction)
    search = CoveringSearch(job.mesh, len(job.tree.modes), job.policy.solver, target)
    previous = job.previous_frame
    modes = previous.modes if previous and len(previous.modes) == search.slot_count else job.tree.modes
    search.start_from(modes, airtime_of(job.mesh, [(1 / len(modes), mode) for mode in modes]))
    least, growth = min(target.kept(job.tree.traffic.bandwidth_mbps)), tuning.FIRST_GROWTH
    while growth > (tuning.LAST_GROWTH_IF_LARGE if job.is_large else tuning.LAST_GROWTH) and not job.deadline.passed:
        job.on_progress("filling slots", None)
        before = max(min(search.kept), least, 0.01)
        search.round(min(before * (1 + growth), 1.0), job.deadline)
        if min(search.kept) < before * (1 + growth / 2):
            growth *= tuning.GROWTH_DECAY
        job.consider(search.tidied())
    return search.best.modes


def _allocate(job: PlanSearch, program: LinkSetProgram, search_until: Deadline) -> IdealShares:
    program.search_until = search_until
    ceilings = []

    def solve(model: LpModel) -> ModelSolution:
        program.follow(model)
        ceilings.append(program.solve(job.deadline).ceiling)
        job.bound_mbps = min(job.bound_mbps, ceilings[0])
        return program.answer()

    job.allocate(solve)
    return IdealShares(program.schedule(), program.traffic())


def _frame_early(job: PlanSearch, shares: IdealShares) -> None:
    framed = _cover(job, shares, job.policy.slots, tuning.EARLY_COVERING_PATIENCE, job.deadline.part(0.5))
    if job.reserve_for_probes(framed):
        _frame_early(job, shares)
    elif not FrameTarget(job.mesh, shares.traffic.bandwidth_mbps, 1.0).starves(framed.traffic.bandwidth_mbps):
        job.consider(framed)


def frame_by_covering(job: PlanSearch, ideal: IdealShares) -> RawFrame:
    """The frame is lengthened only if a router would otherwise get no turn."""
    slot_count = job.policy.slots
    target = FrameTarget(job.mesh, ideal.traffic.bandwidth_mbps, job.usable_fraction)
    if job.best and target.kept(job.best.traffic.bandwidth_mbps).reaches(tuning.GOOD_COVERING):
        return job.best
    while True:
        framed = _cover(job, ideal, slot_count, tuning.COVERING_PATIENCE, job.deadline)
        if not target.starves(framed.traffic.bandwidth_mbps):
            return framed
        plain = tree_frame(job.mesh, slot_count)
        if len(plain.modes) == slot_count:
            return plain
        slot_count = doubled_slot_count(slot_count)


def _cover(job: PlanSearch, shares: IdealShares, slot_count: int, patience: int, deadline: Deadline) -> RawFrame:
    """Mend the frame in force if that is good enough, and otherwise round the time shares."""
    mesh, previous = job.mesh, job.previous_frame
    target = FrameTarget(mesh, shares.traffic.bandwidth_mbps, job.usable_fraction)
    search = CoveringSearch(mesh, slot_count, job.policy.solver, target)
    total = max(sum(share for share, _ in shares.schedule), 1.0)
    modes = by_largest_remainder([(share / total, mode) for share, mode in shares.schedule], slot_count)
    with suppress(OutOfTime, NoSolution):
        if previous and len(previous.modes) == slot_count:
            search.start_from(previous.modes, previous.airtime)
            _approach(job, search, tuning.EARLY_COVERING_PATIENCE, deadline)
            if search.kept.reaches(tuning.GOOD_REPAIR_BY_COVERING):
                return search.tidied()
            if slot_count <= tuning.MAX_SLOTS_TO_ALIGN:
                modes = aligned(modes, previous.modes)
        search.start_from(modes, airtime_of(mesh, shares.schedule))
        _approach(job, search, patience, deadline)
    return search.tidied()


def _approach(job: PlanSearch, search: CoveringSearch, patience: int, deadline: Deadline) -> None:
    """Ask for a share of the target: more once it fits, and less while it does not."""
    share, idle_rounds = tuning.FIRST_COVERING_SHARE, 0
    while not search.kept.reaches(tuning.GOOD_COVERING):
        before = min(search.kept)
        if idle_rounds >= patience * (1 if before >= tuning.FIRST_COVERING_SHARE else tuning.POOR_FRAME_PATIENCE):
            return
        job.on_progress("framing", None)
        search.round(share, deadline)
        reached = min(search.kept)
        idle_rounds = 0 if reached > before + 1e-3 else idle_rounds + 1
        if reached > share - 2e-3:
            share = min(max(share, reached) + 0.015, 0.99)
        elif idle_rounds % 3 == 2:
            share = max(share - 0.05, (share + reached) / 2 + 2e-3)
