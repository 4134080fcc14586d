"""Plans at the corners of what a scenario may say, and programs that the solver cannot hold."""

import random

import pytest

from fairmesh.model.fields import MAX_LIMIT_MBPS, MAX_MBPS, MAX_RATIO, MAX_WEIGHT, MIN_MBPS, MIN_WEIGHT
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.planning.planner import Planner
from fairmesh.planning.policies.allocators import Allocator
from fairmesh.planning.policies.loading import with_plugin
from fairmesh_agent.common.errors import FairmeshError, InputError
from planning.small_meshes import levels, listed, random_scenario, verified_plan

RESOLUTION_MBPS = 2e-6


def corner(seed):
    """Draw the lowest and highest rate, and two weights that are as far apart as those allow."""
    rng = random.Random(seed)
    lowest_mbps = rng.choice([MIN_MBPS, 0.01, 1, MIN_MBPS * MAX_RATIO, MAX_MBPS])
    highest_mbps = min(lowest_mbps * rng.choice([1, 1000, MAX_RATIO]), MAX_MBPS)
    ratio = lowest_mbps / max(MIN_MBPS, highest_mbps / MAX_RATIO)
    weights = rng.choice([(MIN_WEIGHT, MIN_WEIGHT * ratio), (MAX_WEIGHT / ratio, MAX_WEIGHT)])
    return rng, (lowest_mbps, highest_mbps), weights


def least_limit_mbps(rates_mbps):
    return max(MIN_MBPS, rates_mbps[1] / MAX_RATIO)


def corner_mesh(seed, with_least_limits=False):
    rng, rates_mbps, weights = corner(seed)
    data = random_scenario(seed).model_dump()
    for carrier in (*data["channels"], *(data["links"] or ())):
        carrier["capacity_mbps"] = rng.choice(rates_mbps)
    for node in data["nodes"]:
        limit_mbps = rng.choice(
            [None, MAX_LIMIT_MBPS, *rates_mbps, *[least_limit_mbps(rates_mbps)] * with_least_limits]
        )
        node |= {"weight": rng.choice(weights), "demand_mbps": limit_mbps, "uplink_mbps": limit_mbps}
    return Scenario(**data)


@pytest.mark.parametrize("seed", range(40))
def test_a_star_at_the_corners_gets_the_shares_of_progressive_filling(seed):
    """The gateway has one radio, so the routers' airtimes add up to 1."""
    rng, rates_mbps, weights = corner(seed)
    demands_mbps = [MAX_LIMIT_MBPS, *rates_mbps, least_limit_mbps(rates_mbps)]
    routers = {name: (rng.choice(weights), rng.choice(rates_mbps), rng.choice(demands_mbps)) for name in "abcd"}
    scenario = Scenario(
        channels=[{"id": 1, "capacity_mbps": rates_mbps[1]}],
        nodes=[{"id": "G", "gateway": True, "radios": 1}]
        + [{"id": name, "weight": weight, "demand_mbps": demand} for name, (weight, _, demand) in routers.items()],
        links=[{"a": "G", "b": name, "capacity_mbps": mbps} for name, (_, mbps, _) in routers.items()],
    )
    expected, airtime = {}, 1.0
    while waiting := {name: router for name, router in routers.items() if name not in expected}:
        level = airtime / sum(weight / mbps for weight, mbps, _ in waiting.values())
        name, (weight, mbps, demand) = min(waiting.items(), key=lambda item: item[1][2] / item[1][0])
        expected[name] = min(demand, weight * level)
        airtime -= expected[name] / mbps
    plan = verified_plan(scenario, "lmmba", "column-generation", slots=10)
    assert plan.status == "optimal"
    for name, mbps in expected.items():
        assert plan.ideal.bandwidth_mbps[name] >= mbps * 0.999 - RESOLUTION_MBPS
        assert plan.frame.bandwidth_mbps[name] > 0


@pytest.mark.parametrize("seed", range(40))
def test_plans_at_the_corners_are_verified_and_reach_their_bound(seed):
    scenario = corner_mesh(seed)
    reference = verified_plan(scenario, "lmmba", "exhaustive", slots=10)
    lowest = min(levels(scenario, reference.ideal.bandwidth_mbps), default=0)
    for allocator in ("mmba", "lmmba", "lmmba-paper"):
        plan = verified_plan(scenario, allocator, "column-generation", slots=10)
        assert plan.status == "optimal", allocator
        assert min(levels(scenario, plan.ideal.bandwidth_mbps), default=0) == pytest.approx(lowest, rel=0.01), allocator
        assert plan.bound_mbps == pytest.approx(lowest, rel=0.01), allocator
        assert all(mbps > 0 for mbps in plan.frame.bandwidth_mbps.values()), allocator
    for allocator in ("mba", "proportional"):
        verified_plan(scenario, allocator, "column-generation", slots=10)


@pytest.mark.parametrize("seed", range(40))
def test_the_least_demands_and_uplinks_beside_extreme_weights_are_planned_to_the_solvers_resolution(seed):
    scenario = corner_mesh(seed, with_least_limits=True)
    reference = verified_plan(scenario, "lmmba", "exhaustive", slots=10).ideal.bandwidth_mbps
    plan = verified_plan(scenario, "lmmba", "column-generation", slots=10)
    # The airtime that rounding takes from a slow link can carry far more on a fast one.
    slack_mbps = RESOLUTION_MBPS + max(channel.capacity_mbps for channel in scenario.channels) / MAX_RATIO
    assert plan.ideal.bandwidth_mbps == pytest.approx(reference, rel=0.01, abs=slack_mbps)
    for allocator in ("mba", "mmba"):
        verified_plan(scenario, allocator, "column-generation", slots=10)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"weight": MAX_WEIGHT}, "may differ by a factor of 120000 at most in a mesh with links of 12 to 12 Mb/s"),
        ({"demand_mbps": 1e-9}, "must be at least 0.0001, not 1e-09"),
    ],
)
def test_shares_too_fine_to_plan_are_refused(fields, cause):
    with pytest.raises(InputError, match=f"node 'b'.*{cause}"):
        Planner(listed("G-a a-b", b=fields))


@pytest.mark.parametrize(("factor", "limit", "gain"), [(1e-10, 1, 1), (1e16, 1, 1), (1, 1e25, 1), (1, 1, 1e25)])
def test_a_program_that_the_solver_would_alter_is_an_error(factor, limit, gain):
    class Extreme(Allocator):
        def allocate(self, problem):
            level = problem.variable("level")
            problem.require(factor * level <= limit)
            problem.maximize(gain * level)

    scenario = listed("G-a")
    policy, name = with_plugin(Policy(), Extreme)
    with pytest.raises(FairmeshError, match="the solver cannot take the linear program"):
        Planner(scenario).plan(policy.changed({"allocator": name}), scenario.free_channels())
