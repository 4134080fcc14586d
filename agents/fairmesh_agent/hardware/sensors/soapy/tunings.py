"""Where to tune so as to hear every part of every channel, and how much silence that takes."""

import math
from collections.abc import Collection
from typing import NamedTuple

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.hardware.sensors.soapy.settings import SoapySettings
from fairmesh_agent.protocol.messages import Band, QuietPeriod

Span = tuple[float, float]

# As shares of the sample rate, from the centre: the DC spike lies within one, and filters roll off beyond the other.
_INNER, _OUTER = 0.02, 0.4
_MAX_TUNINGS = 2000
_REFERENCE_DISTANCES = (1, 4)  # in widths of the widest channel
_PERIOD_GAP_S = 0.25  # each quiet period is rounded up to whole slots, so many short ones are dear
_SLACK_US = 5000  # for reading in blocks, and for waking late


class Tuning(NamedTuple):
    centre_hz: float
    parts: dict[int, list[Span]]
    """What it hears of each channel, in hertz. A tuning with none is a reference for the noise floor."""


def windows(centre_hz: float, rate_hz: float) -> list[Span]:
    inner_hz, outer_hz = _INNER * rate_hz, _OUTER * rate_hz
    return [(centre_hz - outer_hz, centre_hz - inner_hz), (centre_hz + inner_hz, centre_hz + outer_hz)]


def cover(bands: Collection[Band], rate_hz: float) -> list[Tuning]:
    """Each tuning starts at the lowest frequency not yet heard, so the next one hears what its DC spike hid."""
    left = [(band.low_mhz * 1e6, band.high_mhz * 1e6, band.channel) for band in bands]
    tunings: list[Tuning] = []
    while left:
        if len(tunings) == _MAX_TUNINGS:
            raise InputError(f"the channels need more than {_MAX_TUNINGS} tunings: raise sample_rate_mhz")
        tuning = Tuning(min(left)[0] + _OUTER * rate_hz, {})
        for from_hz, to_hz in windows(tuning.centre_hz, rate_hz):
            rest = []
            for low_hz, high_hz, channel in left:
                if max(low_hz, from_hz) <= min(high_hz, to_hz):
                    tuning.parts.setdefault(channel, []).append((max(low_hz, from_hz), min(high_hz, to_hz)))
                rest += [(low_hz, min(high_hz, from_hz), channel), (max(low_hz, to_hz), high_hz, channel)]
            left = [span for span in rest if span[1] - span[0] > 1e-2]
        tunings.append(tuning)
    return tunings


def references(bands: Collection[Band], settings: SoapySettings) -> list[Tuning]:
    """Outside the channels, so that a user who fills them all is not taken for noise."""
    if settings.noise_floor_dbfs is not None or not bands:
        return []
    centres_hz = [frequency_mhz * 1e6 for frequency_mhz in settings.reference_mhz]
    if not centres_hz:
        step_hz = max(band.width_mhz for band in bands) * 1e6 + settings.rate_hz
        low_hz, high_hz = min(band.low_mhz for band in bands) * 1e6, max(band.high_mhz for band in bands) * 1e6
        centres_hz = [
            hz for steps in _REFERENCE_DISTANCES for hz in (low_hz - steps * step_hz, high_hz + steps * step_hz)
        ]
    return [Tuning(centre_hz, {}) for centre_hz in centres_hz if centre_hz > 0]


def hush_for(looks: int, settings: SoapySettings) -> QuietPeriod:
    """The first look of a period is tuned beforehand, and the last one's samples must arrive before it ends."""
    at_a_time = math.ceil(looks / max(1, settings.revisit_s // _PERIOD_GAP_S))
    look_us = settings.retune_us + settings.buffer_us + settings.dwell_us + _SLACK_US
    length_us = at_a_time * look_us - settings.retune_us + settings.buffer_us
    periods = math.ceil(looks / at_a_time)
    if (needed_s := periods * length_us / 1e6) > settings.revisit_s / 2:
        raise InputError(
            f"sensing every channel takes {needed_s:.2f} s of silence, over half of revisit_s: "
            "raise that or sample_rate_mhz, or narrow bands_mhz"
        )
    return QuietPeriod(math.ceil(length_us), int(settings.revisit_s * 1e6 / periods))
