"""Dry runs and listings of plugins. Each gets a fresh process, so that none holds up or spoils the mesh's planning."""

import threading
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from typing import Any

from fairmesh.model.plan import Plan
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.planning.execution.executor import Executor
from fairmesh.planning.execution.request import PlanRequest
from fairmesh.planning.policies.loading import reread
from fairmesh_agent.common.errors import FairmeshError

_VERSION = 1


class Inquiries:
    def __init__(self, scenario: Scenario, memory_mb: int) -> None:
        self._scenario, self._memory_mb = scenario, memory_mb
        self._thread = ThreadPoolExecutor(1, "inquiries")
        self._lock = threading.Lock()
        self._executor: Executor | None = None
        self._closed = False

    def submit(self, subject: PlanRequest | Policy) -> Future[dict[str, Any]]:
        return self._thread.submit(self._work_out, subject)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            if self._executor:
                self._executor.close()
        self._thread.shutdown()

    def _work_out(self, subject: PlanRequest | Policy) -> dict[str, Any]:
        with self._lock:
            if self._closed:
                raise FairmeshError("the controller is stopping")
            try:
                executor = self._executor = Executor(self._scenario, "all", self._memory_mb)
            except OSError as error:
                raise FairmeshError(f"the controller cannot start a process: {error}") from None
        with closing(executor):
            if isinstance(subject, Policy):
                plugins = executor.describe_plugins(reread(subject))
                return {"version": _VERSION, "policy": subject.model_dump(), "plugins": plugins}
            return _comparison(subject, executor.plan(subject))


def _comparison(request: PlanRequest, plan: Plan) -> dict[str, Any]:
    now, then = request.previous.frame.bandwidth_mbps if request.previous else {}, plan.frame.bandwidth_mbps
    return {
        "version": _VERSION,
        "policy": request.policy.model_dump(),
        "status": plan.status,
        "notes": list(plan.notes),
        "nodes": [
            {"id": node, "now_mbps": now.get(node, 0.0), "then_mbps": then.get(node, 0.0)} for node in {**now, **then}
        ],
    }
