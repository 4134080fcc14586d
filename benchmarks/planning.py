"""The planner against the paper's method, and against the clock. Prints Markdown tables.

    python benchmarks/planning.py [cases] [fresh] [replan] [hall] [--also SCENARIO]...

With no part named, it runs them all, which takes about ten minutes.
"""

import argparse
import gc
import random
import time
from pathlib import Path

import numpy as np

from fairmesh.formats import read_scenario
from fairmesh.model.policy import Policy
from fairmesh.model.random_mesh import paper_channels, paper_scenario
from fairmesh.model.scenario import Node, PrimaryUser, Scenario
from fairmesh.planning.planner import Planner
from report import print_table, with_progress

CASES = Path(__file__).parent / "cases"
OURS = Policy()
PAPER = Policy(allocator="lmmba-paper", mode_finder="greedy-hops", time_limit_s=600)
REPEATS = 3


def planned(scenario, policy):
    return Planner(scenario).plan(policy, scenario.free_channels())


def ideal_min(plan):
    return min(plan.ideal.bandwidth_mbps.values())


def frame_min(plan):
    """Guard time is not counted."""
    return min(plan.frame.bandwidth_mbps.values()) / plan.frame.airtime_fraction


def cases(options):
    rows, ratios = [], []
    for path in with_progress([*sorted(CASES.glob("paper-*")), CASES / "hard-tail.json", *options.also], "cases"):
        scenario = read_scenario(path)
        runs = [(planned(scenario, PAPER), planned(scenario, OURS)) for _ in range(REPEATS)]
        paper, ours = (min(side, key=lambda plan: plan.solve_s) for side in zip(*runs, strict=True))
        ratios.append(paper.solve_s / ours.solve_s)
        times = [f"{paper.solve_s * 1e3:.0f}", f"{ours.solve_s * 1e3:.0f}", f"{ratios[-1]:.1f}"]
        minima = [f"{ideal_min(paper):.3f}", f"{ideal_min(ours):.3f}"]
        rows.append([path.stem, *times, *minima, ours.status, f"{frame_min(ours) / ideal_min(ours):.1%}"])
    heads = ["Case", "Paper, ms", "Ours, ms", "Ratio", "Paper's min", "Our min", "Status", "Frame keeps"]
    for label, ratio in (("Median", np.median(ratios)), ("Worst", min(ratios))):
        rows.append([label, "", "", f"{ratio:.1f}", "", "", "", ""])
    print_table("LMMBA on the cases", heads, rows)


def fresh(options):
    """The paper's method is slow, so it gets only the first five meshes of each kind."""
    ours, ratios, gains = [], [], []
    for kind, number in with_progress([(kind, n) for kind in range(1, 9) for n in range(25)], "fresh meshes"):
        scenario = paper_scenario(kind, options.seed + number)
        ours.append(planned(scenario, OURS))
        if number < 5:
            paper = planned(scenario, PAPER)
            ratios.append(paper.solve_s / ours[-1].solve_s)
            gains.append(ideal_min(ours[-1]) / ideal_min(paper) - 1)
    times = [plan.solve_s for plan in ours]
    kept = np.array([frame_min(plan) / ideal_min(plan) for plan in ours])
    rows = [
        ["Proven within 10 s", f"{sum(p.status == 'optimal' and p.solve_s <= 10 for p in ours)} of {len(ours)}"],
        ["Median, 95th percentile, slowest", "{:.2f}, {:.2f}, {:.2f} s".format(*np.percentile(times, [50, 95, 100]))],
        ["Frames that keep 98 % of the minimum", f"{np.sum(kept >= 0.98)} of {len(ours)}; the worst {kept.min():.1%}"],
        [
            f"Speed-up over the paper's method ({len(ratios)} meshes), median and worst",
            f"{np.median(ratios):.1f}, {min(ratios):.1f}",
        ],
        ["Gain for the worst router, mean and largest", f"{np.mean(gains):.1%}, {max(gains):.1%}"],
    ]
    print_table(f"LMMBA on fresh meshes (seed {options.seed})", ["Measure", "Result"], rows)


def replan_once(planner, scenario, before, user):
    """Milliseconds to the first frame and to those within 5 and 2 % of the optimum, and the share of cells changed."""
    free = scenario.model_copy(update={"primary_users": (*scenario.primary_users, user)}).free_channels()
    plans = []
    started_s = time.perf_counter()

    def note(plan):
        plans.append(((time.perf_counter() - started_s) * 1e3, plan))

    note(planner.plan(OURS, free, before, on_plan=note))
    final = plans[-1][1]
    close_ms = [
        min((ms for ms, plan in plans if frame_min(plan) >= share * ideal_min(final)), default=np.inf)
        for share in (0.95, 0.98)
    ]
    old, new = ({(n, cell) for n, slot in enumerate(plan.frame.slots) for cell in slot} for plan in (before, final))
    return plans[0][0], *close_ms, len(new - old) / len(new)


def replan(options):
    anywhere, on_a_link = [], []
    for kind, number in with_progress([(kind, n) for kind in (3, 4, 7, 8) for n in range(25)], "re-plans"):
        scenario, rng = paper_scenario(kind, options.seed + number), random.Random(f"{kind}/{options.seed + number}")
        planner = Planner(scenario)
        before = planner.plan(OURS, scenario.free_channels())
        other = paper_scenario(kind, -1 - rng.randrange(10**6)).primary_users[0]
        anywhere.append(replan_once(planner, scenario, before, other))
        cell = rng.choice([cell for slot in before.frame.slots for cell in slot])
        node = next(node for node in scenario.nodes if node.id == cell.a)
        on_a_link.append(replan_once(planner, scenario, before, PrimaryUser(x=node.x, y=node.y, channel=cell.channel)))
    rows = []
    for label, runs in (("At random", anywhere), ("On a link in use", on_a_link)):
        *times_ms, changed = np.array(runs).T
        spans = [np.percentile(ms, [50, 95, 100], method="higher") for ms in times_ms]
        shown = [" / ".join(f"{ms:.0f}" if ms < np.inf else "never" for ms in span) for span in spans]
        rows.append([label, len(runs), *shown, f"{np.median(changed):.0%} / {changed.max():.0%}"])
    heads = ["Primary user", "Runs", "First frame, ms", "Within 5 %, ms", "Within 2 %, ms", "Cells changed"]
    print_table(f"Re-planning at 40 nodes (seed {options.seed}; median / 95th percentile / worst)", heads, rows)


def hall(options):
    """Every node reaches every other, so there are the most lanes, and each step must still heed the time limit."""
    draw, rows = random.Random(options.seed), []
    places = [(draw.uniform(0, 60), draw.uniform(0, 30)) for _ in range(250)]
    runs = [(gateways, allocator) for gateways in (1, 12) for allocator in ("lmmba", "mmba", "mba")]
    for gateways, allocator in with_progress(runs, "one hall"):
        nodes = [Node(id=f"n{n}", x=x, y=y, gateway=n < gateways) for n, (x, y) in enumerate(places)]
        plan = planned(Scenario(channels=paper_channels(5), nodes=nodes), Policy(allocator=allocator))
        rows.append([gateways, allocator, plan.status, f"{plan.solve_s / OURS.time_limit_s:.2f}"])
    print_table("250 nodes in one hall", ["Gateways", "Allocator", "Status", "Solve / limit of 30 s"], rows)


def main():
    parts = {part.__name__: part for part in (cases, fresh, replan, hall)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--also", action="append", default=[], type=Path, help="Another scenario, to add to the cases.")
    parser.add_argument("--seed", type=int, default=1000, help="The seed of the first fresh mesh of each kind.")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no part {min(unknown)!r}; choose from {', '.join(parts)}")
    gc.freeze()  # as the controller's worker does
    for name in options.parts or parts:
        parts[name](options)


if __name__ == "__main__":
    main()
