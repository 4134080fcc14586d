"""Concave utilities, and what is claimed for an objective of any scale."""

import math
from itertools import pairwise

import numpy as np
import pytest
from pulp import lpSum

from fairmesh import Allocator
from fairmesh.model.plan import jain_index
from fairmesh.model.policy import Policy
from fairmesh.planning.planner import Planner
from fairmesh.planning.policies.loading import with_plugin
from fairmesh_agent.common.errors import FairmeshError
from planning.small_meshes import EXACT_FINDERS, listed, random_scenario, verified_plan
from plugins.exact_utilities import alpha_fair, region

CHAIN = listed("G-a a-b b-c")  # The three links take turns, so a + 2b + 3c <= 12.


def planned(steps, scenario=CHAIN):
    class Own(Allocator):
        def allocate(self, problem):
            steps(problem)

    policy, name = with_plugin(Policy(slots=10), Own)
    return Planner(scenario).plan(policy.changed({"allocator": name}), scenario.free_channels())


def on_the_chain(alpha):
    shares = np.array([1, 2, 3]) ** (-1 / alpha)
    return pytest.approx(dict(zip("abc", 12 * shares / (shares @ [1, 2, 3]), strict=True)), rel=1e-3)


@pytest.mark.parametrize("seed", [0, 2, 5, 7])
def test_alpha_fair_agrees_with_another_solver(seed):
    scenario = random_scenario(seed)
    routers, weights, facets = region(scenario)
    for alpha, finder in zip((0.5, 2, 10, 20), EXACT_FINDERS * 2, strict=True):
        plan = verified_plan(scenario, "alpha-fair", finder, alpha=alpha, slots=10)
        found = [plan.ideal.bandwidth_mbps[router] for router in routers]
        assert (plan.status, found) == ("optimal", pytest.approx(alpha_fair(weights, facets, alpha), rel=1e-3))


@pytest.mark.parametrize("seed", range(6))
def test_alpha_fair_runs_from_the_largest_total_to_lmmba(seed):
    def ideal(allocator, **settings):
        return verified_plan(random_scenario(seed), allocator, slots=10, **settings).ideal.bandwidth_mbps

    assert sum(ideal("alpha-fair", alpha=0).values()) == pytest.approx(sum(ideal("mba").values()), rel=1e-4)
    assert ideal("alpha-fair", alpha=1000) == pytest.approx(ideal("lmmba"), rel=0.01)


def test_with_one_bottleneck_jains_index_rises_with_alpha_to_lmmbas():
    indexes = []
    for alpha in (0.5, 1, 2, 5, 10, 20):
        found = verified_plan(CHAIN, "alpha-fair", alpha=alpha, slots=10).ideal.bandwidth_mbps
        assert found == on_the_chain(alpha)
        indexes.append(sum(found.values()) ** 2 / 3 / sum(mbps**2 for mbps in found.values()))
    assert all(low < high for low, high in pairwise([*indexes, 1])) and indexes[-1] > 0.999


def test_with_two_bottlenecks_the_exact_optimums_index_falls_to_lmmbas():
    """c has its own gateway and 12 Mb/s. With a + 2b = 12, the slopes match at a = 2^(1/alpha) b."""
    mesh, indexes = listed("G-a a-b H-c"), []
    for alpha in (1, 2, 5, 20):
        b = 12 / (2 + 2 ** (1 / alpha))
        found = verified_plan(mesh, "alpha-fair", alpha=alpha, slots=10).ideal.bandwidth_mbps
        assert found == pytest.approx({"a": 12 - 2 * b, "b": b, "c": 12}, rel=1e-3)
        indexes.append(jain_index(found.values()))
    assert all(high > low for high, low in pairwise([*indexes, jain_index([4, 4, 12])]))


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_a_utility_may_have_any_scale(scale):
    plan = planned(lambda problem: problem.maximize_utility(lambda router, mbps: scale * mbps**-10))
    assert (plan.status, plan.ideal.bandwidth_mbps) == ("optimal", on_the_chain(10))
    assert plan.bound_mbps == pytest.approx(2)


@pytest.mark.parametrize(
    ("slope", "mbps"),
    [
        (lambda router, mbps: 1 / (5 + mbps), (8.5, 1.75, 0)),
        (lambda router, mbps: float(mbps < 1), (2, 2, 2)),
        (lambda router, mbps: float(router != "c" or mbps < 1) * (4 if router == "c" else 1), (9, 0, 1)),
    ],
)
def test_a_utility_may_starve_a_router_or_be_flat(slope, mbps):
    found = planned(lambda problem: problem.maximize_utility(slope)).ideal.bandwidth_mbps
    assert found == pytest.approx(dict(zip("abc", mbps, strict=True)), abs=5e-3)


def test_a_utility_heeds_earlier_constraints():
    def steps(problem):
        problem.require(problem.bandwidth["c"] >= 3)
        problem.maximize_utility(lambda router, mbps: 1 / mbps)

    assert planned(steps).ideal.bandwidth_mbps == pytest.approx({"a": 1.5, "b": 0.75, "c": 3}, rel=1e-3)


@pytest.mark.parametrize(
    ("slope", "cause"),
    [
        (lambda router, mbps: mbps, "a is not concave"),
        (lambda router, mbps: -1, "not negative"),
        (lambda router, mbps: math.nan, "is nan"),
        (lambda router, mbps: None, "is None"),
    ],
)
def test_a_wrong_slope_is_refused(slope, cause):
    with pytest.raises(FairmeshError, match=cause):
        planned(lambda problem: problem.maximize_utility(slope))


def own_cuts(alpha, scale, low_mbps, high_mbps):
    def steps(problem):
        utility = {router: problem.variable("u", lower=-math.inf) for router in problem.routers}
        for router, mbps in problem.bandwidth.items():
            for at in np.geomspace(low_mbps, high_mbps, 200).tolist():
                tangent = at ** (1 - alpha) / (1 - alpha) + at**-alpha * (mbps - at)
                problem.require(utility[router] <= scale * tangent)
        problem.maximize(lpSum(utility.values()))

    return steps


def test_own_cuts_that_the_solver_cannot_resolve_are_not_called_proven():
    fast = CHAIN.model_copy(update={"channels": (CHAIN.channels[0].model_copy(update={"capacity_mbps": 36}),)})
    plan = planned(own_cuts(10, 1, 1, 7.9), fast)
    assert (plan.status, plan.bound_mbps) == ("heuristic", None)
    assert "maximize_utility" in plan.notes[-1]


@pytest.mark.parametrize("scale", [1e-7, 1e-6, 1e-3, 1, 1e6])
def test_own_cuts_are_right_or_not_proven_and_their_bound_is_no_rate(scale):
    plan = planned(own_cuts(2, scale, 1, 4))
    assert plan.bound_mbps is None
    assert plan.status == ("optimal" if scale > 1e-6 else "heuristic")
    if plan.status == "optimal":
        assert plan.ideal.bandwidth_mbps == pytest.approx(on_the_chain(2).expected, rel=0.01)


@pytest.mark.parametrize("scale", [1e-15, 1e-8, 1, 1000, 1e15])
def test_a_rate_of_any_scale_is_solved_and_bounded_in_mbps(scale):
    def total(problem):
        assert problem.maximize(scale * lpSum(problem.bandwidth.values())) / scale == pytest.approx(12)

    def least(problem):
        kbps = problem.variable("kbps")
        floors = [problem.require(1000 * mbps >= kbps) for mbps in problem.bandwidth.values()]
        problem.maximize(scale * kbps + 5)
        assert sum(floor.price for floor in floors) / scale == pytest.approx(1)

    for steps, mbps in ((total, 12), (least, 2)):
        plan = planned(steps)
        assert (plan.status, plan.bound_mbps) == ("optimal", pytest.approx(mbps))


@pytest.mark.parametrize(("gain", "status"), [(0.1, "optimal"), (1e-9, "heuristic")])
def test_a_weighted_sum_is_no_rate(gain, status):
    plan = planned(lambda problem: problem.maximize(problem.bandwidth["a"] + gain * problem.bandwidth["b"]))
    assert (plan.status, plan.bound_mbps) == (status, None)
