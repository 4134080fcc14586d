"""The radio bank, which stands between the agent and its drivers."""

import math
import re
from random import Random

import pytest

from agent.devices import BANDS, CHANNELS, Card
from fairmesh_agent.hardware.drivers import DriverError, OverrunError, Received
from fairmesh_agent.hardware.frequencies import Range, Ranges
from fairmesh_agent.hardware.limits import Limits, OpenDriver
from fairmesh_agent.hardware.profile import Profile
from fairmesh_agent.hardware.radios import RadioBank
from fairmesh_agent.hardware.supervisor import OVERRUNS_IN_A_ROW
from fairmesh_agent.protocol.messages import Band

ANYWHERE = Ranges([Range(0, 6000)])


class Node:
    """Radios 0 and 1 are those of `card`, and radio 2 that of `other`."""

    def __init__(self, allowed=ANYWHERE, **limits):
        self.now_s, self.card, self.other = 0.0, Card(), Card()
        fitted = [OpenDriver("card", self.card, Limits(count=2, **limits)), OpenDriver("other", self.other, Limits())]
        self.bank = RadioBank(fitted, allowed, lambda: self.now_s)
        self.bank.expect_guard(0.007)
        self.bank.set_channels(CHANNELS, BANDS)

    def slot(self, radio=0, channel=1):
        self.now_s += 0.02
        self.bank.activate(radio, channel, "peer", self.now_s + 0.007, self.now_s + 0.02)
        self.bank.send(radio, b"frame")

    def faults(self):
        self.bank.poll(self.now_s)
        return [
            ability.fault and re.sub(r" \(.*devices.py, line .*", "", ability.fault) for ability in self.bank.abilities
        ]


def test_a_physical_radio_sends_only_where_operator_profile_and_regulation_all_allow():
    sent = 0
    for rng in map(Random, range(300)):
        listed, supported = (
            [(low, low + rng.randint(1, 40)) for low in rng.sample(range(100, 160), 3)] for _ in range(2)
        )
        widths, centres = rng.sample([2, 4, 10], 2), rng.choice([None, range(100, 200, 2)])
        bands = {n: Band(n, rng.randint(100, 180), rng.choice([2, 4, 10])) for n in range(20)}
        card = Card(forbidden_mhz=rng.sample(range(100, 180), 20))
        limits = Limits(
            1, Ranges(Range(*r) for r in supported), tuple(widths), centres and tuple(centres), max_power_dbm=9
        )
        bank = RadioBank([OpenDriver("card", card, limits)], Ranges(Range(*r) for r in listed), lambda: 0.0)
        bank.set_channels(frozenset(range(21)), bands)  # channel 20 has no frequency
        for channel in range(22):
            bank.activate(0, channel, "peer", 1, 2)
            bank.send(0, b"frame")

        listed_mhz, supported_mhz = (
            {mhz for edges in ranges for mhz in range(*edges)} for ranges in (listed, supported)
        )
        expected = [
            channel
            for channel, centre, width in bands.values()
            if set(range(centre - width // 2, centre + width // 2)) <= listed_mhz & supported_mhz
            and width in widths
            and centre in (centres or [centre])
            and centre not in card.forbidden_mhz
        ]
        assert [channel for _, channel, *_ in card.windows] == expected == list(bank.abilities[0].channels)
        assert (len(card.sent), card.power_dbm) == (len(expected), 9)
        sent += len(expected)
    assert sent > 300


def test_with_no_list_a_physical_radio_has_no_channel():
    node = Node(allowed=None)
    node.slot()
    assert not (node.bank.channels or node.card.windows or node.card.sent)


def test_a_channel_that_moves_off_the_list_is_left_at_once():
    node = Node(allowed=Ranges([Range(2400, 2430)]))
    node.slot()
    assert node.card.live == {0: 1}
    node.bank.set_channels(CHANNELS, BANDS | {1: Band(1, 2425, 20)})
    assert not node.card.live
    node.slot()
    assert len(node.card.windows) == len(node.card.sent) == 1


@pytest.mark.parametrize(
    ("method", "error", "lost"),
    [
        ("activate", OSError("gone"), [0]),
        ("send", ZeroDivisionError("gone"), [0]),
        ("check", DriverError("gone", radio=0), [0]),
        ("check", DriverError("gone"), [0, 1]),
        ("receive", OSError("gone"), [0, 1]),
        ("silence", OSError("gone"), [0]),
    ],
)
def test_a_driver_error_silences_the_radios_concerned_and_no_others(method, error, lost):
    node = Node()
    for radio in range(3):
        node.slot(radio)
    node.card.faults[method] = error
    node.slot()
    node.bank.receive()
    if method == "silence":
        node.bank.silence(0)
    assert node.faults() == ["gone" if radio in lost else None for radio in range(3)]
    assert [ability.channels for ability in node.bank.abilities[: len(lost)]] == [()] * len(lost)
    assert (set(node.card.live), set(node.other.live)) == ({0, 1} - set(lost), {0})
    node.card.faults.clear()
    node.card.sent.clear()
    node.slot()
    assert 0 not in node.card.live and not node.card.sent


def test_a_failed_radio_is_tried_again_ever_more_rarely_until_it_works():
    node, tried_s = Node(), []
    node.card.faults["configure"] = OSError("gone")
    node.bank.set_channels(CHANNELS, BANDS)
    for node.now_s in range(200):
        if node.bank.poll(node.now_s):
            tried_s.append(node.now_s)
        assert node.faults() == ["gone", "gone", None]
    assert tried_s == [1, 3, 7, 15, 31, 63, 123, 183]
    node.card.faults.clear()
    node.now_s = 243
    assert node.faults() == [None] * 3
    node.slot()
    assert node.card.sent == [0]


@pytest.mark.parametrize("how", ["raised", "blocked", "found later"])
def test_an_overrun_silences_the_slot_and_many_in_a_row_the_radio(how):
    node = Node(retune_us=5000)
    activate = node.card.activate

    def late(*arguments):
        activate(*arguments)
        if how == "raised":
            raise OverrunError("late")
        node.now_s += 0.01 * (how == "blocked")

    def overrun_slots(count):
        node.card.activate = late
        for _ in range(count):
            node.slot()
            if how == "found later":
                node.card.faults["check"] = OverrunError("late", radio=0)
                node.bank.poll(node.now_s)
                node.card.faults.clear()
            assert not node.card.live
        node.card.activate = activate

    overrun_slots(OVERRUNS_IN_A_ROW - 1)
    node.slot()
    assert node.card.live
    overrun_slots(OVERRUNS_IN_A_ROW - 1)
    assert (node.faults()[0], node.bank.overruns) == (None, 2 * OVERRUNS_IN_A_ROW - 2)
    overrun_slots(1)
    assert "in a row were overrun" in node.faults()[0]


def test_a_radio_too_slow_to_hop_sits_out_its_retune_without_blame():
    node = Node(retune_us=130_000)
    for _ in range(12):
        node.slot()
    assert min(start_s for *_, start_s, until_s in node.card.windows if start_s < until_s) == pytest.approx(0.15)
    assert (node.faults()[0], node.bank.overruns) == (None, 0)


def test_a_driver_may_tell_signal_rate_and_late_frames_and_need_not():
    node = Node()
    node.card.receive = lambda: [(1, b"plain", 1.0), Received(0, b"released", 2.0)]
    node.other.receive = lambda: [Received(0, b"told", 3.0, -61, 6.0), Received(0, b"absurd", 4.0, math.nan, -1)]
    node.other.late_frames = lambda: {("peer", 1): 3}
    heard = [(radio, frame, one.signal_dbm, one.rate_mbps) for one in node.bank.receive() for radio, frame, _ in [one]]
    assert heard == [
        (1, b"plain", None, None),
        (0, b"released", None, None),
        (2, b"told", -61, 6),
        (2, b"absurd", None, None),
    ]
    assert node.bank.late_frames() == {("peer", 1): 3}
    assert node.faults() == [None] * 3


def test_the_frames_of_an_overrun_slot_count_as_late():
    node = Node()
    node.slot()
    node.card.faults["activate"] = OverrunError("slow")
    node.slot(channel=2)
    assert (node.card.sent, node.bank.late_frames()) == ([0], {("peer", 2): 1})


def test_every_radio_announces_the_costs_by_which_frames_are_paced():
    node = Node()
    assert {ability[5:8] for ability in node.bank.abilities} == {(0, 0, 0)}
    node.card.latency_s, node.other.frame_overhead_s, node.other.max_frame_bytes = 0.002, 135e-6, 1400
    node.bank.set_channels(CHANNELS, BANDS)
    assert {ability[5:8] for ability in node.bank.abilities} == {(2000, 135, 1400)}


@pytest.mark.parametrize(
    ("profile", "changes", "costs"),
    [
        ("emulated", [], (0, 0, 0)),
        ("emulated", ["radios.driver.latency_us=2000", "radios.driver.frame_overhead_us=183"], (2000, 183, 4062)),
        ("ath9k", [], (2000, 183, 1452)),
        ("ath9k", ["rate_mbps=54"], (2000, 132, 1452)),
        ("gnuradio-air", [], (30_000, 0, 600)),
    ],
)
def test_a_profile_tells_its_costs_with_no_device(profile, changes, costs):
    assert Profile(profile, "a", changes).radios[0].frame_costs() == costs
