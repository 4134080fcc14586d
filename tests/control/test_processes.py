"""A controller and its agents as separate processes, worked from the command line."""

import json
import os
import socket
import subprocess
import time
from pathlib import Path

import pytest

from control.rig import chain
from fairmesh.control.client import Operator

ROGUES = """
import os
from pathlib import Path
from fairmesh.planning.allocators import Allocator

class Raises(Allocator):
    def allocate(self, problem):
        print("noise on standard output")
        raise ZeroDivisionError("my own bug")

class Idles(Allocator):
    def allocate(self, problem):
        return "nonsense"

class Exits(Allocator):
    def allocate(self, problem):
        os._exit(3)

class Hangs(Allocator):
    def allocate(self, problem):
        Path(__file__).with_name("pid").write_text(str(os.getpid()))
        sum(range(10**18))  # never lets another thread run
"""


def until(condition):
    deadline_s = time.monotonic() + 60
    while not (result := condition()):
        assert time.monotonic() < deadline_s, "waited in vain"
        time.sleep(0.05)
    return result


class Deployment:
    def __init__(self, start, folder):
        self.scenario = folder / "chain.json"
        self.scenario.write_text(chain(3).model_dump_json(exclude_none=True))
        self.controller = start(
            "fairmesh",
            "controller",
            self.scenario,
            "--bind=127.0.0.1:0",
            stdout=subprocess.PIPE,
            env={"PYTHONPATH": str(install_rogues(folder))},
        )
        self.endpoint = self.controller.stdout.readline().strip()
        assert self.endpoint.startswith("tcp://127.0.0.1:")
        self.env = {"FAIRMESH_CONTROLLER": self.endpoint}
        self.status = Operator(self.endpoint, timeout_s=30).status
        profile = folder / "profile.toml"
        profile.write_text(
            f"version = 1\n[driver]\nname = 'emulated'\ntrace_file = '{folder}/{{node}}.jsonl'\n"
            f"[sensor]\nname = 'static'\ntaken_file = '{folder}/taken-{{node}}.txt'\n"
        )
        self.agents = [
            start("fairmesh-agent", "--controller", self.endpoint, "--node", node, "--profile", name)
            for node, name in (("0", "emulated"), ("1", profile), ("2", profile))
        ]
        until(lambda: self.running("lmmba"))

    def running(self, allocator):
        state = self.status()
        plan = state["plan"]
        everywhere = plan and not plan["unreachable"] and {node["epoch"] for node in state["nodes"]} == {plan["epoch"]}
        return plan if everywhere and plan["allocator"] == allocator else None


def install_rogues(folder):
    (folder / "rogues.py").write_text(ROGUES)
    info = folder / "rogues-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: rogues\nVersion: 1\n")
    points = [f"{name.lower()} = rogues:{name}" for name in ("Raises", "Idles", "Exits", "Hangs")]
    (info / "entry_points.txt").write_text("\n".join(["[fairmesh.allocators]", *points]))
    return folder


@pytest.fixture
def mesh(start, tmp_path):
    return Deployment(start, tmp_path)


def test_a_policy_swap_reaches_every_agent(mesh, fairmesh):
    before = mesh.running("lmmba")
    swap = fairmesh("policy", "set", "mmba", "slots=50", env=mesh.env)
    assert swap.returncode == 0, swap.stderr
    assert "mmba with" in swap.stdout

    state = json.loads(fairmesh("status", "--json", env=mesh.env).stdout)
    plan = state["plan"]
    assert (plan["allocator"], plan["slots"]) == ("mmba", 50)
    assert plan["epoch"] > before["epoch"]
    assert [node["epoch"] for node in state["nodes"]] == [plan["epoch"]] * 3
    assert min(plan["bandwidth_mbps"].values()) > 0

    table = fairmesh("status", "--controller", mesh.endpoint).stdout
    assert all(text in table for text in ("3 of 3 nodes up", "1-2", "Jain's index"))
    listing = fairmesh("policy", "list", env=mesh.env).stdout
    assert any(line.split()[:3] == ["allocator", "mmba", "yes"] for line in listing.splitlines())


def test_the_mesh_follows_a_primary_user_and_a_node_that_stops(mesh, tmp_path):
    def channels_in_use():
        lines = (tmp_path / "1.jsonl").read_text().splitlines()[-100:-1]
        return {entry["channel"] for entry in map(json.loads, lines) if entry["event"] == "radio.active"}

    until(lambda: channels_in_use() == {1, 2})
    total_mbps = sum(mesh.status()["plan"]["bandwidth_mbps"].values())
    (tmp_path / "taken-1.txt").write_text("1\n")
    until(lambda: sum(mesh.status()["plan"]["bandwidth_mbps"].values()) < total_mbps * 0.6)
    assert list(mesh.status()["nodes"][1]["taken_channels"]) == [1]
    until(lambda: channels_in_use() == {2})

    mesh.agents[2].terminate()
    assert mesh.agents[2].wait(30) == 0
    until(lambda: "2" in mesh.status()["plan"]["unreachable"])
    assert mesh.status()["nodes"][2]["silent"] == "its agent stopped"
    mesh.controller.terminate()
    assert mesh.controller.wait(30) == 0


def test_a_bad_policy_fails_with_its_reason_and_the_last_plan_stays(mesh, fairmesh):
    policy = mesh.status()["policy"]
    for arguments, exit_code, reason in [
        (["mmbaa"], 2, "unknown allocator 'mmbaa'"),
        (["mmba", "slotz=3"], 2, "did you mean 'slots'"),
        (["raises"], 1, "my own bug"),
        (["idles"], 1, "error: "),
        (["exits"], 1, "crashed with exit code 3"),
        (["hangs", "time_limit_s=0.1"], 1, "past its time limit"),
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
        second, status = fairmesh("controller", scenario, env=env), fairmesh("status", env=env)
    assert (second.returncode, status.returncode) == (1, 1)
    assert "is in use" in second.stderr
    assert "no controller answers at tcp://127.0.0.1:" in status.stderr
