"""A plan in the planner's own numbers, and its translation into names."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from fairmesh.interference.mesh import Mesh
from fairmesh.model.plan import Frame, Ideal, Route, Status, TimeShare
from fairmesh.planning.frames.builder import Framed
from fairmesh.planning.frames.layout import Slots, lay_out
from fairmesh.planning.frames.routes import flows_along, routes_of
from fairmesh.planning.frames.shares import airtime_of
from fairmesh.planning.programs.modes import Schedule
from fairmesh.planning.programs.traffic import Traffic
from fairmesh.planning.radios.timing import Timing


class Shared(NamedTuple):
    """Time shares, and the traffic that they carry."""

    schedule: Schedule
    traffic: Traffic


class Draft(NamedTuple):
    framed: Framed
    ideal: Shared | None = None
    """None when the frame's own slots are the best time shares known."""
    status: Status = "heuristic"
    bound_mbps: float | None = None


def ideal_of(mesh: Mesh, draft: Draft) -> Ideal:
    modes = draft.framed.modes
    schedule, traffic = draft.ideal or (
        [(n / len(modes), m) for m, n in Counter(modes).items() if m],
        draft.framed.traffic,
    )
    routes = _routes_within_limits(mesh, traffic, schedule)
    names = {pair: mesh.named(pair) for pair in {pair for _, mode in schedule for pair in mode}}
    shares = tuple(TimeShare(share, tuple(names[pair] for pair in mode)) for share, mode in schedule)
    return Ideal(_totals(routes), flows_along(routes), shares)


def frame_of(mesh: Mesh, framed: Framed, timing: Timing, previous: Slots) -> tuple[Frame, dict[str, tuple[Route, ...]]]:
    bandwidth_mbps, flow_mbps = framed.traffic
    usable = timing.usable_fraction(len(framed.modes))
    schedule = [(usable / len(framed.modes), mode) for mode in framed.modes]
    routes = _routes_within_limits(mesh, Traffic(bandwidth_mbps * usable, flow_mbps * usable), schedule)
    slots, quiet = timing.with_quiet(lay_out(mesh, framed.modes, previous))
    return Frame(_totals(routes), flows_along(routes), timing.slot_us, timing.guard_us, slots, quiet), routes


def _routes_within_limits(mesh: Mesh, traffic: Traffic, schedule: Schedule) -> dict[str, tuple[Route, ...]]:
    """Flows can overshoot a link by the solver's tolerance; and a frame with no guard time, demands and uplinks."""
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
        node: tuple(Route(path, float(mbps * scale.get(path[-1], 1.0))) for path, mbps in own)
        for node, own in routes.items()
    }


def _totals(routes: dict[str, tuple[Route, ...]]) -> dict[str, float]:
    return {node: sum((route.mbps for route in own), 0.0) for node, own in routes.items()}
