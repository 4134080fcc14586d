"""A controller and its agents as separate processes, worked from the command line."""

import json
import os
import socket
import subprocess
import time
from itertools import product
from pathlib import Path

import pytest

from control.deployment import Deployment, until
from control.rig import chain


@pytest.fixture
def mesh(start, tmp_path):
    return Deployment(start, tmp_path, "--plan-memory=400")


def windows(mesh, node):
    """When the node's radios were on. Processes of one machine share the monotonic clock."""
    found, last = [], {}
    for command in mesh.radio_commands(node):
        if command["event"] == "radio.active":
            found.append(command)
            last[command["radio"]] = command
        elif window := last.get(command["radio"]):
            window["until"] = min(window["until"], command["t"])
    return [window for window in found if window["t"] < window["until"]]


def has_sent_since(mesh, node, since_s):
    return any(window["t"] > since_s for window in windows(mesh, node))


def collisions(mesh):
    """The links 0-1 and 1-2 interfere, and these are their outer ends."""
    pairs = product(windows(mesh, "0"), windows(mesh, "2"))
    return [(a, b) for a, b in pairs if a["channel"] == b["channel"] and a["t"] < b["until"] and b["t"] < a["until"]]


def test_a_killed_controller_resumes_and_its_agents_never_stop(start, tmp_path, fairmesh):
    mesh = Deployment(start, tmp_path, "--lease=20")
    assert fairmesh("policy", "set", "mmba", env=mesh.env).returncode == 0
    before = until(lambda: mesh.running("mmba"))
    second = fairmesh("controller", mesh.scenario, "--bind=127.0.0.1:0", "--store", tmp_path / "store.sqlite")
    assert second.returncode != 0
    assert "another controller" in second.stderr

    told = len(mesh.log("1"))
    mesh.controller.kill()
    mesh.controller.wait()
    mesh.start_controller()
    assert until(lambda: mesh.running("mmba"))["epoch"] >= before["epoch"]
    resumed_s = time.monotonic()
    until(lambda: has_sent_since(mesh, "1", resumed_s + 1))
    assert not any(sign in mesh.log("1")[told:] for sign in ("lease has ended", "no schedule"))
    assert not collisions(mesh)


def test_a_killed_agent_is_planned_around_and_taken_back(mesh):
    mesh.agents[2].kill()
    until(lambda: "2" in mesh.status()["plan"]["unreachable"])
    assert mesh.status()["nodes"][2]["silent"] == "not heard for a whole lease"
    restarted_s = time.monotonic()
    mesh.agent("2", "--key", mesh.keys["2"])
    until(lambda: mesh.running("lmmba") and has_sent_since(mesh, "2", restarted_s))
    assert not collisions(mesh)


def test_a_policy_swap_reaches_every_agent(mesh, fairmesh):
    before = until(lambda: mesh.running("lmmba"))
    swap = fairmesh("policy", "set", "mmba", "slots=50", env=mesh.env)
    assert swap.returncode == 0, swap.stderr
    assert "mmba with" in swap.stdout

    state = json.loads(fairmesh("status", "--json", env=mesh.env).stdout)
    plan = state["plan"]
    assert (plan["allocator"], plan["slots"]) == ("mmba", 50)
    assert plan["epoch"] > before["epoch"]
    assert [node["epoch"] for node in state["nodes"]] == [plan["epoch"]] * 3
    assert min(plan["bandwidth_mbps"].values()) > 0

    table = fairmesh("status", "--controller", mesh.endpoint, "--key", mesh.keys["admin"]).stdout
    assert all(text in table for text in ("3 of 3 nodes up", "1-2", "Jain's index"))
    listing = fairmesh("policy", "list", env=mesh.env).stdout
    assert any(line.split()[:3] == ["allocator", "mmba", "yes"] for line in listing.splitlines())
    assert " \n" not in listing


def test_the_mesh_follows_a_primary_user_and_a_node_that_stops(mesh, tmp_path):
    def channels_in_use():
        return {entry["channel"] for entry in mesh.radio_commands("1")[-100:] if entry["event"] == "radio.active"}

    until(lambda: channels_in_use() == {1, 2})
    total_mbps = sum(mesh.status()["plan"]["bandwidth_mbps"].values())
    (tmp_path / "taken-1.txt").write_text("1\n")
    until(lambda: sum(mesh.status()["plan"]["bandwidth_mbps"].values()) < total_mbps * 0.6)
    assert list(mesh.status()["nodes"][1]["taken_channels"]) == [1]
    until(lambda: channels_in_use() == {2} and windows(mesh, "2"))

    mesh.agents[2].terminate()
    assert mesh.agents[2].wait(30) == 0
    ended_s = time.monotonic()
    assert max(window["until"] for window in windows(mesh, "2")) <= ended_s
    until(lambda: "2" in mesh.status()["plan"]["unreachable"])
    assert mesh.status()["nodes"][2]["silent"] == "its agent stopped"
    mesh.controller.terminate()
    assert mesh.controller.wait(30) == 0


@pytest.mark.long
def test_a_bad_policy_fails_with_its_reason_and_the_last_plan_stays(mesh, fairmesh):
    policy = mesh.status()["policy"]
    for arguments, exit_code, reason in [
        (["mmbaa"], 2, "unknown allocator 'mmbaa'"),
        (["mmba", "slotz=3"], 2, "did you mean 'slots'"),
        (["raises"], 1, "my own bug"),
        (["idles"], 1, "error: "),
        (["exits"], 1, "crashed with exit code 3"),
        (["hangs", "time_limit_s=0.1"], 1, "past its time limit"),
        (["hoards"], 1, "past its memory cap of 400 MB"),
        (["gulps"], 1, "past its memory cap of 400 MB"),
        (["collides"], 1, "the verifier refused the plan of collides: frame"),
        (["mistypes"], 1, "the verifier refused the plan of mistypes: it is malformed"),
    ]:
        done = fairmesh("policy", "set", *arguments, env=mesh.env)
        assert (done.returncode, done.stdout) == (exit_code, ""), done.stderr
        assert reason in done.stderr
        assert mesh.status()["policy"] == policy
        until(lambda: mesh.running("lmmba"))
    assert fairmesh("policy", "set", "mba", env=mesh.env).returncode == 0


@pytest.mark.skipif(not Path("/proc/self").exists(), reason="needs Linux")
def test_a_killed_controller_takes_even_a_hung_worker_with_it(mesh, start, tmp_path):
    swap = start("fairmesh", "policy", "set", "hangs", env=mesh.env, stderr=subprocess.PIPE)
    pid = int(until(lambda: (tmp_path / "pid").exists() and (tmp_path / "pid").read_text()))

    def worker_is_gone():
        try:
            return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "Z"
        except (FileNotFoundError, ProcessLookupError):
            return True

    mesh.controller.kill()
    try:
        until(worker_is_gone)
    finally:
        if not worker_is_gone():
            os.kill(pid, 9)
    assert "stopped or restarted before it answered" in swap.communicate(timeout=60)[1]


def test_a_port_that_is_in_use_or_unanswered_is_explained(fairmesh, tmp_path):
    scenario = tmp_path / "chain.json"
    scenario.write_text(chain(2).model_dump_json(exclude_none=True))
    with socket.create_server(("127.0.0.1", 0)) as squatter:
        env = {"FAIRMESH_CONTROLLER": f"127.0.0.1:{squatter.getsockname()[1]}"}
        second, status = fairmesh("controller", scenario, "--no-store", env=env), fairmesh("status", env=env)
    assert (second.returncode, status.returncode) == (1, 1)
    assert "is in use" in second.stderr
    assert "no controller answers at tcp://127.0.0.1:" in status.stderr


def test_an_unlisted_node_that_says_where_it_is_gets_bandwidth(start, tmp_path):
    mesh = Deployment(start, tmp_path, "--clock=system", "--clock-error=0.0001")
    mesh.agent("guest", "--key", mesh.keyring.folder / mesh.keyring.add("node", "guest").file, "--position=300,0")
    until(lambda: mesh.status()["plan"]["bandwidth_mbps"].get("guest"))
