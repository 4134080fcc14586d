"""Turn a routing into cells: every node that lacks airtime takes a place, and all do so at once."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fairmesh.interference.cell_table import PINNED, CellTable, Weights
from fairmesh.interference.mesh import Floats, Indexes, Mode
from fairmesh.planning import tuning
from fairmesh.planning.deadline import Deadline
from fairmesh.planning.large.network import Network, Split, ranks_within
from fairmesh.planning.programs.traffic import Traffic

_PLAIN = 1000
"""The weight of a cell that fitted at once. Tie-breaks stay well below it."""


class Strain(NamedTuple):
    """The mean number of cells that still waited towards the end, for a radio or for a channel."""

    resources: Floats
    stations: Floats


class _Choices:
    """The arcs that a packing may use, and those that still have cells, in a table with a row for each node."""

    def __init__(self, network: Network, split: Split, counts: Indexes, slot_count: int) -> None:
        shares = split.shares
        best = np.zeros(network.sink + 1)
        np.maximum.at(best, network.source, shares)
        shares = np.where(shares >= np.minimum(best[network.source], tuning.THINNEST_SHARE), shares, 0.0)
        arcs = self.arcs = np.flatnonzero((split.shares > 0) | (counts > 0) | network.is_exit)
        self.source, self.target, self.is_exit = network.source[arcs], network.target[arcs], network.is_exit[arcs]
        self.cell_mbps = network.mbps[arcs] / np.where(self.is_exit, 1, slot_count)
        self.share = shares[arcs] / np.maximum(network.total_at(self.source, shares[arcs])[self.source], 1e-30)
        by_colour = split.by_colour[arcs]
        lag = 1 - by_colour / np.maximum(by_colour.max(axis=1, keepdims=True), 1e-30)
        self.colour_bias = (0.4 * _PLAIN * lag).astype(np.int32)[:, :, None]
        at = self.source, np.arange(len(arcs)) - np.searchsorted(self.source, self.source)
        self.of_node = np.zeros((network.sink + 1, at[1].max() + 1), np.intp)
        self.share_of_node, self.way_out = np.zeros((2, *self.of_node.shape))
        self.way_out[at] = split.shares[arcs] ** 0.2 * ~self.is_exit
        self.of_node[at], self.share_of_node[at] = np.arange(len(arcs)), self.share * ~self.is_exit


class Packer:
    """An auction of places. A node takes its cheapest place, and bids a little more than the cells that it evicts.

    The bid is the new cell's weight, so contested places grow dear, and cells with a choice move on to vacant ones.
    """

    def __init__(self, network: Network, slot_count: int) -> None:
        self._network, self._rng = network, np.random.default_rng(0)
        table = self.table = CellTable(network.mesh, network.air, slot_count)
        self._need_mbps = np.zeros(network.sink + 1)
        self._lane = network.radio_lane
        self._is_chosen = network.is_exit.copy()
        """Flags the direction in which each lane's cells count."""
        self._batch = max(16, tuning.PLACES_IN_A_BATCH // table.place_count)
        # A receiver prefers some colours, which spares retunes. A lane prefers a run of slots, which layout spreads.
        kinds = np.arange(tuning.PREFERENCE_KINDS)[:, None]
        colours = np.argsort(self._rng.random((len(kinds), network.air.colours.count)), axis=1)
        self._colour_bias = (colours * (120 // network.air.colours.count))[:, :, None].astype(np.int32)
        slots = (np.arange(slot_count) + kinds * slot_count // len(kinds)) % slot_count
        self._slot_bias = (slots * 100 // slot_count)[:, None, :].astype(np.int32)

    def load(self, modes: list[Mode], flow_mbps: Floats) -> None:
        """Start from these slots. The flow on each link says which way its cells go."""
        self.table.load(modes, _PLAIN)
        self._is_chosen = self._network.is_exit | (self._network.along_arcs(flow_mbps) > 0)

    def modes_for(self, traffic: Traffic, cell_share: float) -> list[Mode]:
        """Return the slots, less the cells that this traffic can do without."""
        mesh, table = self._network.mesh, self.table
        cells = np.flatnonzero(table.lane >= 0)
        links, cell_mbps = mesh.lane_link[table.lane[cells]], mesh.lane_mbps[table.lane[cells]] * cell_share
        order = np.lexsort((-cell_mbps, links))
        cells, links, cell_mbps = cells[order], links[order], cell_mbps[order]
        before = np.cumsum(cell_mbps) - cell_mbps
        before -= before[np.searchsorted(links, links)]
        return table.modes(cells[before < np.abs(traffic.flow_mbps[links]) - 1e-9 * cell_mbps])

    def pack(
        self,
        sent_mbps: Floats,
        split: Split,
        deadline: Deadline,
        pinned: NDArray[np.bool_] | None = None,
        effort: float = 1.0,
    ) -> Strain:
        """Move cells until every node can send its traffic by about these shares. `pinned` flags links to leave be."""
        network, table, steps = self._network, self.table, effort * tuning.PACKING_STEPS
        shares = self._start(split.shares, np.zeros(network.mesh.link_count, bool) if pinned is None else pinned)
        choices = _Choices(
            network, split._replace(shares=shares), self._counts(np.arange(len(shares))), table.slot_count
        )
        source, cell_mbps = choices.source, choices.cell_mbps
        strain = Strain(np.zeros(len(network.room)), np.zeros(network.air.nowhere + 1))
        step, lack_mbps = 0.0, np.zeros(network.sink + 1)
        while step < steps and not deadline.passed:
            supply_mbps = self._counts(choices.arcs) * cell_mbps
            out_mbps = network.total_at(source, supply_mbps)
            for _ in range(2 + network.depth // 8):
                before_mbps = self._need_mbps
                self._need_mbps = sent_mbps + network.total_at(choices.target, self._flows(choices, supply_mbps))
            lack_mbps = self._need_mbps - out_mbps
            ahead = (supply_mbps - choices.share * self._need_mbps[source]) / cell_mbps
            # Cells follow a changed routing only at first, so that the frame has time to settle.
            is_spare = (-lack_mbps[source] >= cell_mbps) | (ahead > tuning.STRAY_CELLS) & (step < 0.15 * steps)
            dropped = self._drop_one_each(
                choices, np.flatnonzero(is_spare & (supply_mbps > 0) & ~choices.is_exit), ahead
            )
            is_short = lack_mbps > 1e-4 * self._need_mbps
            nodes = np.flatnonzero(is_short & choices.share_of_node.any(axis=1))
            if not (len(nodes) or dropped) and np.allclose(before_mbps, self._need_mbps, 1e-4, 0):
                break
            # A full batch does not count as a step, so a mesh of any size gets as many tries for each node.
            step += min(1.0, self._batch / max(len(nodes), 1)) ** 2
            if len(nodes):
                nodes = nodes[np.argsort(-lack_mbps[nodes] * self._rng.random(len(nodes)))[: self._batch]]
                blocked = self._place(choices, nodes, ahead * cell_mbps)
                if step > 0.7 * steps:
                    self._note(strain, blocked, 1 / (0.3 * steps))
        is_full = (lack_mbps > 0)[source] & choices.is_exit
        strain.resources[network.resources[choices.arcs[is_full], 0]] = 1
        return strain

    def _start(self, shares: Floats, pinned: NDArray[np.bool_]) -> Floats:
        """Let old bids count less, and turn each lane the way that it is most used. Return the shares left."""
        network, table = self._network, self.table
        cells = np.flatnonzero(table.lane >= 0)
        weights = table.weight[cells]
        faded = np.where(weights >= PINNED, _PLAIN + cells % 97, _PLAIN + (weights - _PLAIN) * tuning.BID_DECAY)
        faded = np.where(weights < 1.5 * _PLAIN, weights, faded)
        table.reweigh(
            cells, np.where(pinned[network.mesh.lane_link[table.lane[cells]]], PINNED, faded).astype(np.int32)
        )
        claim = shares + self._is_chosen * np.where(pinned[network.mesh.lane_link[self._lane]], 2, 1e-3)
        self._is_chosen = ranks_within(network.lane, -claim) == 0
        return np.asarray(shares * self._is_chosen)

    def _flows(self, choices: _Choices, supply_mbps: Floats) -> Floats:
        """Each node sends by its shares, and what does not fit over its other cells."""
        source, total_at = choices.source, self._network.total_at
        mbps = np.minimum(supply_mbps, choices.share * self._need_mbps[source])
        spare_mbps = supply_mbps - mbps
        taken = (self._need_mbps - total_at(source, mbps)) / np.maximum(total_at(source, spare_mbps), 1e-30)
        return np.asarray(mbps + spare_mbps * np.clip(taken, 0, 1)[source])

    def _counts(self, arcs: Indexes) -> Indexes:
        """An exit counts as one large cell."""
        return np.where(self._network.is_exit[arcs], 1, self.table.counts[self._lane[arcs]] * self._is_chosen[arcs])

    def _drop_one_each(self, choices: _Choices, spare: Indexes, ahead: Floats) -> int:
        """Take from each node its most contested cell on the spare arc that is furthest ahead of its share."""
        if not len(spare):
            return 0
        table = self.table
        is_spare = np.zeros(len(table.counts) + 1, bool)
        is_spare[self._lane[choices.arcs[spare[ranks_within(choices.source[spare], -ahead[spare]) == 0]]]] = True
        cells = np.flatnonzero(is_spare[table.lane] & (table.weight < PINNED))
        cells = cells[ranks_within(table.lane[cells], -table.weight[cells]) == 0]
        table.remove(cells)
        return len(cells)

    def _place(self, choices: _Choices, nodes: Indexes, ahead_mbps: Floats) -> Indexes:
        """Each node tries the arc that is furthest behind its share, and then one at random. Return those blocked."""
        rows, share, options = np.arange(len(nodes)), choices.share_of_node[nodes], choices.of_node[nodes]
        chosen = options[rows, np.where(share > 0, ahead_mbps[options], np.inf).argmin(axis=1)]
        places, costs = self._cheapest(choices, chosen)
        is_stuck = (costs > tuning.STUCK_BID)[:, None]
        odds = np.where(is_stuck, choices.way_out[nodes], np.sqrt(share))
        drawn = options[rows, (odds / self._rng.exponential(size=share.shape)).argmax(axis=1)]
        if len(again := np.flatnonzero((costs >= _PLAIN) & (drawn != chosen))):
            other_places, other_costs = self._cheapest(choices, drawn[again])
            wins = (
                other_costs + np.where(choices.share[drawn[again]] > 0, 0.3 * _PLAIN, tuning.STUCK_BID) < costs[again]
            )
            again = again[wins]
            chosen[again], places[again], costs[again] = drawn[again], other_places[wins], other_costs[wins]
        arcs = choices.arcs[chosen]
        if (fits := costs < PINNED).any():
            bids = np.clip(costs, _PLAIN, PINNED // 8) + self._rng.integers(*tuning.OVERBID, len(nodes))
            self.table.force(self._lane[arcs[fits]], places[fits], bids[fits].astype(np.int32))
        return np.asarray(arcs[costs >= _PLAIN])

    def _cheapest(self, choices: _Choices, chosen: Indexes) -> tuple[Indexes, Weights]:
        arcs, kinds = choices.arcs[chosen], len(self._slot_bias)
        costs = self.table.costs(self._lane[arcs])
        by_colour = costs.reshape(len(arcs), -1, self.table.slot_count)
        by_colour += choices.colour_bias[chosen] + self._colour_bias[choices.target[chosen] % kinds]
        by_colour += self._slot_bias[self._lane[arcs] % kinds]
        places = costs.argmin(axis=1)
        return places, costs[np.arange(len(arcs)), places]

    def _note(self, strain: Strain, blocked: Indexes, amount: float) -> None:
        network, table = self._network, self.table
        groups = network.resources[blocked]
        is_full = table.busy_slots(groups) >= network.room[groups] * table.slot_count - 2
        np.add.at(strain.resources, groups[is_full], amount)
        np.add.at(strain.stations, network.stations[blocked[~is_full.any(axis=1)]], amount)
