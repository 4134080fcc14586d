import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fairmesh_agent.hardware.drivers import RadioDriver
from fairmesh_agent.hardware.sensors import Reading, Sensor
from fairmesh_agent.protocol.codec import encode
from fairmesh_agent.protocol.messages import Grid, Hop, Lease, Schedule, Turns
from fairmesh_agent.runtime.clock import SharedClock
from fairmesh_agent.runtime.core import AgentCore

BOOT = 7
SCHEDULE = Schedule(
    boot=BOOT,
    incarnation=1,
    revision=1,
    phase="commit",
    epoch=1,
    start_us=0,
    until_us=3_000_000,
    channels=(1, 2),
    grid=Grid(slot_us=20_000, guard_us=2_000, frame_slots=1),
    turns=(Turns(radio=0, channel=1, peer="roof", slots=(1,)),),
    forwarding=(Hop("shed", "roof", 4.0),),
)


class Bench(Sensor, RadioDriver):
    """An agent that has had one lease and `SCHEDULE`. Its clock is shared time, though it cannot know that."""

    def __init__(self, round_trip_s=0.0, min_delay_s=0.0):
        self.now_s, self.wakeups, self.windows = 0.0, 0, []
        self.sense = lambda now_s: Reading(frozenset({1, 2}), now_s)
        self.core = AgentCore("shed", BOOT, self, self, 0.0)
        self.reports = self.core.tick(0.0)
        self.lease = Lease(BOOT, 1, 0.0, round_trip_s / 2, 1, 3_000_000, 0.5, min_delay_s)
        self.now_s = round_trip_s
        self.hear(self.lease, SCHEDULE)

    def activate(self, radio, channel, peer, start_s, until_s):
        self.windows.append([start_s, until_s])

    def silence(self, radio):
        self.windows[-1][1] = min(self.windows[-1][1], self.now_s)

    def read(self, channels, now_s):
        return self.sense(now_s)

    def hear(self, *messages):
        for message in messages:
            self.reports += self.core.receive(encode(message), self.now_s)
        return self

    def run_to(self, end_s):
        while self.core.next_deadline_s <= end_s:
            self.now_s = self.core.next_deadline_s
            self.reports += self.core.tick(self.now_s)
            self.wakeups += 1
        self.now_s = end_s
        return self

    def report(self):
        return msgpack.unpackb(self.reports[-1])


def test_a_transmit_window_is_the_slot_less_half_the_guard_at_each_end():
    bench = Bench().run_to(2)
    assert bench.windows[10] == pytest.approx([0.201, 0.219])
    assert bench.wakeups - len(bench.reports) <= 100
    assert bench.core.forwarding == {"shed": (Hop("shed", "roof", 4.0),)}


def test_windows_narrow_as_the_clock_grows_unsure():
    assert Bench(round_trip_s=0.003).run_to(1).windows[10] == pytest.approx([0.2015, 0.2185], abs=5e-5)


def test_an_agent_too_unsure_of_the_time_is_silent_and_says_why():
    bench = Bench(round_trip_s=0.02).run_to(1)
    assert bench.windows == []
    assert "uncertainty exceeds the guard" in bench.report()["silent"]


def test_a_declared_delay_restores_certainty_and_an_impossible_one_silences():
    assert Bench(round_trip_s=0.02, min_delay_s=0.01).run_to(1).windows
    bench = Bench(round_trip_s=0.002, min_delay_s=0.01).run_to(1)
    assert bench.windows == []
    assert "contradict" in bench.core.silent


delays_s = st.floats(0, 0.5)


@given(st.floats(-1e6, 1e6), st.floats(-99, 99), st.lists(st.tuples(delays_s, delays_s, st.floats(0, 60)), min_size=1))
def test_the_true_offset_is_always_within_the_uncertainty(start_s, drift_ppm, exchanges):
    def local(shared_s):
        return start_s + shared_s * (1 + drift_ppm * 1e-6)

    clock, shared_s = SharedClock(max_drift_ppm=100), 0.0
    for out_s, back_s, pause_s in exchanges:
        sent_s, answered_s = shared_s, shared_s + 0.004 + out_s
        shared_s = answered_s + 0.004 + back_s
        assert clock.observe(local(sent_s), answered_s, local(shared_s), min_delay_s=0.004)
        shared_s += pause_s
        assert abs(local(shared_s) + clock.offset_s - shared_s) <= clock.uncertainty_s(local(shared_s))


@pytest.mark.parametrize(
    ("changes", "end_s"), [({}, 4), ({"revision": 2}, 3), ({"boot": BOOT + 1}, 3), ({"until_us": 1}, 3)]
)
def test_only_a_renewal_for_this_boot_and_revision_moves_the_leases_end(changes, end_s):
    bench = Bench().run_to(1)
    bench.hear(bench.lease._replace(**{"until_us": 4_000_000} | changes)).run_to(5)
    assert bench.windows[-1][1] == pytest.approx(end_s - 0.001)
    assert (bench.report()["silent"], bench.report()["free"]) == ("the lease has ended", None)


@pytest.mark.parametrize(("start_us", "end_s"), [(1_200_000, 1.199), (900_000, 1.01)])
def test_a_prepare_takes_effect_at_its_slot_or_at_once_when_late(start_us, end_s):
    bench = Bench().run_to(1.01)
    bench.hear(SCHEDULE._replace(revision=2, start_us=start_us, turns=()), SCHEDULE)
    assert bench.report()["revision"] == 2
    assert bench.run_to(2).windows[-1][1] == pytest.approx(end_s)


def test_a_replaced_controller_is_never_followed_again():
    bench = Bench().run_to(1)
    sent_s = bench.report()["sent_s"]
    bench.hear(bench.lease._replace(incarnation=2, echo_s=sent_s))
    bench.hear(bench.lease._replace(echo_s=sent_s, time_s=sent_s), SCHEDULE).run_to(2)
    assert bench.windows[-1][1] <= 1
    assert bench.report()["incarnation"] == 2


def broken(now_s):
    raise OSError("unplugged")


@pytest.mark.parametrize(
    ("sense", "free", "silent"),
    [
        (lambda now_s: Reading(frozenset({2}), now_s), [2], None),
        (lambda now_s: Reading(frozenset({1, 2}), now_s - 1), [], "sensing is stale"),
        (broken, [], "the sensor failed: unplugged"),
    ],
)
def test_a_channel_that_is_not_known_to_be_free_is_left_at_once_and_retaken_after_the_hold_off(sense, free, silent):
    bench = Bench().run_to(0.505)
    healthy, bench.sense = bench.sense, sense
    bench.hear(bench.lease).run_to(0.53)
    assert bench.windows[-1][1] == 0.505
    reason = bench.report()["silent"]
    assert (bench.report()["free"], reason and reason.partition(f" ({__file__}, line")[0]) == (free, silent)
    bench.sense, count = healthy, len(bench.windows)
    assert 1.53 < bench.run_to(2).windows[count][0] < 1.58


def test_a_flapping_channel_stays_unused():
    bench = Bench().run_to(0.1)
    bench.sense = lambda now_s: Reading(frozenset({2} if now_s % 0.8 < 0.2 else {1, 2}), now_s)
    assert bench.run_to(2.9).windows[-1][1] < 0.13
