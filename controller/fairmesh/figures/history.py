"""Read the series that figures draw from a run's saved results, its --json or its trace."""

import re
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from pydantic import BaseModel, ConfigDict, Field

from fairmesh.formats.files.document import Document, validated
from fairmesh.formats.files.source import OnNotice
from fairmesh.model.scenario import Scenario
from fairmesh.results.recording import read_trace
from fairmesh.results.result import RESULT_VERSION, SAVED_VERSION
from fairmesh_agent.common.errors import InputError

_TRACE_KEY = re.compile(rb'"event"\s*:\s*"')

_Amount = Annotated[float, Field(gt=-1, lt=1e12)]


class Sample(NamedTuple):
    from_s: float
    until_s: float
    mbps: dict[str, float]


class PlanSpan(NamedTuple):
    from_s: float
    until_s: float
    allocator: str
    min_mbps: float
    total_mbps: float
    unreachable: frozenset[str]


@dataclass(frozen=True)
class RunHistory:
    end_s: float
    plans: list[PlanSpan]
    samples: list[Sample]
    """Delivery in each interval if `is_sampled`, or else in each plan's delivery window."""
    is_sampled: bool
    last_mbps: dict[str, dict[str, float]]
    """What the last measured plan promised and delivered."""
    channels: frozenset[int] = frozenset()
    losses: list[tuple[float, int, int]] = field(default_factory=list)
    """Each entry is a time, a channel, and how many nodes lack it from then on."""

    def reachable_mbps(self, sample: Sample) -> list[float]:
        """Leave out the routers that the plan could not reach, as the plan's own minimum does."""
        begun = bisect_left(self.plans, sample.until_s, key=lambda plan: plan.from_s)
        unreachable = self.plans[begun - 1].unreachable if begun else frozenset()
        return [mbps for node, mbps in sample.mbps.items() if node not in unreachable or mbps > 0]


class _Finite(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class _TimedLine(_Finite):
    t: _Amount


class _NodeSample(_TimedLine):
    interval_s: _Amount
    node: str
    throughput_mbps: _Amount


class _Active(_TimedLine):
    allocator: str
    min_mbps: _Amount
    total_mbps: _Amount
    unreachable: frozenset[str] = frozenset()


class _ChannelReport(_TimedLine):
    node: str
    free: frozenset[int] = frozenset()
    lost: frozenset[int] = frozenset()
    gained: frozenset[int] = frozenset()


class _SavedWindow(_Finite):
    from_s: _Amount
    until_s: _Amount


class _SavedPeriod(_SavedWindow):
    allocator: str
    planned_mbps: dict[str, _Amount]
    delivered_mbps: dict[str, _Amount] | None = None
    window: _SavedWindow | None = None


class _Summary(_Finite):
    planned_mbps: dict[str, _Amount]
    delivered_mbps: dict[str, _Amount] | None = None
    plans: list[_SavedPeriod]


class _Timed(_Finite):
    duration_s: float = Field(gt=0, lt=1e12)


class _Saved(_Finite):
    summary: _Summary
    nodes: list[_NodeSample]


def history_of_results(document: Document) -> RunHistory:
    if "summary" in document.data:
        document.check(SAVED_VERSION)
        saved = validated(_Saved, document, document.data | {"links": []})
        summary, samples = saved.summary, _samples(saved.nodes)
    else:
        document.check(RESULT_VERSION)
        summary, samples = validated(_Summary, document, document.data), []
    end_s = validated(_Timed, document, {"duration_s": document.data.get("duration_s")}).duration_s
    if not summary.plans:
        raise document.source.error("the run ended before a plan took effect, so there is nothing to draw")
    routers = frozenset(node for sample in samples for node in sample.mbps)
    plans = [
        PlanSpan(p.from_s, p.until_s, p.allocator, min(mbps.values(), default=0), sum(mbps.values()), routers - {*mbps})
        for p in summary.plans
        for mbps in [p.planned_mbps]
    ]
    windows = [Sample(p.window.from_s, p.window.until_s, p.delivered_mbps or {}) for p in summary.plans if p.window]
    last = {"Planned": summary.planned_mbps, "Delivered": summary.delivered_mbps}
    return RunHistory(end_s, plans, samples or windows, bool(samples), {k: mbps for k, mbps in last.items() if mbps})


def is_trace(path: Path) -> bool:
    """Judge by the first line alone, since a trace may be too large to read whole."""
    if not path.is_file():  # a pipe can be read only once
        return False
    try:
        with path.open("rb") as file:
            line = file.read(4096).lstrip(b"\xef\xbb\xbf \t\r\n").partition(b"\n")[0]
    except OSError:
        return False
    return line.startswith(b"{") and bool(_TRACE_KEY.search(line.replace(b"\0", b"")))


def history_of_trace(path: Path, on_notice: OnNotice) -> RunHistory:
    trace, ended = read_trace(path, lambda start: _TraceReader(start.mesh), _TraceReader.take)
    if trace is None or not trace.plans or trace.end_s <= 0:
        raise InputError(f"{path}: the trace ends before a plan took effect, so there is nothing to draw")
    if not ended:
        on_notice(f"{path} is cut off at {trace.end_s:.3f} s, and is drawn up to there")
    return trace.history()


class _TraceReader:
    def __init__(self, scenario: Scenario) -> None:
        self.end_s = 0.0
        self.plans: list[PlanSpan] = []
        self._allowed = {node.id: scenario.allowed_channels(node) for node in scenario.nodes}
        self._lacking: dict[int, set[str]] = {channel.id: set() for channel in scenario.channels}
        self._losses: list[tuple[float, int, int]] = []
        self._rows: list[_NodeSample] = []

    def take(self, record: dict[str, Any]) -> None:
        self.end_s = max(self.end_s, _TimedLine.model_validate(record).t)
        match record["event"]:
            case "run.start":
                raise InputError("a second run begins here; draw one run at a time")
            case "node.sample":
                self._rows.append(_NodeSample.model_validate(record))
            case "plan.active":
                plan = _Active.model_validate(record)
                self.plans.append(
                    PlanSpan(plan.t, plan.t, plan.allocator, plan.min_mbps, plan.total_mbps, plan.unreachable)
                )
            case "node.joined":
                report = _ChannelReport.model_validate(record)
                self._note(report, self._allowed.get(report.node, frozenset()) - report.free, report.free)
            case "channels.changed":
                report = _ChannelReport.model_validate(record)
                self._note(report, report.lost, report.gained)

    def history(self) -> RunHistory:
        plans = sorted(self.plans, key=lambda plan: plan.from_s)
        ends_s = [*(plan.from_s for plan in plans[1:]), self.end_s]
        plans = [plan._replace(until_s=until_s) for plan, until_s in zip(plans, ends_s, strict=True)]
        losses = sorted(self._losses, key=lambda loss: loss[0])
        return RunHistory(
            self.end_s, plans, _samples(self._rows), bool(self._rows), {}, frozenset(self._lacking), losses
        )

    def _note(self, report: _ChannelReport, lost: frozenset[int], gained: frozenset[int]) -> None:
        for channel in sorted((lost | gained) & self._lacking.keys()):
            nodes = self._lacking[channel]
            if (channel in lost) != (report.node in nodes):
                nodes ^= {report.node}
                self._losses.append((report.t, channel, len(nodes)))


def _samples(rows: Iterable[_NodeSample]) -> list[Sample]:
    """Sum each router's traffic up and down, by interval."""
    intervals = defaultdict[tuple[float, float], dict[str, float]](dict)
    for row in rows:
        mbps = intervals[row.t, row.interval_s]
        mbps[row.node] = mbps.get(row.node, 0.0) + row.throughput_mbps
    return [Sample(until_s - length_s, until_s, mbps) for (until_s, length_s), mbps in sorted(intervals.items())]
