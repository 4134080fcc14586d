"""An agent that knows when its slots only repeat, so that a simulated clock need not wake it for each of them."""

import math

from fairmesh_agent.protocol.messages import Grid
from fairmesh_agent.runtime.core import AgentCore
from fairmesh_agent.runtime.timetable import LocalCell, Revision, Timetable

_SAME_OFFSET_S = 1e-10


class RoutineCore(AgentCore):
    """Decides exactly as its base class. In a *routine* it tunes in each slot as it did a frame before.

    Only a message or a change in the sensor's reading can end a routine before `routine_until_s`. The node must have
    no bank of radios, no quiet period and no slewed clock.
    """

    routine_since_s = math.inf
    """Every window that began after this belongs to the routine."""
    _basis: tuple[Revision, frozenset[int]] | None = None
    _basis_offset_s = 0.0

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

    def next_duty_s(self) -> float:
        """In a routine, return when there is next more to do than to tune: to report, or to read the counters."""
        assert self._timetable
        assert self._slot_us
        if (reading_us := self._counters.next_reading_us(self._slot_us[1])) is None:
            return self._report_due_s
        reading_s = self._begins_s(reading_us + -reading_us % self._timetable.current.slot_us)
        return min(self._report_due_s, max(reading_s, self._slot_due_s))

    def skip_slots(self, now_s: float) -> None:
        """In a routine, pass over the slots that are over, up to the next duty at most. Then `tick` as usual."""
        assert self._timetable
        assert self._slot_us
        revision = self._timetable.current
        start_us = round((now_s + self._basis_offset_s + revision.guard_s / 2) * 1e6)
        start_us -= start_us % revision.slot_us
        if self._begins_s(start_us) > now_s:
            start_us -= revision.slot_us
        if start_us > self._slot_us[1]:
            self._slot_us = start_us - revision.slot_us, start_us
            self.next_deadline_s = self._slot_due_s = self._begins_s(start_us)

    def _begins_s(self, start_us: int) -> float:
        """Return when the radios are tuned for a slot, which is as the window before it ends."""
        assert self._timetable
        return start_us / 1e6 - (self._clock.offset_s or 0.0) - self._timetable.current.guard_s / 2

    def _begin_slot(self, timetable: Timetable, now_s: float) -> None:
        super()._begin_slot(timetable, now_s)
        if self.routine_until_s() <= now_s:
            self._basis, self._basis_offset_s = (timetable.current, self._spectrum.usable), self._clock.offset_s or 0.0
            self.routine_since_s = self._slot_due_s

    def _keep_on_air(self, cells: list[LocalCell]) -> None:
        super()._keep_on_air(cells)
        self._basis = None
