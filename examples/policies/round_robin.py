"""Round-robin with no spatial reuse. The built-in `round-robin` lets links share a slot."""

from itertools import pairwise

from fairmesh import Scheduler


class Tdma(Scheduler):
    """One router in each slot, in turn, sends to its next hop."""

    def schedule(self, problem):
        paths = problem.shortest_paths()
        hops = list(dict.fromkeys(hop for path in paths.values() for hop in pairwise(path)))
        while len(problem.slots) < len(hops):
            problem.lengthen()
        for turn, hop in enumerate(hops):
            for slot in problem.slots[turn :: len(hops)]:
                problem.add(slot, *hop)
        for path in paths.values():
            problem.route(path)
