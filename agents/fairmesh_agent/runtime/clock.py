"""Bounds on the offset between a node's clock and shared time, from round trips or a disciplined system clock."""

import math
import sys
import time
from collections.abc import Callable
from functools import cache
from typing import Any

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.protocol.messages import Lease, WallTime
from fairmesh_agent.runtime.slew import ReadClocks, read_clocks

Probe = Callable[[], tuple[float, float | None]]
"""Returns wall time minus monotonic time, and the kernel's bound on the wall clock's error, if it has one."""

_STEP_S = 1e-4  # slewing moves both clocks alike, so any larger change between them is a step
_MAX_CRYSTAL_ERROR = 500e-6  # the most that NTP corrects, so a daemon that does more is removing an offset
_SETTLING_S = 1.0
_TIME_ERROR = 5
_ROUNDING_S = 1e-7
_WALL_ROUNDING_S = 1e-6


@cache
def _adjtimex() -> tuple[Any, Any]:
    import ctypes

    class Timex(ctypes.Structure):
        _fields_ = (
            ("modes", ctypes.c_uint),
            ("offset", ctypes.c_long),
            ("freq", ctypes.c_long),
            ("maxerror", ctypes.c_long),
            ("rest", ctypes.c_byte * 512),
        )

    return ctypes.CDLL(None).adjtimex, ctypes.pointer(Timex())


def _kernel_error_s() -> float | None:
    if sys.platform != "linux":
        return None
    call, timex = _adjtimex()
    timex.contents.modes = 0  # only read
    return timex.contents.maxerror / 1e6 if 0 <= call(timex) < _TIME_ERROR else None


def probe_kernel() -> tuple[float, float | None]:
    # The error is read before and after, since a step or a correction may come between.
    before_s = _kernel_error_s()
    readings = [(time.monotonic_ns(), time.time_ns(), time.monotonic_ns()) for _ in range(3)]
    early, wall, late = min(readings, key=lambda reading: reading[2] - reading[0])
    after_s = _kernel_error_s()
    error_s = None if before_s is None or after_s is None else max(before_s, after_s) + (late - early) / 2e9
    return (wall - (early + late) // 2) / 1e9, error_s


class SystemClock:
    """The clock's error is `declared_error_s` if given, and otherwise the kernel's bound.

    A step proves that the declared error was wrong, before or after it. The declared error is then trusted again only
    once the clock steps back, or the kernel confirms it. Nor is it trusted while a daemon slews a larger error away.
    """

    def __init__(
        self, declared_error_s: float | None = None, probe: Probe = probe_kernel, clocks: ReadClocks = read_clocks
    ) -> None:
        if declared_error_s is not None and not 0 < declared_error_s <= 1:
            raise InputError(f"the system clock's error must be above 0 and at most 1 s, not {declared_error_s:g}")
        self.fault: str | None = None
        self.stepped_s = -math.inf
        """When a step was last noticed."""
        self._declared_error_s = declared_error_s
        self._probe, self._clocks = probe, clocks
        self._least_lead_s, self._most_lead_s = -math.inf, math.inf
        """What the monotonic clock's lead can be with no slew, projected back to steady time 0."""
        self._slewed_s = -math.inf
        self._trusted_offset_s = self._last_offset_s = probe()[0]

    def read(self, now_s: float) -> WallTime | None:
        """Return wall time minus steady time."""
        offset_s, error_s = self._probe()
        monotonic_s, steady_s = self._clocks()
        lead_s = monotonic_s - steady_s
        if abs(offset_s - self._last_offset_s) > _STEP_S:
            self.stepped_s = now_s
        self._last_offset_s = offset_s
        if (declared_s := self._declared_error_s) is None:
            self.fault = "the system clock is not synchronised" if error_s is None else None
        else:
            if is_confirmed := error_s is not None and error_s <= declared_s:
                self._trusted_offset_s = offset_s
            moved_s = abs(offset_s - self._trusted_offset_s)
            self.fault = None if moved_s <= _STEP_S else "the system clock was stepped"
            if self._is_slewed(lead_s, steady_s, declared_s) and not is_confirmed:
                self.fault = self.fault or "the system clock is being slewed by more than its declared error"
            error_s = error_s if self.fault else declared_s + moved_s
        return None if error_s is None else WallTime(offset_s + lead_s, error_s)

    def _is_slewed(self, lead_s: float, steady_s: float, declared_s: float) -> bool:
        low_s, high_s = lead_s + _MAX_CRYSTAL_ERROR * steady_s, lead_s - _MAX_CRYSTAL_ERROR * steady_s
        if max(self._least_lead_s - low_s, high_s - self._most_lead_s) > max(declared_s, _STEP_S):
            self._least_lead_s, self._most_lead_s, self._slewed_s = -math.inf, math.inf, steady_s
        self._least_lead_s, self._most_lead_s = max(self._least_lead_s, low_s), min(self._most_lead_s, high_s)
        return steady_s < self._slewed_s + _SETTLING_S


class SharedClock:
    """Bounds `shared time - local time` from below and above. Local time is on the steady clock.

    A message cannot arrive before it was sent, so each direction of an exchange bounds the offset from one side.
    All bounds loosen at the same rate, so only the best on each side is kept.

    No daemon corrects a steady clock for its crystal. So if the bounds contradict each other as a poor crystal would
    make them, the drift is taken to be twice as large from then on.
    """

    def __init__(self, max_drift_ppm: float, system_clock: SystemClock | None = None) -> None:
        self.wall_fault: str | None = None
        """Why the system clock could not be used."""
        self._system_clock = system_clock
        self._declared_drift = max_drift_ppm * 1e-6
        self.start_over()

    def start_over(self) -> None:
        """Shared time is now another clock."""
        self._drift = self._declared_drift
        self._forget()

    def _forget(self) -> None:
        # Bounds are projected back to local time 0, so that those of different ages compare.
        self._low_s = -math.inf
        self._high_s = math.inf
        self._low_at_s = self._high_at_s = 0.0
        self.offset_s: float | None = None

    def uncertainty_s(self, at_s: float) -> float:
        """Return the largest error of `offset_s` at a local time after the last exchange."""
        return (self._high_s - self._low_s) / 2 + self._drift * at_s

    def sure_until_s(self, error_s: float) -> float:
        """Return the local time at which the uncertainty passes `error_s`, if no exchange comes first."""
        spare_s = error_s - self.uncertainty_s(0.0)
        return spare_s / self._drift if self._drift else math.copysign(math.inf, spare_s)

    def observe(self, sent_s: float, shared_s: float, received_s: float, min_delay_s: float) -> bool:
        """Add one round trip. If it contradicts the bounds so far, forget them and return False."""
        return self.narrow(shared_s + min_delay_s - received_s, received_s, shared_s - min_delay_s - sent_s, sent_s)

    def narrow(self, low_s: float, low_at_s: float, high_s: float, high_at_s: float) -> bool:
        """Add a bound on each side, with the local time at which it held. Returns as `observe` does."""
        now_s = max(low_at_s, high_at_s)
        low_s, low_at_s = max((self._low_s, self._low_at_s), (low_s + self._drift * low_at_s - _ROUNDING_S, low_at_s))
        high_s = high_s - self._drift * high_at_s + _ROUNDING_S
        high_s, high_at_s = min((self._high_s, self._high_at_s), (high_s, high_at_s))
        if (overlap_s := low_s - high_s - 2 * self._drift * now_s) > 0:
            if overlap_s < (2 * _MAX_CRYSTAL_ERROR - self._drift) * abs(low_at_s - high_at_s):
                self._drift = min(2 * self._drift, 2 * _MAX_CRYSTAL_ERROR)
            self._forget()
            return False
        self._low_s, self._high_s, self._low_at_s, self._high_at_s = low_s, high_s, low_at_s, high_at_s
        self.offset_s = (low_s + high_s) / 2
        return True

    def take(self, lease: Lease, now_s: float) -> bool:
        """Add a lease's round trip, and the system clocks if both ends have a good one. Returns as `observe` does."""
        if not self.observe(lease.echo_s, lease.time_s, now_s, lease.min_delay_s):
            return False
        if self._system_clock is None:
            return True
        ours, theirs = self._system_clock.read(now_s), lease.wall
        self.wall_fault = self._system_clock.fault or (None if theirs else "the controller offers no system clock")
        # Across a step, such as a leap second, the two readings may count from different origins.
        if ours is None or theirs is None or lease.echo_s <= self._system_clock.stepped_s:
            return True
        offset_s = ours.offset_s - theirs.offset_s
        error_s = ours.error_s + theirs.error_s + self._drift * (now_s - lease.echo_s) + _WALL_ROUNDING_S
        if offset_s + error_s < lease.time_s - now_s or offset_s - error_s > lease.time_s - lease.echo_s:
            self.wall_fault = "the system clock disagrees with the controller's"
            return True
        return self.narrow(offset_s - error_s, now_s, offset_s + error_s, now_s)
