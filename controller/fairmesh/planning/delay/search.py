"""A local search that shortens the round trips which exceed their goals."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np

from fairmesh.model.round_trip import Times
from fairmesh.planning import tuning
from fairmesh.planning.delay.fill import fill_links
from fairmesh.planning.delay.flows import Flows
from fairmesh.planning.delay.routes import Routes
from fairmesh.planning.delay.swaps import swaps_into
from fairmesh.planning.delay.table import Link, Use
from fairmesh.planning.delay.turns import splitting


class Search:
    """It follows the slowest packet, and gives it a turn where it waits longest, which orders slots along routes.

    A move stays only if the exact round trips come closer to their goals.
    """

    def __init__(
        self, flows: Flows, routes: Routes, goals: Mapping[int, int], limits: Mapping[int, int] | None = None
    ) -> None:
        """`goals` are round trips in slots. `limits` are goals that no move may break, whatever it does for others."""
        self._flows, self._prices, self._table, self.routes = flows, flows.prices, flows.table, routes
        self._limits = limits or {}
        self._goals = {router: goal for router, goal in {**goals, **self._limits}.items() if router in routes.paths}
        self.trips = {router: routes.round_trips(router) for router in self._goals}
        self._excess = {router: self._excess_of(router, trips) for router, trips in self.trips.items()}
        self._weight = {n: tuning.LIMIT_WEIGHT if n in self._limits else 1.0 for n in self._goals}
        self._tries = 0

    def run(self, tries: int, may_shed: bool = True) -> dict[int, int]:
        """Return the round trips that stay late. Bandwidth is given up only for a router that no free move helps."""
        failures = dict.fromkeys(self._goals, 0)
        shares = tuning.KEPT_BY_FAILURES
        while self._tries < tries:
            if not (late := [n for n, excess in self._excess.items() if excess and failures[n] < len(shares)]):
                break
            router = max(late, key=lambda n: (n in self._limits, self._excess[n] / (1 + failures[n]) ** 2))
            self._weigh_links()
            self._flows.kept_shares = tuple(sorted(set(shares[: failures[router] + 1]) - {1}, reverse=True)) * may_shed
            if not any(map(self._attempt, self._moves_for(router, failures[router]))):
                failures[router] += 1
                self._weight[router] *= tuning.WEIGHT_GROWTH
                self._tries += 1
        self._prices.urgency = {}
        return {router: int(self.trips[router].max()) for router, excess in self._excess.items() if excess}

    def _moves_for(self, router: int, failures: int) -> Iterator[Callable[[], bool]]:
        table, trips = self._table, self.trips[router]
        late = np.flatnonzero(trips > self._goals[router])
        # After a failure, another packet may show another way.
        slot = int(late[failures * 7 % len(late)] if failures else trips.argmax())
        waits = sorted(self.routes.waits(router, slot), key=lambda wait: -wait[0])
        slowest = waits[0][2]
        is_thin = slowest.turns.bit_count() * tuning.THIN_GAP < table.count
        if is_thin and failures:
            yield partial(self._flows.give_up, slowest)
            if self._flows.kept_shares:
                yield partial(self._flows.give_up, slowest, False)
        for length, start, link in waits[: tuning.WAITS_TRIED + failures]:
            slots = (1 << length - 1) - 1 << start
            slots = (slots | slots >> table.count) & table.open
            if slots.bit_count() > tuning.SLOTS_PRICED:
                slots = splitting(link.turns, slots, -(-length // tuning.SLOTS_PRICED), table.count)
            for _, number, victims in self._prices.evictions(link, slots)[: 2 + failures // 2]:
                yield partial(self._take, link, number, victims, failures > 0)
            for swap in swaps_into(self._prices, link, slots)[: 1 + failures // 2] if failures else ():
                yield partial(swap.make, table)
        if failures and not is_thin:
            yield partial(self._flows.give_up, slowest)

    def _take(self, link: Link, slot: int, victims: list[Use], may_divert: bool) -> bool:
        mend = self._flows.relieve if may_divert else self._prices.supply
        return self._prices.take(link, slot, victims) and all(mend(use.link) for use in victims)

    def _attempt(self, move: Callable[[], bool]) -> bool:
        table, routes = self._table, self.routes
        mark = len(table.journal)
        self._tries += 1
        table.touched.clear()
        if move():
            affected = set[int]()
            if routes.version is not self._flows.version:
                fill_links(
                    table,
                    [link for link in table.in_use() if link in table.touched and self._flows.may_fill],
                    tuning.NEW_LINK_GAP,
                )
                routes = Routes(self._flows, routes.urgent, routes)
                affected = {n for n in self._goals if routes.graphs[n] is not self.routes.graphs[n]}
            affected = affected.union(*(routes.routers[link] for link in table.touched)) & self._goals.keys()
            change, trips, excess = 0.0, {}, {}
            # Only those that are late can gain, so the others need no look if those do not.
            for router in sorted(affected, key=lambda n: (not self._excess[n], n)):
                if change >= 0 and not self._excess[router]:
                    break
                trips[router] = routes.round_trips(router)
                excess[router] = self._excess_of(router, trips[router])
                change += (excess[router] - self._excess[router]) * self._weight[router]
                if router in self._limits and excess[router] and not self._excess[router]:
                    change = math.inf
            if change < 0:
                self.routes = routes
                self.trips |= trips
                self._excess |= excess
                return True
        table.undo(mark)
        return False

    def _excess_of(self, router: int, trips: Times) -> int:
        over = np.maximum(trips - self._goals[router], 0)
        return int(over @ (over + 4))

    def _weigh_links(self) -> None:
        share = {
            n: min(int(trips.max()) / self._goals[n], 1.3) ** 4 * self._weight[n] for n, trips in self.trips.items()
        }
        self._prices.urgency = {
            link: max([0.05, *(share.get(n, 0.0) for n in routers)]) for link, routers in self.routes.routers.items()
        }
