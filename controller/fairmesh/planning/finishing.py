"""Turns a search's drafts into verified plans: lay out the frame, add probes, and shorten round trips."""

import time
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fairmesh.model.plan import Plan
from fairmesh.model.policy import MAX_SLOTS, Policy
from fairmesh.model.scenario import FreeChannels
from fairmesh.planning import tuning
from fairmesh.planning.delay.reframing import Reframing
from fairmesh.planning.delay.shorten import Shortened, shorten
from fairmesh.planning.draft import PlanDraft, frame_of, ideal_of
from fairmesh.planning.frames.builder import RawFrame
from fairmesh.planning.frames.layout import Slots, lay_out
from fairmesh.planning.groundwork import Groundwork
from fairmesh.planning.job import PlanSearch
from fairmesh.planning.policies.loading import is_our_own
from fairmesh.planning.programs.traffic import NOTHING_MBPS
from fairmesh.verify.plans import plan_faults


class Finished(NamedTuple):
    """A frame, and all that it was made from."""

    policy: Policy
    free: FreeChannels
    framed: RawFrame
    loaded: Slots
    """The slots of `framed`, as they were laid out."""
    shortened: Shortened
    is_hurried: bool


class Finisher:
    def __init__(self, ground: Groundwork, earlier: Finished | None) -> None:
        """`earlier` is what the planner finished last, in another search."""
        self._ground = ground
        self._earlier = earlier
        self.last: Finished | None = None

    def plan(self, job: PlanSearch, draft: PlanDraft, is_early: bool = False) -> Plan:
        ground, policy = self._ground, self._ground.policy
        if standing := self._standing(job, draft, is_early):
            return replace(standing, solve_s=time.perf_counter() - ground.started_s)
        ideal = ideal_of(ground.mesh, draft)
        is_hurried = is_early or policy.time_limit_s < tuning.HURRIED_TIME_LIMIT_S
        if job.ignores_early_frames and not is_early:
            self.last = None
        last = self.last = self.last or self._unchanged(job, draft)
        is_known = last is not None and last.framed is draft.framed
        if not (last and is_known) or (last.shortened.late and last.is_hurried and not is_hurried):
            before = last.loaded if last else job.previous_slots
            loaded = before if is_known else lay_out(ground.mesh, draft.framed.modes, before)
            ideal_mbps = ideal.bandwidth_mbps if draft.ideal else None
            shortened = self._shortened(job, draft.framed, loaded, ideal_mbps, is_hurried)
            if not is_hurried:
                shortened = self._reframed(job, draft, loaded, ideal_mbps, shortened)
            last = self.last = Finished(policy, dict(ground.free), draft.framed, loaded, shortened, is_hurried)
        frame, routes, notes, *_ = last.shortened
        is_settled = not (is_early or job.cut_short or job.context.is_feedback)
        fingerprint = ground.fingerprint(frame) if is_settled else ""
        plan = ground.verified(
            draft.status, ideal, frame, routes, draft.bound_mbps, policy.mode_finder, job.doubts + notes
        )
        return replace(plan, fingerprint=fingerprint)

    def _standing(self, job: PlanSearch, draft: PlanDraft, is_early: bool) -> Plan | None:
        """Return the plan in force if any planner settled on it for the same inputs, and the search agrees with it."""
        ground, previous, old_mbps = self._ground, job.previous, job.previous_mbps()
        if not (previous and previous.fingerprint) or old_mbps is None or job.context.is_feedback:
            return None
        if previous.fingerprint != ground.fingerprint(previous.frame):
            return None
        # The fingerprint cannot show that a plugin's code has changed.
        if draft.ideal and not job.cut_short:
            new_mbps = draft.ideal.traffic.bandwidth_mbps
            if not np.allclose(new_mbps, old_mbps, rtol=tuning.SAME_IDEAL_TOLERANCE, atol=NOTHING_MBPS):
                return None
        elif not is_early and job.beats(draft.framed.traffic.bandwidth_mbps, old_mbps, job.policy.margin):
            return None
        return None if plan_faults(ground.context.scenario, previous, ground.free, ground.policy) else previous

    def _shortened(
        self, job: PlanSearch, framed: RawFrame, loaded: Slots, ideal_mbps: dict[str, float] | None, is_hurried: bool
    ) -> Shortened:
        ground = self._ground
        # A lengthened frame has its probe slots as many times over.
        reserved = min(job.probe_slots * len(loaded) // job.policy.slots, max(MAX_SLOTS - len(loaded), 0))
        plain = Shortened(*frame_of(ground.mesh, framed, ground.timing, ground.probes.added(loaded, reserved)))
        earlier = self.last.shortened.frame if self.last else job.previous.frame if job.previous else None
        step = partial(shorten, ground, plain, loaded, earlier, ideal_mbps, is_hurried)
        shortened = step(may_fill=not ground.policy.save_energy)
        # The built-in allocators hold nobody back, so an excess under them is only what rounding has left over.
        return step(may_fill=False) if shortened.invites_excess and not is_our_own(job.allocator) else shortened

    def _reframed(
        self, job: PlanSearch, draft: PlanDraft, loaded: Slots, ideal_mbps: dict[str, float] | None, best: Shortened
    ) -> Shortened:
        """Where only a few routers are late, try frames without their thin links, and return the quickest."""
        mesh, tried = job.mesh, best
        if not draft.ideal or mesh.rates or best.notes or len(mesh.routers) > tuning.MAX_INTEGER_PROGRAM_ROUTERS:
            return best
        reframing = Reframing(job, draft.framed, draft.ideal.traffic.bandwidth_mbps)
        for _ in range(tuning.REFRAMINGS if len(best.late) <= tuning.MAX_LATE_TO_REFRAME else 0):
            if not (tried.late and (framed := reframing.without_thin_links(tried))):
                break
            slots = lay_out(mesh, framed.modes, loaded)
            if job.probes.slots_needed(slots) > job.probe_slots:
                break
            tried = self._shortened(job, framed, slots, ideal_mbps, False)
            best = min(best, tried, key=lambda one: max(one.late.values(), default=0))
        return best

    def _unchanged(self, job: PlanSearch, draft: PlanDraft) -> Finished | None:
        """Return this planner's last frame if nothing has changed. A repair would undo its shorter round trips."""
        ground, earlier = self._ground, self._earlier
        if not (earlier and job.previous and (earlier.policy, earlier.free) == (ground.policy, ground.free)):
            return None
        is_better = job.beats(
            draft.framed.traffic.bandwidth_mbps, earlier.framed.traffic.bandwidth_mbps, job.policy.margin
        )
        is_in_force = job.previous.frame == earlier.shortened.frame
        return earlier._replace(framed=draft.framed) if is_in_force and not is_better else None
