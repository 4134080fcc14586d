"""Exact routing over a finished frame, by maximum flows."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from fairmesh.interference.mesh import Floats, Indexes
from fairmesh.planning.large.network import Network, graph_of
from fairmesh.planning.programs.traffic import Traffic

_LARGEST_CAPACITY = 2**29  # SciPy's flows are 32-bit integers, and a residual capacity can be twice this.
_LEVEL_PRECISION = 1e-4


class MaxFlow:
    """The most that can go from nodes with a positive `surplus` to those with a negative one, along directed edges."""

    def __init__(self, tails: Indexes, heads: Indexes, capacity: Floats, surplus: Floats, largest: float) -> None:
        """Anything above `largest` counts as unlimited."""
        nodes = np.flatnonzero(surplus)
        source, sink, gives = len(surplus), len(surplus) + 1, surplus[nodes] > 0
        self._source, self._unit = source, largest / _LARGEST_CAPACITY
        units = np.minimum(np.concatenate([capacity, np.abs(surplus[nodes])]), largest) / self._unit
        tails = np.concatenate([tails, np.where(gives, source, nodes)])
        heads = np.concatenate([heads, np.where(gives, nodes, sink)])
        self._graph = graph_of(tails, heads, units.astype(np.int32), sink + 1)
        self._flow = maximum_flow(self._graph, source, sink).flow

    def stuck(self) -> NDArray[np.bool_]:
        """Flag the nodes behind the minimum cut. None is flagged if all of the surplus got through."""
        residual = self._graph - self._flow
        residual.eliminate_zeros()
        flags = np.zeros(self._source + 2, bool)
        flags[breadth_first_order(residual, self._source, return_predecessors=False)] = True
        return flags[:-2]

    def between(self, tails: Indexes, heads: Indexes) -> Floats:
        return np.asarray(self._flow[tails, heads], np.float64).ravel() * self._unit

    def sent(self, nodes: Indexes) -> Floats:
        return self.between(np.full(len(nodes), self._source), nodes)


def fair_traffic(network: Network, lane_airtime: Floats, least_mbps: Floats | float = 0.0) -> Traffic:
    """Route over this airtime. The bandwidths are lexicographically fair, and their total is the largest too.

    All nodes' levels are bisected at once. A link between two ranges of levels is full from the lower to the higher,
    so the ranges are separate problems, and one maximum flow halves them all.
    """
    mesh = network.mesh
    supply_mbps = np.bincount(mesh.lane_link, lane_airtime * mesh.lane_mbps, mesh.link_count)
    links = np.flatnonzero(supply_mbps)
    a, b = mesh.link_a[links], mesh.link_b[links]
    tails, heads, mbps = np.concatenate([a, b]), np.concatenate([b, a]), np.tile(supply_mbps[links], 2).astype(float)
    largest = 2 * network.most_mbps.max()
    weight = network.weight[network.weight > 0]
    # The levels' logarithms are bisected, from far below one slot of the slowest lane to more than any node can send.
    lowest = np.log(1e-9 * largest / weight.max())
    step = np.log(largest / weight.min()) - lowest
    level, most_mbps = np.full(network.sink + 1, lowest), np.minimum(network.demand_mbps, largest)

    def sent_mbps(log_level: Floats) -> Floats:
        return np.asarray(np.clip(network.weight * np.exp(log_level), least_mbps, most_mbps))

    while (step := step / 2) > _LEVEL_PRECISION / 2:
        rise = np.sign(level[heads] - level[tails])
        surplus = sent_mbps(level + step) - network.uplink_mbps - network.total_at(tails, mbps * rise)
        within = rise == 0
        level += step * ~MaxFlow(tails[within], heads[within], mbps[within], surplus, largest).stuck()
    # Capacities are rounded down to whole units, and what is asked for stays clear of that error.
    asked_mbps = np.where(level > lowest, sent_mbps(level - _LEVEL_PRECISION / 10), least_mbps)
    flow = MaxFlow(tails, heads, mbps, asked_mbps - network.uplink_mbps, largest)
    flow_mbps = np.zeros(mesh.link_count)
    if len(links):
        flow_mbps[links] = flow.between(a, b)
    return Traffic(flow.sent(np.array(mesh.routers)), flow_mbps)


def links_from(network: Network, flow_mbps: Floats, nodes: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Flag the links whose flow may come from the flagged nodes."""
    mesh, links = network.mesh, np.flatnonzero(flow_mbps)
    a, b, is_forward = mesh.link_a[links], mesh.link_b[links], flow_mbps[links] > 0
    tails, heads, reached = np.where(is_forward, a, b), np.where(is_forward, b, a), nodes.copy()
    while len(new := heads[reached[tails] & ~reached[heads]]):
        reached[new] = True
    flags = np.zeros(mesh.link_count, bool)
    flags[links[reached[tails]]] = True
    return flags
