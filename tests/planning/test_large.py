"""Meshes past the size at which frames come before proofs."""

import pytest

from fairmesh.model.policy import Policy
from fairmesh.model.random_mesh import paper_channels, paper_scenario
from fairmesh.model.scenario import Node, Scenario
from fairmesh.planning.planner import Planner
from planning.small_meshes import listed, near, verified_plan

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


def test_plans_rise_to_near_the_ceiling_and_then_spare_airtime_is_shared_out():
    class Enough(BaseException):
        pass

    def stop_before_the_proof(progress):
        if progress.stage == "relaxing" and len(plans) > 1:
            raise Enough

    scenario, plans = paper_scenario(8, 1, scale=4.5), []
    with pytest.raises(Enough):
        Planner(scenario).plan(
            Policy(time_limit_s=600), scenario.free_channels(), None, stop_before_the_proof, plans.append
        )
    first, last = (list(plan.frame.bandwidth_mbps.values()) for plan in (plans[0], plans[-1]))
    assert 0 < min(first) < min(last)
    assert 0.85 * plans[-1].bound_mbps <= min(last) / plans[-1].frame.airtime_fraction <= plans[-1].bound_mbps + 1e-6
    assert sum(last) > 1.3 * min(last) * len(last)


@pytest.mark.parametrize(("allocator", "total_mbps"), [("mba", 12 * 80), ("lmmba", 8 * 80)])
def test_a_large_mesh_of_simple_parts_is_still_proven(allocator, total_mbps):
    scenario = listed(" ".join(f"G{n}-a{n} a{n}-b{n}" for n in range(80)))
    plan = verified_plan(scenario, allocator, FINDER, time_limit_s=600)
    assert plan.status == "optimal"
    assert sum(plan.ideal.bandwidth_mbps.values()) == near(total_mbps)
