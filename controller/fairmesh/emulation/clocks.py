"""True time, which orders everything in a run, and each node's local clock."""

import heapq
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from random import Random
from typing import Any


class Timeline:
    """A queue of calls, each due at a true time. Calls that are due together run in the order of adding."""

    def __init__(self) -> None:
        self.now_s = 0.0
        """The time at which the running call was due. The real clock may be ahead of it."""
        self._calls: list[tuple[float, int, Callable[..., object], tuple[Any, ...]]] = []
        self._order = itertools.count()

    def at(self, due_s: float, call: Callable[..., object], *arguments: Any) -> None:
        heapq.heappush(self._calls, (due_s if due_s > self.now_s else self.now_s, next(self._order), call, arguments))

    def every(self, period_s: float, call: Callable[[], object], first_s: float) -> None:
        def repeat(count: int) -> None:
            call()
            self.at(first_s + (count + 1) * period_s, repeat, count + 1)

        self.at(first_s, repeat, 0)

    def next_due_s(self) -> float:
        return self._calls[0][0] if self._calls else math.inf

    def run_until(self, end_s: float) -> None:
        calls = self._calls
        while calls and calls[0][0] <= end_s:
            self.now_s, _, call, arguments = heapq.heappop(calls)
            call(*arguments)
        self.now_s = max(self.now_s, end_s)


@dataclass(frozen=True)
class NodeClock:
    """A node's monotonic clock, which is off by a fixed amount and runs at its own rate.

    A time daemon may also `slew` it by a fraction. In phases of `phase_s`, it then runs fast, plain, slow and plain.
    """

    offset_s: float = 0.0
    rate: float = 1.0
    slew: float = 0.0
    phase_s: float = 1.0

    @classmethod
    def draw(cls, random: Random, max_offset_s: float, max_drift_ppm: float, slew_ppm: float = 0.0) -> "NodeClock":
        offset_s, rate = random.uniform(-1, 1) * max_offset_s, 1 + random.uniform(-1, 1) * max_drift_ppm / 1e6
        if not slew_ppm:
            return cls(offset_s, rate)
        return cls(offset_s, rate, random.choice((-1, 1)) * slew_ppm / 1e6, random.uniform(0.5, 5))

    def readings(self, true_s: float) -> tuple[float, float]:
        """Return the monotonic and the steady time."""
        return self.local_s(true_s), self.offset_s + true_s * self.rate

    def local_s(self, true_s: float) -> float:
        steady_s = self.offset_s + true_s * self.rate
        return steady_s + self._lead_s(steady_s, 0.0) if self.slew else steady_s

    def true_s(self, local_s: float) -> float:
        steady_s = local_s - self._lead_s(local_s, self.slew) if self.slew else local_s
        return (steady_s - self.offset_s) / self.rate

    def _lead_s(self, at_s: float, own_slew: float) -> float:
        """Return the monotonic clock's lead at a time on the steady clock, or on the one that has `own_slew`."""
        at_s %= 4 * self.phase_s
        fast_s = min(at_s / (1 + own_slew), self.phase_s)
        slow_s = min(max(at_s - (2 + own_slew) * self.phase_s, 0) / (1 - own_slew), self.phase_s)
        return self.slew * (fast_s - slow_s)
