"""The USRP and SoapySDR flowgraphs in real GNU Radio, with the stand-ins of stand_ins.py for a B210 and a HackRF."""

import json
import subprocess
import time
from itertools import cycle
from pathlib import Path
from random import Random

import pytest
from structlog.testing import capture_logs

from control.deployment import until
from fairmesh_agent.hardware.drivers import DriverError
from fairmesh_agent.hardware.profile import Profile
from fairmesh_agent.protocol.messages import Band
from system import lacks

BANDS = {1: Band(1, 915.0, 0.5), 2: Band(2, 916.0, 0.5)}
# The long lead is for a busy machine.
FLAGS = {"b210": ["--radio=uhd", "--lead-ms=200"], "hackrf": ["--radio=soapy", "--sample-rate=8e6"]}


class Node:
    def __init__(self, process, driver, path):
        self.process, self.driver, self._path = process, driver, path

    def go_on_air(self, channel=1, peer="peer", for_s=60):
        self.driver.time_retune(0, channel)
        self.driver.activate(0, channel, peer, time.monotonic(), time.monotonic() + for_s)

    def reaches(self, other, frame):
        self.driver.send(0, frame)
        return other.driver.sockets()[0].poll(1500) and frame in [one.frame for one in other.driver.receive()]

    def suffer(self, fault):
        self._path.with_suffix(".fault").write_text(fault)

    def events(self, key):
        log = self._path.with_suffix(".log")
        lines = log.read_text().split("\n")[:-1] if log.exists() else []
        return [event for event in map(json.loads, lines) if key in event]

    def complaint(self):
        try:
            self.driver.check()
        except DriverError as error:
            return str(error)

    def late_frames(self):
        assert self.complaint() is None
        return self.driver.late_frames()


@pytest.fixture(scope="session")
def stand_ins(system_python):
    if subprocess.run([*system_python, "-c", "import SoapySDR"]).returncode:
        lacks("needs python3-soapysdr: run `make test-hardware`")
    return Path(__file__).with_name("stand_ins.py")


@pytest.fixture
def node(stand_ins, flowgraph, driver, air):
    """Start a device's flowgraph, and a driver with the gain of its shipped profile."""

    def start(name, device, *flags, **settings):
        process = flowgraph(name, *FLAGS[device], f"--device={air}/{name}", *flags, through=[stand_ins])
        shipped = {"gain_db": Profile(device, name, []).radios[0].settings["gain_db"]}
        started = Node(process, driver(name, **shipped | settings), air / name)
        started.driver.configure(BANDS, None)
        started.go_on_air()
        return started

    return start


@pytest.mark.parametrize("device", FLAGS)
def test_frames_up_to_full_size_cross_in_both_directions(node, device):
    a, b = (node(name, device, max_frame_bytes=4000) for name in "ab")
    for sender, listener, size in ((a, b, 1), (a, b, 4000), (b, a, 1600)):
        frame = Random(size).randbytes(size)
        until(lambda: sender.reaches(listener, frame))  # noqa: B023
    # A burst that reached a USRP in pieces would break whenever Python is busy between two of them.
    assert {event.get("pieces", 1) for event in a.events("samples")} == {1}


def test_each_burst_that_a_usrp_refuses_counts_once_as_late_on_its_link(node):
    a = node("a", "b210")

    def send(count):
        before = len(a.events("samples"))
        for _ in range(count):
            a.driver.send(0, bytes(200))
        until(lambda: len(a.events("samples")) == before + count)
        return sum(event["late"] for event in a.events("samples")[before:])

    by_chance = send(3)
    a.suffer("slow")
    a.go_on_air(2, "other")
    assert send(1) + send(1) == 2
    a.go_on_air(1, "third")
    until(lambda: a.late_frames()["other", 2] >= 2)
    assert a.late_frames() == {("other", 2): 2} | ({("peer", 1): by_chance} if by_chance else {})


def test_a_frame_that_the_flowgraph_drops_counts_as_late(node):
    a = node("a", "b210", latency_s=0.01)  # less than the lead
    a.driver.send(0, b"x")
    assert until(a.late_frames) == {("peer", 1): 1}
    assert not a.events("samples")


def test_a_b210_says_when_its_gain_is_faint_and_gets_no_channels_that_would_recalibrate_it(node, driver):
    a = node("a", "b210", gain_db=0)
    bands = {n: Band(n, mhz, 0.5) for n, mhz in enumerate([433, 868, 915, 968, 969, 2440])}
    with capture_logs() as logs:
        assert a.driver.configure(bands, None) == {1, 2, 3}
    assert [log["event"] for log in logs] == ["gnuradio.channels_left_out", "gnuradio.gain_low"]
    calibrations = a.events("calibrated")
    for channel in (1, 3, 2, 3, 1):
        a.go_on_air(channel)
    assert a.events("calibrated") == calibrations
    a.driver.close()
    assert driver("a", long_hops=True).configure(bands, None) == set(bands)


@pytest.mark.parametrize(("gain_db", "rx_gain_db"), [(40, 20), (10, 60)])
def test_each_of_a_hackrfs_amplifiers_is_on_only_if_its_own_gain_needs_it(node, gain_db, rx_gain_db):
    a = node("a", "hackrf", f"--rx-gain-db={rx_gain_db}", gain_db=gain_db)
    a.driver.send(0, b"x")
    until(lambda: a.events("samples"))
    a.go_on_air(2)
    states = {(event["receiving"], event["amplifier"]) for event in a.events("amplifier")}
    assert states == {(True, rx_gain_db > 51), (False, gain_db > 23)}


def test_a_burst_that_a_hackrf_cannot_finish_is_late_and_none_of_it_goes_out_on_the_next_channel(node):
    a = node("a", "hackrf")
    a.suffer("slow")
    a.go_on_air(for_s=1)
    a.driver.send(0, bytes(1600))
    assert until(a.late_frames) == {("peer", 1): 1}
    a.suffer("")
    a.go_on_air(2)
    before = len(a.events("samples"))
    a.driver.send(0, b"x")
    assert until(lambda: a.events("samples")[before:]) == [{"samples": 131072}]


@pytest.mark.parametrize("device", FLAGS)
@pytest.mark.parametrize("fault", ["sender dies", "receiver dies", "sender stalls", "receiver stalls"])
def test_a_radio_whose_thread_dies_or_whose_samples_stop_is_taken_out_of_service(node, device, fault):
    a = node("a", device, timeout_s=60)  # so the flowgraph must say so itself
    a.suffer(fault)
    a.driver.send(0, b"x")
    cause = {"sender stalls": "takes no samples", "receiver stalls": "gives no samples"}.get(fault, "has died")
    assert cause in until(a.complaint)
    with pytest.raises(DriverError, match=cause):
        a.driver.configure(BANDS, None)
    if fault.endswith("dies"):
        assert a.process.wait(30) == 1


def test_hopping_does_not_hide_that_a_usrp_gives_no_samples(node):
    a, channels = node("a", "b210"), cycle(BANDS)
    a.suffer("receiver stalls")
    with pytest.raises(DriverError, match="gives no samples"):
        until(lambda: a.go_on_air(next(channels)))
