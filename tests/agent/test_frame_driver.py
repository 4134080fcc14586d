import secrets
import time
from contextlib import ExitStack, closing

import pytest

from fairmesh.testing import check_frame_driver
from fairmesh_agent.common.errors import InputError
from fairmesh_agent.hardware.drivers.emulated import EmulatedDriver


@pytest.fixture
def radios(tmp_path):
    with ExitStack() as stack:

        def switch_on(node, kind=EmulatedDriver, **settings):
            driver = stack.enter_context(closing(kind(**{"air_folder": str(tmp_path / "air")} | settings, node=node)))
            driver.sockets()
            return driver

        yield switch_on


def tune(driver, peer, channel=1, radio=0):
    driver.activate(radio, channel, peer, time.monotonic(), time.monotonic() + 100)


def heard(driver):
    return [(received.radio, received.frame) for received in driver.receive()]


def until(condition):
    deadline_s = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline_s
        time.sleep(0.01)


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


def test_agents_of_one_controller_share_an_air_with_no_folder_named(radios):
    first, second = secrets.randbits(62), secrets.randbits(62)
    a, b, namesake = (radios(node, air_folder="") for node in "abb")
    sockets = b.sockets()
    a.join(first)
    namesake.join(second)
    assert not a.reaches("b")
    b.join(first)
    assert a.reaches("b")
    check_frame_driver(a, b)
    for driver, peer in ((a, "b"), (b, "a"), (namesake, "a")):
        tune(driver, peer)
    a.send(0, b"first")
    assert (heard(b), heard(namesake)) == ([(0, b"first")], [])
    a.join(second)
    a.send(0, b"second")
    assert (heard(b), heard(namesake)) == ([], [(0, b"second")])
    assert b.sockets() == sockets


def test_an_agent_that_replaces_another_takes_over_its_air(radios):
    mesh = secrets.randbits(62)
    a, old, new = (radios(node, air_folder="") for node in "abb")
    for driver in (a, old, new):
        driver.join(mesh)
    assert not new.reaches("a")
    old.close()
    until(lambda: new.reaches("a"))
    assert a.reaches("b")


def test_frames_are_lost_as_the_delivery_file_says_and_alike_for_a_seed(radios, tmp_path):
    path = tmp_path / "deliveries.txt"
    path.write_text("# the shed is far\nb a 0.5\na b 0 2\n'the roof' b 0\n")
    a = radios("a")

    def arrivals(b, channel):
        tune(a, "b", channel)
        tune(b, "a", channel)
        for number in range(400):
            a.send(0, number.to_bytes(2))
        return heard(b)

    runs = []
    for seed in (1, 1, 2):
        with closing(radios("b", delivery_file=str(path), seed=seed)) as b:
            assert not arrivals(b, 2)
            runs.append(arrivals(b, 1))
    assert runs[0] == runs[1] != runs[2]
    assert all(160 < len(run) < 240 for run in runs)
    b = radios("b", delivery_file=str(path))
    path.write_text("a b 0 2\na b 1\n")
    until(lambda: len(arrivals(b, 2)) == 400)


@pytest.mark.parametrize("line", ["a b", "a b 1.5", "a b nan", "a a 1", "a b 1 x", "a b 1 2 3", "'a b 1"])
def test_a_bad_line_of_deliveries_is_named(radios, tmp_path, line):
    (tmp_path / "bad.txt").write_text(f"a b 1\n{line}\n")
    with pytest.raises(InputError, match=r"bad\.txt, line 2: expected two nodes"):
        radios("a", delivery_file=str(tmp_path / "bad.txt"))


def test_a_frame_takes_its_latency_and_air_time_and_one_with_no_room_is_late(radios):
    a, b = (radios(node, latency_us=5000, frame_overhead_us=2000, rate_mbps=1) for node in "ab")
    tune(a, "b")
    tune(b, "a")
    sent_s, arrived = time.monotonic(), []
    for _ in range(3):
        a.send(0, bytes(1000))
    until(lambda: arrived.extend(b.receive()) or len(arrived) == 3)
    assert all(one.at_s >= sent_s + 0.005 + 0.01 * number for number, one in enumerate(arrived, 1))
    assert not a.late_frames()
    a.activate(0, 1, "b", sent_s, sent_s)
    a.send(0, b"late")
    assert a.late_frames() == {("b", 1): 1}
