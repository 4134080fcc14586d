"""How fast the virtual clock runs 40-node meshes with saturating traffic, and how that scales with the duration.

    python benchmarks/virtual.py [SECONDS]

Each run has a process of its own, and is timed in CPU seconds, first plan included. Exits with 1 if a target is missed.
"""

import argparse
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from fairmesh.formats import read_scenario
from fairmesh.model.policy import Policy
from fairmesh.run.emulation import Emulation
from report import print_table

MESHES = ("paper-3a", "paper-4a", "paper-7a", "paper-8a")
LONG_MESH = "paper-7a"
MIN_SPEED, MAX_TIME_RATIO, MAX_MEMORY_RATIO = 20, 11, 1.05


def measure(mesh: str, duration_s: float) -> tuple[float, float]:
    """CPU seconds, and the peak of resident memory in MiB."""
    scenario = read_scenario(Path(__file__).parent / "cases" / f"{mesh}.json")
    began_s = time.process_time()
    result = Emulation(scenario, Policy(), duration_s).run()
    cpu_s = time.process_time() - began_s
    if result.collisions or not min(result.mean_mbps.values()) > 0:
        raise SystemExit("the mesh did not deliver, so its speed means nothing")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return cpu_s, peak / (2**20 if sys.platform == "darwin" else 2**10)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seconds", nargs="?", type=float, default=60.0, help="the shorter runs' duration")
    short_s = parser.parse_args().seconds
    runs = [*((mesh, short_s) for mesh in MESHES), (LONG_MESH, 10 * short_s)]
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        costs = {run: pool.submit(measure, *run).result() for run in runs}
    rows = [
        (mesh, f"{s:g}", f"{cpu_s:.1f}", f"{s / cpu_s:.1f}", f"{mib:.1f}") for (mesh, s), (cpu_s, mib) in costs.items()
    ]
    print_table("The virtual clock", ["Mesh", "Emulated s", "CPU s", "Times real time", "Peak MiB"], rows)
    (short_cpu_s, short_mib), (long_cpu_s, long_mib) = costs[LONG_MESH, short_s], costs[runs[-1]]
    time_ratio, memory_ratio = long_cpu_s / short_cpu_s, long_mib / short_mib
    speed = min(duration_s / cpu_s for (_, duration_s), (cpu_s, _) in costs.items())
    print(f"Ten times the duration took {time_ratio:.1f} times as long, in {memory_ratio:.2f} times the memory.")
    return int(speed < MIN_SPEED or time_ratio > MAX_TIME_RATIO or memory_ratio > MAX_MEMORY_RATIO)


if __name__ == "__main__":
    sys.exit(main())
