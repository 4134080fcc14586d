"""Explanations of meshes worked by hand. Every channel carries 12 Mb/s."""

from dataclasses import replace

import pytest
from pytest import approx

from fairmesh.formats import read_scenario
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Channel, Link, Node, Scenario
from fairmesh.planning.explain.levels import explain_plan
from fairmesh.planning.explain.text import explanation_lines
from fairmesh.planning.planner import Planner


def mesh(links, channels=4, hears="", **nodes):
    """Nodes are letters, gateways are capitals, and "Ga ab" is two links."""
    names = sorted(set(links) - {" "})
    return Scenario(
        channels=[Channel(id=n + 1, capacity_mbps=12) for n in range(channels)],
        nodes=[Node(id=name, gateway=name.isupper(), **nodes.get(name, {})) for name in names],
        links=[Link(a=a, b=b) for a, b in links.split()],
        hears=[tuple(pair) for pair in hears.split()],
    )


def explain(scenario, taken=(), **policy):
    free = {node: channels - set(taken) for node, channels in scenario.free_channels().items()}
    policy = Policy(**policy)
    return explain_plan(scenario, free, Planner(scenario).plan(policy, free), policy)


def outline(explanation):
    """By level: the routers of each group, with the kind and nodes of each cause."""

    def causes(group):
        return [(cause.kind, "".join(cause.nodes)) for cause in group.causes]

    assert not explanation.unexplained
    return [
        (round(level.mbps, 3), {"".join(sorted(group.routers)): causes(group) for group in level.groups})
        for level in explanation.levels
    ]


@pytest.mark.parametrize(
    ("tight", "eased", "level", "cause", "gain"),
    [
        (mesh("Ga ab", a={"radios": 1}), mesh("Ga ab"), 4, ("radios", "a"), 4),
        (mesh("Ga ab", channels=1), mesh("Ga ab", channels=2), 4, ("channels", "Gab"), 4),
        (mesh("Ga ab", G={"uplink_mbps": 5}), mesh("Ga ab", G={"uplink_mbps": 6}), 2.5, ("uplink", "G"), 0.5),
        (mesh("Ga ab", a={"radios": 1, "weight": 2}), mesh("Ga ab", a={"weight": 2}), 3, ("radios", "a"), 3),
    ],
)
def test_the_cause_is_named_and_easing_it_gains_what_was_said(tight, eased, level, cause, gain):
    explanation = explain(tight)
    assert outline(explanation) == [(level, {"ab": [cause]})]
    assert explanation.levels[0].groups[0].causes[0].gain_mbps == approx(gain)
    assert explain(eased).levels[0].mbps == approx(level + gain)


def test_channels_that_primary_users_took_are_named_and_those_never_allowed_are_not():
    explanation = explain(mesh("Ga", a={"channels": (1, 2, 3)}), taken=(2, 3))
    [cause] = explanation.levels[0].groups[0].causes
    assert (cause.channels, cause.taken_channels) == ((1,), (2, 3))
    assert "primary users take 2 (2, 3)" in "".join(explanation_lines(explanation))


def test_separate_causes_at_one_level_are_kept_apart():
    nodes = {"a": {"radios": 1}, "H": {"uplink_mbps": 4}, "d": {"demand_mbps": 4}, "e": {"radios": 1}}
    scenario = mesh("Ga ab Hc Id Ie", I={"radios": 4}, **nodes)
    assert outline(explain(scenario)) == [
        (4, {"d": [("demand", "")], "ab": [("radios", "a")], "c": [("uplink", "H")]}),
        (12, {"e": [("radios", "e")]}),
    ]


def test_an_odd_ring_is_held_by_interference_and_no_one_limit():
    """Five links each conflict with two others: any two fit their channel at 6 Mb/s, but only two ever run at once."""
    ring = mesh("Aa Bb Cc Dd Ee", channels=1, hears="ab bc cd de ea")
    explanation = explain(ring)
    assert outline(explanation) == [(4.8, {"abcde": [("interference", "")]})]
    assert len(explanation.levels[0].groups[0].causes[0].links) == 5

    free = ring.free_channels()
    unproven = replace(Planner(ring).plan(Policy(), free), status="heuristic")
    assert outline(explain_plan(ring, free, unproven, Policy())) == [(4.8, {"abcde": [("modes", "")]})]


def test_mmba_is_explained_by_its_choice_and_mba_is_explained_by_its_total():
    scenario = mesh("Ga Hb bc", channels=1, G={"uplink_mbps": 1})
    assert outline(explain(scenario, allocator="mmba")) == [
        (1, {"a": [("uplink", "G")], "c": [("allocator", "")]}),
        (10, {"b": [("channels", "Hbc")]}),
    ]
    capped = mesh("Ga Hb", G={"uplink_mbps": 1}, b={"demand_mbps": 2})
    assert outline(explain(capped, allocator="mba")) == [(3, {"ab": [("uplink", "G"), ("demand", "b")]})]


def test_what_there_was_no_time_for_is_said():
    scenario = mesh("Ga ab")
    free = scenario.free_channels()
    explanation = explain_plan(scenario, free, Planner(scenario).plan(Policy(), free), Policy(time_limit_s=1e-9))
    assert list(explanation_lines(explanation))[-1] == "Not explained, since the time limit of 1e-09 s passed: a, b"


@pytest.mark.parametrize("allocator", ["lmmba", "lmmba-paper", "mmba"])
@pytest.mark.parametrize(("status", "kind"), [("heuristic", "unproven"), ("time_limit", "time_limit")])
def test_room_that_an_allocator_aims_at_is_never_called_its_choice(allocator, status, kind):
    scenario = mesh("Ga")
    free = scenario.free_channels()
    plan = Planner(scenario).plan(Policy(), free)
    plan = replace(plan, allocator=allocator, status=status, ideal=replace(plan.ideal, bandwidth_mbps={"a": 1.0}))
    assert outline(explain_plan(scenario, free, plan, Policy())) == [(1, {"a": [(kind, "")]})]


def test_routers_that_want_nothing_are_not_stuck():
    assert outline(explain(mesh("Ga", a={"demand_mbps": 0}))) == []
    assert outline(explain(mesh("Ga ab", a={"demand_mbps": 0}))) == [(12, {"b": [("radios", "a")]})]


@pytest.mark.parametrize("case", ["paper-1a", "paper-2a", "paper-5b", "paper-6a"])
def test_every_router_of_a_real_case_is_stuck_once_on_something_real(checkout, case):
    explanation = explain(read_scenario(checkout / "benchmarks/cases" / f"{case}.json"))
    groups = [group for level in explanation.levels for group in level.groups]
    routers = [router for group in groups for router in group.routers]
    assert not explanation.unexplained
    assert len(routers) == len(set(routers)) >= 16
    assert all(group.causes for group in groups)
    assert {cause.kind for group in groups for cause in group.causes} <= {"radios", "channels", "interference"}
