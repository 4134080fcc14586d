"""Proven bounds on the offset between a node's clock and shared time."""

import math

_ROUNDING_S = 1e-7


class SharedClock:
    """Bounds `shared time - local time` from below and above.

    A message cannot arrive before it was sent, so each direction of an exchange bounds the offset from one side.
    All bounds loosen at the same rate, so the best one so far on each side is all there is to remember.
    """

    def __init__(self, max_drift_ppm: float) -> None:
        self._drift = max_drift_ppm * 1e-6
        self.forget()

    def forget(self) -> None:
        # Kept as at local time 0, which makes bounds of different ages comparable.
        self._low_s = -math.inf
        self._high_s = math.inf
        self.offset_s: float | None = None

    def uncertainty_s(self, at_s: float) -> float:
        """The most that `offset_s` can be wrong by, at a local time after the last exchange."""
        return (self._high_s - self._low_s) / 2 + self._drift * at_s

    def observe(self, sent_s: float, shared_s: float, received_s: float, min_delay_s: float) -> bool:
        """Take in one exchange. False if it disproves the bounds so far, which are then forgotten."""
        low_s = max(self._low_s, shared_s + min_delay_s - received_s + self._drift * received_s - _ROUNDING_S)
        high_s = min(self._high_s, shared_s - min_delay_s - sent_s - self._drift * sent_s + _ROUNDING_S)
        if low_s - high_s > 2 * self._drift * received_s:
            self.forget()
            return False
        self._low_s, self._high_s = low_s, high_s
        self.offset_s = (low_s + high_s) / 2
        return True
