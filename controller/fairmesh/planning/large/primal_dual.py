"""Prices for a ceiling: the relaxed program by the primal-dual hybrid gradient method, with a step for each row."""

import numpy as np
from scipy import sparse

from fairmesh.interference.mesh import Floats
from fairmesh.interference.neighbourhoods import lanes_in
from fairmesh.planning import tuning
from fairmesh.planning.deadline import Deadline
from fairmesh.planning.large.network import AirtimePrices, Network, ranks_within


class PrimalDual:
    """Maximise the share of `sent_mbps` that all routers can send. The columns are a few arcs, on each colour.

    Its prices converge, where those of a `Routing` swing and leave some cheap path open. But its traffic is only
    nearly conserved, and takes long detours, so it makes no frames.
    """

    def __init__(self, network: Network, sent_mbps: Floats) -> None:
        self._network, self._rng = network, np.random.default_rng(0)
        unit_mbps = float(np.median(network.mbps))
        self._rate, self._sent = network.mbps / unit_mbps, sent_mbps / sent_mbps.sum() * np.count_nonzero(sent_mbps)
        self._full = float(sent_mbps.sum() / np.count_nonzero(sent_mbps) / unit_mbps)
        self._scale, self._dual_weight = self._full, tuning.FIRST_DUAL_WEIGHT
        colours = network.air.colours.count
        self.cliques = sparse.csr_array((network.air.nowhere + 1, 0), dtype=np.float32)
        self._arcs, self._airtime = np.zeros(0, np.intp), np.zeros((0, colours), np.float32)
        self._potential = network.distances(2 / self._rate * ~network.is_exit)
        norm = self._sent.sum() / (self._potential @ self._sent)
        self._potential *= norm
        self._prices = AirtimePrices(
            norm * (np.arange(len(network.room)) < len(network.mesh.radio_groups)), self._airtime
        )

    @property
    def share(self) -> float:
        """An estimate of the optimum, which may lie on either side of it."""
        return self._scale / self._full

    def advance(self, deadline: Deadline) -> AirtimePrices:
        """Choose arcs and cliques afresh, and take some steps. Return their mean prices."""
        self._choose()
        network, arcs, total_at = self._network, self._arcs, self._network.total_at
        source, target, rate, (one_end, other_end) = (
            network.source[arcs],
            network.target[arcs],
            self._rate[arcs],
            network.resources[arcs].T,
        )
        in_cliques, allowed = lanes_in(self.cliques, network.stations[arcs]), network.colours[arcs].astype(np.float32)
        of_cliques, ones = in_cliques.T.tocsr(), np.ones(allowed.shape[1], np.float32)

        def at_resources(values: Floats) -> Floats:
            return np.asarray(sum(np.bincount(end, values, len(network.room)) for end in (one_end, other_end)))

        # Each step is the inverse of its row's or column's sum. Cliques overlap, so each counts for less.
        weight, widths = self._dual_weight, allowed @ ones
        columns = 2 * rate + 2 + tuning.CLIQUE_ROW_SCALE * in_cliques.sum(axis=1)
        airtime_step = allowed / (weight * columns[:, None]).astype(np.float32)
        node_step = weight / (total_at(source, rate * widths) + total_at(target, rate * widths) + self._sent + 1e-9)
        node_step[network.sink] = 0
        resource_step = weight / np.maximum(at_resources(widths), 1)
        clique_step = np.float32(weight * tuning.CLIQUE_ROW_SCALE) / np.maximum(of_cliques @ allowed, 1)

        airtime, scale, potential, (resources, cliques) = self._airtime, self._scale, self._potential, self._prices
        resources_sum, cliques_sum = np.zeros_like(resources), np.zeros(cliques.shape)
        for _ in range(tuning.PRIMAL_DUAL_STEPS):
            gain = rate * (potential[source] - potential[target]) - resources[one_end] - resources[other_end]
            new_airtime = np.maximum(
                airtime + airtime_step * (gain.astype(np.float32)[:, None] - in_cliques @ cliques), 0
            )
            new_scale = scale + (1 - potential @ self._sent / self._sent.sum()) / weight
            ahead, scale_ahead = 2 * new_airtime - airtime, 2 * new_scale - scale
            airtime, scale, whole = new_airtime, new_scale, ahead @ ones
            piled_up = scale_ahead * self._sent + total_at(target, rate * whole) - total_at(source, rate * whole)
            potential = np.maximum(potential + node_step * piled_up, 0)
            resources = np.maximum(resources + resource_step * (at_resources(whole) - network.room), 0)
            cliques = np.maximum(cliques + clique_step * (of_cliques @ ahead - 1), 0)
            resources_sum += resources
            cliques_sum += cliques
            if deadline.passed:
                break
        # The side that has further to go gets the larger steps.
        primal_move = np.sum((airtime - self._airtime) ** 2 * columns[:, None])
        dual_move = weight * np.sum((potential - self._potential)[:-1] ** 2 / node_step[:-1])
        if primal_move > 0 and dual_move > 0:
            self._dual_weight = float(np.clip(np.sqrt(weight * np.sqrt(dual_move / primal_move)), *tuning.DUAL_WEIGHTS))
        self._airtime, self._scale, self._potential, self._prices = (
            airtime,
            scale,
            potential,
            AirtimePrices(resources, cliques),
        )
        return AirtimePrices(resources_sum, cliques_sum)

    def _choose(self) -> None:
        """Keep the arcs in use and the cliques with a price, and add those that promise most."""
        network, prices = self._network, self._prices
        priced = np.flatnonzero(prices.cliques.any(axis=1))
        cost = network.airtime_prices(self.cliques, prices)
        loss = cost - self._rate * (self._potential[network.source] - self._potential[network.target])
        is_chosen, used = network.is_exit.copy(), self._airtime.any(axis=1)
        is_chosen[self._arcs[used]] = True
        others = np.flatnonzero(~is_chosen)
        ranks = ranks_within(network.source[others], loss[others] + 1e-6 * self._rng.random(len(others)))
        is_chosen[others[ranks < (tuning.NEW_ARCS if used.any() else tuning.FIRST_ARCS)]] = True
        arcs = np.flatnonzero(is_chosen)
        airtime = np.zeros((len(arcs), self._airtime.shape[1]), np.float32)
        airtime[np.searchsorted(arcs, self._arcs[used])] = self._airtime[used]
        bonus = np.zeros(len(prices.cliques))
        bonus[priced] = 1
        self.cliques, before = network.busiest_cliques(self.cliques, bonus, arcs, airtime, 0.9, self._rng)
        self._arcs, self._airtime = arcs, airtime
        self._prices = AirtimePrices(
            prices.resources, np.vstack([prices.cliques, np.zeros((1, airtime.shape[1]), "f")])[before]
        )
