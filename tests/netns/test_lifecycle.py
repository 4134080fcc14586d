"""What `emulate --netns` takes from the machine, and how it gives that back."""

import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from pathlib import Path

import pytest

from control.deployment import until

pytestmark = pytest.mark.usefixtures("fm_names")

OWN_CONTROLLER = {"FAIRMESH_CONTROLLER": "tcp://127.0.0.1:0"}
LONG_GUARD_FRAME = ("--slots=4", "--slot-us=30000", "--guard-us=8000")
IGNORES_SIGTERM = ("sh", "-c", "trap '' TERM; echo; exec sleep 600")


def chain(folder, *ids, gateways=1, events=()):
    """The first node is a gateway, and with two the last is as well."""
    nodes = [{"id": node, "gateway": node in (ids[0], ids[-1])[:gateways]} for node in ids]
    links = [{"a": a, "b": b} for a, b in pairwise(ids)]
    mesh = {"version": 1, "channels": [{"id": 1, "capacity_mbps": 11}], "nodes": nodes, "links": links}
    (folder / "mesh.json").write_text(json.dumps(mesh | {"events": list(events)}))
    return folder / "mesh.json"


def emulating(mesh, duration_s, *flags):
    return ("emulate", mesh, "--netns", "--duration", duration_s, *LONG_GUARD_FRAME, *flags)


def ip(*arguments):
    return subprocess.run(["ip", *arguments], capture_output=True, text=True, check=True).stdout


def namespaces():
    return {path.name for path in Path("/run/netns").glob("fm-*")}


def host_network():
    return ip("-brief", "link"), ip("-4", "route", "show", "table", "all"), Path("/etc/hosts").read_text()


def reaches(namespace, address):
    ping = ["ip", "netns", "exec", namespace, "ping", "-c1", "-i.2", "-w1", address]
    return subprocess.run(ping, capture_output=True).returncode == 0


def start_on_node(start, node, *command):
    program = start("fairmesh", "exec", "--wait=60", node, "--", *command, stdout=subprocess.PIPE)
    assert program.stdout.readline()
    return program


@pytest.fixture
def foreign_namespace():
    ip("netns", "add", "fm-theirs")
    yield "fm-theirs"
    ip("netns", "delete", "fm-theirs")


def test_a_mesh_with_awkward_names_outlives_a_gateway_and_leaves_nothing_after_ctrl_c(tmp_path, start, fairmesh):
    before = host_network()
    events = [
        {"at_s": 0.5, "do": "node_down", "node": "internet"},
        {"at_s": 0.5, "do": "node_down", "node": "shed"},
        {"at_s": 0.6, "do": "node_up", "node": "shed"},
    ]
    mesh = chain(tmp_path, "internet", "../a b", "shed", "south", gateways=2, events=events)
    run = start("fairmesh", *emulating(mesh, 600), env=OWN_CONTROLLER, process_group=0)
    stubborn = start_on_node(start, "shed", *IGNORES_SIGTERM)
    assert namespaces() == {"fm-internet", "fm-internet~2", "fm-..%2Fa b", "fm-shed", "fm-south"}

    looking = "getent ahostsv4 shed internet; ls /sys/class/net; yes | head -0; exit 7"
    commands = [
        emulating(mesh, 1),
        ("exec", "../a b", "sh", "-c", looking),
        ("exec", "shed", "--", "no-such-program"),
        ("exec", "shd", "--", "true"),
    ]
    with ThreadPoolExecutor(len(commands)) as threads:
        second, looked, missing, mistyped = threads.map(lambda words: fairmesh(*words, env=OWN_CONTROLLER), commands)
    assert (second.returncode, f"is running (process {run.pid})" in second.stderr) == (1, True)
    assert (looked.returncode, looked.stderr) == (7, "")
    assert {"10.77.1.3", "10.77.0.1", "fm0"} <= set(looked.stdout.split())
    assert missing.returncode == 127
    assert (mistyped.returncode, "did you mean 'shed'?" in mistyped.stderr) == (2, True)

    until(lambda: "via 10.77.0.3" in ip("-n", "fm-internet", "route"))
    until(lambda: reaches("fm-internet", "10.77.1.2") and reaches("fm-shed", "10.77.0.1"))
    assert host_network() == before

    os.killpg(run.pid, signal.SIGINT)
    assert run.wait(60) == 130
    assert stubborn.wait(60) == -signal.SIGKILL
    assert not namespaces()
    assert host_network() == before


def test_the_run_after_a_kill_clears_its_leftovers_and_nobody_elses(tmp_path, start, fairmesh, foreign_namespace):
    killed = start("fairmesh", *emulating(chain(tmp_path, "roof", "old"), 600), env=OWN_CONTROLLER)
    left = start_on_node(start, "old", "sh", "-c", "echo; exec sleep 600")
    killed.kill()
    killed.wait()
    assert "fm-old" in namespaces()
    assert "no emulation with namespaces is running" in fairmesh("exec", "old", "--", "true").stderr

    done = fairmesh(*emulating(chain(tmp_path, "roof", "new"), 0.6, "--rate-scale=0.5", "--json"), env=OWN_CONTROLLER)
    assert done.returncode == 0, done.stderr
    assert left.wait(60) == -signal.SIGTERM
    assert namespaces() == {foreign_namespace}
    result = json.loads(done.stdout)
    assert result["packets"]["addresses"] == {"roof": "10.77.1.1", "new": "10.77.1.2"}
    assert result["sent_mbit"] == 0, "the scenario's own traffic ran"

    refused = fairmesh(*emulating(chain(tmp_path, "roof", "theirs"), 1), env=OWN_CONTROLLER)
    assert (refused.returncode, "that Fairmesh did not make" in refused.stderr) == (1, True)
    assert namespaces() == {foreign_namespace}


@pytest.mark.parametrize(
    ("before", "cause"),
    [
        (["setpriv", "--bounding-set=-sys_admin", "--inh-caps=-sys_admin"], "needs root"),
        (["unshare", "--mount", "sh", "-c", 'mount -t tmpfs none /dev/net && exec "$@"', "-"], "modprobe tun"),
    ],
)
def test_a_machine_that_lacks_something_is_told_what(tmp_path, before, cause):
    program = Path(sys.executable).with_name("fairmesh")
    command = [*before, program, *map(str, emulating(chain(tmp_path, "roof", "shed"), 1))]
    done = subprocess.run(command, capture_output=True, text=True, timeout=100)
    [line] = done.stderr.splitlines()
    assert (done.returncode, cause in line) == (1, True), line
    assert not namespaces()
