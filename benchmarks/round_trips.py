"""Round-trip bounds of the paper's cases and of fresh meshes like them, and what they cost.

    python benchmarks/round_trips.py [--seed N] [--meshes N] [--limit-slots N] [CASE.json...]

With --limit-slots, the router with the longest round trip is then given that limit, and the mesh is planned again.
"""

import argparse
import statistics
import time
from pathlib import Path

from fairmesh.model.plan import Plan
from fairmesh.model.policy import Policy
from fairmesh.model.random_mesh import paper_scenario
from fairmesh.model.round_trip import round_trip_bounds_s
from fairmesh.model.scenario import Scenario
from fairmesh.planning import finishing
from fairmesh.planning.planner import Planner

GOAL_SLOTS = 50
GOAL_SHARE = 0.97


def round_trips(plan: Plan) -> dict[str, int]:
    return {router: round(bound_s * 1e6 / plan.frame.slot_us) for router, bound_s in round_trip_bounds_s(plan).items()}


def kept_share(plan: Plan) -> float:
    worst_mbps = min(plan.frame.bandwidth_mbps.values()) / plan.frame.airtime_fraction
    return worst_mbps / min(plan.ideal.bandwidth_mbps.values())


def timed_plan(scenario: Scenario, policy: Policy) -> tuple[Plan, float]:
    """Return the plan, and the CPU time in ms that shortening its round trips took."""
    shorten, spent_s = finishing.shorten, []

    def timed(*arguments, **options):
        started_s = time.process_time()
        result = shorten(*arguments, **options)
        spent_s.append(time.process_time() - started_s)
        return result

    finishing.shorten = timed
    try:
        return Planner(scenario).plan(policy, scenario.free_channels()), sum(spent_s) * 1000
    finally:
        finishing.shorten = shorten


def with_limit(scenario: Scenario, router: str, limit_s: float) -> Scenario:
    nodes = [n.model_copy(update={"max_round_trip_s": limit_s}) if n.id == router else n for n in scenario.nodes]
    return scenario.model_copy(update={"nodes": tuple(nodes)})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", type=Path)
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--meshes", type=int, default=5, help="fresh meshes of each of the eight kinds")
    parser.add_argument("--limit-slots", type=int)
    parser.add_argument("--time-limit", type=float, default=Policy().time_limit_s)
    parser.add_argument("--save-energy", action="store_true")
    options = parser.parse_args()
    policy = Policy(time_limit_s=options.time_limit, save_energy=options.save_energy)
    scenarios = [Scenario.model_validate_json(path.read_text()) for path in options.cases]
    scenarios += [paper_scenario(kind, options.seed + n) for n in range(options.meshes) for kind in range(1, 9)]
    rows = []
    print(f"{'mesh':16} {'slots':>5} {'kept':>6} {'CPU ms':>7} {'spare':>6}")
    for scenario in scenarios:
        plan, cpu_ms = timed_plan(scenario, policy)
        trips = round_trips(plan)
        slowest = max(trips, key=trips.__getitem__)
        rows.append((trips[slowest], kept_share(plan), cpu_ms))
        spare = sum(plan.frame.spare) / sum(map(len, plan.frame.slots))
        line = f"{scenario.name:16} {trips[slowest]:5} {kept_share(plan):6.1%} {cpu_ms:7.1f} {spare:6.0%}"
        if options.limit_slots:
            limit_s = options.limit_slots * plan.frame.slot_us / 1e6
            plan, cpu_ms = timed_plan(with_limit(scenario, slowest, limit_s), policy)
            line += f"   with the limit: {round_trips(plan)[slowest]:3} {kept_share(plan):6.1%} {cpu_ms:7.1f}"
            line += "".join(f"  {note.rpartition(', and ')[2]}" for note in plan.notes if "cannot" in note)
        print(line, flush=True)
    slots, kept, cpu_ms = zip(*rows, strict=True)
    print(
        f"{'median':16} {statistics.median(slots):5.0f} {statistics.median(kept):6.1%} {statistics.median(cpu_ms):7.1f}"
    )
    print(f"{'worst':16} {max(slots):5} {min(kept):6.1%} {max(cpu_ms):7.1f}")
    met = sum(slots <= GOAL_SLOTS and kept >= GOAL_SHARE for slots, kept, _ in rows)
    print(f"{met} of {len(rows)} have at most {GOAL_SLOTS} slots and keep at least {GOAL_SHARE:.0%}")


if __name__ == "__main__":
    main()
