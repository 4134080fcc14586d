"""The statistics of energy detection."""

import math
from collections import deque
from collections.abc import Hashable, Iterable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fairmesh_agent.common.errors import FairmeshError
from fairmesh_agent.hardware.sensors.soapy.tunings import Span

_NEIGHBOURS = ((1, 4 / 9), (2, 1 / 36))  # how a Hann window correlates the powers of bins this far apart
_LOOKS_KEPT = 16
_AGREEMENT_SIGMAS = 4
_MAX_RISE = 2.0


class Level(NamedTuple):
    power: float
    """The mean over some bins, scaled so that white noise gives its power across the sample rate."""
    worth: float
    """How many independent values it is worth."""


class Periodogram:
    def __init__(self, samples: NDArray[np.complex64], centre_hz: float, rate_hz: float) -> None:
        if not np.isfinite(samples).all() or (samples == samples[0]).all():
            raise FairmeshError("the receiver sends samples that are constant or no numbers")
        window = np.hanning(len(samples) + 1)[:-1]
        self._powers = np.abs(np.fft.fftshift(np.fft.fft(samples * window))) ** 2 / (window @ window)
        self._bin_hz = rate_hz / len(samples)
        self._first_hz = centre_hz - len(samples) // 2 * self._bin_hz

    def level(self, spans: Iterable[Span]) -> Level:
        chosen = np.zeros(len(self._powers), bool)
        for span in spans:
            low, high = (round((edge_hz - self._first_hz) / self._bin_hz) for edge_hz in span)
            chosen[low : max(high, low + 1)] = True
        bins = int(chosen.sum())
        overlap = sum(2 * share * int((chosen[apart:] & chosen[:-apart]).sum()) for apart, share in _NEIGHBOURS)
        return Level(float(self._powers[chosen].mean()), bins**2 / (bins + overlap))


def threshold(level: Level, floor: Level, false_alarm_rate: float) -> float:
    """The ratio to the floor that noise exceeds so often: a quantile of F, by Paulson's cube-root approximation."""
    z = -NormalDist().inv_cdf(false_alarm_rate)
    a, b = 1 / (9 * level.worth), 1 / (9 * floor.worth)
    square, linear, constant = (1 - b) ** 2 - z * z * b, (1 - a) * (1 - b), (1 - a) ** 2 - z * z * a
    return ((linear + math.sqrt(linear**2 - square * constant)) / square) ** 3


class NoiseFloor:
    """The quietest place's recent level, pooled with those that agree with it: the least alone would be biased low.

    A receiver's own noise hardly changes at a fixed gain, so the floor does not follow a signal that comes everywhere.
    """

    def __init__(self) -> None:
        self.level: Level | None = None
        self._places: dict[Hashable, deque[Level]] = {}
        self._ceiling = math.inf

    def __contains__(self, place: Hashable) -> bool:
        return place in self._places

    def note(self, place: Hashable, level: Level) -> None:
        if level.power > self._ceiling * (1 + _AGREEMENT_SIGMAS / math.sqrt(level.worth)):
            return
        self._places.setdefault(place, deque(maxlen=_LOOKS_KEPT)).append(level)
        levels = [_pooled(looks) for looks in self._places.values()]
        least = min(levels)
        self.level = _pooled([other for other in levels if not clearly_below(least, other)])
        self._ceiling = min(self._ceiling, self.level.power * _MAX_RISE)


def clearly_below(low: Level, high: Level) -> bool:
    return math.log(high.power / low.power) > _AGREEMENT_SIGMAS * math.sqrt(1 / low.worth + 1 / high.worth)


def _pooled(levels: deque[Level] | list[Level]) -> Level:
    worth = sum(level.worth for level in levels)
    return Level(sum(level.power * level.worth for level in levels) / worth, worth)
