"""Runs a script with two policies against a controller and five agent processes, and checks it against the medium."""

import argparse
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import fairmesh as fm
from live_testbed import Testbed
from report import print_table

TOLERANCE = 0.1


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mbps", type=float, default=2, help="the capacity of each channel")
    parser.add_argument("--duration", type=float, default=30, help="seconds, half of them for each policy")
    parser.add_argument("--slot-us", type=int, default=100_000, help="long slots forgive a loaded machine")
    arguments = parser.parse_args()
    frame = ("--slots=10", f"--slot-us={arguments.slot_us}", f"--guard-us={arguments.slot_us // 10}")
    with TemporaryDirectory() as folder, Testbed(Path(folder), arguments.mbps, *frame) as testbed:
        experiment = fm.Experiment(fm.from_file(testbed.scenario), allocator="lmmba")
        experiment.set("adapt", False)  # a loaded machine loses frames, and new plans would shorten the windows
        experiment.traffic("saturating")
        experiment.at(arguments.duration / 2).swap_policy("mba")
        result = testbed.run(experiment, arguments.duration)
        rates = testbed.compare(result)
    print(result)
    errors = {key: abs(mbps - tapped) / (max(mbps, tapped) or 1) for key, (_, mbps, tapped) in rates.items()}
    print_table(
        "A script's delivered rates beside the medium's, in Mb/s",
        ("Allocator", "Router", "Planned", "Script", "Medium", "Difference"),
        [(*key, *(f"{mbps:.3f}" for mbps in row), f"{errors[key]:.1%}") for key, row in rates.items()],
    )
    delivering = {allocator for (allocator, _), row in rates.items() if row[1]}
    return 0 if delivering == {"lmmba", "mba"} and max(errors.values()) <= TOLERANCE else 1


if __name__ == "__main__":
    sys.exit(main())
