"""A reload on a testbed that carries real packets, with a network namespace for each machine."""

import json
import signal
import subprocess

from control.deployment import until
from netns.test_testbed_gateways import AGENT, machine  # noqa: F401

PLACES = {"gateway": (0, 0), "leaves": (0, 100), "stays": (100, 0), "behind": (200, 0), "comes": (-100, 0)}


def test_traffic_goes_on_while_one_node_is_added_and_another_removed(checkout, tmp_path, machine, start, fairmesh):  # noqa: F811
    def write_scenario(without):
        channels = [{"id": n, "capacity_mbps": 10, "range_m": 110, "interference_range_m": 400} for n in (1, 2)]
        nodes = [{"id": n, "x": x, "y": y, "gateway": n == "gateway"} for n, (x, y) in PLACES.items() if n != without]
        (tmp_path / "mesh.json").write_text(json.dumps({"channels": channels, "nodes": nodes}))

    write_scenario(without="comes")
    profile = (checkout / "firmware_profiles/emulated.toml").read_text()
    (tmp_path / "profile.toml").write_text(profile.replace('air_folder = ""', f'air_folder = "{tmp_path}/air"'))
    endpoint = f"ipc://{tmp_path}/control"
    frame = ["--slots=8", "--slot-us=30000", "--guard-us=8000", "--lease=10"]  # roomy, for a busy machine
    start("fairmesh", "controller", tmp_path / "mesh.json", "--bind", endpoint, "--no-store", "--first-start", *frame)
    nodes = {name: machine() for name in PLACES}
    for name, node in nodes.items():
        node.start(AGENT, "--node", name, "--controller", endpoint, "--profile=profile.toml", "--tun", cwd=tmp_path)
    gateway, behind = "10.77.1.1", "10.77.1.4"
    until(lambda: nodes["behind"].reaches(gateway) and nodes["leaves"].reaches(gateway))

    ping = nodes["behind"].start("ping", "-i.1", gateway, stdout=subprocess.PIPE)
    write_scenario(without="leaves")
    assert fairmesh("reload", "--controller", endpoint).returncode == 0
    until(lambda: nodes["comes"].reaches(behind))  # by the order of the file, its address would have changed
    assert not nodes["leaves"].reaches(gateway)
    ping.send_signal(signal.SIGINT)
    answers = [
        line.split("icmp_seq=")[1].split()[0] for line in ping.communicate(timeout=60)[0].splitlines() if "ttl=" in line
    ]
    # Those still on their way at the end are not missed, and a busy machine may lose a few.
    assert len(answers) >= 0.8 * max(map(int, answers)) > 5
