"""Starting and stopping the HTTP server, on a testbed and in an emulation."""

import socket
import subprocess
from pathlib import Path

import pytest

from control.deployment import Deployment, until
from control.rig import chain
from fairmesh.web.access import given_token, listen
from fairmesh_agent.common.errors import InputError
from web.api_client import Site, server_of

TOKEN = "a-token-of-some-length"


def has_ended(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "Z"
    except OSError:
        return True


def test_a_testbed_beyond_loopback_needs_the_token(start, tmp_path):
    (tmp_path / "token").write_text(TOKEN)
    testbed = Deployment(start, tmp_path, "--http=0.0.0.0:0", "--http-token", tmp_path / "token")
    assert TOKEN not in testbed.log("controller")
    site = Site(testbed.log("controller"), TOKEN)
    for path in ("state", "mesh", "plan", "spectrum", "policies", "explanation?node=1", "/metrics", "/openapi.json"):
        assert site.ask("GET", path, token=False).status == 401
    assert site.ask("GET", "/", token=False, Host="testbed.example").status == 200

    state = site.state_when(lambda state: state["plan"])
    assert (state["emulation"], state["delivered"]) == (None, None)
    assert all(node["delivered_mbps"] is None and 0 <= node["lease_left_s"] <= 3 for node in state["nodes"])
    assert "plan 1 in force (lmmba)" in [event["text"] for event in state["events"]]
    assert site.ask("POST", "nodes/fail", {"node": "1"}).status == 404
    assert site.post("policy", {"allocator": "mba"})["plan"]["allocator"] == "mba"
    assert "Traceback" not in testbed.log("controller")


def test_the_server_dies_with_a_killed_controller(start, tmp_path):
    path = tmp_path / "mesh.json"
    path.write_text(chain(2).model_dump_json(exclude_none=True))
    flags = ["--bind=127.0.0.1:0", "--no-store", "--http=0"]
    controller = start("fairmesh", "controller", path, *flags, stderr=subprocess.PIPE, env={"FAIRMESH_TOKEN": TOKEN})
    site = Site(controller.stderr.readline(), TOKEN)
    assert site.get("state")["plan"] is None
    assert site.ask("GET", "plan").status == 404
    server = server_of(controller)
    controller.kill()
    until(lambda: has_ended(server))


@pytest.mark.parametrize(
    "command", [["controller", "--bind=127.0.0.1:0", "--store"], ["emulate", "--duration=9", "--results"]]
)
def test_a_port_in_use_is_one_error_that_leaves_nothing_behind(fairmesh, tmp_path, command):
    path = tmp_path / "mesh.json"
    path.write_text(chain(2).model_dump_json(exclude_none=True))
    with socket.create_server(("127.0.0.1", 0)) as holder:
        flags = [f"--http={holder.getsockname()[1]}", "--trace", tmp_path / "trace"]
        done = fairmesh(command[0], path, *command[1:], tmp_path / "out", *flags)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "in use" in done.stderr
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("address", ["", "localhost", "65536", "-1", "٨٠", "::1:80", "http://localhost:80", "a..b:80"])
def test_a_bad_address_is_refused(address):
    with pytest.raises(InputError, match="--http"):
        listen(address)


@pytest.mark.parametrize("address", ["0", ":0", "localhost:0"])
def test_the_default_host_is_loopback(address):
    with listen(address) as listener:
        assert listener.getsockname()[0] == "127.0.0.1"


def test_a_token_file_reads_as_editors_save_it_and_a_weak_token_is_refused(tmp_path):
    path = tmp_path / "token"
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        path.write_bytes(f" {TOKEN}\r\n".encode(encoding))
        assert given_token(path) == TOKEN
    for content in (b"", b"short", b"\0\1\2" * 99, f"{TOKEN}\n{TOKEN}".encode()):
        path.write_bytes(content)
        with pytest.raises(InputError, match=str(path)):
            given_token(path)
