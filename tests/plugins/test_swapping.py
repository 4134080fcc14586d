"""A swap tries the policy whatever the state of the mesh, and messages name only the plugins that ran."""

import os
from contextlib import closing

import pytest
from pulp import lpSum

import fairmesh as fm
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Observed
from fairmesh.planning.execution.executor import Executor
from fairmesh.planning.execution.request import PlanRequest
from fairmesh.planning.planner import check_policy
from fairmesh.planning.policies.loading import with_files, with_plugin
from fairmesh_agent.common.errors import FairmeshError
from planning.small_meshes import listed

CHAIN = listed("G-a a-b")
ALL_FREE = CHAIN.free_channels()
IDLE_MESHES = {
    "nobody is up": {"free": {}},
    "the gateway is down": {"free": {node: ALL_FREE[node] for node in "ab"}},
    "only the gateway is up": {"free": {"G": ALL_FREE["G"]}},
    "every channel is taken": {"free": dict.fromkeys(ALL_FREE, frozenset())},
    "nobody wants anything": {"free": ALL_FREE, "observed": Observed(demands_mbps={"a": 0, "b": 0})},
}


class Total(fm.Allocator):
    def allocate(self, problem):
        problem.maximize(lpSum(problem.bandwidth.values()))


class BrokenAllocator(fm.Allocator):
    def allocate(self, problem):
        raise KeyError("my own bug")


class BrokenScheduler(fm.Scheduler):
    def schedule(self, problem):
        for _ in problem.routers:
            raise KeyError("my own bug")


class Exits(fm.Scheduler):
    def schedule(self, problem):
        if problem.routers:
            os._exit(3)


def tried(plugin, scenario=CHAIN, on_plan=None, **state):
    policy, name = with_plugin(Policy(slots=10), plugin)
    with closing(Executor(scenario)) as executor:
        return executor.plan(PlanRequest(policy.changed({"allocator": name}), is_trial=True, **state), on_plan)


@pytest.mark.parametrize("state", IDLE_MESHES)
def test_while_no_router_needs_a_plan_a_broken_policy_is_refused_and_a_sound_one_is_not(state):
    for broken in (BrokenAllocator, BrokenScheduler):
        with pytest.raises(FairmeshError, match="my own bug"):
            tried(broken, **IDLE_MESHES[state])
    plan = tried(Total, **IDLE_MESHES[state])
    assert not any(plan.frame.bandwidth_mbps.values()) and "untried" not in str(plan.notes)


def test_a_policy_that_nothing_can_try_is_said_to_be_untried():
    lone = CHAIN.model_copy(update={"links": ()})
    assert "broken-allocator is untried" in tried(BrokenAllocator, lone, free=ALL_FREE).notes[-1]


def test_a_mesh_that_comes_back_is_served_by_the_policy_before_a_broken_one():
    experiment = fm.Experiment(fm.line(3), fm.channels([12]))
    experiment.set("policy/slots", 10)
    experiment.at(1).node_down("n0")
    experiment.at(5).swap_policy(BrokenAllocator)
    experiment.at(6).node_up("n0")
    refusals = []
    experiment.on("policy.refused", refusals.append)
    last = experiment.run(10).plans[-1]
    assert (last["allocator"], last["node"]) == ("lmmba", "n2") and last["planned_mbps"] > 0
    assert "tried with every node up" in refusals[0]["reason"]


def test_no_mode_finder_is_blamed_for_a_scheduler():
    policy = with_files(Policy(), [__file__]).changed({"allocator": "exits"})
    with closing(Executor(CHAIN)) as executor, pytest.raises(FairmeshError, match=r"planning with exits (?!and)"):
        executor.plan(PlanRequest(policy, {}, is_trial=True))
    with pytest.raises(FairmeshError, match=r"^round-robin has no setting 'turns'"):
        check_policy(Policy().changed({"allocator": "round-robin", "turns": 2}))
