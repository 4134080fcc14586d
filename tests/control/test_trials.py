"""A policy on trial beside the one in force, and a store that is slow or gone."""

from dataclasses import replace

import msgpack
import pytest

from control.rig import OPERATOR, Rig
from fairmesh.control.operators.messages import Request
from fairmesh.control.operators.status_text import warnings_of
from fairmesh.control.storage.store import Store, StoreError
from fairmesh.results.wording import narrate
from fairmesh.run.live_events import status_events
from fairmesh_agent.protocol.codec import encode


def ask(rig, command, number=1, **arguments):
    rig.to_controller(OPERATOR, encode(Request(number, command, arguments)))
    return rig


def errors(rig):
    return {reply["id"]: reply["error"] for reply in map(msgpack.unpackb, rig.replies)}


def status(rig):
    return rig.controller.status(rig.shared_s)


@pytest.fixture
def rig():
    """A mesh with a hung policy on trial."""
    rig = Rig().run(1)
    rig.planner = lambda request: None if request.policy.allocator == "hangs" else rig.random_plan(request)
    return ask(rig, "set_policy", allocator="hangs", slots=9).run(2)


def test_the_policy_in_force_keeps_planning(rig):
    rig.taken["1"] = {1}
    assert (rig.run(0.5).controller.epoch, rig.requests[-1].policy.allocator) == (2, "lmmba")
    assert (status(rig)["trial"]["policy"]["allocator"], status(rig)["replan_owed_s"]) == ("hangs", None)
    assert "on trial for 2 s" in " ".join(warnings_of(status(rig)))


def test_a_newer_policy_cancels_the_trial_and_takes_nothing_from_it(rig):
    ask(rig, "set_policy", 2, allocator="mba").run(1)
    assert errors(rig) == {1: "the change of policy was cancelled: a newer policy was asked for", 2: None}
    assert (rig.controller.policy.allocator, rig.controller.policy.slots, status(rig)["trial"]) == ("mba", 4, None)


def test_a_mistyped_policy_cancels_nothing(rig):
    ask(rig, "set_policy", 2, slots=0).run(1)
    assert list(errors(rig)) == [2]
    assert status(rig)["trial"]


def test_only_its_own_operator_withdraws_a_trial_and_any_may_cancel_it(rig):
    rig.to_controller(b"another operator", encode(Request(2, "withdraw", {})))
    assert status(rig)["trial"]
    ask(rig, "withdraw", 3)
    assert (status(rig)["trial"], errors(rig)[1]) == (
        None,
        "the change of policy was cancelled: an operator withdrew it",
    )
    ask(rig, "set_policy", 4, allocator="hangs").run(1).to_controller(b"x", encode(Request(5, "cancel_policy", {})))
    assert (status(rig)["trial"], rig.controller.policy.allocator) == (None, "lmmba")


def test_the_status_says_how_long_a_replan_has_been_owed():
    rig = Rig().run(1)
    rig.planner = lambda request: None
    rig.taken["1"] = {1}
    rig.run(3).taken["2"] = {1}
    assert status(rig.run(4))["replan_owed_s"] == pytest.approx(7, abs=0.1)
    assert "A re-plan has been owed for 7 s" in warnings_of(status(rig))


def test_a_slow_store_delays_only_the_answer_to_policy_set():
    rig = Rig(store=Store()).run(1)
    rig.write_s = 8
    ask(rig, "set_policy", allocator="mba").run(1).taken["1"] = {1}
    assert (rig.run(1).controller.epoch, rig.replies) == (3, [])
    while not rig.replies:
        rig.run(0.1)
    assert (errors(rig), rig.store.load()[0].policy.allocator) == ({1: None}, "mba")
    assert not rig.named("node.lost")


@pytest.mark.parametrize("write_s", [0, 1000])
def test_a_policy_that_cannot_be_stored_is_not_reported_as_done(write_s):
    rig = Rig(store=Store()).run(1)
    rig.write_s, rig.store.try_save = write_s, lambda save: StoreError("the disk is full")
    assert "a restart would lose it" in errors(ask(rig, "set_policy", allocator="mba").run(40))[1]
    assert rig.controller.plan.allocator == "mba"


def test_a_trial_names_a_mode_finder_only_if_it_changes_that(rig):
    assert any(text.startswith("hangs has been on trial") for text in warnings_of(status(rig)))
    ask(rig, "set_policy", 2, allocator="hangs", mode_finder="exhaustive").run(1)
    assert any(text.startswith("hangs with exhaustive has been") for text in warnings_of(status(rig)))


def test_a_live_trace_gives_a_scheduler_no_mode_finder(rig):
    before = status(rig)
    rig.planner = lambda request: replace(rig.random_plan(request), allocator="round-robin", mode_finder="none")
    ask(rig, "set_policy", 2, allocator="round-robin").run(1)
    changed = dict(status_events(before, status(rig)))["policy.changed"]
    assert narrate({"event": "policy.changed", **changed}) == "the policy is now round-robin"
