import pytest

from planning.small_meshes import EXACT_FINDERS, listed, random_scenario, verified_plan


# The three links take turns, so a + 2b + 3c <= 12, and routers get airtime in proportion to their weights.
@pytest.mark.parametrize("finder", EXACT_FINDERS)
@pytest.mark.parametrize(
    ("fields", "mbps", "level"),
    [
        ({}, (4, 2, 4 / 3), 2),
        ({"c": {"weight": 2}}, (3, 1.5, 2), 4 / 3),
        ({"a": {"demand_mbps": 1}}, (1, 2.75, 11 / 6), 1),
        ({"b": {"demand_mbps": 0}}, (6, 0, 2), 3),
    ],
)
def test_a_chain_by_hand(finder, fields, mbps, level):
    plan = verified_plan(listed("G-a a-b b-c", **fields), "proportional", finder)
    assert plan.ideal.bandwidth_mbps == pytest.approx(dict(zip("abc", mbps, strict=True)), rel=2e-3)
    assert (plan.status, plan.bound_mbps) == ("optimal", pytest.approx(level, rel=1e-4))


@pytest.mark.parametrize("seed", range(8))
def test_no_other_allocation_is_better_in_the_sum_of_relative_changes(seed):
    scenario = random_scenario(seed)
    fair = verified_plan(scenario, "proportional", "column-generation", slots=10).ideal.bandwidth_mbps
    weight = {node.id: node.weight for node in scenario.nodes if fair.get(node.id)}
    for allocator in ("mba", "lmmba"):
        other = verified_plan(scenario, allocator, slots=10).ideal.bandwidth_mbps
        assert sum(w * (other[node] / fair[node] - 1) for node, w in weight.items()) <= 2e-3 * sum(weight.values())
