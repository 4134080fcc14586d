"""The steady clock, which no time daemon touches, and its conversion to the monotonic clock, which they slew.

Shared time is kept on steady clocks. Drivers, sensors, sleeps and the kernel's timestamps go by the monotonic one.
"""

import math
import sys
import time
from collections.abc import Callable

ReadClocks = Callable[[], tuple[float, float]]
"""Returns the monotonic and the steady time of one instant."""

_MAX_SLEW = 0.101
"""Linux lets a daemon change the tick by a tenth, and the frequency and the offset by 500 ppm each."""
_POLL_STEP_S = 0.001  # a wait is rounded up to this
_JITTER_S = 2e-5
_PROMPT_S = 5e-6
_TRIES = 5
_BASELINE_S = 0.004  # over less, the readings' jitter would show in the rate


def steady_s() -> float:
    """Return the time on `CLOCK_MONOTONIC_RAW`, or on the monotonic clock where that is all there is."""
    return time.clock_gettime(time.CLOCK_MONOTONIC_RAW) if sys.platform == "linux" else time.monotonic()


def read_clocks() -> tuple[float, float]:
    best = (math.inf, 0.0, 0.0)
    for _ in range(_TRIES):  # the process may be interrupted between two readings
        early_s, monotonic_s, late_s = steady_s(), time.monotonic(), steady_s()
        best = min(best, (late_s - early_s, monotonic_s, (early_s + late_s) / 2))
        if best[0] < _PROMPT_S:
            break
    return best[1:]


class Slew:
    """Converts steady times near the last `update` to monotonic ones. Without `read`, the two clocks are one."""

    def __init__(self, read: ReadClocks | None) -> None:
        self.steady_s = self._monotonic_s = -math.inf
        self._rate = 1.0
        """How fast the monotonic clock has run lately, against the steady one."""
        self._limit = _MAX_SLEW if read else 0.0
        """How far the rate may be from 1, at any moment and with no warning."""
        self._read = read
        self._baseline: tuple[float, float] | None = None

    def update(self, now_s: float) -> None:
        self._monotonic_s, self.steady_s = reading = self._read() if self._read else (now_s, now_s)
        if self._baseline is None:
            self._baseline = reading
        elif (passed_s := self.steady_s - self._baseline[1]) >= _BASELINE_S:
            rate = (self._monotonic_s - self._baseline[0]) / passed_s
            self._rate = min(max(rate, 1 - self._limit), 1 + self._limit)
            self._baseline = reading

    def expected_s(self, steady_s: float) -> float:
        return self._at_rate(steady_s, self._rate)

    def start_s(self, wanted_s: float, earliest_s: float) -> float:
        """Return when to begin: not before `wanted_s` if the slew goes on or ends, and never before `earliest_s`."""
        return max(self._at_rate(wanted_s, max(self._rate, 1)), self._at_rate(earliest_s, 1 + self._limit))

    def end_s(self, wanted_s: float) -> float:
        """Return when to end: not after `wanted_s` if the slew goes on or ends.

        A fast clock so gives a shorter window. It also paces frames too fast, and then they still fit.
        """
        return self._at_rate(wanted_s, min(self._rate, 1))

    def next_check_s(self, until_s: float, latest_s: float) -> float:
        """Return when to ask `would_overrun`: just before a slew that began now could first carry `until_s` too far."""
        safe_s = self._at_rate(latest_s, 1 - self._limit)
        is_worthwhile = self._read and until_s > safe_s > self._monotonic_s + 2 * _POLL_STEP_S
        return safe_s - _POLL_STEP_S if is_worthwhile else math.inf

    def would_overrun(self, until_s: float, latest_s: float) -> bool:
        """Whether the clock has slowed, so that the monotonic time `until_s` now lies past the steady `latest_s`."""
        return self._read is not None and until_s > self.expected_s(latest_s) + _JITTER_S

    def _at_rate(self, steady_s: float, rate: float) -> float:
        return self._monotonic_s + (steady_s - self.steady_s) * rate if self._read else steady_s
