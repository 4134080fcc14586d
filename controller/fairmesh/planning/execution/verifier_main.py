"""The process that verifies plans. It loads no plugin, so none can tamper with it."""

from collections.abc import Callable
from typing import Any

import msgpack
from pydantic import TypeAdapter

from fairmesh.model.plan import Plan
from fairmesh.model.scenario import Scenario
from fairmesh.planning.execution.processes import MessagePipe, serve
from fairmesh.planning.execution.request import PlanRequest
from fairmesh.verify.plans import plan_faults

_PLAN = TypeAdapter(Plan)


def _faults(scenario: Scenario, job: dict[str, Any]) -> list[str]:
    try:
        plan = Plan.from_dict(msgpack.unpackb(job["plan"]))
        # The verifier trusts types, and a radio 0.5 or a bound of NaN would get past it.
        _PLAN.validate_json(_PLAN.dump_json(plan, warnings="error"), strict=True)
        if not abs(plan.bound_mbps or 0) < 1e300:
            return ["its bound is no finite number"]
        request = PlanRequest.from_dict(job)
        return plan_faults(request.mesh(scenario), plan, request.free, request.policy)
    except Exception as error:
        return [f"it is malformed: {type(error).__name__}: {' '.join(str(error).split())[:200]}"]


def _prepare(pipe: MessagePipe, scenario: Scenario) -> Callable[[Any], None]:
    return lambda job: pipe.send(_faults(scenario, job))


if __name__ == "__main__":
    serve(_prepare)
