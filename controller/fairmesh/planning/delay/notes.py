"""What a plan says about its round trips, and about the routers' `max_round_trip_s`."""

from collections.abc import Mapping, Sequence

from fairmesh.interference.mesh import Mesh
from fairmesh.model.plan import NO_MODE_FINDER, Frame, Plan, Route
from fairmesh.model.round_trip import round_trip_bounds_s

_MAX_NAMES = 8
_LEAST_TURN_BYTES = 4000
"""A packet that has begun to cross is not overtaken. So a turn must hold a full one each way, and the small ones."""
_Outcome = tuple[Mapping[str, Sequence[Route]], Mapping[int, int]]
"""The routes, and the round trips in slots that are known."""


def limits_in_slots(mesh: Mesh, slot_us: int) -> dict[int, int]:
    nodes = mesh.interference.scenario.nodes
    return {n: round(limit_s * 1e6) // slot_us for n in mesh.routers if (limit_s := nodes[n].max_round_trip_s)}


def fewest_slots(hops: int) -> int:
    """A packet may just miss a slot, and then takes one for each hop, there and back."""
    return 2 * hops + 1


def round_trip_notes(mesh: Mesh, plan: Plan) -> tuple[str, ...]:
    return _short_turn_notes(mesh, plan.frame) + _unmet_notes(mesh, plan)


def _short_turn_notes(mesh: Mesh, frame: Frame) -> tuple[str, ...]:
    bytes_per_mbps = frame.slot_us * frame.airtime_fraction / 8
    if not frame.flows or (not mesh.rates and mesh.lane_mbps.min() * bytes_per_mbps >= _LEAST_TURN_BYTES):
        return ()
    used = {frozenset(flow[:2]) for flow in frame.flows}
    cells = (cell for cell in set().union(*frame.slots) if frozenset(cell[:2]) in used)
    mbps, a, b = min((mesh.interference.carried_mbps(cell), cell.a, cell.b) for cell in cells)
    if (turn_bytes := round(mbps * bytes_per_mbps)) >= _LEAST_TURN_BYTES:
        return ()
    return (
        f"under load a ping can take longer than round_trip_s, since a turn of {a} - {b} holds only {turn_bytes} "
        f"bytes; a longer slot_us would give it the {_LEAST_TURN_BYTES} that pings need among full packets",
    )


def _unmet_notes(mesh: Mesh, plan: Plan) -> tuple[str, ...]:
    """Name each router whose limit the plan does not meet, whatever made the plan."""
    limited = {node.id: (n, node.max_round_trip_s) for n, node in enumerate(mesh.interference.scenario.nodes)}
    limited = {router: limit for router, limit in limited.items() if limit[1]}
    bounds_s, notes = round_trip_bounds_s(plan, limited) if limited else {}, []
    for router, (number, limit_s) in limited.items():
        assert limit_s
        least_s = fewest_slots(hops := mesh.hops[number]) * plan.frame.slot_us / 1e6
        if router not in bounds_s:
            why = "it has no route"
        elif bounds_s[router] <= limit_s + 5e-7:
            continue
        else:
            why = f"its round trip takes up to {bounds_s[router]:g} s, and "
            if least_s > limit_s + 5e-7:
                why += f"{hops} hop{'s take' if hops > 1 else ' takes'} at least {least_s:g} s with this slot_us"
            elif plan.mode_finder == NO_MODE_FINDER:
                why += f"{plan.allocator} gives the schedule itself"
            else:
                why += "no frame was found that meets the limit and leaves every router a quarter of its bandwidth"
        notes.append(f"the plan cannot meet max_round_trip_s={limit_s:g} of {router}: {why}")
    if len(notes) > _MAX_NAMES:
        notes[_MAX_NAMES:] = [f"nor can it meet max_round_trip_s of {len(notes) - _MAX_NAMES} more"]
    return tuple(notes)


def cost_notes(
    mesh: Mesh, slot_us: int, limits: Mapping[int, int], before: _Outcome, after: _Outcome
) -> tuple[str, ...]:
    """Say what the limits cost, beside the same frame without them."""
    limited = {mesh.node_ids[router] for router in limits}
    old, new = ({n: sum(route.mbps for route in its) for n, its in routes.items()} for routes, _ in (before, after))
    losers = [router for router, mbps in old.items() if new[router] < mbps * (1 - 1e-4)]
    costs = []
    for who, routers in (("other router", set(losers) - limited), ("router with a limit", set(losers) & limited)):
        if routers:
            worst = min(sorted(routers), key=lambda router: new[router] / old[router])
            who = who if len(routers) == 1 else who.replace("router", "routers")
            costs.append(
                f"{len(routers)} {who} {sum(old[n] - new[n] for n in routers):.3g} Mb/s in all "
                f"({worst} loses most: {1 - new[worst] / old[worst]:.1%} of {old[worst]:.3f} Mb/s)"
            )
    note = f"max_round_trip_s costs {', and '.join(costs) or 'no router any bandwidth'}"
    was, now = (
        max((n for router, n in trips.items() if router not in limits), default=0) for _, trips in (before, after)
    )
    if now > was:
        note += f"; the others' longest round trip grows from {was * slot_us / 1e6:g} to {now * slot_us / 1e6:g} s"
    return (note,)
