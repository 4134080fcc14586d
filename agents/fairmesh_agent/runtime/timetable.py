"""The schedule revisions that a node holds, laid out for a quick look-up in each slot."""

from collections.abc import Mapping
from typing import NamedTuple

from fairmesh_agent.protocol.messages import Hop, Schedule, from_words

Forwarding = Mapping[str, tuple[Hop, ...]]
"""For each origin, the next hops towards the gateways."""

_MOST_COMING = 16


class Tuning(NamedTuple):
    radio: int
    channel: int
    peer: str


class Table:
    """One revision. `until_us` is the end of its lease, or the start of its successor if that comes first."""

    def __init__(self, schedule: Schedule) -> None:
        self.epoch = schedule.epoch
        self.start_us = schedule.start_us
        self.until_us = schedule.until_us
        self.slot_us, guard_us, self._frame_slots = self._grid = schedule.grid
        self.guard_s = guard_us / 1e6
        unplanned = schedule.epoch == 0 and not schedule.turns
        self._quiet = -1 if unplanned else from_words(schedule.quiet or ())
        self._granted = [(Tuning(*turns[:3]), from_words(turns.slots) & ~self._quiet) for turns in schedule.turns]
        self._usable = self._granted
        self.routing = schedule.routing
        self.forwarding: dict[str, tuple[Hop, ...]] = {}
        for hop in schedule.forwarding:
            self.forwarding[hop.origin] = (*self.forwarding.get(hop.origin, ()), hop)

    @property
    def held_back(self) -> bool:
        """Whether it has cells, and may use none of them yet."""
        return bool(self._granted) and not self._usable

    def cells(self, start_us: int, end_us: int) -> tuple[Tuning, ...]:
        """What may be on the air between the two times: nothing, unless they bound one slot inside the lease."""
        if start_us < self.start_us or end_us > self.until_us or end_us - start_us != self.slot_us:
            return ()
        slot = start_us // self.slot_us % self._frame_slots
        return tuple([tuning for tuning, slots in self._usable if slots >> slot & 1])

    def is_quiet(self, start_us: int) -> bool:
        """Whether the whole mesh is silent in the slot that starts then."""
        in_force = self.start_us <= start_us and start_us + self.slot_us <= self.until_us
        return in_force and bool(self._quiet >> start_us // self.slot_us % self._frame_slots & 1)

    def withdraw(self, channels: frozenset[int]) -> None:
        self._granted = [turns for turns in self._granted if turns[0].channel not in channels]
        self._usable = [turns for turns in self._usable if turns[0].channel not in channels]

    def confine_to(self, other: "Table | None") -> None:
        """Use only the cells that the other table may use."""
        held: dict[tuple[int, str], int] = {}
        for tuning, slots in other._usable if other and other._grid == self._grid else ():
            held[tuning[1:]] = held.get(tuning[1:], 0) | slots
        self._usable = [(tuning, both) for tuning, slots in self._granted if (both := slots & held.get(tuning[1:], 0))]

    def release(self) -> None:
        self._usable = self._granted


class Timetable:
    """The table in force, and those that are to follow it."""

    def __init__(self, first: Table) -> None:
        self.current = self.newest = first
        self._coming: list[Table] = []

    def add(self, table: Table) -> None:
        # A new controller does not know from when its predecessor had cleared the cells that are carried over.
        table.start_us = max(table.start_us, self.newest.start_us)
        for earlier in (self.current, *self._coming):
            earlier.until_us = min(earlier.until_us, table.start_us)
        self._coming = [*(earlier for earlier in self._coming if earlier.start_us < table.start_us), table]
        del self._coming[:-_MOST_COMING]
        self.newest = table

    def withdraw(self, channels: frozenset[int]) -> None:
        for table in (self.current, *self._coming):
            table.withdraw(channels)

    def quiet_until_us(self, start_us: int, wanted_us: int) -> int:
        """The end of the quiet slots that start then, looking only a little further than is wanted."""
        table, until_us = self.current, start_us
        while until_us <= start_us + wanted_us + table.slot_us and table.is_quiet(until_us):
            until_us += table.slot_us
        return until_us

    def slot_at(self, at_us: int) -> tuple[int, int]:
        """Move on to the table in force at that time. Returns the bounds of its slot, cut short by a successor."""
        coming = self._coming
        while coming and coming[0].start_us <= at_us:
            self.current = coming.pop(0)
        start_us = at_us - at_us % self.current.slot_us
        end_us = start_us + self.current.slot_us
        return start_us, min(end_us, coming[0].start_us) if coming else end_us
