"""The schedule revisions that a node holds, laid out for a quick look-up in each slot."""

from collections.abc import Mapping

from fairmesh_agent.messages import Assignment, Hop, Schedule

Forwarding = Mapping[str, tuple[Hop, ...]]
"""For each origin, the next hops towards the gateways."""


class Table:
    """One revision. `until_us` is the end of its lease, or the start of its successor if that comes first."""

    def __init__(self, schedule: Schedule) -> None:
        self.revision = schedule.revision
        self.epoch = schedule.epoch
        self.start_us = schedule.start_us
        self.until_us = schedule.until_us
        self.slot_us, guard_us, self._frame_slots = schedule.grid
        self.guard_s = guard_us / 1e6
        self._cells: dict[int, tuple[Assignment, ...]] = {}
        for cell in schedule.cells:
            self._cells[cell.slot] = (*self._cells.get(cell.slot, ()), cell)
        self.forwarding: dict[str, tuple[Hop, ...]] = {}
        for hop in schedule.forwarding:
            self.forwarding[hop.origin] = (*self.forwarding.get(hop.origin, ()), hop)

    def cells(self, start_us: int, end_us: int) -> tuple[Assignment, ...]:
        """What may be on the air between the two times: nothing, unless they bound one slot inside the lease."""
        if start_us < self.start_us or end_us > self.until_us or end_us - start_us != self.slot_us:
            return ()
        return self._cells.get(start_us // self.slot_us % self._frame_slots, ())


class Timetable:
    """The table in force, and those that are to follow it."""

    def __init__(self, first: Table) -> None:
        self.current = self.newest = first
        self._coming: list[Table] = []

    def add(self, table: Table) -> None:
        for earlier in (self.current, *self._coming):
            earlier.until_us = min(earlier.until_us, table.start_us)
        self._coming = [*(earlier for earlier in self._coming if earlier.start_us < table.start_us), table]
        self.newest = table

    def slot_at(self, at_us: int) -> tuple[int, int]:
        """Move on to the table in force at that time. Returns the bounds of its slot, cut short by a successor."""
        coming = self._coming
        while coming and coming[0].start_us <= at_us:
            self.current = coming.pop(0)
        start_us = at_us - at_us % self.current.slot_us
        end_us = start_us + self.current.slot_us
        return start_us, min(end_us, coming[0].start_us) if coming else end_us
