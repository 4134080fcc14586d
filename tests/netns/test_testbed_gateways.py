"""Follows docs/how-to/carry-ip.md, with a network namespace for each machine."""

import re
import shlex
import subprocess
import sys
import sysconfig
from contextlib import ExitStack
from pathlib import Path

import pytest

from control.deployment import until

NODES = {"north": "10.77.1.1", "south": "10.77.1.2", "shed": "10.77.1.3", "loft": "10.77.9.1", "barn": "10.77.9.2"}
GATEWAYS = {"north": "192.168.7.11", "south": "192.168.7.12"}
ROUTER = "192.168.7.1"
AGENT = Path(sysconfig.get_path("scripts")) / "fairmesh-agent"

TELL_THE_CALLER_ITS_ADDRESS = """
import socket
server = socket.create_server(("", 80))
print(flush=True)
while True:
    connection, (host, _) = server.accept()
    with connection:
        connection.sendall(host.encode() + b" " * 30_000)
"""
CALL = "import socket, sys; sys.stdout.write(socket.create_connection((sys.argv[1], 80), 30).makefile().read())"


class Machine:
    """A namespace with no name, which ends with its processes."""

    def __init__(self, stack):
        self._stack, self._enter = stack, ["unshare", "--net"]
        holder = self.start("sh", "-c", "echo; exec cat", stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        assert holder.stdout.readline(), "no namespace was made"
        self.pid = holder.pid
        self._enter = ["nsenter", f"--net=/proc/{holder.pid}/ns/net"]

    def start(self, *command, **options):
        process = self._stack.enter_context(subprocess.Popen([*self._enter, *command], text=True, **options))
        self._stack.callback(process.kill)
        return process

    def attempt(self, *command):
        return subprocess.run([*self._enter, *command], capture_output=True, text=True, timeout=60)

    def run(self, script):
        done = self.attempt("sh", "-ec", script)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def reaches(self, address):
        return self.attempt("ping", "-c1", "-i.2", "-w1", "-Mdo", "-s1472", address).returncode == 0

    def address_seen_by(self, server):
        done = self.attempt(sys.executable, "-c", CALL, server)
        assert done.stdout.count(" ") == 30_000, done.stderr
        return done.stdout.strip()


@pytest.fixture
def machine():
    with ExitStack() as stack:
        yield lambda: Machine(stack)


def wire_up(router, gateways):
    router.run(f"ip link add lan up type bridge; ip address add {ROUTER}/24 dev lan; ip link set lo up")
    for name, gateway in gateways.items():
        router.run(f"ip link add {name} up master lan type veth peer eth0 netns {gateway.pid}")
        gateway.run(
            f"ip address add {GATEWAYS[name]}/24 dev eth0; ip link set eth0 up; ip route add default via {ROUTER}"
        )


def test_the_manual_attaches_a_mesh_to_its_uplink(checkout, tmp_path, machine, start):
    manual = dict(re.findall(r"```\w+\n# (.*)\n((?s:.*?))```", (checkout / "docs/how-to/carry-ip.md").read_text()))
    (tmp_path / "mesh.toml").write_text(manual["mesh.toml"])
    profile = (checkout / "firmware_profiles/emulated.toml").read_text()
    (tmp_path / "profile.toml").write_text(profile.replace('air_folder = ""', f'air_folder = "{tmp_path}/air"'))
    flags = shlex.split(manual["on each node"].partition("--profile emulated")[2])
    router, nodes = machine(), {name: machine() for name in NODES}
    gateways = {name: nodes[name] for name in GATEWAYS}
    wire_up(router, gateways)

    endpoint = f"ipc://{tmp_path}/control"
    frame = ["--slots=4", "--slot-us=30000", "--guard-us=8000", "--lease=10"]  # roomy, for a busy machine
    start("fairmesh", "controller", tmp_path / "mesh.toml", "--bind", endpoint, "--no-store", "--first-start", *frame)

    def start_agent(name):
        required = ["--node", name, "--controller", endpoint, "--profile=profile.toml", f"--capture={name}.pcapng"]
        return nodes[name].start(AGENT, *required, *flags, cwd=tmp_path)

    agents = {name: start_agent(name) for name in NODES}
    server = router.start(sys.executable, "-c", TELL_THE_CALLER_ITS_ADDRESS, stdout=subprocess.PIPE)
    server.stdout.readline()
    for name, address in NODES.items():
        until(lambda: f" {address}/16 " in nodes[name].run("ip -brief address"))  # noqa: B023
    until(lambda: nodes["loft"].reaches(NODES["barn"]))
    assert "default" not in nodes["north"].run("ip route show dev fm0")

    for gateway in gateways.values():
        gateway.run(manual["on each gateway"])
        gateway.run(manual["on each gateway, for NAT"])
    assert nodes["loft"].address_seen_by(ROUTER) == GATEWAYS["north"]

    for gateway in gateways.values():
        gateway.run("nft delete table ip fairmesh")
    router.run(manual["on the site's router"])
    assert nodes["barn"].address_seen_by(ROUTER) == NODES["barn"]
    router.run(f"ip route replace 10.77.0.0/16 via {GATEWAYS['south']}")
    until(lambda: router.reaches(NODES["loft"]) and router.reaches(NODES["north"]))

    agents["shed"].kill()
    agents["barn"].terminate()
    assert agents["barn"].wait(60) == 0
    agents["shed"].wait(60)
    assert not any("fm0" in nodes[name].run("ip link; ip route") for name in ("shed", "barn"))
    relayed = router.run(f"tcpdump -nr - icmp < {shlex.quote(str(tmp_path))}/shed.pcapng")
    assert f"{NODES['loft']} > {NODES['barn']}: ICMP echo request" in relayed
    start_agent("barn")
    until(lambda: router.reaches(NODES["barn"]))


@pytest.mark.parametrize(
    ("before", "flags", "code", "cause"),
    [
        (["setpriv", "--bounding-set=-net_admin", "--inh-caps=-net_admin"], ["--tun"], 1, "CAP_NET_ADMIN"),
        ([], ["--tun=lo"], 1, "a device of another kind"),
        ([], ["--tun=a/b"], 2, "1 to 15 letters"),
        ([], ["--default-route"], 2, "no meaning without --tun"),
    ],
)
def test_an_agent_that_cannot_forward_says_why(tmp_path, machine, before, flags, code, cause):
    required = ["--node=a", f"--controller=ipc://{tmp_path}/none", "--profile=emulated"]
    done = machine().attempt(*before, AGENT, *required, *flags)
    [line] = done.stderr.splitlines()
    assert done.returncode == code
    assert cause in line
