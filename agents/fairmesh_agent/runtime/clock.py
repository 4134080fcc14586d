"""Keeps proven bounds on the offset between a node's clock and shared time."""

import math

from fairmesh_agent.protocol.messages import Lease
from fairmesh_agent.runtime.system_clock import SystemClock

_ROUNDING_S = 1e-7
_WALL_ROUNDING_S = 1e-6


class SharedClock:
    """Bounds `shared time - local time` from below and above.

    A message cannot arrive before it was sent, so each direction of an exchange bounds the offset from one side.
    All bounds loosen at the same rate, so the best one so far on each side is all there is to remember.
    """

    def __init__(self, max_drift_ppm: float, system_clock: SystemClock | None = None) -> None:
        self.wall_fault: str | None = None
        """Why the system clock could not be used."""
        self._system_clock = system_clock
        self._drift = max_drift_ppm * 1e-6
        self.forget()

    def forget(self) -> None:
        # Bounds are projected back to local time 0, so that those of different ages compare.
        self._low_s = -math.inf
        self._high_s = math.inf
        self.offset_s: float | None = None

    def uncertainty_s(self, at_s: float) -> float:
        """Return the largest error of `offset_s` at a local time after the last exchange."""
        return (self._high_s - self._low_s) / 2 + self._drift * at_s

    def observe(self, sent_s: float, shared_s: float, received_s: float, min_delay_s: float) -> bool:
        """Add one round trip. If it contradicts the bounds so far, forget them and return False."""
        return self.narrow(shared_s + min_delay_s - received_s, received_s, shared_s - min_delay_s - sent_s, sent_s)

    def narrow(self, low_s: float, low_at_s: float, high_s: float, high_at_s: float) -> bool:
        """Add a bound on each side, with the local time at which it held. Returns as `observe` does."""
        low_s = max(self._low_s, low_s + self._drift * low_at_s - _ROUNDING_S)
        high_s = min(self._high_s, high_s - self._drift * high_at_s + _ROUNDING_S)
        if low_s - high_s > 2 * self._drift * max(low_at_s, high_at_s):
            self.forget()
            return False
        self._low_s, self._high_s = low_s, high_s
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
