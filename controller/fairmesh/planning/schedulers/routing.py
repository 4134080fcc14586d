"""Routes and their rates over cells that are already chosen. Both ways fill evenly, and need no solver."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fairmesh.interference.mesh import Mesh
from fairmesh.model.plan import Route
from fairmesh.planning.draft import routes_of
from fairmesh.planning.programs.traffic import Traffic

Link = tuple[str, str]
Routes = dict[str, tuple[Route, ...]]

_NOISE_MBPS = 1e-9


class RouteRequest(NamedTuple):
    path: tuple[str, ...]
    mbps: float | None
    weight: float


def link_of(a: str, b: str) -> Link:
    return (a, b) if a < b else (b, a)


def rate_routes(mesh: Mesh, supply_mbps: Mapping[Link, float], requests: Sequence[RouteRequest]) -> Routes:
    """Raise the routes that have no rate together, each until a link, its demand or its uplink stops it."""
    index = mesh.interference.index
    left_mbps: dict[Link | str, float] = {}
    limits: list[list[Link | str]] = []
    for path, _, _ in requests:
        links = [link_of(*hop) for hop in pairwise(path)]
        left_mbps.update((link, supply_mbps.get(link, 0.0)) for link in links)
        left_mbps[path[0]], left_mbps[path[-1]] = mesh.demand_mbps[index[path[0]]], mesh.uplink_mbps[index[path[-1]]]
        limits.append([*links, path[0], path[-1]])
    rising: dict[Link | str, dict[int, float]] = defaultdict(dict)
    """The weights of the routes that still rise, by limit."""
    rates_mbps = [request.mbps or 0.0 for request in requests]
    for number, request in enumerate(requests):
        for limit in limits[number]:
            left_mbps[limit] -= rates_mbps[number]
            if request.mbps is None and left_mbps[limit] < math.inf:
                rising[limit][number] = request.weight
    levels = {limit: left_mbps[limit] / sum(weights.values()) for limit, weights in rising.items()}
    while levels:
        full = min(levels, key=levels.__getitem__)
        level, touched = max(levels[full], 0.0), set()
        for number, weight in list(rising[full].items()):
            rates_mbps[number] = level * weight
            for limit in limits[number]:
                if limit in levels:
                    left_mbps[limit] -= rising[limit].pop(number) * level
                    touched.add(limit)
        for limit in touched:
            if rising[limit]:
                levels[limit] = left_mbps[limit] / sum(rising[limit].values())
            else:
                del levels[limit]
    routes: Routes = {mesh.node_ids[router]: () for router in mesh.routers}
    for request, mbps in zip(requests, rates_mbps, strict=True):
        if mbps > _NOISE_MBPS:
            routes[request.path[0]] += (Route(request.path, mbps),)
    return routes


def fairest_routes(mesh: Mesh, supply_mbps: Mapping[Link, float]) -> Routes:
    """Raise all routers together along augmenting paths, which gives the lexicographic max-min flow."""
    index = mesh.interference.index
    spare: list[dict[int, float]] = [{} for _ in mesh.node_ids]
    for (a, b), mbps in supply_mbps.items():
        spare[index[a]][index[b]] = spare[index[b]][index[a]] = mbps
    uplink_mbps = {gateway: mesh.uplink_mbps[gateway] for gateway in mesh.gateways}
    given_mbps = dict.fromkeys(mesh.routers, 0.0)
    while True:
        reached = [gateway for gateway, mbps in uplink_mbps.items() if mbps > _NOISE_MBPS]
        sinks, next_hop = reached.copy(), {gateway: gateway for gateway in reached}
        for node in reached:
            for other in spare[node]:
                if other not in next_hop and spare[other][node] > _NOISE_MBPS:
                    next_hop[other] = node
                    reached.append(other)
        rising = [n for n in reached if n in given_mbps and mesh.demand_mbps[n] - given_mbps[n] > _NOISE_MBPS]
        if not rising:
            break
        load = dict.fromkeys(reached, 0.0) | {router: mesh.weight[router] for router in rising}
        senders = reached[len(sinks) :]
        for node in reversed(senders):
            load[next_hop[node]] += load[node]
        step = min(
            *((mesh.demand_mbps[router] - given_mbps[router]) / mesh.weight[router] for router in rising),
            *(spare[node][next_hop[node]] / load[node] for node in senders if load[node]),
            *(uplink_mbps[sink] / load[sink] for sink in sinks if load[sink]),
        )
        for router in rising:
            given_mbps[router] += step * mesh.weight[router]
        for node in senders:
            spare[node][next_hop[node]] -= step * load[node]
            spare[next_hop[node]][node] += step * load[node]
        for sink in sinks:
            uplink_mbps[sink] -= step * load[sink]
    ends = zip(mesh.link_a.tolist(), mesh.link_b.tolist(), strict=True)
    flow_mbps = [(spare[b].get(a, 0.0) - spare[a].get(b, 0.0)) / 2 for a, b in ends]
    return routes_of(mesh, Traffic(np.array(list(given_mbps.values())), np.array(flow_mbps)))
