"""Turns a search's drafts into verified plans: lay out the frame, add probes, and shorten round trips."""

from typing import NamedTuple

from fairmesh.model.plan import Plan
from fairmesh.model.policy import MAX_SLOTS, Policy
from fairmesh.model.scenario import FreeChannels
from fairmesh.planning import tuning
from fairmesh.planning.delay.shorten import Shortened, shorten
from fairmesh.planning.draft import PlanDraft, frame_of, ideal_of
from fairmesh.planning.frames.builder import RawFrame
from fairmesh.planning.frames.layout import Slots, lay_out
from fairmesh.planning.groundwork import Groundwork
from fairmesh.planning.job import PlanSearch


class Finished(NamedTuple):
    """A frame, and all that it was made from."""

    policy: Policy
    free: FreeChannels
    framed: RawFrame
    loaded: Slots
    """The slots of `framed`, as they were laid out."""
    shortened: Shortened


class Finisher:
    def __init__(self, ground: Groundwork, last: Finished | None) -> None:
        """`last` is what the planner finished last, in an earlier search."""
        self._ground = ground
        self._earlier = last
        self.last: Finished | None = None

    def plan(self, job: PlanSearch, draft: PlanDraft, is_early: bool = False) -> Plan:
        ground, last = self._ground, self.last
        ideal = ideal_of(ground.mesh, draft)
        is_hurried = is_early or ground.policy.time_limit_s < tuning.HURRIED_TIME_LIMIT_S
        if not last and (unchanged := self._unchanged(job, draft)):
            last = unchanged._replace(framed=draft.framed)
        if not (last and last.framed is draft.framed and (last.shortened.is_settled or is_hurried)):
            if last and last.framed is draft.framed:
                loaded = last.loaded
            else:
                loaded = lay_out(ground.mesh, draft.framed.modes, last.loaded if last else job.previous_slots)
            # A lengthened frame has its probe slots as many times over.
            reserved = min(job.probe_slots * len(loaded) // job.policy.slots, max(MAX_SLOTS - len(loaded), 0))
            plain = Shortened(
                *frame_of(ground.mesh, draft.framed, ground.timing, ground.probes.added(loaded, reserved))
            )
            earlier = last.shortened.frame if last else job.previous.frame if job.previous else None
            ideal_mbps = ideal.bandwidth_mbps if draft.ideal else None
            shortened = shorten(ground, plain, loaded, earlier, ideal_mbps, is_hurried)
            last = Finished(ground.policy, dict(ground.free), draft.framed, loaded, shortened)
        self.last = last
        frame, routes, notes, _ = last.shortened
        finder = ground.policy.mode_finder
        return ground.verified(draft.status, ideal, frame, routes, draft.bound_mbps, finder, job.doubts + notes)

    def _unchanged(self, job: PlanSearch, draft: PlanDraft) -> Finished | None:
        """Return the frame in force if nothing has changed. A repair would undo what it gave up for round trips."""
        ground, earlier = self._ground, self._earlier
        if not (earlier and job.previous and (earlier.policy, earlier.free) == (ground.policy, ground.free)):
            return None
        is_better = job.beats(
            draft.framed.traffic.bandwidth_mbps, earlier.framed.traffic.bandwidth_mbps, job.policy.margin
        )
        return earlier if job.previous.frame == earlier.shortened.frame and not is_better else None
