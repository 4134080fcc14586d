"""The planning worker's own side: it answers jobs until its parent is gone."""

import gc
import os
import resource
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import msgpack

from fairmesh.model.plan import Plan
from fairmesh.model.policy import LocalPlugins, PluginFile, Policy
from fairmesh.model.scenario import Scenario
from fairmesh.model.view import view_from_rows
from fairmesh.planning.execution.executor import Executor
from fairmesh.planning.execution.processes import MessagePipe, serve
from fairmesh.planning.execution.request import PlanRequest, ViewWantedError
from fairmesh.planning.execution.worker import ACCEPTED, CANCEL, OUT_OF_MEMORY, SCHEDULING, SHARED_PLAN, VIEW_WANTED
from fairmesh.planning.policies.catalog import describe_plugins
from fairmesh.planning.policies.loading import is_scheduler
from fairmesh_agent.common.errors import FairmeshError, InputError
from fairmesh_agent.common.logs import configure_logging


def _limit_memory(cap_mb: int) -> None:
    """The parent holds resident memory to the cap. This stops what would exhaust the machine between its checks.

    numpy and HiGHS reserve far more than they touch, and more with each core, so the limit leaves room for that.
    """
    limit = (2 * cap_mb + 1000 + 100 * (os.cpu_count() or 1)) * 10**6
    with suppress(ValueError, OSError):  # a lower limit is in force already
        resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))


class _JobServer:
    def __init__(self, pipe: MessagePipe, scenario: Scenario) -> None:
        self._pipe = pipe
        self._executor = Executor(scenario, isolate="none")
        self._shared_plan: Plan | None = None

    def answer(self, job: Any) -> None:
        if job == CANCEL:  # it crossed its job's last answer
            return
        self._pipe.send(ACCEPTED)
        if "describe" in job:
            self._pipe.send(describe_plugins(_with_files(Policy(), job["describe"])))
            return
        try:
            if job["previous"] != SHARED_PLAN:
                self._shared_plan = Plan.from_dict(job["previous"]) if job["previous"] else None
            view = view_from_rows(job["view"]) if job["view"] else None
            request = PlanRequest.from_dict(job)
            request = request._replace(view=view, withholds_view=job["withholds_view"], is_trial=job["trial"])
            request = request._replace(policy=_with_files(request.policy, job["files"]), previous=self._shared_plan)
            if is_scheduler(request.policy):
                self._pipe.send(SCHEDULING)
            if plan := self._executor.plan_unless(
                self._is_cancelled, request, self._hand_over if job["early"] else None
            ):
                self._hand_over(plan, final=True)
            else:
                self._pipe.send(CANCEL)
        except ViewWantedError:
            self._pipe.send(VIEW_WANTED)
        except Exception as error:
            if isinstance(error.__cause__ or error, MemoryError):
                self._pipe.send(OUT_OF_MEMORY)
                return
            reason = str(error) if isinstance(error, FairmeshError) else f"planning failed: {error!r}"
            reason = reason[:4000].encode(errors="backslashreplace").decode()
            self._pipe.send({"error": reason, "bad_input": isinstance(error, InputError)})

    def _hand_over(self, plan: Plan, final: bool = False) -> None:
        self._pipe.send({"plan": msgpack.packb(plan.to_bare_dict()), "final": final})
        self._shared_plan = plan

    def _is_cancelled(self) -> bool:
        return bool(self._pipe.receive(0) == CANCEL)


def _with_files(policy: Policy, files: list[Any]) -> Policy:
    return policy.with_local_plugins(LocalPlugins(tuple(map(PluginFile._make, files))))


def _prepare(pipe: MessagePipe, scenario: Scenario) -> Callable[[Any], None]:
    server = _JobServer(pipe, scenario)
    gc.freeze()  # or a full collection walks every imported module, in the middle of a re-plan
    return server.answer


if __name__ == "__main__":
    configure_logging("warning")
    _limit_memory(int(sys.argv[1]))
    serve(_prepare)
