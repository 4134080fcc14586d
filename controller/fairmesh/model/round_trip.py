"""Round trips: between a link's ends within a turn, and from a router to the outside for a sparse flow."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from functools import cache
from itertools import pairwise
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from fairmesh.model.bitsets import sets_by_member, to_flags
from fairmesh.model.plan import Plan
from fairmesh.model.scenario import Radio

Times = NDArray[np.intp]
"""A number of slots for each slot of the frame."""
N = TypeVar("N", bound=Hashable)


def turnaround_us(radios: Collection[Radio]) -> int:
    """Return the time that a turn loses between the slowest of these radios. It is 0 for ideal ones.

    A frame passes through the drivers each way. The overhead is paid for the reply, and for the last, short frame.
    """
    latency_us = max((radio.latency_us for radio in radios), default=0)
    return 2 * (latency_us + max((radio.frame_overhead_us for radio in radios), default=0))


def round_trip_bounds_s(plan: Plan, routers: Iterable[str] | None = None) -> dict[str, float]:
    """Return each routed router's worst round trip, over all sending times and all its paths there and back.

    At each hop the packet leaves in the first turn that begins after it came, and arrives when that slot ends.
    """
    frame, count = plan.frame, len(plan.frame.slots)
    turns: dict[tuple[str, str], int] = defaultdict(int)
    for cell, slots in sets_by_member(frame.slots).items():
        turns[cell.a, cell.b] |= slots
    of_turns = cache(crossing_times)
    crossing = cache(lambda a, b: of_turns(turns[a, b] | turns[b, a], count))
    return {
        router: int(RouteGraph(paths).round_trips(crossing, count).max()) * frame.slot_us / 1e6
        for router in (plan.routes if routers is None else routers)
        if (paths := [route.path for route in plan.routes.get(router, ()) if route.mbps > 0])
    }


def crossing_times(turns: int, slot_count: int) -> Times:
    """Return how long a packet that is ready as each slot begins takes to cross a link with this bit set of turns."""
    slots = np.arange(slot_count)
    numbers = to_flags(turns | (turns & -turns) << slot_count, 2 * slot_count).nonzero()[0]
    return np.asarray(numbers[numbers.searchsorted(slots)] - slots + 1)


class RouteGraph(Generic[N]):
    """One router's paths. Each node picks its own next hop, so a packet may change paths where two meet."""

    def __init__(self, paths: Sequence[Sequence[N]]) -> None:
        self.router = paths[0][0]
        self.gateways = list(dict.fromkeys(path[-1] for path in paths))
        self.hops = list(pairwise(paths[0]))
        """In an order in which every walk can be followed, or its reverse on the way back."""
        self.has_loop = False
        if len(paths) > 1:
            self._sort(list(dict.fromkeys(hop for path in paths for hop in pairwise(path))))

    def _sort(self, hops: list[tuple[N, N]]) -> None:
        entering, onward = Counter(b for _, b in hops), defaultdict(list)
        for a, b in hops:
            onward[a].append(b)
        self.hops, ready = [], [self.router]
        for a in ready:
            for b in onward.pop(a, ()):
                self.hops.append((a, b))
                entering[b] -= 1
                if not entering[b]:
                    ready.append(b)
        if len(self.hops) < len(hops):  # Only a scheduler's own routes can do this.
            self.has_loop, self.hops = True, hops * len(hops)

    def arrivals(self, crossing: Callable[[N, N], Times], slot_count: int) -> tuple[dict[N, Times], dict[N, Times]]:
        """Return the latest arrival at each node, there and back, of a packet that just misses each slot."""
        there = {self.router: np.arange(1, slot_count + 1)}
        _follow(self.hops, there, crossing)
        # The answer may come in by any of the router's gateways.
        outside = there[self.gateways[0]]
        for gateway in self.gateways[1:]:
            outside = np.maximum(outside, there[gateway])
        back = dict.fromkeys(self.gateways, outside)
        _follow([(b, a) for a, b in reversed(self.hops)], back, crossing)
        return there, back

    def round_trips(self, crossing: Callable[[N, N], Times], slot_count: int) -> Times:
        _, back = self.arrivals(crossing, slot_count)
        return back[self.router] - np.arange(slot_count)


def _follow(hops: list[tuple[N, N]], reached: dict[N, Times], crossing: Callable[[N, N], Times]) -> None:
    for a, b in hops:
        if (ready := reached.get(a)) is not None:
            arrival = ready + crossing(a, b).take(ready, mode="wrap")
            reached[b] = np.maximum(reached[b], arrival) if b in reached else arrival
