"""Short round trips: slivers, spare cells, and a router's own limit."""

import json
from dataclasses import replace
from random import Random

import pytest

from fairmesh.formats import read_scenario
from fairmesh.model.plan import Plan
from fairmesh.model.policy import Policy
from fairmesh.model.random_mesh import paper_scenario
from fairmesh.model.round_trip import round_trip_bounds_s
from fairmesh.planning.planner import Planner
from fairmesh.verify.plans import plan_faults
from fairmesh_agent.common.errors import InputError
from planning.small_meshes import listed, near, random_scenario, verified_plan


def planned(scenario, allocator="lmmba", **changes):
    return verified_plan(scenario, allocator, "column-generation", **changes)


def limited(scenario, limits_s):
    nodes = tuple(node.model_copy(update={"max_round_trip_s": limits_s.get(node.id)}) for node in scenario.nodes)
    return scenario.model_copy(update={"nodes": nodes})


def refused(plan):
    return {note.split(":")[0].split()[-1] for note in plan.notes if note.startswith("the plan cannot meet")}


@pytest.mark.parametrize(("kind", "seed"), [(1, 102), (2, 100), (3, 100), (4, 100), (5, 200), (6, 101)])
def test_round_trips_take_at_most_half_a_frame_and_cost_the_worst_router_little(kind, seed):
    scenario = paper_scenario(kind, seed)
    plan = planned(scenario)
    assert max(round_trip_bounds_s(plan).values()) <= plan.frame.duration_s / 2
    worst_mbps = min(plan.frame.bandwidth_mbps.values()) / plan.frame.airtime_fraction
    assert worst_mbps >= 0.97 * min(plan.ideal.bandwidth_mbps.values())
    assert plan_faults(scenario, replace(plan, frame=plan.frame.without_spare()), scenario.free_channels()) == []


def test_idle_radios_shorten_waits_unless_energy_is_saved():
    scenario = listed("G-a a-b", channels=2, radios=2, a={"demand_mbps": 0.01}, b={"demand_mbps": 0.01})
    quick, saving = planned(scenario), planned(scenario, save_energy=True)
    assert round_trip_bounds_s(quick)["b"] <= 13 * 0.02
    assert round_trip_bounds_s(saving)["b"] > saving.frame.duration_s
    assert quick.frame.without_spare() == saving.frame
    assert Plan.from_dict(json.loads(json.dumps(quick.to_dict()))) == quick


def test_a_re_plan_takes_no_spare_cell_for_a_needed_one():
    scenario = listed("G-a a-b", channels=2, radios=2, a={"demand_mbps": 0.01}, b={"demand_mbps": 0.01})
    free, before = scenario.free_channels(), planned(scenario)
    assert Planner(scenario).plan(Policy(), free, before).frame == before.frame
    assert Planner(scenario).plan(Policy(save_energy=True), free, before).frame == before.frame.without_spare()


def test_a_limit_is_met_at_a_cost_that_the_plan_states_and_a_re_plan_keeps():
    scenario = listed(" ".join(f"G-{name}" for name in "abcdefghij"))
    plain, scenario = planned(scenario), limited(scenario, {"a": 0.14})
    planner = Planner(scenario)
    plan = planned(scenario, planner=planner)
    assert round_trip_bounds_s(plan)["a"] <= 0.14 < round_trip_bounds_s(plain)["a"]
    lost_mbps = sum(plain.frame.bandwidth_mbps.values()) - sum(plan.frame.bandwidth_mbps.values())
    (note,) = plan.notes
    assert note.startswith("max_round_trip_s costs") and f"other routers {lost_mbps:.3g} Mb/s in all" in note
    again = planner.plan(Policy(), scenario.free_channels(), plan, on_plan=lambda _: None)
    assert (again.frame, again.notes) == (plan.frame, plan.notes)


def test_a_limit_that_no_frame_meets_costs_nothing_and_the_plan_says_why():
    scenario = listed("G-a a-b G-c x-y")
    plan = planned(limited(scenario, {"b": 0.08, "x": 1}))
    assert plan.frame.bandwidth_mbps == near(planned(scenario).frame.bandwidth_mbps)
    assert refused(plan) == {"b", "x"}
    assert "2 hops take at least 0.1 s" in plan.notes[-2] and "no route" in plan.notes[-1]


def test_a_scheduler_keeps_its_frame_and_says_which_limit_it_breaks():
    scenario = listed("G-a G-b G-c")
    plan = planned(limited(scenario, {"a": 0.06, "b": 5}), "round-robin")
    assert plan.frame == planned(scenario, "round-robin").frame
    assert refused(plan) == {"a"}


def test_a_large_mesh_meets_a_limit():
    scenario = listed(
        " ".join(f"G{n % 8}-r{n}" for n in range(160)), radios=2, channels=2, r7={"max_round_trip_s": 0.1}
    )
    assert round_trip_bounds_s(planned(scenario, time_limit_s=0.5))["r7"] <= 0.1


def test_a_gateway_has_no_round_trip_to_limit():
    with pytest.raises(InputError, match=r"max_round_trip_s.*only a router"):
        Planner(listed("G-a", G={"max_round_trip_s": 1}))


@pytest.mark.parametrize("seed", range(30))
def test_each_limit_is_met_or_refused_in_words_and_nobody_starves(seed):
    random, scenario = Random(seed), random_scenario(seed)
    changes = {"slots": random.choice([10, 40]), "save_energy": random.random() < 0.3}
    limits_s = {node.id: random.choice([0.07, 0.15, 0.3]) for node in scenario.nodes[2:] if random.random() < 0.6}
    plain, plan = planned(scenario, **changes), planned(limited(scenario, limits_s), **changes)
    bounds_s = round_trip_bounds_s(plan)
    assert refused(plan) == {router for router, limit_s in limits_s.items() if bounds_s.get(router, 99) > limit_s}
    assert all(plan.frame.bandwidth_mbps[router] >= 0.24 * mbps for router, mbps in plain.frame.bandwidth_mbps.items())


def test_a_limit_is_met_under_summed_power(checkout):
    scenario = read_scenario(checkout / "benchmarks/cases/signal-20.json")
    assert round_trip_bounds_s(planned(limited(scenario, {"n9": 0.3})))["n9"] <= 0.3


@pytest.mark.parametrize("slots", [3, 20])
@pytest.mark.parametrize("seed", [313, 340, 520, 7])
def test_a_fresh_planner_changes_no_cell_of_a_stored_plan_for_the_same_mesh(seed, slots):
    scenario, policy = random_scenario(seed), Policy(slots=slots)
    before = Planner(scenario).plan(policy, scenario.free_channels())
    stored, plans = Plan.from_dict(json.loads(json.dumps(before.to_dict()))), []
    plans.append(Planner(scenario).plan(policy, scenario.free_channels(), stored, on_plan=plans.append))
    assert all(plan.frame == before.frame for plan in plans)


def test_a_fresh_planner_follows_a_setting_that_leaves_the_ideal_as_it_was():
    scenario = paper_scenario(1, 0)
    before = planned(scenario)
    after = Planner(scenario).plan(Policy(save_energy=True), scenario.free_channels(), before)
    assert any(before.frame.spare)
    assert not any(after.frame.spare)
