"""The order of work, and what to answer when the time runs out."""

from fairmesh.model.plan import Status
from fairmesh.planning.deadline import OutOfTime
from fairmesh.planning.draft import Draft
from fairmesh.planning.frames.builder import Framed
from fairmesh.planning.frames.tree import tree_frame
from fairmesh.planning.job import Job
from fairmesh.planning.stages.framing import frame_early, frame_ideal
from fairmesh.planning.stages.large import frame_large
from fairmesh.planning.stages.relaxing import relax
from fairmesh.planning.stages.sharing import Outcome, share_time


def make_draft(job: Job) -> Draft:
    outcome = framed = None
    try:
        if job.is_large and not job.finder.complete:
            # What is left of a plan in force serves better than this, and an unknown allocator has yet to prove itself.
            publish = job.previous_frame is None and job.allocator.spare_exponent is not None
            job.consider(tree_frame(job.mesh, job.policy.slots), publish)
            job.leave_time_to_finish()
            if job.finder.guided:
                frame_large(job)
        relaxed = relax(job, job.deadline) if job.finder.guided else None
        if relaxed and job.on_draft and not job.is_large:
            frame_early(job, relaxed)
        outcome = share_time(job, relaxed)
        framed = frame_ideal(job, outcome.shared)
    except OutOfTime:
        job.cut_short = True
    return _best_draft(job, outcome, framed)


def _best_draft(job: Job, outcome: Outcome | None, framed: Framed | None) -> Draft:
    ideal, proven = outcome or (None, False)
    unfinished = job.cut_short and not proven
    if framed is None or unfinished or job.is_large:
        rival = job.best or tree_frame(job.mesh, job.policy.slots)
        if framed is None or job.beats(rival.traffic.bandwidth_mbps, framed.traffic.bandwidth_mbps, 0.0):
            framed = rival
    if job.published and not job.is_worth_publishing(framed):
        framed = job.published
    if unfinished and ideal and job.beats(framed.traffic.bandwidth_mbps, ideal.traffic.bandwidth_mbps, 0.0):
        ideal = None
    status: Status = "optimal" if proven else "time_limit" if job.cut_short else "heuristic"
    return Draft(framed, ideal, status, job.proven_bound_mbps)
