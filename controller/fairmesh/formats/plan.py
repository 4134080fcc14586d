"""Plan files. Only their shape is checked here; whether a plan is valid is for the verifier to say."""

import re
from pathlib import Path
from typing import Annotated, TypeVar

from pydantic import BaseModel, FailFast, Field

from fairmesh.formats.files.document import Document, parse_document
from fairmesh.formats.files.limits import MAX_PLAN_BYTES, MAX_PLAN_VALUES
from fairmesh.formats.files.source import OnNotice, Source
from fairmesh.formats.files.validation import validated
from fairmesh.model.consistency import scenario_faults
from fairmesh.model.plan import PLAN_VERSION, Plan, Status
from fairmesh.model.scenario import Scenario

_PLAN_KEY = re.compile(rb'"(?:ideal|frame)"\s*:\s*\{')
_Item = TypeVar("_Item")
_List = Annotated[list[_Item], FailFast()]


class _Pair(BaseModel):
    a: str
    b: str
    channel: int


class _Cell(_Pair):
    radio_a: int
    radio_b: int


class _Flow(BaseModel):
    source: str = Field(alias="from")
    to: str
    mbps: float


class _Mode(BaseModel):
    share: float
    links: _List[_Pair]


class _Route(BaseModel):
    path: list[str] = Field(min_length=1)
    mbps: float


class _Traffic(BaseModel):
    bandwidth_mbps: dict[str, float]
    flows: _List[_Flow]


class _Ideal(_Traffic):
    modes: _List[_Mode]


class _Frame(_Traffic):
    slot_us: int = Field(gt=0)
    guard_us: int
    slots: _List[_List[_Cell]]
    quiet: _List[int] = []


class _Plan(BaseModel):
    allocator: str
    mode_finder: str
    status: Status
    bound_mbps: float | None = None
    solve_s: float
    unreachable: _List[str]
    notes: _List[str] = []
    ideal: _Ideal
    frame: _Frame
    routes: dict[str, _List[_Route]]


class _Carried(BaseModel):
    scenario: Scenario | None = None


def read_plan(path: str | Path, *, on_notice: OnNotice | None = None) -> Plan:
    """Read what `fairmesh plan --json` wrote. Fields that are unknown here are passed over."""
    document = parse_document(Source.read(path, MAX_PLAN_BYTES), "JSON", MAX_PLAN_VALUES)
    if "nodes" in document.data and "frame" not in document.data:
        raise document.source.error("is a scenario, and a plan is needed here")
    return _plan_in(document, on_notice)


def read_if_plan(path: Path, *, on_notice: OnNotice | None = None) -> tuple[Plan, Scenario | None] | None:
    """The plan with the scenario that it carries, if it does. None for any other kind of file."""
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
    scenario = validated(_Carried, document, {"scenario": document.data.get("scenario")}).scenario
    if scenario and (fault := next(scenario_faults(scenario), None)):
        place, cause = fault
        raise document.error(("scenario", *place.path), cause)
    return plan, scenario


def _plan_in(document: Document, on_notice: OnNotice | None) -> Plan:
    document.check(PLAN_VERSION)
    checked = validated(_Plan, document, document.data)
    document.source.tell_notices(on_notice)
    return Plan.from_dict(checked.model_dump(by_alias=True))
