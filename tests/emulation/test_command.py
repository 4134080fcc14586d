import json
import re
import shlex
import signal
import subprocess
import sys

import pytest


def test_every_example_runs_as_its_readme_says(fairmesh, checkout):
    commands = re.findall(r"`(examples/[^`]+)`", (checkout / "examples" / "README.md").read_text())
    files = {path.name for path in (checkout / "examples").glob("*.*") if path.suffix not in (".md", ".py")}
    assert {shlex.split(command)[0] for command in commands} >= {f"examples/{name}" for name in files}
    for command in commands:
        done = fairmesh("emulate", *shlex.split(command), "--clock", "virtual", "--json", cwd=checkout)
        assert done.returncode == 0, done.stderr
        result = json.loads(done.stdout)
        assert result["collisions"] == 0
        assert result["planned_mbps"]
        # In this example primary users come and go so often that the last plan's queues may not have filled.
        if not ("activity.toml" in command and any("too briefly" in note for note in result["notes"])):
            assert all(result["delivered_mbps"][node] >= 0.95 * mbps for node, mbps in result["planned_mbps"].items())


def test_the_demo_tells_its_story(fairmesh, checkout):
    done = fairmesh("emulate", checkout / "examples/demo.toml", "--duration", 25, "--clock", "virtual")
    story = [
        "plan 1 in force",
        "primary user arrives on channel 1, which is in use",
        r"\d radios left channel 1",
        r"plan \d in force",
    ]
    story += ["primary user leaves", "policy swap", r"\(mba\): minimum 0.00", r"\(lmmba\)"]
    story += [
        "planning again, since link orchard - school",
        r"plan \d in force",
        "alarm link.lossy: link orchard - school",
    ]
    assert re.search(".*".join(story), done.stderr, re.DOTALL), done.stderr
    for text in ("emulated radios", "Planned Mb/s", "Delivered Mb/s", "whole frame", "Collisions", "Longest exposure"):
        assert text in done.stdout


def test_a_seed_gives_the_same_bytes_whatever_the_hash_seed(fairmesh, checkout, tmp_path):
    def output(seed, hash_seed):
        flags = ["--duration", 38, "--clock", "virtual", "--seed", seed, "--json", "--trace", tmp_path / "trace"]
        done = fairmesh("emulate", checkout / "examples/faults.toml", *flags, env={"PYTHONHASHSEED": hash_seed})
        return done.stdout, (tmp_path / "trace").read_bytes().splitlines()[1:]

    first = output(1, "1")
    assert output(1, "2") == first
    assert output(2, "1")[1] != first[1]


def test_a_paper_mesh_gets_its_bandwidth_and_an_outside_judge_passes_the_trace(fairmesh, shared, tmp_path):
    case, trace = shared / "cases/paper-3a.json", tmp_path / "trace.jsonl"
    done = fairmesh("emulate", case, "--duration", 30, "--clock", "virtual", "--json", "--trace", trace)
    result = json.loads(done.stdout)
    assert len(result["planned_mbps"]) == 38
    assert all(result["delivered_mbps"][node] >= 0.95 * mbps > 0 for node, mbps in result["planned_mbps"].items())
    assert result["collisions"] == 0
    subprocess.run([sys.executable, shared / "check.py", "trace", case, trace], check=True)


def test_every_reachable_node_of_a_real_mesh_gets_traffic_over_real_sockets(fairmesh, shared):
    mesh = [shared / "meshes/roofnet-coordinates.csv", "--gateway", 26206, "--gateway", 23652]
    result = json.loads(fairmesh("emulate", *mesh, "--duration", 8, "--json").stdout)
    served = {node for node, mbps in result["mean_mbps"].items() if mbps > 0}
    assert served == set(result["mean_mbps"]) - set(result["unreachable"])
    assert len(served) > 20
    assert (result["clock"], result["collisions"]) == ("real", 0)


def launch(start, checkout, *flags, env=None):
    """A long real-clock run with its first plan in force, and its controller's endpoint."""
    scenario = checkout / "examples/office.json"
    process = start("fairmesh", "emulate", scenario, "--duration", 600, *flags, stderr=subprocess.PIPE, env=env)
    endpoint = re.search(r"the controller is at (tcp://[\d.:]+)", process.stderr.readline())[1]
    assert "plan 1 in force" in process.stderr.readline()
    return process, endpoint


def test_operators_reach_a_running_emulation_and_a_second_one_takes_another_port(fairmesh, start, checkout):
    first, endpoint = launch(start, checkout)
    env = {"FAIRMESH_CONTROLLER": endpoint}
    _, other_endpoint = launch(start, checkout, env=env)
    assert other_endpoint != endpoint
    assert fairmesh("policy", "set", "nonsense", env=env).returncode == 2
    assert fairmesh("policy", "set", "mmba", env=env).returncode == 0
    assert any("in force (mmba)" in line for line in first.stderr)
    for where, allocator in [(endpoint, "mmba"), (other_endpoint, "lmmba")]:
        status = json.loads(fairmesh("status", "--json", env={"FAIRMESH_CONTROLLER": where}).stdout)
        assert status["plan"]["allocator"] == allocator


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_leaves_nothing_behind(start, checkout, tmp_path, number):
    process, _ = launch(start, checkout, "--trace", tmp_path / "trace.jsonl")
    process.send_signal(number)
    # The planning worker shares the pipe, so this returns only once it is gone too.
    assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode == 130
    assert not list(tmp_path.iterdir())


def test_a_run_that_the_machine_holds_up_says_so(fairmesh, checkout):
    flags = ["--duration", 1.5, "--slot-us", 100, "--guard-us", 10, "--json"]
    result = json.loads(fairmesh("emulate", checkout / "examples/office.json", *flags).stdout)
    assert any("did not keep up" in note for note in result["notes"])


@pytest.mark.parametrize(
    ("allocator", "flags", "message"),
    [
        ("fairest", [], "s.json: events[0]: unknown allocator 'fairest'"),
        ("mba", ["--trace", "s.json"], "would overwrite the scenario"),
        ("mba", ["--trace", "nowhere/trace"], "cannot be written"),
    ],
)
def test_bad_input_is_refused_before_the_run(fairmesh, example, tmp_path, allocator, flags, message):
    scenario = example("office.json", events=[{"at_s": 500, "do": "policy", "allocator": allocator}])
    (tmp_path / "s.json").write_text(scenario.model_dump_json(exclude_none=True))
    done = fairmesh("emulate", "s.json", "--duration", 600, *flags, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr


def test_node_ids_cannot_steer_the_terminal(fairmesh, tmp_path):
    node = "[bold]{x}\x1b[2J"
    scenario = {
        "channels": [{"id": 1, "capacity_mbps": 10}],
        "nodes": [{"id": "g", "gateway": True}, {"id": node}],
        "links": [{"a": "g", "b": node}],
        "events": [{"at_s": 1, "do": "node_down", "node": node}],
    }
    (tmp_path / "s.json").write_text(json.dumps(scenario))
    done = fairmesh("emulate", tmp_path / "s.json", "--duration", 6, "--clock", "virtual")
    for text in (done.stdout, done.stderr):
        assert r"[bold]{x}\x1b[2J" in text
        assert "\x1b" not in text
