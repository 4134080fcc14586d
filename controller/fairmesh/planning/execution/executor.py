"""Runs planning jobs for the controller, the emulator, the studies and the commands."""

import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Literal

from fairmesh.model.plan import Plan
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import NOTHING_OBSERVED, FreeChannels, Scenario
from fairmesh.planning.execution.processes import PLAN_MEMORY_MB
from fairmesh.planning.execution.request import PlanRequest, ViewWantedError
from fairmesh.planning.execution.worker import PlanningWorker
from fairmesh.planning.planner import Planner, Progress
from fairmesh.planning.policies.catalog import PluginEntry, describe_plugins
from fairmesh.planning.policies.context import WITHHELD, ViewWanted
from fairmesh.planning.policies.loading import is_built_in, needs_own_process, uses_objects
from fairmesh_agent.common.errors import FairmeshError

_UNHURRIED_LIMIT_S = 300.0


class _Cancelled(BaseException):
    """Not an Exception, so that it passes through plugins and the planner."""


def unhurried(policy: Policy) -> Policy:
    """The policy with a time limit so long that its plans do not depend on the speed of the machine.

    Outside plugins keep their limit, since they may hang.
    """
    if needs_own_process(policy):
        return policy
    return policy.model_copy(update={"time_limit_s": max(policy.time_limit_s, _UNHURRIED_LIMIT_S)})


def _serves_a_router(mesh: Scenario, free: FreeChannels, plan: Plan) -> bool:
    wanting = {node.id for node in mesh.nodes if not node.gateway and node.demand_mbps != 0 and node.id in free}
    return bool(wanting.difference(plan.unreachable))


class Executor:
    """Plans for one scenario, one job at a time. Another thread may call `close` at any time.

    `isolate` says which jobs run in a worker process, which is killed if it hangs or takes over `memory_mb`: "all",
    those with outside "plugins", or "none". A plugin that is an object in a script always runs in this process.
    `on_helper_failure` is told the name of a helper process that has failed, and why. `scenario` may be replaced
    between jobs.
    """

    def __init__(
        self,
        scenario: Scenario,
        isolate: Literal["all", "plugins", "none"] = "plugins",
        memory_mb: int = PLAN_MEMORY_MB,
        on_helper_failure: Callable[[str, str], None] = lambda helper, reason: None,
    ) -> None:
        self.scenario = scenario
        self._isolate = isolate
        self._worker = PlanningWorker(memory_mb, on_helper_failure)
        self._planner: Planner | None = None
        self._planner_for: tuple[object, ...] = ()
        self._closed = False

    def plan(
        self,
        request: PlanRequest,
        on_plan: Callable[[Plan], None] | None = None,
        on_progress: Callable[[Progress], None] | None = None,
    ) -> Plan:
        """Return a verified plan, or raise a FairmeshError. `on_plan` gets the early plans.

        `on_progress` is called only for a job that runs in this process.
        """
        if plan := self.plan_unless(threading.Event().is_set, request, on_plan, on_progress):
            return plan
        raise FairmeshError("planning was stopped")

    def plan_unless(
        self,
        is_cancelled: Callable[[], bool],
        request: PlanRequest,
        on_plan: Callable[[Plan], None] | None = None,
        on_progress: Callable[[Progress], None] | None = None,
    ) -> Plan | None:
        """Like `plan`, but return None once `is_cancelled`. In this process that is asked only between solves."""
        if self._closed:
            return None
        if self._is_isolated(request.policy):
            return self._worker.plan(self.scenario, request, on_plan, lambda: self._closed or is_cancelled())

        def check(progress: Progress) -> None:
            if self._closed or is_cancelled():
                raise _Cancelled
            if on_progress:
                on_progress(progress)

        try:
            mesh = (self.scenario, request.unlisted_nodes, request.announced, request.observed)
            if self._planner is None or mesh != self._planner_for:
                self._planner, self._planner_for = Planner(request.mesh(self.scenario)), mesh
            previous = request.previous_within(request.mesh(self.scenario))
            view, on_plan = WITHHELD if request.withholds_view else request.view, None if request.is_repeat else on_plan
            plan = self._planner.plan(request.policy, request.free, previous, check, on_plan, view)
            return self._rehearsed(request, plan, check) if request.is_trial else plan
        except ViewWanted:
            raise ViewWantedError("the policy wants the view") from None
        except _Cancelled:
            return None
        except FairmeshError:
            raise
        except Exception as error:
            raise FairmeshError(f"planning failed: {error!r}") from error

    def describe_plugins(self, policy: Policy) -> list[PluginEntry]:
        """List the plugins that the policy can name. That imports them, so the worker does it if there is one."""
        if self._isolate == "all" and not policy.local_plugins.objects:
            return self._worker.describe_plugins(self.scenario, policy, lambda: self._closed)
        return describe_plugins(policy)

    def keep_ready(self, up_to_date: bool = False) -> None:
        """Between jobs: start the helpers, and replace any that has failed or, with `up_to_date`, is outdated."""
        self._worker.keep_ready(up_to_date)

    def trouble(self) -> str | None:
        """What has lately gone wrong with a helper process."""
        return self._worker.trouble()

    def interrupt(self) -> None:
        """Have the present job and all later ones give up soon. Unlike `close`, it never blocks."""
        self._closed = True

    def close(self) -> None:
        self._closed = True
        self._worker.close()

    def _rehearsed(self, request: PlanRequest, plan: Plan, check: Callable[[Progress], None]) -> Plan:
        """A plan for no router shows nothing of a policy. So it must also plan for the mesh as that is meant to be."""
        if _serves_a_router(request.mesh(self.scenario), request.free, plan) or is_built_in(request.policy):
            return plan
        mesh = request._replace(observed=NOTHING_OBSERVED).mesh(self.scenario)
        free = {node.id: mesh.allowed_channels(node) for node in mesh.nodes}
        try:
            whole = Planner(mesh).plan(request.policy, free, on_progress=check, view=request.view)
        except FairmeshError as error:
            error.args = (f"{error}; it was tried with every node up, since no router needs a plan now",)
            raise
        if _serves_a_router(mesh, free, whole):
            return plan
        note = f"{request.policy.allocator} is untried, since the scenario has no router to plan for"
        return replace(plan, notes=(*plan.notes, note))

    def _is_isolated(self, policy: Policy) -> bool:
        if self._isolate == "plugins":
            return needs_own_process(policy)
        return self._isolate == "all" and not uses_objects(policy)
