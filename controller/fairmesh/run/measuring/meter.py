"""Turns the count of delivered megabits into rates, over whole frames of one plan."""

import math
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from fairmesh.emulation.clocks import Timeline
from fairmesh.model.plan import Plan
from fairmesh.results.result import Period, Window

MAX_PERIODS = 100
"""Only the latest periods are kept, so that memory stays flat. The trace names every plan."""


@dataclass(frozen=True)
class _Sample:
    frames: int
    at_s: float
    mbit: Mapping[str, float]


class _Gauge:
    """The samples of one plan: the first few, one of which will open the window, and the latest."""

    def __init__(self, epoch: int, plan: Plan, start_s: float) -> None:
        self.epoch = epoch
        self.plan = plan
        self.start_s = start_s
        self.disturbed_s = math.inf
        # At worst traffic waits a whole frame at each hop.
        self._fill_frames = max((len(r.path) - 1 for routes in plan.routes.values() for r in routes), default=0)
        self._first: list[_Sample] = []
        self._latest: _Sample | None = None

    def add(self, sample: _Sample) -> None:
        if sample.frames <= self._fill_frames:
            self._first.append(sample)
        self._latest = sample

    def period(self, until_s: float) -> Period:
        return Period(self.epoch, self.plan, self.start_s, until_s, self._window())

    def _window(self) -> Window | None:
        last = self._latest
        if not last or not last.frames:
            return None
        filled, disturbed = last.frames > self._fill_frames, self.disturbed_s < last.at_s
        first = self._first[self._fill_frames if filled else last.frames * 2 // 3]
        mbps = {node: (mbit - first.mbit[node]) / (last.at_s - first.at_s) for node, mbit in last.mbit.items()}
        return Window(first.at_s, last.at_s, last.frames - first.frames, filled, disturbed, mbps)


class Meter:
    def __init__(self, timeline: Timeline, count_mbit: Callable[[], Mapping[str, float]]) -> None:
        self._timeline = timeline
        self._count_mbit = count_mbit
        self._past: deque[Period] = deque(maxlen=MAX_PERIODS - 1)
        self._gauge: _Gauge | None = None

    def plan_began(self, epoch: int, plan: Plan, start_s: float) -> None:
        if self._gauge:
            old = self._gauge.plan
            same = (old.allocator, old.frame, old.routes) == (plan.allocator, plan.frame, plan.routes)
            if same and self._gauge.disturbed_s == math.inf:
                return
            self._past.append(self._gauge.period(start_s))
        self._gauge = _Gauge(epoch, plan, start_s)
        # Turns end on slot boundaries, so a sample there could catch one turn more or less by a clock's error.
        slot_s = plan.frame.slot_us / 1e6
        late_slots = max(0, round((self._timeline.now_s - start_s) / slot_s))
        self._timeline.at(start_s + (late_slots + 0.5) * slot_s, self._sample, self._gauge, 0)

    def disturb(self) -> None:
        """Something has just happened that may keep the plan in force from being followed."""
        if self._gauge:
            self._gauge.disturbed_s = min(self._gauge.disturbed_s, self._timeline.now_s)

    def periods(self, until_s: float) -> tuple[Period, ...]:
        return (*self._past, self._gauge.period(until_s)) if self._gauge else ()

    def _sample(self, gauge: _Gauge, frames: int) -> None:
        if gauge is self._gauge:
            now_s = self._timeline.now_s
            gauge.add(_Sample(frames, now_s, self._count_mbit()))
            self._timeline.at(now_s + gauge.plan.frame.duration_s, self._sample, gauge, frames + 1)
