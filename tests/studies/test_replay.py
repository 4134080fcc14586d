import json
import subprocess
import time

import pytest

from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.planning import tuning
from fairmesh.results.recording import read_recording
from fairmesh.results.trace import json_lines
from fairmesh.run.emulation import Emulation
from fairmesh.studies.replay import replay
from fairmesh_agent.common.errors import InputError

EVENTFUL = {
    "primary_users": [{"x": 400, "y": 0, "channel": 1, "range_m": 250, "active_s": [[0.7, 1.4]]}],
    "events": [
        {"at_s": 2, "do": "policy", "allocator": "mmba"},
        {"at_s": 2.6, "do": "node_down", "node": "farm"},
        {"at_s": 7, "do": "move", "node": "mill", "x": 100, "y": 150},
    ],
}


def record(path, mesh, duration_s, clock="virtual", **policy):
    emulation = Emulation(Scenario.model_validate(mesh), Policy(slots=20, **policy), duration_s, clock, seed=1)
    with path.open("w") as file:
        emulation.trace.subscribe(json_lines(file))
        emulation.run()
    return path


def replay_unchanged(path):
    notices = []
    return list(replay(read_recording(path, notices.append), lambda policy: policy)), notices


@pytest.fixture(scope="module")
def trace(tmp_path_factory, small_mesh):
    return record(tmp_path_factory.mktemp("replay") / "run.jsonl", small_mesh | EVENTFUL, 12)


def test_its_own_policy_gives_the_same_plans_through_a_swap_a_loss_and_a_move(trace, fairmesh):
    done = fairmesh("replay", trace, "--json")
    assert (done.returncode, done.stderr) == (0, "")
    document = json.loads(done.stdout)
    plans = document["plans"]
    assert document["same"]
    assert [plan["replayed"] for plan in plans] == [plan["recorded"] for plan in plans]
    assert len({plan["recorded"]["digest"] for plan in plans}) >= 4
    assert {plan["replayed"]["policy"]["allocator"] for plan in plans} == {"lmmba", "mmba"}
    assert plans[-1]["t"] > 7


def test_a_finder_that_remembers_gives_the_same_plans_under_sensing_errors(tmp_path, small_mesh):
    sensing = {"sensing": {"false_alarm": 0.2, "period_s": 0.13}}
    mesh = small_mesh | {"nodes": [node | sensing for node in small_mesh["nodes"]]}
    steps, _ = replay_unchanged(record(tmp_path / "run.jsonl", mesh, 3, mode_finder="greedy-hops"))
    assert len(steps) > 5
    assert all(step.same for step in steps)


def test_a_real_clock_run_gives_the_same_plans(tmp_path, small_mesh, monkeypatch):
    monkeypatch.setenv("FAIRMESH_CONTROLLER", "tcp://127.0.0.1:0")
    mesh = small_mesh | {"primary_users": EVENTFUL["primary_users"]}
    steps, _ = replay_unchanged(record(tmp_path / "run.jsonl", mesh, 2.5, "real"))
    assert steps
    assert all(step.same for step in steps)


def test_another_policy_is_shown_beside_the_recorded_one(trace, fairmesh):
    document = json.loads(fairmesh("replay", trace, "--allocator", "mba", "--json").stdout)
    assert not document["same"]
    for plan in document["plans"]:
        assert plan["replayed"]["policy"] == plan["recorded"]["policy"] | {"allocator": "mba"}
        assert plan["replayed"]["total_mbps"] >= plan["recorded"]["total_mbps"] - 1e-6
    assert document["plans"][0]["replayed"]["min_mbps"] == 0 < document["plans"][0]["recorded"]["min_mbps"]
    shown = fairmesh("replay", trace, "--allocator", "mba").stdout
    assert "[bold]\\x1b[2J" in shown
    assert "Replayed, mean Mb/s" in shown


def test_a_trace_cut_anywhere_is_read_up_to_the_cut(trace, tmp_path):
    data, cut = trace.read_bytes(), tmp_path / "cut.jsonl"
    whole = [job.request for job in read_recording(trace, pytest.fail).jobs]
    second_plan = data.index(b"planning.yielded", data.index(b"primary_user.arrive"))
    for size in (second_plan, data.index(b"\n", second_plan), len(data) // 2, len(data) - 5):
        cut.write_bytes(data[:size])
        steps, [notice] = replay_unchanged(cut)
        assert "is cut off" in notice
        assert [step.at_s for step in steps] == [request.t for request in whole[: len(steps)]]
        assert all(step.same for step in steps)


@pytest.mark.parametrize(
    ("corrupt", "cause"),
    [
        (lambda data: b"", "holds no trace"),
        (lambda data: b"\xff\xfe\x00garbage", "line 1: not a trace's line"),
        (lambda data: data.partition(b"\n")[2], "line 1: a trace begins with run.start"),
        (lambda data: data.partition(b"\n")[0], "ends before anything was planned"),
        (lambda data: data.replace(b"\n", b"\n{oops\n", 1), "line 2: not a trace's line"),
        (lambda data: data.replace(b'"version":1', b'"version":9', 1), "version is not 1"),
        (lambda data: data.replace(b'"mesh"', b'"mash"', 1), "does not carry its scenario"),
        (lambda data: data.replace(b'"free":{', b'"free":{"ghost":[1],'), "no node 'ghost'"),
        (lambda data: data.replace(b'"gate":[1', b'"gate":[77'), "no channel 77"),
        (lambda data: data.replace(b'"final":true', b'"final":[]'), r"line \d+: final: "),
        (lambda data: data + data, "a second run"),
    ],
)
def test_a_bad_trace_gives_one_error_with_its_place(trace, tmp_path, corrupt, cause):
    (bad := tmp_path / "bad.jsonl").write_bytes(corrupt(trace.read_bytes()))
    with pytest.raises(InputError, match=rf"bad\.jsonl.*{cause}"):
        read_recording(bad, pytest.fail)


def test_a_job_that_was_cancelled_is_replayed_to_the_early_plan_that_it_had_reached(tmp_path, small_mesh, monkeypatch):
    monkeypatch.setattr(tuning, "MIN_ROUTERS_FOR_EARLY_PLANS", 0)
    mesh = small_mesh | {"events": [{"at_s": 0.12, "do": "policy", "allocator": "mmba"}]}
    steps, _ = replay_unchanged(record(tmp_path / "run.jsonl", mesh, 1))
    assert [step.replayed.status for step in steps] == ["heuristic", "optimal"]
    assert all(step.replayed == step.recorded for step in steps)


def test_a_killed_controllers_trace_gives_the_same_plans(start, mesh_file, tmp_path):
    path = tmp_path / "live.jsonl"
    flags = ["--bind=tcp://127.0.0.1:0", "--first-start", "--no-store", "--lease=1", "--trace", path]
    controller = start("fairmesh", "controller", mesh_file, *flags, stdout=subprocess.PIPE)
    endpoint = controller.stdout.readline().strip()
    for node in ("gate", "mill"):
        start("fairmesh-agent", "--node", node, "--profile=emulated", "--controller", endpoint)
    while '"bandwidth_mbps":{"mill"' not in path.read_text():
        time.sleep(0.02)
    controller.kill()
    controller.wait()
    steps, [notice] = replay_unchanged(path)
    assert "is cut off" in notice
    assert steps[-1].replayed.bandwidth_mbps["mill"] > 0
    assert all(step.same for step in steps)


def test_a_run_of_a_plugin_file_asks_for_that_file(trace, tmp_path):
    path = tmp_path / "run.jsonl"
    path.write_text(trace.read_text().replace('"mmba"', '"mine"'))
    with pytest.raises(InputError, match=r"used 'mine'.*--plugin"):
        replay_unchanged(path)
