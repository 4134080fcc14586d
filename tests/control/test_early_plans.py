"""Plans that come before the search has ended, and searches that are given up."""

import msgpack
import pytest

from control.rig import OPERATOR, Rig, chain
from fairmesh.control.operators.messages import Request
from fairmesh.model.plan import Plan
from fairmesh.model.policy import Policy
from fairmesh.planning.execution.executor import Executor
from fairmesh.planning.execution.request import PlanRequest
from fairmesh_agent.common.errors import FairmeshError
from fairmesh_agent.protocol.codec import encode

SLOW_PLUGINS = """
import os, time
from pathlib import Path
from fairmesh.planning.policies.allocators import Allocator

class Dawdles(Allocator):
    def allocate(self, problem):
        with Path(__file__).with_name("pids").open("a") as pids:
            print(os.getpid(), file=pids)
        while True:
            try:
                self.step(problem)
            except Exception:
                pass

    def step(self, problem):
        problem.maximize(problem.bandwidth["1"])

class Sleeps(Dawdles):
    def step(self, problem):
        time.sleep(1000)
"""


def proving(seconds):
    rig = Rig()
    rig.proving_s = seconds
    return rig.run(1)


def status(rig):
    return rig.controller.status(rig.shared_s)


@pytest.mark.parametrize("proving_s", [0.0001, 0.005, 5])
def test_a_proof_updates_the_plan_with_no_new_epoch(proving_s):
    rig = proving(proving_s).run(5)
    plan = status(rig)["plan"]
    assert (plan["epoch"], plan["status"], plan["bound_mbps"], status(rig)["planning"]) == (1, "optimal", 1.0, False)
    assert (len(rig.named("plan.active")), len(rig.named("plan.updated"))) == (1, 1)


def test_policy_set_is_answered_at_the_first_plan_which_outlives_a_later_failure():
    rig = proving(30)
    rig.to_controller(OPERATOR, encode(Request(1, "set_policy", {"allocator": "mba"})))
    state = msgpack.unpackb(rig.run(1).replies[0])["result"]
    assert (state["plan"]["allocator"], state["planning"]) == ("mba", True)
    rig.carry_out(rig.controller.plan_failed(rig.job.id, FairmeshError("it broke"), rig.shared_s))
    state = status(rig.run(10))
    assert (state["policy"]["allocator"], state["plan"]["epoch"], state["planning_error"]) == ("mba", 2, "it broke")
    assert (len(rig.replies), len(rig.named("planning.failed"))) == (1, 1)


def test_a_change_does_not_wait_for_a_proof():
    rig = proving(30)
    assert (status(rig)["plan"]["status"], status(rig)["planning"]) == ("heuristic", True)
    rig.taken["1"] = {1}
    assert status(rig.run(0.5))["plan"]["epoch"] == 2
    assert rig.requests[-1].free["1"] == {2}


def test_a_search_that_gave_way_to_a_bad_policy_is_taken_up_again():
    rig = proving(5)
    rig.set_policy(slots=0)
    assert status(rig.run(6))["plan"]["status"] == "optimal"


def test_a_change_is_planned_for_though_the_policy_that_came_with_it_fails():
    rig = Rig().run(1)
    rig.planner = lambda request: FairmeshError("no") if request.policy.slots == 5 else rig.random_plan(request)
    rig.taken["1"] = {1}
    while not rig.named("channels.changed"):
        rig.run(0.005)
    rig.set_policy(slots=5)
    assert rig.run(1).controller.epoch == 2


@pytest.mark.parametrize("proving_s", [0, 30])
def test_plans_keep_coming_under_constant_change(proving_s):
    rig = Rig(length=24).run(1)
    rig.planning_s, rig.proving_s = 1.5, proving_s
    rig.set_policy(allocator="mba")
    for node in range(23, 3, -1):
        station = rig.stations.pop(str(node))
        rig.send_reports(station, station.core.leave(station.local_s))
        rig.run(0.7)
    assert rig.controller.plan.allocator == "mba"
    assert rig.controller.epoch >= 5
    assert len(rig.requests) > rig.controller.epoch + 1
    assert not rig.collisions()


@pytest.fixture
def worker(tmp_path, monkeypatch):
    (tmp_path / "slow.py").write_text(SLOW_PLUGINS)
    (info := tmp_path / "slow-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: slow\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[fairmesh.allocators]\ndawdles = slow:Dawdles\nsleeps = slow:Sleeps\n")
    monkeypatch.syspath_prepend(tmp_path)
    worker = Executor(chain(3), "all")
    yield worker
    worker.close()


def test_the_worker_streams_plans_and_is_not_sent_its_own_back(worker, monkeypatch):
    early, free = [], chain(3).free_channels()
    first = worker.plan(PlanRequest(Policy(), free, None))
    monkeypatch.delattr(Plan, "to_bare_dict")
    second = worker.plan(PlanRequest(Policy(), free, first))
    assert second.frame.slots == first.frame.slots
    third = worker.plan(PlanRequest(Policy(), free | {"2": frozenset({1})}, second), early.append)
    assert (early[0].status, third.status) == ("heuristic", "optimal")


def test_a_cancelled_worker_is_kept_unless_it_does_not_listen(worker, tmp_path):
    def has_started():
        return len(pids.read_text().split()) > jobs_before

    (pids := tmp_path / "pids").touch()
    free = chain(3).free_channels()
    for jobs_before, allocator in enumerate(["dawdles", "sleeps", "dawdles"]):  # noqa: B007
        assert worker.plan_unless(has_started, PlanRequest(Policy(allocator=allocator), free)) is None
    first, second, third = pids.read_text().split()
    assert first == second != third
    assert worker.plan(PlanRequest(Policy(), free, None)).status == "optimal"
