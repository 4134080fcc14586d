"""No two interfering links are ever on the air together."""

from dataclasses import astuple
from itertools import pairwise

import pytest

from control.rig import Rig, plan_of
from control.storms import calm, storm
from fairmesh.control.storage.store import Store
from fairmesh.interference.model import Occupancy
from fairmesh.model.plan import Cell


def stormy_run(seed):
    return storm(Rig(length=5, seed=seed, min_delay_s=0.01 * (seed % 2), store=Store()).run(1))


@pytest.mark.parametrize("seed", range(12))
def test_faults_cause_no_collision_and_the_mesh_recovers(seed):
    rig = calm(stormy_run(seed))
    assert rig.collisions() == []
    for node in rig.controller.status(rig.shared_s)["nodes"]:
        assert (node["silent"], node["epoch"], node["withheld_cells"]) == (None, rig.controller.epoch, 0)
        assert bool(rig.on_air(node["id"], rig.now_s - 0.5)) == bool(node["cells"])


def test_the_same_faults_do_collide_without_the_ledger(monkeypatch):
    monkeypatch.setattr(Occupancy, "blocked_slots", lambda *_: 0)
    assert any(stormy_run(seed).collisions() for seed in range(5))


def test_a_seed_replays_exactly():
    first, second = (list(map(astuple, stormy_run(3).windows)) for _ in range(2))
    assert first == second


def follow(rig, *links):
    """Make the next plan one that keeps these links on channel 1 all the time."""
    slot = [Cell(a, b, 1, 0, 0) for a, b in links]
    rig.planner = lambda request: plan_of([slot] * request.policy.slots, request.policy)
    return rig


def longest_gap_s(windows):
    return max(later.start_s - earlier.until_s for earlier, later in pairwise(windows))


def test_cells_that_both_plans_share_never_pause():
    rig = follow(Rig(length=6), "01", "34").run(1)
    follow(rig, "01", "45").set_policy()
    rig.run(1)
    assert longest_gap_s(rig.on_air("0", 0.5)) < 0.005
    assert longest_gap_s(rig.on_air("4", 0.5)) < 0.005
    assert rig.on_air("4", 0.5)[-1].peer == "5"


@pytest.mark.parametrize("slots", [4, 7])
def test_a_node_out_of_touch_holds_up_only_its_neighbours_and_only_for_its_lease(slots):
    rig = follow(Rig(length=8), "01", "56").run(1)
    rig.deaf = rig.mute = {"0"}
    follow(rig, "23", "67").set_policy(slots=slots)
    rig.run(5)
    assert rig.on_air("7", 1)[0].start_s < 1.3
    assert 3 < rig.on_air("0", 1)[-1].until_s < rig.on_air("2", 1)[0].start_s < 4.3


def test_a_node_that_hears_nothing_falls_silent_and_is_planned_around():
    rig = Rig().run(1)
    rig.deaf = {"3"}
    rig.run(4)
    assert rig.on_air("3", 4.0) == []
    assert "3" not in rig.requests[-1].free
    assert [(event.node, event.reason) for event in rig.named("node.lost")] == [("3", "the lease has ended")]


def test_a_new_controller_waits_out_the_lease_of_a_node_that_it_cannot_reach():
    rig = follow(Rig(), "01").run(1)
    rig.deaf = rig.mute = {"0"}
    follow(rig, "23").restart_controller()
    rig.run(4)
    assert 3 < rig.on_air("0", 1)[-1].until_s < rig.on_air("2", 1)[0].start_s


def test_a_twin_that_holds_nothing_cannot_vouch_to_a_controller_with_no_memory():
    rig = follow(Rig(), "01").run(1)
    rig.stations["0"].address = b"cut off"
    rig.boot("0", name="twin")
    follow(rig, "23").restart_controller()
    rig.run(5)
    assert 3 < rig.on_air("0", 1)[-1].until_s < rig.on_air("2", 1)[0].start_s
