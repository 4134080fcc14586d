"""Real packets at their cells' rates, over an air that sums power."""

from random import Random

import pytest

from dataplane.mesh import DOWN, UP, Mesh, ath9k
from fairmesh.emulation.netns.options import NetnsOptions
from fairmesh.model.scenario import Scenario

RATES_MBPS = (6, 9, 12, 18, 24, 36, 48, 54)
CARD = {"abilities": [ath9k(6)["abilities"][0] | {"rate_mbps": 54, "rates_mbps": RATES_MBPS}]}


def pair(dbm=-55, **fields):
    return Scenario(
        channels=[{"id": 1, "capacity_mbps": 54}],
        nodes=[{"id": "g", "gateway": True, "radios": 1, **fields}, {"id": "a", "radios": 1, **fields}],
        radio={"noise_dbm": -94, "rates": "802.11a"},
        signals=[{"from": "g", "to": "a", "dbm": dbm}, {"from": "a", "to": "g", "dbm": dbm - 1}],
    )


@pytest.mark.parametrize("flow", [UP, DOWN])
def test_each_turn_is_filled_at_its_own_rate(flow):
    mesh = Mesh(pair())
    mesh.told_mbps = lambda node, slot, _: (6, 36)[slot % 2]
    mesh.offer(*flow, 25, 1)
    mesh.run(1)
    assert mesh.mbps(*flow, 0.2, 1) == pytest.approx(0.9 * (6 + 36) / 2, rel=0.06)
    assert not mesh.air.lost


@pytest.mark.parametrize("fields", [{}, CARD], ids=["ideal", "card"])
@pytest.mark.parametrize("seed", range(4))
def test_ends_with_different_rates_never_send_at_once_or_late_and_lose_nothing(seed, fields):
    mesh, rng = Mesh(pair(**fields), max_slot_us=20_000), Random(seed)
    steady = {0: {"g": 54, "a": 6}, 1: {"g": 6, "a": 54}}.get(seed)
    mesh.told_mbps = lambda node, *_: steady[node] if steady else rng.choice(RATES_MBPS)
    for flow in (UP, DOWN):
        mesh.offer(*flow, 2, 1)
    mesh.run(1.5)
    assert not mesh.air.lost
    assert mesh.numbers(*UP) == mesh.numbers(*DOWN) == list(range(1, 167))


@pytest.mark.parametrize("fields", [{}, CARD], ids=["ideal", "card"])
@pytest.mark.parametrize("flow", [UP, DOWN])
def test_what_a_weak_signal_lost_at_a_fast_rate_is_resent_at_a_slow_one(flow, fields):
    mesh = Mesh(pair(**fields), max_slot_us=20_000)
    mesh.told_mbps = lambda *_: 54
    mesh.run(0.1).medium.change_signal("g", "a", None, -76, mesh.now_s)
    for _ in range(60):
        mesh.send(*flow)
    mesh.run(0.04)
    assert set(mesh.air.lost) == {"weak signal"}
    mesh.told_mbps = lambda *_: 6
    mesh.run(0.02).air.lost.clear()
    mesh.run(0.4)
    assert not mesh.air.lost
    assert mesh.numbers(*flow) == list(range(1, 61))


def test_each_end_counts_the_signal_and_rate_that_it_heard_since_the_last_reading():
    def heard():
        links = {node: next(iter(station.counters()[0])) for node, station in mesh.stations.items()}
        return {node: (link.signal_dbm, link.rate_mbps) for node, link in links.items()}

    mesh = Mesh(pair())
    mesh.told_mbps = lambda node, *_: {"g": 24, "a": 12}[node]
    mesh.run(0.2)
    assert heard() == heard() == {"a": (-55, 24), "g": (-56, 12)}
    mesh.medium.change_signal("g", "a", None, -70, mesh.now_s)
    mesh.run(0.06)
    assert heard() == {"a": (-70, 24), "g": (-70, 12)}


def test_a_rate_scale_keeps_the_radios_rates_among_those_of_the_table():
    scaled = NetnsOptions(rate_scale=0.1).scaled(pair(**CARD))
    (radio,) = scaled.nodes[0].abilities
    assert radio.rates_mbps == tuple(rate.mbps for rate in scaled.radio.rates)
    assert radio.rate_mbps == radio.rates_mbps[-1] == scaled.channels[0].capacity_mbps == pytest.approx(5.4)
