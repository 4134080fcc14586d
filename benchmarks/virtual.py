"""How fast `fairmesh emulate --clock virtual` runs 40-node meshes with saturating traffic, start-up included.

    python benchmarks/virtual.py [--duration S] [--fresh N] [--seed N] [--only TEXT] [--loopback] [--long]

Exits with 1 if a target is missed. With --loopback each mesh also runs in real time, so choose a few with --only.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory, TemporaryFile
from typing import NamedTuple

from fairmesh.model.random_mesh import paper_scenario
from report import print_table, with_progress

CASES = Path(__file__).parent / "cases"
KINDS = (3, 4, 7, 8)
MIN_SPEED, MAX_DIFFERENCE, MAX_TIME_RATIO, MAX_MEMORY_RATIO = 30, 0.02, 11, 1.05


class Run(NamedTuple):
    wall_s: float
    cpu_s: float
    peak_mib: float
    result: dict


def emulate(path, duration_s, clock="virtual", controller="tcp://127.0.0.1:0"):
    """Bytecode may be written, since an installed package has it."""
    command = [Path(sys.executable).with_name("fairmesh"), "emulate", path, f"--duration={duration_s}", "--json"]
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "FAIRMESH_CONTROLLER": controller}
    with TemporaryFile("w+") as output, TemporaryFile("w+") as errors:
        began_s = time.perf_counter()
        process = subprocess.Popen([*command, f"--clock={clock}"], stdout=output, stderr=errors, env=environment)
        _, status, usage = os.wait4(process.pid, 0)
        wall_s, process.returncode = time.perf_counter() - began_s, os.waitstatus_to_exitcode(status)
        output.seek(0)
        errors.seek(0)
        if process.returncode:
            raise SystemExit(errors.read())
        result = json.load(output)
    if result["collisions"] or not min(result["delivered_mbps"].values()) > 0:
        raise SystemExit(f"{path.stem} collided or did not deliver, so its speed means nothing")
    peak_mib = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return Run(wall_s, usage.ru_utime + usage.ru_stime, peak_mib, result)


def meshes(options, folder):
    paths = [CASES / f"paper-{kind}{letter}.json" for kind in KINDS for letter in "ab"]
    for number in range(options.fresh):
        kind, seed = KINDS[number % len(KINDS)], options.seed + number // len(KINDS)
        paths.append(folder / f"fresh-{kind}-{seed}.json")
        paths[-1].write_text(paper_scenario(kind, seed).model_dump_json(exclude_defaults=True))
    return [path for path in paths if options.only in path.stem]


def is_fast(runs, duration_s):
    figures = {path.stem: (run.wall_s, run.cpu_s, run.peak_mib) for path, run in runs.items()}
    columns = list(zip(*figures.values(), strict=True))
    figures |= {"Median": tuple(map(median, columns)), "Worst": tuple(map(max, columns))}
    rows = [
        (name, f"{wall_s:.1f}", f"{cpu_s:.1f}", f"{duration_s / wall_s:.0f}", f"{mib:.0f}")
        for name, (wall_s, cpu_s, mib) in figures.items()
    ]
    heads = ["Mesh", "Wall s", "CPU s", "Times real time", "Peak MiB"]
    print_table(f"{duration_s:g} s on the virtual clock", heads, rows)
    return duration_s / figures["Worst"][0] >= MIN_SPEED


def agrees_with_loopback(runs, options):
    rows, worst = [], 0.0
    for path, run in with_progress(runs.items(), "loopback"):
        real = emulate(path, options.duration, "real", options.controller).result
        ours, theirs = run.result["delivered_mbps"], real["delivered_mbps"]
        total = abs(sum(ours.values()) / sum(theirs.values()) - 1)
        routers = [abs(ours[router] / mbps - 1) for router, mbps in theirs.items()]
        worst = max(worst, *routers)
        rows.append([path.stem, *(f"{x:.2%}" for x in (total, median(routers), max(routers), real["late_fraction"]))])
    print_table("Difference from loopback", ["Mesh", "Total", "Median router", "Worst router", "Agents late"], rows)
    return worst <= MAX_DIFFERENCE


def scales(path, short, duration_s):
    long = emulate(path, 10 * duration_s)
    time_ratio, memory_ratio = long.cpu_s / short.cpu_s, long.peak_mib / short.peak_mib
    print(f"\nTen times the duration took {time_ratio:.1f} times as long, in {memory_ratio:.2f} times the memory.")
    return time_ratio <= MAX_TIME_RATIO and memory_ratio <= MAX_MEMORY_RATIO


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--duration", type=float, default=300.0, metavar="S", help="emulated seconds (300)")
    parser.add_argument("--fresh", type=int, default=8, metavar="N", help="fresh meshes, besides the cases (8)")
    parser.add_argument("--seed", type=int, default=1000, metavar="N", help="of the first fresh meshes (1000)")
    parser.add_argument("--only", default="", metavar="TEXT", help="run the meshes with this in their name")
    parser.add_argument("--loopback", action="store_true", help="compare delivery with runs on the real clock")
    parser.add_argument("--controller", default="tcp://127.0.0.1:0", help="where those listen (a free port)")
    parser.add_argument("--long", action="store_true", help="also run the first mesh for ten times as long")
    options = parser.parse_args()
    with TemporaryDirectory() as folder:
        if not (paths := meshes(options, Path(folder))):
            parser.error(f"no mesh has {options.only!r} in its name")
        runs = {path: emulate(path, options.duration) for path in with_progress(paths, "virtual")}
        met = [is_fast(runs, options.duration)]
        if options.long:
            met.append(scales(paths[0], runs[paths[0]], options.duration))
        if options.loopback:
            met.append(agrees_with_loopback(runs, options))
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
