"""The driver and the example flowgraph. What they send is judged by the samples on the air."""

import os
import signal
import subprocess
import time
from random import Random

import numpy as np
import pytest
import zmq

from control.deployment import until
from fairmesh_agent.hardware.drivers import DriverError, OverrunError
from fairmesh_agent.hardware.drivers.gnuradio import pmt
from fairmesh_agent.protocol.messages import Band

BANDS = {1: Band(1, 914.5, 0.5), 2: Band(2, 915.0, 0.5), 3: Band(3, 915.5, 0.5)}
CENTRE_HZ, SAMPLE_RATE = 915e6, 2e6
FRAME = Random(1).randbytes(200)


def go_on_air(driver, channel, for_s=60):
    driver.time_retune(0, channel)
    now_s = time.monotonic()
    driver.activate(0, channel, "peer", now_s, now_s + for_s)


def heard(driver, within_s=0.1):
    driver.sockets()[0].poll(within_s * 1000)
    return [received.frame for received in driver.receive()]


def crosses(sender, listener, frame=FRAME):
    sender.send(0, frame)
    return frame in heard(listener, 0.3)


def complaint(call, *arguments):
    try:
        call(*arguments)
    except DriverError as error:
        return error


def stall(process):
    process.send_signal(signal.SIGSTOP)
    os.waitpid(process.pid, os.WUNTRACED)


class Analyser:
    """Reads a flowgraph's bursts off the air. It starts once one of the driver's has reached it."""

    def __init__(self, socket, air, process, driver):
        self._socket = socket
        socket.subscribe(b"")
        socket.connect(f"ipc://{air}/{process.pid}.air")
        go_on_air(driver, 2)
        until(lambda: driver.send(0, b"") or socket.poll(50))
        driver.send(0, FRAME)
        while len(self.burst()) < 64 * len(FRAME):
            pass

    def burst(self):
        assert self._socket.poll(30_000)
        return np.frombuffer(self._socket.recv(), np.complex64, offset=8)


@pytest.fixture
def analysed(flowgraph, driver, air):
    with zmq.Context.instance().socket(zmq.SUB) as socket:

        def set_up(**settings):
            process = flowgraph("a")
            a = driver("a", **settings)
            a.configure(BANDS, None)
            return process, a, Analyser(socket, air, process, a)

        yield set_up


def test_the_samples_lie_within_the_commanded_channel_at_the_commanded_gain(analysed):
    _, a, analyser = analysed(gain_db=-6)
    for channel in (1, 3, 2, 1):
        go_on_air(a, channel)
        a.send(0, FRAME)
        burst = analyser.burst()
        power = abs(np.fft.fft(burst)) ** 2
        off_hz = CENTRE_HZ + np.fft.fftfreq(len(burst), 1 / SAMPLE_RATE) - BANDS[channel].centre_mhz * 1e6
        assert abs(np.average(off_hz, weights=power)) < 5e3
        assert power[abs(off_hz) <= 250e3].sum() > 0.999 * power.sum()
        assert 10 * np.log10(np.mean(abs(burst) ** 2)) == pytest.approx(-6, abs=0.1)


def test_a_frame_after_a_pause_is_not_held_back_by_the_scheduler(flowgraph, driver):
    """GNU Radio would rest the idle source from 0.2 to 0.45 s after a frame. A busy machine only costs more tries."""
    flowgraph("a"), flowgraph("b")
    a, b, frames = driver("a"), driver("b"), Random(2)
    for one in (a, b):
        one.configure(BANDS, None)
        go_on_air(one, 1, for_s=120)

    def crosses_after_a_pause():
        if not crosses(a, b, frames.randbytes(20)):
            return False
        time.sleep(0.21)
        a.send(0, frame := frames.randbytes(20))
        return frame in heard(b, 0.15)

    until(crosses_after_a_pause)


def test_frames_cross_only_between_radios_on_one_channel(flowgraph, driver):
    flowgraph("a", "--error-hz=10e3")
    flowgraph("b", "--error-hz=-10e3")
    a, b = driver("a"), driver("b")
    unusable = {4: Band(4, 2412, 20), 5: Band(5, 915, 0.2)}
    assert a.configure(BANDS | unusable, None) == b.configure(BANDS, None) == set(BANDS)
    for sender, listener, channel in ((a, b, 1), (b, a, 2)):
        go_on_air(sender, channel)
        for listened in BANDS:
            go_on_air(listener, listened)
            frame = bytes([channel, listened]) * 50
            if listened == channel:
                for one in (b"\0", bytes(sender.max_frame_bytes), frame):
                    until(lambda: crosses(sender, listener, one))  # noqa: B023
            else:
                assert not crosses(sender, listener, frame)


def test_nothing_is_sent_outside_a_transmit_window(analysed):
    _, a, analyser = analysed()
    now_s = time.monotonic()
    for start_s, until_s in ((now_s + 60, now_s + 70), (now_s, now_s), (now_s, now_s + 0.005)):
        a.activate(0, 2, "peer", start_s, until_s)
        a.send(0, FRAME)
    go_on_air(a, 2)
    a.silence(0)
    a.send(0, FRAME)
    go_on_air(a, 2)
    a.send(0, b"")
    assert len(analyser.burst()) < 64 * len(FRAME)


def test_a_stalled_flowgraph_is_reported_and_sends_nothing_late(analysed):
    process, a, analyser = analysed(timeout_s=1)
    go_on_air(a, 2, for_s=0.5)
    stall(process)
    a.send(0, FRAME)
    assert "does not answer" in str(until(lambda: complaint(a.check)))
    with pytest.raises(DriverError, match="does not answer"):
        go_on_air(a, 2)
    process.send_signal(signal.SIGCONT)
    until(lambda: not complaint(a.configure, BANDS, None))
    go_on_air(a, 2)
    a.send(0, b"")
    assert len(analyser.burst()) < 64 * len(FRAME)

    stall(process)
    now_s = time.monotonic()
    a.activate(0, 1, "peer", now_s, now_s + 60)
    assert isinstance(complaint(a.check), OverrunError)
    process.send_signal(signal.SIGCONT)
    a.send(0, FRAME)
    go_on_air(a, 1)
    a.send(0, b"")
    assert len(analyser.burst()) < 64 * len(FRAME)


def test_a_dead_flowgraph_is_reported_and_its_successor_is_read_back(flowgraph, driver):
    process = flowgraph("a")
    a = driver("a")
    a.configure(BANDS, None)
    go_on_air(a, 1)
    process.kill()
    assert "does not answer" in str(until(lambda: complaint(a.check)))
    # Like many a device, this one takes the nearest frequency that it has, and says nothing.
    flowgraph("a", "--air-centre-mhz=916")
    until(lambda: "was told 914.5 MHz, and reads back 915.25 MHz" in str(complaint(go_on_air, a, 1)))
    assert a.configure(BANDS, None) == {3}


def test_gnu_radio_reads_our_messages_and_we_read_its(system_python):
    values = [None, True, -(2**31), 2**40, 0.1, "é", b"\0\xff", ({"freq": 9e8}, b"x"), {"a": {"b": 1}, "c": None}]
    script = """
import sys, pmt
for line in sys.stdin:
    value = pmt.deserialize_str(bytes.fromhex(line))
    print(pmt.serialize_str(value).hex(), pmt.write_string(value))
"""
    ours = "\n".join(pmt.encode(value).hex() for value in values)
    lines = subprocess.check_output([*system_python, "-c", script], input=ours, encoding="utf-8").splitlines()
    assert [pmt.decode(bytes.fromhex(line.split()[0])) for line in lines] == values
    assert [line.split()[1] for line in lines[:6]] == ["()", "#t", str(-(2**31)), str(2**40), "0.1", "é"]
