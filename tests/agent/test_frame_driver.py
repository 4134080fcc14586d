import time
from contextlib import ExitStack, closing

import pytest

from fairmesh.testing import check_frame_driver
from fairmesh_agent.common.errors import InputError
from fairmesh_agent.hardware.drivers.emulated import EmulatedDriver


@pytest.fixture
def radios(tmp_path):
    with ExitStack() as stack:

        def switch_on(node, kind=EmulatedDriver):
            driver = stack.enter_context(closing(kind(air_folder=str(tmp_path / "air"), node=node)))
            driver.sockets()
            return driver

        yield switch_on


def tune(driver, peer, channel=1, radio=0):
    driver.activate(radio, channel, peer, time.monotonic(), time.monotonic() + 100)


def heard(driver):
    return [(received.radio, received.frame) for received in driver.receive()]


class Overruns(EmulatedDriver):
    def activate(self, radio, channel, peer, start_s, until_s):
        super().activate(radio, channel, peer, start_s, until_s + 100)


class NeverRetunes(EmulatedDriver):
    def activate(self, radio, channel, peer, start_s, until_s):
        super().activate(radio, 1, peer, start_s, until_s)


class Truncates(EmulatedDriver):
    def send(self, radio, frame):
        super().send(radio, frame[:1500])


class KeepsWallTime(EmulatedDriver):
    def receive(self):
        return [received._replace(at_s=time.time()) for received in super().receive()]


def test_the_emulated_driver_keeps_the_contract(radios):
    check_frame_driver(radios("a"), radios("b"))


@pytest.mark.parametrize(
    ("kind", "complaint"),
    [
        (Overruns, "after its window"),
        (NeverRetunes, "another channel"),
        (Truncates, "damaged"),
        (KeepsWallTime, "at_s"),
    ],
)
def test_the_contract_names_a_breach(radios, kind, complaint):
    with pytest.raises(AssertionError, match=complaint):
        check_frame_driver(radios("a", kind), radios("b", kind))


def test_a_frame_is_judged_by_the_tuning_when_it_was_sent(radios):
    name = "../no file/" + "é" * 300
    a, b = radios("a"), radios(name)
    tune(a, name)
    a.send(0, b"untuned")
    tune(b, "c")
    a.send(0, b"tuned to another node")
    tune(b, "a", radio=1)
    a.send(0, b"tuned alike")
    b.silence(1)
    a.send(0, b"silenced")
    assert heard(b) == [(1, b"tuned alike")]


def test_a_peer_that_is_absent_stalled_or_restarted_holds_nobody_up(radios, tmp_path):
    a = radios("a")
    tune(a, "b")
    a.send(0, b"to nobody")
    b = radios("b")
    tune(b, "a")
    frames = [(0, number.to_bytes(4) * 1000) for number in range(1000)]
    for _, frame in frames:
        a.send(0, frame)
    arrived = heard(b)
    assert 0 < len(arrived) < len(frames)
    assert arrived == frames[: len(arrived)]
    b.close()
    b = radios("b")
    tune(b, "a")
    a.send(0, b"finds the old pipe broken")
    a.send(0, b"again")
    assert heard(b)[-1] == (0, b"again")
    a.close()
    b.close()
    assert not list((tmp_path / "air").iterdir())


def test_two_agents_cannot_be_one_node(radios):
    radios("a")
    with pytest.raises(InputError, match="already has an agent for the node 'a'"):
        radios("a")
