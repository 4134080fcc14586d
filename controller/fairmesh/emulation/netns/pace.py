"""Says so while the run goes on, if the machine falls behind the real clock."""

from collections.abc import Callable

from fairmesh.results.notes import is_notable
from fairmesh.results.trace import Trace

_STRETCH_S = 2.0
_QUIET_S = 30.0
"""How long after saying it once not to say it again."""


class LagMonitor:
    def __init__(self, trace: Trace, late_s: Callable[[], float]) -> None:
        self._trace = trace
        self._late_s = late_s
        self._checked_s = self._late_before_s = self._quiet_until_s = 0.0

    def check(self, now_s: float) -> None:
        if now_s < self._checked_s + _STRETCH_S:
            return
        late_s = self._late_s()
        fraction = min(1.0, (late_s - self._late_before_s) / (now_s - self._checked_s))
        self._checked_s, self._late_before_s = now_s, late_s
        if is_notable(fraction) and now_s >= self._quiet_until_s:
            self._quiet_until_s = now_s + _QUIET_S
            self._trace.emit(now_s, "run.behind", late_fraction=round(fraction, 6))
