"""Move a turn by swapping cells between two slots along a Kempe chain, which leaves every link its supply."""

from typing import NamedTuple

from fairmesh.model.bitsets import members
from fairmesh.planning.delay.prices import Prices
from fairmesh.planning.delay.table import Link, Timetable, Use
from fairmesh.planning.delay.turns import gaps_around


class Swap(NamedTuple):
    price: float
    both: int
    """A bit set of the two slots."""
    chain: list[Use]

    def make(self, table: Timetable) -> bool:
        arriving = [self.both & ~use.slots for use in self.chain]
        for use in self.chain:
            table.remove(use, self.both)
        for use, slot in zip(self.chain, arriving, strict=True):
            table.add(use, slot)
        return True


def swaps_into(prices: Prices, link: Link, slots: int) -> list[Swap]:
    """Return ways to move a turn of the link into one of these slots of a gap, the cheapest first."""
    table, count, found = prices.table, prices.table.count, []
    if not (slots and (turns := link.turns & table.open)):
        return []
    before, after = gaps_around(turns, first := next(members(slots)), count)
    idlest = min(members(turns), key=lambda slot: prices.worth(link, slot))
    for source in sorted({(first - before) % count, (first + after) % count, idlest}):
        for target in members(slots):
            both = 1 << source | 1 << target
            if chain := _chain(table, link, both):
                price = 0.0
                for other in dict.fromkeys(use.link for use in chain):
                    price += _price(prices, other, both, chain)
                found.append(Swap(price, both, chain))
    return sorted(found, key=lambda swap: swap[:2])


def _chain(table: Timetable, link: Link, both: int) -> list[Use]:
    """Return all that must change slots with the link's cell, or nothing if a probe is among them."""
    mesh = table.mesh
    chain = [use for use in link.uses if use.slots & both][:1]
    seen = set(chain)
    for use in chain:
        if use.pinned & both:
            return []
        a, b = use.link.a, use.link.b
        # Under summed power every link on a channel bears on the others' rates.
        near = -1 if mesh.rates else mesh.interference.nodes_disturbed(a, b, use.channel)
        rivals = [
            x for x in table.on_channel[use.channel] if x.slots & both and (near >> x.link.a | near >> x.link.b) & 1
        ]
        for node in (a, b):
            radio = use.radio_at(node)
            rivals += [x for at in table.at_node[node] for x in at.uses if x.slots & both and x.radio_at(node) == radio]
        for other in rivals:
            if other not in seen:
                seen.add(other)
                chain.append(other)
    return [use for use in chain if use.slots & both != both]


def _price(prices: Prices, link: Link, both: int, chain: list[Use]) -> float:
    count, old, new = prices.table.count, link.turns & both, 0
    for use in link.uses:
        new |= use.slots & both ^ (both if use in chain else 0)
    turns, price = link.turns, 0
    for slot in members(old ^ new):
        before, after = gaps_around(turns, slot, count)
        price += before * after * (1 if turns >> slot & 1 else -1)
        turns ^= 1 << slot
    return price * prices.urgency.get(link, 1.0)
