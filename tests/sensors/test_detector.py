"""The energy detector on made-up samples, with no device."""

from itertools import islice

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fairmesh_agent.common.errors import FairmeshError, InputError
from fairmesh_agent.hardware.sensors import SENSORS
from fairmesh_agent.hardware.sensors.soapy.detector import Detector
from fairmesh_agent.hardware.sensors.soapy.settings import SoapySettings
from fairmesh_agent.protocol.messages import Band

SETTINGS = SoapySettings("none", sample_rate_mhz=1, dwell_us=2048, false_alarm_rate=1e-9)
PAIR = {1: Band(1, 100, 0.3), 2: Band(2, 100.5, 0.3)}


def free_after(detector, looks, noise_db=lambda centre_hz: -60, carrier_hz=0):
    chance = np.random.default_rng(1)
    for tuning in islice(detector.tunings(), looks):
        samples = chance.standard_normal(2 * SETTINGS.samples).view(complex) / np.sqrt(2) + 10  # with a DC spike
        if abs(cycles := (carrier_hz - tuning.centre_hz) / SETTINGS.rate_hz) < 0.5:
            samples += 2 * np.exp(2j * np.pi * cycles * np.arange(SETTINGS.samples))
        detector.hear(tuning, tuning.centre_hz, samples * 10 ** (noise_db(tuning.centre_hz) / 20), 0)
    return {channel for channel, found in detector.findings().items() if found.free}


@settings(max_examples=40)
@given(width_mhz=st.floats(0.02, 4), place=st.floats(0, 1))
def test_a_carrier_is_found_anywhere_in_a_channel_of_any_width(width_mhz, place):
    bands = {1: Band(1, 100, width_mhz), 2: Band(2, 100.05 + width_mhz, width_mhz)}
    carrier_hz = (bands[1].low_mhz + place * width_mhz) * 1e6
    assert free_after(Detector(bands, SETTINGS), 22, carrier_hz=carrier_hz) == {2}


def tv_channel_is_free(seed, carrier_hz=0.0, amplitude=0.0, limit=np.inf):
    """Judge 8 MHz as the dongle's profile does, in noise at -40 dBFS. A carrier's amplitude is relative to that."""
    dongle, chance = SoapySettings("none"), np.random.default_rng(seed)
    detector = Detector({1: Band(1, 498, 8)}, dongle)
    for tuning in islice(detector.tunings(), 12):
        samples = chance.standard_normal(2 * dongle.samples).view(complex) / np.sqrt(2)
        if abs(cycles := (carrier_hz - tuning.centre_hz) / dongle.rate_hz) < 0.5:
            samples += amplitude * np.exp(2j * np.pi * cycles * np.arange(dongle.samples))
        detector.hear(tuning, tuning.centre_hz, np.clip(samples.view(float) / 100, -limit, limit).view(complex), 0)
    return detector.findings()[1].free


@settings(max_examples=25)
@given(seed=st.integers(0, 1000), carrier_mhz=st.floats(494.01, 501.99))
def test_a_narrow_signal_that_hardly_moves_a_wide_channels_mean_takes_it(seed, carrier_mhz):
    assert tv_channel_is_free(seed)
    assert not tv_channel_is_free(seed, carrier_mhz * 1e6, 0.45)  # about 1 dB on the mean of a tuning


def test_a_channel_is_not_free_while_a_neighbour_drives_the_receiver_to_full_scale():
    assert tv_channel_is_free(1, 493.9e6, 50, limit=1)
    assert not tv_channel_is_free(1, 493.9e6, 98, limit=1)


def test_a_signal_that_fills_every_channel_is_not_taken_for_noise():
    assert not free_after(Detector(PAIR, SETTINGS), 12, lambda hz: -50 if 99e6 < hz < 102e6 else -60)


def test_the_floor_does_not_follow_a_signal_that_comes_everywhere():
    detector = Detector(PAIR, SETTINGS)
    assert free_after(detector, 12) == {1, 2}
    assert not free_after(detector, 300, lambda _: -50)


def test_signals_on_the_references_do_not_hide_a_weaker_one_while_a_channel_is_empty():
    bands = {1: Band(1, 100, 0.3), 2: Band(2, 102, 0.3)}
    detector = Detector(bands, SETTINGS)
    assert free_after(detector, 12, lambda hz: -50 if 100e6 < hz < 101e6 else -60 if 102e6 < hz < 103e6 else -40) == {2}


def test_a_receiver_in_overload_or_sending_zeros_frees_nothing():
    detector = Detector(PAIR, SETTINGS)
    assert not free_after(detector, 12, lambda _: -5)
    tuning = next(detector.tunings())
    with pytest.raises(FairmeshError, match="constant"):
        detector.hear(tuning, tuning.centre_hz, np.zeros(SETTINGS.samples, np.complex64), 0)


@pytest.mark.parametrize(
    "change", [{"device": ""}, {"false_alarm_rate": 0}, {"dwell_us": 20}, {"gain_db": "high"}, {"reference_mhz": 5}]
)
def test_a_bad_setting_is_named(change):
    with pytest.raises(InputError, match=next(iter(change))):
        SENSORS.load("soapy")(**{"device": "driver=null"} | change)
