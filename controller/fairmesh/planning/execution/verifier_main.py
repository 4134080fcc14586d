"""The process that verifies plans. It loads no plugin, so none can tamper with it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import msgpack
from pydantic import FiniteFloat, TypeAdapter

from fairmesh.model.plan import Cell, Pair, Plan
from fairmesh.model.scenario import Scenario
from fairmesh.planning.execution.processes import MessagePipe, serve
from fairmesh.planning.execution.request import PlanRequest
from fairmesh.verify.plans import plan_faults

_PLAN = TypeAdapter(Plan)
_RATES = TypeAdapter(list[FiniteFloat])


def _without_rates(plan: Plan) -> Plan:
    """Check the rates, and take them out: they are no declared field of a cell."""
    frame, ideal = plan.frame, plan.ideal
    # Only the first of a slot or mode decides whether `Plan.from_dict` reads its rates.
    groups: tuple[tuple[Cell | Pair, ...], ...] = (*frame.slots, *(mode.links for mode in ideal.modes))
    rates = [use.mbps for uses in groups if uses and uses[0].mbps is not None for use in uses]
    if not rates:
        return plan
    _RATES.validate_python(rates, strict=True)
    slots = tuple(tuple(Cell(*cell[:5]) for cell in slot) for slot in frame.slots)
    modes = tuple(mode._replace(links=tuple(Pair(*pair[:3]) for pair in mode.links)) for mode in ideal.modes)
    return replace(plan, frame=replace(frame, slots=slots), ideal=replace(ideal, modes=modes))


def _faults(scenario: Scenario, job: dict[str, Any]) -> list[str]:
    try:
        plan = Plan.from_dict(msgpack.unpackb(job["plan"]))
        # The verifier trusts types, and a radio 0.5 or a bound of NaN would get past it.
        _PLAN.validate_json(_PLAN.dump_json(_without_rates(plan), warnings="error"), strict=True)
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
