from contextlib import closing

import pytest

from control.rig import OPERATOR, Rig
from fairmesh.control.operators.messages import Request
from fairmesh.control.storage.store import Store
from fairmesh_agent.common.errors import FairmeshError
from fairmesh_agent.protocol.codec import encode


@pytest.fixture
def rig(tmp_path):
    with closing(Store(tmp_path / "store.db")) as store:
        yield Rig(store=store).run(2)


def swap(rig, **changes):
    rig.set_policy(**changes)
    return rig.run(1).controller.policy


def roll_back(rig):
    rig.to_controller(OPERATOR, encode(Request(1, "rollback_policy", {})))
    return rig.run(1).controller.policy


def test_a_rollback_outlasts_a_restart_and_a_second_one_undoes_it(rig):
    first, second = swap(rig, allocator="lmmba-paper", beta_mbps=0.5), swap(rig, allocator="mba", slots=6)
    rig.restart_controller()
    rig.run(5)
    assert [roll_back(rig), roll_back(rig)] == [first, second]


def test_a_swap_that_fails_or_changes_nothing_is_no_step_to_go_back_over(rig):
    swap(rig, allocator="mba")
    swap(rig, allocator="mba")
    rig.planner = lambda request: FairmeshError("no plan")
    swap(rig, allocator="mmba")
    rig.planner = rig.random_plan
    assert roll_back(rig) == rig.flags


def test_a_stored_policy_whose_plugin_is_gone_gives_way_to_the_flags(rig):
    swap(rig, allocator="uninstalled")
    rig.restart_controller()
    assert rig.run(5).controller.policy == rig.flags
    assert "no plugin 'uninstalled'" in rig.named("controller.resumed")[-1].notes[0]
