"""Time limits for planning."""

import math
import time
from dataclasses import dataclass
from typing import Self


class OutOfTime(BaseException):
    """This is not an Exception, so that a plugin's `except Exception` lets it pass."""


@dataclass(frozen=True)
class Deadline:
    at_s: float = math.inf

    @classmethod
    def after(cls, seconds: float) -> Self:
        return cls(time.perf_counter() + seconds)

    @property
    def left_s(self) -> float:
        return max(0.0, self.at_s - time.perf_counter())

    @property
    def passed(self) -> bool:
        return time.perf_counter() >= self.at_s

    def check(self) -> None:
        if self.passed:
            raise OutOfTime

    def part(self, fraction: float) -> Self:
        """A deadline that leaves the rest of the time to later steps."""
        return self.after(self.left_s * fraction)
