"""Find improving modes under summed power, by choosing a link set for each channel within the nodes' radios."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fairmesh.interference.link_sets import ChannelGroup, Sets
from fairmesh.interference.mesh import Floats, Indexes, Mesh, Mode
from fairmesh.planning import tuning
from fairmesh.planning.modes import Prices, PricingResult
from fairmesh.planning.programs.solver import Entries, LinearProgram

# The solver's tolerances are absolute, and prices can be tiny.
_HEAVIEST_SET = 1000.0


class _Choices(NamedTuple):
    """Link sets for the channels of one group."""

    group: ChannelGroup
    lanes: Indexes
    worth: Floats
    uses: NDArray[np.float32]
    """By set and radio group: 1 if it takes a radio."""


class PowerPricing:
    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._rng = np.random.default_rng(0)
        assert mesh.rates
        self._lane_groups = mesh.rates.radio_groups
        self._no_cost = np.zeros(mesh.lane_count + 1)

    def more_modes(self, prices: Prices) -> PricingResult:
        groups = self._mesh.channel_groups
        price = np.append(prices.lane_weight / self._mesh.lane_mbps, 0.0)
        # Degenerate duals put prices on many lanes that no optimum needs, so the promising ones are tried alone first.
        for lanes in (prices.promising, prices.promising | (prices.lane_weight > 0)):
            if modes := self._search([self._best_first(group, lanes, price) for group in groups], price, prices):
                return PricingResult(modes)
        if not all(group.is_complete for group in groups):
            return PricingResult()
        priced = [self._choices(group, group.known_among(price[:-1] > 0), price) for group in groups]
        return self._heaviest(priced, prices)

    def _choices(self, group: ChannelGroup, sets: Sets, price: Floats) -> _Choices:
        uses = np.zeros((len(sets.lanes), len(self._mesh.group_radios) + 1), np.float32)
        uses[np.arange(len(uses))[:, None, None], self._lane_groups[sets.lanes]] = 1
        return _Choices(group, sets.lanes, sets.worth(price, self._no_cost), uses[:, :-1])

    def _best_first(self, group: ChannelGroup, lanes: NDArray[np.bool_], price: Floats) -> _Choices:
        """Return the best sets of the flagged lanes, and last the empty set."""
        sets = group.known_among(lanes)
        order = np.argsort(-sets.worth(price + tuning.FILLER_WEIGHT * price.max(), self._no_cost), kind="stable")
        # Single lanes stay, since they still fit when most radios are taken.
        is_single = np.count_nonzero(sets.mbps[order], axis=1) == 1
        sets = sets.take(order[is_single | (np.arange(len(order)) < tuning.MAX_PRICED_SETS)])
        one_row = ((0, 1), (0, 0))
        sets = Sets(np.pad(sets.lanes, one_row, constant_values=self._mesh.lane_count), np.pad(sets.mbps, one_row))
        return self._choices(group, sets, price)

    def _search(self, options: list[_Choices], price: Floats, prices: Prices) -> list[Mode]:
        """Start from the modes in use, and choose each channel's set afresh, in all of them at once."""
        mesh, rng, count = self._mesh, self._rng, self._mesh.channel_count
        on = {channel: choices for choices in options for channel in choices.group.channels}
        starts = prices.modes_in_use or [()]
        picks = rng.permutation(max(tuning.MAX_POPULATION, len(starts)))[: tuning.MAX_POPULATION]
        modes = [starts[n % len(starts)] for n in picks]
        lanes, channels = np.divmod(np.array([pair for mode in modes for pair in mode], np.intp), count)
        rows = np.repeat(np.arange(len(modes)), [len(mode) for mode in modes])
        used = np.zeros((count, len(modes), len(mesh.group_radios)), np.float32)
        used[channels[:, None], rows[:, None], self._lane_groups[lanes]] = 1
        worth, chosen = np.zeros((count, len(modes))), np.zeros((count, len(modes)), np.intp)
        for emptied in tuning.CHANNELS_EMPTIED:
            prices.deadline.check()
            before = worth.copy(), used.copy(), chosen.copy()
            order = rng.permutation(list(on)).tolist()
            used[order[:emptied]] = 0
            for number, channel in enumerate(order + order[:emptied]):
                used[channel] = 0
                fits = (used.sum(axis=0) >= mesh.group_radios).astype(np.float32) @ on[channel].uses.T == 0
                if emptied and not number:
                    fits[:, :-1] &= rng.random(fits[:, :-1].shape, np.float32) < tuning.SHARE_OF_SETS_OFFERED
                best = chosen[channel] = fits.argmax(axis=1)
                used[channel], worth[channel] = on[channel].uses[best], on[channel].worth[best]
            worse = worth.sum(axis=0) < before[0].sum(axis=0)
            worth[:, worse], used[:, worse], chosen[:, worse] = (old[:, worse] for old in before)
            if len(heavier := chosen.T[worth.sum(axis=0) > prices.time_price]):
                return [
                    tuple(sorted(pair for c, one in on.items() for pair in one.group.pairs(one.lanes[picked[c]], c)))
                    for picked in heavier
                ]
        return []

    def _heaviest(self, options: list[_Choices], prices: Prices) -> PricingResult:
        """Find the heaviest mode exactly. The linear relaxation first rules out most link sets, and often all."""
        owner = np.repeat(np.arange(len(options)), [len(one.worth) for one in options])
        worth = np.concatenate([one.worth for one in options])
        uses = np.column_stack([np.concatenate([one.uses for one in options]), owner[:, None] == range(len(options))])
        limits = np.array([*self._mesh.group_radios, *(len(one.group.channels) for one in options)], float)
        scale = _HEAVIEST_SET / worth.max()
        worth, goal = worth * scale, prices.time_price * scale
        relaxed, program = LinearProgram(prices.solver), LinearProgram(prices.solver)
        for one in (relaxed, program):
            one.add_rows(np.full(len(limits), -np.inf), limits)

        def add(to: LinearProgram, sets: Indexes) -> NDArray[np.int32]:
            column, row = np.nonzero(uses[sets])
            entries = Entries.scattered(len(sets), column, row, np.ones(len(row)))
            return to.add_columns(np.full(len(sets), np.inf), entries, gain=worth[sets])

        gain, is_added, duals = worth, np.zeros(len(worth), bool), np.zeros(len(limits))
        while len(new := np.flatnonzero((gain > 1e-9) & ~is_added)):
            new = new[np.argsort(-gain[new], kind="stable")[: tuning.MAX_PRICED_SETS // 10]]
            is_added[new] = True
            add(relaxed, new)
            duals = np.maximum(relaxed.solve(prices.deadline).duals, 0.0)
            gain = worth - uses @ duals
        ceiling = duals @ limits + max(gain.max(), 0.0) * self._mesh.channel_count
        # A mode with any other set weighs no more than the goal.
        candidates = np.flatnonzero(ceiling + np.minimum(gain, 0.0) > goal)
        if not len(candidates):
            return PricingResult([], min(ceiling, goal) / scale)
        program.make_integer(add(program, candidates))
        program.set_option("mip_rel_gap", 1e-8)
        # A clearly heavier mode suffices; only the last call must prove anything.
        program.set_option("objective_target", -1.002 * goal)
        solution = program.solve(prices.deadline)
        mode: list[int] = []
        channels = [iter(one.group.channels) for one in options]
        for number in np.repeat(candidates, np.rint(solution.values).astype(int)).tolist():
            n = owner[number]
            mode += options[n].group.pairs(options[n].lanes[number - owner.searchsorted(n)], next(channels[n]))
        heaviest = max(min(ceiling, solution.ceiling), goal)
        return PricingResult([tuple(sorted(mode))] if solution.objective > goal else [], heaviest / scale)
