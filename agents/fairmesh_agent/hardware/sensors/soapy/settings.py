"""The `soapy` sensor's settings, and the tunings and quiet period that cover the channels."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.hardware import check_number
from fairmesh_agent.protocol.messages import Band, QuietPeriod

_RANGES = {
    "sample_rate_mhz": (0.01, 250),
    "gain_db": (-100, 200),
    "dwell_us": (10, 1e6),
    "retune_us": (0, 1e6),
    "buffer_us": (0, 1e6),
    "revisit_s": (0.05, 3600),
    "false_alarm_rate": (1e-9, 0.5),
    "margin_db": (0, 30),
    "noise_floor_dbfs": (-200, 0),
}
_SAMPLES = range(256, 2**20 + 1)

Span = tuple[float, float]

# Shares of the sample rate, from the centre. The DC spike lies within _INNER, and filters roll off beyond _OUTER.
_INNER, _OUTER = 0.02, 0.4
_MAX_TUNINGS = 2000
_REFERENCE_DISTANCES = (1, 4)  # in widths of the widest channel
_PERIOD_GAP_S = 0.25  # quiet periods are rounded up to whole slots, so many short ones waste time
_SLACK_US = 5000  # for reading in blocks, and for waking late


@dataclass(eq=False)
class SoapySettings:
    device: str
    """SoapySDR's arguments, such as "driver=rtlsdr,serial=1"."""
    sample_rate_mhz: float = 2.048
    gain_db: float | None = None
    antenna: str | None = None
    stream_args: str = ""
    dwell_us: float = 4000
    """How long one measurement listens."""
    retune_us: float = 5000
    """The time from the tune command until the receiver has settled."""
    buffer_us: float = 10_000
    """The longest delay before a sample from the antenna can be read."""
    revisit_s: float = 2.0
    """Every channel is sensed this often."""
    false_alarm_rate: float = 1e-4
    """The chance that noise alone marks a channel as taken, at each visit."""
    margin_db: float = 1.0
    """How far the noise may lie above the floor, which differs with frequency and temperature."""
    reference_mhz: Sequence[float] = ()
    """Where to measure the noise floor. By default, on both sides of the channels."""
    noise_floor_dbfs: float | None = None
    """A calibrated floor: the power of noise across the sample rate."""

    def __post_init__(self) -> None:
        for name, bounds in _RANGES.items():
            if getattr(self, name) is not None or name not in ("gain_db", "noise_floor_dbfs"):
                check_number(name, getattr(self, name), *bounds)
        for name in ("device", "antenna", "stream_args"):
            if not isinstance(getattr(self, name), str | None):
                raise InputError(f"{name} must be text, not {getattr(self, name)!r}")
        if not self.device:  # SoapySDR would take whichever it finds first, perhaps the node's own radio
            raise InputError('device must name one, such as "driver=rtlsdr": see `SoapySDRUtil --find`')
        if not isinstance(self.reference_mhz, list | tuple) or len(self.reference_mhz) > 16:
            raise InputError(f"reference_mhz must be a list of up to 16 frequencies, not {self.reference_mhz!r}")
        for frequency_mhz in self.reference_mhz:
            check_number("each of reference_mhz", frequency_mhz, 0.01, 1e6)
        if self.reference_mhz and self.noise_floor_dbfs is not None:
            raise InputError("reference_mhz has no meaning beside noise_floor_dbfs")
        if self.samples not in _SAMPLES:
            limits = f"from {_SAMPLES[0]} to {_SAMPLES[-1]}"
            raise InputError(f"dwell_us times sample_rate_mhz must give {limits} samples, not {self.samples}")

    @property
    def rate_hz(self) -> float:
        return self.sample_rate_mhz * 1e6

    @property
    def samples(self) -> int:
        return round(self.dwell_us * self.sample_rate_mhz)


class SdrTuning(NamedTuple):
    centre_hz: float
    parts: dict[int, list[Span]]
    """The spans of each channel that it covers, in Hz. A tuning with none is a reference for the noise floor."""


def passbands(centre_hz: float, rate_hz: float) -> list[Span]:
    inner_hz, outer_hz = _INNER * rate_hz, _OUTER * rate_hz
    return [(centre_hz - outer_hz, centre_hz - inner_hz), (centre_hz + inner_hz, centre_hz + outer_hz)]


def cover(bands: Collection[Band], rate_hz: float) -> list[SdrTuning]:
    """Choose tunings. Each starts at the lowest frequency not yet covered, so the next covers its DC spike."""
    left = [(band.low_mhz * 1e6, band.high_mhz * 1e6, band.channel) for band in bands]
    tunings: list[SdrTuning] = []
    while left:
        if len(tunings) == _MAX_TUNINGS:
            raise InputError(f"the channels need more than {_MAX_TUNINGS} tunings: raise sample_rate_mhz")
        tuning = SdrTuning(min(left)[0] + _OUTER * rate_hz, {})
        for from_hz, to_hz in passbands(tuning.centre_hz, rate_hz):
            rest = []
            for low_hz, high_hz, channel in left:
                if max(low_hz, from_hz) <= min(high_hz, to_hz):
                    tuning.parts.setdefault(channel, []).append((max(low_hz, from_hz), min(high_hz, to_hz)))
                rest += [(low_hz, min(high_hz, from_hz), channel), (max(low_hz, to_hz), high_hz, channel)]
            left = [span for span in rest if span[1] - span[0] > 1e-2]
        tunings.append(tuning)
    return tunings


def references(bands: Collection[Band], settings: SoapySettings) -> list[SdrTuning]:
    """Choose noise references outside the channels, so that a user who fills them all is not mistaken for noise."""
    if settings.noise_floor_dbfs is not None or not bands:
        return []
    centres_hz = [frequency_mhz * 1e6 for frequency_mhz in settings.reference_mhz]
    if not centres_hz:
        step_hz = max(band.width_mhz for band in bands) * 1e6 + settings.rate_hz
        low_hz, high_hz = min(band.low_mhz for band in bands) * 1e6, max(band.high_mhz for band in bands) * 1e6
        centres_hz = [hz for n in _REFERENCE_DISTANCES for hz in (low_hz - n * step_hz, high_hz + n * step_hz)]
    return [SdrTuning(centre_hz, {}) for centre_hz in centres_hz if centre_hz > 0]


def quiet_period_for(dwells: int, settings: SoapySettings) -> QuietPeriod:
    """Size the quiet period. Its first dwell is tuned beforehand, and the last one's samples must arrive within it."""
    at_a_time = math.ceil(dwells / max(1, settings.revisit_s // _PERIOD_GAP_S))
    step_us = settings.retune_us + settings.buffer_us + settings.dwell_us + _SLACK_US
    length_us = at_a_time * step_us - settings.retune_us + settings.buffer_us
    periods = math.ceil(dwells / at_a_time)
    if (needed_s := periods * length_us / 1e6) > settings.revisit_s / 2:
        raise InputError(
            f"sensing every channel takes {needed_s:.2f} s of silence, over half of revisit_s: "
            "raise that or sample_rate_mhz, or narrow bands_mhz"
        )
    return QuietPeriod(math.ceil(length_us), int(settings.revisit_s * 1e6 / periods))
