"""What `fairmesh deploy` does on the operator's machine. Its ssh here is a stand-in that connects to nothing."""

import json
import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from fairmesh.cli import application
from fairmesh.control.transport.keyring import Keyring
from fairmesh_agent.common.errors import FairmeshError, InputError
from system import lacks

pytest.importorskip("ansible", reason="needs the extra `deploy`")

from fairmesh.deploy.release import Platform, Release

SHARED = 'controller = "controller.invalid:5577"\nprofile = "emulated"\n'
NODE = '[nodes]\nlab = "lab.invalid"\n'
BOARD = Platform((3, 11), "armv7l", "glibc 2.36")


@pytest.fixture(autouse=True)
def ssh_calls(tmp_path, monkeypatch, checkout):
    monkeypatch.chdir(tmp_path)
    shutil.copy(checkout / "examples/office.json", "mesh.json")
    Keyring(tmp_path / "keys").make(["lab", "attic"], [])
    (tmp_path / "ssh").write_text(f'#!/bin/sh\necho "$@" >>{tmp_path}/calls\necho "No route to host" >&2\nexit 255\n')
    (tmp_path / "ssh").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    return tmp_path / "calls"


@pytest.mark.parametrize(
    ("hosts", "flags", "cause"),
    [
        ("", "", "hosts.toml: it lists no hosts"),
        (SHARED + "[nodes]", "", "lists no hosts"),
        ("lab.invalid\n", "", "hosts.toml: not TOML"),
        *(
            (f"{SHARED}[nodes]\nlab = '{address}'", "", "node 'lab': expected one host")
            for address in ("", "*", "n[1:3]", "a,b", "-v", "a b", "{{ x }}", "a.invalid:0", "a.invalid:99999")
        ),
        (SHARED + NODE + 'attic = "pi@LAB.invalid"', "", "is the host of 'lab' already"),
        (SHARED + NODE + 'atic = "b.invalid"', "", "no such node; did you mean 'attic'"),
        (SHARED + NODE + 'kitchen = "b.invalid"', "", "node 'kitchen': keys has no valid key"),
        (SHARED + NODE + "attic = { tun = true }", "", "node 'attic': it has no address"),
        (SHARED + "alow_mhz = '1-2'\n" + NODE, "", "did you mean 'allow_mhz'"),
        (SHARED + "allow_mhz = 'wide'\n" + NODE, "", "allow_mhz: "),
        (SHARED + "tun = 'yes'\n" + NODE, "", "tun: "),
        (SHARED + "default_route = true\n" + NODE, "", "without tun"),
        (SHARED + "set = 'nothing=1'\n" + NODE, "", "nothing is called"),
        (SHARED + "python = 'python3 -x'\n" + NODE, "", "python: expected"),
        (SHARED.replace("emulated", "ath9k") + NODE, "", "list where it may send"),
        (SHARED.replace("emulated", "emulate") + NODE, "", "did you mean 'emulated'"),
        (SHARED.replace("controller.invalid", "0.0.0.0") + NODE, "", "at which the node reaches it"),
        ('profile = "emulated"\n' + NODE, "", "where it finds the controller"),
        (SHARED + NODE, "--node attic", "--node: the list of hosts has no node 'attic'"),
        (SHARED + NODE, "--skip lab", "leaves no node"),
        (SHARED + NODE, "--agent mesh.json", "is no wheel"),
        (SHARED + NODE, "--wheels absent", "no such folder"),
        (SHARED + NODE, "--ssh-config absent", "no such file"),
    ],
)
def test_bad_input_is_refused_before_any_host_is_contacted(tmp_path, ssh_calls, hosts, flags, cause):
    (tmp_path / "hosts.toml").write_text(hosts)
    words = ["deploy", "install", "mesh.json", "--hosts", "hosts.toml", *flags.split()]
    with pytest.raises(InputError) as refusal:
        application(words)(words, standalone_mode=False)
    assert cause in str(refusal.value)
    assert not ssh_calls.exists()


def test_only_the_chosen_hosts_are_tried_whatever_ansible_is_set_to(tmp_path, fairmesh, ssh_calls):
    (tmp_path / "hosts.toml").write_text(SHARED + NODE + 'attic = "attic.invalid"')
    (tmp_path / "inventory").write_text("[together]\nother.invalid\n")
    (tmp_path / "ansible.cfg").write_text("[defaults]\ninventory = inventory\nhost_key_checking = False\n")
    loose = {"ANSIBLE_INVENTORY": "inventory", "ANSIBLE_SSH_EXTRA_ARGS": "-o StrictHostKeyChecking=no"}
    done = fairmesh("deploy", "install", "mesh.json", "--hosts", "hosts.toml", "--skip", "attic", "--json", env=loose)
    assert done.returncode == 1
    assert [(node["node"], node["state"]) for node in json.loads(done.stdout)["nodes"]] == [("lab", "unreachable")]
    assert "no host for 3 nodes: server-room, corridor, kitchen" in done.stderr
    calls = ssh_calls.read_text()
    assert {word for word in calls.split() if word.endswith(".invalid")} == {"lab.invalid"}
    assert {word for word in calls.split() if word.startswith("StrictHost")} == {"StrictHostKeyChecking=yes"}


def test_a_board_gets_only_libraries_that_run_on_it(tmp_path):
    for tag in ("cp311-cp311-manylinux_2_31_armv7l", "cp311-cp311-manylinux_2_39_armv7l", "cp313-cp313-linux_armv7l",
                "cp311-cp311-musllinux_1_2_armv7l", "cp311-cp311-manylinux2014_aarch64"):  # fmt: skip
        with zipfile.ZipFile(tmp_path / f"pyzmq-26.0-{tag}.whl", "w") as wheel:
            wheel.writestr("zmq/built.so", tag)
    notices = []
    with zipfile.ZipFile(Release(wheels=tmp_path).pack(BOARD, tmp_path, notices.append)) as packed:
        assert [name for name in packed.namelist() if ".so" in name] == ["zmq/built.so"]
        assert packed.read("zmq/built.so") == b"cp311-cp311-manylinux_2_31_armv7l"
        assert {"msgpack/fallback.py", "fairmesh_agent/firmware_profiles/ath9k.toml"} <= set(packed.namelist())
        assert not [name for name in packed.namelist() if name.startswith("fairmesh/")]
    assert ["pure Python" in notice for notice in notices] == [True]


def test_a_board_without_a_wheel_uses_its_own_library_only_if_that_is_new_enough(tmp_path):
    def board(version):
        return Platform(BOARD.python, BOARD.machine, BOARD.libc, (f"pyzmq=={version}",))

    with zipfile.ZipFile(Release().pack(board("24.0.1"), tmp_path, print)) as packed:
        assert not [name for name in packed.namelist() if name.startswith("zmq/")]
    with pytest.raises(FairmeshError, match=r"no wheel of pyzmq.* on armv7l .*--wheels"):
        Release().pack(board("20.0.0"), tmp_path, print)


@pytest.mark.parametrize("name", ["fairmesh-agent.service", "fairmesh-controller.service"])
def test_the_example_units_pass_systemd_analyze(tmp_path, checkout, name):
    if not shutil.which("systemd-analyze"):
        lacks("needs systemd-analyze: run `make deploy-packages`")
    unit = (checkout / "examples/systemd" / name).read_text()
    (tmp_path / name).write_text(unit.replace("/opt/fairmesh/", f"{sys.prefix}/"))  # the program must exist
    done = subprocess.run(["systemd-analyze", "verify", tmp_path / name], capture_output=True, text=True)
    assert (done.returncode, [line for line in done.stderr.splitlines() if name in line]) == (0, [])
