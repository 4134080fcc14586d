"""`fairmesh deploy` from end to end, with real Ansible, sshd, sudo and systemd, and a real controller."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path

import pytest

from deploy.machines import HUB, Machine, Network, new_key, run, until
from system import lacks

FAIRMESH = Path(sysconfig.get_path("scripts"), "fairmesh")
CONTROLLER = f"{HUB}:26577"
ODD = "../{{ 7 * 7 }} $(id) 'hütte' %n"
ODD_SETTING = 'delivery_file=/run/{{ 7 * 7 }} ${HOME} $USER %n "ü" \\t;'
IDS = ["roof", ODD, "all"]  # to Ansible, "all" would be a pattern
INSTALLED = ("/opt/fairmesh-agent", "/etc/fairmesh-agent", "/etc/systemd/system/fairmesh-agent.service")


@pytest.fixture
def network(tmp_path):
    programs = ("ip", "ss", "ssh", "sudo", "systemctl", "unshare", "/usr/sbin/sshd", "/usr/bin/python3")
    if missing := [program for program in programs if not shutil.which(program)]:
        lacks(f"needs {', '.join(missing)}: run `make deploy-packages`")
    if not find_spec("ansible"):
        lacks("needs the extra `deploy`")
    if os.geteuid() != 0:
        lacks("needs root, to make namespaces")
    if not Path("/dev/net/tun").exists() or subprocess.run(["unshare", "--net", "--mount", "true"]).returncode:
        lacks("needs /dev/net/tun, and the right to make namespaces")
    if subprocess.run(["/usr/bin/python3", "-c", "import tomllib"], capture_output=True).returncode:
        lacks("needs /usr/bin/python3 to be 3.11 or newer")
    with ExitStack() as stack:
        yield Network(tmp_path, stack)


def libraries(folder):
    """The operator has no Internet either, so libraries for another Python than its own are fetched beforehand."""
    folder.mkdir()
    version = run("/usr/bin/python3", "-c", "import sys; print(*sys.version_info[:2], sep='.')").strip()
    if version != "{}.{}".format(*sys.version_info):
        download = [sys.executable, "-m", "pip", "download", "--only-binary=:all:", "--python-version", version]
        run(*download, "--dest", folder, "msgpack", "pyzmq", "structlog")
    return folder


def release(wheel, version, line):
    """A later release of the agent, whose command that runs a node begins with `line`."""
    path = wheel.with_name(f"fairmesh_agent-{version}-py3-none-any.whl")
    with zipfile.ZipFile(wheel) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            data = old.read(name)
            if name.endswith("METADATA"):
                data = data.replace(b"\nVersion: ", f"\nVersion: {version}\nWas: ".encode(), 1)
            elif name == "fairmesh_agent/cli/run.py":
                data += f"\n_main = main\ndef main(argv):\n    '--help' in argv or {line}\n    _main(argv)\n".encode()
            new.writestr(name, data)
    return path


def snapshot(machine):
    files = machine.run(
        "find", *INSTALLED, "-name", "__pycache__", "-prune", "-o", "!", "-type", "d", "-printf", "%p %C@\n"
    )
    return machine.service("InvocationID"), sorted(files.splitlines())


@pytest.mark.timeout(600)
def test_a_testbed_is_set_up_left_alone_upgraded_and_removed(network, tmp_path, checkout):
    here_before = [os.path.lexists(path) for path in INSTALLED]
    machines = dict(zip(IDS, (Machine(network, number) for number in range(3)), strict=True))
    roof, odd, last = machines.values()
    scenario = {
        "version": 1,
        "channels": [{"id": 1, "capacity_mbps": 10, "frequency_mhz": 2412, "width_mhz": 20}],
        "nodes": [{"id": "roof", "gateway": True}, {"id": ODD}, {"id": "all"}],
        "links": [{"a": "roof", "b": ODD}, {"a": "roof", "b": "all"}],
    }
    (tmp_path / "mesh.json").write_text(json.dumps(scenario))
    (tmp_path / "base.toml").write_text('version = 1\nextends = "emulated"\n')
    (tmp_path / "my {{ radio }}.toml").write_text('version = 1\nextends = "base.toml"\n[agent]\nhold_off_s = 0.5\n')
    hosts = f"""
        controller = "{CONTROLLER}"
        profile = "emulated"
        allow_mhz = "2400-2450"
        [nodes]
        roof = {{ ssh = "{roof.address}", tun = true, allow_mhz = "2402-2422" }}
        "{ODD}" = {{ ssh = "{odd.address}:22", profile = "my {{{{ radio }}}}.toml", set = ['{ODD_SETTING}'] }}
        all = "fairmesh-test@{last.address}"
    """
    (tmp_path / "hosts.toml").write_text(hosts)

    def fairmesh(*words, **options):
        command = [*network.inside, FAIRMESH, *words]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300, **options)

    def deploy(*words, expect, hosts="hosts.toml"):
        flags = ["--hosts", hosts, "--ssh-config", network.ssh_config, "--ask-sudo-password", "--json"]
        done = fairmesh("deploy", *words, *flags, input="{{ 7 * 7 }}\n")
        nodes = json.loads(done.stdout or '{"nodes": []}')["nodes"]
        assert [node["state"] for node in nodes] == expect, done.stderr
        assert done.returncode == (1 if {"failed", "unreachable"} & set(expect) else 0 if expect else 2), done.stderr
        return {node["node"]: node for node in nodes}, done.stderr

    def all_are_up():
        done = fairmesh("status", "--json", "--controller", CONTROLLER, "--key", "keys/operators/admin.key")
        return not done.returncode and [node["up"] for node in json.loads(done.stdout)["nodes"]] == [True] * 3

    keys = json.loads(fairmesh("keys", "make", "mesh.json", "--json").stdout)["keys"]
    secrets = {key["name"]: json.loads((tmp_path / key["file"]).read_text())["secret"] for key in keys}
    flags = ["--keys", "keys", "--bind", CONTROLLER, "--first-start", "--no-store", "--lease", "10"]
    flags += ["--slot-us", "200000", "--guard-us", "50000"]  # wide, for a busy machine
    controller = subprocess.Popen([*network.inside, FAIRMESH, "controller", "mesh.json", *flags], cwd=tmp_path)
    network.stack.enter_context(controller)
    network.stack.callback(controller.terminate)
    install = ["install", "mesh.json", "--wheels", libraries(tmp_path / "wheels")]

    # A node that `doctor` fails is not started, and keeps no other from being set up.
    nodes, _ = deploy(*install, expect=["installed", "failed", "installed"])
    assert "doctor failed" in nodes[ODD]["detail"]
    assert (odd.service("ActiveState"), odd.service("UnitFileState")) == ("inactive", "disabled")
    odd.run("touch", ODD_SETTING.partition("=")[2])

    # Each node joins, with its own key and no other, and with the user's text as it was written.
    nodes |= deploy(*install, "--node", ODD, expect=["updated"])[0]
    until(all_are_up, "the nodes to join")
    for node, machine in machines.items():
        assert {"profile", "controller"} <= {one["check"] for one in nodes[node]["findings"] if one["verdict"] == "ok"}
        held = "".join(path.read_text() for path in machine.path("/etc/fairmesh-agent").iterdir())
        assert [name for name, secret in secrets.items() if secret in held] == [node]
        assert machine.service("UnitFileState") == "enabled"
        assert not machine.run("systemd-analyze", "verify", INSTALLED[2])
    assert ODD_SETTING in odd.run("cat", f"/proc/{odd.service('MainPID')}/cmdline").replace("--set=", "").split("\0")
    assert "--allow-mhz=2402-2422" in roof.service("ExecStart")
    assert "--allow-mhz=2400-2450" in last.service("ExecStart")
    assert "fm0" in roof.run("ip", "link")
    assert [os.path.lexists(path) for path in INSTALLED] == here_before

    # Again: no file is written, and no agent restarts.
    before = [snapshot(machine) for machine in machines.values()]
    deploy(*install, expect=["unchanged"] * 3)
    assert [snapshot(machine) for machine in machines.values()] == before

    # A release that crashes costs the first node a restart, and the others nothing.
    run(sys.executable, "-m", "build", "--no-isolation", "--wheel", "--outdir", tmp_path, checkout / "agents")
    wheel = next(tmp_path.glob("*.whl"))
    crashing = release(wheel, "98", "__import__('sys').exit('a bad release')")
    nodes, _ = deploy(*install, "--agent", crashing, expect=["failed", "held", "held"])
    assert "a bad release" in nodes["roof"]["detail"]
    assert nodes["roof"]["detail"].endswith("again")
    assert [machine.service("InvocationID") for machine in (odd, last)] == [one[0] for one in before[1:]]
    until(all_are_up, "the first node to be back")

    # A good one, with fewer frequencies: each node stops only after the one before follows the schedule again.
    (tmp_path / "hosts.toml").write_text(hosts.replace("2400-2450", "2400-2430"))
    deploy(*install, "--agent", release(wheel, "99", "print('a good release')"), expect=["updated"] * 3)
    until(all_are_up, "the upgraded nodes to join")
    assert "--allow-mhz=2400-2430" in last.run("cat", f"/proc/{last.service('MainPID')}/cmdline")
    nodes, _ = deploy("logs", "--out", "logs", expect=["collected"] * 3)
    back = ""
    for node in IDS:
        folder = tmp_path / nodes[node]["detail"].removeprefix("in ")
        assert folder.resolve().parent == tmp_path / "logs"
        assert json.loads((folder / "doctor.json").read_text())["healthy"]
        old, _, new = (folder / "agent.log").read_text().partition("a good release")
        assert back < [line for line in old.splitlines() if "agent.stopped" in line][-1]
        back = next(line for line in new.splitlines() if "agent.running" in line)

    # One machine under two names is refused. So is a host whose key has changed; one that is away is named.
    (tmp_path / "twice.toml").write_text(f'[nodes]\na = "{roof.address}"\nb = "{roof.address}:22"')
    assert "one machine" in deploy("remove", hosts="twice.toml", expect=[])[1]
    known = network.known_hosts.read_text()
    network.known_hosts.write_text(known.replace(roof.host_key, new_key(tmp_path / "other")))
    odd.run("systemctl", "kill", "--kill-who=main", "--signal=TERM", "sshd")
    nodes, errors = deploy("remove", expect=["unreachable", "unreachable", "removed"])
    assert "Host key verification failed" in nodes["roof"]["detail"]
    assert f"roof (unreachable), {ODD} (unreachable)" in errors.splitlines()[-1]
    assert roof.service("ActiveState") == "active"

    network.known_hosts.write_text(known)
    odd.run("systemctl", "start", "sshd")
    deploy("remove", expect=["removed", "removed", "unchanged"])
    for machine in machines.values():
        assert machine.service("LoadState") == "not-found"
        places = ("/opt", "/etc/systemd/system", "/root", "/home", "/tmp")
        assert not machine.run("find", *places, "-name", "*fairmesh-agent*", "-o", "-name", "*ansible*")
        assert not machine.path("/etc/fairmesh-agent").exists()
        assert "fairmesh-agent" not in machine.run("sh", "-c", "cat /proc/[0-9]*/cmdline; true")
