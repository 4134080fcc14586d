"""Backpressure on the way to the gateways. Give the nodes a `queue_mbit`, so that the queues show true backlogs."""

from itertools import pairwise

from fairmesh import Scheduler


class Backpressure(Scheduler):
    """Each slot goes to the links with the largest difference of queues times rate."""

    def schedule(self, problem):
        problem.run_again(problem.frame_s)
        paths = problem.shortest_paths().values()
        rate = {hop: max(problem.channels(*hop).values()) for path in paths for hop in pairwise(path)}
        queue = {node: seen.up_mbit for node, seen in problem.view.queues.items()}

        def priority(hop):
            # Traffic needs a turn on every hop within the frame, so a hop that has none goes first.
            supply_mbit = problem.supply_mbit(*hop)
            return supply_mbit == 0, max(queue[hop[0]] - queue[hop[1]], 0) * rate[hop], -supply_mbit

        for slot in problem.slots:
            for a, b in sorted(rate, key=priority, reverse=True):
                if problem.fits(slot, a, b):
                    problem.add(slot, a, b)
                    # The next slot is chosen by the queues that this one leaves.
                    moved_mbit = min(queue[a], rate[a, b] * problem.turn_s)
                    queue[a] -= moved_mbit
                    queue[b] += 0 if b in problem.gateways else moved_mbit
