"""Policies that observe, keep state and ask to run again, as a user writes them."""

import json
import os
import runpy
import signal
from itertools import pairwise
from operator import attrgetter

import numpy as np
import pytest

import fairmesh as fm
from control.deployment import Deployment, until
from fairmesh.control.operators.client import Operator
from fairmesh.planning.planner import Planner
from fairmesh.planning.policies.loading import with_plugin
from fairmesh.results.recording import read_recording
from fairmesh.studies.replay import replay

TAKES_TURNS = '''
import json, os
from pathlib import Path
import fairmesh as fm

class TakesTurns(fm.Allocator):
    """It favours one router after another, and looks at the view only from its third plan on."""

    def allocate(self, problem):
        count = problem.state["count"] = problem.state.get("count", 0) + 1
        time_s = problem.view.time_s if count > 2 else 0
        level = problem.variable("level")
        for number, router in enumerate(problem.routers):
            problem.require(problem.bandwidth[router] >= level * (1 + (count + int(time_s)) % 3 * number))
        problem.maximize(level)
        problem.run_again(0.3)
        with Path(__file__).with_suffix(".log").open("a") as log:
            print(json.dumps([count, time_s, os.getpid()]), file=log)
'''


@pytest.fixture
def plugin(tmp_path):
    (tmp_path / "turns.py").write_text(TAKES_TURNS)
    return tmp_path / "turns.py"


def calls(plugin):
    log = plugin.with_suffix(".log")
    return [json.loads(line) for line in log.read_text().split("\n")[:-1]] if log.exists() else []


def replayed(trace, change):
    return list(replay(read_recording(trace, print), change))


def doing(act):
    class Acts(fm.Allocator):
        def allocate(self, problem):
            act(problem)
            level = problem.variable("level")
            for mbps in problem.bandwidth.values():
                problem.require(mbps >= level)
            problem.maximize(level)

    return Acts


@pytest.mark.parametrize("sums_power", [False, True])
def test_the_view_shows_what_happens_in_the_mesh(small, sums_power):
    views = {}
    experiment = small(
        fm.line(3, spacing_m=40) if sums_power else None,
        allocator=doing(lambda problem: views.setdefault(problem.view.time_s, problem.view)),
    )
    if sums_power:
        experiment.phy("802.11a")
        experiment.path_loss(3, power_dbm=16)
    experiment.set("every_s", 0.5)
    experiment.traffic("constant", 1, nodes="n1")
    experiment.traffic("constant", 50, nodes="n2")
    experiment.primary_user(0, 0, channel=2, range_m=10, active_s=[(1, 2)])
    result = experiment.run(7, seed=1)
    assert max(b - a for a, b in pairwise(views)) < 0.65
    view = views[max(views)]
    light, heavy = view.routers["n1"], view.routers["n2"]
    assert (light.offered_mbps, light.delivered_mbps, heavy.offered_mbps) == pytest.approx((1, 1, 50), rel=0.02)
    assert heavy.delivered_mbps == pytest.approx(result.routers[1]["planned_mbps"], rel=0.02)
    assert heavy.dropped_mbps == pytest.approx(50 - heavy.delivered_mbps, rel=0.02)
    assert sum(queue.up_mbit for queue in view.queues.values()) == pytest.approx(light.queued_mbit + heavy.queued_mbit)
    assert heavy.queued_mbit > light.queued_mbit
    into_gateway = [link for ends, link in view.links.items() if "n0" in ends]
    assert sum(link.delivered_mbps for link in into_gateway) == pytest.approx(1 + heavy.delivered_mbps, rel=0.02)
    assert {(max(link.delivery.values()), link.signal_dbm is not None) for link in into_gateway} == {(1, sums_power)}
    assert (view.channels[1].times_taken, view.channels[2].times_taken) == ({}, {"n0": 1})
    # The agent holds off for a second more.
    assert view.channels[2].taken_share["n0"] == pytest.approx(2 / view.time_s, rel=0.1)
    assert 0 <= view.time_s - view.counted_s <= 1.6
    for mapping in (view.routers, view.queues, view.links, view.channels[2].times_taken, into_gateway[0].delivery):
        with pytest.raises(TypeError):
            mapping["n1"] = None


def test_neither_the_margin_nor_the_old_frame_holds_a_new_wish_back(small):
    def act(problem):
        problem.state["turn"] = turn = 1 - problem.state.get("turn", 0)
        problem.require(problem.bandwidth[problem.routers[turn]] <= 1)
        problem.require(problem.bandwidth[problem.routers[1 - turn]] >= 5)
        problem.run_again(0.5)

    experiment = small(allocator=doing(act))
    experiment.set("margin", 100)
    planned = [row["planned_mbps"] > 3 for row in experiment.run(3).plans if row["node"] == "n1"]
    assert planned[-5:] in ([True, False, True, False, True], [False, True, False, True, False])


@pytest.mark.parametrize(
    ("act", "words"),
    [
        (lambda problem: problem.state.update(seen={"n1"}), r"state\['seen'\] is of type set"),
        (lambda problem: problem.state.update(q=[np.zeros(2)]), r"state\['q'\]\[0\] is of type ndarray"),
        (lambda problem: problem.state.update(by_channel={1: 0}), "has the key 1, and JSON's keys are text"),
        (lambda problem: problem.state.update(mean=float("nan")), "only finite numbers"),
        (lambda problem: problem.state.update(me=problem.state), "contains itself"),
        (lambda problem: problem.state.update(log="x" * 2**20), "may take 1,048,576"),
        (lambda problem: setattr(problem, "state", []), "must be a dictionary"),
        *((lambda problem, s=s: problem.run_again(s), "run_again takes") for s in (-1, float("nan"), 1e99, "1", None)),
    ],
)
def test_bad_state_and_bad_times_are_named(small, act, words):
    with pytest.raises(fm.FairmeshError, match=words):
        small(allocator=doing(act)).run(1)


def test_a_plugin_with_its_own_every_s_still_gets_it(small):
    seen = set()

    class Own(doing(lambda problem: None)):
        every_s: float = 5

        def allocate(self, problem):
            seen.add(self.every_s)
            super().allocate(problem)

    small(allocator=Own).run(0.5, attributes={"every_s": 2})
    assert seen == {2}


def test_a_policy_that_does_not_observe_leaves_no_mark_in_plans_or_traces(small, tmp_path):
    experiment, trace = small(), tmp_path / "run.jsonl"
    experiment.run(1, trace=trace, attributes={"every_s": 0.2})
    assert "planning.viewed" not in trace.read_text()
    job, observer = read_recording(trace, print).jobs[0], doing(attrgetter("view"))
    plan = Planner(job.scenario).plan(job.request.policy, job.request.free).to_dict()
    assert not {"state", "again_s", "has_observed"} & plan.keys()
    steps = replayed(trace, lambda policy: with_plugin(policy, observer)[0].changed({"allocator": "acts"}))
    assert {step.lacks_view for step in steps} == {True}


def test_replay_repeats_a_feedback_policy(small, tmp_path):
    def act(problem):
        problem.state["mbit"] = problem.state.get("mbit", np.float32(1)) + problem.view.routers["n1"].offered_mbps
        problem.require(problem.bandwidth["n1"] >= 5 + problem.state["mbit"] % 9)
        problem.run_again(0.3)

    experiment, trace = small(allocator=(allocator := doing(act))), tmp_path / "run.jsonl"
    experiment.traffic("poisson", 2)
    experiment.primary_user(0, 0, channel=2, range_m=10, active_s=[(2.3, 3)])
    experiment.run(5, seed=1, trace=trace)
    steps = replayed(trace, lambda policy: with_plugin(policy, allocator)[0])
    assert len({step.recorded.digest for step in steps}) > 3
    assert all(step.same and not step.lacks_view for step in steps)


def test_state_outlives_a_worker_and_a_live_controller_whose_trace_replays(start, tmp_path, plugin):
    testbed = Deployment(
        start, tmp_path, "--slots=10", "--lease=2", "--plugin", plugin, "--trace", tmp_path / "t.jsonl"
    )
    Operator(testbed.endpoint, timeout_s=60, key=testbed.keys["admin"]).set_policy({"allocator": "takes-turns"})

    def go_on():
        """Wait for some more plans, and return the newest call."""
        least = max((call[0] for call in calls(plugin)), default=0) + 3
        return until(lambda: [call for call in calls(plugin) if call[0] >= least])[-1]

    os.kill(worker := go_on()[2], signal.SIGKILL)
    assert go_on()[2] != worker
    testbed.controller.terminate()
    testbed.controller.wait()
    testbed.start_controller()
    assert go_on()[1] > 0
    testbed.controller.terminate()
    testbed.controller.wait()
    counts = [call[0] for call in calls(plugin)]
    assert counts == sorted(counts)
    allocator = runpy.run_path(str(plugin))["TakesTurns"]
    steps = replayed(tmp_path / "t.jsonl", lambda policy: with_plugin(policy, allocator)[0])
    assert len(steps) > 1
    assert all(step.same for step in steps)
