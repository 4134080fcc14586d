"""What following demand gains over static lmmba, under on/off traffic that moves between routers.

    python benchmarks/feedback.py [--seeds N] [--duration S] [--jobs N]

The mesh and the policy are those of examples/follow_traffic.py, in virtual time. A seed gives every policy the same
traffic, so gains are taken seed by seed, with Student's 95 % interval. Exits with 1 if the example's gain may be 0.
"""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path
from statistics import fmean

from fairmesh.studies.tables import estimate
from report import print_table

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
from follow_traffic import FollowTraffic, on_off_mesh

WARM_UP_S = 10
POLICIES = {
    "lmmba": {},
    "lmmba, follow_demand=true": {"follow_demand": True},
    "FollowTraffic": {"allocator": FollowTraffic()},
}


def measure(duration_s, case):
    """Returns the total Mb/s offered and delivered after the warm-up, and the number of plans."""
    name, seed = case
    result = on_off_mesh().run(duration_s, seed=seed, attributes=POLICIES[name])
    rows = [row for row in result.nodes if row["t"] > WARM_UP_S]
    span_s = sum({row["t"]: row["interval_s"] for row in rows}.values())
    totals = (sum(row[key] * row["interval_s"] for row in rows) for key in ("offered_mbps", "throughput_mbps"))
    return *(mbit / span_s for mbit in totals), len({row["from_s"] for row in result.plans})


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--duration", type=float, default=120)
    parser.add_argument("--jobs", type=int)
    flags = parser.parse_args()
    if flags.seeds < 2 or flags.duration <= WARM_UP_S:
        parser.error(f"an interval needs two seeds, and runs of more than {WARM_UP_S} s")
    seeds = range(1, flags.seeds + 1)
    cases = list(product(POLICIES, seeds))
    with ProcessPoolExecutor(flags.jobs) as pool:
        runs = dict(zip(cases, pool.map(partial(measure, flags.duration), cases), strict=True))
    rows, gains = [], {}
    for name in POLICIES:
        offered, delivered, plans = zip(*(runs[name, seed] for seed in seeds), strict=True)
        gains[name] = [runs[name, seed][1] - runs["lmmba", seed][1] for seed in seeds]
        figures = (estimate(values).text(2) for values in (offered, delivered, gains[name]))
        rows.append((name, *figures, f"{fmean(plans):.0f}"))
    heads = ("Policy", "Offered Mb/s", "Delivered Mb/s", "Gain over lmmba, Mb/s", "Plans")
    print_table(f"On/off traffic, {flags.seeds} seeds of {flags.duration:g} s", heads, rows)
    gain = estimate(gains["FollowTraffic"])
    sys.exit(gain.mean <= gain.margin)


if __name__ == "__main__":
    main()
