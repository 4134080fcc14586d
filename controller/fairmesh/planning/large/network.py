"""A mesh as directed arcs that end in one sink, and the cheapest paths over them."""

from copy import copy
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from fairmesh.interference.mesh import Floats, Indexes, Mesh
from fairmesh.interference.neighbourhoods import Neighbourhoods, lanes_in
from fairmesh.planning import tuning
from fairmesh.planning.programs.traffic import NOTHING_MBPS


class AirtimePrices(NamedTuple):
    """What a unit of airtime costs at each resource, and in each clique on each colour."""

    resources: Floats
    cliques: Any


class Split(NamedTuple):
    """Each arc's share of what its source sends, and how that is best divided among its colours."""

    shares: Floats
    by_colour: Any


class Network:
    """An *arc* is a lane in one direction, or the *exit* from a gateway to the sink. Arcs are sorted by their source.

    Each end of an arc takes airtime from a *resource*: a radio group, or for an exit its gateway's uplink.
    Arrays by node have one more entry, for the sink.
    """

    def __init__(self, mesh: Mesh, usable: float) -> None:
        """`usable` is the share of time left by guards. They slow no uplink or demand, so those are scaled up."""
        self.mesh, self.usable = mesh, usable
        air = self.air = Neighbourhoods(mesh)
        self.sink = len(mesh.node_ids)
        self.demand_mbps = np.zeros(self.sink + 1)
        self.demand_mbps[mesh.routers] = np.array(mesh.demand_mbps)[mesh.routers] / usable
        self.weight = np.append(mesh.weight, 0.0) * (self.demand_mbps > 0)
        self.fastest_mbps = np.zeros(self.sink + 1)
        for ends in (mesh.lane_a, mesh.lane_b):
            np.maximum.at(self.fastest_mbps, ends, mesh.lane_mbps)
        self.most_mbps = self.fastest_mbps * np.append(mesh.radios, 0)
        """What each node's radios can pass."""
        gateways = np.array([gateway for gateway in mesh.gateways if self.most_mbps[gateway]], np.intp)
        self.uplink_mbps = np.append(mesh.uplink_mbps, 0.0) / usable
        exit_mbps = np.minimum(self.uplink_mbps, 2 * self.most_mbps)[gateways]

        lanes = np.arange(mesh.lane_count)
        source = np.concatenate([mesh.lane_a, mesh.lane_b, gateways])
        is_exit = np.arange(len(source)) >= 2 * mesh.lane_count
        kept = np.flatnonzero(is_exit | (self.uplink_mbps[source] < 2 * self.most_mbps[source]))
        kept = kept[np.argsort(source[kept], kind="stable")]
        self.source = source[kept]
        self.target = np.concatenate([mesh.lane_b, mesh.lane_a, np.full(len(gateways), self.sink)])[kept]
        self.is_exit = is_exit[kept]
        self.lane = np.concatenate([lanes, lanes, mesh.lane_count + np.arange(len(gateways))])[kept]
        """Each arc's lane. Exits are numbered on from the last."""
        self.radio_lane = np.where(self.is_exit, 0, self.lane)
        """The same with 0 for exits, to index the mesh's arrays by lane."""
        self.mbps = np.concatenate([mesh.lane_mbps, exit_mbps])[self.lane]
        uplinks = np.repeat(len(mesh.radio_groups) + np.arange(len(gateways)), 2).reshape(-1, 2)
        self.resources = np.concatenate([np.column_stack([mesh.group_a, mesh.group_b]), uplinks])[self.lane]
        self.room = np.concatenate([mesh.group_radios, np.full(len(gateways), 2.0)])
        """Each resource's airtime. An uplink has two, since it is at both ends of its exit."""
        self.stations = np.concatenate([air.lane_stations, np.full_like(uplinks, air.nowhere)])[self.lane]
        one_colour = np.tile(np.arange(air.colours.count) == 0, (len(gateways), 1))
        self.colours = np.concatenate([air.lane_colours, one_colour])[self.lane]
        self.depth = max(mesh.hops) + 1

        keys = self.target * (self.sink + 1) + self.source
        self._by_ends = np.argsort(keys, kind="stable")
        ends, self._parallel_from = np.unique(keys[self._by_ends], return_index=True)
        targets, sources = np.divmod(ends, self.sink + 1)
        self._backwards = graph_of(targets, sources, np.ones(len(ends)), self.sink + 1)

    def at_level(self, level: float) -> Floats:
        """Return what each node sends when all get this much for each unit of weight, or their demand."""
        return np.asarray(np.minimum(self.weight * level, self.demand_mbps))

    def level_of(self, bandwidth_mbps: Floats) -> float:
        """Return the lowest level among the routers that lack some of their demand."""
        mbps = self.by_node(bandwidth_mbps)
        is_short = mbps < self.demand_mbps * (1 - 1e-3)
        return float(np.min(mbps[is_short] / self.weight[is_short], initial=self.top_level))

    @property
    def full_levels(self) -> Floats:
        """For each router that wants anything, the level above which it could send no more."""
        wanting = self.weight > 0
        return np.asarray(np.minimum(self.demand_mbps, self.most_mbps)[wanting] / self.weight[wanting])

    @property
    def top_level(self) -> float:
        return float(self.full_levels.max())

    def aimed_at(self, bandwidth_mbps: Floats) -> "Network":
        """Return a copy in which level 1 gives each router this bandwidth, and none wants more."""
        aimed = copy(self)
        aimed.weight = self.by_node(bandwidth_mbps * (bandwidth_mbps > NOTHING_MBPS))
        aimed.demand_mbps = np.minimum(aimed.weight / self.usable, self.demand_mbps)
        return aimed

    def by_node(self, of_routers: Floats) -> Floats:
        return self.total_at(np.array(self.mesh.routers), of_routers)

    def shares_of(self, flow_mbps: Floats, supply_mbps: Floats) -> Floats:
        """Return each arc's share of what its source sends, given each link's flow and each lane's supply."""
        mesh = self.mesh
        of_link = supply_mbps / np.maximum(np.bincount(mesh.lane_link, supply_mbps)[mesh.lane_link], 1e-30)
        mbps = np.maximum(self.along_arcs(flow_mbps), 0) * of_link[self.radio_lane]
        absorbed_mbps = self.total_at(self.target, mbps) - self.total_at(self.source, mbps)
        mbps += np.maximum(absorbed_mbps, 0)[self.source] * self.is_exit
        return np.asarray(mbps / np.maximum(self.total_at(self.source, mbps), 1e-30)[self.source])

    def distances(self, cost: Floats) -> Floats:
        """Return each node's least cost to the sink, given each arc's. It is 0 for a node with no arcs."""
        self._backwards.data = np.minimum.reduceat(cost[self._by_ends], self._parallel_from)
        return np.asarray(np.nan_to_num(dijkstra(self._backwards, indices=self.sink), posinf=0.0))

    def airtime_prices(self, cliques: Any, prices: AirtimePrices) -> Floats:
        """Return what each arc's airtime costs on its cheapest colour."""
        cost: Floats = prices.resources[self.resources].sum(axis=1)
        if len(priced := np.flatnonzero(prices.cliques.any(axis=1))):
            by_colour = lanes_in(cliques[:, priced], self.stations) @ prices.cliques[priced]
            cost += np.where(self.colours, by_colour, np.inf).min(axis=1)
        return cost

    def busiest_cliques(
        self, known: Any, bonus: Floats, arcs: Indexes, airtime: Any, min_load: float, rng: np.random.Generator
    ) -> tuple[Any, Indexes]:
        """Draw new cliques for this airtime by arc and colour, and keep those with the most load and bonus.

        Returns a matrix of stations by cliques, and each one's number among the `known`, or -1.
        """
        stations = self.stations[arcs]
        at_stations = np.bincount(stations.ravel(), np.repeat(airtime.sum(axis=1), 2), self.air.nowhere + 1)
        cliques = sparse.hstack([known, self.air.busy_cliques(at_stations.astype(np.float64), rng)]).tocsr()
        load = (lanes_in(cliques, stations).T @ airtime).max(axis=1, initial=0.0)
        # A sum of random numbers over its stations tells a clique from all others.
        kept = np.unique(rng.integers(0, 2**40, cliques.shape[0]) @ cliques, return_index=True)[1]
        load[: len(bonus)] += bonus + 0.1
        kept = np.sort(kept[load[kept] > min_load])
        kept = kept[np.argsort(-load[kept], kind="stable")[: int(tuning.CLIQUES_PER_NODE * self.sink)]]
        return cliques[:, kept], np.where(kept < len(bonus), kept, -1)

    def along_arcs(self, flow_mbps: Floats) -> Floats:
        """Give each arc the flow on its link, counted in its own direction. Exits get none."""
        links = self.mesh.lane_link[self.radio_lane]
        return np.asarray(flow_mbps[links] * np.sign(self.target - self.source) * ~self.is_exit)

    def total_at(self, nodes: Indexes, values: Any) -> Floats:
        return np.asarray(np.bincount(nodes, values, self.sink + 1), np.float64)


def graph_of(tails: Indexes, heads: Indexes, values: Any, size: int) -> Any:
    """SciPy's graph routines want 32-bit indexes. The values of parallel edges add up."""
    return sparse.csr_array((values, (tails.astype(np.int32), heads.astype(np.int32))), shape=(size, size))


def ranks_within(groups: Indexes, keys: Any) -> Indexes:
    """Return each item's rank in its group, with the lowest key first."""
    order = np.lexsort((keys, groups))
    ranks = np.empty(len(order), np.intp)
    ranks[order] = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    return ranks
