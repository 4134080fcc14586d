"""What one link carries against its plan, when it loses frames or its radios have latency and overhead.

    python benchmarks/link_layer.py [PART ...] [--seconds S]

`loss` and `costs` run the agents' forwarders on a virtual clock. `emulated` and `gnuradio` run a controller, two agents
and iperf3 in real time, and need root and a quiet machine. Exits with 1 if a target is missed.
"""

import argparse
import json
import subprocess
import sys
import sysconfig
import time
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile

from fairmesh.control.operators.client import Operator
from live_mesh import FULL_UDP_BYTES, Stream
from report import print_table

CHECKOUT = Path(__file__).resolve().parents[1]
sys.path.append(str(CHECKOUT / "tests"))
from dataplane.mesh import DOWN, UP, Mesh, ath9k, scenario  # noqa: E402

PROGRAMS = Path(sysconfig.get_path("scripts"))
GATEWAY = "10.77.1.1"
PAYLOAD_SHARE = FULL_UDP_BYTES / 1500
MIN_OF_DELIVERY, MIN_EMULATED, MIN_GNURADIO = 0.8, 0.9, 0.8
SETTLE_S = 6
EXAMPLE_MODEM = {"retune_us": 10_000, "latency_us": 30_000, "frame_overhead_us": 1280, "max_frame_bytes": 600}


def loss(_):
    """Only links of 6 Mb/s and more have a target."""
    rows, met = [], True
    for mbps, radio in ((11, {}), (1, {}), (0.25, {}), (6, ath9k(6)), (54, ath9k(54))):
        row = [f"{mbps:g} Mb/s, {'ath9k' if radio else 'ideal'}"]
        for delivery in (1, 0.8, 0.5, 0.2):
            meshes = [Mesh(scenario("g-a", channels=1, mbps=mbps, g=radio, a=radio)) for _ in range(2)]
            for_s = 12 if mbps > 11 else 30
            shares = [m.carried_share([flow], for_s, delivery) for m, flow in zip(meshes, (UP, DOWN), strict=True)]
            row.append("{:.0%}, {:.0%}".format(*shares))
            met &= mbps < 6 or min(shares) >= MIN_OF_DELIVERY
        rows.append(row)
    print_table("IP bytes up and down, of the plan times the delivery", ["Link", "Delivery 1", 0.8, 0.5, 0.2], rows)
    return met


def costs(_):
    cards = [(f"{mbps} Mb/s", *model_pair(mbps, ath9k(mbps), 9)) for mbps in (6, 54)]
    modem = [("0.25 Mb/s", *model_pair(0.25, {"radios": 1, "abilities": [EXAMPLE_MODEM]}, 60))]
    cards_met = judge("The ath9k profile's figures on a virtual clock", cards, MIN_EMULATED)
    return judge("The example flowgraph's figures on a virtual clock", modem, MIN_GNURADIO) and cards_met


def model_pair(mbps, radio, for_s):
    meshes = {flow: Mesh(scenario("g-a", channels=2, mbps=mbps, g=radio, a=radio)) for flow in (UP, DOWN)}
    shares = [mesh.carried_share([flow], for_s) * PAYLOAD_SHARE for flow, mesh in meshes.items()]
    return meshes[UP].plan.frame.slot_us, meshes[UP].planned_mbps["a"], *shares


def emulated(seconds):
    rows = []
    for mbps in (6, 54):
        with TemporaryDirectory() as name, ExitStack() as stack:
            folder, (radio,) = Path(name), ath9k(mbps)["abilities"]
            retune_us = radio.pop("retune_us")
            driver = {"name": "emulated", "air_folder": name, "node": "{node}", **radio}
            settings = "".join(f"{key} = {json.dumps(value)}\n" for key, value in driver.items())
            (folder / "card.toml").write_text(
                f"version = 1\n[[radios]]\ncount = 1\nretune_us = {retune_us}\n[radios.driver]\n{settings}"
                '[[sensors]]\nname = "static"\n'
            )
            mesh = {
                "channels": [{"id": number, "capacity_mbps": mbps} for number in (1, 2)],
                "nodes": [{"id": "a", "gateway": True, "radios": 1}, {"id": "b", "radios": 1}],
                "links": [{"a": "a", "b": "b"}],
            }
            (folder / "pair.json").write_text(json.dumps(mesh))
            figures = measure_pair(stack, folder, folder / "pair.json", [f"--profile={folder}/card.toml"], seconds)
            rows.append((f"{mbps} Mb/s", *figures))
    return judge("Real agents on the emulated driver, with the ath9k profile's figures", rows, MIN_EMULATED)


def gnuradio(seconds):
    examples = CHECKOUT / "examples/gnuradio"
    with TemporaryDirectory() as name, ExitStack() as stack:
        for node in "ab":
            sockets = [f"--to-flowgraph=ipc://{name}/{node}.in", f"--from-flowgraph=ipc://{name}/{node}.out"]
            command = ["/usr/bin/python3", "-B", examples / "flowgraph.py", "--radio=air", f"--air={name}", *sockets]
            if "ready\n" not in iter(start(stack, *command, stdout=subprocess.PIPE).stdout.readline, ""):
                raise RuntimeError("the flowgraph did not start")
        flags = ["--profile=gnuradio-air", f"--set=folder={name}", "--allow-mhz=914-916"]
        rows = [("0.25 Mb/s", *measure_pair(stack, Path(name), examples / "pair.toml", flags, seconds))]
    return judge("Real agents on GNU Radio", rows, MIN_GNURADIO)


def start(stack, *command, **options):
    process = stack.enter_context(subprocess.Popen(list(map(str, command)), text=True, **options))
    stack.callback(process.terminate)
    return process


def measure_pair(stack, folder, mesh_file, agent_flags, seconds):
    """Return the slot, b's planned rate, and the parts of it that iperf3 receives up and down."""
    endpoint, log = f"ipc://{folder}/control", stack.enter_context((folder / "log").open("w"))
    flags = [f"--bind={endpoint}", "--no-store", "--first-start"]
    start(stack, PROGRAMS / "fairmesh", "controller", mesh_file, *flags, stdout=log, stderr=log)
    inside = {}
    for node in "ab":
        flags = [f"--node={node}", f"--controller={endpoint}", "--tun", *agent_flags]
        agent = start(stack, "unshare", "--net", PROGRAMS / "fairmesh-agent", *flags, stderr=log)
        inside[node] = ["nsenter", f"--net=/proc/{agent.pid}/ns/net"]
    for _ in range(60):
        time.sleep(1)
        if not subprocess.run([*inside["b"], "ping", "-c1", "-w3", GATEWAY], capture_output=True).returncode:
            break
    else:
        raise RuntimeError(f"no ping crossed the link:\n{(folder / 'log').read_text()}")
    plan = Operator(endpoint, timeout_s=60).status()["plan"]
    planned_mbps = plan["bandwidth_mbps"]["b"]
    shares = [udp_mbps(inside, planned_mbps, seconds, down) / planned_mbps for down in (False, True)]
    return plan["slot_us"], planned_mbps, *shares


def udp_mbps(inside, offered_mbps, seconds, down):
    """A test that stalls counts as nothing from then on."""
    with TemporaryFile() as report, ExitStack() as stack:
        common = ["iperf3", "--forceflush", "--format=k", f"--port={5201 + down}"]
        outputs = [{"stdout": file, "stderr": subprocess.DEVNULL} for file in (report, subprocess.DEVNULL)]
        start(stack, *inside["a"], *common, "--server", "--one-off", **outputs[down])
        time.sleep(SETTLE_S / 2)  # for the server to listen, and the queues to drain
        flags = [f"--client={GATEWAY}", "--udp", f"--length={FULL_UDP_BYTES}", f"--bitrate={offered_mbps * 1e6:.0f}"]
        flags += [f"--time={SETTLE_S + seconds + 1}", *["--reverse"] * down]
        client = start(stack, *inside["b"], *common, *flags, **outputs[not down])
        give_up_s = time.monotonic() + SETTLE_S + seconds + 30
        stream = Stream(report, lambda: client.poll() is not None or time.monotonic() > give_up_s)
        return stream.mbps(SETTLE_S, SETTLE_S + seconds)


def judge(title, rows, least):
    shown = [(name, f"{us / 1000:g}", f"{mbps:.3g}", f"{up:.1%}", f"{down:.1%}") for name, us, mbps, up, down in rows]
    print_table(f"{title}: UDP payload, of the plan", ["Rate", "Slot ms", "Planned Mb/s", "Up", "Down"], shown)
    return all(min(row[-2:]) >= least for row in rows)


PARTS = {part.__name__: part for part in (loss, costs, emulated, gnuradio)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; all by default")
    parser.add_argument("--seconds", type=int, default=20, help="the length of each measurement in real time")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    missed = [part for part in arguments.parts or PARTS if not PARTS[part](arguments.seconds)]
    print(f"\nMissed: {', '.join(missed)}." if missed else "\nEvery target was met.")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
