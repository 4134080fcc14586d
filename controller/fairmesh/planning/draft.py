"""A plan in the planner's own numbers, and its translation into ids and routes."""

from collections import Counter, defaultdict
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fairmesh.interference.mesh import Mesh
from fairmesh.model.plan import Flow, Frame, Ideal, Route, Status, TimeShare
from fairmesh.planning.frames.builder import RawFrame
from fairmesh.planning.frames.layout import Slots
from fairmesh.planning.frames.rounding import airtime_of
from fairmesh.planning.programs.modes import Schedule
from fairmesh.planning.programs.traffic import Traffic
from fairmesh.planning.radios.timing import Timing

_NOISE_MBPS = 1e-9
Arcs = dict[int, dict[int, float]]


class IdealShares(NamedTuple):
    """Time shares, and the traffic that they carry."""

    schedule: Schedule
    traffic: Traffic


class PlanDraft(NamedTuple):
    framed: RawFrame
    ideal: IdealShares | None = None
    """None when the frame's own slots are the best time shares known."""
    status: Status = "heuristic"
    bound_mbps: float | None = None


def ideal_of(mesh: Mesh, draft: PlanDraft) -> Ideal:
    modes = draft.framed.modes
    schedule, traffic = draft.ideal or (
        [(n / len(modes), m) for m, n in Counter(modes).items() if m],
        draft.framed.traffic,
    )
    return ideal_along(mesh, _routes_within_limits(mesh, traffic, schedule), schedule)


def ideal_along(mesh: Mesh, routes: dict[str, tuple[Route, ...]], schedule: Schedule) -> Ideal:
    names = {pair: mesh.named(pair) for pair in {pair for _, mode in schedule for pair in mode}}
    shares = tuple(TimeShare(share, tuple(names[pair] for pair in mode)) for share, mode in schedule)
    if mesh.rates:
        air_mbps = iter(mesh.rates.of_modes([mode for _, mode in schedule])[0].tolist())
        shares = tuple(TimeShare(share, tuple(pair.at(next(air_mbps)) for pair in links)) for share, links in shares)
    return Ideal(_totals(routes), flows_along(routes), shares)


def frame_of(
    mesh: Mesh, framed: RawFrame, timing: Timing, working: Slots
) -> tuple[Frame, dict[str, tuple[Route, ...]]]:
    """`working` has the cells of `framed` and any probes, which may have further slots."""
    bandwidth_mbps, flow_mbps = framed.traffic
    usable = timing.usable_fraction(len(working)) * (len(framed.modes) / len(working))
    schedule = [(usable / len(framed.modes), mode) for mode in framed.modes]
    routes = _routes_within_limits(mesh, Traffic(bandwidth_mbps * usable, flow_mbps * usable), schedule)
    return timed_frame(routes, timing, working), routes


def timed_frame(routes: dict[str, tuple[Route, ...]], timing: Timing, working: Slots) -> Frame:
    slots, quiet = timing.with_quiet(working)
    lengths = timing.slot_us, timing.guard_us
    return Frame(_totals(routes), flows_along(routes), *lengths, slots, quiet, timing.turnaround_us)


def carrying(frame: Frame, routes: dict[str, tuple[Route, ...]]) -> Frame:
    return replace(frame, bandwidth_mbps=_totals(routes), flows=flows_along(routes))


def _routes_within_limits(mesh: Mesh, traffic: Traffic, schedule: Schedule) -> dict[str, tuple[Route, ...]]:
    """Clip the traffic, which can exceed links by the solver's tolerance, and demands and uplinks by guard time."""
    supply_mbps = np.bincount(mesh.lane_link, airtime_of(mesh, schedule) * mesh.lane_mbps, mesh.link_count)
    traffic = traffic._replace(flow_mbps=np.clip(traffic.flow_mbps, -supply_mbps, supply_mbps))
    count = len(mesh.radios)
    absorbed = np.bincount(mesh.link_b, traffic.flow_mbps, count) - np.bincount(mesh.link_a, traffic.flow_mbps, count)
    demand_mbps = np.array(mesh.demand_mbps)[mesh.routers]
    routes = routes_of(mesh, Traffic(np.minimum(traffic.bandwidth_mbps, demand_mbps), traffic.flow_mbps))
    scale = {
        mesh.node_ids[n]: mesh.uplink_mbps[n] / absorbed[n] for n in mesh.gateways if absorbed[n] > mesh.uplink_mbps[n]
    }
    if not scale:
        return routes
    return {
        node: tuple(Route(path, float(mbps * scale.get(path[-1], 1.0))) for path, mbps in paths)
        for node, paths in routes.items()
    }


def _totals(routes: dict[str, tuple[Route, ...]]) -> dict[str, float]:
    return {node: sum((route.mbps for route in paths), 0.0) for node, paths in routes.items()}


def routes_of(mesh: Mesh, traffic: Traffic) -> dict[str, tuple[Route, ...]]:
    """Decompose the flow into each router's paths, widest hop first, so that most routers get a single path."""
    arcs = _loop_free_arcs(mesh, traffic)
    uplink_mbps = dict.fromkeys(mesh.gateways, 0.0)
    for source, onward in arcs.items():
        for target, mbps in onward.items():
            if target in uplink_mbps:
                uplink_mbps[target] += mbps
            if source in uplink_mbps:
                uplink_mbps[source] -= mbps
    routes = {}
    for router, left_mbps in zip(mesh.routers, traffic.bandwidth_mbps.tolist(), strict=True):
        found = []
        while left_mbps > _NOISE_MBPS and arcs[router]:
            path, mbps = [router], left_mbps
            while uplink_mbps.get(path[-1], 0.0) <= _NOISE_MBPS and (onward := arcs[path[-1]]):
                path.append(max(onward, key=onward.__getitem__))
                mbps = min(mbps, onward[path[-1]])
            # A path that reaches no gateway is the solver's rounding, and is dropped.
            if uplink_mbps.get(path[-1], 0.0) > _NOISE_MBPS:
                mbps = min(mbps, uplink_mbps[path[-1]])
                uplink_mbps[path[-1]] -= mbps
                left_mbps -= mbps
                found.append(Route(tuple(mesh.node_ids[node] for node in path), mbps))
                take_along(arcs, path, mbps)
            else:
                del arcs[path[-2]][path[-1]]
        routes[mesh.node_ids[router]] = tuple(found)
    return routes


def flows_along(routes: dict[str, tuple[Route, ...]]) -> tuple[Flow, ...]:
    total_mbps: dict[tuple[str, str], float] = defaultdict(float)
    for paths in routes.values():
        for path, mbps in paths:
            for hop in pairwise(path):
                total_mbps[hop] += mbps
    return tuple(Flow(source, target, mbps) for (source, target), mbps in total_mbps.items())


def _loop_free_arcs(mesh: Mesh, traffic: Traffic) -> Arcs:
    arcs: Arcs = defaultdict(dict)
    links = np.flatnonzero(np.abs(traffic.flow_mbps) > _NOISE_MBPS)
    ends = zip(mesh.link_a[links].tolist(), mesh.link_b[links].tolist(), strict=True)
    for (a, b), mbps in zip(ends, traffic.flow_mbps[links].tolist(), strict=True):
        source, target = (a, b) if mbps > 0 else (b, a)
        arcs[source][target] = abs(mbps)
    cancel_cycles(arcs)
    return arcs


def cancel_cycles(arcs: Arcs) -> list[int]:
    """Remove the flow that goes round in circles. Return the nodes, each after all that it sends to."""
    done: dict[int, None] = {}
    for start in list(arcs):
        path = [start]
        while path:
            step = next((node for node in arcs[path[-1]] if node not in done), None)
            if step is None:
                done[path.pop()] = None
            elif step in path:
                cycle = [*path[path.index(step) :], step]
                take_along(arcs, cycle, min(arcs[u][v] for u, v in pairwise(cycle)))
                del path[path.index(step) + 1 :]
            else:
                path.append(step)
    return list(done)


def take_along(arcs: Arcs, path: list[int], mbps: float) -> None:
    for u, v in pairwise(path):
        arcs[u][v] -= mbps
        if arcs[u][v] <= _NOISE_MBPS:
            del arcs[u][v]
