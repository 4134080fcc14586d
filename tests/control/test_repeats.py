"""Policies that ask to run again, against the real cores."""

import json
from dataclasses import replace
from itertools import pairwise

import pytest

from control.rig import Rig
from fairmesh.control.storage.store import Store
from fairmesh.model.policy import Policy
from fairmesh_agent.common.errors import FairmeshError


def counting(rig, again_s, is_steady=False):
    """Give the rig a policy that counts its plans in its state."""
    rig.views = []

    def plan(request):
        rig.views.append(request.view)
        count = json.loads(request.previous.state).get("count", 0) if request.previous else 0
        made = request.previous if is_steady and request.is_repeat else rig.random_plan(request)
        return replace(made, state=json.dumps({"count": count + 1}), again_s=again_s, has_observed=True)

    rig.planner = plan
    return rig


def count(rig):
    return json.loads(rig.controller.plan.state)["count"]


@pytest.mark.parametrize(("planning_s", "loss"), [(0.001, 0), (0.001, 0.2), (0.7, 0)])
def test_the_most_eager_policy_neither_piles_up_plans_nor_keeps_them_off_the_air(planning_s, loss):
    rig = counting(Rig(store=Store()), again_s=0)
    rig.planning_s, rig.loss = planning_s, loss
    rig.run(3).deaf.add("3")
    rig.run(8)
    times_s = [view.time_s for view in rig.views]
    assert len(times_s) > 6
    assert min(b - a for a, b in pairwise(times_s[2:])) >= max(planning_s, 0.1) - 1e-5
    assert len(rig.named("plan.active")) >= len(times_s) - 3
    assert {event.node for event in rig.named("node.lost")} <= {"3"}
    assert {int(window.start_s) for window in rig.on_air("0", 1)} >= set(range(1, 11))
    assert times_s[-1] > 10
    assert not rig.collisions()
    assert sum(entry.event == "plan.active" for entry in rig.store.history()) <= 2


def test_a_plan_that_changes_only_the_state_costs_no_rollout_and_no_history():
    rig = counting(Rig(store=Store()), again_s=0.2, is_steady=True).run(1)
    history, plans = len(rig.store.history()), count(rig)
    assert (count(rig.run(2)), rig.controller.epoch, len(rig.store.history())) == (plans + 10, 1, history)


@pytest.mark.parametrize("slots", [4, 5])
def test_state_and_repeats_survive_a_restart_with_the_same_policy(slots):
    rig = counting(Rig(store=Store()), again_s=1).run(4.5)
    before, rig.flags = count(rig), Policy(slots=slots)
    rig.restart_controller()
    rig.requests.clear()
    assert count(rig.run(6)) == len(rig.requests) + (before if slots == 4 else 0)
    assert len(rig.requests) > 1


def test_a_swap_empties_the_state_and_ends_the_old_policys_repeats():
    rig = counting(Rig(), again_s=0.2).run(2)
    counting(rig, again_s=None).set_policy(allocator="mba")
    assert (count(rig.run(2)), len(rig.views)) == (1, 1)


def test_repeats_go_on_beside_a_hung_trial_and_after_a_failure():
    rig = counting(Rig(), again_s=0.2).run(1)
    works = rig.planner
    rig.planner = lambda request: None if request.is_trial else FairmeshError("it broke")
    rig.set_policy(allocator="hangs")
    before = count(rig.run(0.1))
    assert len(rig.run(4).named("planning.failed")) == 3
    rig.planner = works
    assert count(rig.run(5)) > before + 5
    assert rig.controller.status(rig.shared_s)["planning_error"] is None


def test_every_s_repeats_any_policy_and_one_that_never_looks_is_built_no_view():
    rig = Rig().run(1)
    rig.set_policy(every_s=0.5)
    assert [request.view for request in rig.run(2.2).requests[2:]] == [None] * 4
    rig.set_policy(every_s=0)
    assert len(rig.run(2).requests) == 7


def test_a_channels_history_leaves_out_the_time_for_which_the_node_was_down():
    rig = counting(Rig(), again_s=0.1, is_steady=True).run(2)
    rig.taken["1"] = {2}
    rig.run(2).mute.add("1")
    rig.run(9).mute.clear()  # The controller goes on counting for a lease of 3 s.
    channels = rig.run(1).views[-1].channels
    assert (set(channels), dict(channels[2].times_taken)) == ({2}, {"1": 1})
    assert channels[2].changed_s["1"] == pytest.approx(2, abs=0.1)
    assert channels[2].taken_share["1"] == pytest.approx(5.5 / 7.5, abs=0.03)
