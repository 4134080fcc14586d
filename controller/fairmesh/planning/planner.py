"""The planner's entry point, and the order of its stages."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fairmesh.interference.model import InterferenceModel
from fairmesh.model.consistency import scenario_faults
from fairmesh.model.plan import Plan, Status
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import FreeChannels, Scenario
from fairmesh.model.view import MeshView
from fairmesh.planning import tuning
from fairmesh.planning.deadline import Deadline, OutOfTime
from fairmesh.planning.draft import PlanDraft
from fairmesh.planning.finishing import Finished, Finisher
from fairmesh.planning.frames.builder import RawFrame
from fairmesh.planning.groundwork import Groundwork
from fairmesh.planning.job import PlanSearch
from fairmesh.planning.large.routing import Routing
from fairmesh.planning.modes import ModeFinder
from fairmesh.planning.policies.loading import load_plugins
from fairmesh.planning.programs.traffic import Traffic
from fairmesh.planning.schedulers.problem import SchedulingProblem
from fairmesh.planning.schedulers.scheduler import Scheduler, run_scheduler
from fairmesh.planning.stages.framing import frame_before_modes, frame_early, frame_early_from_modes, frame_ideal
from fairmesh.planning.stages.ideal import ModeSearch, Relaxed, relax, share_time, start_search
from fairmesh.planning.stages.large import frame_large
from fairmesh.planning.stages.power import frame_by_covering, relax_by_link_sets
from fairmesh_agent.common.errors import FairmeshError, InputError, plugin_place


class Progress(NamedTuple):
    stage: str
    elapsed_s: float
    gap: float | None
    """The current objective's largest relative gap to its optimum, if known."""


def check_policy(policy: Policy) -> None:
    """Raises InputError for an unknown plugin, setting or solver."""
    load_plugins(policy)


class Planner:
    """Makes successive plans for one scenario. It never looks at the scenario's primary users."""

    def __init__(self, scenario: Scenario) -> None:
        for place, cause in scenario_faults(scenario):
            raise InputError(f"scenario {scenario.name!r}, {place}: {cause}")
        self._scenario = scenario
        self._finder: ModeFinder | None = None
        self._finished: Finished | None = None
        self._routing: Routing | None = None

    @cached_property
    def _interference(self) -> InterferenceModel:
        return InterferenceModel(self._scenario)

    def plan(
        self,
        policy: Policy,
        free: FreeChannels,
        previous: Plan | None = None,
        on_progress: Callable[[Progress], None] | None = None,
        on_plan: Callable[[Plan], None] | None = None,
        view: MeshView | None = None,
    ) -> Plan:
        """Return a verified plan that changes `previous` no more than it must.

        `on_plan` gets early plans, each better than the last by the policy's margin. A re-plan keeps the last
        early frame, unless another beats it by that margin.
        """
        allocator, finder = load_plugins(policy)
        deadline = Deadline.after(policy.time_limit_s)
        ground = Groundwork(self._interference, policy, free, previous, view)
        if isinstance(allocator, Scheduler):
            with self._failing_as(policy.allocator):
                return run_scheduler(allocator, SchedulingProblem(ground, deadline))
        if type(self._finder) is not type(finder) or self._finder.model_dump() != finder.model_dump():
            self._finder = finder
        mesh, timing, probes, context = ground.mesh, ground.timing, ground.probes, ground.context
        finisher = Finisher(ground, self._finished)

        def finish(draft: PlanDraft, is_early: bool = False) -> Plan:
            plan = finisher.plan(job, draft, is_early)
            self._finished, self._routing = finisher.last, job.routing
            return plan

        def report(stage: str, gap: float | None) -> None:
            if on_progress:
                on_progress(Progress(stage, time.perf_counter() - ground.started_s, gap))

        working = policy.model_copy(update={"slots": timing.working_count})
        usable = timing.usable_fraction(timing.working_count)
        if previous and (previous.is_feedback or policy.every_s):
            previous = None  # What such a policy wanted last time must not hold back what it wants now.
        is_quick = previous is None and len(mesh.routers) < tuning.MIN_ROUTERS_FOR_EARLY_PLANS
        publish = (lambda draft: on_plan(finish(draft, True))) if on_plan and not is_quick else None
        job = PlanSearch(
            mesh, working, usable, allocator, self._finder, previous, deadline, report, publish, probes, context
        )
        job.routing = self._routing if previous else None
        if not any(mesh.demand_mbps[router] for router in mesh.routers):
            nothing = Traffic(np.zeros(len(mesh.routers)), np.zeros(mesh.link_count))
            return finish(PlanDraft(RawFrame([()] * timing.working_count, nothing), status="optimal", bound_mbps=0.0))
        with self._failing_as(f"{policy.allocator} with {policy.mode_finder}"):
            return finish(make_draft(job))

    @contextmanager
    def _failing_as(self, plugins: str) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            # Plugins can fail in any way, and a finder that did may have corrupted its state.
            self._finder = None
            cause = error if isinstance(error, FairmeshError) else f"{type(error).__name__}: {error}"
            raise FairmeshError(f"planning by {plugins} failed: {cause}{plugin_place(error)}") from error


def _start_by_cliques(job: PlanSearch) -> tuple[Relaxed | None, ModeSearch]:
    """Run the allocator on the relaxed program if the mode finder wants that, and publish early frames on the way."""
    if job.is_large and not job.finder.complete:
        job.consider_tree()
        if job.finder.guided:
            frame_large(job)
    relaxed = relax(job, job.deadline) if job.finder.guided else None
    if relaxed and not job.is_large:
        if job.on_draft:
            with job.framing_early():
                frame_early(job, relaxed)
                frame_early_from_modes(job, relaxed, search := start_search(job, relaxed))
            if not job.ignores_early_frames:
                return relaxed, search
        frame_before_modes(job, relaxed)
    return relaxed, start_search(job, relaxed)


def make_draft(job: PlanSearch) -> PlanDraft:
    """Run the stages in order. If the time runs out, return the best frame so far."""
    ideal, proven, framed = None, False, None
    try:
        if job.is_large:
            job.reserve_for_probes(None)  # There is no time to frame twice.
        if job.mesh.rates:
            relaxed = relax_by_link_sets(job) if job.finder.guided else None
            search, frame = start_search(job, relaxed), frame_by_covering
        else:
            (relaxed, search), frame = _start_by_cliques(job), frame_ideal
        ideal, proven = share_time(job, relaxed, search)
        framed = frame(job, ideal)
        while job.reserve_for_probes(framed):
            framed = None  # It is too long now, even if the time runs out.
            framed = frame(job, ideal)
    except OutOfTime:
        job.cut_short = True

    unfinished = job.cut_short and not proven
    if framed is None or unfinished or job.is_large:
        fallback = job.best or job.published or job.tree
        if framed is None or job.beats(fallback.traffic.bandwidth_mbps, framed.traffic.bandwidth_mbps):
            framed = fallback
    if job.published and not (job.context.is_feedback or job.ignores_early_frames or job.is_worth_publishing(framed)):
        framed = job.published
    if unfinished and ideal and job.beats(framed.traffic.bandwidth_mbps, ideal.traffic.bandwidth_mbps):
        ideal = None
    status: Status = "optimal" if proven else "time_limit" if job.cut_short else "heuristic"
    return PlanDraft(framed, ideal, status, job.proven_bound_mbps)
