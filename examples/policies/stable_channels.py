"""A policy that learns from the channels' history which of them primary users leave alone."""

from itertools import pairwise

from fairmesh import Scheduler


class StableChannels(Scheduler):
    """Links take turns, each on the channel that its ends have lost least often."""

    tolerance: int = 0
    """A link also uses channels that were lost up to this many times more than its best."""

    def schedule(self, problem):
        history = problem.view.channels

        def losses(a, b):
            return {c: sum(history[c].times_taken.get(end, 0) for end in (a, b)) for c in problem.channels(a, b)}

        paths = problem.shortest_paths(cost=lambda a, b: 1 + min(losses(a, b).values())).values()
        lost = {hop: losses(*hop) for path in paths for hop in pairwise(path)}
        users = {hop: sum(hop[0] in path for path in paths) for hop in lost}
        for slot in problem.slots:
            for hop in sorted(lost, key=lambda hop: problem.supply_mbit(*hop) / users[hop]):
                most = min(lost[hop].values()) + self.tolerance
                if stable := [channel for channel in problem.fits(slot, *hop) if lost[hop][channel] <= most]:
                    problem.add(slot, *hop, min(stable, key=lost[hop].get))
        for path in paths:
            problem.route(path)
