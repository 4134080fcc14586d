"""What each router has delivered lately, for whoever watches a run."""

import math
from collections.abc import Callable, Mapping

from fairmesh.emulation.clocks import Timeline
from fairmesh.model.plan import Plan

_LEAST_GAP_S = 0.5
_MOST_WINDOWS = 8


class RecentRates:
    """Overlapping windows of exactly one frame, since traffic arrives in bursts that repeat with the frame."""

    def __init__(
        self, timeline: Timeline, count_mbit: Callable[[], Mapping[str, float]], read_plan: Callable[[], Plan | None]
    ) -> None:
        self.mbps: dict[str, float] | None = None
        """Of the last window to have closed."""
        self._timeline, self._count_mbit, self._read_plan = timeline, count_mbit, read_plan
        self._opened_s = 0.0
        timeline.at(0.0, self._await_window)

    def _await_window(self) -> None:
        now_s, gap_s = self._timeline.now_s, _LEAST_GAP_S
        if plan := self._read_plan():
            # In the middle of a slot, where no clock's error can add or drop a turn.
            slot_s, frame_s = plan.frame.slot_us / 1e6, plan.frame.duration_s
            self._timeline.at((math.floor(now_s / slot_s) + 1.5) * slot_s, self._open, frame_s)
            gap_s = max(gap_s, frame_s / _MOST_WINDOWS)
        self._timeline.at(now_s + gap_s, self._await_window)

    def _open(self, frame_s: float) -> None:
        now_s = self._timeline.now_s
        self._timeline.at(now_s + frame_s, self._close, now_s, self._count_mbit())

    def _close(self, opened_s: float, before_mbit: Mapping[str, float]) -> None:
        if opened_s > self._opened_s:  # not so if the frame has shrunk meanwhile
            self._opened_s, length_s = opened_s, self._timeline.now_s - opened_s
            self.mbps = {node: (mbit - before_mbit[node]) / length_s for node, mbit in self._count_mbit().items()}
