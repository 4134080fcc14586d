"""Smooths the readings of one signal. It stays where it is until they rule that out, so fading changes nothing."""

import math
from collections import deque
from dataclasses import dataclass, field
from statistics import fmean, median

STEP_DB = 1.5
"""Smaller changes are left to the margin."""
_DEVIATIONS = 4
_FADING_DB = 1.0
LASTING_READINGS, MAX_READINGS = 3, 60
"""In readings, of which a link in use has one each counting period."""


@dataclass(slots=True)
class Track:
    """One direction of a link on one channel, since its last change."""

    heard_s: float
    held_dbm: float | None = None
    """What plans are to go by. With no readings it is a guess, or an earlier controller's."""
    readings: deque[float] = field(default_factory=lambda: deque(maxlen=MAX_READINGS))

    @property
    def is_fading(self) -> bool:
        return len(self.readings) >= LASTING_READINGS and _spread_db(list(self.readings)) > _FADING_DB

    def add(self, dbm: float, assumed_dbm: float) -> bool:
        """Returns whether `held_dbm` has changed."""
        self.readings.append(dbm)
        before = self.held_dbm
        if len(self.readings) < LASTING_READINGS or (before is not None and abs(dbm - before) <= STEP_DB):
            return False
        values = list(self.readings)
        older, latest = values[:-LASTING_READINGS], values[-LASTING_READINGS:]
        if len(older) >= LASTING_READINGS:
            usual_dbm, band_db = median(older), max(STEP_DB, _DEVIATIONS * _spread_db(older))
            if max(latest) < usual_dbm - band_db or min(latest) > usual_dbm + band_db:
                values, self.readings = latest, deque(latest, MAX_READINGS)
        level_dbm, self.held_dbm = median(values), assumed_dbm if before is None else before
        if abs(level_dbm - self.held_dbm) > STEP_DB + _DEVIATIONS * _spread_db(values) / math.sqrt(len(values)):
            self.held_dbm = level_dbm
        return self.held_dbm != before


def _spread_db(values: list[float]) -> float:
    """The standard deviation."""
    mean = fmean(values)
    return math.sqrt(sum((value - mean) ** 2 for value in values) / (len(values) - 1))
