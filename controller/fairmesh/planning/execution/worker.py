"""Plans in a worker process, which is killed when a plugin misbehaves. A second process verifies its plans."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import msgpack

from fairmesh.model.plan import Plan
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.model.view import view_to_rows
from fairmesh.planning.execution.processes import HelperError, HelperProcess, describe_exit
from fairmesh.planning.execution.request import PlanRequest, ViewWantedError
from fairmesh.planning.policies.catalog import PluginEntry
from fairmesh_agent.common.errors import FairmeshError, InputError

_GRACE_S = 5.0
_CANCEL_GRACE_S = 1.5  # about what a fresh worker takes to start
_POLL_S = 0.01
_DESCRIBE_LIMIT_S = 60.0

ACCEPTED = "accepted"
CANCEL = "cancel"
OUT_OF_MEMORY = "out of memory"
VIEW_WANTED = "view wanted"
SCHEDULING = "scheduling"
"""Sent before a scheduler runs, so that no mode finder is blamed if it never answers."""
SHARED_PLAN = "held"
"""Sent in place of a previous plan that the worker already has, since it was the last to cross the pipe."""


class PlanningWorker:
    """Its calls block, so a shell makes them on a thread. Another thread may call `close` at any time."""

    def __init__(self, memory_mb: int, on_failure: Callable[[str, str], None]) -> None:
        self._memory_mb = memory_mb
        self._shared_plan: Plan | None = None
        self._is_scheduling = False
        self._planner = HelperProcess("planner", [f"{__package__}.worker_main", str(memory_mb)], on_failure)
        self._verifier = HelperProcess("verifier", [f"{__package__}.verifier_main"], on_failure)

    def keep_ready(self, up_to_date: bool) -> None:
        if up_to_date:
            self._planner.stop_if_outdated()
        self._planner.keep_ready()
        self._verifier.keep_ready()

    def trouble(self) -> str | None:
        return "; ".join(filter(None, (one.restarts.trouble() for one in (self._planner, self._verifier)))) or None

    def plan(
        self,
        scenario: Scenario,
        request: PlanRequest,
        on_plan: Callable[[Plan], None] | None,
        is_cancelled: Callable[[], bool],
    ) -> Plan | None:
        """As `Executor.plan_unless`. A job whose helper fails before its first plan gets one more try."""
        yielded = False

        def pass_on(plan: Plan) -> None:
            nonlocal yielded
            yielded = True
            if on_plan:
                on_plan(plan)

        self.keep_ready(up_to_date=request.is_trial)
        try:
            return self._try(scenario, request, pass_on if on_plan else None, is_cancelled)
        except HelperError:
            if yielded:
                raise
        return self._try(scenario, request, on_plan, is_cancelled)

    def describe_plugins(
        self, scenario: Scenario, policy: Policy, is_cancelled: Callable[[], bool]
    ) -> list[PluginEntry]:
        self._planner.ask(scenario, {"describe": policy.local_plugins.files})
        give_up_s = time.monotonic() + _DESCRIBE_LIMIT_S
        with suppress(OSError, EOFError):
            while time.monotonic() < give_up_s and not is_cancelled():
                if (entries := self._planner.receive(_POLL_S)) is not None:
                    return list(entries)
        self._planner.stop()
        raise FairmeshError("a plugin hangs or ends the process when it is imported")

    def close(self) -> None:
        self._planner.close()
        self._verifier.close()

    def _try(
        self,
        scenario: Scenario,
        request: PlanRequest,
        on_plan: Callable[[Plan], None] | None,
        is_cancelled: Callable[[], bool],
    ) -> Plan | None:
        policy, job = request.policy, request.to_dict()
        is_shared = request.previous is self._shared_plan and self._planner.has_scenario is scenario
        previous = request.previous and (SHARED_PLAN if is_shared else request.previous.to_bare_dict())
        self._shared_plan, self._is_scheduling = request.previous, False
        try:
            extras = {"files": policy.local_plugins.files, "previous": previous, "early": on_plan is not None}
            view = {"view": request.view and view_to_rows(request.view), "withholds_view": request.withholds_view}
            self._planner.ask(scenario, job | extras | view | {"trial": request.is_trial})
            return self._follow(scenario, job, 1.5 * policy.time_limit_s + _GRACE_S, on_plan, is_cancelled)
        except (InputError, ViewWantedError):
            raise
        except FairmeshError:
            self._planner.stop()  # a plugin that failed may have spoilt anything in its process
            raise
        except Exception as error:
            cause = self._explain(error, self._planner.stop(), policy.time_limit_s)
            plugins = policy.allocator if self._is_scheduling else f"{policy.allocator} and {policy.mode_finder}"
            raise FairmeshError(f"planning with {plugins} {cause}") from None

    def _follow(
        self,
        scenario: Scenario,
        job: dict[str, Any],
        limit_s: float,
        on_plan: Callable[[Plan], None] | None,
        is_cancelled: Callable[[], bool],
    ) -> Plan | None:
        overdue_s, kill_s = time.monotonic() + limit_s, math.inf
        while (now_s := time.monotonic()) < kill_s:
            if now_s > overdue_s:
                raise TimeoutError
            if is_cancelled() and kill_s == math.inf:
                self._planner.send(CANCEL)
                kill_s = now_s + _CANCEL_GRACE_S
            answer = self._planner.receive(_POLL_S)
            if answer == OUT_OF_MEMORY or self._planner.resident_mb() > self._memory_mb:
                raise MemoryError
            self._is_scheduling |= answer == SCHEDULING
            if answer in (None, SCHEDULING):
                continue
            if answer == CANCEL:
                return None
            if answer == VIEW_WANTED:
                raise ViewWantedError("the policy wants the view")
            if "error" in answer:
                raise (InputError if answer["bad_input"] else FairmeshError)(str(answer["error"]))
            if kill_s < math.inf:
                # Nobody wants this plan, so it is not verified. The worker now remembers one that we do not have.
                self._shared_plan = None
                if answer["final"]:
                    return None
                continue
            self._shared_plan = self._verified(scenario, answer["plan"], job)
            if answer["final"]:
                return self._shared_plan
            if on_plan:
                on_plan(self._shared_plan)
        self._planner.stop()
        return None

    def _verified(self, scenario: Scenario, packed: bytes, job: dict[str, Any]) -> Plan:
        """Ask the verifier's process, since a thread of this one would take the interpreter from the event loop."""
        try:
            faults = self._verifier.ask(scenario, job | {"plan": packed})
        except HelperError:
            faults = self._verifier.ask(scenario, job | {"plan": packed})
        if faults:
            raise FairmeshError(f"the verifier refused the plan of {job['policy']['allocator']}: {faults[0]}")
        return Plan.from_dict(msgpack.unpackb(packed))

    def _explain(self, error: Exception, exit_code: int, time_limit_s: float) -> str:
        if isinstance(error, TimeoutError):
            return f"ran past its time limit of {time_limit_s:g} s and was stopped"
        if isinstance(error, MemoryError):
            return f"ran past its memory cap of {self._memory_mb} MB (--plan-memory) and was stopped"
        if isinstance(error, OSError | EOFError):
            return describe_exit(exit_code)
        return "gave an answer that is no plan, and was stopped"
