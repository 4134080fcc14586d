"""Runs the core's planning jobs on two executors, so that a policy on trial never holds up the one in force."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from fairmesh.control.actions import Action, HelperFailed, PlanningJob
from fairmesh.control.background.thread import BackgroundThread, as_failure
from fairmesh.control.core import ControllerCore
from fairmesh.model.plan import Plan
from fairmesh.planning.execution.executor import Executor
from fairmesh.planning.execution.request import PlanRequest
from fairmesh.planning.policies.loading import reread
from fairmesh_agent.common.errors import FairmeshError

Post = Callable[[Callable[[float], list[Action]]], None]
"""Queues a call for the controller's loop, which gives it the time and carries out the actions that it returns."""

_CLOSE_WAIT_S = 5.0


@dataclass
class _Running:
    job: PlanningJob
    cancelled: threading.Event


class _Runner:
    """An executor with its thread. Between jobs the thread keeps the helper processes alive, once they are needed."""

    def __init__(self, executor: Executor) -> None:
        self.executor = executor
        self.jobs: list[_Running] = []
        self.is_needed = False
        self.thread = BackgroundThread("planning", lambda: executor.keep_ready() if self.is_needed else None)

    @property
    def load(self) -> tuple[bool, bool]:
        """Whether it has an open job, and whether it has a cancelled trial, which may well be hung."""
        return any(not one.cancelled.is_set() for one in self.jobs), any(one.job.request.is_trial for one in self.jobs)


class Planners:
    """The second executor's processes start with the first trial. Call every method on the controller's loop."""

    def __init__(self, core: ControllerCore, memory_mb: int, post: Post) -> None:
        self._core, self._post = core, post
        self._runners = [_Runner(Executor(core.scenario, "all", memory_mb, self._report)) for _ in range(2)]
        """The one that was used last comes first, since its worker remembers the last plan and its modes."""
        self._runners[0].is_needed = True
        self._runners[0].thread.submit(self._runners[0].executor.keep_ready, lambda _: None)
        self._planned_ahead: tuple[PlanRequest, Plan] | None = None

    def plan_ahead(self, request: PlanRequest) -> None:
        """Before serving, make a plan that is used only if the agents' reports lead to this very request."""
        outcomes: list[Plan | FairmeshError] = []
        runner, done = self._runners[0], threading.Event()
        runner.thread.submit(partial(runner.executor.plan, request), outcomes.append)
        runner.thread.submit(done.set, lambda _: None)
        done.wait()
        if isinstance(outcomes[0], FairmeshError):
            raise outcomes[0]
        self._planned_ahead = (request, outcomes[0])

    def start(self, job: PlanningJob) -> None:
        ahead, self._planned_ahead = self._planned_ahead, None
        if ahead and not ahead[1].has_observed and ahead[0] == job.request._replace(view=None):
            self._post(partial(self._core.plan_ready, job.id, ahead[1]))
            return
        self._runners.sort(key=lambda runner: runner.load)
        runner, other = self._runners
        running = _Running(job, threading.Event())
        runner.jobs.append(running)
        runner.is_needed = True
        runner.thread.submit(
            partial(self._plan, runner.executor, running),
            lambda outcome: self._post(partial(self._finish, runner, running, outcome)),
        )
        if job.request.is_trial and not other.jobs:
            other.is_needed = True
            other.thread.submit(partial(other.executor.keep_ready, up_to_date=True), lambda _: None)

    def cancel(self, job_id: int) -> None:
        for running in (running for runner in self._runners for running in runner.jobs):
            if running.job.id == job_id:
                running.cancelled.set()

    def trouble(self) -> str | None:
        """What has lately gone wrong with a helper process."""
        return next(filter(None, (runner.executor.trouble() for runner in self._runners)), None)

    def close(self) -> None:
        for runner in self._runners:
            runner.executor.close()
        for runner in self._runners:
            runner.thread.close(_CLOSE_WAIT_S)

    def _plan(self, executor: Executor, running: _Running) -> Plan | None:
        job, request = running.job, running.job.request
        if running.cancelled.is_set():
            return None
        if job.reread_plugins:
            request = request._replace(policy=reread(request.policy))
            self._post(partial(self._core.plugins_read, job.id, request.policy.local_plugins))
        executor.scenario = job.scenario
        return executor.plan_unless(
            running.cancelled.is_set,
            request,
            lambda plan: self._post(partial(self._take, self._core.plan_improved, job.id, plan)),
        )

    def _finish(
        self, runner: _Runner, running: _Running, outcome: Plan | FairmeshError | None, now_s: float
    ) -> list[Action]:
        runner.jobs = [other for other in runner.jobs if other is not running]
        if isinstance(outcome, FairmeshError):
            return self._core.plan_failed(running.job.id, outcome, now_s)
        return self._take(self._core.plan_ready, running.job.id, outcome, now_s) if outcome else []

    def _take(
        self, call: Callable[[int, Plan, float], list[Action]], job_id: int, plan: Plan, now_s: float
    ) -> list[Action]:
        """A plan that the core cannot take must fail its job, which would otherwise stay open for ever."""
        try:
            return call(job_id, plan, now_s)
        except Exception as error:
            self.cancel(job_id)
            self._post(partial(self._core.plan_failed, job_id, as_failure(error)))
            raise

    def _report(self, helper: str, reason: str) -> None:
        self._post(partial(self._core.publish, HelperFailed(helper, reason)))
