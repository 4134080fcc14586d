"""The rates at which agents and profiles are planned."""

import pytest

from fairmesh.control.membership.roster import Roster
from fairmesh.formats.profiles import with_profiles_read
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario, with_announced
from fairmesh.planning.planner import Planner
from fairmesh_agent.protocol.messages import Ability, Report

REPORT = Report("a", 1, 1, 0.0, 1, 0, 0, (1,), None, 0.0, False)
"""As from an agent of release 0.1.0."""
SUMMED = {"radio": {"noise_dbm": -94, "rates": "802.11a"}, "signals": [{"from": "g", "to": "a", "dbm": -71}]}
"""Enough for 36 Mb/s."""


def pair(summed=True, **fields):
    return Scenario(
        channels=[{"id": 1, "capacity_mbps": 54, "frequency_mhz": 5180, "width_mhz": 20}],
        nodes=[{"id": "g", "gateway": True}, {"id": "a", "radios": 1, **fields}],
        **SUMMED if summed else {"links": [{"a": "g", "b": "a"}]},
    )


def card(rate_mbps, rates_mbps=None):
    return {"radios": (Ability((1,), 0, 0, rate_mbps, None, rates_mbps=rates_mbps),)}


def planned_mbps(mesh):
    plan = Planner(mesh).plan(Policy(slots=4), mesh.free_channels())
    return {cell.mbps for slot in plan.frame.slots for cell in slot}


@pytest.mark.parametrize(
    ("says", "listed", "mbps"),
    [
        ({"rates_mbps": ()}, {}, {36}),
        ({"rates_mbps": (9, 18)}, {}, {18}),
        (card(6, (6, 24, 54)), {}, {24}),
        (card(18, ()), {}, {18}),
        (card(12), {}, {12}),
        (card(54), {}, set()),
        (card(None), {}, {6}),
        (card(None, (0, 1e12)), {}, set()),
        ({}, {}, {6}),
        ({}, {"abilities": [{"rate_mbps": 24}]}, {24}),
        ({}, {"abilities": [{"rates_mbps": [12, 24]}]}, {12}),
    ],
)
def test_an_agent_is_planned_at_the_fastest_rate_that_it_is_known_to_have(says, listed, mbps):
    roster = Roster(mesh := pair(**listed), 3)
    roster.record(b"a", REPORT._replace(**says), 0)
    assert planned_mbps(with_announced(mesh, roster.announced)) == mbps


def test_an_upgraded_agent_or_a_reloaded_scenario_changes_the_rates():
    roster = Roster(pair(summed=False), 3)
    assert [type(event).__name__ for event in roster.record(b"a", REPORT, 0)] == ["NodeJoined"]
    assert not roster.announced
    roster.follow(pair())
    assert roster.announced["a"].abilities[0].rate_mbps == 6
    assert roster.record(b"a", REPORT._replace(boot=2, rates_mbps=()), 1)
    assert not roster.announced


def test_rates_count_for_nothing_without_summed_power():
    roster = Roster(pair(summed=False), 3)
    roster.record(b"a", REPORT._replace(**card(6, (6, 54))), 0)
    profiled = with_profiles_read(pair(summed=False, profile="ath9k")).nodes[1]
    for (radio,) in (roster.announced["a"].abilities, profiled.abilities):
        assert (radio.rate_mbps, radio.rates_mbps) == (6, None)


@pytest.mark.parametrize(("profile", "mbps"), [("ath9k", 36), ("emulated", 36), ("usb-wifi", 6)])
def test_a_profile_in_a_scenario_is_planned_at_its_rates(profile, mbps):
    assert planned_mbps(with_profiles_read(pair(profile=profile))) == {mbps}
