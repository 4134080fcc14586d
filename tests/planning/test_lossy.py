"""Plans for links that lose frames, and the probes that keep a shunned link measured."""

import json
import random
import subprocess
import sys
from dataclasses import replace
from itertools import chain

import pytest

from fairmesh.formats.scenario import scenario_to_dict
from fairmesh.interference.model import InterferenceModel
from fairmesh.model.policy import Policy
from fairmesh.model.random_mesh import paper_channels
from fairmesh.model.scenario import MeasuredLink, Observed, Scenario, with_observed
from fairmesh.planning import tuning
from fairmesh.planning.explain.levels import explain_plan
from fairmesh.planning.planner import Planner
from fairmesh.verify.plans import plan_faults
from planning.small_meshes import EXACT_FINDERS, GREEDY_FINDERS, listed, near, random_scenario, verified_plan

FINDER = "column-generation"


def stated(scenario, **deliveries):
    """`stated(mesh, Ga=0.5)`, for nodes with names of one letter."""
    links = [link.model_dump() | {"delivery": deliveries.get(link.a + link.b, 1)} for link in scenario.links]
    return Scenario(**scenario.model_dump() | {"links": links})


def measured(scenario, *links):
    """Each link is its two ends, its delivery and perhaps a channel to probe."""
    fields = ("a", "b", "delivery", "probe_channel")
    links = [dict(zip(fields, (*ends, *rest), strict=False)) for ends, *rest in links]
    return Scenario(**scenario.model_dump() | {"measured_links": links})


def randomly_measured(scenario, rng, probing=0.0):
    model, links = InterferenceModel(scenario), []
    for ends in model.links():
        if channels := list(model.deliveries(*ends)):
            delivery = {channel: rng.choice([0, 0.1, 0.5, 0.9, 1]) for channel in channels}
            probe = rng.choice(channels) if rng.random() < probing else None
            links.append((ends, rng.choice([delivery, delivery[channels[0]]]), probe))
    return measured(scenario, *links)


def turns(plan, ends, channel):
    return sum({*cell[:2]} == {*ends} and cell.channel == channel for cell in chain(*plan.frame.slots))


@pytest.mark.parametrize("finder", EXACT_FINDERS + GREEDY_FINDERS)
def test_a_cell_supplies_its_rate_times_its_delivery(finder):
    plan = verified_plan(stated(listed("G-a a-b"), ab=0.25), mode_finder=finder)
    assert plan.ideal.bandwidth_mbps == near({"a": 2, "b": 2})


@pytest.mark.parametrize("finder", EXACT_FINDERS + GREEDY_FINDERS)
def test_a_link_takes_its_best_channels_and_none_that_is_left_out(finder):
    mesh = stated(listed("G-a", channels=4, radios=2), Ga={1: 0.25, 3: 0.5, 4: 0.75})
    assert verified_plan(mesh, mode_finder=finder).ideal.bandwidth_mbps == near({"a": 15})
    plan = verified_plan(mesh, mode_finder=finder, free={"G": frozenset({1, 2}), "a": frozenset({1, 2})})
    assert plan.ideal.bandwidth_mbps == near({"a": 3})
    assert not turns(plan, "Ga", 2)


@pytest.mark.parametrize("delivery", [0, 1e-12])
def test_a_dead_link_carries_no_route(delivery):
    plan = verified_plan(measured(listed("G-a G-b a-b b-c"), ("Gb", delivery), ("bc", delivery)))
    assert [route.path for route in plan.routes["b"]] == [("b", "a", "G")]
    assert plan.unreachable == ("c",)


def test_the_verifier_refuses_a_plan_that_counts_on_more_than_arrives():
    mesh = listed("G-a", channels=2)
    plan = verified_plan(mesh, free={"G": frozenset({1}), "a": frozenset({1})})
    for lossy, fault in [
        (stated(mesh, Ga=0.9), "has time for"),
        (measured(mesh, ("aG", {1: 0.9})), "has time for"),
        (stated(mesh, Ga={2: 1}), "no such link"),
    ]:
        assert fault in plan_faults(lossy, plan, mesh.free_channels())[0]
    assert not plan_faults(measured(stated(mesh, Ga=0.5), ("Ga", {1: 1})), plan, mesh.free_channels())
    given_up = verified_plan(measured(mesh, ("Ga", 0)))
    assert "usable link" in plan_faults(measured(mesh, ("Ga", {1: 0})), given_up, mesh.free_channels())[0]


@pytest.mark.parametrize("seed", range(30))
def test_lossy_plans_are_optimal_and_can_be_explained(seed):
    mesh = randomly_measured(random_scenario(seed), random.Random(seed))
    best, found = (verified_plan(mesh, mode_finder=finder, slots=30) for finder in EXACT_FINDERS)
    assert found.status == "optimal"
    assert found.ideal.bandwidth_mbps == near(best.ideal.bandwidth_mbps)
    assert not explain_plan(mesh, mesh.free_channels(), found, Policy()).unexplained


@pytest.mark.parametrize("seed", range(1, 12, 2))
def test_the_outside_judge_passes_lossy_plans(seed, shared, tmp_path):
    rng, data = random.Random(seed), scenario_to_dict(random_scenario(seed))
    for link in data["links"]:
        channels = rng.sample(data["channels"], rng.randint(1, len(data["channels"])))
        link["delivery"] = {channel["id"]: rng.uniform(0.05, 1) for channel in channels}
    (tmp_path / "mesh.json").write_text(json.dumps(data))
    (tmp_path / "plan.json").write_text(json.dumps(verified_plan(Scenario(**data), mode_finder=FINDER).to_dict()))
    command = [sys.executable, shared / "check.py", "plan", "mesh.json", "plan.json"]
    judged = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert judged.returncode == 0, judged.stdout


@pytest.mark.parametrize("seed", range(4))
def test_a_dense_mesh_in_which_every_link_has_its_own_delivery_gets_a_plan(seed):
    """Its fairness levels lie so close together that rounding can make the next program infeasible."""
    rng = random.Random(seed)
    nodes = [{"id": f"n{n}", "x": rng.uniform(0, 500), "y": rng.uniform(0, 500), "gateway": n < 2} for n in range(12)]
    mesh = Scenario(channels=paper_channels(1), nodes=nodes)
    mesh = measured(mesh, *((ends, round(rng.uniform(0.75, 0.85), 2)) for ends in InterferenceModel(mesh).links()))
    assert min(verified_plan(mesh, mode_finder=FINDER, time_limit_s=2).frame.bandwidth_mbps.values()) > 0


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("retune_us", [0, 10**6])
def test_a_replan_follows_the_deliveries_down_and_up_again(is_large, retune_us, monkeypatch):
    monkeypatch.setattr(tuning, "LARGE_MESH_ROUTERS", 0 if is_large else 150)
    for name, effort in {
        "PACKING_STEPS": 60,
        "ROUTING_STEPS": 5,
        "FIRST_ROUTINGS": 2,
        "ROUTINGS_IN_A_ROUND": 1,
    }.items():
        monkeypatch.setattr(tuning, name, effort)
    mesh = listed("G-a G-b a-b", channels=2, **{name: {"abilities": [{"retune_us": retune_us}]} for name in "Gab"})
    free, plan = mesh.free_channels(), None
    for links in ([], [("Ga", {1: 0.1}, 1)], [("Ga", {2: 0.1}, 2)], [("Ga", 0.1, 1)], [("Ga", 0, 1)], []):
        planner = Planner(measured(mesh, *links))
        plan, fresh = planner.plan(Policy(), free, plan, on_plan=lambda _: None), planner.plan(Policy(), free)
        assert min(plan.frame.bandwidth_mbps.values()) > 0.95 * min(fresh.frame.bandwidth_mbps.values())


def test_a_probe_with_room_costs_nothing_and_reaches_an_unreachable_router():
    mesh = measured(listed("G-a a-b", channels=2, radios=2, G={"radios": 1}), ("ab", 0, 2))
    plan = verified_plan(mesh, free=mesh.free_channels() | {"G": {1}})
    assert plan.unreachable == ("b",)
    assert turns(plan, "ab", 2) == 1
    assert plan.frame.bandwidth_mbps["a"] == near(12 * plan.frame.airtime_fraction)


@pytest.mark.parametrize(("slots", "reserved"), [(24, 0), (25, 1), (99, 1), (100, 2), (400, 3)])
def test_probes_with_no_room_get_few_slots_and_the_first_go_first(slots, reserved):
    probes = [(("G", name), 0, 1) for name in "dbc"]
    plan = verified_plan(measured(listed("G-a G-b G-c G-d"), *probes), slots=slots)
    assert [turns(plan, ends, 1) for ends, *_ in probes] == [1] * reserved + [0] * (3 - reserved)
    assert len(plan.frame.slots) == slots
    assert plan.frame.bandwidth_mbps["a"] == near(12 * plan.frame.airtime_fraction * (1 - reserved / slots))


def test_no_probe_goes_to_a_node_that_is_down_or_on_a_taken_channel():
    mesh = measured(listed("G-a G-b G-c", channels=2), ("Gb", 0, 1), ("Gc", 0, 1))
    plan = verified_plan(mesh, free={"G": frozenset({1, 2}), "a": frozenset({1}), "b": frozenset({2})})
    assert {cell[:2] for cell in chain(*plan.frame.slots)} == {("G", "a")}


def test_a_replan_for_other_probes_moves_no_traffic_and_keeps_no_old_probe():
    mesh = listed("G-a a-b G-c G-d", channels=2)
    before = verified_plan(measured(mesh, ("Gc", 0, 1), ("Gd", 0), ("ab", {2: 0.01})), mode_finder=FINDER)
    later = measured(mesh, ("Gc", 0), ("Gd", 0, 2), ("ab", {2: 0.01}))
    after = Planner(later).plan(Policy(), mesh.free_channels(), before, on_plan=lambda _: None)
    assert (turns(after, "Gc", 1), turns(after, "Gd", 2)) == (0, 1)
    assert sum(old != new for old, new in zip(before.frame.slots, after.frame.slots, strict=True)) <= 2


@pytest.mark.parametrize("seed", range(40))
def test_plans_with_probes_are_valid_whatever_the_radios(seed):
    rng, data = random.Random(seed), random_scenario(seed).model_dump()
    for node in data["nodes"]:
        if rng.random() < 0.5:
            choices = {"retune_us": [0, 3000, 10**6], "rate_mbps": [None, 6], "frame_overhead_us": [0, 200]}
            node["abilities"] = [{key: rng.choice(of) for key, of in choices.items()} for _ in range(node["radios"])]
        if rng.random() < 0.1:
            node["hush"] = {"length_us": 30_000, "every_us": 10**6}
    plan = None
    for _ in range(2):
        mesh = randomly_measured(Scenario(**data), rng, probing=0.6)
        policy, free = Policy(slots=rng.choice([2, 50, 50])), mesh.free_channels()
        plan = Planner(mesh).plan(policy, free, plan, on_plan=rng.choice([None, lambda _: None]))
        assert plan_faults(mesh, plan, free, policy) == []


def test_plans_count_each_frames_overhead_at_the_slower_end():
    mesh = listed("G-a", G={"abilities": [{"frame_overhead_us": 1000}]}, a={"abilities": [{"rate_mbps": 8}]})
    plan = verified_plan(mesh)
    assert plan.ideal.bandwidth_mbps["a"] == near(mesh.nodes[0].abilities[0].carried_mbps(12))
    assert plan.ideal.bandwidth_mbps["a"] < 8
    assert plan_faults(mesh, replace(plan, ideal=verified_plan(listed("G-a")).ideal), mesh.free_channels())


def test_what_was_observed_of_a_mesh_that_has_changed_since_can_be_planned():
    mesh = stated(listed("G-a a-b", channels=2), Ga={1: 1})
    links = [
        MeasuredLink(a="G", b="a", delivery={1: 0.5, 2: 1, 3: 1}, probe_channel=2),
        MeasuredLink(a="G", b="b", delivery=1),
        MeasuredLink(a="a", b="gone", delivery=0),
    ]
    plan = verified_plan(with_observed(mesh, Observed(links=links, demands_mbps={"b": 1e-9})))
    assert plan.ideal.bandwidth_mbps["a"] == pytest.approx(6, abs=0.01)


@pytest.mark.parametrize("demand_mbps", [0.05, 0.2, 1])
def test_following_demand_a_replan_gives_the_busy_routers_what_an_idle_one_leaves(demand_mbps):
    policy, before = Policy(slots=50, follow_demand=True), listed("G-a a-b")
    planner, free = Planner(listed("G-a a-b", a={"demand_mbps": demand_mbps})), before.free_channels()
    plan = planner.plan(policy, free, Planner(before).plan(policy, free), on_plan=lambda _: None)
    assert plan.frame.bandwidth_mbps["b"] > 0.98 * planner.plan(policy, free).frame.bandwidth_mbps["b"]
