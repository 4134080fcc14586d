"""A real controller and agents on a bad day. No lease may lapse, and the cause must show."""

import json
import resource
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import psutil
import pytest

from control.deployment import Deployment, until
from control.rig import chain
from control.test_processes import collisions, windows
from fairmesh.control.core import ControllerCore
from fairmesh.control.operators.client import Operator
from fairmesh.control.shell import ControllerShell
from fairmesh.control.storage.store import Store
from fairmesh.model.policy import Policy
from fairmesh_agent.common.errors import FairmeshError
from fairmesh_agent.runtime.loop import run_shells
from fairmesh_agent.runtime.slew import steady_s
from system import need

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")

PLUGIN = """
from fairmesh import Allocator

class Talks(Allocator):
    def allocate(self, problem):
        print("a word from the plugin")
        problem.maximize(sum(problem.bandwidth.values()))
"""


@pytest.fixture
def deploy(start, tmp_path, monkeypatch):
    """Starts the mesh, and checks at the end that it never left the air."""
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    meshes = []
    yield lambda *flags: meshes.append(Deployment(start, tmp_path, *flags)) or meshes[0]
    (mesh,) = meshes
    assert mesh.controller.poll() is None
    assert not any("lease has ended" in mesh.log(node) for node in "01")
    assert not any(sign in mesh.log("controller") for sign in ("whole lease", "Traceback", "controller.error"))
    assert not collisions(mesh)


def plan_around(mesh, channel):
    """Node 1, on the only way to the gateway, loses one channel and regains the other."""
    epoch = mesh.status()["plan"]["epoch"]
    (mesh.folder / "taken-1.txt").write_text(f"{channel}\n")

    def is_done():
        state = mesh.status()
        is_new = state["plan"]["epoch"] > epoch and state["replan_owed_s"] is None
        return is_new and state["nodes"][1]["free_channels"] == (3 - channel,) and state["nodes"][1]["cells"]

    until(is_done)


def helper(mesh, name):
    def find():
        children = psutil.Process(mesh.controller.pid).children()
        return [child for child in children if child.status() != "zombie" and name in " ".join(child.cmdline())]

    return until(find)[0]


def edit(mesh, change):
    scenario = json.loads(mesh.scenario.read_text())
    change(scenario)
    mesh.scenario.write_text(json.dumps(scenario))


@pytest.mark.long
def test_a_hung_trial_holds_up_no_replan_and_can_be_cancelled_in_three_ways(deploy, start, fairmesh):
    mesh = deploy()

    def hang():
        swap = start("fairmesh", "policy", "set", "hangs", "time_limit_s=3600", env=mesh.env, stderr=subprocess.PIPE)
        until(lambda: (mesh.status()["trial"] or {}).get("running_s", 0) > 1)
        return swap

    swap = hang()
    worker = psutil.Process(int(until(lambda: (pid := mesh.folder / "pid").exists() and pid.read_text())))
    plan_around(mesh, 1)
    assert "hangs has been on trial" in fairmesh("status", env=mesh.env).stdout
    swap.send_signal(signal.SIGINT)
    assert swap.wait(60) == 130
    until(lambda: not mesh.status()["trial"] and not worker.is_running())

    swap = hang()
    assert "cancelled" in fairmesh("policy", "cancel", env=mesh.env).stdout
    assert "an operator withdrew it" in swap.communicate(timeout=60)[1]

    swap = hang()
    assert fairmesh("policy", "set", "mmba", env=mesh.env).returncode == 0
    assert ("a newer policy" in swap.communicate(timeout=60)[1], swap.returncode) == (True, 1)
    assert mesh.status()["policy"]["time_limit_s"] == Policy().time_limit_s


@pytest.mark.parametrize(("name", "module"), [("planner", "worker_main"), ("verifier", "verifier_main")])
def test_a_helper_that_is_stopped_or_dies_is_replaced(deploy, fairmesh, name, module):
    mesh = deploy()
    (stopped := helper(mesh, module)).suspend()
    plan_around(mesh, 1)
    until(lambda: f"the {name} was stopped by a signal" in fairmesh("status", env=mesh.env).stdout)
    assert not stopped.is_running()

    (killed := helper(mesh, module)).kill()
    until(lambda: "crashed on signal 9" in mesh.log("controller"))
    assert helper(mesh, module) != killed  # before any plan needs it
    plan_around(mesh, 2)
    assert "planning.failed" not in mesh.log("controller")


def test_a_worker_that_cannot_be_started_is_tried_again(deploy):
    mesh = deploy()
    controller = psutil.Process(mesh.controller.pid)
    limits = controller.rlimit(resource.RLIMIT_NOFILE)
    planner = helper(mesh, "worker_main")
    # No new descriptor can be opened. A lower limit would make poll refuse the ones that are open.
    controller.rlimit(resource.RLIMIT_NOFILE, (8, limits[1]))
    planner.kill()
    (mesh.folder / "taken-1.txt").write_text("1\n")
    until(lambda: mesh.log("controller").count("planning.failed") >= 3)
    assert "the planner could not be started (Too many open files)" in mesh.log("controller")
    controller.rlimit(resource.RLIMIT_NOFILE, limits)
    until(lambda: mesh.status()["planning_error"] is None and mesh.status()["replan_owed_s"] is None)


def test_what_a_plugin_prints_reaches_the_log(deploy, tmp_path, fairmesh):
    (tmp_path / "talks.py").write_text(PLUGIN)
    mesh = deploy("--plugin", tmp_path / "talks.py")
    assert fairmesh("policy", "set", "talks", env=mesh.env).returncode == 0
    until(lambda: "a word from the plugin" in mesh.log("controller"))


def test_slow_syncs_lapse_no_lease_and_a_policy_that_was_set_survives_a_power_cut(
    deploy, tmp_path, fairmesh, monkeypatch
):
    need("gcc")
    (disk := tmp_path / "disk").mkdir()
    source = Path(__file__).with_name("slow_disk.c")
    subprocess.run(["gcc", "-shared", "-fPIC", "-o", tmp_path / "slow_disk.so", source], check=True)
    monkeypatch.setenv("LD_PRELOAD", str(tmp_path / "slow_disk.so"))
    monkeypatch.setenv("DISK", str(disk))
    mesh = deploy("--lease=1.9")  # shorter than one sync
    (disk / "slow").touch()
    assert fairmesh("policy", "set", "mmba", env=mesh.env).returncode == 0
    after_the_cut = shutil.copytree(disk, tmp_path / "after", ignore=shutil.ignore_patterns("*-journal"))
    with closing(Store(after_the_cut / "store.sqlite")) as store:
        assert store.load()[0].policy.allocator == "mmba"
    assert "The store is slow" in fairmesh("status", env=mesh.env).stdout
    (disk / "slow").unlink()


def test_a_deleted_store_is_made_again_and_an_emptied_one_is_reported(deploy, fairmesh):
    mesh = deploy("--lease=20")
    assert fairmesh("policy", "set", "mmba", env=mesh.env).returncode == 0
    for path in mesh.folder.glob("store.sqlite*"):
        path.unlink()
    until(lambda: "was deleted or emptied" in fairmesh("status", env=mesh.env).stdout)
    until(lambda: "store.empty" in mesh.log("controller"))

    mesh.controller.kill()
    mesh.controller.wait()
    mesh.start_controller()
    assert mesh.status()["policy"]["allocator"] == "mmba"

    mesh.controller.kill()
    mesh.controller.wait()
    (mesh.folder / "store.sqlite").write_bytes(b"")
    mesh.start_controller()
    until(lambda: "empty at the start, so the policy is that of the flags" in fairmesh("status", env=mesh.env).stdout)
    assert mesh.status()["policy"]["allocator"] == "lmmba"


def test_a_reload_adds_and_removes_nodes_and_channels_and_a_bad_file_changes_nothing(deploy, tmp_path, fairmesh):
    mesh = deploy("--trace", tmp_path / "trace.jsonl", "--set", "nodes/1/weight=2")
    mesh.agent("new", "--key", mesh.keyring.folder / mesh.keyring.add("node", "new").file)
    until(lambda: "`fairmesh reload`" in mesh.log("new") and windows(mesh, "2"))
    good = mesh.scenario.read_text()

    edit(mesh, lambda scenario: scenario["nodes"][1].update(radios=0))
    done = fairmesh("reload", env=mesh.env)
    assert (done.returncode, done.stdout) == (2, "")
    assert all(part in done.stderr for part in ("chain.json", "nodes[1].radios"))
    assert "The last reload was refused" in fairmesh("status", env=mesh.env).stdout

    mesh.scenario.write_text(good)
    edit(mesh, lambda scenario: scenario["nodes"].__setitem__(2, {"id": "new", "x": 200, "y": 0}))
    changes = ["  added node new", "  removed node 2"]
    assert fairmesh("reload", "--dry-run", env=mesh.env).stdout.splitlines()[1:] == changes
    assert [node["id"] for node in mesh.status()["nodes"]] == ["0", "1", "2"]
    assert fairmesh("reload", env=mesh.env).stdout.splitlines()[:3] == ["2 changes made:", *changes]
    removed_s = time.monotonic()
    until(lambda: mesh.status()["plan"]["bandwidth_mbps"].get("new") and windows(mesh, "new"))
    assert max(window["until"] for window in windows(mesh, "2")) < removed_s

    edit(mesh, lambda scenario: scenario["channels"][0].update(id=7))
    mesh.controller.send_signal(signal.SIGHUP)
    until(lambda: {window["channel"] for window in windows(mesh, "1")[-50:]} == {2, 7})
    assert "added channel 7" in mesh.log("controller")
    replayed = json.loads(fairmesh("replay", tmp_path / "trace.jsonl", "--json").stdout)["plans"]
    # A plan may serve nobody if it comes before the gateway has joined, or before the new channel is sensed.
    serving = [plan for plan in replayed if plan["recorded"]["min_mbps"]]
    assert len(serving) >= 3
    assert all(plan["replayed"]["min_mbps"] > 0 for plan in serving)


def test_an_unexpected_error_costs_one_request(monkeypatch):
    events = []
    core = ControllerCore(chain(2), Policy(), 1, steady_s(), first=True)
    with closing(ControllerShell(core, "tcp://127.0.0.1:0", subscribers=[events.append])) as shell:

        def ask(question):
            with ThreadPoolExecutor(1) as thread:
                answer = thread.submit(question, Operator(shell.endpoint, timeout_s=30))
                run_shells([shell], answer.done)
            return answer.result()

        monkeypatch.setattr(Policy, "changed", lambda *_: 1 / 0)
        with pytest.raises(FairmeshError, match=r"unexpected ZeroDivisionError.* in test_mishaps\.py, line"):
            ask(lambda operator: operator.set_policy({}))
        assert "unexpected errors so far: 1" in until(lambda: ask(Operator.status)["troubles"])["errors"]
    assert [event.name for event in events] == ["controller.error"]
