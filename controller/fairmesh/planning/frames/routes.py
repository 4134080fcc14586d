"""From flows on links to paths for each router."""

from collections import defaultdict
from itertools import pairwise

import numpy as np

from fairmesh.interference.mesh import Mesh
from fairmesh.model.plan import Flow, Route
from fairmesh.planning.programs.traffic import Traffic

_NOISE_MBPS = 1e-9

_Arcs = dict[int, dict[int, float]]


def routes_of(mesh: Mesh, traffic: Traffic) -> dict[str, tuple[Route, ...]]:
    """Peel each router's paths off the flow, the widest hop first, so that most routers get a single path."""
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
            # A path that ends nowhere is the solver's rounding; peeling it off gets rid of it.
            if uplink_mbps.get(path[-1], 0.0) > _NOISE_MBPS:
                mbps = min(mbps, uplink_mbps[path[-1]])
                uplink_mbps[path[-1]] -= mbps
                left_mbps -= mbps
                found.append(Route(tuple(mesh.node_ids[node] for node in path), mbps))
                _take(arcs, path, mbps)
            else:
                del arcs[path[-2]][path[-1]]
        routes[mesh.node_ids[router]] = tuple(found)
    return routes


def flows_along(routes: dict[str, tuple[Route, ...]]) -> tuple[Flow, ...]:
    total_mbps: dict[tuple[str, str], float] = defaultdict(float)
    for own in routes.values():
        for path, mbps in own:
            for hop in pairwise(path):
                total_mbps[hop] += mbps
    return tuple(Flow(source, target, mbps) for (source, target), mbps in total_mbps.items())


def _loop_free_arcs(mesh: Mesh, traffic: Traffic) -> _Arcs:
    arcs: _Arcs = defaultdict(dict)
    links = np.flatnonzero(np.abs(traffic.flow_mbps) > _NOISE_MBPS)
    ends = zip(mesh.link_a[links].tolist(), mesh.link_b[links].tolist(), strict=True)
    for (a, b), mbps in zip(ends, traffic.flow_mbps[links].tolist(), strict=True):
        source, target = (a, b) if mbps > 0 else (b, a)
        arcs[source][target] = abs(mbps)
    done: set[int] = set()
    for start in list(arcs):
        path = [start]
        while path:
            step = next((node for node in arcs[path[-1]] if node not in done), None)
            if step is None:
                done.add(path.pop())
            elif step in path:
                cycle = [*path[path.index(step) :], step]
                _take(arcs, cycle, min(arcs[u][v] for u, v in pairwise(cycle)))
                del path[path.index(step) + 1 :]
            else:
                path.append(step)
    return arcs


def _take(arcs: _Arcs, path: list[int], mbps: float) -> None:
    for u, v in pairwise(path):
        arcs[u][v] -= mbps
        if arcs[u][v] <= _NOISE_MBPS:
            del arcs[u][v]
