"""How well the controller follows links that silently fail and heal, and how still it keeps on a steady lossy air.

    python benchmarks/adaptation.py [failing] [steady] [--cases FILE ...] [--seed N]

Everything runs on the virtual clock with saturating traffic. Exits with 1 if a target is missed.
"""

import argparse
import sys
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import mean

from fairmesh.formats import read_scenario
from fairmesh.interference.model import InterferenceModel
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Event, MeasuredLink
from fairmesh.planning.planner import Planner
from fairmesh.run.emulation import Emulation
from report import print_table

CASES = Path(__file__).parent / "cases"
POOR, STEADY = 0.2, 0.8
FAIL_S, HEAL_S = 10, 50
ADAPT_S, RECOVER_S, WINDOW_S = 30, 120, 10
TARGET, MAX_REPLANS = 0.9, 5


def planned(scenario):
    return Planner(scenario).plan(Policy(), scenario.free_channels()).frame


def link_events(links, at_s, delivery):
    return tuple(Event(at_s=at_s, do="link", a=a, b=b, delivery=delivery) for a, b in links)


def emulate(scenario, duration_s, seed, adapt=True):
    """Returns the worst router's rate as a function of a window's end, and when re-plans began."""
    emulation = Emulation(scenario, Policy(adapt=adapt), duration_s, seed=seed)
    samples, replans = [], []
    emulation.trace.subscribe(samples.append, "node.sample")
    emulation.trace.subscribe(lambda record: replans.append(record["t"]), "planning.started")
    if emulation.run().collisions:
        raise SystemExit(f"radios collided in {scenario.name}")

    def worst_mbps(end_s, window_s=WINDOW_S):
        mbps = defaultdict(list)
        for sample in samples:
            if sample["direction"] == "up" and end_s - window_s < sample["t"] <= end_s:
                mbps[sample["node"]].append(sample["throughput_mbps"])
        return min(map(mean, mbps.values()))

    return worst_mbps, replans


def failing(scenario, seed):
    first, load_mbps = planned(scenario), Counter()
    for flow in first.flows:
        load_mbps[tuple(sorted((flow.source, flow.target)))] += flow.mbps
    busiest = [ends for ends, _ in load_mbps.most_common(3)]
    truth = tuple(MeasuredLink(a=a, b=b, delivery=POOR) for a, b in busiest)
    truth_mbps = min(planned(scenario.model_copy(update={"measured_links": truth})).bandwidth_mbps.values())
    events = link_events(busiest, FAIL_S, POOR) + link_events(busiest, HEAL_S, 1.0)
    scenario = scenario.model_copy(update={"events": events})
    adapted, replans = emulate(scenario, HEAL_S + RECOVER_S, seed)
    fixed, _ = emulate(scenario, HEAL_S + 2 * WINDOW_S, seed, adapt=False)
    first_mbps = min(first.bandwidth_mbps.values())
    ends_s = range(HEAL_S + WINDOW_S, HEAL_S + RECOVER_S + 1, 2)
    short_s = max((end_s for end_s in ends_s if adapted(end_s) < TARGET * first_mbps), default=ends_s[0] - 2)
    shares = (
        adapted(FAIL_S + ADAPT_S) / truth_mbps,
        fixed(FAIL_S + ADAPT_S) / truth_mbps,
        adapted(HEAL_S + RECOVER_S) / first_mbps,
        fixed(HEAL_S + 2 * WINDOW_S) / first_mbps,
    )
    row = [scenario.name, *(f"{share:.0%}" for share in shares), short_s + 2 - HEAL_S, len(replans) - 1]
    return row, min(shares[0], shares[2]) >= TARGET


def steady(scenario, seed):
    links = InterferenceModel(scenario).links()
    truth = tuple(MeasuredLink(a=a, b=b, delivery=STEADY) for a, b in links)
    truth_mbps = min(planned(scenario.model_copy(update={"measured_links": truth})).bandwidth_mbps.values())
    worst_mbps, replans = emulate(scenario.model_copy(update={"events": link_events(links, 0, STEADY)}), 660, seed)
    late = sum(at_s > 60 for at_s in replans)
    return [scenario.name, len(replans) - late, late, f"{worst_mbps(660, 600) / truth_mbps:.0%}"], late <= MAX_REPLANS


PARTS = {
    "failing": (failing, ["Failed", "Failed, off", "Healed", "Healed, off", "Healed within, s", "Re-plans"]),
    "steady": (steady, ["Plans in the first minute", "In the next ten", "Worst router"]),
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=[*PARTS, []], default=[])
    parser.add_argument("--cases", nargs="+", type=Path, default=sorted(CASES.glob("paper-*.json")))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    scenarios, missed = list(map(read_scenario, arguments.cases)), False
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for part in arguments.parts or PARTS:
            measure, heads = PARTS[part]
            print_table(part, ["Case", *heads], [])
            for row, is_met in pool.map(partial(measure, seed=arguments.seed), scenarios):
                print("| " + " | ".join(map(str, row)) + " |", flush=True)
                missed |= not is_met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
