"""From samples to findings, with no device and no clock."""

import math
from collections.abc import Iterator, Mapping
from itertools import cycle

import numpy as np
from numpy.typing import NDArray

from fairmesh_agent.hardware.sensors.listening import Finding, decibels, unsensed
from fairmesh_agent.hardware.sensors.soapy.energy import Level, NoiseFloor, Periodogram, clearly_below, threshold
from fairmesh_agent.hardware.sensors.soapy.settings import SoapySettings
from fairmesh_agent.hardware.sensors.soapy.tunings import Tuning, cover, references, windows
from fairmesh_agent.protocol.messages import Band

_LOUDEST_FLOOR_DBFS = -15
_DEAF_DB = 6  # this far under a calibrated floor, the gain is not what it was
_LEAST_WORTH = 30  # of a level that may stand for the floor


class Detector:
    """Visit `tunings` in turn, and tell it what was heard at each. A channel is free if every part of it is."""

    def __init__(self, bands: Mapping[int, Band], settings: SoapySettings) -> None:
        self.bands = bands
        self._settings = settings
        self._tunings = cover(bands.values(), settings.rate_hz)
        self._references = references(bands.values(), settings)
        self._floor = NoiseFloor()
        self._margin = 10 ** (settings.margin_db / 10)
        self._parts: dict[int, dict[float, Finding]] = {channel: {} for channel in bands}

    def tunings(self) -> Iterator[Tuning]:
        """Starts afresh, but for the floor: a signal that came while the device was away must not become it."""
        self._forget()
        yield from self._references
        turns = cycle(self._references)
        while self._tunings:
            yield from self._tunings
            if self._references:
                yield next(turns)

    def findings(self) -> dict[int, Finding]:
        """For each channel, its oldest part among those that are not free, or else among all."""
        return {channel: min(parts.values()) for channel, parts in self._parts.items() if parts}

    def miss(self, tuning: Tuning) -> None:
        for channel in tuning.parts:
            reason = f"the device does not tune to {tuning.centre_hz / 1e6:g} MHz"
            self._parts[channel][tuning.centre_hz] = unsensed(reason)

    def hear(self, tuning: Tuning, actual_hz: float, samples: NDArray[np.complex64], at_s: float) -> None:
        heard = Periodogram(samples, actual_hz, self._settings.rate_hz)
        if not tuning.parts:
            for side, span in enumerate(windows(actual_hz, self._settings.rate_hz)):
                self._floor.note((tuning.centre_hz, side), heard.level([span]))
        levels = {channel: heard.level(spans) for channel, spans in tuning.parts.items()}
        for channel, level in levels.items():
            self._check_floor((tuning.centre_hz, "channel", channel), level)
        for channel, level in levels.items():
            self._parts[channel][tuning.centre_hz] = self._judge(level, len(self._parts[channel]), at_s)

    def _check_floor(self, place: tuple[float, str, int], level: Level) -> None:
        """A channel that is quieter than the floor shows that the references hold signals, and stands in for them."""
        if self._floor.level is None or level.worth < _LEAST_WORTH:
            return
        disproved = clearly_below(Level(level.power * self._margin, level.worth / 2), self._floor.level)
        if disproved or place in self._floor:
            self._floor.note(place, level)
        if disproved:
            self._forget()

    def _judge(self, level: Level, parts: int, at_s: float) -> Finding:
        calibrated_dbfs = self._settings.noise_floor_dbfs
        floor = self._floor.level if calibrated_dbfs is None else Level(10 ** (calibrated_dbfs / 10), math.inf)
        if floor is None:
            return unsensed("the device tunes to no reference for the noise floor: set reference_mhz")
        floor_dbfs, above_db = decibels(floor.power), decibels(level.power / floor.power)
        if calibrated_dbfs is None and floor_dbfs > _LOUDEST_FLOOR_DBFS:
            return Finding(False, at_s, f"no noise floor: nowhere is quieter than {floor_dbfs:.1f} dBFS; lower gain_db")
        if calibrated_dbfs is not None and above_db < -_DEAF_DB and level.worth >= _LEAST_WORTH:
            return Finding(False, at_s, f"{-above_db:.1f} dB under noise_floor_dbfs: calibrate at this gain")
        part_rate = 1 - (1 - self._settings.false_alarm_rate) ** (1 / parts)
        limit_db = decibels(threshold(level, floor, part_rate) * self._margin)
        reason = f"{above_db:+.1f} dB from a noise floor of {floor_dbfs:.1f} dBFS; the threshold is {limit_db:+.1f} dB"
        return Finding(above_db <= limit_db, at_s, reason)

    def _forget(self) -> None:
        for tuning in self._tunings:
            for channel in tuning.parts:
                self._parts[channel][tuning.centre_hz] = unsensed("not all of it has been heard in a quiet period yet")
