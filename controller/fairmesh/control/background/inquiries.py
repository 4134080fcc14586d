"""Dry runs and listings of plugins. Each gets fresh processes, so that none holds up or spoils the mesh's planning."""

import threading
from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Any

from fairmesh.control.actions import Inquiry, Requester
from fairmesh.control.background.thread import BackgroundThread
from fairmesh.model.plan import Plan
from fairmesh.planning.execution.executor import Executor
from fairmesh.planning.execution.request import PlanRequest
from fairmesh.planning.policies.loading import reread
from fairmesh_agent.common.errors import FairmeshError

_VERSION = 1
_CLOSE_WAIT_S = 5.0


class Inquiries:
    def __init__(self, memory_mb: int) -> None:
        self._memory_mb = memory_mb
        self._thread = BackgroundThread("inquiries")
        self._executors: dict[Requester, Executor] = {}
        self._lock = threading.Lock()

    def start(self, inquiry: Inquiry, on_done: Callable[[dict[str, Any] | FairmeshError], None]) -> None:
        with self._lock:
            executor = self._executors[inquiry.requester] = Executor(inquiry.scenario, "all", self._memory_mb)
        self._thread.submit(partial(self._answer, inquiry, executor), on_done)

    def cancel(self, requester: Requester) -> None:
        with self._lock:
            if executor := self._executors.get(requester):
                executor.interrupt()

    def close(self) -> None:
        with self._lock:
            executors = list(self._executors.values())
        for executor in executors:
            executor.close()
        self._thread.close(_CLOSE_WAIT_S)

    def _answer(self, inquiry: Inquiry, executor: Executor) -> dict[str, Any]:
        try:
            with closing(executor):
                policy = reread(inquiry.policy)
                if inquiry.request is None:
                    plugins = executor.describe_plugins(policy)
                    return {"version": _VERSION, "policy": policy.model_dump(), "plugins": plugins}
                # As in a trial: afresh, and with early plans, since a search that is cut short may keep one.
                request = inquiry.request._replace(policy=policy, previous=None, is_trial=True)
                plan = executor.plan(request, lambda early: None)
                return _comparison(inquiry.request, plan)
        finally:
            with self._lock:
                self._executors.pop(inquiry.requester, None)


def _comparison(request: PlanRequest, plan: Plan) -> dict[str, Any]:
    now, then = request.previous.frame.bandwidth_mbps if request.previous else {}, plan.frame.bandwidth_mbps
    return {
        "version": _VERSION,
        "policy": request.policy.model_dump(),
        "mode_finder": plan.mode_finder,
        "status": plan.status,
        "notes": list(plan.notes),
        "nodes": [
            {"id": node, "now_mbps": now.get(node, 0.0), "then_mbps": then.get(node, 0.0)} for node in {**now, **then}
        ],
    }
