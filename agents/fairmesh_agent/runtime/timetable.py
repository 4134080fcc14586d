"""Holds a node's schedule revisions, for a quick look-up of each slot's cells."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from fairmesh_agent.protocol.messages import Hop, Schedule, from_words

Forwarding = Mapping[str, tuple[Hop, ...]]
"""For each origin, the next hops towards the gateways."""

_MAX_PENDING = 16


class LocalCell(NamedTuple):
    """This node's end of a cell."""

    radio: int
    channel: int
    peer: str
    mbps: float | None = None


class Revision:
    """One schedule revision. `until_us` is the end of its lease, or the start of the next revision if earlier."""

    def __init__(self, schedule: Schedule) -> None:
        self.epoch = schedule.epoch
        self.start_us = schedule.start_us
        self.until_us = schedule.until_us
        self.slot_us, guard_us, self._frame_slots = self.grid = schedule.grid
        self.guard_s = guard_us / 1e6
        unplanned = schedule.epoch == 0 and not schedule.turns
        self._quiet = -1 if unplanned else from_words(schedule.quiet or ())
        self._granted = [
            (LocalCell(*turns[:3], turns.mbps or None), from_words(turns.slots) & ~self._quiet)
            for turns in schedule.turns
        ]
        self._usable = self._granted
        self.routing = schedule.routing
        self.forwarding: dict[str, tuple[Hop, ...]] = {}
        for hop in schedule.forwarding:
            self.forwarding[hop.origin] = (*self.forwarding.get(hop.origin, ()), hop)

    @property
    def held_back(self) -> bool:
        """Whether the revision has cells but may use none yet."""
        return bool(self._granted) and not self._usable

    def cells(self, start_us: int, end_us: int) -> tuple[LocalCell, ...]:
        """Return the cells of the slot between these times, or none unless that is a whole slot inside the lease."""
        if start_us < self.start_us or end_us > self.until_us or end_us - start_us != self.slot_us:
            return ()
        slot = start_us // self.slot_us % self._frame_slots
        return tuple([cell for cell, slots in self._usable if slots >> slot & 1])

    def is_quiet(self, start_us: int) -> bool:
        """Whether the whole mesh is silent in the slot that starts then."""
        in_force = self.start_us <= start_us and start_us + self.slot_us <= self.until_us
        return in_force and bool(self._quiet >> start_us // self.slot_us % self._frame_slots & 1)

    def withdraw(self, channels: frozenset[int]) -> None:
        self._granted = [turns for turns in self._granted if turns[0].channel not in channels]
        self._usable = [turns for turns in self._usable if turns[0].channel not in channels]

    def confine_to(self, other: "Revision | None") -> None:
        """Use only the cells that `other` may use, and no faster: a higher rate needs an SINR that nobody promised."""
        held = defaultdict[tuple[int, str], defaultdict[float | None, int]](lambda: defaultdict(int))
        for cell, slots in other._usable if other and other.grid == self.grid else ():
            held[cell.channel, cell.peer][cell.mbps] |= slots
        self._usable = [
            (cell._replace(mbps=min(cell.mbps, mbps)) if cell.mbps and mbps else cell, both)
            for cell, slots in self._granted
            for mbps, held_slots in held[cell.channel, cell.peer].items()
            if (both := slots & held_slots) and (mbps is None) == (cell.mbps is None)
        ]

    def release(self) -> None:
        self._usable = self._granted


class Timetable:
    """The revision in force, and the pending ones."""

    def __init__(self, first: Revision) -> None:
        self.current = self.newest = first
        self._pending: list[Revision] = []

    def add(self, revision: Revision) -> None:
        # A new controller does not know from when its predecessor had cleared the cells that are carried over.
        revision.start_us = max(revision.start_us, self.newest.start_us)
        for earlier in (self.current, *self._pending):
            earlier.until_us = min(earlier.until_us, revision.start_us)
        self._pending = [*(earlier for earlier in self._pending if earlier.start_us < revision.start_us), revision]
        del self._pending[:-_MAX_PENDING]
        self.newest = revision

    def withdraw(self, channels: frozenset[int]) -> None:
        for revision in (self.current, *self._pending):
            revision.withdraw(channels)

    def quiet_until_us(self, start_us: int, wanted_us: int) -> int:
        """Return the end of the quiet slots from `start_us` on, looking just past `wanted_us`."""
        revision, until_us = self.current, start_us
        while until_us <= start_us + wanted_us + revision.slot_us and revision.is_quiet(until_us):
            until_us += revision.slot_us
        return until_us

    def slot_at(self, at_us: int) -> tuple[int, int]:
        """Advance to the revision in force at `at_us`. Return the slot's bounds, which the next may cut short."""
        pending = self._pending
        while pending and pending[0].start_us <= at_us:
            self.current = pending.pop(0)
        start_us = at_us - at_us % self.current.slot_us
        end_us = start_us + self.current.slot_us
        return start_us, min(end_us, pending[0].start_us) if pending else end_us
