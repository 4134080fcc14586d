"""What real programs get from an emulated mesh, against what its plan says. Needs root, iperf3 and ping.

    python benchmarks/packets.py [PART ...] [--mesh NAME] [--seconds S]

Rates are of payload, as iperf3's receivers report them. Exits with 1 if a target is missed.
"""

import argparse
import math
import statistics
import sys
from pathlib import Path

from fairmesh.formats import read_scenario
from fairmesh.model.policy import Policy
from fairmesh.model.round_trip import round_trip_bounds_s
from live_mesh import LiveMesh
from planning import planned
from report import print_table

HERE = Path(__file__).parent
MESHES = {
    "valley": HERE.parent / "examples/packets.toml",
    "diamond": HERE / "cases/packets-diamond.toml",
    "line": HERE / "cases/packets-line.toml",
}
MIN_UDP, MIN_TCP, MAX_LOSS_TO_GREED, MAX_SWAP_ERROR, MIN_CARRIED_MBPS = 0.9, 0.8, 0.05, 0.1, 200
LOAD = 0.8
SETTLE_S, GAP_S = 4, 2
"""Whole frames: for queues and TCP's windows to fill before a measurement, and to drain after it."""


def plan_of(path):
    return planned(read_scenario(path), Policy())


def paths_of(plan, router):
    return " + ".join(str(len(route.path) - 1) for route in plan.routes[router])


def rates(mesh, offered_mbps, seconds, down=False):
    streams = mesh.iperf3(offered_mbps, SETTLE_S + seconds + 1, down)
    measured = {node: stream.mbps(SETTLE_S, SETTLE_S + seconds) for node, stream in streams.items()}
    # Answered only when the queues have drained.
    mesh.ping([(node, "internet") for node in streams], f"-c{GAP_S + 1}", "-w20")
    return measured


def duration_s(measurements, seconds):
    return measurements * (SETTLE_S + seconds + GAP_S + 2)


def print_lag(result):
    pace = "Agents were late for {late_fraction:.1%} of the time; a hypervisor took {stolen_fraction:.0%} of the CPU."
    print(f"\n{pace.format_map(result)}{'' if result['kept_up'] else ' The machine did not keep up.'}", flush=True)


def shares(path, seconds, protocol, least):
    """Measure all routers at once, up and then down."""
    plan = plan_of(path)
    with LiveMesh(path, duration_s(2, seconds)) as mesh:
        share = mesh.planned_mbps()
        offered = share if protocol == "UDP" else dict.fromkeys(share)
        up, down = (rates(mesh, offered, seconds, down) for down in (False, True))
        result = mesh.result()
    rows = [
        (node, paths_of(plan, node), f"{mbps:.2f}", f"{up[node] / mbps:.1%}", f"{down[node] / mbps:.1%}")
        for node, mbps in share.items()
    ]
    print_table(f"{protocol} on {result['scenario']}", ["Router", "Hops", "Frame Mb/s", "Up", "Down"], rows)
    print_lag(result)
    return all(min(up[node], down[node]) >= least * mbps for node, mbps in share.items())


def udp(path, seconds):
    return shares(path, seconds, "UDP", MIN_UDP)


def tcp(path, seconds):
    return shares(path, seconds, "TCP", MIN_TCP)


def greed(path, seconds):
    """Each offers its share; then the nearest router offers ten times that, and then the furthest."""
    plan = plan_of(path)
    by_hops = sorted(plan.routes, key=lambda router: (len(plan.routes[router][0].path), len(plan.routes[router])))
    rows, losses = [], []
    with LiveMesh(path, duration_s(3, seconds)) as mesh:
        share = mesh.planned_mbps()
        before = rates(mesh, share, seconds)
        for greedy in (by_hops[0], by_hops[-1]):
            after = rates(mesh, share | {greedy: 10 * share[greedy]}, seconds)
            losses.append(max(1 - after[node] / before[node] for node in share if node != greedy))
            rows.append((greedy, paths_of(plan, greedy), f"{after[greedy] / share[greedy]:.1%}", f"{losses[-1]:z.1%}"))
        result = mesh.result()
    heads = ["Greedy router", "Hops", "It gets, of its share", "The most that another loses"]
    print_table(f"Ten times the share on {result['scenario']}", heads, rows)
    print_lag(result)
    return max(losses) < MAX_LOSS_TO_GREED


def swap(path, seconds):
    """One UDP test from each router, faster than any plan allows, runs on through both swaps."""
    allocators, each_s = ("lmmba", "mba", "lmmba"), SETTLE_S + seconds
    columns, errors = [], []
    with LiveMesh(path, len(allocators) * each_s + 4) as mesh:
        share = mesh.planned_mbps()
        max_mbps = {node["id"]: node["then_mbps"] for node in mesh.operator.preview({"allocator": "mba"})["nodes"]}
        offered = {node: 1.2 * max(mbps, max_mbps[node]) for node, mbps in share.items()}
        streams = mesh.iperf3(offered, len(allocators) * each_s + 1)
        for number, allocator in enumerate(allocators):
            plan_mbps = (
                mesh.operator.set_policy({"allocator": allocator})["plan"]["bandwidth_mbps"] if number else share
            )
            got = {n: s.mbps(number * each_s + SETTLE_S, (number + 1) * each_s) for n, s in streams.items()}
            columns.append([f"{got[node]:.2f} of {plan_mbps[node]:.2f}" for node in share])
            errors += [abs(got[node] - plan_mbps[node]) / (plan_mbps[node] or share[node]) for node in share]
        result = mesh.result()
    rows = zip(share, *columns, strict=True)
    print_table(f"Swaps on {result['scenario']}: Mb/s, of those planned", ["Router", *allocators], rows)
    print_lag(result)
    return max(errors) <= MAX_SWAP_ERROR


def ping(path, seconds, load=0.0):
    """The interval shares no factor with a slot, so that pings leave at all moments of the frame."""
    plan, interval_s = plan_of(path), 0.037
    bounds_s, count = round_trip_bounds_s(plan), round(seconds / interval_s)
    with LiveMesh(path, 1.3 * seconds + 3 + SETTLE_S * bool(load)) as mesh:
        if load:
            mesh.iperf3(
                {node: load * mbps for node, mbps in mesh.planned_mbps().items()}, 2 * seconds + SETTLE_S, False
            )
        trips = mesh.ping([(router, "internet") for router in bounds_s], f"-c{count}", f"-i{interval_s}")
        result = mesh.result()
    # A controller may keep an early frame, whose bounds differ.
    rows, missed, bounds_s = [], 0, bounds_s | result["packets"]["round_trip_s"]
    for (router, _), trips_s in trips.items():
        beyond = count - sum(trip_s <= bounds_s[router] for trip_s in trips_s)
        figures = (*(of(trips_s or [math.nan]) for of in (min, statistics.median, max)), bounds_s[router])
        rows.append((router, paths_of(plan, router), *(f"{s * 1000:.0f}" for s in figures), f"{beyond} of {count}"))
        missed += beyond
    heads = ["Router", "Hops", "Least ms", "Median ms", "Most ms", "Bound ms", "Beyond it, or lost"]
    print_table(f"Pings on {result['scenario']}, with UDP at {load:.0%} of each router's bandwidth", heads, rows)
    print_lag(result)
    return not missed


def loaded(path, seconds):
    return ping(path, seconds, LOAD)


def capacity(path, seconds):
    """The rate scale rises until the emulator forwards no more than before."""
    plan, rows, best_mbps = plan_of(path), [], 0.0
    hops = {
        router: sum((len(route.path) - 1) * route.mbps for route in routes) / plan.frame.bandwidth_mbps[router]
        for router, routes in plan.routes.items()
    }
    for asked_mbps in (110, 170, 225, 280, 350, 440, 550, 700, 900):
        scale = round(asked_mbps / sum(flow.mbps for flow in plan.frame.flows), 1)
        with LiveMesh(path, duration_s(1, seconds), f"--rate-scale={scale}") as mesh:
            share = mesh.planned_mbps()
            got = rates(mesh, share, seconds)
            result = mesh.result()
        carried_mbps = sum(mbps * hops[node] for node, mbps in got.items())
        worst = min(got[node] / mbps for node, mbps in share.items())
        pace = (
            f"{result['late_fraction']:.1%}",
            "yes" if result["kept_up"] else "no",
            f"{result['stolen_fraction']:.0%}",
        )
        rows.append((scale, f"{sum(got.values()):.0f}", f"{carried_mbps:.0f}", f"{worst:.1%}", *pace))
        if carried_mbps <= best_mbps:
            break
        best_mbps = carried_mbps
    heads = ["Rate scale", "Delivered Mb/s", "Summed over hops", "Worst router's part", "Late", "Kept up", "Stolen CPU"]
    print_table(f"The emulator's capacity on {result['scenario']}", heads, rows)
    return best_mbps >= MIN_CARRIED_MBPS


PARTS = {part.__name__: part for part in (udp, tcp, greed, swap, ping, loaded, capacity)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; all by default")
    parser.add_argument("--mesh", action="append", help=f"only this one of {', '.join(MESHES)}, or a file; repeatable")
    parser.add_argument("--seconds", type=int, default=10, help="each measurement's length, in whole frames of 2 s")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    missed = [
        f"{part} on {mesh}"
        for part in arguments.parts or PARTS
        for mesh in arguments.mesh or (["valley"] if part == "swap" else MESHES)
        if not PARTS[part](MESHES.get(mesh, Path(mesh)), arguments.seconds)
    ]
    print(f"\nMissed: {', '.join(missed)}." if missed else "\nEvery target was met.")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
