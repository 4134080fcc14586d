"""The `soapy` sensor on the real library and its real redpitaya module."""

import json
import math
import threading
import time
from contextlib import ExitStack, closing

import pytest
from scipy import stats

from fairmesh.testing import check_sensor
from fairmesh_agent.common.errors import FairmeshError
from fairmesh_agent.hardware.sensors import SENSORS
from fairmesh_agent.hardware.sensors.listening import QuietPeriods
from fairmesh_agent.hardware.sensors.soapy.library import Device, load
from fairmesh_agent.hardware.sensors.soapy.receiver import SoapyReceiver
from fairmesh_agent.hardware.sensors.soapy.settings import SoapySettings
from fairmesh_agent.protocol.messages import Band
from hardware.soapy.rates import in_theory, measured
from hardware.soapy.red_pitaya import NOISE_DBFS, RedPitaya
from sensors.watch import free_now, until

BANDS = {1: Band(1, 10, 0.05), 2: Band(2, 20, 0.05)}
QUICK = {"sample_rate_mhz": 0.25, "retune_us": 0, "buffer_us": 4000, "false_alarm_rate": 1e-9}


@pytest.fixture
def sense():
    with ExitStack() as stack:

        def opened(radio, bands=BANDS, quiet=True, **settings):
            sensor = stack.enter_context(closing(SENSORS.load("soapy")(device=radio.device, **QUICK | settings)))
            if quiet:
                sensor.quiet(0, math.inf)
            sensor.configure(bands)
            return sensor

        yield opened


def all_heard(sensor):
    until(lambda: not any("unsensed" in reason for reason in sensor.explain().values()))
    return free_now(sensor)


def test_the_command_finds_a_carrier_with_the_dongles_profile(radio, fairmesh):
    radio.carriers = lambda: {30.3e6: 0}
    changes = [f"sense_device={radio.device}", "sensors.sample_rate_mhz=1.25", "sensors.retune_us=0"]
    flags = [f"--set={change}" for change in (*changes, "sensors.false_alarm_rate=1e-9")]
    flags += ["--profile=rtl-sdr", "--channels=30-30.6", "--width=0.2", "--wait=30", "--json"]
    done = fairmesh("sense", *flags, program="fairmesh-agent")
    assert [channel["free"] for channel in json.loads(done.stdout)["channels"]] == [True, False, True], done.stdout


def test_detection_and_false_alarm_rates_agree_with_theory():
    for snr_db, (alarms, trials) in measured([-9, -9, -7, -7, -5, -5, -1], 150, false_alarm_rate=0.05).items():
        least, most = stats.binom.interval(1 - 1e-7, trials, in_theory(snr_db, 0.05))
        assert least <= alarms <= most, f"at an SNR of {snr_db} dB"


@pytest.mark.parametrize(("buffer_us", "free"), [(25_000, {2}), (0, {1})], ids=["dropped", "kept"])
def test_samples_of_the_channel_before_must_be_dropped(sense, buffer_us, free):
    # A look lasts as long as the lag: with shorter ones, stale samples may be of the same channel's last visit.
    with closing(RedPitaya(lambda: {10e6: 10}, lag_ms=20)) as radio:
        sensor = sense(radio, dwell_us=20_000, buffer_us=buffer_us, noise_floor_dbfs=NOISE_DBFS)
        all_heard(sensor)
        if buffer_us:
            for _ in range(30):
                assert free_now(sensor) == free
                time.sleep(0.01)
        else:  # the trap is real: the carrier shows on the wrong channel
            until(lambda: free_now(sensor) == free)
        sensor.close()


def test_it_keeps_the_contract_of_sensors(radio):
    radio.carriers = lambda: {10e6: 0}
    with closing(SENSORS.load("soapy")(device=radio.device, **QUICK)) as sensor:
        check_sensor(sensor, BANDS, free=[2], taken=[1], wait_s=30)


def test_a_frequency_that_the_device_silently_ignores_is_unsensed(radio, sense):
    sensor = sense(radio, {1: Band(1, 59, 0.05), 2: Band(2, 61, 0.05)})
    until(lambda: "does not tune" in sensor.explain()[2])
    assert until(lambda: free_now(sensor)) == {1}


def test_a_frequency_that_the_device_refuses_and_yet_reads_back_is_unsensed(radio, sense, monkeypatch):
    tune = load()["Device_setFrequency"]
    monkeypatch.setitem(load(), "Device_setFrequency", lambda *words: tune(*words) or -(19e6 < words[3] < 20.1e6))
    sensor = sense(radio)
    until(lambda: "does not tune" in sensor.explain()[2])
    assert until(lambda: free_now(sensor)) == {1}


def test_a_device_that_holds_samples_for_longer_than_buffer_us_frees_nothing(radio, sense, monkeypatch):
    monkeypatch.setitem(load(), "Device_getStreamMTU", lambda *_: 16384)
    sensor = sense(radio)
    with pytest.raises(FairmeshError, match=r"holds samples for 65536 us.*buffer_us=131072"):
        until(lambda: free_now(sensor))


def test_only_what_is_heard_in_quiet_periods_counts(radio, sense):
    radio.carriers = lambda: {} if time.monotonic() % 0.16 < 0.08 else {10e6: 20, 20e6: 20}
    sensor = sense(radio, quiet=False)
    time.sleep(0.2)
    assert not free_now(sensor)
    now = int(time.monotonic() / 0.16)
    for period in range(now, now + 250):
        sensor.quiet(period * 0.16, period * 0.16 + 0.08)
    assert all_heard(sensor) == {1, 2}
    for _ in range(40):
        assert free_now(sensor) == {1, 2}
        time.sleep(0.01)


def test_a_receiver_that_dies_frees_nothing_until_it_is_back(radio, sense):
    sensor = sense(radio)
    assert all_heard(sensor) == {1, 2}
    radio.unplugged = True
    with pytest.raises(FairmeshError, match="SoapySDR device"):
        until(lambda: free_now(sensor) is None)
    radio.unplugged = False
    until(lambda: "noise floor of" in sensor.explain()[2])
    assert all_heard(sensor) == {1, 2}


def test_the_stream_flows_again_after_a_backlog_has_filled_the_socket(radio):
    settings, quiet = SoapySettings(radio.device, sample_rate_mhz=1.25, buffer_us=1234), QuietPeriods()
    quiet.add(0, math.inf)
    for _ in range(3):
        with closing(Device(radio.device)) as device:
            device.start(settings.rate_hz, None, None, "")
            receiver = SoapyReceiver(device, settings, quiet, threading.Event())
            time.sleep(0.05)
            for _ in range(5):
                assert len(receiver.dwell()[0]) == settings.samples


def test_a_sample_rate_that_the_module_would_only_pretend_to_take_is_refused(radio, sense):
    sensor = sense(radio, sample_rate_mhz=1.0)
    with pytest.raises(FairmeshError, match=r"choose from .*1\.25"):
        until(lambda: free_now(sensor))
