"""Measures a run on a live testbed: it polls the agents' counters, and makes of them the rows of an emulation."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from fairmesh.control.operators.client import Operator
from fairmesh.results.counters import TrafficCounters
from fairmesh.results.result import DeliveryWindow, Period, RunReport
from fairmesh.results.trace import Record, Trace
from fairmesh.run.live_counters import CounterTotals, Key
from fairmesh.run.live_traffic import FlowKey
from fairmesh_agent.runtime.slew import steady_s

PATIENCE_PERIODS = 3
"""How long a node's counters are waited for, before the figures go on without them."""
_RESTART_PERIODS = 15
_EDGES_TRIED = 8


class _Step(NamedTuple):
    at_s: float
    delivered_mbit: dict[str, float]
    """Upwards, for the routers that were measured then."""


class LiveMeter:
    """Call `begin`, then `read` and `emit_reported` several times a period until `is_done`, then `complete`.

    Agents read their counters once a period of the controller's clock, so the run starts at the start of one.
    """

    def __init__(self, operator: Operator, routers: Mapping[int, str], trace: Trace) -> None:
        self.unmeasured: dict[str, str] = {}
        """The routers that were not measured for some of the run, each with a node that is to blame."""
        self._operator, self._routers, self._trace = operator, routers, trace
        self._reply = reply = operator.counters()
        self._period_us: int = reply["period_us"]
        self._counters = CounterTotals(routers, self._period_us)
        self._clock_s: float = steady_s() - reply["now_us"] / 1e6
        """The script's clock minus the first controller's."""
        self._shift_us = 0
        self._epoch: int | None = None
        self._frames: dict[int, tuple[float, int]] = {}
        """By epoch: the frame's length, and the hops of the longest route."""
        self._counting: set[str] = set()
        self._unmeasured_since_us = dict.fromkeys(reply["unmeasured"], -math.inf)
        self._ordered: Collection[FlowKey] = ()
        self._saturating: Collection[FlowKey] = ()
        self._origin_us = self._end_us = self._next_us = self._interval_us = self._sampled_us = 0
        self._steps: list[_Step] = []
        self._at_start: dict[Key, float] = {}
        self._at_sample: dict[Key, float] = {}
        self._queued: Mapping[Key, float] = {}
        self._rows: dict[str, list[Record]] = {"node.sample": [], "link.sample": []}
        self._take(reply)

    @property
    def period_s(self) -> float:
        return self._period_us / 1e6

    @property
    def interval_s(self) -> float:
        return self._interval_us / 1e6

    @property
    def has_test_traffic(self) -> bool:
        return bool(self._reply["traffic"])

    @property
    def restarted(self) -> set[str]:
        return self._counters.restarted

    @property
    def is_done(self) -> bool:
        return self._sampled_us >= self._end_us

    def begin(
        self, duration_s: float, interval_s: float, ordered: Collection[FlowKey], saturating: Collection[FlowKey]
    ) -> float:
        """Return the steady time at which the run starts. By then every agent has had a lease with its orders."""
        period_us = self._period_us
        self._origin_us = self._next_us = self._sampled_us = math.ceil(self._now_us() / period_us + 0.6) * period_us
        self._end_us = self._origin_us + max(1, round(duration_s * 1e6))
        self._interval_us = max(1, round(interval_s / self.period_s)) * period_us
        self._ordered, self._saturating = ordered, saturating
        return self._origin_us / 1e6 + self._clock_s

    def read(self) -> None:
        asked_us = self._now_us()
        reply = self._operator.counters(self._epoch)
        # A controller on a machine that has restarted has another clock.
        if not asked_us - self._period_us < reply["now_us"] + self._shift_us < self._now_us() + self._period_us:
            self._shift_us = self._now_us() - reply["now_us"]
        self._take(reply)

    def owes(self, at_s: float) -> bool:
        """Whether rows are still to come for that time of the run, or for an earlier one."""
        row_us = min(self._sampled_us + self._interval_us, self._end_us)
        return not self.is_done and row_us - self._origin_us <= at_s * 1e6 + 0.5

    def emit_reported(self, until_s: Callable[[], float]) -> None:
        """Make the rows of the intervals for which all nodes have reported, or have been waited for long enough.

        Rows after `until_s`, which their callbacks may change, are held back.
        """
        while (self.owes(until_s()) or self._next_us == self._origin_us) and self._is_reported(self._next_us):
            self._step()

    def complete(self, until_s: float = math.inf) -> None:
        """Make the rows up to that time from whatever has been reported."""
        while self.owes(until_s):
            self._step()

    def measured(self, report: RunReport, disturbed_s: Sequence[float]) -> RunReport:
        """Return the report with the measured figures, or as it is if there are none."""
        if not (self._counting and any(step.delivered_mbit for step in self._steps)):
            return report
        flows = [flow for flow in self._flows() if flow[0] not in self.unmeasured]
        totals = [self._row("flow", *flow, self._at_start, report.duration_s) for flow in flows]
        counted = [self._since("flow", *flow, self._at_start) for flow in flows]
        return replace(
            report,
            measured=True,
            unmeasured=tuple(self.unmeasured),
            periods=tuple(replace(period, window=self._window(period, disturbed_s)) for period in report.periods),
            mean_mbps={row["node"]: row["throughput_mbps"] for row in totals if row["direction"] == "up"},
            sent_mbit=sum(one.offered_mbit for one in counted),
            dropped_mbit=sum(one.lost_mbit for one in counted),
            queued_mbit=sum(row["queue_mbit"] for row in totals),
            totals=tuple({"t": report.duration_s, **row} for row in totals),
            nodes=tuple(self._rows["node.sample"]),
            links=tuple(self._rows["link.sample"]),
        )

    def offered_mbps(self, flow: FlowKey) -> float:
        return self._since("flow", *flow, self._at_start).offered_mbit * 1e6 / (self._end_us - self._origin_us)

    def _now_us(self) -> int:
        return round((steady_s() - self._clock_s) * 1e6)

    def _take(self, reply: dict[str, Any]) -> None:
        self._reply = reply
        if plan := reply["plan"]:
            hops = max((len(path) - 1 for routes in plan["routes"].values() for path, _ in routes), default=0)
            self._epoch, self._frames[plan["epoch"]] = plan["epoch"], (plan["frame_s"], hops)
            self._counters.follow(plan)
        for node, (boot, at_us, links, flows) in reply["nodes"].items():
            self._counters.take(node, boot, at_us + self._shift_us, links, flows)
        self._counting.update(reply["counting"])
        since_us, now_us = self._unmeasured_since_us, self._now_us()
        self._unmeasured_since_us = {router: since_us.get(router, now_us) for router in reply["unmeasured"]}

    def _is_reported(self, at_us: int) -> bool:
        periods = (self._now_us() - at_us) / self._period_us
        return periods > 0.1 and all(
            self._counters.latest[node].at_us >= at_us
            or periods > (PATIENCE_PERIODS if node in self._reply["nodes"] else _RESTART_PERIODS)
            for node in self._counting & self._counters.latest.keys()
        )

    def _step(self) -> None:
        at_us, totals = self._next_us, self._counters.totals
        self._next_us = min(at_us + self._period_us, self._end_us)
        self._counters.advance(at_us)
        # After a restart of an agent or of the controller, the first counters may take a period or two.
        lasting_us = self._now_us() - 2 * self._period_us
        blamed = self._reply["unmeasured"]
        unmeasured = {router: blamed[router] for router, us in self._unmeasured_since_us.items() if us < lasting_us}
        self.unmeasured |= {router: node for router, node in unmeasured.items() if router in self._routers.values()}
        routers = [router for router in self._routers.values() if router not in unmeasured]
        at_s = (at_us - self._origin_us) / 1e6
        self._steps.append(_Step(at_s, {r: totals.get(Key("flow", r, "up", "delivered"), 0.0) for r in routers}))
        if at_us == self._origin_us:
            self._at_start = self._at_sample = dict(totals)
        elif at_us - self._sampled_us >= self._interval_us or at_us == self._end_us:
            interval_s, before = (at_us - self._sampled_us) / 1e6, self._at_sample
            self._sampled_us, self._at_sample, self._queued = at_us, dict(totals), self._counters.queued_mbit()
            flows = [("flow", *flow) for flow in self._flows() if self._counting and flow[0] not in unmeasured]
            for table, node, other in (*flows, *(("link", *link) for link in self._links())):
                event = "node.sample" if table == "flow" else "link.sample"
                row = self._row(table, node, other, before, interval_s)
                self._rows[event].append({"t": at_s, **row})
                self._trace.emit(at_s, event, **row)

    def _flows(self) -> list[FlowKey]:
        routers = self._routers.values()
        down = [
            (router, "down")
            for router in routers
            if (router, "down") in self._ordered or self._since("flow", router, "down", self._at_start).offered_mbit
        ]
        return [*((router, "up") for router in routers), *down]

    def _links(self) -> list[tuple[str, str]]:
        """Those that have had a turn in the run, and whose ends both count."""
        return sorted(
            (key.node, key.other)
            for key, mbit in self._counters.totals.items()
            if (key.table, key.figure) == ("link", "offered") and mbit > self._at_start.get(key, 0.0)
            if key.node in self._counting and key.other in self._counting
        )

    def _grown(self, key: Key, before: Mapping[Key, float]) -> float:
        return self._counters.totals.get(key, 0.0) - before.get(key, 0.0)

    def _since(self, table: str, node: str, other: str, before: Mapping[Key, float]) -> TrafficCounters:
        figures = ("offered", "delivered", "lost", "waited")
        return TrafficCounters(*(self._grown(Key(table, node, other, figure), before) for figure in figures))

    def _row(self, table: str, node: str, other: str, before: Mapping[Key, float], interval_s: float) -> Record:
        counted, is_link = self._since(table, node, other, before), table == "link"
        if not is_link and (node, other) in self._saturating:
            counted.offered_mbit = math.inf
        row: Record = {"interval_s": round(interval_s, 9), "node": node, "peer" if is_link else "direction": other}
        row |= counted.since(TrafficCounters(), interval_s, "capacity_mbps" if is_link else "offered_mbps")
        row["queue_mbit"] = round(self._queued.get(Key(table, node, other, "queued"), 0.0), 9)
        if is_link:
            sent, received = (
                sum(self._grown(Key("link", *ends, figure), before) for ends in ((node, other), (other, node)))
                for figure in ("sent", "received")
            )
            row["delivery"] = round(min(1.0, received / sent), 6) if sent >= 1 else None
        return row

    def _window(self, period: Period, disturbed_s: Sequence[float]) -> DeliveryWindow | None:
        """Traffic comes in bursts that repeat with the frame, so choose two readings nearly whole frames apart."""
        if period.epoch not in self._frames:
            return None
        frame_s, hops = self._frames[period.epoch]
        filled_s = period.from_s + hops * frame_s
        for from_s in (filled_s, (period.from_s + period.until_s) / 2, period.from_s):
            steps = [step for step in self._steps if from_s <= step.at_s <= period.until_s]
            spans = [
                ((abs(frames - round(frames)) + 0.1) / frames, first.at_s, last.at_s, round(frames))
                for first in steps[:_EDGES_TRIED]
                for last in steps[-_EDGES_TRIED:]
                if (frames := (last.at_s - first.at_s) / frame_s) > 0.95
            ]
            if spans:
                _, from_s, until_s, count = min(spans)
                within = [step.delivered_mbit for step in steps if from_s <= step.at_s <= until_s]
                mbps = {
                    router: (mbit - within[0][router]) / (until_s - from_s)
                    for router, mbit in within[-1].items()
                    if all(router in step for step in within)
                }
                disturbed = any(period.from_s < at_s < until_s for at_s in disturbed_s)
                return DeliveryWindow(from_s, until_s, count, from_s >= filled_s, disturbed, mbps)
        return None
