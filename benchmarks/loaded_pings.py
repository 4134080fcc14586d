"""Pings against their bounds while every router sends UDP, through the agents' forwarders on a virtual clock.

    python benchmarks/loaded_pings.py [--load X] [--rate-scale X] [--seconds S] CASE.json...

Exits with 1 if a ping is lost or late under a plan that does not warn of it.
"""

import argparse
import json
import statistics
import sys
from pathlib import Path
from random import Random

from fairmesh.model.round_trip import round_trip_bounds_s
from fairmesh.model.scenario import Scenario
from report import print_table

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from dataplane.mesh import OUTSIDE, Mesh

SETTLE_S, PING_GAP_S = 2, 0.137
WAYS = {"up": slice(0, 1), "down": slice(1, 2), "both": slice(0, 2)}


def wired(path, rate_scale):
    document = json.loads(path.read_text())
    for channel in document["channels"]:
        channel["capacity_mbps"] *= rate_scale
    for number, node in enumerate(node for node in document["nodes"] if node.get("gateway")):
        node["backbone"] = f"192.0.2.{number + 1}"
    return Scenario.model_validate(document)


def measure(scenario, way, load, seconds):
    """Return the table's figures, and whether the plan kept its word."""
    random, mesh = Random(0), Mesh(scenario, slots=100).run(0.1)
    bounds_s, start_s, later = round_trip_bounds_s(mesh.plan), mesh.now_s + SETTLE_S, mesh.air.timeline.at
    flows = {router: [(router, OUTSIDE), (OUTSIDE, router)][WAYS[way]] for router in bounds_s}
    for router, its in flows.items():
        for ends in its:
            mbps = load * mesh.planned_mbps[router] / len(its)
            later(mesh.now_s + random.random() / 10, mesh.offer, *ends, mbps, SETTLE_S + seconds + 2)
        later(start_s + random.random() * PING_GAP_S, mesh.ping, router, PING_GAP_S, seconds)
    mesh.run(SETTLE_S + seconds + 2)
    pings = [trip_s / bound_s for router, bound_s in bounds_s.items() for trip_s in mesh.round_trips_s(router)]
    udp = [one[1] / bounds_s[n] for n, its in flows.items() for ends in its for one in mesh.arrivals[*ends, 1]]
    least = min(
        sum(mesh.mbps(*ends, start_s, start_s + seconds) for ends in its) / mesh.planned_mbps[router]
        for router, its in flows.items()
    )
    late = sum(part > 1 for part in pings)
    figures = f"{late} of {len(pings)}", f"{max(pings):.2f}", f"{statistics.median(udp):.2f}", f"{max(udp):.2f}"
    return (*figures, f"{least:.1%}"), not late or any("round_trip_s" in note for note in mesh.plan.notes)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="+", type=Path)
    parser.add_argument("--load", type=float, default=0.8, help="the part of its bandwidth that each router uses")
    parser.add_argument("--rate-scale", type=float, default=1.0)
    parser.add_argument("--seconds", type=int, default=8, help="in whole frames of 2 s")
    options = parser.parse_args()
    rows, met = [], True
    for path in options.cases:
        for way in WAYS:
            figures, held = measure(wired(path, options.rate_scale), way, options.load, options.seconds)
            rows.append((path.stem, way, *figures))
            met &= held
    heads = ["Mesh", "UDP", "Pings late or lost", "Slowest", "UDP one way", "Slowest", "Worst router's part"]
    print_table(f"UDP at {options.load:.0%} of each router's bandwidth; times are parts of its bound", heads, rows)
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
