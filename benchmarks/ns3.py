"""Plans judged by ns-3's Wi-Fi PHY. It needs g++ and Debian's libns3-dev.

    python benchmarks/ns3.py emulator [MESH ...]   frames that arrive, and each router's bandwidth beside the emulator's
    python benchmarks/ns3.py ranges [MESH ...]     the worst router's bandwidth, planned by ranges and by signals

A mesh is a name in benchmarks/cases, or NODES/SEED for a random one. `emulator` exits with 1 if a target is missed.
"""

import argparse
import math
import random
import sys
import tempfile
from pathlib import Path

from fairmesh.formats import read_scenario
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Node
from fairmesh.model.signals import Signal
from fairmesh.run.fixed_plan import run_plan
from ns3_program import DECODED_SNR_DB, Ns3, by_ranges, is_installed, with_wifi_overheads
from planning import planned
from report import print_table, with_progress

MESHES = ("signal-12", "signal-20", "signal-20-table", "signal-30-table", "signal-40", "signal-40-table")
MIN_ARRIVED, MAX_DIFFERENCE = 0.98, 0.1
BOTH_WAYS = "--uploadShare=0.5"
SHADOWING_DB, AREA_EACH_M2 = 6, 2500


def mesh_named(name):
    if "/" not in name:
        return with_wifi_overheads(read_scenario(Path(__file__).parent / "cases" / f"{name}.json"))
    like, count, rng = mesh_named("signal-20"), int(name.split("/")[0]), random.Random(name)
    side_m, loss = math.sqrt(count * AREA_EACH_M2), like.radio.path_loss
    places = {f"n{number}": (rng.uniform(0, side_m), rng.uniform(0, side_m)) for number in range(count)}

    def signal(a, b):
        loss_db = loss.reference_db + 10 * loss.exponent * math.log10(max(1, math.dist(places[a], places[b])))
        return Signal(sender=a, receiver=b, dbm=like.radio.power_dbm - loss_db + rng.gauss(0, SHADOWING_DB))

    nodes = tuple(Node(id=node, gateway=number <= count // 15) for number, node in enumerate(places))
    signals = tuple(signal(a, b) for a in places for b in places if a < b)
    radio = like.radio.model_copy(update={"path_loss": None, "power_dbm": None})
    return with_wifi_overheads(like.model_copy(update={"nodes": nodes, "signals": signals, "radio": radio}))


def worst_mbps(plan, result):
    return min(router["mbps"] for name, router in result["routers"].items() if name not in plan.unreachable)


def beside_emulator(ns3, meshes, flags):
    rows, missed = [], False
    for name in with_progress(meshes, "ns-3"):
        scenario = mesh_named(name)
        plan = planned(scenario, Policy())
        result, emulated = ns3.run(scenario, plan, *flags), run_plan(plan, scenario).delivered_mbps
        ratios = [result["routers"][router]["mbps"] / mbps for router, mbps in emulated.items() if mbps]
        runs = result, ns3.run(scenario, plan, BOTH_WAYS, *flags)
        arrived = [run["arrived"] / run["sent"] for run in runs]
        lossiest = max(link["loss_percent"] for run in runs for link in run["links"])
        missed |= min(arrived) < MIN_ARRIVED or max(abs(ratio - 1) for ratio in ratios) > MAX_DIFFERENCE
        shares = [f"{percent:.2f} %" for percent in (100 * arrived[0], 100 * arrived[1], lossiest)]
        spread = f"{100 * min(ratios):.1f} to {100 * max(ratios):.1f} %"
        rows.append((name, f"{result['sent']:,}", *shares, f"{worst_mbps(plan, result):.2f}", spread))
    heads = ["Mesh", "Frames", "Arrived", "With traffic both ways", "Worst link's loss", "Worst router, Mb/s"]
    heads.append("Each router, of the emulator's figure")
    print_table("Plans by signals in ns-3", heads, rows)
    return int(missed)


def with_margin(scenario, margin_db):
    return scenario.model_copy(update={"radio": scenario.radio.model_copy(update={"margin_db": margin_db})})


VIEWS = {
    "Ranges: 6 Mb/s": lambda mesh: by_ranges(mesh, DECODED_SNR_DB, 6),
    "Ranges: best rates": lambda mesh: by_ranges(mesh, DECODED_SNR_DB),
    "Ranges: best rates, heard to the noise": lambda mesh: by_ranges(mesh, 0),
    "Signals: 3 dB margin": lambda mesh: with_margin(mesh, 3),
    "Signals: no margin": lambda mesh: with_margin(mesh, 0),
}


def beside_ranges(ns3, meshes, flags):
    rows = {name: [name] for name in meshes}
    for name, view in with_progress([(name, view) for name in meshes for view in VIEWS.values()], "ns-3"):
        air = mesh_named(name)
        plan = planned(told := view(air), Policy())
        promised_mbps = min(mbps for one, mbps in plan.frame.bandwidth_mbps.items() if one not in plan.unreachable)
        mbps = worst_mbps(plan, ns3.run(told, plan, BOTH_WAYS, *flags, air=air))
        rows[name].append(f"{mbps:.2f} ({100 * mbps / promised_mbps:.0f} %)")
    print_table("The worst router in ns-3: Mb/s, and the share of its promise", ["Mesh", *VIEWS], rows.values())
    return 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("table", choices=("emulator", "ranges"))
    parser.add_argument("meshes", nargs="*", default=MESHES)
    parser.add_argument("--ns3", action="append", default=[], metavar="FLAG", help="such as --ns3=--captureUs=0")
    options = parser.parse_args()
    if not is_installed():
        parser.error("needs g++ and libns3-dev: run `make system-packages`")
    with tempfile.TemporaryDirectory() as folder:
        measure = beside_emulator if options.table == "emulator" else beside_ranges
        return measure(Ns3(Path(folder)), options.meshes, options.ns3)


if __name__ == "__main__":
    sys.exit(main())
