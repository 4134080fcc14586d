"""Reads a trace for replay: each planning job's spectrum and policy, and the plans that it gave."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Annotated, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, TypeAdapter, ValidationError, field_validator

from fairmesh.model.bounds import brought_within_bounds
from fairmesh.model.consistency import contradictions
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import (
    NOTHING_OBSERVED,
    AnnouncedHardware,
    Event,
    Node,
    Observed,
    Scenario,
    with_announced,
    with_observed,
)
from fairmesh.model.view import MeshView, view_from_rows
from fairmesh.results.trace import TRACE_VERSION, Record
from fairmesh_agent.common.errors import InputError

T = TypeVar("T")

MAX_LINE_BYTES = 64 * 2**20

_STATE = TypeAdapter(dict[str, object])
_StoredScenario = Annotated[Scenario, BeforeValidator(partial(brought_within_bounds, Scenario))]


class _RecordedLine(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    t: float


class TraceStart(_RecordedLine):
    mesh: _StoredScenario
    clock: str


class RecordedRequest(_RecordedLine):
    policy: Annotated[Policy, BeforeValidator(partial(brought_within_bounds, Policy))]
    free: dict[str, frozenset[int]]
    guests: tuple[Node, ...] = ()
    announced: dict[str, AnnouncedHardware] = {}
    observed: Observed = NOTHING_OBSERVED
    previous: str | None
    """The digest of the plan that the job built on."""
    job: int | None = None
    repeat: bool = False
    state: str | None = None
    """The state of a feedback policy, if the controller took it from its store."""

    @field_validator("state")
    @classmethod
    def _is_an_object(cls, state: str | None) -> str | None:
        if state is not None:
            _STATE.validate_json(state)
        return state


class _ViewRows(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    time_s: float
    counted_s: float | None
    routers: list[tuple[str, float, float, float, float]]
    queues: list[tuple[str, float, float]]
    links: list[tuple[str, str, float | None, list[tuple[int, float]], float | None]]
    channels: list[tuple[int, dict[str, int], dict[str, float], dict[str, float]]]


class _Viewed(_RecordedLine):
    view: _ViewRows


class RecordedPlan(_RecordedLine):
    digest: str
    final: bool
    status: str
    bandwidth_mbps: dict[str, Annotated[float, Field(gt=-1, lt=1e12)]]


class _Reload(_RecordedLine):
    mesh: _StoredScenario


class _Failure(_RecordedLine):
    reason: str


@dataclass
class RecordedJob:
    scenario: Scenario
    request: RecordedRequest
    yields: list[RecordedPlan] = field(default_factory=list)
    error: str | None = None
    view: MeshView | None = None
    """None if the policy did not look at it."""
    yield_number: int = 0
    """The place of its last plan among all that were yielded."""


@dataclass
class RecordedRun:
    scenario: Scenario
    jobs: list[RecordedJob]
    """The jobs in order, without those that were cancelled before they gave a plan or an error."""
    end_s: float
    clock: str
    gaps_at_s: list[float] = field(default_factory=list)
    """When the trace resumed after lines were lost."""
    yield_count: int = 0


def read_recording(path: Path, on_notice: Callable[[str], None]) -> RecordedRun:
    recording, ended = read_trace(path, lambda start: RecordedRun(start.mesh, [], start.t, start.clock), _take)
    if recording is None:
        raise InputError(f"{path}: holds no trace; record one with --trace on `fairmesh emulate` or `controller`")
    recording.jobs = [job for job in recording.jobs if job.yields or job.error]
    if not recording.jobs:
        raise InputError(f"{path}: the trace ends before anything was planned")
    if gaps := recording.gaps_at_s:
        on_notice(f"{path} lost lines to a full or slow disk, first before {gaps[0]:.3f} s; their jobs are left out")
    if not ended:
        on_notice(f"{path} is cut off at {recording.end_s:.3f} s, and is replayed up to there")
    return recording


def read_trace(
    path: Path, begin: Callable[[TraceStart], T], take: Callable[[T, Record], None]
) -> tuple[T | None, bool]:
    """Build a state from the first record with `begin`, and pass it each later record with `take`.

    Returns the state, or None for an empty file, and whether the trace reached `run.end`.
    """
    state, ended = None, False
    for number, record in _records(path):
        try:
            if state is None:
                state = begin(_start(record))
            else:
                take(state, record)
        except ValidationError as error:
            fault = error.errors()[0]
            place = ".".join(map(str, fault["loc"]))
            raise InputError(f"{path}, line {number}: {place}: {fault['msg']}") from None
        except InputError as error:
            raise InputError(f"{path}, line {number}: {error}") from None
        ended = ended or record["event"] == "run.end"
    return state, ended


def _lines(path: Path) -> Iterator[bytes]:
    try:
        with path.open("rb") as file:
            yield from iter(partial(file.readline, MAX_LINE_BYTES), b"")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def _records(path: Path) -> Iterator[tuple[int, Record]]:
    for number, line in enumerate(_lines(path), start=1):
        if len(line) == MAX_LINE_BYTES:
            raise InputError(f"{path}, line {number}: longer than {MAX_LINE_BYTES // 2**20} MiB, so this is no trace")
        if line.isspace():
            continue
        try:
            record = json.loads(line)
        except (ValueError, RecursionError):
            if number > 1 and not line.endswith(b"\n"):
                return  # the writer died in the middle of its last line
            record = None
        if not (isinstance(record, dict) and isinstance(record.get("event"), str)):
            raise InputError(f"{path}, line {number}: not a trace's line, which is a JSON object with an `event`")
        yield number, record


def _start(record: Record) -> TraceStart:
    if record["event"] != "run.start":
        raise InputError("a trace begins with run.start")
    if record.get("version") != TRACE_VERSION:
        raise InputError(f"the trace's version is not {TRACE_VERSION}, the one that this Fairmesh reads")
    if "mesh" not in record:
        raise InputError("the trace does not carry its scenario; record it again with this Fairmesh")
    start = TraceStart.model_validate(record)
    _checked(start.mesh)
    return start


def _checked(scenario: Scenario) -> Scenario:
    for place, cause in contradictions(scenario):
        raise InputError(f"the scenario's {place}: {cause}")
    return scenario


def _take(recording: RecordedRun, record: Record) -> None:
    recording.end_s = max(recording.end_s, _RecordedLine.model_validate(record).t)
    # Release 0.1.0 ran one job at a time and gave it no id. Ids start again with each controller.
    jobs = (job for job in reversed(recording.jobs) if job.request.job == record.get("job", job.request.job))
    match record["event"]:
        case "run.start":
            raise InputError("a second run begins here; replay one run at a time")
        case "scenario.event" if record.get("do") == "move":
            fields = {key: value for key, value in record.items() if key in Event.model_fields}
            move = Event.model_validate(fields | {"at_s": record["t"]})
            recording.scenario = _checked(recording.scenario.moved(move))
        case "trace.gap":
            recording.gaps_at_s.append(record["t"])
        case "scenario.loaded":
            recording.scenario = _checked(_Reload.model_validate(record).mesh)
        case "planning.started":
            recording.jobs.append(_job(recording.scenario, RecordedRequest.model_validate(record)))
        case "planning.yielded":
            if (job := next(jobs, None)) is None:
                raise InputError("a plan comes before any planning.started")
            job.yields.append(RecordedPlan.model_validate(record))
            job.yield_number = recording.yield_count = recording.yield_count + 1
        case "planning.viewed" if job := next(jobs, None):
            job.view = view_from_rows(dict(_Viewed.model_validate(record).view))
        case "planning.failed" | "policy.refused" if job := next(jobs, None):
            job.error = job.error or _Failure.model_validate(record).reason


def _job(scenario: Scenario, request: RecordedRequest) -> RecordedJob:
    if request.guests or request.announced:
        scenario = _checked(with_announced(scenario.with_nodes(request.guests), request.announced))
    if unknown_nodes := request.free.keys() - {node.id for node in scenario.nodes}:
        raise InputError(f"free: the scenario has no node {min(unknown_nodes)!r}")
    if unknown := frozenset[int]().union(*request.free.values()) - {channel.id for channel in scenario.channels}:
        raise InputError(f"free: the scenario has no channel {min(unknown)}")
    return RecordedJob(with_observed(scenario, request.observed), request)
