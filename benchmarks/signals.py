"""The planner under summed power, on known cases and on fresh meshes. Prints Markdown tables.

python benchmarks/signals.py [--seed N] [--meshes N] [--large NODES]...
"""

import argparse
import json
import math
import random
import statistics

from fairmesh.experiment.signals import shadowed
from fairmesh.formats import read_scenario
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from planning import CASES, frame_min, ideal_min, planned
from report import print_table, with_progress

RADIO = {"noise_dbm": -94, "rates": "802.11a", "power_dbm": 16, "path_loss": {"exponent": 3, "reference_db": 46.7}}
REACH_M = 70
POLICY = Policy(allocator="mmba", time_limit_s=60)


def fresh_mesh(node_count, seed):
    """Each node lies in reach of an earlier one, at the density of the cases. Odd seeds have 6 dB of shadowing."""
    rng = random.Random(f"{node_count}/{seed}")
    side_m, places = 50 * math.sqrt(node_count), []
    while len(places) < node_count:
        place = rng.uniform(0, side_m), rng.uniform(0, side_m)
        if not places or any(math.dist(place, earlier) <= REACH_M for earlier in places):
            places.append(place)
    rng.shuffle(places)
    scenario = Scenario(
        channels=[{"id": number, "capacity_mbps": 54} for number in range(rng.choice([2, 3, 3, 6]))],
        nodes=[{"id": f"n{n}", "x": x, "y": y, "gateway": n < node_count / 12} for n, (x, y) in enumerate(places)],
        radio=RADIO,
    )
    return shadowed(scenario, 6.0, seed, 1) if seed % 2 and node_count <= 100 else scenario


def row(name, plan, known_mbps=None):
    bound = "none" if plan.bound_mbps is None else f"{plan.bound_mbps:.4f}"
    share = frame_min(plan) / (known_mbps or ideal_min(plan))
    return name, plan.status, f"{ideal_min(plan):.5f}", known_mbps or "", bound, f"{share:.1%}", f"{plan.solve_s:.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seed", type=int, default=0, help="the first seed of the fresh meshes")
    parser.add_argument("--meshes", type=int, default=20, help="fresh meshes of each size")
    parser.add_argument("--large", type=int, action="append", default=[], metavar="NODES", help="one more fresh mesh")
    options = parser.parse_args()
    answers, rows = json.loads((CASES / "answers.json").read_text()), []
    for path in with_progress(sorted(CASES.glob("signal-*")), "cases"):
        known = answers[path.stem]
        rows.append(
            row(path.stem, planned(read_scenario(path), POLICY), known.get("min_mbps") or known["min_reached_mbps"])
        )
    rows += [row(f"fresh, {count} nodes", planned(fresh_mesh(count, options.seed), POLICY)) for count in options.large]
    print_table("Cases, by mmba", ["Mesh", "Status", "Minimum", "Known", "Bound", "Frame keeps", "Seconds"], rows)

    rows = []
    for count in (12, 20, 40):
        seeds = with_progress(range(options.seed, options.seed + options.meshes), f"{count} nodes")
        plans = [planned(fresh_mesh(count, seed), POLICY) for seed in seeds]
        seconds, kept = [plan.solve_s for plan in plans], [frame_min(plan) / ideal_min(plan) for plan in plans]
        proven = f"{sum(plan.status == 'optimal' for plan in plans)} of {len(plans)}"
        times = f"{statistics.median(seconds):.2f}", f"{max(seconds):.2f}"
        rows.append((count, proven, *times, f"{statistics.median(kept):.1%}", f"{min(kept):.1%}"))
    print_table("Fresh meshes", ["Nodes", "Proven", "Median s", "Worst s", "Frame keeps", "At worst"], rows)


if __name__ == "__main__":
    main()
