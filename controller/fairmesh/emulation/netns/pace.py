"""Warns during a run if the machine falls behind the real clock."""

from collections.abc import Callable

from fairmesh.results.notes import is_notable
from fairmesh.results.trace import Trace

_CHECK_PERIOD_S = 2.0
_REPEAT_AFTER_S = 30.0


class LagMonitor:
    def __init__(self, trace: Trace, late_s: Callable[[], float]) -> None:
        self._trace = trace
        self._late_s = late_s
        self._checked_s = self._late_before_s = self._next_warning_s = 0.0

    def check(self, now_s: float) -> None:
        if now_s < self._checked_s + _CHECK_PERIOD_S:
            return
        late_s = self._late_s()
        fraction = min(1.0, (late_s - self._late_before_s) / (now_s - self._checked_s))
        self._checked_s, self._late_before_s = now_s, late_s
        if is_notable(fraction) and now_s >= self._next_warning_s:
            self._next_warning_s = now_s + _REPEAT_AFTER_S
            self._trace.emit(now_s, "run.behind", late_fraction=round(fraction, 6))
