"""How quickly a 40-node mesh on real sockets reacts to primary users, and how smoothly it swaps allocators.

    python benchmarks/reaction.py [arrivals] [swaps]

With no part named, it runs both, which takes about seven minutes. Prints Markdown tables.
"""

import argparse
import math
import os
import random
from pathlib import Path

import numpy as np

from fairmesh.formats import read_scenario
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Event, PrimaryUser
from fairmesh.planning.planner import Planner
from fairmesh.run.emulation import Emulation
from fairmesh_agent.common.logs import configure_logging
from report import print_table, with_progress

MESHES = [Path(__file__).parent / "cases" / f"paper-{kind}a.json" for kind in (3, 4, 7, 8)]
POLICY = Policy()
FRAME_S = POLICY.slots * POLICY.slot_us / 1e6
ARRIVALS, ARRIVAL_PERIOD_S, STAY_S = 13, 4.0, 2.0
SWAPS, WARM_UP_S, SWAP_PERIOD_S = 4, 14.0, 8.3


def machine_columns(result):
    return [result.collisions, f"{result.late_fraction:.1%}", f"{os.getloadavg()[0]:.1f}"]


def with_primary_users(scenario):
    """Add primary users, each at one end of a random cell of the first plan, arriving at a random point of a slot."""
    draw, nodes = random.Random(scenario.name), {node.id: node for node in scenario.nodes}
    cells = [cell for slot in Planner(scenario).plan(POLICY, scenario.free_channels()).frame.slots for cell in slot]
    users = []
    for number, cell in enumerate(draw.sample(cells, ARRIVALS)):
        at_s, node = 2 + number * ARRIVAL_PERIOD_S + draw.uniform(0, 0.1), nodes[cell.a]
        users.append(PrimaryUser(x=node.x, y=node.y, channel=cell.channel, active_s=((at_s, at_s + STAY_S),)))
    return scenario.model_copy(update={"primary_users": (*scenario.primary_users, *users)})


def reaction_s(arrival, plans):
    """Return the time until the first plan that keeps off the channel, or infinity if the user left first."""
    near = set(arrival["nodes"])
    for at_s, plan in plans:
        cells = (cell for slot in plan.frame.slots for cell in slot if cell.channel == arrival["channel"])
        if 0 < at_s - arrival["t"] < STAY_S and not any(cell.a in near or cell.b in near for cell in cells):
            return at_s - arrival["t"]
    return math.inf


def spread(times_s):
    return [len(times_s), *(f"{s:.2f}" for s in np.percentile(times_s, (50, 95, 100), method="inverted_cdf"))]


def arrivals():
    rows, everything = [], []
    for path in with_progress(MESHES, "Primary users"):
        scenario = with_primary_users(read_scenario(path, on_notice=print))
        emulation = Emulation(scenario, POLICY, 2 + ARRIVALS * ARRIVAL_PERIOD_S, "real")
        arrived, activated = [], []
        emulation.trace.subscribe(arrived.append, "primary_user.arrive")
        emulation.trace.subscribe(activated.append, "plan.active")
        result = emulation.run()
        began_s = {record["epoch"]: record["t"] for record in activated}
        plans = [(began_s[period.epoch], period.plan) for period in result.periods]
        times_s = [reaction_s(arrival, plans) for arrival in arrived if arrival["cells"]]
        everything += times_s
        rows.append([path.stem, *spread(times_s), f"{result.longest_exposure_s * 1000:.0f}", *machine_columns(result)])
    rows.append(["All", *spread(everything), "", "", "", ""])
    heads = ["Mesh", "Arrivals", "Median s", "95th percentile s", "Longest s", "Exposure ms", "Collisions", "Late"]
    print_table("From a primary user's arrival to a new plan in force", [*heads, "Load"], rows)


class Gaps:
    """For each router, the times between one delivery at a gateway and the next, looked at once a slot."""

    def __init__(self, emulation):
        self._emulation = emulation
        self._mbit = dict(emulation.delivered_mbit)
        self._last_s = dict.fromkeys(self._mbit, 0.0)
        self._looked_s = 0.0
        self._spans = []
        emulation.trace.subscribe(self._look, "radio.active")

    def _look(self, record):
        if record["until"] - self._looked_s > POLICY.slot_us / 2e6:
            self._looked_s = now_s = record["until"]
            for node, mbit in self._emulation.delivered_mbit.items():
                if mbit > self._mbit[node] + 1e-6:
                    self._spans.append((node, self._last_s[node], now_s))
                    self._mbit[node], self._last_s[node] = mbit, now_s

    def longest_frames(self, nodes, from_s, until_s):
        """Return the longest gap that ended in this time. A gap that is still open ends with the run."""
        spans = self._spans + [(node, last_s, self._looked_s) for node, last_s in self._last_s.items()]
        return max(b - a for node, a, b in spans if node in nodes and from_s < b <= until_s) / FRAME_S


def swaps():
    rows = []
    events = tuple(
        Event(at_s=WARM_UP_S + number * SWAP_PERIOD_S, do="policy", allocator=("mmba", "lmmba")[number % 2])
        for number in range(SWAPS)
    )
    for path in with_progress(MESHES, "Swaps"):
        scenario = read_scenario(path, on_notice=print).model_copy(update={"events": events})
        emulation = Emulation(scenario, POLICY, WARM_UP_S + SWAPS * SWAP_PERIOD_S, "real")
        gaps, changes = Gaps(emulation), []
        emulation.trace.subscribe(changes.append, "policy.changed")
        result = emulation.run()
        routers = result.periods[-1].plan.frame.bandwidth_mbps
        steady = gaps.longest_frames(routers, WARM_UP_S - FRAME_S, WARM_UP_S)
        swapping = gaps.longest_frames(routers, WARM_UP_S, math.inf)
        rows.append([path.stem, len(changes), f"{steady:.2f}", f"{swapping:.2f}", *machine_columns(result)])
    heads = ["Mesh", "Swaps", "Before, frames", "During swaps, frames", "Collisions", "Late", "Load"]
    print_table("The longest that a router goes without traffic", heads, rows)


def main():
    parts = {"arrivals": arrivals, "swaps": swaps}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=" or ".join(parts))
    names = parser.parse_args().parts or list(parts)
    if unknown := set(names) - set(parts):
        parser.error(f"no part is called {unknown.pop()!r}")
    configure_logging("critical")
    os.environ["FAIRMESH_CONTROLLER"] = "tcp://127.0.0.1:0"
    for name in names:
        parts[name]()


if __name__ == "__main__":
    main()
