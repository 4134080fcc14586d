"""The default observations, actions and reward. The environment and a deployed agent share this code."""

import heapq
import math
from collections import defaultdict
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
from gymnasium import Space
from gymnasium.spaces import Box

from fairmesh.model.view import MeshView
from fairmesh.planning.schedulers.problem import SchedulingProblem
from fairmesh_agent.common.errors import InputError

_Hop = tuple[str, str]

_FEATURES = 5
_USUAL_ARRIVALS_PER_S = 0.1
_MAX_FACTOR = 8.0
"""What an action of 1 multiplies a weight or a rate by. No factor is 0, since a router with no route has no queue."""


class Observations:
    """What an agent sees. Subclass it to replace the default, which is five figures for each channel and router."""

    def space(self, problem: SchedulingProblem) -> Space[Any]:
        """Return the observation space.

        Args:
            problem: The mesh at time 0. Size the space by `problem.view`, which lists all routers and channels.
        """
        return Box(0.0, 1.0, (_FEATURES * (len(problem.view.channels) + len(problem.view.routers)),), np.float32)

    def observe(self, problem: SchedulingProblem) -> Any:
        """Return the observation.

        Args:
            problem: The empty frame, with the controller's `view`. Add nothing to it.
        """
        view, mesh = problem.view, problem._mesh
        channels, node_count = mesh.interference.scenario.channels, len(mesh.node_ids)
        top_mbps = max(channel.capacity_mbps for channel in channels)
        deliveries = defaultdict[int, list[float]](list)
        for link in view.links.values():
            for channel_id, delivery in link.delivery.items():
                deliveries[channel_id].append(delivery)
        figures: list[float] = []
        for position, channel in enumerate(channels):
            history, measured = view.channels[channel.id], deliveries[channel.id] or [1.0]
            arrivals_per_s = sum(history.times_taken.values()) / node_count / max(view.time_s, 1.0)
            figures += (
                sum(free >> position & 1 for free in mesh.free) / node_count,
                sum(history.taken_share.values()) / node_count,
                _squashed(arrivals_per_s, _USUAL_ARRIVALS_PER_S),
                sum(measured) / len(measured),
                channel.capacity_mbps / top_mbps,
            )
        share_mbps = top_mbps / max(len(view.routers), 1)
        for router, seen in view.routers.items():
            rates_mbps = seen.offered_mbps, seen.delivered_mbps, seen.dropped_mbps, seen.queued_mbit / problem.frame_s
            figures += (router in problem.weight, *(_squashed(mbps, share_mbps) for mbps in rates_mbps))
        return np.clip(np.array(figures, np.float32), 0, 1)


def _squashed(value: float, usual: float) -> float:
    return value / (value + usual)


class Actions:
    """What an agent decides. Subclass it to replace the default, which is a weight for each channel and router."""

    def space(self, problem: SchedulingProblem) -> Space[Any]:
        """Return the action space.

        Args:
            problem: The mesh at time 0. Size the space by `problem.view`, which lists all routers and channels.
        """
        return Box(-1.0, 1.0, (len(problem.view.channels) + len(problem.view.routers),), np.float32)

    def schedule(self, problem: SchedulingProblem, action: Any) -> None:
        """Fill the frame, as a `Scheduler` does.

        Args:
            problem: The empty frame.
            action: What the agent chose. The default clips it to its space.

        Raises:
            InputError: The action has the wrong shape, or is not finite.
        """
        channels, routers = problem.view.channels, problem.view.routers
        wanted = (
            f"an action is {len(channels) + len(routers)} finite numbers, one for each channel and then each router"
        )
        try:
            numbers = np.asarray(action, float)
        except (TypeError, ValueError):
            raise InputError(f"{wanted}, not a {type(action).__name__}") from None
        if numbers.shape != (len(channels) + len(routers),):
            raise InputError(f"{wanted}, but this one has the shape {numbers.shape}")
        if not np.isfinite(numbers).all():
            raise InputError(f"{wanted}, but this one has {numbers[~np.isfinite(numbers)][0]}")
        factors = (_MAX_FACTOR ** numbers.clip(-1, 1)).tolist()
        factor_of = dict(zip(routers, factors[len(channels) :], strict=True))
        weights = {path: problem.weight[r] * factor_of[r] for r, path in problem.shortest_paths().items()}
        _fill(problem, weights, dict(zip(channels, factors, strict=False)))
        for path, weight in weights.items():
            problem.route(path, weight=weight)


def _fill(problem: SchedulingProblem, weights: Mapping[tuple[str, ...], float], liking: Mapping[int, float]) -> None:
    """Give each turn to the hop that serves its paths least for their weights, until every path has a full hop."""
    rising = defaultdict[_Hop, dict[tuple[str, ...], float]](dict)
    for path, weight in weights.items():
        for hop in pairwise(path):
            rising[hop][path] = weight
    booked_mbit, next_slot = defaultdict[_Hop, float](float), defaultdict[_Hop, int](int)
    waiting = [(0.0, number, hop) for number, hop in enumerate(rising)]
    while waiting:
        noted, number, hop = heapq.heappop(waiting)
        if not rising[hop]:
            continue
        supply_mbit = problem.supply_mbit(*hop)
        level = (supply_mbit - booked_mbit[hop]) / sum(rising[hop].values())
        if level <= noted:
            fits: dict[int, float] = {}
            while next_slot[hop] in problem.slots and not (fits := problem.fits(next_slot[hop], *hop)):
                next_slot[hop] += 1
            if fits:
                problem.add(next_slot[hop], *hop, max((mbps * liking[c], -c, c) for c, mbps in fits.items())[-1])
            elif not supply_mbit:
                problem.lengthen()
            else:
                for path, weight in list(rising[hop].items()):
                    for other in pairwise(path):
                        booked_mbit[other] += weight * level
                        del rising[other][path]
        heapq.heappush(waiting, (level, number, hop))


def log_throughput(view: MeshView) -> float:
    """The routers' mean of log(1 + Mb/s), which rewards both throughput and fairness, and is finite at 0."""
    return sum(math.log1p(router.delivered_mbps) for router in view.routers.values()) / max(len(view.routers), 1)
