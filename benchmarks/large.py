"""Large meshes through `fairmesh plan`: the worst router's share of the ceiling, the higher levels, time and memory.

    python benchmarks/large.py [--seed N] [--meshes N] [--limits S]... [--huge]

It plans the large cases, and fresh meshes of 1,000 nodes of both of the paper's kinds. Shares leave the guard time
aside, and are of the lowest ceiling that any run reported. Exits with 1 if a target is missed.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from fairmesh.model.random_mesh import paper_scenario
from report import print_table, with_progress

CASES = Path(__file__).parent / "cases"
MAX_PEAK_MB = 2048


def target(node_count, limit_s):
    return 0.9 if limit_s >= 60 and node_count <= 1000 else 0.75


def drawn(folder, kind, seed, node_count):
    """Like the large cases, these have 8 gateways and 30 primary users for every 100 nodes."""
    scenario = paper_scenario(kind, seed, scale=node_count / 40).model_dump(mode="json", exclude_none=True)
    for node in scenario["nodes"][node_count * 8 // 100 :]:
        node["gateway"] = False
    rng, side_m = np.random.default_rng(seed), (1300 if kind <= 4 else 2500) * (node_count / 40) ** 0.5
    scenario["primary_users"] = [
        {"x": x, "y": y, "channel": int(rng.integers(1, 25))}
        for x, y in rng.uniform(0, side_m, (node_count * 3 // 10, 2)).tolist()
    ]
    path = folder / f"{'short' if kind <= 4 else 'mixed'}-{node_count}-{seed}.json"
    path.write_text(json.dumps(scenario))
    return path


def planned(path, limit_s, folder):
    command = [Path(sys.executable).with_name("fairmesh"), "plan", path, "--time-limit", str(limit_s), "--json"]
    started_s = time.perf_counter()
    with (folder / "plan").open("w+") as output:
        process = subprocess.Popen(command, stdout=output)
        _, process.returncode, usage = os.wait4(process.pid, 0)
        wall_s = time.perf_counter() - started_s
        if process.returncode:
            raise SystemExit(f"{path.name} could not be planned")
        output.seek(0)
        plan = json.load(output)
    frame = plan["frame"]
    mbps = np.array(list(frame["bandwidth_mbps"].values())) / (1 - frame["guard_us"] / frame["slot_us"])
    return mbps, plan["bound_mbps"], plan["solve_s"], wall_s, usage.ru_maxrss / 1024


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seed", type=int, default=1000, help="The seed of the first fresh mesh of each kind.")
    parser.add_argument("--meshes", type=int, default=5, help="Fresh meshes of each kind.")
    parser.add_argument("--limits", type=float, nargs="+", default=[10, 60], metavar="S", help="Time limits.")
    parser.add_argument("--huge", action="store_true", help="Plan one mesh of 5,000 nodes of each kind instead.")
    options = parser.parse_args()
    rows, shares, is_missed = [], {limit_s: [] for limit_s in options.limits}, False
    with tempfile.TemporaryDirectory() as name:
        folder, count = Path(name), 5000 if options.huge else 1000
        seeds = range(options.seed, options.seed + (1 if options.huge else options.meshes))
        paths = [] if options.huge else sorted(CASES.glob("large-1000*"))
        for path in with_progress(paths + [drawn(folder, kind, n, count) for kind in (4, 8) for n in seeds], "meshes"):
            runs = {limit_s: planned(path, limit_s, folder) for limit_s in options.limits}
            ceiling = min(bound for _, bound, *_ in runs.values() if bound)
            for limit_s, (mbps, bound, solve_s, wall_s, peak_mb) in runs.items():
                shares[limit_s].append(share := mbps.min() / ceiling)
                is_missed |= share < target(count, limit_s) or not bound or peak_mb > MAX_PEAK_MB
                levels = [f"{value:.2f}" for value in (bound or np.nan, mbps.min(), np.median(mbps))]
                costs = [f"{solve_s:.1f}", f"{wall_s:.1f}", f"{peak_mb:.0f}"]
                rows.append([path.stem, f"{limit_s:g}", *levels, f"{share:.1%}", *costs])
    heads = ["Mesh", "Limit, s", "Ceiling", "Worst router", "Median router", "Share", "Solve, s", "Wall, s", "Peak MB"]
    print_table("Large meshes", heads, rows)
    summary = [[f"{limit_s:g}", f"{np.median(each):.1%}", f"{min(each):.1%}"] for limit_s, each in shares.items()]
    print_table("Shares of the ceiling", ["Limit, s", "Median", "Worst"], summary)
    return int(is_missed)


if __name__ == "__main__":
    sys.exit(main())
