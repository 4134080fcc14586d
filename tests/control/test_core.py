import msgpack
import pytest

from control.rig import OPERATOR, Rig
from fairmesh.control.operators.messages import Request
from fairmesh.model.scenario import PrimaryUser
from fairmesh_agent.common.errors import FairmeshError
from fairmesh_agent.protocol.codec import encode


def ask(rig, command, **arguments):
    rig.to_controller(OPERATOR, encode(Request(1, command, arguments)))


def last_reply(rig):
    return msgpack.unpackb(rig.replies[-1])


@pytest.mark.parametrize("loss", [0, 0.2])
def test_a_mesh_that_starts_together_is_planned_once(loss):
    rig = Rig(length=8)
    rig.loss = loss
    rig.run(20)
    assert [len(request.free) for request in rig.requests] == [8]
    assert [(event.epoch, event.allocator) for event in rig.named("plan.active")] == [(1, "lmmba")]


def test_a_missing_node_delays_the_first_plan_by_a_lease_and_may_join_later():
    rig = Rig()
    del rig.stations["3"]
    assert rig.run(2.9).requests == []
    assert sorted(rig.run(1).requests[-1].free) == ["0", "1", "2"]
    rig.boot("3")
    assert rig.run(1).on_air("3", 0)


def test_availability_comes_from_reports_alone():
    rig = Rig()
    rig.scenario = rig.scenario.model_copy(update={"primary_users": (PrimaryUser(x=0, y=0, channel=1),)})
    rig.restart_controller()
    rig.taken["3"] = {2}
    assert rig.run(1).requests[-1].free == {"0": {1, 2}, "1": {1, 2}, "2": {1, 2}, "3": {1}}


def test_a_burst_of_reports_causes_one_plan_which_starts_from_the_last():
    rig = Rig().run(1)
    before = rig.controller.plan
    for node in "0123":
        rig.taken[node] = {1}
        rig.run(0.02)
    rig.run(1)
    assert len(rig.requests) == 2
    assert rig.requests[-1].previous is before
    assert rig.requests[-1].free == dict.fromkeys("0123", frozenset({2}))


def test_a_slow_new_policy_makes_way_for_a_change_once_and_its_outdated_plan_is_safe():
    rig = Rig().run(1)
    rig.planning_s = 1
    ask(rig, "set_policy", allocator="mba")
    rig.run(0.5).taken["1"] = {1}
    rig.run(1.5).taken["1"] = {1, 2}
    rig.run(3)
    assert {window.channel for window in rig.on_air("1", 1.54)} == {2}
    assert not rig.on_air("1", 3.04)
    asked = [(request.policy.allocator, request.free["1"]) for request in rig.requests[1:]]
    assert asked == [("mba", {1, 2}), ("lmmba", {2}), ("mba", {2}), ("mba", set())]
    assert (len(rig.replies), last_reply(rig)["error"]) == (1, None)


def test_policy_set_is_answered_only_once_every_agent_is_on_the_plan():
    rig = Rig().run(1)
    rig.loss = 0.2
    ask(rig, "set_policy", allocator="mmba", slots="6")
    while not rig.replies:
        rig.run(0.005)
    assert {station.core.epoch for station in rig.stations.values()} == {2}
    plan = last_reply(rig)["result"]["plan"]
    assert (plan["epoch"], plan["allocator"], plan["slots"]) == (2, "mmba", 6)


def test_policy_changes_build_on_each_other():
    rig = Rig().run(1)
    rig.set_policy(slots=5)
    rig.set_policy(allocator="mba")
    rig.run(1)
    assert (rig.controller.policy.slots, rig.controller.plan.allocator) == (5, "mba")


@pytest.mark.parametrize(
    ("changes", "reason", "bad_input"),
    [
        ({"allocator": "x"}, "it broke", False),
        ({"slots": "0"}, "slots=0", True),
        ({"slot_us": 10**7}, "lease", True),
        ({"guard_us": 0}, "guard time", True),
    ],
)
def test_a_policy_that_fails_changes_nothing(changes, reason, bad_input):
    rig = Rig().run(1)
    before = (rig.controller.plan, rig.controller.policy)
    rig.planner = lambda _: FairmeshError("it broke")
    ask(rig, "set_policy", **changes)
    rig.run(5)
    assert reason in last_reply(rig)["error"]
    assert last_reply(rig)["bad_input"] == bad_input
    assert (rig.controller.plan, rig.controller.policy) == before
    assert len(rig.named("planning.failed")) == 1
    assert rig.on_air("1", 5.5)


def test_a_failed_replan_is_shown_and_tried_again():
    rig = Rig().run(1)
    rig.planner = lambda _: FairmeshError("it broke")
    rig.taken["0"] = {1}
    assert rig.run(1).controller.status(rig.shared_s)["planning_error"] == "it broke"
    rig.planner = rig.random_plan
    assert rig.run(6).controller.epoch == 2


def test_a_second_agent_with_one_id_is_refused_and_the_first_carries_on():
    rig = Rig().run(1)
    rig.boot("2", name="twin")
    rig.run(5)
    assert "another agent is running as node '2'" in rig.stations["twin"].core.silent
    assert (rig.stations["2"].core.silent, rig.controller.epoch) == (None, 1)


def test_a_rebooted_node_gets_its_cells_back():
    rig = Rig().run(1)
    rig.boot("2")
    assert rig.run(3.5).on_air("2", 1.1)[0].start_s > 3.5


def test_a_node_that_says_goodbye_is_planned_around_at_once():
    rig = Rig().run(1)
    station = rig.stations.pop("3")
    rig.send_reports(station, station.core.leave(station.local_s))
    nodes = rig.run(0.5).controller.status(rig.shared_s)["nodes"]
    assert [(node["epoch"], node["withheld_cells"]) for node in nodes[:3]] == [(2, 0)] * 3
    assert nodes[3]["silent"] == "its agent stopped"


def test_an_unlisted_node_is_refused_by_name():
    rig = Rig()
    rig.boot("attic")
    assert "lists no node 'attic'" in rig.run(1).stations["attic"].core.silent


def test_bad_messages_are_counted_and_logged_sparingly():
    rig = Rig().run(1)
    for data in [b"", b"\xc1", msgpack.packb([1]), msgpack.packb({"v": 1, "type": "report"})] * 5:
        rig.to_controller(OPERATOR, data)
    rig.to_controller(OPERATOR, msgpack.packb({"v": 9}))
    assert rig.controller.status(rig.shared_s)["refused_messages"] == 21
    assert len(rig.named("message.refused")) == 1
    assert "version 9" in last_reply(rig)["reason"]
