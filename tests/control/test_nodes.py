"""Nodes that come, go, double up or lose the time."""

import pytest

from control.rig import Rig
from control.test_safety import follow
from fairmesh.control.storage.store import Store
from fairmesh_agent.protocol.messages import Site


def test_unlisted_nodes_join_up_to_the_limit_are_stored_and_make_way():
    rig = Rig(length=3, store=Store())
    rig.scenario = rig.scenario.model_copy(update={"max_unlisted_nodes": 1})
    rig.restart_controller()
    rig.boot("3", site=Site(300, 0, 0, 2))
    rig.run(1).boot("4", site=Site(300, 0, 0, 2))
    assert "places for unlisted nodes are taken" in rig.run(1).stations["4"].core.refusal
    rig.restart_controller(same_clock=True)
    assert rig.run(1).on_air("3", 2.8)
    del rig.stations["3"]
    assert rig.run(8).controller.status(rig.shared_s)["unlisted"] == ["4"]
    assert rig.collisions() == []


@pytest.mark.parametrize("metres", [-1e300, -1e9, -1e8, 1e8, 1e9])
def test_whatever_position_a_node_claims_the_others_are_served(metres):
    rig = Rig(length=3, store=Store())
    rig.scenario = rig.scenario.model_copy(update={"max_unlisted_nodes": 1})
    rig.restart_controller()
    rig.boot("3", site=Site(metres, metres, metres, 64))
    assert rig.run(5).on_air("2", 4)


@pytest.mark.parametrize(("name", "errors"), [("twin", 1), ("2", 0)])
def test_a_twin_is_an_error_and_a_reboot_is_not(name, errors):
    rig = Rig().run(1)
    rig.boot("2", name=name)
    assert len(rig.run(6).named("node.duplicated")) == errors


def test_a_lost_gateway_is_planned_around_until_it_returns():
    rig = Rig().run(1)
    del rig.stations["0"]
    assert "0" not in rig.run(4).requests[-1].free
    rig.boot("0")
    assert rig.run(1).on_air("0", 5)


def test_a_node_that_cannot_keep_time_is_planned_around():
    rig = Rig()
    rig.hidden_delay_s = 0.05
    assert rig.run(4).requests[-1].free == {}
    assert "uncertainty" in rig.named("node.lost")[0].reason


@pytest.mark.parametrize("who", ["1", "controller"])
@pytest.mark.parametrize("step_s", [0.007, -3600])
def test_system_clocks_serve_a_slow_link_and_a_step_ends_in_silence(who, step_s):
    rig = Rig(wall_error_s=0.0002)
    rig.hidden_delay_s = 0.05
    assert rig.run(3).on_air("1", 2.9)
    rig.steps_s[who] = step_s
    assert "system clock" in rig.run(25).stations["1"].core.silent
    rig.steps_s.clear()
    assert rig.run(5).on_air("1", 32.5)
    assert rig.collisions() == []


def test_a_channel_that_keeps_flapping_causes_few_plans_and_comes_back():
    rig = Rig(length=2).run(1)
    for _ in range(20):
        rig.taken["1"] = {1}
        rig.run(0.3).taken.clear()
        rig.run(2.7)
    assert len(rig.requests) <= 6
    assert rig.run(17).requests[-1].free["1"] == {1, 2}


def test_no_stretch_outlasts_its_sensing_however_long_the_slot():
    rig = follow(Rig(), "01").run(1)
    rig.set_policy(slot_us=500_000)
    windows = rig.run(4).on_air("1", 3)
    assert max(s.until_s - s.start_s for s in windows) < 0.1001
    assert sum(s.until_s - s.start_s for s in windows) > 1.9
