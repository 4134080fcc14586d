"""Find a mesh's islands, the parts that no radio link joins, and pick or suggest a gateway for each."""

import math
import shlex
from collections import Counter
from collections.abc import Callable, Collection
from statistics import fmean

from fairmesh.formats.files.remarks import quoted
from fairmesh.formats.files.source import Source
from fairmesh.formats.scenario import AUTO, links_by_signals, with_gateways
from fairmesh.model.scenario import Scenario

Hops = dict[int, int]
"""Hop counts by node index."""

_MAX_VISITS = 60_000
_MIN_SAMPLES = 4
_SUGGESTED = 3


class Islands:
    def __init__(self, scenario: Scenario) -> None:
        self._nodes = scenario.nodes
        self._hops_from = _by_range(scenario) if scenario.links is None and not scenario.radio else _by_links(scenario)
        self.members: list[list[int]] = []
        """Node indexes, with the largest island first. A node without links is an island of its own."""
        seen: set[int] = set()
        for index in range(len(self._nodes)):
            if index not in seen:
                self.members.append(list(self._hops_from(index)))
                seen.update(self.members[-1])
        self.members.sort(key=len, reverse=True)

    def without_gateway(self) -> list[list[int]]:
        return [island for island in self.members if not any(self._nodes[index].gateway for index in island)]

    def centre(self, island: list[int]) -> str:
        """Pick the node with the fewest hops to the others (a sample, in a large mesh). Ties go to the most central."""
        if len(island) == 1:
            return self._nodes[island[0]].id
        samples = max(_MIN_SAMPLES, _MAX_VISITS // len(self._nodes))
        total: Counter[int] = Counter()
        for start in island[:: math.ceil(len(island) / samples)]:
            hops = self._hops_from(start)
            # A sampled node must not win by being no hop from itself.
            total.update(hops | {start: 1})
        nodes = {index: self._nodes[index] for index in island}
        points = {i: (node.x, node.y) for i, node in nodes.items() if node.x is not None and node.y is not None}
        middle = [fmean(axis) for axis in zip(*points.values(), strict=True)]
        off_m = {index: math.dist(point, middle) for index, point in points.items()}
        return nodes[min(island, key=lambda index: (total[index], off_m.get(index, math.inf), index))].id


def _by_links(scenario: Scenario) -> Callable[[int], Hops]:
    index = {node.id: number for number, node in enumerate(scenario.nodes)}
    usable = [None if node.channels is None else set(node.channels) for node in scenario.nodes]
    neighbours: list[list[int]] = [[] for _ in index]
    for ends in links_by_signals(scenario) if scenario.radio else ((link.a, link.b) for link in scenario.links or ()):
        a, b = index[ends[0]], index[ends[1]]
        limits = [channels for channels in (usable[a], usable[b]) if channels is not None]
        if not limits or set.intersection(*limits):
            neighbours[a].append(b)
            neighbours[b].append(a)

    def hops_from(start: int) -> Hops:
        hops, queue = {start: 0}, [start]
        for node in queue:
            for other in neighbours[node]:
                if other not in hops:
                    hops[other] = hops[node] + 1
                    queue.append(other)
        return hops

    return hops_from


def _by_range(scenario: Scenario) -> Callable[[int], Hops]:
    """Search without listing the pairs in range, whose number is quadratic in a dense mesh."""
    import numpy as np

    points = np.array([(node.x, node.y, node.z) for node in scenario.nodes], dtype=float)
    order = np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")
    rank, points = np.argsort(order), points[order]
    ranges_m = np.array([channel.range_m or 0 for channel in scenario.channels])
    along = points[:, np.ptp(points, axis=0).argmax()]
    starts = np.searchsorted(along, along - ranges_m.max()).tolist()
    ends = np.searchsorted(along, along + ranges_m.max(), side="right").tolist()
    allowed = None
    if any(node.channels is not None for node in scenario.nodes):
        ids = [channel.id for channel in scenario.channels]
        allowed = np.array([np.isin(ids, list(scenario.allowed_channels(scenario.nodes[i]))) for i in order])

    def hops_from(start: int) -> Hops:
        queue = [int(rank[start])]
        hops = {queue[0]: 0}
        unseen = np.ones(len(points), dtype=bool)
        unseen[queue] = False
        for node in queue:
            near = starts[node] + np.flatnonzero(unseen[starts[node] : ends[node]])
            reach_m = ranges_m.max()
            if allowed is not None:
                reach_m = np.where(allowed[near] & allowed[node], ranges_m, -1).max(axis=1)
            near = near[np.linalg.norm(points[near] - points[node], axis=1) <= reach_m]
            unseen[near] = False
            queue += (reached := near.tolist())
            hops |= dict.fromkeys(reached, hops[node] + 1)
        return {int(order[node]): count for node, count in hops.items()}

    return hops_from


def with_enough_gateways(scenario: Scenario, names: Collection[str], source: Source) -> Scenario:
    """If `auto` is named, give each island a gateway. Refuse a mesh that has none, with suggestions."""
    if AUTO in names and all(node.id != AUTO for node in scenario.nodes):
        islands = Islands(scenario)
        sizes = {islands.centre(island): len(island) for island in islands.without_gateway()}
        picked = (f"{quoted(node_id)} ({size} nodes)" for node_id, size in sizes.items() if size > 1)
        source.assumed("gateways picked for islands that had none", picked)
        alone = (quoted(node_id) for node_id, size in sizes.items() if size == 1)
        source.assumed("nodes with no radio link are their own gateways", alone)
        return with_gateways(scenario, sizes)
    if any(node.gateway for node in scenario.nodes):
        return scenario
    islands = Islands(scenario)
    largest = islands.members[:_SUGGESTED]
    flags = " ".join(f"--gateway {shlex.quote(islands.centre(island))}" for island in largest)
    if len(islands.members) == 1:
        advice = f"name one as in {flags}, which is well placed, or let --gateway auto pick"
    else:
        sizes_shown = ", ".join(str(len(island)) for island in largest)
        advice = (
            f"name some as in {flags}, which are well placed in the largest islands ({sizes_shown} nodes), "
            f"or let --gateway auto pick one for each of the {len(islands.members)} islands"
        )
    among = " among those that are kept" if source.left_out else ""
    raise source.error(f"no node is a gateway{among}; mark one in the file, or {advice}")
