"""Unmodified programs over `emulate --netns`. Rates and delays are waited for, as a busy machine worsens them."""

import hashlib
import json
import random
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.live_mesh import INTERNET, LiveMesh
from control.deployment import until

pytestmark = pytest.mark.usefixtures("fm_names")

VALLEY = Path(__file__).parents[2] / "examples/packets.toml"
LONG_S = 600
NEAR, FAR, OTHER_SIDE = "inn", "farm", "quarry"

PRINT_A_STREAMS_CHECKSUM = """
import hashlib, socket
connection, _ = socket.create_server(("", 9000)).accept()
print(hashlib.file_digest(connection.makefile("rb"), "sha256").hexdigest())
"""

# The farm is heard through the inn and then, once primary users have taken all its channels, through the forge.
PRIMARY_USER = "[[primary_users]]\nx = 180\ny = {}\nchannel = {}\nrange_m = 10\nactive_s = [{}]\nrepeat_s = 30\n"
RELAYS_IN_TURN = "".join(
    PRIMARY_USER.format(y, channel, active_s) for y, active_s in ((-110, [0, 1]), (110, [2, 25])) for channel in (1, 2)
)


def tcpdump(capture, expression):
    done = subprocess.run(["tcpdump", "-nr", "-", expression], input=capture.read_bytes(), capture_output=True)
    return done.stdout.decode(), done.returncode


class TestOneMesh:
    @pytest.fixture(scope="class")
    @classmethod
    def folder(cls, tmp_path_factory):
        return tmp_path_factory.mktemp("valley")

    @pytest.fixture(scope="class")
    @classmethod
    def mesh(cls, folder):
        with LiveMesh(VALLEY, LONG_S, "--capture", folder) as mesh:
            yield mesh

    def test_an_idle_ping_stays_within_the_plans_bound(self, mesh, fairmesh):
        bounds_s = json.loads(fairmesh("plan", VALLEY, "--json").stdout)["round_trip_s"]
        assert bounds_s.keys() == mesh.planned_mbps().keys()

        def a_whole_round_is_within():
            trips = mesh.ping([(router, "internet") for router in bounds_s], "-c10", "-i.037", "-w5")
            return all(len(trips_s) >= 10 and max(trips_s) <= bounds_s[node] for (node, _), trips_s in trips.items())

        until(a_whole_round_is_within)

    def test_full_size_pings_pass_between_all_hosts_and_are_captured(self, mesh, folder):
        pairs = [(one, other) for one in mesh.addresses for other in mesh.addresses if one != other]
        trips = mesh.ping(pairs, "-c1", "-w30", "-Mdo", "-s1472")
        assert [pair for pair in pairs if not trips[pair]] == []

        farm = mesh.addresses[FAR]
        for node, on_the_way in ((FAR, True), ("bridge", True), ("station", True), (OTHER_SIDE, False)):
            lines, code = tcpdump(folder / f"{node}.pcapng", f"host {farm} and host {INTERNET} and greater 1500")
            assert code == 0
            assert (f"{farm} > {INTERNET}: ICMP echo request" in lines) == on_the_way
            assert (f"{INTERNET} > {farm}: ICMP echo reply" in lines) == on_the_way

    def test_curl_fetches_in_both_directions(self, mesh, folder):
        content = random.Random(1).randbytes(30_000).hex()
        (folder / "page").write_text(content)
        for server in ("internet", FAR):
            # The module's own main asks for the host's name, and would wait for a name server.
            serve = "from http.server import *; import socketserver as s; "
            serve += "s.ThreadingTCPServer(('', 80), SimpleHTTPRequestHandler).serve_forever()"
            mesh.start(server, sys.executable, "-c", serve, cwd=folder)
        fetches = []
        for client, server in (*((node, "internet") for node in mesh.planned_mbps()), ("internet", FAR), (NEAR, FAR)):
            mesh.await_listener(server, 80)
            url = f"http://{mesh.addresses[server]}/page"
            fetches.append(mesh.start(client, "curl", "-fsS", "--noproxy", "*", url, stdout=subprocess.PIPE))
        assert all(fetch.communicate()[0] == content for fetch in fetches)

    def test_iperf3_runs_in_both_directions(self, mesh):
        clients = []
        for port, flags in enumerate(([], ["--reverse"], ["--udp"], ["--udp", "--reverse"]), 6000):
            mesh.start("internet", "iperf3", "--server", "--one-off", f"--port={port}", stdout=subprocess.DEVNULL)
            mesh.await_listener("internet", port)
            command = ["iperf3", "--json", f"--client={INTERNET}", f"--port={port}", "--time=1", "--bitrate=500k"]
            clients.append(mesh.start(FAR, *command, *flags, stdout=subprocess.PIPE))
        for client in clients:
            report = json.load(client.stdout)
            assert "error" not in report
            assert report["end"]["sum_received"]["bytes"] > 0


def test_iperf3_measures_each_plan_as_policies_are_swapped():
    # Long slots and low rates let a busy machine keep up, and its missed slots must not be planned around.
    frame_s, flags = 1.2, ("--slots=20", "--slot-us=60000", "--guard-us=20000", "--set=adapt=false")
    with LiveMesh(VALLEY, LONG_S, "--rate-scale=0.1", *flags) as mesh:
        fair_mbps = mesh.planned_mbps()
        streams = mesh.iperf3(dict.fromkeys(fair_mbps, 2), LONG_S, interval_s=frame_s)

        def await_rates(planned_mbps):
            """A machine that runs late takes the same part from every router."""
            before = {node: len(stream.intervals()) for node, stream in streams.items()}

            def as_planned():
                last = {node: stream.intervals()[before[node] :][-2:] for node, stream in streams.items()}
                got = {node: sum(mbps for *_, mbps in two) / 2 for node, two in last.items() if len(two) == 2}
                part = sum(got.values()) / sum(planned_mbps.values())
                expected = {node: part * mbps for node, mbps in planned_mbps.items()}
                return 0.6 < part < 1.05 and got == pytest.approx(expected, rel=0.15, abs=0.02)

            until(as_planned)

        await_rates(fair_mbps)
        greedy_mbps = mesh.operator.set_policy({"allocator": "mba"})["plan"]["bandwidth_mbps"]
        assert min(greedy_mbps.values()) == 0 < min(fair_mbps.values())
        await_rates(greedy_mbps)
        await_rates(mesh.operator.set_policy({"allocator": "lmmba"})["plan"]["bandwidth_mbps"])


def test_a_transfer_survives_primary_users_and_a_new_route(tmp_path):
    scenario = tmp_path / "valley.toml"
    scenario.write_text(VALLEY.read_text() + RELAYS_IN_TURN)
    noise, checksum = random.Random(1), hashlib.sha256()
    with LiveMesh(scenario, LONG_S, "--capture", tmp_path) as mesh:
        receiver = mesh.start("internet", sys.executable, "-c", PRINT_A_STREAMS_CHECKSUM, stdout=subprocess.PIPE)
        mesh.await_listener("internet", 9000)
        sender = mesh.start(FAR, "bash", "-c", f"exec cat > /dev/tcp/{INTERNET}/9000", stdin=subprocess.PIPE)

        def send_until(condition):
            def send_more():
                text = noise.randbytes(8000).hex()
                checksum.update(text.encode())
                print(text, end="", file=sender.stdin, flush=True)
                return condition()

            until(send_more)

        def relayed_by(node):
            return tcpdump(tmp_path / f"{node}.pcapng", "tcp dst port 9000 and greater 1500")[0].count("\n")

        send_until(lambda: relayed_by("inn"))
        send_until(lambda: "inn" in mesh.operator.status()["plan"]["unreachable"])
        before = relayed_by("forge")
        send_until(lambda: relayed_by("forge") > before)
        sender.stdin.close()
        assert receiver.communicate()[0].strip() == checksum.hexdigest()
