"""Read plan files. Only their shape is checked here; the verifier checks the plan."""

import re
from functools import cache
from pathlib import Path
from types import GenericAlias
from typing import Annotated, Any, get_args, get_origin

from pydantic import BaseModel, FailFast, Field, create_model

from fairmesh.formats.files.document import Document, parse_document, validated
from fairmesh.formats.files.limits import MAX_PLAN_BYTES, MAX_PLAN_VALUES
from fairmesh.formats.files.source import OnNotice, Source
from fairmesh.model.bounds import brought_within_bounds
from fairmesh.model.consistency import contradictions
from fairmesh.model.places import KeyPath
from fairmesh.model.plan import PLAN_VERSION, Cell, Frame, Pair, Plan, Route, file_fields
from fairmesh.model.scenario import Scenario

_PLAN_KEY = re.compile(rb'"(?:ideal|frame)"\s*:\s*\{')
_FILE_RULES: dict[tuple[type, str], dict[str, Any]] = {
    (Frame, "slot_us"): {"gt": 0},
    (Frame, "turnaround_us"): {"ge": 0},
    (Route, "path"): {"min_length": 1},
    (Plan, "bound_mbps"): {"default": None},
}
"""Constraints and defaults beyond the fields' types, as arguments of pydantic's `Field`."""


@cache
def _file_type(kind: Any) -> Any:
    """Derive the pydantic type that checks a part of a plan file."""
    if get_origin(kind) is tuple:
        return Annotated[GenericAlias(tuple, (_file_type(get_args(kind)[0]), ...)), FailFast()]
    if get_origin(kind) is dict:
        return GenericAlias(dict, (str, _file_type(get_args(kind)[1])))
    fields: dict[str, Any] = {}
    for key, field in file_fields(kind).items():
        default = {} if field.default is field.empty else {"default": field.default}
        fields[key] = _file_type(field.annotation), Field(**default | _FILE_RULES.get((kind, field.name), {}))
    if kind in (Pair, Cell):
        fields["mbps"] = float | None, Field(default=None, gt=0)
    return create_model(kind.__name__, **fields) if fields else kind


class _WithScenario(BaseModel):
    scenario: Scenario | None = None


def read_plan(path: str | Path, *, on_notice: OnNotice | None = None) -> Plan:
    """Read what `fairmesh plan --json` wrote. Unknown fields are ignored."""
    document = parse_document(Source.read(path, MAX_PLAN_BYTES), "JSON", MAX_PLAN_VALUES)
    if "nodes" in document.data and "frame" not in document.data:
        raise document.source.error("is a scenario, and a plan is needed here")
    return _plan_in(document, on_notice)


def read_if_plan(path: Path, *, on_notice: OnNotice | None = None) -> tuple[Plan, Scenario | None] | None:
    """Return the plan and the scenario that it includes, if any, or None for another kind of file."""
    source = Source.read(path, MAX_PLAN_BYTES)
    # Without its zero bytes, UTF-16 reads like ASCII.
    if not _PLAN_KEY.search(source.content.replace(b"\0", b"")):
        return None
    document = parse_document(source, "JSON", MAX_PLAN_VALUES)
    if not {"ideal", "frame"} & document.data.keys():
        return None
    return plan_and_scenario(document, on_notice)


def plan_and_scenario(document: Document, on_notice: OnNotice | None) -> tuple[Plan, Scenario | None]:
    plan = _plan_in(document, on_notice)
    included = brought_within_bounds(_WithScenario, {"scenario": document.data.get("scenario")})
    scenario = validated(_WithScenario, document, included).scenario
    if scenario and (fault := next(contradictions(scenario), None)):
        place, cause = fault
        raise document.error(("scenario", *place.path), cause)
    return plan, scenario


def _plan_in(document: Document, on_notice: OnNotice | None) -> Plan:
    document.check(PLAN_VERSION)
    checked = validated(_file_type(Plan), document, document.data)
    data = checked.model_dump()
    _check_rates(document, data)
    document.source.tell_notices(on_notice)
    return Plan.from_dict(data)


def _check_rates(document: Document, data: dict[str, Any]) -> None:
    """Either every link of a plan has a rate, or none has."""
    lists: list[tuple[KeyPath, Any]] = [(("frame", "slots", n), slot) for n, slot in enumerate(data["frame"]["slots"])]
    lists += [(("ideal", "modes", n, "links"), mode["links"]) for n, mode in enumerate(data["ideal"]["modes"])]
    if any(link["mbps"] for _, links in lists for link in links):
        for path, links in lists:
            for number, link in enumerate(links):
                if link["mbps"] is None:
                    raise document.error((*path, number, "mbps"), "is missing, and other links of the plan have a rate")
