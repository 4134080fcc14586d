"""One node's queues. Traffic is a fluid, counted in megabits, labelled with its router and stamped with its age.

A queue is well mixed: what leaves it has the mean timestamps of what it holds, which keeps mean delays true.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from fairmesh.results.counters import TrafficCounters
from fairmesh_agent.runtime.timetable import Forwarding

EPSILON_MBIT = 1e-9
BUSY_FILL = 0.5
"""The part of a queue that lasts a frame, and so keeps its link busy however the turns lie."""


@dataclass(slots=True, eq=False)
class Queue:
    """One router's traffic, up or down, that waits for one next hop."""

    router: str
    hop: str
    mbps: float
    link: TrafficCounters
    down: bool = False
    size_mbit: float = 0.0
    mbit: float = 0.0
    created_s: float = 0.0
    entered_s: float = 0.0

    def add(self, mbit: float, created_s: float, entered_s: float) -> None:
        self.mbit += mbit
        weight = mbit / self.mbit
        self.created_s += (created_s - self.created_s) * weight
        self.entered_s += (entered_s - self.entered_s) * weight


def share_out(ready: list[tuple[Queue, float]], budget_mbit: float) -> list[tuple[Queue, float]]:
    """Take up to the budget from the queues, in proportion to their rates. What one cannot use goes to the others.

    Each comes with the megabits that it has ready.
    """
    waiting, mbps, min_backlog_s = [], 0.0, math.inf
    for entry in ready:
        queue, ready_mbit = entry
        if ready_mbit > EPSILON_MBIT:
            waiting.append(entry)
            mbps += queue.mbps
            if (backlog_s := ready_mbit / queue.mbps) < min_backlog_s:
                min_backlog_s = backlog_s
    if min_backlog_s * mbps < budget_mbit:  # only then does a queue leave something to the others
        waiting.sort(key=lambda entry: entry[1] / entry[0].mbps)
    taken = []
    for queue, ready_mbit in waiting:
        mbit = budget_mbit * queue.mbps / mbps if mbps > queue.mbps else budget_mbit
        if mbit > ready_mbit:
            mbit = ready_mbit
        queue.mbit -= mbit
        budget_mbit -= mbit
        mbps -= queue.mbps
        taken.append((queue, mbit))
    return taken


class Buffers:
    """A node's queues in one direction. Each entry of the table has one, which holds `hold_s` at the entry's rate.

    Traffic is stray if the table no longer lists its router. Going up it waits separately, in as much room as the
    queues ever had. Going down it is dropped. Losses are counted in `flows`, by router, and `links`, by hop.

    With `size_mbit`, each router has that much room, whatever its rate. The node's `own` traffic and traffic going
    down then wait for a route, and take no turn from others meanwhile.
    """

    def __init__(
        self,
        flows: Mapping[str, TrafficCounters],
        links: defaultdict[str, TrafficCounters],
        down: bool = False,
        size_mbit: float | None = None,
        own: str | None = None,
    ) -> None:
        self.size_mbit, self._own = size_mbit, own
        self.unrouted: dict[str, Queue] = {}
        self.table: Forwarding = {}
        self.by_hop: dict[str, list[Queue]] = {}
        self.by_router: dict[str, tuple[float, list[Queue]]] = {}
        """Each router's total rate and its queues."""
        self.strays: dict[str, Queue] = {}
        self.dropped_mbit = 0.0
        self.counts = defaultdict[str, TrafficCounters](TrafficCounters)
        """This node's own part in each router's traffic. A saturating source offers what finds room."""
        self._flows, self._links, self._down = flows, links, down
        self._hold_s = 0.0
        self._stray_room_mbit = 0.0

    def queues(self) -> Iterator[Queue]:
        yield from self.strays.values()
        yield from self.unrouted.values()
        for queues in self.by_hop.values():
            yield from queues

    def queued_mbit(self) -> dict[str, float]:
        """Return what waits here, by router."""
        mbit: dict[str, float] = {}
        for queues in (self.strays.values(), self.unrouted.values(), *self.by_hop.values()):
            for queue in queues:
                mbit[queue.router] = mbit.get(queue.router, 0.0) + queue.mbit
        return mbit

    def clear(self) -> None:
        self._stray_room_mbit, size_mbit, self.size_mbit = 0.0, self.size_mbit, None
        self.reroute({}, self._hold_s)
        self.size_mbit = size_mbit

    def reroute(self, table: Forwarding, hold_s: float) -> None:
        """Move all traffic to the new table's queues, as far as it fits."""
        held = list(self.queues())
        self.table, self._hold_s, self.by_hop, self.by_router, self.strays = table, hold_s, {}, {}, {}
        self.unrouted = {}
        for router, hops in table.items():
            if queues := [Queue(router, h.peer, h.mbps, self._links[h.peer], self._down) for h in hops if h.mbps > 0]:
                self.by_router[router] = (sum(queue.mbps for queue in queues), queues)
            for queue in queues:
                share = queue.mbps / self.by_router[router][0]
                queue.size_mbit = self.size_mbit * share if self.size_mbit else queue.mbps * hold_s
                self.by_hop.setdefault(queue.hop, []).append(queue)
        if not self._down:
            room_mbit = hold_s * sum(mbps for mbps, _ in self.by_router.values())
            self._stray_room_mbit = max(self._stray_room_mbit, room_mbit)
        for queue in held:
            self.relay(queue.router, queue.mbit, queue.created_s, queue.entered_s)

    def admit(self, router: str, mbit: float, from_s: float, until_s: float) -> float:
        """Take what a source made in this time, earliest first, and return the megabits that found room.

        A saturating source, which offers infinitely much, loses nothing: it fills the room as soon as there is some.
        """
        mbps, queues = self.by_router.get(router) or (1.0, [self._without_hop(router)])
        accepted_mbit = 0.0
        for queue in queues:
            part_mbit, room_mbit = mbit * queue.mbps / mbps, queue.size_mbit - queue.mbit
            fits_mbit = part_mbit if part_mbit < room_mbit else room_mbit
            if fits_mbit > EPSILON_MBIT:
                created_s = from_s + (until_s - from_s) * fits_mbit / part_mbit / 2
                queue.add(fits_mbit, created_s, created_s)
                accepted_mbit += fits_mbit
            if room_mbit < part_mbit < math.inf:
                queue.link.lost_mbit += part_mbit - room_mbit
                self.refuse(router, part_mbit - room_mbit)
        self.counts[router].offered_mbit += mbit if mbit < math.inf else accepted_mbit
        return accepted_mbit

    def refuse(self, router: str, mbit: float) -> None:
        self._flows[router].lost_mbit += mbit
        self.counts[router].lost_mbit += mbit

    def deliver(self, queue: Queue, mbit: float, at_s: float) -> None:
        """Count traffic that leaves the mesh here."""
        flow = self._flows[queue.router]
        flow.delivered_mbit += mbit
        flow.waited_mbit_s += mbit * (at_s - queue.created_s)
        self.counts[queue.router].delivered_mbit += mbit

    def relay(self, router: str, mbit: float, created_s: float, at_s: float) -> None:
        """Split the traffic over the router's next hops."""
        if (entry := self.by_router.get(router)) is None and not self.size_mbit:
            self._keep_stray(router, mbit, created_s, at_s)
            return
        mbps, queues = entry or (1.0, [self._without_hop(router)])
        for queue in queues:
            part_mbit, room_mbit = mbit * queue.mbps / mbps, queue.size_mbit - queue.mbit
            if part_mbit > room_mbit:
                queue.link.lost_mbit += part_mbit - room_mbit
                self._drop(router, part_mbit - room_mbit)
                part_mbit = room_mbit
            if part_mbit > 1e-15:
                queue.add(part_mbit, created_s, at_s)

    def wanted_mbit(self, router: str) -> float:
        """Return how much more of a saturating router's traffic it takes to keep all its next hops busy."""
        if self.size_mbit or (entry := self.by_router.get(router)) is None:
            return math.inf
        mbps, wanted_mbit = entry[0], 0.0
        for queue in entry[1]:
            if (mbit := (queue.size_mbit * BUSY_FILL - queue.mbit) * mbps / queue.mbps) > wanted_mbit:
                wanted_mbit = mbit
        return wanted_mbit

    def take_strays(self, budget_mbit: float) -> list[tuple[Queue, float]]:
        taken = []
        while self.strays and budget_mbit > EPSILON_MBIT:
            queue = self.strays.pop(next(iter(self.strays)))
            mbit = min(queue.mbit, budget_mbit)
            queue.mbit -= mbit
            if queue.mbit > EPSILON_MBIT:
                self.strays[queue.router] = queue
            budget_mbit -= mbit
            taken.append((queue, mbit))
        return taken

    def _without_hop(self, router: str) -> Queue:
        """Return the queue, of the set size, for a router that the table does not list."""
        queues = self.unrouted if self._down or router == self._own else self.strays
        if router not in queues:
            queues[router] = Queue(router, "", 1.0, TrafficCounters(), self._down, self.size_mbit or 0.0)
        return queues[router]

    def _keep_stray(self, router: str, mbit: float, created_s: float, at_s: float) -> None:
        kept_mbit = min(mbit, self._stray_room_mbit - sum(queue.mbit for queue in self.strays.values()))
        if kept_mbit > EPSILON_MBIT:
            self.strays.setdefault(router, Queue(router, "", 0.0, TrafficCounters())).add(kept_mbit, created_s, at_s)
            mbit -= kept_mbit
        self._drop(router, mbit)

    def _drop(self, router: str, mbit: float) -> None:
        self.dropped_mbit += mbit
        self.refuse(router, mbit)
