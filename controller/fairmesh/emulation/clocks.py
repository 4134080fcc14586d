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
    """A node's monotonic clock, which is off by a fixed amount and runs at its own rate."""

    offset_s: float = 0.0
    rate: float = 1.0

    @classmethod
    def draw(cls, random: Random, max_offset_s: float, max_drift_ppm: float) -> "NodeClock":
        return cls(random.uniform(-1, 1) * max_offset_s, 1 + random.uniform(-1, 1) * max_drift_ppm / 1e6)

    def local_s(self, true_s: float) -> float:
        return self.offset_s + true_s * self.rate

    def true_s(self, local_s: float) -> float:
        return (local_s - self.offset_s) / self.rate
