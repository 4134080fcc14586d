"""Measures an emulation's delivery: for each plan, lately, and in each interval."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from fairmesh.emulation.clocks import Timeline
from fairmesh.emulation.deliveries import FrameTally
from fairmesh.emulation.fluid.traffic import FluidTraffic
from fairmesh.emulation.netns.counts import PacketCounts
from fairmesh.model.links import ends_of
from fairmesh.model.plan import Plan
from fairmesh.results.counters import TrafficCounters
from fairmesh.results.result import DeliveryWindow, Period
from fairmesh.results.trace import Record, Trace

MAX_PERIODS = 100
"""Only the latest periods are kept, so that memory stays flat. The trace names every plan."""


def frames_to_fill(plan: Plan) -> int:
    """How long the queues may take to fill. At worst, traffic waits a whole frame at each hop."""
    return max((len(route.path) - 1 for routes in plan.routes.values() for route in routes), default=0)


@dataclass(frozen=True)
class _FrameSample:
    frames: int
    at_s: float
    mbit: Mapping[str, float]


class _PlanSamples:
    """Keeps one plan's first few samples, one of which will open its delivery window, and its latest."""

    def __init__(self, epoch: int, plan: Plan, start_s: float) -> None:
        self.epoch = epoch
        self.plan = plan
        self.start_s = start_s
        self.disturbed_s = math.inf
        self._fill_frames = frames_to_fill(plan)
        self._first: list[_FrameSample] = []
        self._latest: _FrameSample | None = None

    def add(self, sample: _FrameSample) -> None:
        if sample.frames <= self._fill_frames:
            self._first.append(sample)
        self._latest = sample

    def period(self, until_s: float) -> Period:
        plan = self.plan
        mbps, window = plan.frame.bandwidth_mbps, self._window()
        return Period(self.epoch, plan.allocator, plan.mode_finder, mbps, self.start_s, until_s, window, plan)

    def _window(self) -> DeliveryWindow | None:
        last = self._latest
        if not last or not last.frames:
            return None
        filled, disturbed = last.frames > self._fill_frames, self.disturbed_s < last.at_s
        first = self._first[self._fill_frames if filled else last.frames * 2 // 3]
        mbps = {node: (mbit - first.mbit[node]) / (last.at_s - first.at_s) for node, mbit in last.mbit.items()}
        return DeliveryWindow(first.at_s, last.at_s, last.frames - first.frames, filled, disturbed, mbps)


class DeliveryMeter:
    """Turns delivered megabits into rates, over whole frames of each plan."""

    def __init__(self, timeline: Timeline, count_mbit: Callable[[], Mapping[str, float]]) -> None:
        self._timeline = timeline
        self._count_mbit = count_mbit
        self._past: deque[Period] = deque(maxlen=MAX_PERIODS - 1)
        self._current: _PlanSamples | None = None

    def plan_began(self, epoch: int, plan: Plan, start_s: float) -> None:
        if self._current:
            old = self._current.plan
            same = (old.allocator, old.frame, old.routes) == (plan.allocator, plan.frame, plan.routes)
            if same and self._current.disturbed_s == math.inf:
                return
            self._past.append(self._current.period(start_s))
        self._current = _PlanSamples(epoch, plan, start_s)
        # Turns end on slot boundaries, so a sample there could catch one turn more or less by a clock's error.
        slot_s = plan.frame.slot_us / 1e6
        late_slots = max(0, round((self._timeline.now_s - start_s) / slot_s))
        self._timeline.at(start_s + (late_slots + 0.5) * slot_s, self._sample, self._current, 0)

    def disturb(self) -> None:
        """Note that something may keep the nodes from following the plan in force."""
        if self._current:
            self._current.disturbed_s = min(self._current.disturbed_s, self._timeline.now_s)

    def periods(self, until_s: float) -> tuple[Period, ...]:
        return (*self._past, self._current.period(until_s)) if self._current else ()

    def _sample(self, samples: _PlanSamples, frames: int) -> None:
        if samples is self._current:
            now_s = self._timeline.now_s
            samples.add(_FrameSample(frames, now_s, self._count_mbit()))
            self._timeline.at(now_s + samples.plan.frame.duration_s, self._sample, samples, frames + 1)


_MIN_GAP_S = 0.5
_MAX_WINDOWS = 8


class RecentRates:
    """Measures over overlapping windows of one frame, since traffic comes in bursts that repeat with the frame."""

    def __init__(
        self, timeline: Timeline, count_mbit: Callable[[], Mapping[str, float]], read_plan: Callable[[], Plan | None]
    ) -> None:
        self.mbps: dict[str, float] | None = None
        """The rates in the last window that closed."""
        self._timeline, self._count_mbit, self._read_plan = timeline, count_mbit, read_plan
        self._opened_s = 0.0
        timeline.at(0.0, self._await_window)

    def _await_window(self) -> None:
        now_s, gap_s = self._timeline.now_s, _MIN_GAP_S
        if plan := self._read_plan():
            # In the middle of a slot, where no clock's error can add or drop a turn.
            slot_s, frame_s = plan.frame.slot_us / 1e6, plan.frame.duration_s
            self._timeline.at((math.floor(now_s / slot_s) + 1.5) * slot_s, self._open, frame_s)
            gap_s = max(gap_s, frame_s / _MAX_WINDOWS)
        self._timeline.at(now_s + gap_s, self._await_window)

    def _open(self, frame_s: float) -> None:
        now_s = self._timeline.now_s
        self._timeline.at(now_s + frame_s, self._close, now_s, self._count_mbit())

    def _close(self, opened_s: float, before_mbit: Mapping[str, float]) -> None:
        if opened_s > self._opened_s:  # windows close out of order if the frame shrinks
            self._opened_s, length_s = opened_s, self._timeline.now_s - opened_s
            self.mbps = {node: (mbit - before_mbit[node]) / length_s for node, mbit in self._count_mbit().items()}


_Key = tuple[str, str]
_SECOND_KEY = {"node.sample": "direction", "link.sample": "peer"}
_OFFERED_AS = {"node.sample": "offered_mbps", "link.sample": "capacity_mbps"}


class Sampler:
    """Emits a trace record for each router and link in each interval."""

    def __init__(self, traffic: FluidTraffic | PacketCounts, tallies: Mapping[_Key, FrameTally], trace: Trace) -> None:
        self._traffic = traffic
        self._tallies = tallies
        self._tallies_before: dict[_Key, FrameTally] = {}
        self._trace = trace
        self._sampled_s = 0.0
        self._before: dict[str, dict[_Key, TrafficCounters]] = {}

    def sample(self, at_s: float) -> None:
        if at_s <= self._sampled_s + 1e-9:
            return
        # The sources run whether or not anybody listens, so that listening changes no figure.
        self._traffic.run_sources(at_s)
        for event, by_key in (("node.sample", self._flows()), ("link.sample", self._traffic.links())):
            if self._trace.wants(event):
                for row in self._rows(event, by_key, self._before.get(event, {}), at_s - self._sampled_s):
                    if event == "link.sample":
                        row["delivery"] = self._delivery(ends_of(row["node"], row["peer"]))
                    self._trace.emit(at_s, event, **row)
            self._before[event] = {key: counters.copy() for key, counters in by_key.items()}
        self._tallies_before = {ends: FrameTally(one.sent, one.arrived) for ends, one in self._tallies.items()}
        self._sampled_s = at_s

    def totals(self, end_s: float) -> tuple[Record, ...]:
        """Return the routers' rows for the whole run."""
        return tuple({"t": end_s, **row} for row in self._rows("node.sample", self._flows(), {}, end_s))

    def _delivery(self, ends: _Key) -> float | None:
        now, before = self._tallies.get(ends, FrameTally()), self._tallies_before.get(ends, FrameTally())
        return round((now.arrived - before.arrived) / (now.sent - before.sent), 6) if now.sent > before.sent else None

    def _flows(self) -> dict[_Key, TrafficCounters]:
        directions = {"up": self._traffic.up, "down": self._traffic.down}
        return {(node, name): counters for name, by_key in directions.items() for node, counters in by_key.items()}

    def _rows(
        self, event: str, now: dict[_Key, TrafficCounters], before: dict[_Key, TrafficCounters], interval_s: float
    ) -> list[Record]:
        queued_mbit = defaultdict[_Key, float](float)
        for node, queue in self._traffic.queues():
            flow = (queue.router, "down" if queue.down else "up")
            queued_mbit[flow if event == "node.sample" else (node, queue.hop)] += queue.mbit
        return [
            {
                "interval_s": round(interval_s, 9),
                "node": key[0],
                _SECOND_KEY[event]: key[1],
                **counters.since(before.get(key) or TrafficCounters(), interval_s, _OFFERED_AS[event]),
                "queue_mbit": round(queued_mbit[key], 9),
            }
            for key, counters in now.items()
        ]
