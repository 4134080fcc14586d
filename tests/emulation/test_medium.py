import itertools

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fairmesh.emulation.clocks import NodeClock
from fairmesh.emulation.medium import Medium, MediumRadios, MediumSensor
from fairmesh.interference.model import InterferenceModel
from fairmesh.model.scenario import Scenario
from fairmesh.results.trace import Trace

POSITIONS = {"a": 0, "b": 100, "c": 250, "d": 350, "far": 2000, "farther": 2100}


class Radios:
    """Radios that a test tunes directly. The links a-b and c-d interfere, and far-farther is out of range of both."""

    def __init__(self, primary_users=(), clock=None):
        channel = {"capacity_mbps": 10, "range_m": 100, "interference_range_m": 200}
        scenario = Scenario(
            channels=[{"id": 1, **channel}, {"id": 2, **channel}],
            nodes=[{"id": node, "x": x, "y": 0} for node, x in POSITIONS.items()],
            primary_users=primary_users,
        )
        self.now_s, self.carried, self.records = 0.0, {}, []
        trace = Trace()
        trace.subscribe(self.records.append, "radio.active")
        self.medium = Medium(scenario, trace, self._carry)
        self.radios = {n: MediumRadios(self.medium, n, n, clock or NodeClock(), lambda: self.now_s) for n in POSITIONS}

    def _carry(self, a, b, channel, mbit, at_s):
        self.carried[min(a, b)] = self.carried.get(min(a, b), 0) + mbit

    def link(self, a, b, channel, start_s, until_s, radio=0):
        self.radios[a].activate(radio, channel, b, start_s, until_s)
        self.radios[b].activate(radio, channel, a, start_s, until_s)

    def windows(self):
        self.medium.settle(100)
        return [(record["t"], record["until"]) for record in self.records]


def test_a_link_carries_only_while_both_ends_are_tuned():
    air = Radios()
    air.radios["a"].activate(0, 1, "b", 1, 3)
    air.radios["b"].activate(1, 1, "a", 2, 5)
    assert air.windows() == [(1, 3), (2, 5)]
    assert air.carried == {"a": 10}


@pytest.mark.parametrize(("node", "channel", "peer"), [("b", 2, "a"), ("b", 1, "c"), ("far", 1, "a")])
def test_nothing_crosses_on_another_channel_to_another_peer_or_out_of_range(node, channel, peer):
    air = Radios()
    air.radios["a"].activate(0, 1, node, 1, 2)
    air.radios[node].activate(0, channel, peer, 1, 2)
    assert len(air.windows()) == 2
    assert not air.carried


def test_a_late_agent_loses_the_start_and_silence_cuts_the_end():
    air = Radios()
    air.now_s = 1.5
    air.link("a", "b", 1, 1, 4)
    air.now_s = 2
    air.radios["a"].silence(0)
    assert air.windows() == [(1.5, 2), (1.5, 4)]
    assert air.carried == {"a": 5}


def test_retuning_ends_a_window_and_one_silenced_before_it_began_never_happened():
    air = Radios()
    air.radios["a"].activate(0, 1, "b", 0, 5)
    air.now_s = 1
    air.radios["a"].activate(0, 2, "b", 2, 3)
    air.radios["a"].silence(0)
    assert air.windows() == [(0, 1)]


def test_windows_are_recorded_in_true_time():
    air = Radios(clock=NodeClock(offset_s=50, rate=2))
    air.radios["a"].activate(0, 1, "b", 52, 56)
    assert air.windows() == [(1, 3)]


def test_colliding_radios_are_counted_and_collided_time_carries_nothing():
    air = Radios()
    air.link("a", "b", 1, 0, 4)
    air.link("c", "d", 1, 1, 2)
    air.link("far", "farther", 1, 0, 4)
    air.link("c", "d", 2, 0, 4, radio=1)
    air.windows()
    assert air.medium.collisions == 4  # each of two radios with each of two others
    assert air.carried == {"a": 30, "c": 40, "far": 40}


def test_a_link_carries_at_the_rate_that_the_model_gives_for_all_links_on_the_air(monkeypatch):
    def summed_power(_, pairs):
        return [{1: 10, 2: 6, 3: 0}[len(pairs)]] * len(pairs)

    monkeypatch.setattr(InterferenceModel, "rates_mbps", summed_power)
    monkeypatch.setattr(InterferenceModel, "conflict", lambda *_: False)
    air = Radios()
    air.link("a", "b", 1, 0, 6)
    air.link("c", "d", 1, 1, 4)
    air.link("far", "farther", 1, 2, 3)
    air.windows()
    assert air.carried == pytest.approx({"a": 10 + 6 + 0 + 6 + 10 + 10, "c": 6 + 0 + 6})


def test_radios_collide_even_if_their_peers_are_out_of_range():
    air = Radios()
    air.radios["a"].activate(0, 1, "far", 0, 1)
    air.radios["b"].activate(0, 1, "farther", 0, 1)
    air.windows()
    assert air.medium.collisions == 1


LINKS = [("a", "b"), ("c", "d"), ("far", "farther")]
spans = st.tuples(st.integers(1, 2), st.integers(0, 6), st.integers(1, 4))


@settings(derandomize=True, deadline=None)
@given(st.tuples(spans, spans, spans), st.lists(st.floats(0, 12)))
def test_the_verdict_matches_a_count_second_by_second_whenever_it_is_settled(uses, settle_times_s):
    air = Radios()
    seconds = {}
    for (a, b), (channel, start_s, length_s) in zip(LINKS, uses, strict=True):
        air.link(a, b, channel, start_s, start_s + length_s)
        seconds[a] = set(itertools.product([channel], range(start_s, start_s + length_s)))
    for at_s in [*sorted(settle_times_s), 100]:
        air.medium.settle(at_s)
    jammed = seconds["a"] & seconds["c"]
    clear = {"a": seconds["a"] - jammed, "c": seconds["c"] - jammed, "far": seconds["far"]}
    assert air.carried == {link: 10 * len(used) for link, used in clear.items() if used}
    assert air.medium.collisions == (4 if jammed else 0)


@pytest.mark.parametrize(
    ("window", "exposure_s"), [((0, 2), 0), ((1, 2.5), 0.5), ((3, 4), 2), ((1, 9), 3), ((5, 7), 0), ((7, 8.25), 0.25)]
)
def test_exposure_runs_from_the_primary_users_arrival(window, exposure_s):
    air = Radios([{"x": 0, "y": 0, "channel": 1, "active_s": [[8, 9], [2, 4], [3, 5]]}])
    air.link("a", "b", 1, *window)
    air.link("a", "b", 2, 0, 9, radio=1)
    air.link("far", "farther", 1, 0, 9)
    air.windows()
    assert air.medium.longest_exposure_s == exposure_s


def test_a_sensor_finds_the_primary_users_near_it_while_they_are_active():
    air = Radios([{"x": 0, "y": 0, "channel": 1, "active_s": [[2, 4]]}])
    near, far = (MediumSensor(air.medium.spectrum[node], lambda: air.now_s) for node in ("a", "far"))
    for air.now_s, free in [(0, {1, 2}), (2, {2}), (3.9, {2}), (4, {1, 2})]:
        assert near.read(frozenset({1, 2}), 0).free == free
        assert far.read(frozenset({1}), 0).free == {1}
