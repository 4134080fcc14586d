"""The relaxed program by a first-order method: airtime is priced by its load, and traffic drifts to cheaper arcs."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fairmesh.interference.mesh import Floats
from fairmesh.interference.neighbourhoods import lanes_in
from fairmesh.planning import tuning
from fairmesh.planning.deadline import Deadline
from fairmesh.planning.large.network import AirtimePrices, Network, Split, ranks_within

_Singles = NDArray[np.float32]

# A share never falls so low that it could not come back.
_MIN_SHARE, _NEW_SHARE, _KEPT_SHARE = 1e-5, 1e-2, 3e-3


class Routing:
    """Each node splits what it sends over a few arcs and their colours, and a step moves these *shares*.

    The step is an exponentiated gradient with momentum, relative to the node's own cost, so that quiet parts of the
    mesh settle as quickly as dear ones. The limits are the resources and the busiest cliques of stations.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        self._rng = np.random.default_rng(0)
        colours = network.air.colours.count
        self.arcs = np.zeros(0, np.intp)
        self._shares = self._drift = self._airtime = np.zeros((colours, 0), np.float32)
        self.cliques: Any = sparse.csr_array((network.air.nowhere + 1, 0), dtype=np.float32)
        self.prices = AirtimePrices(1 / network.room, self._shares.T)
        self.peak_load = 0.0
        self._max_load = np.full(len(network.room), tuning.MAX_RADIO_LOAD)
        self._multiplier, self._surcharge = np.zeros(len(network.room)), np.zeros((0, 1))
        self._sent_mbps, self._carried_mbps, self._cost = np.zeros((3, network.sink + 1))
        self._idle_cost = network.distances(tuning.IDLE_PRICE / network.mbps * ~network.is_exit)

    def resume(self, earlier: "Routing") -> None:
        """Take over the prices and shares of another routing of the same scenario, as far as they still apply."""
        old, new = earlier.network, self.network
        if (len(old.room), earlier.cliques.shape[0]) != (len(new.room), self.cliques.shape[0]):
            return
        if not np.array_equal(old.air.colours.channel_at, new.air.colours.channel_at):
            return
        self.cliques, self.prices = earlier.cliques, earlier.prices
        self._max_load, self._multiplier, self._surcharge = earlier._max_load, earlier._multiplier, earlier._surcharge
        _, before, self.arcs = np.intersect1d(_keys(old)[earlier.arcs], _keys(new), return_indices=True)
        order = np.argsort(self.arcs)
        before, self.arcs = before[order], self.arcs[order]
        colours = new.colours[self.arcs].T
        self._shares = np.maximum(earlier._shares[:, before], _MIN_SHARE) * colours
        self._airtime, self._drift = earlier._airtime[:, before], np.zeros_like(self._shares)

    @property
    def split(self) -> Split:
        by_colour = np.zeros(self.network.colours.shape, np.float32)
        by_colour[self.arcs] = self._shares.T
        return Split(by_colour.sum(axis=1, dtype=np.float64), by_colour)

    @property
    def dearest_routers(self) -> NDArray[np.bool_]:
        """Flag the routers whose routes cost far more than the others', against what they would in an idle mesh."""
        is_router = self.network.weight > 0
        markup = self._cost / np.maximum(self._idle_cost, 1e-30) * is_router
        return np.asarray(markup > np.sqrt(markup.max() * np.median(markup[is_router])))

    def carry(self, least_mbps: Floats, most_mbps: Floats, is_fair: bool, deadline: Deadline) -> Floats:
        """Route within the limits, in little airtime. Return what each node sends: the most, if that is not too dear.

        A router gives up at a multiple of its own cost in an idle mesh if `is_fair`, and else of the cheapest router's.
        """
        is_elastic = bool((most_mbps > least_mbps).any())
        idle_cost = self._idle_cost if is_fair else self._idle_cost[self.network.weight > 0].min()
        sent_mbps = np.clip(self._sent_mbps, least_mbps, most_mbps) if is_elastic and len(self.arcs) else most_mbps

        def send() -> Floats:
            nonlocal sent_mbps
            if is_elastic:
                ratio = (tuning.MAX_COST_OVER_IDLE * idle_cost + 1e-30) / (self._cost + 1e-30)
                growth = np.clip(ratio, 0.3, 3) ** tuning.DEMAND_STEP
                sent_mbps = np.clip(np.maximum(sent_mbps, 1e-3 * most_mbps) * growth, least_mbps, most_mbps)
            return sent_mbps

        self._choose_arcs()
        self._descend(send, deadline)
        return self._sent_mbps

    def heed(self, resource_strain: Floats, station_strain: Floats) -> None:
        """Ask less of the places where cells did not fit. The strain is the mean number that waited there."""
        eased = self._max_load + tuning.RADIO_LOAD_STEP * (0.1 - np.minimum(2 * resource_strain, 2))
        self._max_load = np.clip(eased, 0.2, tuning.MAX_RADIO_LOAD)
        strain = np.minimum(self.cliques.T @ station_strain / 4, 1)[:, None]
        self._surcharge = self._surcharge * tuning.SURCHARGE_DECAY + tuning.SURCHARGE_STEP * strain

    def _reprice(self, resource_load: Floats, clique_load: _Singles) -> None:
        self.peak_load = float(max(resource_load.max(), clique_load.max(initial=0.0)))
        excess = tuning.RADIO_SHARPNESS * (resource_load - self._max_load)
        # The multiplier rises for as long as a resource is overloaded, so that its limit holds at any price.
        self._multiplier = np.clip(self._multiplier + tuning.MULTIPLIER_STEP * np.clip(excess, -1, 2), 0, 12)
        scarcity = np.exp(np.minimum(excess, 3) + self._multiplier) * np.maximum(excess - 2, 1)
        crowding = tuning.CLIQUE_SHARPNESS * (clique_load - tuning.CROWDED_CLIQUE) + self._surcharge
        self.prices = AirtimePrices(
            (tuning.FULL_RADIO_PRICE * scarcity + tuning.IDLE_PRICE) / self.network.room,
            (tuning.CLIQUE_PRICE * np.exp(np.minimum(crowding, 20))).astype(np.float32),
        )

    def _descend(self, send: Callable[[], Floats], deadline: Deadline) -> None:
        network, arcs, shares = self.network, self.arcs, self._shares
        source, target, mbps, total_at = (
            network.source[arcs],
            network.target[arcs],
            network.mbps[arcs],
            network.total_at,
        )
        one_end, other_end = network.resources[arcs].T
        in_cliques = lanes_in(self.cliques, network.stations[arcs])
        of_cliques = in_cliques.T.tocsr()
        least = (network.colours[arcs].T * _MIN_SHARE).astype(np.float32)
        for number in range(tuning.ROUTING_STEPS + 1):
            shares /= total_at(source, shares.sum(axis=0))[source].astype(np.float32)
            share = shares.sum(axis=0, dtype=np.float64)
            # Flows and costs spread by one hop a pass, and start from those of the last step.
            passes = network.depth + 12 if number == 0 else network.depth // 2 + 1
            self._sent_mbps = send()
            for _ in range(passes):
                self._carried_mbps = self._sent_mbps + total_at(target, self._carried_mbps[source] * share)
            whole = self._carried_mbps[source] / mbps
            self._airtime = shares * whole.astype(np.float32)
            at_ends = (np.bincount(end, whole * share, len(network.room)) for end in (one_end, other_end))
            self._reprice(sum(at_ends) / network.room, of_cliques @ self._airtime.T)
            resources, cliques = self.prices
            if number == tuning.ROUTING_STEPS or deadline.passed:
                break
            cost = (in_cliques @ cliques).T + (resources[one_end] + resources[other_end]).astype("f")
            cost /= mbps.astype(np.float32)
            own = total_at(source, (cost * shares).sum(axis=0))
            for _ in range(passes):
                self._cost = own + total_at(source, share * self._cost[target])
            regret = (cost + self._cost[target].astype(np.float32)) / self._cost[source].astype(np.float32) - 1
            self._drift = tuning.SHARE_MOMENTUM * self._drift - tuning.SHARE_STEP * np.clip(regret, -1, 1)
            shares *= np.exp(self._drift)
            np.maximum(shares, least, out=shares)

    def _choose_arcs(self) -> None:
        """Keep the arcs in use, and add each node's cheapest others."""
        network, is_first = self.network, not len(self.arcs)
        # The cliques of a lane's two ends are mostly the same, so this is close enough to choose by.
        at_ends = (self.cliques @ self.prices.cliques).astype(np.float32)[network.stations]
        in_cliques = at_ends.max(axis=1) + 0.3 * at_ends.min(axis=1)
        cheapest = np.where(network.colours, in_cliques, np.inf).min(axis=1)
        cost = (self.prices.resources[network.resources].sum(axis=1) + cheapest) / network.mbps
        distance = network.distances(cost)
        onward, own = distance[network.target], distance[network.source]
        regret = (cost + onward) / own - 1
        is_kept = self.split.shares > _KEPT_SHARE
        offered = np.flatnonzero((regret < 1) & ((onward < own) | (regret < 1e-12)) & ~is_kept)
        ranks = ranks_within(network.source[offered], regret[offered] + 1e-3 * self._rng.random(len(offered)))
        is_chosen = is_kept.copy()
        is_chosen[offered[ranks < (tuning.FIRST_ARCS if is_first else tuning.NEW_ARCS)]] = True
        arcs = np.flatnonzero(is_chosen)
        colours = network.colours[arcs].T
        shares = (colours / colours.sum(axis=0) * (np.exp(-5 * regret[arcs]) if is_first else _NEW_SHARE)).astype("f")
        drift, before = np.zeros_like(shares), is_kept[self.arcs]
        shares[:, is_kept[arcs]], drift[:, is_kept[arcs]] = self._shares[:, before], self._drift[:, before]
        if not is_first:
            self._choose_cliques()
        self.arcs, self._shares, self._drift = arcs, shares, drift

    def _choose_cliques(self) -> None:
        bonus = self._surcharge[:, 0]
        self.cliques, before = self.network.busiest_cliques(
            self.cliques, bonus, self.arcs, self._airtime.T, tuning.WORTH_A_CLIQUE, self._rng
        )
        self._surcharge = np.append(bonus, 0.0)[before, None]


def _keys(network: Network) -> NDArray[np.int64]:
    """Number the arcs in a way that outlasts a change of free channels."""
    size = network.sink + 1
    return np.asarray(
        (network.stations[:, 0] // network.sink * size + network.source) * size + network.target, np.int64
    )
