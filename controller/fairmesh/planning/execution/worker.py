"""Plans in a worker process, which is killed when a plugin misbehaves. A second process verifies its plans."""

import math
import time
from collections.abc import Callable
from typing import Any

import msgpack

from fairmesh.model.plan import Plan
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.planning.execution.processes import PLAN_MEMORY_MB, HelperProcess, MessagePipe
from fairmesh.planning.execution.request import PlanRequest
from fairmesh.planning.policies.catalog import PluginEntry
from fairmesh_agent.common.errors import FairmeshError, InputError

_GRACE_S = 5.0
_CANCEL_GRACE_S = 1.5  # about what a fresh worker takes to start
_POLL_S = 0.01
_DESCRIBE_LIMIT_S = 60.0

CANCEL = "cancel"
OUT_OF_MEMORY = "out of memory"
SHARED_PLAN = "held"
"""Sent in place of a previous plan that the worker already has, since it was the last to cross the pipe."""


class PlanningWorker:
    """`plan` blocks, so a shell calls it from a thread. `close` may come from another thread at any time."""

    def __init__(self, scenario: Scenario, memory_mb: int = PLAN_MEMORY_MB) -> None:
        self._memory_mb = memory_mb
        self._shared_plan: Plan | None = None
        self._planner = HelperProcess("fairmesh.planning.execution.worker_main", scenario, str(memory_mb))
        self._verifier = HelperProcess("fairmesh.planning.execution.verifier_main", scenario)

    def plan(
        self, request: PlanRequest, on_plan: Callable[[Plan], None] | None, is_cancelled: Callable[[], bool]
    ) -> Plan | None:
        """As `Executor.plan_unless`."""
        policy, job = request.policy, request.to_dict()
        if request.is_trial and self._planner.is_outdated():
            self._replace()
        previous = request.previous and (
            SHARED_PLAN if request.previous is self._shared_plan else request.previous.to_bare_dict()
        )
        self._shared_plan = request.previous
        try:
            channel = self._planner.channel()
            channel.send(
                job | {"files": policy.local_plugins.files, "previous": previous, "early": on_plan is not None}
            )
            limit_s = 1.5 * policy.time_limit_s + _GRACE_S
            return self._follow(channel, job, limit_s, on_plan, is_cancelled)
        except InputError:
            raise
        except FairmeshError:
            self._replace()  # a plugin that failed may have spoilt anything in its process
            raise
        except Exception as error:
            cause = self._explain(error, self._replace(), policy.time_limit_s)
            raise FairmeshError(f"planning with {policy.allocator} and {policy.mode_finder} {cause}") from None

    def describe_plugins(self, policy: Policy) -> list[PluginEntry]:
        try:
            channel = self._planner.channel()
            channel.send({"describe": policy.local_plugins.files})
            entries: list[PluginEntry] | None = channel.receive(_DESCRIBE_LIMIT_S)
        except (OSError, EOFError):
            entries = None
        if entries is None:
            self._replace()
            raise FairmeshError("a plugin hangs or ends the process when it is imported")
        return entries

    def close(self) -> None:
        self._planner.close()
        self._verifier.close()

    def _follow(
        self,
        channel: MessagePipe,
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
                channel.send(CANCEL)
                kill_s = now_s + _CANCEL_GRACE_S
            answer = channel.receive(_POLL_S)
            if answer == OUT_OF_MEMORY or self._planner.resident_mb() > self._memory_mb:
                raise MemoryError
            if answer is None:
                continue
            if answer == CANCEL:
                return None
            if "error" in answer:
                raise (InputError if answer["bad_input"] else FairmeshError)(str(answer["error"]))
            self._shared_plan = self._verified(answer["plan"], job)
            if answer["final"]:
                return self._shared_plan
            if on_plan:
                on_plan(self._shared_plan)
        self._replace()
        return None

    def _verified(self, packed: bytes, job: dict[str, Any]) -> Plan:
        """Ask the verifier's process, since a thread of this one would take the interpreter from the event loop."""
        try:
            channel = self._verifier.channel()
            channel.send(job | {"plan": packed})
            faults = channel.receive()
        except (OSError, EOFError):
            self._verifier.replace()
            raise FairmeshError("the verifier stopped before it had judged the plan") from None
        if faults:
            raise FairmeshError(f"the verifier refused the plan of {job['policy']['allocator']}: {faults[0]}")
        return Plan.from_dict(msgpack.unpackb(packed))

    def _explain(self, error: Exception, exit_code: int, time_limit_s: float) -> str:
        if isinstance(error, TimeoutError):
            return f"ran past its time limit of {time_limit_s:g} s and was stopped"
        if isinstance(error, MemoryError):
            return f"ran past its memory cap of {self._memory_mb} MB (--plan-memory) and was stopped"
        if isinstance(error, OSError | EOFError):
            return "crashed " + (f"on signal {-exit_code}" if exit_code < 0 else f"with exit code {exit_code}")
        return "gave an answer that is no plan, and was stopped"

    def _replace(self) -> int:
        self._shared_plan = None
        return self._planner.replace()
