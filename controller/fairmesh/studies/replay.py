"""Repeat a recorded run's planning jobs, in order, under another policy."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib.metadata import version
from typing import Any

from fairmesh.control.actions import plan_digest
from fairmesh.model.plan import Frame, Ideal, Plan
from fairmesh.model.policy import Policy
from fairmesh.model.view import MeshView
from fairmesh.planning.execution.executor import Executor, unhurried
from fairmesh.planning.execution.request import PlanRequest
from fairmesh.planning.planner import check_policy
from fairmesh.planning.policies.loading import missing_plugin
from fairmesh.results.recording import RecordedJob, RecordedRun
from fairmesh.studies.tables import merits, rounded
from fairmesh_agent.common.errors import FairmeshError, InputError

REPLAY_VERSION = 1


@dataclass(frozen=True)
class JobOutcome:
    """The result of one job. With no `digest` it failed, and the previous plan stayed in force."""

    policy: Policy
    digest: str | None = None
    status: str = "failed"
    bandwidth_mbps: Mapping[str, float] | None = None
    error: str | None = None

    def to_dict(self) -> dict[str, Any]:
        mbps = self.bandwidth_mbps
        return {
            "policy": self.policy.model_dump(),
            "status": self.status,
            "digest": self.digest,
            "error": self.error,
            "bandwidth_mbps": mbps,
            **({} if mbps is None else merits(mbps.values())),
        }


@dataclass(frozen=True)
class ReplayStep:
    at_s: float
    recorded: JobOutcome
    replayed: JobOutcome
    lacks_view: bool = False
    """Whether the policy looked at a view that was not recorded, and so saw only the time."""

    @property
    def same(self) -> bool:
        return self.recorded.digest == self.replayed.digest


def replay(
    recording: RecordedRun, change: Callable[[Policy], Policy], keep_time_limit: bool = False
) -> Iterator[ReplayStep]:
    """Plan each job with its recorded policy passed through `change`, starting from the previous job's plan."""
    jobs = recording.jobs
    for job in jobs:
        if job.yields:
            recorded = job.request.policy
            policy = change(recorded)
            if (name := missing_plugin(policy)) in (recorded.allocator, recorded.mode_finder):
                raise InputError(f"the run used {name!r}, and a trace holds no code; give its file with --plugin")
            check_policy(policy)
    executor = Executor(jobs[0].scenario)
    lift_time_limit = recording.clock == "virtual" and not keep_time_limit
    in_force: Plan | None = None
    recent = deque[tuple[RecordedJob, Plan]](maxlen=16)
    try:
        for job in jobs:
            executor.scenario = job.scenario
            # A trial and a re-plan may have run side by side, each from the plan before both.
            # Plans with one digest may differ in their state, and then the one that came last counts.
            alike = {old.yield_number: plan for old, plan in recent if old.yields[-1].digest == job.request.previous}
            previous = alike[max(alike)] if alike else in_force
            policy, lacks_view = job.request.policy, False
            try:
                policy = change(policy)
                in_force = plan = _plan_again(executor, job, policy, previous, lift_time_limit)
                if job.yields:
                    recent.append((job, plan))
                lacks_view = plan.has_observed and job.view is None
                outcome = JobOutcome(policy, plan_digest(plan), plan.status, plan.frame.bandwidth_mbps)
            except FairmeshError as error:
                outcome = JobOutcome(policy, error=str(error))
            yield ReplayStep(job.request.t, _recorded(job), outcome, lacks_view)
    finally:
        executor.close()


def _plan_again(
    executor: Executor, job: RecordedJob, policy: Policy, in_force: Plan | None, lift_time_limit: bool
) -> Plan:
    as_recorded = policy.model_dump() == job.request.policy.model_dump()
    if lift_time_limit:
        policy = unhurried(policy)
    early: list[Plan] = []
    # A controller that had lost its store started from nothing.
    previous = in_force if job.request.previous else None
    if job.request.state is not None and (as_recorded or previous is None):
        # Of a feedback policy's stored plan, only the state matters.
        nothing = Ideal({}, (), ()), Frame({}, (), policy.slot_us, policy.guard_us, ((),))
        stored = previous or Plan(job.request.policy.allocator, "", "heuristic", None, 0.0, (), *nothing, {})
        previous = replace(stored, state=job.request.state, has_observed=True)
    view = job.view or MeshView(job.request.t)
    request = PlanRequest(policy, job.request.free, previous, view=view, is_repeat=job.request.repeat)
    final = executor.plan(request, early.append)
    cancelled = job.yields and not job.yields[-1].final
    if cancelled and as_recorded and len(job.yields) <= len(early):
        return early[len(job.yields) - 1]
    return final


def _recorded(job: RecordedJob) -> JobOutcome:
    if not job.yields:
        return JobOutcome(job.request.policy, error=job.error)
    last = job.yields[-1]
    return JobOutcome(job.request.policy, last.digest, last.status, last.bandwidth_mbps)


def report(recording: RecordedRun, steps: Sequence[ReplayStep]) -> dict[str, Any]:
    times_s = [step.at_s for step in steps]
    return {
        "version": REPLAY_VERSION,
        "fairmesh_version": version("fairmesh"),
        "scenario": recording.scenario.name,
        "end_s": recording.end_s,
        "same": all(step.same for step in steps),
        "plans": [
            {"t": s.at_s, "same": s.same, "recorded": s.recorded.to_dict(), "replayed": s.replayed.to_dict()}
            for s in steps
        ],
        "mean_mbps": {
            "recorded": _mean_mbps(times_s, [step.recorded for step in steps], recording.end_s),
            "replayed": _mean_mbps(times_s, [step.replayed for step in steps], recording.end_s),
        },
    }


def _mean_mbps(times_s: list[float], outcomes: list[JobOutcome], end_s: float) -> dict[str, float]:
    """Average each router's bandwidth over time. Each plan counts from the start of its job."""
    mbit: dict[str, float] = {}
    mbps: Mapping[str, float] = {}
    for from_s, until_s, outcome in zip(times_s, [*times_s[1:], end_s], outcomes, strict=True):
        mbps = mbps if outcome.bandwidth_mbps is None else outcome.bandwidth_mbps
        for node, rate in mbps.items():
            mbit[node] = mbit.get(node, 0.0) + rate * (until_s - from_s)
    span_s = end_s - times_s[0]
    return {node: rounded(total / span_s) for node, total in mbit.items()} if span_s > 0 else dict(mbps)
