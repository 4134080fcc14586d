"""Reads a wall clock that chrony, PTP or GPS disciplines, as a second source of shared time."""

import math
import sys
import time
from collections.abc import Callable
from functools import cache
from typing import Any

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.protocol.messages import WallTime

Probe = Callable[[], tuple[float, float | None]]
"""Returns wall time minus monotonic time, and the kernel's bound on the wall clock's error, if it has one."""

_STEP_S = 1e-4  # slewing moves both clocks alike, so any larger change between them is a step
_TIME_ERROR = 5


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
    once the clock steps back, or the kernel confirms it.
    """

    def __init__(self, declared_error_s: float | None = None, probe: Probe = probe_kernel) -> None:
        if declared_error_s is not None and not 0 < declared_error_s <= 1:
            raise InputError(f"the system clock's error must be above 0 and at most 1 s, not {declared_error_s:g}")
        self.fault: str | None = None
        self.stepped_s = -math.inf
        """When a step was last noticed."""
        self._declared_error_s = declared_error_s
        self._probe = probe
        self._trusted_offset_s = self._last_offset_s = probe()[0]

    def read(self, now_s: float) -> WallTime | None:
        offset_s, error_s = self._probe()
        if abs(offset_s - self._last_offset_s) > _STEP_S:
            self.stepped_s = now_s
        self._last_offset_s = offset_s
        if (declared_s := self._declared_error_s) is None:
            self.fault = "the system clock is not synchronised" if error_s is None else None
        else:
            if error_s is not None and error_s <= declared_s:
                self._trusted_offset_s = offset_s
            moved_s = abs(offset_s - self._trusted_offset_s)
            self.fault = None if moved_s <= _STEP_S else "the system clock was stepped"
            error_s = error_s if self.fault else declared_s + moved_s
        return None if error_s is None else WallTime(offset_s, error_s)
