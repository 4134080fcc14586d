"""Find the cheapest cells to evict, so that a link can have a turn."""

import math
from collections.abc import Callable
from functools import cache

from fairmesh.model.bitsets import bitset, members
from fairmesh.planning import tuning
from fairmesh.planning.delay.table import Link, Option, Timetable, Use
from fairmesh.planning.delay.turns import gaps_around

_Eviction = tuple[float, int, list[Use]]
"""The price of a turn less its worth, its slot, and the cells that are in its way."""


class Prices:
    def __init__(self, table: Timetable) -> None:
        self.table = table
        self.urgency: dict[Link, float] = {}
        """How much each link's waits count. Most have 1."""
        self.longest_gap: dict[Link, int] = {}
        """No eviction may open a longer gap than this."""

    def worth(self, link: Link, slot: int) -> float:
        """Return what a turn in the slot takes off the sum of the link's squared gaps."""
        before, after = gaps_around(link.turns, slot, self.table.count)
        return before * after * self.urgency.get(link, 1.0)

    def evictions(self, link: Link, slots: int, only_surplus: bool = False) -> list[_Eviction]:
        """Find the cheapest way to give the link a further cell in each of these slots. The best comes first."""
        table = self.table
        options = table.options(link)
        fastest = [option for option in options if option.mbps == options[0].mbps] if only_surplus else options
        holders: dict[tuple[int, int], list[Use]] = {}
        for node in (link.a, link.b):
            for other in table.at_node[node]:
                for use in other.uses:
                    if use.slots & slots:
                        holders.setdefault((node, use.radio_at(node)), []).append(use)

        @cache
        def rivals(number: int) -> list[tuple[Use, int]]:
            return table.in_the_way(link, fastest[number], slots)

        found = []
        for slot in members(slots & table.open):
            price, victims = self._cheapest(link, slot, fastest, holders, rivals, only_surplus)
            if price < math.inf:
                worth = 0 if link.turns >> slot & 1 else self.worth(link, slot)
                # Each cell that must find another place makes success less likely.
                needed = sum(use.link.surplus_mbps < use.mbps for use in victims)
                found.append((price - worth / (1 + needed), slot, victims))
        return sorted(found, key=lambda eviction: eviction[:2])

    def _cheapest(
        self,
        link: Link,
        slot: int,
        options: list[Option],
        holders: dict[tuple[int, int], list[Use]],
        rivals: Callable[[int], list[tuple[Use, int]]],
        only_surplus: bool,
    ) -> tuple[float, list[Use]]:
        bit, prices = 1 << slot, dict[Use, float]()

        def price(use: Use) -> float:
            if use not in prices:
                prices[use] = math.inf if use.link is link else self._price(use, slot, only_surplus)
            return prices[use]

        def freeing(node: int, radios: tuple[int, ...]) -> list[Use] | None:
            if any(not self.table.busy[node][radio] & bit for radio in radios):
                return []
            held = [use for radio in radios for use in holders.get((node, radio), ()) if use.slots & bit]
            return [min(held, key=price)] if held else None

        best: tuple[float, list[Use]] = math.inf, []
        radios, at_a, at_b, least = None, None, None, 0.0
        for number, option in enumerate(options):
            if radios != option[1:3]:
                radios, at_a, at_b = option[1:3], freeing(link.a, option.radios_a), freeing(link.b, option.radios_b)
                least = math.inf if at_a is None or at_b is None else sum(map(price, at_a + at_b))
            if at_a is None or at_b is None or least >= best[0]:
                continue
            victims = [use for use, slots in rivals(number) if slots & bit]
            # A cell that leaves the channel frees its radios too.
            for node, needed in ((link.a, at_a), (link.b, at_b)):
                if needed and not any(node in (use.link.a, use.link.b) for use in victims):
                    victims += needed
            if (total := sum(map(price, victims))) < best[0]:
                best = total, victims
        return best

    def _price(self, use: Use, slot: int, only_surplus: bool) -> float:
        link, bit = use.link, 1 << slot
        is_needed = link.surplus_mbps < use.mbps
        if use.pinned & bit or (is_needed and only_surplus):
            return math.inf
        price = tuning.NEEDED_CELL_PRICE * is_needed
        if is_needed and self.longest_gap:
            price *= 1 + self.table.count * use.mbps / link.supply_mbps
        if any(other.slots & bit for other in link.uses if other is not use):
            return price
        before, after = gaps_around(link.turns, slot, self.table.count)
        if before + after > self.longest_gap.get(link, math.inf):
            return math.inf
        return price + before * after * self.urgency.get(link, 1.0)

    def supply(self, link: Link, mbps: float = 0.0) -> bool:
        """Give the link cells until it has this much to spare, taking only those that no traffic needs."""
        table = self.table
        while link.surplus_mbps < mbps or not link.turns:
            if room := table.room(link, -1):
                table.place(link, 1 << max(members(room & ~link.turns or room), key=lambda n: self.worth(link, n)))
                continue
            slots = self._loose(link.a, link) & self._loose(link.b, link)
            if slots.bit_count() > tuning.SLOTS_PRICED:
                ranked = sorted(members(slots), key=lambda n: 0 if link.turns >> n & 1 else -self.worth(link, n))
                slots = bitset(ranked[: tuning.SLOTS_PRICED])
            if not (ways := slots and self.evictions(link, slots, only_surplus=True)):
                return False
            _, slot, victims = ways[0]
            mark = len(table.journal)
            if not self.take(link, slot, victims) or any(use.link.surplus_mbps < 0 for use in victims):
                table.undo(mark)
                return False
        return True

    def take(self, link: Link, slot: int, victims: list[Use]) -> bool:
        for use in victims:
            self.table.remove(use, 1 << slot)
        return bool(self.table.place(link, 1 << slot))

    def _loose(self, node: int, but: Link) -> int:
        """Return the slots in which one of the node's radios is idle, or has a cell that no traffic needs."""
        slots = 0
        for busy in self.table.busy[node]:
            slots |= ~busy
        for link in self.table.at_node[node]:
            surplus_mbps = link.surplus_mbps
            for use in link.uses if link is not but else ():
                if surplus_mbps >= use.mbps:
                    slots |= use.slots
        return slots & self.table.open

    def slack(self, node: int) -> int:
        """Count the cells that the node could add, if its links kept only those that their traffic needs."""
        table = self.table
        cells = sum((table.open & ~busy).bit_count() for busy in table.busy[node])
        for link in table.at_node[node]:
            if link.turns and link.surplus_mbps > 0:
                cells += int(link.surplus_mbps / (max(use.mbps for use in link.uses) or math.inf))
        return cells
