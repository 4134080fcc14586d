"""Meet the routers' `max_round_trip_s`, at the cost of bandwidth if nothing else does."""

import heapq
from collections.abc import Iterator, Mapping
from itertools import pairwise

from fairmesh.model.round_trip import RouteGraph
from fairmesh.planning import tuning
from fairmesh.planning.delay.fill import fill_links
from fairmesh.planning.delay.flows import Flows, Path
from fairmesh.planning.delay.notes import fewest_slots
from fairmesh.planning.delay.routes import Routes
from fairmesh.planning.delay.search import Search
from fairmesh.planning.delay.table import Link
from fairmesh.planning.delay.turns import overdue


def meet_limits(
    flows: Flows, routes: Routes, limits: Mapping[int, int], goals: Mapping[int, int], tries: int
) -> Routes:
    """`limits` and the other routers' `goals` are in slots. A limit that cannot be met costs nobody bandwidth."""
    table, hops = flows.table, flows.table.mesh.hops
    limits = {n: limit for n, limit in limits.items() if n in routes.paths and limit >= fewest_slots(hops[n])}

    def late() -> list[int]:
        found = [router for router, limit in limits.items() if routes.round_trips(router).max() > limit]
        return sorted(found, key=lambda router: -limits[router] / fewest_slots(hops[router]))

    if not (waiting := late()):
        return routes
    for router in waiting:
        links = [table.links[hop] for hop in routes.graphs[router].hops]
        fill_links(table, links, max(1, limits[router] // fewest_slots(max(map(len, routes.paths[router])) - 1)))
    search = Search(flows, routes, goals, limits)
    search.run(tuning.FREE_TRIES_FOR_LIMITS, may_shed=False)
    routes = search.routes

    holder, hopeless = _Holder(flows, routes), set[int]()
    floors = [(terminal, terminal.least_mbps) for terminal in (flows.terminals[n] for n in table.mesh.routers)]
    for terminal, _ in floors:
        terminal.least_mbps = 0.0
    # A router that met its limit may lose turns to another's.
    for _ in range(tuning.LIMIT_PASSES):
        if not (waiting := [router for router in late() if router not in hopeless]):
            break
        hopeless.update(router for router in waiting if not holder.meet(router, limits[router]))
        routes = holder.routes = Routes(flows, limits, routes)
    unmet = late()
    routes = _regain(flows, routes, {n: limit for n, limit in limits.items() if n not in unmet})
    for terminal, least_mbps in floors:
        terminal.least_mbps = least_mbps
    search = Search(flows, routes, goals, {n: limit for n, limit in limits.items() if n not in hopeless})
    search.run(min(tries, tuning.FREE_TRIES_FOR_LIMITS), may_shed=False)
    return search.routes


def _regain(flows: Flows, routes: Routes, limits: Mapping[int, int]) -> Routes:
    """Routers fall in steps, and before the cells have settled. Give back what the limits allow, lowest share first."""
    table, tries = flows.table, tuning.REGAINING_TRIES
    planned = {router: flows.terminals[router].planned_mbps for router in routes.paths}
    steps = {router: (mbps - flows.mbps_of(router)) / 2 for router, mbps in planned.items()}
    while tries and (wanting := [n for n, mbps in steps.items() if mbps > tuning.LEAST_REGAINED * planned[n]]):
        router, tries = min(wanting, key=lambda n: flows.mbps_of(n) / planned[n]), tries - 1
        mark = len(table.journal)
        if flows.regain(router, steps[router]):
            tried = Routes(flows, limits, routes)
            if all(tried.round_trips(n).max() <= limit for n, limit in limits.items()):
                routes, steps[router] = tried, min(steps[router], planned[router] - flows.mbps_of(router))
                continue
        table.undo(mark)
        steps[router] /= 2
    return routes


class _Holder:
    """Holds a router to one short path, and gives that path's links more and more turns."""

    def __init__(self, flows: Flows, routes: Routes) -> None:
        self._flows, self._prices, self._table, self.routes = flows, flows.prices, flows.table, routes
        self._evictions_left = tuning.EVICTIONS_FOR_LIMITS

    def meet(self, router: int, limit: int) -> bool:
        """Use the path on which the routers lose least."""
        paths, losses = list(self._paths(router, limit)), []
        for path in paths:
            # Comparing takes a second go, which many limits together cannot afford.
            is_final = len(paths) == 1 or 2 * self._evictions_left < tuning.EVICTIONS_FOR_LIMITS
            if (loss := self._try(path, limit, is_final)) is not None:
                if is_final:
                    return True
                losses.append((loss, path))
        return any(self._try(path, limit, True) is not None for _, path in sorted(losses))

    def _try(self, path: Path, limit: int, is_final: bool) -> float | None:
        """Return the sum of the squared shares that routers have lost, or None if the limit is not met."""
        flows, table, loss = self._flows, self._table, None
        mark, gaps = len(table.journal), dict(self._prices.longest_gap)
        if self._meet_on(path, limit):
            mbps = {n: flows.mbps_of(n) for n in self.routes.paths}
            loss = sum((1 - now / flows.terminals[n].planned_mbps) ** 2 for n, now in mbps.items())
        if loss is None or not is_final:
            table.undo(mark)
            self._prices.longest_gap = gaps
        return loss

    def _paths(self, router: int, limit: int) -> Iterator[Path]:
        own = self.routes.paths[router]
        if router in self._flows.held:
            yield from own
            return
        # A path that it has already costs least, unless that needs a turn in most slots.
        roomy = [path for path in own if 5 * (len(path) - 1) < limit]
        tight = [path for path in own if fewest_slots(len(path) - 1) <= limit]
        widest = [[max(paths, key=own.__getitem__)] if paths else [] for paths in (roomy, tight)]
        yield from dict.fromkeys([*widest[0], self._fewest_hops(router), *widest[1]])

    def _fewest_hops(self, router: int) -> Path:
        """Of the shortest paths, return the one that takes the least airtime."""
        table, hops = self._table, self._table.mesh.hops
        waiting: list[tuple[float, Path]] = [(0.0, (router,))]
        done: set[int] = set()
        while hops[(path := waiting[0][1])[-1]]:
            airtime, _ = heapq.heappop(waiting)
            if (node := path[-1]) not in done:
                done.add(node)
                for other, cell_mbps in table.neighbours(node):
                    if hops[other] == hops[node] - 1:
                        is_new = not ((link := table.links.get((node, other))) and link.load_mbps)
                        heapq.heappush(waiting, (airtime + (1 + is_new) / cell_mbps, (*path, other)))
        return path

    def _meet_on(self, path: Path, limit: int) -> bool:
        flows, table, router = self._flows, self._table, path[0]
        links = [table.link(a, b) for a, b in pairwise(path)]
        planned_mbps = flows.mbps_of(router)
        flows.kept_shares = tuning.KEPT_FOR_LIMITS
        flows.hold(router, path, planned_mbps * tuning.HELD_AT_FIRST)
        if not all(link.turns or self._prices.supply(link) or self._evict_for(link, table.open) for link in links):
            return False
        if not self._tighten(links, RouteGraph([path]), limit):
            return False
        for link in links:
            longest = next(n for n in range(1, table.count + 1) if not overdue(link.turns, n, table.count))
            self._protect(link, longest)
        # It gives up no greater share of its bandwidth than the others do.
        for number, share in enumerate((1.0, *tuning.KEPT_FOR_LIMITS)):
            mark, flows.kept_shares = len(table.journal), tuning.KEPT_FOR_LIMITS[:number]
            flows.hold(router, path, min(planned_mbps, flows.terminals[router].planned_mbps * share))
            if all(map(flows.relieve, links)) and flows.relieve_uplink(path[-1]):
                return True
            table.undo(mark)
        return False

    def _tighten(self, links: list[Link], graph: RouteGraph[int], limit: int) -> bool:
        """Shorten gaps link by link, the cheapest first, since each step beyond the limit costs bandwidth."""
        gap, slack = max(1, (limit - 1) // len(links)), self._prices.slack
        for link in links:
            self._protect(link, gap)
        while gap:
            for link in sorted(links, key=lambda link: -link.turns.bit_count() - min(slack(link.a), slack(link.b))):
                if self.routes.round_trips_over(graph).max() <= limit:
                    return True
                self._protect(link, gap)
                self._close_gaps(link, gap)
            gap = gap * 3 // 4
        return bool(self.routes.round_trips_over(graph).max() <= limit)

    def _close_gaps(self, link: Link, gap: int) -> None:
        count, skipped = self._table.count, 0
        fill_links(self._table, [link], gap)
        while late := overdue(link.turns | skipped, gap, count):
            # The run of slots with no turn must begin at one, or the turns that split it would be too many.
            last = late & ~(late << 1 | late >> count - 1) or late
            last &= -last
            window = (last << count + 1) - (last << count + 1 - gap)
            if not self._evict_for(link, (window | window >> count) & self._table.open):
                skipped |= last

    def _protect(self, link: Link, gap: int) -> None:
        self._prices.longest_gap[link] = min(gap, self._prices.longest_gap.get(link, gap))

    def _evict_for(self, link: Link, slots: int) -> bool:
        table = self._table
        for _, slot, victims in (
            self._prices.evictions(link, slots)[: tuning.WAITS_TRIED] if self._evictions_left > 0 else ()
        ):
            self._evictions_left -= 1
            mark = len(table.journal)
            if self._prices.take(link, slot, victims) and all(self._flows.relieve(use.link) for use in victims):
                return True
            table.undo(mark)
        return False
