"""The medium under summed power, with radios that the tests tune directly."""

import random
import statistics

import pytest

from fairmesh.emulation.clocks import NodeClock
from fairmesh.emulation.collisions import RadioTransmission
from fairmesh.emulation.medium import Medium, MediumRadios
from fairmesh.emulation.reception import arrival_chance
from fairmesh.interference.model import InterferenceModel
from fairmesh.model.scenario import Scenario
from fairmesh.results.trace import Trace

NOISE_DBM, SINR_FOR_24_DB = -94, 14.2


def mesh(signals, hears=(), **radio):
    return Scenario(
        channels=[{"id": 1, "capacity_mbps": 54}, {"id": 2, "capacity_mbps": 54}],
        nodes=[{"id": node} for node in "abcdef"],
        radio={"noise_dbm": NOISE_DBM, "rates": "802.11a", **radio},
        signals=[{"from": ends[0], "to": ends[1], "dbm": dbm} for ends, dbm in signals.items()],
        hears=hears,
    )


def three_links(**more):
    """At 24 Mb/s, a-b loses 1 % beside one of the others, and nearly all beside both."""
    return mesh({"ab": -50, "cd": -40, "ef": -40, "cb": -50 - SINR_FOR_24_DB, "eb": -50 - SINR_FOR_24_DB}, **more)


class Radios:
    def __init__(self, scenario, seed=0, air=None):
        self.turns, self.records = [], []
        trace = Trace()
        trace.subscribe(self.records.append, "radio.collision")
        self.medium = Medium(scenario, trace, lambda *turn: self.turns.append(turn), seed, air)

    def tune(self, node, peer, start_s, until_s, mbps=24, channel=1):
        self.medium.settle(start_s)
        radios = MediumRadios(self.medium, node, node, NodeClock(), lambda: start_s)
        radios.activate_at_rate(0, channel, peer, start_s, until_s, mbps)

    def link(self, ends, *window, **how):
        self.tune(ends[0], ends[1], *window, **how)
        self.tune(ends[1], ends[0], *window, **how)

    def ways(self, ends="ab"):
        self.medium.settle(1e6)
        return [turn[5:] for turn in self.turns if set(turn[:2]) == set(ends)]

    def chance(self, ends="ab"):
        [ways] = self.ways(ends)
        return min(way.chance for way in ways)


def test_the_curve_goes_through_the_figures_of_ns3_and_never_falls():
    assert (arrival_chance(0), arrival_chance(-0.7)) == pytest.approx((0.99, 0.9))
    chances = [arrival_chance(tenths / 10) for tenths in range(-4000, 4000)]
    assert chances == sorted(chances)
    assert (arrival_chance(-3), arrival_chance(3)) == (0, 1)


@pytest.mark.parametrize(("others", "chance"), [([], 1), (["cd"], 0.99), (["ef"], 0.99), (["cd", "ef"], 0)])
def test_power_adds_up(others, chance):
    air = Radios(three_links())
    for ends in ("ab", *others):
        air.link(ends, 0, 1)
    assert air.chance() == pytest.approx(chance, abs=0.001)
    assert air.medium.collisions == 2 * bool(others)
    assert all(record["links"][1:] == list(map(list, others)) for record in air.records)


@pytest.mark.parametrize("how", [{"mbps": 6}, {"channel": 2}])
def test_a_slower_rate_or_another_channel_survives(how):
    air = Radios(three_links())
    air.link("ab", 0, 1, **how)
    air.link("cd", 0, 1)
    air.link("ef", 0, 1)
    assert (air.chance(), air.medium.collisions) == (1, 0)
    assert air.turns[0][3] == how.get("mbps", 24)


@pytest.mark.parametrize(("second_from_s", "chance"), [(1, 0.74), (2, 0.99)])
def test_only_what_is_on_the_air_at_one_moment_adds_up(second_from_s, chance):
    air = Radios(three_links())
    air.link("ab", 0, 4)
    air.link("cd", 0, 2)
    air.link("ef", second_from_s, 4)
    assert air.chance() == pytest.approx(chance, abs=0.005)


@pytest.mark.parametrize(("node", "peer", "chance"), [("c", "d", 0), ("d", "c", 1)])
def test_a_radio_that_is_not_tuned_disturbs_nobody(node, peer, chance):
    air = Radios(three_links())
    air.link("ab", 0, 1, mbps=54)
    air.tune(node, peer, 0, 1)
    assert air.chance() == chance


@pytest.mark.parametrize("rule", [{"hears": [("a", "d")]}, {"carrier_sense_dbm": -82}])
def test_a_pairwise_conflict_loses_everything_whatever_the_sinr(rule):
    air = Radios(three_links(**rule))
    air.link("ab", 0, 1, mbps=6)
    air.link("cd", 0, 1, mbps=6)
    assert (air.chance(), air.chance("cd"), air.medium.collisions) == (0, 0, 4)


@pytest.mark.parametrize("seed", range(30))
def test_collisions_are_the_cells_that_the_planners_model_puts_below_their_rate(seed):
    draw = random.Random(seed)
    signals = {u + v: draw.uniform(-100, -70) for u in "abcdef" for v in "abcdef" if u != v}
    scenario = mesh(signals | {ends: draw.uniform(-70, -50) for ends in ("ab", "ba", "cd", "dc", "ef", "fe")})
    air, rates = Radios(scenario), {ends: draw.choice([6, 12, 24, 54]) for ends in ("ab", "cd", "ef")}
    for ends, mbps in rates.items():
        air.link(ends, 0, 1, mbps=mbps)
    kept = InterferenceModel(scenario).rates_mbps([(*ends, 1) for ends in rates])
    below = {ends for ends, mbps in zip(rates, kept, strict=True) if mbps < rates[ends]}
    assert all(air.chance(ends) == 1 for ends in rates.keys() - below)
    air.ways()
    assert {"".join(sorted(record["links"][0])) for record in air.records} == below


def test_another_air_may_spend_the_margin_and_no_more():
    for dbm, collisions in ((NOISE_DBM + SINR_FOR_24_DB + 1, 0), (NOISE_DBM + SINR_FOR_24_DB - 1, 2)):
        air = Radios(three_links(), air=mesh({"ab": dbm}))
        air.link("ab", 0, 1)
        assert air.ways()[0][0].signal_dbm == pytest.approx(dbm)
        assert air.medium.collisions == collisions


def faded_dbm(seed, steps):
    air = Radios(three_links(fading={"sigma_db": 4, "coherence_s": 2}), seed)
    for step in steps:
        air.link("ab", step, step + 1)
    assert all(there.signal_dbm == back.signal_dbm for there, back in air.ways())
    assert not air.medium.collisions
    return [there.signal_dbm for there, _ in air.ways()]


def test_fading_has_its_spread_holds_for_its_time_and_depends_only_on_the_seed_and_the_time():
    dbm = faded_dbm(1, range(2000))
    assert (statistics.mean(dbm), statistics.stdev(dbm)) == pytest.approx((-50, 4), abs=0.4)
    assert dbm[::2] == dbm[1::2]
    assert faded_dbm(1, range(10, 20)) == dbm[10:20] != faded_dbm(2, range(10, 20))


@pytest.mark.parametrize(
    ("dbm", "beside", "lost"), [(-50, "", None), (-50, "ce", "collision"), (-90, "", "weak signal")]
)
def test_one_frame_is_lost_by_a_brief_overlap_or_a_weak_signal(dbm, beside, lost):
    medium = Medium(three_links(), Trace())
    medium.change_signal("a", "b", None, dbm, 0)
    sent = RadioTransmission("a", 0, 1, "b", 0, 1, mbps=24)
    medium.rule.judge(sent, [RadioTransmission(node, 0, 1, chr(ord(node) + 1), 0.99, 2, mbps=24) for node in beside])
    assert medium.fate(sent) == (lost, None if lost else pytest.approx(dbm))
