"""The steps that shorten a frame's round trips, in order."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from types import MappingProxyType
from typing import NamedTuple

from fairmesh.interference.mesh import Mesh
from fairmesh.model.bitsets import bitset, sets_by_member
from fairmesh.model.plan import Frame, Route
from fairmesh.planning import tuning
from fairmesh.planning.delay.fill import fill, fill_links
from fairmesh.planning.delay.flows import Flows, Paths
from fairmesh.planning.delay.limits import meet_limits
from fairmesh.planning.delay.notes import cost_notes, limits_in_slots
from fairmesh.planning.delay.prices import Prices
from fairmesh.planning.delay.routes import Routes
from fairmesh.planning.delay.search import Search
from fairmesh.planning.delay.table import NOISE_MBPS, Timetable
from fairmesh.planning.draft import carrying
from fairmesh.planning.frames.layout import Slots
from fairmesh.planning.groundwork import Groundwork


class Shortened(NamedTuple):
    frame: Frame
    routes: dict[str, tuple[Route, ...]]
    notes: tuple[str, ...] = ()
    late: Mapping[str, int] = MappingProxyType({})
    """The round trips, in slots, that missed the common goal before any router's own limit was met."""
    invites_excess: bool = False
    """Whether a router could send well beyond its bandwidth, since a whole route of its has cells to spare."""


def shorten(
    ground: Groundwork,
    laid_out: Shortened,
    loaded: Slots,
    earlier: Frame | None,
    ideal_mbps: Mapping[str, float] | None,
    is_hurried: bool,
    may_fill: bool,
) -> Shortened:
    """Merge slivers, give idle radios to the longest waits, order turns along routes, and meet the routers' limits.

    `loaded` are the working slots without probes. The spare cells of the `earlier` frame stay where they can.
    The lowest level gives up nothing, unless `ideal_mbps` shows that it can afford to or a limit needs it.
    """
    frame, mesh = laid_out.frame, ground.mesh
    if not frame.flows:
        return laid_out
    is_large = len(mesh.routers) > tuning.LARGE_MESH_ROUTERS
    table = _timetable(ground, frame, loaded)
    flows = Flows(Prices(table), frame, may_fill)
    for link in table.links.values():
        if not link.load_mbps:
            table.clear(link)
    _set_floors(flows, ground.timing.usable_fraction(len(loaded)), ideal_mbps)
    unchanged = flows.version
    _merge_slivers(flows, is_large)
    if may_fill:
        if is_large:
            table.survey()
        if not _restore_spare_cells(table, earlier):
            fill(table, max(gap for routers, gap in tuning.SHORTEST_GAPS if len(mesh.routers) > routers))
    limits = limits_in_slots(mesh, frame.slot_us)
    routes, notes, late = laid_out.routes, tuple[str, ...](), {}
    if limits or (may_fill and not is_large):
        goals = dict.fromkeys(mesh.routers if may_fill and not is_large else (), tuning.ROUND_TRIP_GOAL_SLOTS)
        tries = tuning.HURRIED_TRIES if is_hurried else tuning.POWER_TRIES if mesh.rates else tuning.ROUND_TRIP_TRIES
        search = Search(flows, Routes(flows, limits), goals)
        late = {mesh.node_ids[router]: slots for router, slots in search.run(tries).items()}
        found = search.routes
        if limits:
            before = _named(mesh, found.paths), {n: int(trips.max()) for n, trips in search.trips.items()}
            found = meet_limits(flows, found, limits, goals, tries)
            after = _named(mesh, found.paths), {n: int(found.round_trips(n).max()) for n in search.trips}
            if any(n in found.paths and found.round_trips(n).max() <= limits[n] for n in limits):
                notes = cost_notes(mesh, frame.slot_us, limits, before, after)
        routes = _named(mesh, found.paths)
    elif flows.version is not unchanged:
        routes = _named(mesh, flows.paths(()))
    slots, spare = table.slots()
    frame = carrying(replace(frame, slots=slots, spare=spare), routes)
    return Shortened(frame, routes, notes, late, bool(spare) and _invites_excess(flows, routes))


def _invites_excess(flows: Flows, routes: Mapping[str, tuple[Route, ...]]) -> bool:
    table, mesh = flows.table, flows.table.mesh
    index = mesh.interference.index
    # Less than a cell is left by rounding alone.
    room_mbps = {
        link: link.surplus_mbps
        for link in table.in_use()
        if any(0 < use.mbps <= link.surplus_mbps for use in link.uses if use.slots)
    }

    def room_along(path: list[int]) -> float:
        hops_mbps = (room_mbps.get(table.links[hop], 0.0) for hop in pairwise(path))
        return min(flows.terminals[path[-1]].to_spare_mbps(1), *hops_mbps)

    for router, its in routes.items():
        mbps = sum(route.mbps for route in its)
        more_mbps = sum(room_along([index[node] for node in route.path]) for route in its)
        if min(more_mbps, mesh.demand_mbps[index[router]] - mbps) > tuning.MAX_EXCESS * mbps:
            return True
    return False


def _timetable(ground: Groundwork, frame: Frame, loaded: Slots) -> Timetable:
    quiet = set(frame.quiet)
    working = [number for number in range(len(frame.slots)) if number not in quiet]
    probed = set[tuple[str, str, int]](ground.probes.pairs)
    added = probed - {cell[:3] for cell in set().union(*loaded)} if probed else probed
    # The slots that are reserved for probes stay theirs alone, since a re-plan may need them for others.
    table = Timetable(ground.mesh, frame, bitset(working[: len(loaded)]), added)
    for cell, use in table.uses.items():
        if cell[:3] in probed:
            probed.remove(cell[:3])
            use.pinned = use.slots & -use.slots
        for node, radio in ((use.link.a, cell.radio_a), (use.link.b, cell.radio_b)) if cell[:3] in added else ():
            if not ground.probes.can_hop(ground.mesh.node_ids[node], radio):
                table.busy[node][radio] |= table.open if _has_only_probes(table, node, radio) else 0
    return table


def _has_only_probes(table: Timetable, node: int, radio: int) -> bool:
    return not any(use.mbps and use.radio_at(node) == radio for link in table.at_node[node] for use in link.uses)


def _set_floors(flows: Flows, usable: float, ideal_mbps: Mapping[str, float] | None) -> None:
    """No router may fall below a share of the lowest level, or below a demand that it has in full."""
    mesh, terminals = flows.table.mesh, flows.terminals
    wanting = [router for router in mesh.routers if mesh.demand_mbps[router] > 0]
    level = min(terminals[router].mbps / mesh.weight[router] for router in wanting)
    if ideal_mbps:
        ideal = min(ideal_mbps[mesh.node_ids[router]] / mesh.weight[router] for router in wanting)
        level = tuning.KEPT_FOR_ROUND_TRIPS * max(level, ideal * usable)
    for router in wanting:
        own = terminals[router]
        if own.mbps < mesh.demand_mbps[router] - 1000 * NOISE_MBPS:
            own.least_mbps = min(own.mbps, level * mesh.weight[router])


def _merge_slivers(flows: Flows, is_large: bool) -> None:
    """Give up each link that has few turns and no room for more, if its traffic finds another way."""
    table = flows.table
    links = sorted(table.in_use(), key=lambda link: link.load_mbps)
    left = tuning.MAX_SLIVERS if len(table.mesh.routers) <= tuning.MAX_ROUTERS_TO_MERGE else 0
    for link in links:
        if left and link.load_mbps and flows.has_sibling(link) and flows.is_thin(link):
            left -= 1
            # Such a link puts every route that crosses it beyond the goal.
            is_hopeless = link.turns.bit_count() * tuning.ROUND_TRIP_GOAL_SLOTS <= table.count
            flows.kept_shares = (tuning.KEPT_FOR_A_SLIVER,) if is_hopeless and not is_large else ()
            mark = len(table.journal)
            if not flows.give_up(link):
                table.undo(mark)


def _restore_spare_cells(table: Timetable, earlier: Frame | None) -> bool:
    """Return whether the frame is then the earlier one."""
    if not (earlier and len(earlier.spare) == table.count):
        return False
    spare = sets_by_member([slot[len(slot) - n :] for slot, n in zip(earlier.slots, earlier.spare, strict=True)])
    # A link that is new must not find every radio taken.
    cells, ids = sets_by_member(earlier.slots), table.mesh.node_ids
    known = {cell[:2] for cell in cells}
    fill_links(table, (x for x in table.in_use() if (ids[x.a], ids[x.b]) not in known), tuning.NEW_LINK_GAP)
    for cell, slots in spare.items():
        table.place_again(cell, slots)
    return cells == {cell: use.slots for cell, use in table.uses.items() if use.slots}


def _named(mesh: Mesh, paths: Paths) -> dict[str, tuple[Route, ...]]:
    ids = mesh.node_ids
    return {
        ids[router]: tuple(Route(tuple([ids[n] for n in path]), mbps) for path, mbps in paths.get(router, {}).items())
        for router in mesh.routers
    }
