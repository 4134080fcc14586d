"""One node's queues. Traffic is a fluid, counted in megabits and labelled with its origin."""

from dataclasses import dataclass

from fairmesh_agent.timetable import Forwarding

CRUMB_MBIT = 1e-9


@dataclass(slots=True, eq=False)
class Queue:
    """One origin's traffic that waits for one next hop."""

    origin: str
    hop: str
    mbps: float
    mbit: float = 0.0


def share_out(queues: list[Queue], budget_mbit: float) -> list[tuple[Queue, float]]:
    """Take up to the budget from the queues, in proportion to their rates. What one cannot use goes to the others."""
    waiting = sorted((queue for queue in queues if queue.mbit > CRUMB_MBIT), key=lambda queue: queue.mbit / queue.mbps)
    mbps = sum(queue.mbps for queue in waiting)
    taken = []
    for queue in waiting:
        mbit = min(queue.mbit, budget_mbit * queue.mbps / max(mbps, queue.mbps))
        queue.mbit -= mbit
        budget_mbit -= mbit
        mbps -= queue.mbps
        taken.append((queue, mbit))
    return taken


class Buffers:
    """A queue for each entry of the forwarding table, which holds `hold_s` of traffic at the entry's rate.

    Traffic whose origin the table no longer lists is stray. It waits apart, in no more room than the queues ever had.
    """

    def __init__(self) -> None:
        self.table: Forwarding = {}
        self.by_hop: dict[str, list[Queue]] = {}
        self.strays: dict[str, float] = {}
        self._by_origin: dict[str, tuple[float, list[Queue]]] = {}
        self._hold_s = 0.0
        self._stray_room_mbit = 0.0

    def held_mbit(self) -> float:
        return sum(self.strays.values()) + sum(queue.mbit for queues in self.by_hop.values() for queue in queues)

    def reroute(self, table: Forwarding, hold_s: float) -> float:
        """Move all traffic to the new table's queues, and return the megabits that did not fit."""
        held, self.strays = self.strays, {}
        for origin, (_, queues) in self._by_origin.items():
            held[origin] = held.get(origin, 0.0) + sum(queue.mbit for queue in queues)
        self.table, self._hold_s, self.by_hop, self._by_origin = table, hold_s, {}, {}
        for origin, hops in table.items():
            if queues := [Queue(origin, hop.peer, hop.mbps) for hop in hops if hop.mbps > 0]:
                self._by_origin[origin] = (sum(queue.mbps for queue in queues), queues)
            for queue in queues:
                self.by_hop.setdefault(queue.hop, []).append(queue)
        room_mbit = hold_s * sum(mbps for mbps, _ in self._by_origin.values())
        self._stray_room_mbit = max(self._stray_room_mbit, room_mbit)
        return sum(mbit - self.accept(origin, mbit) for origin, mbit in held.items())

    def routes(self, origin: str) -> bool:
        return origin in self._by_origin

    def accept(self, origin: str, mbit: float) -> float:
        """Split the traffic over the origin's next hops, and return the megabits that found room."""
        if origin not in self._by_origin:
            accepted_mbit = min(mbit, self._stray_room_mbit - sum(self.strays.values()))
            if accepted_mbit <= CRUMB_MBIT:
                return 0.0
            self.strays[origin] = self.strays.get(origin, 0.0) + accepted_mbit
            return accepted_mbit
        mbps, queues = self._by_origin[origin]
        accepted_mbit = 0.0
        for queue in queues:
            part_mbit = min(mbit * queue.mbps / mbps, queue.mbps * self._hold_s - queue.mbit)
            queue.mbit += part_mbit
            accepted_mbit += part_mbit
        return accepted_mbit

    def take_strays(self, budget_mbit: float) -> list[tuple[str, float]]:
        taken = []
        while self.strays and budget_mbit > CRUMB_MBIT:
            origin = next(iter(self.strays))
            waiting_mbit = self.strays.pop(origin)
            mbit = min(waiting_mbit, budget_mbit)
            if waiting_mbit - mbit > CRUMB_MBIT:
                self.strays[origin] = waiting_mbit - mbit
            budget_mbit -= mbit
            taken.append((origin, mbit))
        return taken
