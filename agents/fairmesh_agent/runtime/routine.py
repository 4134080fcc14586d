"""An agent that knows when its slots only repeat, so that a simulated clock need not wake it for each of them."""

import math

from fairmesh_agent.protocol.codec import encode, hand_over
from fairmesh_agent.protocol.messages import Grid, Report, Schedule
from fairmesh_agent.runtime.core import SENSING_GAP_S, AgentCore
from fairmesh_agent.runtime.timetable import LocalCell, Revision, Timetable

_SAME_OFFSET_S = 1e-10


class RoutineCore(AgentCore):
    """Decides exactly as its base class. In a *routine* it tunes in each slot as it did a frame before.

    Only a message or a change in the sensor's reading can end a routine before `routine_until_s`. A schedule wakes a
    sleeper, but nothing else does. The node must have no bank of radios, no quiet period and no slewed clock.
    """

    routine_since_s = math.inf
    """Every window that began after this belongs to the routine."""
    _basis: tuple[Revision, frozenset[int]] | None = None
    _basis_offset_s = 0.0
    _slept_in: tuple[tuple[int, int], float] | None = None
    """While asleep, the last slot that was begun, and when its window ended."""

    @property
    def is_asleep(self) -> bool:
        return self._slept_in is not None

    @property
    def grid(self) -> Grid | None:
        return self._timetable.current.grid if self._timetable else None

    def routine_until_s(self) -> float:
        """Return a time up to which the routine holds, or minus infinity if there is none."""
        timetable, offset_s = self._timetable, self._clock.offset_s
        if timetable is None or offset_s is None or self._slot_us is None:
            return -math.inf
        revision = timetable.current
        if (
            self.silent
            or self._confined
            or self._slot_unfinished
            or not self._clock_fit
            or revision is not timetable.newest
            or self._slot_us[0] < revision.start_us
            or self._basis != (revision, self._spectrum.usable)
            or abs(offset_s - self._basis_offset_s) > _SAME_OFFSET_S
        ):
            return -math.inf
        # Windows shrink once the clock is less sure than half the guard time.
        sure_until_s = self._clock.sure_until_s(revision.guard_s / 2)
        until_s = min(revision.until_us / 1e6 - offset_s, sure_until_s, self._spectrum.next_release_s)
        return until_s - 2 * revision.slot_us / 1e6

    @property
    def next_duty_s(self) -> float:
        """While asleep, this replaces `next_deadline_s`: when to report, or to read the counters."""
        return min(self._report_due_s, self._slot_due_s)

    def sleep(self) -> None:
        """In a routine, begin no more slots, except those at which the counters are read."""
        assert self._timetable
        assert self._slot_us
        self._slept_in = self._slot_us, self._slot_due_s
        if (start_us := self._counters.next_reading_us(self._slot_us[1])) is None:
            self._slot_due_s = math.inf
        else:
            self._move_on_to(start_us + -start_us % self._timetable.current.slot_us)

    def wake(self, now_s: float) -> None:
        """Be where an agent that had never slept would be, by beginning the slot that is under way."""
        slept_in, self._slept_in = self._slept_in, None
        if not (slept_in and (timetable := self._timetable)):
            return
        self._slot_us, self._slot_due_s = slept_in
        revision, sensed_s = timetable.current, self._slew.steady_s
        start_us = round((now_s + self._basis_offset_s + revision.guard_s / 2) * 1e6)
        start_us -= start_us % revision.slot_us
        self._move_on_to(start_us - revision.slot_us if self._begins_s(start_us) > now_s else start_us)
        if (due_s := self._slot_due_s) <= now_s:
            sensed_s = max(sensed_s, due_s)
            self._slew.update(due_s)
            if self._spectrum.sense(due_s):
                self._report_soon(now_s)
            self._begin_slot(timetable, due_s)
            self._slew.update(sensed_s)
        sensing_due_s = now_s + SENSING_GAP_S - max(0.0, now_s - sensed_s) % SENSING_GAP_S
        self.next_deadline_s = min(self.next_duty_s, sensing_due_s)

    def _move_on_to(self, start_us: int) -> None:
        """Make this slot the next to begin, unless it has begun."""
        assert self._timetable
        assert self._slot_us
        if start_us > self._slot_us[1]:
            self._slot_us = start_us - self._timetable.current.slot_us, start_us
            self._slot_due_s = self._begins_s(start_us)

    def _begins_s(self, start_us: int) -> float:
        """Return when the radios are tuned for a slot, which is as the window before it ends."""
        assert self._timetable
        return start_us / 1e6 - (self._clock.offset_s or 0.0) - self._timetable.current.guard_s / 2

    def _encode(self, report: Report) -> bytes:
        """Only a simulated clock lets an agent sleep, and its reports then differ in nothing but their figures."""
        return hand_over(report) if self._slept_in else encode(report)

    def _take_schedule(self, schedule: Schedule, now_s: float) -> None:
        self.wake(now_s)
        super()._take_schedule(schedule, now_s)

    def _begin_slot(self, timetable: Timetable, now_s: float) -> None:
        super()._begin_slot(timetable, now_s)
        if self.routine_until_s() <= now_s:
            self._basis, self._basis_offset_s = (timetable.current, self._spectrum.usable), self._clock.offset_s or 0.0
            self.routine_since_s, self._slept_in = self._slot_due_s, None
        elif self._slept_in:
            self.sleep()

    def _keep_on_air(self, cells: list[LocalCell]) -> None:
        super()._keep_on_air(cells)
        self._basis = None
