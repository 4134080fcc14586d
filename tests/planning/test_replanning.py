"""Plans that follow a plan, and the early ones on the way."""

from dataclasses import replace
from itertools import pairwise

import pytest

from fairmesh.formats import read_scenario
from fairmesh.model.policy import Policy
from fairmesh.model.random_mesh import paper_scenario
from fairmesh.model.round_trip import round_trip_bounds_s
from fairmesh.planning.planner import Planner
from fairmesh.verify.plans import plan_faults
from planning.small_meshes import listed, near


def cells(plan):
    return {(number, cell) for number, slot in enumerate(plan.frame.slots) for cell in slot}


@pytest.mark.parametrize("allocator", ["mba", "mmba", "lmmba"])
@pytest.mark.parametrize("kind", [1, 3, 5])
def test_when_nothing_has_changed_no_cell_does(allocator, kind):
    scenario, policy = paper_scenario(kind, 2), Policy(allocator=allocator)
    planner, free = Planner(scenario), scenario.free_channels()
    before = planner.plan(policy, free)
    assert cells(planner.plan(policy, free, before, on_plan=lambda _: None)) == cells(before)


@pytest.mark.parametrize("allocator", ["mmba", "lmmba", "proportional"])
@pytest.mark.parametrize("case", ["paper-1a", "paper-2a", "paper-5a", "signal-20"])
def test_early_plans_leave_no_mark_on_a_plan_from_nothing(checkout, case, allocator):
    """A swap, a replay and the virtual clock ask for them, while `plan` and a loopback run's start do not."""
    scenario = read_scenario(checkout / f"benchmarks/cases/{case}.json")
    policy, planner, early = Policy(allocator=allocator, time_limit_s=600), Planner(scenario), []
    alone = planner.plan(policy, scenario.free_channels())
    after_early_ones = planner.plan(policy, scenario.free_channels(), on_plan=early.append)
    assert early
    assert replace(after_early_ones, solve_s=alone.solve_s) == alone


def test_with_channels_to_spare_only_the_cells_on_a_lost_one_change():
    scenario = listed("G-a a-b b-c G-d d-e", channels=8, radios=2)
    planner, free = Planner(scenario), scenario.free_channels()
    before = planner.plan(Policy(), free)
    lost = before.frame.slots[0][0].channel
    after = planner.plan(Policy(), {node: channels - {lost} for node, channels in free.items()}, before)
    assert cells(before) - cells(after) == {(number, cell) for number, cell in cells(before) if cell.channel == lost}
    assert after.frame.bandwidth_mbps == near(before.frame.bandwidth_mbps)


@pytest.mark.parametrize("kind", [2, 5, 7])
def test_a_re_plan_is_as_good_as_a_fresh_one_and_early_plans_rise_by_the_margin(kind):
    scenario, policy = paper_scenario(kind, 1), Policy(time_limit_s=600)
    planner, free = Planner(scenario), scenario.free_channels()
    before = planner.plan(policy, free)
    lost = before.frame.slots[0][0].channel
    free = {node: channels - {lost} for node, channels in free.items() if node != "n9"}
    early = []
    after = planner.plan(policy, free, before, on_plan=early.append)
    assert after.status == "optimal"
    assert after.ideal.bandwidth_mbps == near(Planner(scenario).plan(policy, free).ideal.bandwidth_mbps)
    assert all(plan_faults(scenario, plan, free) == [] for plan in early)
    for old, new in pairwise([*early, after]):
        gains = [
            figure(new.frame.bandwidth_mbps.values()) / figure(old.frame.bandwidth_mbps.values())
            for figure in (min, lambda values: 1 / sum(1 / value for value in values))
        ]
        # The last plan also mends round trips that an early one had no time for.
        old_trip_s, new_trip_s = (max(round_trip_bounds_s(plan).values()) for plan in (old, new))
        is_mended = new is after and new_trip_s <= new.frame.duration_s / 2 < old_trip_s
        assert new.frame == old.frame or max(gains) > 1 + policy.margin or is_mended
