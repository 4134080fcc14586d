"""Ceilings on the lowest level. Any prices give one: the routers cannot spend more than all airtime is worth."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fairmesh.interference.mesh import Floats, Mesh
from fairmesh.planning import tuning
from fairmesh.planning.deadline import Deadline
from fairmesh.planning.large.flows import MaxFlow
from fairmesh.planning.large.network import AirtimePrices, Network
from fairmesh.planning.large.primal_dual import PrimalDual


class Ceiling:
    """Prices come from minimum cuts of the radios, which are quick, and from the relaxed program."""

    def __init__(self, network: Network, on_bound: Callable[[float], None] = lambda _: None) -> None:
        self._network, self._on_bound = network, on_bound
        wanting = network.weight > 0
        is_beyond_its_radios = (network.demand_mbps > network.most_mbps)[wanting]
        self.level = float(np.min(network.full_levels[is_beyond_its_radios], initial=network.top_level))
        """No frame gives every router this level or its demand. Like a frame's traffic, it leaves guards aside."""
        demand_mbps = np.minimum(network.demand_mbps * network.usable, network.most_mbps)
        self.bound_mbps = float(np.min(demand_mbps[wanting] / network.weight[wanting]))
        """No time shares give every router this much for each unit of its weight."""
        for _ in range(tuning.MAX_CUTS):
            before = self.level
            self._try(None, AirtimePrices(self._cut_prices(), np.zeros((0, 0))))
            if self.level > before * (1 - 1e-6):
                break
        self._programs: Iterator[PrimalDual] | None = None

    def tighten(self, deadline: Deadline, suspects: NDArray[np.bool_], reached: float, rounds: int = -1) -> None:
        """Go on for these rounds, or until the ceiling has settled or is near the level that a frame has `reached`.

        `suspects` flags the routers that seem to be behind the bottleneck.
        """
        self._programs = self._programs or self._unsettled_programs(suspects)
        while rounds and reached < tuning.CLOSE_TO_CEILING * self.level and not deadline.passed:
            if (program := next(self._programs, None)) is None:
                break
            prices = program.advance(deadline)
            self._try(program.cliques, prices)
            rounds -= 1

    def _unsettled_programs(self, suspects: NDArray[np.bool_]) -> Iterator[PrimalDual]:
        """Yield the program for each round. One for a few suspects alone settles much sooner, so it comes first."""
        everybody = self._network.weight > 0
        programs = [(everybody, tuning.MAX_TIGHTENINGS)]
        if 0 < suspects.sum() < tuning.MAX_SUSPECT_SHARE * everybody.sum():
            programs.insert(0, (suspects, tuning.MAX_TIGHTENINGS_FOR_SUSPECTS))
        for routers, rounds in programs:
            first_level, settled_rounds = self.level, 0
            program = PrimalDual(self._network, self._network.at_level(first_level) * routers)
            for _ in range(rounds):
                before = self.level
                yield program
                is_close = abs(program.share * first_level / self.level - 1) < tuning.SETTLED_GAP
                settled_rounds = (settled_rounds + 1) * (is_close and self.level > before * (1 - 1e-3))
                if settled_rounds >= tuning.SETTLED_ROUNDS:
                    break

    def _try(self, cliques: Any, prices: AirtimePrices) -> None:
        network = self._network
        distance = network.distances(network.airtime_prices(cliques, prices) / network.mbps)
        worth = float(prices.resources @ network.room + prices.cliques.sum())
        self.level = min(self.level, _affordable_level(network, distance, worth))
        if (per_level := float(distance @ network.weight)) > 0:
            # Time shares have no guards, so their uplinks are not scaled up.
            exits = np.flatnonzero(network.is_exit)
            scaled = np.minimum(network.uplink_mbps[network.source[exits]] * network.usable / network.mbps[exits], 1)
            worth -= 2 * float(prices.resources[network.resources[exits, 0]] @ (1 - scaled))
            self.bound_mbps = min(self.bound_mbps, worth / per_level)
        self._on_bound(self.bound_mbps)

    def _cut_prices(self) -> Floats:
        """Price the narrowest cut of nodes, as if each ran all its lanes at the rate of its fastest."""
        network, size = self._network, self._network.sink + 1
        sent_mbps, nodes = network.at_level(self.level), np.arange(size)
        # Node n takes in at n, and sends from size + n. A relay's radios carry what comes in twice.
        is_gateway = network.uplink_mbps > 0
        through_mbps = np.where(is_gateway, network.most_mbps, np.maximum(network.most_mbps - sent_mbps, 0) / 2)
        links = np.unique((network.source * size + network.target)[~network.is_exit])
        tails, heads = np.concatenate([nodes, size + links // size]), np.concatenate([size + nodes, links % size])
        capacity = np.concatenate([through_mbps, np.full(len(links), np.inf)])
        surplus = np.concatenate([np.zeros(size), sent_mbps - network.uplink_mbps])
        stuck = MaxFlow(tails, heads, capacity, surplus, 2 * network.most_mbps.max()).stuck()
        node_price = (stuck[:size] & ~stuck[size:]) * network.fastest_mbps / np.where(is_gateway, 1, 2)
        exits = np.flatnonzero(network.is_exit)
        uplink_price = stuck[size + network.source[exits]] * network.mbps[exits] / 2
        return np.concatenate([node_price[[group.node for group in network.mesh.radio_groups]], uplink_price])


def total_ceiling_mbps(mesh: Mesh) -> float:
    """The total is at most what the gateways' radios and uplinks take in, and at most all demands."""
    fastest_mbps = np.zeros(len(mesh.radio_groups))
    is_router = np.isin(np.arange(len(mesh.node_ids)), mesh.routers)
    forwards = is_router | np.isfinite(mesh.uplink_mbps)
    for groups, others in ((mesh.group_a, mesh.lane_b), (mesh.group_b, mesh.lane_a)):
        np.maximum.at(fastest_mbps, groups, mesh.lane_mbps * forwards[others])
    taken_mbps = np.bincount([group.node for group in mesh.radio_groups], fastest_mbps * mesh.group_radios)
    return float(
        min(np.minimum(taken_mbps, mesh.uplink_mbps)[mesh.gateways].sum(), np.sum(mesh.demand_mbps, where=is_router))
    )


def _affordable_level(network: Network, distance: Floats, worth: float) -> float:
    """Find the level at which the routers, none beyond its demand, spend `worth`."""
    paying = np.flatnonzero(distance * network.weight > 0)
    satisfied = network.demand_mbps[paying] / network.weight[paying]
    order = np.argsort(satisfied, kind="stable")
    satisfied, rate = satisfied[order], (distance * network.weight)[paying[order]]
    # Each candidate takes the first few routers as satisfied and the others as not, and none can be too high.
    spent = np.concatenate([[0.0], np.cumsum(rate * satisfied)])
    if spent[-1] <= worth:
        return np.inf
    return float(np.max((worth - spent[:-1]) / np.cumsum(rate[::-1])[::-1]))
