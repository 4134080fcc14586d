"""What a controller tells agents about itself, and how long it defers to those that came before it."""

from dataclasses import dataclass

from fairmesh_agent.system_clock import SystemClock

_CLOCK_RATE_MARGIN = 1.01  # the earlier leases may have been timed by another clock


@dataclass
class Succession:
    """Until `open_s`, nodes may hold cells that this controller knows nothing of, so it grants no new one.

    No report shortens the wait: whatever an agent says it holds, another with its id may hold more.
    """

    incarnation: int
    timebase: int
    system_clock: SystemClock | None
    started_s: float
    earlier_lease_s: float
    """The longest lease that an earlier controller may have granted; 0 once none can be running."""

    @property
    def open_s(self) -> float:
        return self.started_s + self.earlier_lease_s * _CLOCK_RATE_MARGIN

    def wait_s(self, now_s: float) -> float:
        return max(0.0, self.open_s - now_s)
