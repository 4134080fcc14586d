"""Meshes at the ends of the scale, and new plans that have little of the last one to build on."""

import random

import pytest

from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Channel
from fairmesh.planning.planner import Planner
from fairmesh.verify.plans import plan_faults
from planning.small_meshes import FAIR_ALLOCATORS, levels, listed, near, random_scenario, verified_plan

FINDERS = ("column-generation", "exhaustive", "greedy-hops")


@pytest.mark.parametrize("finder", FINDERS)
@pytest.mark.parametrize("weight", [1, 0.01])
@pytest.mark.parametrize("links", ["G-a", "G-a a-b"])
def test_a_router_that_needs_a_sliver_of_a_slot_still_gets_one(links, weight, finder):
    scenario = listed(links, G={"uplink_mbps": 0.01}, **{links[-1]: {"weight": weight}})
    scenario = scenario.model_copy(update={"channels": (Channel(id=1, capacity_mbps=1200),)})
    for slots in (1, 20):
        mbps = verified_plan(scenario, "lmmba", finder, slots=slots).frame.bandwidth_mbps
        assert min(mbps.values()) > 0
        assert sum(mbps.values()) == near(0.01)


@pytest.mark.parametrize("finder", FINDERS)
def test_a_new_plan_when_no_link_of_the_last_one_is_left(finder):
    scenario, free = listed("G-a H-a"), frozenset({1})
    planner, policy = Planner(scenario), Policy(mode_finder=finder, slots=10)
    first = planner.plan(policy, {"a": free, "G": free})
    second = planner.plan(policy, {"a": free, "H": free}, first)
    assert [route.path for route in second.routes["a"]] == [("a", "H")]


@pytest.mark.parametrize("seed", range(15))
def test_plans_stay_valid_and_fair_as_nodes_and_channels_come_and_go(seed):
    scenario, rng = random_scenario(seed), random.Random(seed)
    planner, plan = Planner(scenario), None
    policy = Policy(allocator=rng.choice(FAIR_ALLOCATORS), mode_finder=FINDERS[seed % 3], slots=10)
    for _ in range(4):
        free = {
            node: frozenset(channel for channel in sorted(channels) if rng.random() < 0.7)
            for node, channels in scenario.free_channels().items()
            if rng.random() < 0.9
        }
        plan = planner.plan(policy, free, plan)
        assert plan_faults(scenario, plan, free) == []
        assert all(level > 0 for level in levels(scenario, plan.frame.bandwidth_mbps))


def test_a_tiny_level_is_no_licence_to_starve_a_router():
    scenario = listed("G-a G-b", a={"weight": 100, "demand_mbps": 0.001}, b={"weight": 0.01})
    assert min(verified_plan(scenario, slots=1).frame.bandwidth_mbps.values()) > 0
