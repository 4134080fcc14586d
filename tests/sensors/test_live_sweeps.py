"""The `sweep` sensor on a running command, a growing file and a pipe."""

import os
import time
from contextlib import ExitStack, closing
from datetime import datetime

import pytest

from fairmesh_agent.common.errors import FairmeshError, InputError
from fairmesh_agent.hardware.sensors import SENSORS
from fairmesh_agent.protocol.messages import Band
from sensors.watch import free_now, until

BANDS = {1: Band(1, 100.5, 1), 2: Band(2, 101.5, 1)}


def line(taken, age_s=0):
    stamp = datetime.fromtimestamp(time.time() - age_s).strftime("%Y-%m-%d, %H:%M:%S")
    values = ", ".join("-30.00" if channel == taken else "-60.00" for channel in BANDS for _ in range(4))
    return f"{stamp}, 100000000, 102000000, 250000.00, 4096, {values}\n"


@pytest.fixture
def sense():
    with ExitStack() as stack:

        def opened(**settings):
            settings = {"hears_mesh": False, "sweep_s": 5, "revisit_s": 60} | settings
            sensor = stack.enter_context(closing(SENSORS.load("sweep")(**settings)))
            sensor.configure(BANDS)
            return sensor

        yield opened


@pytest.fixture
def log(tmp_path):
    with (tmp_path / "sweep.csv").open("a", buffering=1) as file:
        yield file


def test_a_file_is_followed_as_it_grows_and_when_it_is_replaced(sense, log, tmp_path):
    sensor = sense(file=log.name)
    log.write(line(taken=1))
    assert until(lambda: free_now(sensor)) == {2}
    (tmp_path / "next.csv").write_text(line(taken=2))
    (tmp_path / "next.csv").replace(log.name)
    until(lambda: free_now(sensor) == {1})


def test_a_pipe_is_read_and_a_line_waits_for_its_end(sense, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    sensor = sense(file=str(tmp_path / "pipe"))
    with (tmp_path / "pipe").open("wb", buffering=0) as pipe:
        pipe.write(line(taken=1).encode()[:-5])
        time.sleep(0.15)
        assert not free_now(sensor)
        pipe.write(b"0.00\n")
        assert until(lambda: free_now(sensor)) == {2}


def test_a_signal_that_comes_to_fill_the_sweep_is_not_taken_for_a_new_floor(sense, log):
    sensor = sense(file=log.name)
    log.write(line(taken=1))
    assert until(lambda: free_now(sensor)) == {2}
    log.write(line(taken=1).replace("-60.00", "-54.00"))
    until(lambda: "whole sweep has risen" in sensor.explain()[2])
    assert not free_now(sensor)


def test_findings_lapse_when_lines_stop(sense, log):
    log.write(line(taken=1))
    sensor = sense(file=log.name)
    until(lambda: free_now(sensor))
    assert not sensor.read(frozenset(BANDS), time.monotonic() + sensor.max_age_s).free


@pytest.mark.parametrize(("age_s", "cause"), [(600, "stale"), (-600, "in the future")])
def test_a_line_of_another_time_does_not_count(sense, log, age_s, cause):
    log.write(line(1, age_s))
    sensor = sense(file=log.name)
    until(lambda: cause in sensor.explain()[2])
    assert not free_now(sensor)


def test_only_sweeps_within_a_quiet_period_count(sense, log):
    sensor = sense(file=log.name, hears_mesh=True)
    assert sensor.quiet_period.length_us > 2 * 5e6
    now_s = time.monotonic()
    sensor.quiet(now_s - 40, now_s - 20)
    log.write(line(taken=1, age_s=18))  # begins in the quiet, and ends after it
    until(lambda: "quiet period" in sensor.explain()[2])
    log.write(line(taken=2, age_s=25) + line(taken=1))
    assert until(lambda: free_now(sensor)) == {1}


def test_a_tool_that_dies_frees_nothing_and_its_last_words_are_told(sense, tmp_path):
    script = 'printf "$0"; until [ -e "$1" ]; do sleep 0.02; done; echo usb_claim_interface error >&2; exit 1'
    sensor = sense(command=["sh", "-c", script, line(taken=1), str(tmp_path / "die")])
    assert until(lambda: free_now(sensor)) == {2}
    (tmp_path / "die").touch()
    with pytest.raises(FairmeshError, match=r"sh has ended.*usb_claim_interface"):
        until(lambda: free_now(sensor) is None)


def test_the_tool_ends_with_the_sensor(sense, tmp_path):
    sensor = sense(command=["sh", "-c", 'echo $$ >"$1"; printf "$0"; exec sleep 60', line(1), str(tmp_path / "pid")])
    until(lambda: free_now(sensor))
    sensor.close()
    with pytest.raises(ProcessLookupError):
        os.kill(int((tmp_path / "pid").read_text()), 0)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({}, "give one of"),
        ({"command": "rtl_power -i 1"}, "list of words"),
        ({"command": ["no-such-sweeper"]}, "not installed"),
        ({"file": "sweep.csv", "revisit_s": 2}, "revisit_s must be at least"),
        ({"recording": "no-such-sweep.csv"}, "no-such-sweep.csv: No such file"),
    ],
)
def test_bad_settings_are_refused_at_once(settings, cause):
    with pytest.raises(InputError, match=cause):
        SENSORS.load("sweep")(**settings)
