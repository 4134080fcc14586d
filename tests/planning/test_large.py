"""Meshes past the size at which frames come before proofs."""

import random

import pytest

from fairmesh.interference.model import InterferenceModel
from fairmesh.model.policy import Policy
from fairmesh.model.random_mesh import paper_channels, paper_scenario
from fairmesh.model.scenario import Node, Scenario
from fairmesh.planning import tuning
from fairmesh.planning.planner import Planner
from planning.small_meshes import levels, listed, near, verified_plan

FINDER = "column-generation"


@pytest.mark.parametrize("finder", [FINDER, "greedy-hops"])
def test_with_no_time_at_all_nobody_starves(finder):
    plan = verified_plan(paper_scenario(8, 0, scale=10), "lmmba", finder, time_limit_s=1e-6)
    assert plan.status == "time_limit"
    assert len(plan.frame.bandwidth_mbps) > 300
    assert min(plan.frame.bandwidth_mbps.values()) > 0


def test_more_routers_than_a_gateway_has_turns_in_one_hall():
    nodes = tuple(Node(id=str(n), x=n % 15, y=n // 15, gateway=n == 0) for n in range(220))
    plan = verified_plan(Scenario(channels=paper_channels(5), nodes=nodes), "lmmba", FINDER, time_limit_s=1e-6)
    assert min(plan.frame.bandwidth_mbps.values()) > 0


@pytest.fixture
def as_large(monkeypatch):
    """Plan as a large mesh is planned, with no proof at the end, so that small ones can be held to their optimum."""

    def plan(scenario, allocator="lmmba", planner=None, free=None, previous=None, on_plan=None, **changes):
        with monkeypatch.context() as patch:
            patch.setattr(tuning, "LARGE_MESH_ROUTERS", 0)
            patch.setattr(tuning, "MIN_ROUTERS_FOR_EARLY_PLANS", 0)
            patch.setattr(tuning, "MAX_LANES_TO_PROVE", 0)
            patch.setattr(tuning, "PACKING_STEPS", 60)
            patch.setattr(tuning, "ROUTINGS_IN_A_ROUND", 2)
            policy = Policy(allocator=allocator, time_limit_s=600, save_energy=True, **changes)
            free = free or scenario.free_channels()
            return (planner or Planner(scenario)).plan(policy, free, previous, on_plan=on_plan)

    return plan


def varied(seed):
    """A mesh of the paper's with weights, demands, uplinks, unlike radios and lossy links."""
    rng, scenario = random.Random(seed), paper_scenario(2 + 4 * (seed % 2), seed)
    document = scenario.model_dump(exclude_none=True)
    for node in document["nodes"]:
        node |= {"weight": rng.choice([1, 1, 2, 3]), "radios": rng.choice([1, 2, 3])}
        if node["gateway"]:
            node["uplink_mbps"] = rng.choice([None, 10, 30])
        else:
            node["demand_mbps"] = rng.choice([None, None, None, 0, 8])
        if node["radios"] == 2 and rng.random() < 0.5:
            node["abilities"] = [{"channels": list(range(1, 13))}, {"channels": list(range(13, 25))}]
    links = InterferenceModel(scenario).links()
    document["measured_links"] = [{"a": a, "b": b, "delivery": rng.choice([0.5, 0.8, 1])} for a, b in links]
    return Scenario.model_validate(document)


def kept_level(scenario, plan):
    return min(levels(scenario, plan.frame.bandwidth_mbps)) / plan.frame.airtime_fraction


@pytest.mark.parametrize(("seed", "allocator"), [(0, "lmmba"), (1, "lmmba"), (2, "mmba"), (3, "mmba")])
def test_the_ceiling_is_true_and_the_frame_comes_close(as_large, seed, allocator):
    scenario = varied(seed)
    exact, plan = verified_plan(scenario, allocator, FINDER), as_large(scenario, allocator)
    assert exact.status == "optimal"
    assert exact.bound_mbps * (1 - 1e-5) <= plan.bound_mbps <= 1.1 * exact.bound_mbps
    assert kept_level(scenario, plan) >= 0.9 * exact.bound_mbps
    assert sum(plan.frame.bandwidth_mbps.values()) >= 0.75 * sum(exact.frame.bandwidth_mbps.values())


@pytest.mark.parametrize("allocator", ["mba", "alpha-fair"])
def test_other_objectives_keep_most_of_their_total(as_large, allocator):
    scenario = varied(4)
    exact, plan = verified_plan(scenario, allocator, FINDER), as_large(scenario, allocator)
    assert sum(plan.frame.bandwidth_mbps.values()) >= 0.88 * sum(exact.frame.bandwidth_mbps.values())
    assert allocator != "mba" or plan.bound_mbps >= exact.bound_mbps * (1 - 1e-5)


def test_higher_levels_rise_and_a_small_demand_holds_nobody_down(as_large):
    scenario = listed("G-a G-b G-c G-d H-e H-f J-g", channels=3, d={"demand_mbps": 0.5}, J={"uplink_mbps": 9})
    plans = []
    plan = as_large(scenario, on_plan=plans.append, guard_us=0, margin=0)
    expected = dict.fromkeys("abc", 11.5 / 3) | {"d": 0.5, "e": 6, "f": 6, "g": 9}
    assert plan.frame.bandwidth_mbps == pytest.approx(expected, rel=0.06)
    assert plan.bound_mbps == near(0.5)
    assert min(plans[0].frame.bandwidth_mbps.values()) > 0


def test_a_replan_keeps_its_frame_or_mends_it_first(as_large):
    scenario = paper_scenario(2, 5)
    planner = Planner(scenario)
    before = as_large(scenario, planner=planner)
    assert as_large(scenario, planner=planner, previous=before).frame.slots == before.frame.slots

    cell, free, plans = before.frame.slots[0][0], scenario.free_channels(), []
    free[cell.a] -= {cell.channel}
    as_large(scenario, planner=planner, free=free, previous=before, on_plan=plans.append)
    old, new = ({(n, c) for n, slot in enumerate(plan.frame.slots) for c in slot} for plan in (before, plans[0]))
    assert len(new & old) > 0.7 * len(old)
    assert kept_level(scenario, plans[0]) > 0.9 * kept_level(scenario, before)


def test_a_frame_too_long_for_the_table_repeats_a_shorter_one(as_large, monkeypatch):
    monkeypatch.setattr(tuning, "MAX_TABLE_PLACES", 3 * 2 * 70)
    scenario = listed("G-a a-b", channels=2, radios=2)
    plan = as_large(scenario, slots=200)
    assert len(plan.frame.slots) == 200
    assert kept_level(scenario, plan) >= 0.93 * verified_plan(scenario).bound_mbps


@pytest.mark.parametrize(("allocator", "total_mbps"), [("mba", 12 * 80), ("lmmba", 8 * 80)])
def test_a_large_mesh_of_simple_parts_is_still_proven(allocator, total_mbps):
    scenario = listed(" ".join(f"G{n}-a{n} a{n}-b{n}" for n in range(80)))
    plan = verified_plan(scenario, allocator, FINDER, time_limit_s=600)
    assert plan.status == "optimal"
    assert sum(plan.ideal.bandwidth_mbps.values()) == near(total_mbps)
