"""The energy detector turns samples into findings, with no device or clock."""

import math
from collections import deque
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from itertools import cycle, pairwise
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fairmesh_agent.common.errors import FairmeshError
from fairmesh_agent.hardware.sensors.listening import EnergyFinding, decibels, unsensed
from fairmesh_agent.hardware.sensors.soapy.settings import SdrTuning, SoapySettings, Span, cover, passbands, references
from fairmesh_agent.protocol.messages import Band

_NEIGHBOURS = ((1, 4 / 9), (2, 1 / 36))  # how a Hann window correlates the powers of bins this far apart
_DWELLS_KEPT = 16
_AGREEMENT_SIGMAS = 4
_MAX_RISE = 2.0

_LOUDEST_FLOOR_DBFS = -15
_DEAF_DB = 6  # this far under a calibrated floor, the gain is not what it was
_MIN_EFFECTIVE_BINS = 30  # for a level to serve as the noise floor

_SLICE_HZ, _MIN_SLICE_BINS = 100e3, 64
_SLICES_SHARE = 0.01  # of the false alarms
_FULL_SCALE, _MAX_CLIPPED = 0.98, 0.001


class PowerLevel(NamedTuple):
    power: float
    """The mean over some bins, scaled so that white noise gives its power across the sample rate."""
    effective_bins: float
    """The number of independent values in that mean."""


class Periodogram:
    def __init__(self, samples: NDArray[np.complex64], centre_hz: float, rate_hz: float) -> None:
        if not np.isfinite(samples).all() or (samples == samples[0]).all():
            raise FairmeshError("the receiver sends samples that are constant or no numbers")
        self.is_clipped = np.mean(np.maximum(abs(samples.real), abs(samples.imag)) >= _FULL_SCALE) > _MAX_CLIPPED
        window = np.hanning(len(samples) + 1)[:-1]
        self._powers = np.abs(np.fft.fftshift(np.fft.fft(samples * window))) ** 2 / (window @ window)
        self._bin_hz = rate_hz / len(samples)
        self._first_hz = centre_hz - len(samples) // 2 * self._bin_hz

    def level(self, spans: Iterable[Span]) -> PowerLevel:
        chosen = np.zeros(len(self._powers), bool)
        for span in spans:
            low, high = (round((edge_hz - self._first_hz) / self._bin_hz) for edge_hz in span)
            chosen[low : max(high, low + 1)] = True
        bins = int(chosen.sum())
        overlap = sum(2 * share * int((chosen[apart:] & chosen[:-apart]).sum()) for apart, share in _NEIGHBOURS)
        return PowerLevel(float(self._powers[chosen].mean()), bins**2 / (bins + overlap))

    def slices(self, spans: Iterable[Span]) -> list[PowerLevel]:
        """Cut up spans so wide that their mean would drown a narrow signal, such as a wireless microphone's."""
        width_hz = max(_SLICE_HZ, _MIN_SLICE_BINS * self._bin_hz)
        edges = (np.linspace(low, high, int((high - low) / width_hz) + 1) for low, high in spans)
        levels = [self.level([span]) for edges_hz in edges for span in pairwise(edges_hz)]
        return levels if len(levels) > 1 else []


def threshold(level: PowerLevel, floor: PowerLevel, false_alarm_rate: float) -> float:
    """Return the ratio to the floor that noise exceeds at this rate: an F quantile, by Paulson's approximation."""
    z = -NormalDist().inv_cdf(false_alarm_rate)
    a, b = 1 / (9 * level.effective_bins), 1 / (9 * floor.effective_bins)
    square, linear, constant = (1 - b) ** 2 - z * z * b, (1 - a) * (1 - b), (1 - a) ** 2 - z * z * a
    return ((linear + math.sqrt(linear**2 - square * constant)) / square) ** 3


class NoiseFloor:
    """Averages the quietest frequency's recent level with those that agree, since the minimum alone is biased low.

    A receiver's noise hardly changes at a fixed gain, so the floor does not follow a signal that appears everywhere.
    """

    def __init__(self) -> None:
        self.level: PowerLevel | None = None
        self._places: dict[Hashable, deque[PowerLevel]] = {}
        self._ceiling = math.inf

    def __contains__(self, place: Hashable) -> bool:
        return place in self._places

    def note(self, place: Hashable, level: PowerLevel) -> None:
        if level.power > self._ceiling * (1 + _AGREEMENT_SIGMAS / math.sqrt(level.effective_bins)):
            return
        self._places.setdefault(place, deque(maxlen=_DWELLS_KEPT)).append(level)
        levels = [_pooled(dwells) for dwells in self._places.values()]
        least = min(levels)
        self.level = _pooled([other for other in levels if not clearly_below(least, other)])
        self._ceiling = min(self._ceiling, self.level.power * _MAX_RISE)


def clearly_below(low: PowerLevel, high: PowerLevel) -> bool:
    sigma = math.sqrt(1 / low.effective_bins + 1 / high.effective_bins)
    return math.log(high.power / low.power) > _AGREEMENT_SIGMAS * sigma


def _pooled(levels: Collection[PowerLevel]) -> PowerLevel:
    effective_bins = sum(level.effective_bins for level in levels)
    return PowerLevel(sum(level.power * level.effective_bins for level in levels) / effective_bins, effective_bins)


class Detector:
    """The caller visits `tunings` and passes the samples to `hear`. A channel is free if all its parts are."""

    def __init__(self, bands: Mapping[int, Band], settings: SoapySettings) -> None:
        self.bands = bands
        self._settings = settings
        self._tunings = cover(bands.values(), settings.rate_hz)
        self._references = references(bands.values(), settings)
        self._floor = NoiseFloor()
        self._margin = 10 ** (settings.margin_db / 10)
        self._parts: dict[int, dict[float, EnergyFinding]] = {channel: {} for channel in bands}

    def tunings(self) -> Iterator[SdrTuning]:
        """Forget the findings but keep the floor, so that a signal that began during an outage does not become it."""
        self._forget()
        yield from self._references
        turns = cycle(self._references)
        while self._tunings:
            yield from self._tunings
            if self._references:
                yield next(turns)

    def findings(self) -> dict[int, EnergyFinding]:
        """Return each channel's oldest part that is not free or, if all are free, its oldest part."""
        return {channel: min(parts.values()) for channel, parts in self._parts.items() if parts}

    def miss(self, tuning: SdrTuning) -> None:
        for channel in tuning.parts:
            reason = f"the device does not tune to {tuning.centre_hz / 1e6:g} MHz"
            self._parts[channel][tuning.centre_hz] = unsensed(reason)

    def hear(self, tuning: SdrTuning, actual_hz: float, samples: NDArray[np.complex64], at_s: float) -> None:
        heard = Periodogram(samples, actual_hz, self._settings.rate_hz)
        if not tuning.parts:
            for side, span in enumerate(passbands(actual_hz, self._settings.rate_hz)):
                self._floor.note((tuning.centre_hz, side), heard.level([span]))
        levels = {channel: heard.level(spans) for channel, spans in tuning.parts.items()}
        for channel, level in levels.items():
            self._check_floor((tuning.centre_hz, "channel", channel), level)
        for channel, level in levels.items():
            found = self._judge(level, heard.slices(tuning.parts[channel]), len(self._parts[channel]), at_s)
            if found.free and heard.is_clipped:
                found = EnergyFinding(False, at_s, "the receiver is overloaded, which hides signals: lower gain_db")
            self._parts[channel][tuning.centre_hz] = found

    def _check_floor(self, place: tuple[float, str, int], level: PowerLevel) -> None:
        """Use a channel as a noise reference if it is quieter than the floor: the references must hold signals."""
        if self._floor.level is None or level.effective_bins < _MIN_EFFECTIVE_BINS:
            return
        disproved = clearly_below(PowerLevel(level.power * self._margin, level.effective_bins / 2), self._floor.level)
        if disproved or place in self._floor:
            self._floor.note(place, level)
        if disproved:
            self._forget()

    def _judge(self, level: PowerLevel, slices: list[PowerLevel], parts: int, at_s: float) -> EnergyFinding:
        calibrated_dbfs = self._settings.noise_floor_dbfs
        floor = self._floor.level if calibrated_dbfs is None else PowerLevel(10 ** (calibrated_dbfs / 10), math.inf)
        if floor is None:
            return unsensed("the device tunes to no reference for the noise floor: set reference_mhz")
        floor_dbfs, above_db = decibels(floor.power), decibels(level.power / floor.power)
        if calibrated_dbfs is None and floor_dbfs > _LOUDEST_FLOOR_DBFS:
            reason = f"no noise floor: nowhere is quieter than {floor_dbfs:.1f} dBFS; lower gain_db"
            return EnergyFinding(False, at_s, reason)
        if calibrated_dbfs is not None and above_db < -_DEAF_DB and level.effective_bins >= _MIN_EFFECTIVE_BINS:
            return EnergyFinding(False, at_s, f"{-above_db:.1f} dB under noise_floor_dbfs: calibrate at this gain")
        part_rate = 1 - (1 - self._settings.false_alarm_rate) ** (1 / parts)
        limit_db = decibels(threshold(level, floor, part_rate) * self._margin)
        reason = f"{above_db:+.1f} dB from a noise floor of {floor_dbfs:.1f} dBFS; the threshold is {limit_db:+.1f} dB"
        if above_db <= limit_db and slices:
            loudest, slice_rate = max(slices), _SLICES_SHARE * part_rate / len(slices)
            # The margin counts twice, since the filter's ripple does not average out in a slice.
            peak_limit_db = decibels(threshold(loudest, floor, slice_rate) * self._margin**2)
            if (peak_db := decibels(loudest.power / floor.power)) > peak_limit_db:
                reason = f"a narrow signal is {peak_db:+.1f} dB from a noise floor of {floor_dbfs:.1f} dBFS"
                return EnergyFinding(False, at_s, f"{reason}; its threshold is {peak_limit_db:+.1f} dB")
        return EnergyFinding(above_db <= limit_db, at_s, reason)

    def _forget(self) -> None:
        for tuning in self._tunings:
            for channel in tuning.parts:
                self._parts[channel][tuning.centre_hz] = unsensed("not all of it has been heard in a quiet period yet")
