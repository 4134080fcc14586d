"""Round trips: between a link's ends within a turn, and from a router to the outside in an idle mesh."""

from collections import defaultdict
from collections.abc import Collection
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from fairmesh.model.plan import Frame, Plan
from fairmesh.model.scenario import Radio

_Slots = NDArray[np.int64]


def turnaround_us(radios: Collection[Radio]) -> int:
    """Return the time that a turn loses between the slowest of these radios. It is 0 for ideal ones.

    A frame passes through the drivers each way. The overhead is paid for the reply, and for the last, short frame.
    """
    latency_us = max((radio.latency_us for radio in radios), default=0)
    return 2 * (latency_us + max((radio.frame_overhead_us for radio in radios), default=0))


def round_trip_bounds_s(plan: Plan) -> dict[str, float]:
    """Return each routed router's worst round trip, over all sending times and all its paths there and back.

    At each hop the packet leaves in the first turn that begins after it came, and arrives when that slot ends.
    """
    frame = plan.frame
    turns = _LinkTurns(frame)
    sent = np.arange(len(frame.slots), dtype=np.int64)
    bounds_s = {}
    for router, routes in plan.routes.items():
        if paths := [route.path for route in routes if route.mbps > 0]:
            # The packet just misses a slot. The answer may come in by any of the router's gateways.
            there = turns.latest_arrival(paths, sent + 1)
            back = turns.latest_arrival([path[::-1] for path in paths], there)
            bounds_s[router] = int((back - sent).max()) * frame.slot_us / 1e6
    return bounds_s


class _LinkTurns:
    def __init__(self, frame: Frame) -> None:
        self._frame_slots = len(frame.slots)
        slots = defaultdict[frozenset[str], list[int]](list)
        for number, slot in enumerate(frame.slots):
            for cell in slot:
                slots[frozenset((cell.a, cell.b))].append(number)
        self._slots = {link: np.array([*numbers, numbers[0] + self._frame_slots]) for link, numbers in slots.items()}

    def latest_arrival(self, paths: list[tuple[str, ...]], ready: _Slots) -> _Slots:
        """Times are slot numbers. Each node picks its own next hop, so a packet may change paths where two meet."""
        hops = {hop for path in paths for hop in pairwise(path)}
        ends = {path[-1] for path in paths}
        reached = {path[0]: ready for path in paths}
        latest = ready
        for _ in hops:
            arrivals = [(b, self._across(a, b, reached[a])) for a, b in hops if a in reached]
            reached = {}
            for node, slots in arrivals:
                reached[node] = np.maximum(reached.get(node, slots), slots)
            for end in ends & reached.keys():
                latest = np.maximum(latest, reached[end])
        return latest

    def _across(self, a: str, b: str, ready: _Slots) -> _Slots:
        slots, within = self._slots[frozenset((a, b))], ready % self._frame_slots
        next_turn: _Slots = slots[np.searchsorted(slots, within)]
        return ready - within + next_turn + 1
