"""Jain's index of alpha-fair's ideal bandwidths against alpha, beside LMMBA's.

python benchmarks/alpha_fair.py benchmarks/cases/paper-*.json
"""

import sys
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np

from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.planning.planner import Planner

ALPHAS = (0.5, 1, 2, 5, 10, 20, 100)


def main() -> None:
    print("| Case |", " | ".join(map(str, ALPHAS)), "| `lmmba` | Most CPU s |")
    for path in map(Path, sys.argv[1:]):
        scenario, cells, longest_s = Scenario.model_validate_json(path.read_text()), [], 0.0
        for changes in [*({"allocator": "alpha-fair", "alpha": alpha} for alpha in ALPHAS), {"allocator": "lmmba"}]:
            started_s = time.process_time()
            # Packing the frame takes most of the time, and does not change the ideal.
            with patch("fairmesh.planning.planner.frame_ideal", lambda job, ideal: job.tree):
                plan = Planner(scenario).plan(Policy(time_limit_s=120).changed(changes), scenario.free_channels())
            longest_s = max(longest_s, time.process_time() - started_s)
            mbps = np.array(list(plan.ideal.bandwidth_mbps.values()))
            remark = "" if plan.status == "optimal" else f" ({plan.status})"
            cells.append(f"{mbps.sum() ** 2 / len(mbps) / (mbps @ mbps):.4f}{remark}")
        print(f"| {path.stem} |", " | ".join(cells), f"| {longest_s:.1f} |", flush=True)


if __name__ == "__main__":
    main()
