"""The built-in schedulers. They use only what any plugin can."""

import heapq
from collections import defaultdict
from collections.abc import Iterable
from itertools import count, pairwise

from pydantic import Field

from fairmesh.planning.schedulers.problem import SchedulingProblem
from fairmesh.planning.schedulers.scheduler import Scheduler

_Hop = tuple[str, str]
_QUEUE_FRAMES = 2
"""A queue holds about this many frames of its planned rate, unless its size is set."""
_FULL_SHARE = 0.6


class RoundRobin(Scheduler):
    """Round-robin TDMA: shortest paths, and equal turns for each of their links."""

    def schedule(self, problem: SchedulingProblem) -> None:
        paths = problem.shortest_paths().values()
        for path in paths:
            problem.route(path)
        one_round = _first_round(problem, paths)
        for slot in problem.slots[len(one_round) :] if one_round else ():
            for hop, channel in one_round[slot % len(one_round)]:
                problem.add(slot, *hop, channel)


class MaxWeight(Scheduler):
    """Greedy max-weight: each turn goes to the shortest path with the most backlog times rate, anew in every frame."""

    every_frames: int = Field(
        1, ge=1, le=10_000, description="How many frames pass before it looks at the queues again."
    )

    def schedule(self, problem: SchedulingProblem) -> None:
        paths = problem.shortest_paths()
        # A router with no turn would have no route, and so no queue in which a backlog could show.
        _first_round(problem, paths.values())
        problem.run_again(self.every_frames * problem.frame_s)
        frame_s, backlog_mbit = problem.frame_s, _backlogs_mbit(problem)
        mbps = {r: min(max(problem.channels(*hop).values()) for hop in pairwise(path)) for r, path in paths.items()}
        served_mbit = dict.fromkeys(paths, 0.0)
        turns = _Turns(problem)

        def rank(router: str) -> tuple[float, float, str]:
            """Once the queues are served, the rest of the frame is shared evenly."""
            left_mbit = max(backlog_mbit[router] - served_mbit[router], 0.0)
            weight = problem.weight[router]
            return -weight * left_mbit * mbps[router], served_mbit[router] / weight, router

        waiting = sorted(map(rank, paths))
        while waiting:
            router = heapq.heappop(waiting)[-1]
            mbit = min(mbps[router] * problem.turn_s, problem.demand_mbps[router] * frame_s - served_mbit[router])
            if mbit > 1e-9 and turns.book(paths[router], mbit):
                served_mbit[router] += mbit
                heapq.heappush(waiting, rank(router))
        for router, path in paths.items():
            problem.route(path, weight=served_mbit[router] or mbps[router] * problem.turn_s / 2)


def _backlogs_mbit(problem: SchedulingProblem) -> dict[str, float]:
    """Return what each router has queued, or what it will offer before the next plan can help, if that is more."""
    seen, held_s = problem.view.routers, _QUEUE_FRAMES * problem.frame_s
    backlog_mbit = {r: max(seen[r].queued_mbit, held_s * seen[r].offered_mbps) for r in problem.routers}
    # A full queue that the plan sized shows only what the plan gave. To go by its length would let the rich get richer.
    full = [
        router
        for router in problem.routers
        if problem.queue_mbit[router] is None
        and seen[router].queued_mbit > _FULL_SHARE * held_s * seen[router].delivered_mbps
    ]
    return backlog_mbit | dict.fromkeys(full, max(backlog_mbit.values(), default=0.0))


class _Turns:
    """Gives hops turns, each in the first slot that has room."""

    def __init__(self, problem: SchedulingProblem) -> None:
        self._problem = problem
        self._booked_mbit: dict[_Hop, float] = defaultdict(float)
        self._next_slot: dict[_Hop, int] = defaultdict(int)

    def book(self, path: tuple[str, ...], mbit: float) -> bool:
        """Find room for this much more on each hop, from the gateway outward, since room runs out there first."""
        problem, hops = self._problem, list(pairwise(path))
        for hop in reversed(hops):
            while problem.supply_mbit(*hop) < self._booked_mbit[hop] + mbit - 1e-9:
                if (slot := self._next_slot[hop]) not in problem.slots:
                    return False
                if channels := problem.fits(slot, *hop):
                    problem.add(slot, *hop, next(iter(channels)))
                else:
                    self._next_slot[hop] += 1
        for hop in hops:
            self._booked_mbit[hop] += mbit
        return True


def _first_round(problem: SchedulingProblem, paths: Iterable[tuple[str, ...]]) -> list[list[tuple[_Hop, int]]]:
    """Give each hop of the paths one turn, as early as it fits. Return each slot's hops and channels."""
    slots: dict[int, list[tuple[_Hop, int]]] = defaultdict(list)
    for hop in dict.fromkeys(hop for path in paths for hop in pairwise(path)):
        for slot in count():
            if slot not in problem.slots:
                problem.lengthen()
            if problem.fits(slot, *hop):
                slots[slot].append((hop, problem.add(slot, *hop)))
                break
    return list(slots.values())
