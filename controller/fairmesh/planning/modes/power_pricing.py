"""Find improving modes under summed power, by choosing a link set for each channel within the nodes' radios."""

import math

import numpy as np

from fairmesh.interference.link_sets import ChannelGroup, Sets
from fairmesh.interference.mesh import Floats, Mesh, Mode
from fairmesh.planning import tuning
from fairmesh.planning.modes import Prices, PricingResult
from fairmesh.planning.programs.solver import Entries, LinearProgram

# The solver's tolerances are absolute, and prices can be tiny.
_HEAVIEST_SET = 1000.0


class PowerPricing:
    def __init__(self, mesh: Mesh, groups: list[ChannelGroup]) -> None:
        self._mesh = mesh
        self._groups = groups
        self._rng = np.random.default_rng(0)
        self._lane_groups = np.array([*mesh.lane_radio_groups, (len(mesh.group_radios),) * 2], np.intp)
        self._free = np.zeros(mesh.lane_count + 1)

    def more_modes(self, prices: Prices) -> PricingResult:
        price = np.append(prices.lane_weight / self._mesh.lane_mbps, 0.0)
        # Degenerate duals put prices on many lanes that no optimum needs, so the promising ones are tried alone first.
        for lanes in (prices.promising, prices.promising | (prices.lane_weight > 0)):
            wanted = np.append(lanes, True)
            options = [group.sets.take(wanted[group.sets.lanes].all(axis=1)) for group in self._groups]
            if modes := self._search(options, price, prices):
                return PricingResult(modes)
        if all(group.is_complete for group in self._groups):
            return self._heaviest(price, prices)
        return PricingResult()

    def _uses(self, sets: Sets) -> Floats:
        """Flag the radio groups that each set takes a radio from."""
        uses = np.zeros((len(sets.lanes), len(self._mesh.group_radios) + 1), np.float32)
        uses[np.arange(len(uses))[:, None, None], self._lane_groups[sets.lanes]] = 1
        return uses[:, :-1]  # type: ignore[return-value]

    def _search(self, options: list[Sets], price: Floats, prices: Prices) -> list[Mode]:
        """Start from the modes in use, and choose the sets of a few channels afresh, in all of them at once."""
        mesh, rng, count = self._mesh, self._rng, self._mesh.channel_count
        filled = price + tuning.FILLER_WEIGHT * price.max()
        choices = {}
        for group, sets in zip(self._groups, options, strict=True):
            best = np.argsort(-sets.worth(filled, self._free), kind="stable")
            # Single lanes stay, since they still fit when most radios are taken.
            is_single = np.count_nonzero(sets.mbps[best], axis=1) == 1
            sets = sets.take(best[is_single | (np.arange(len(best)) < tuning.MAX_PRICED_SETS)])
            sets = Sets(
                np.pad(sets.lanes, ((0, 1), (0, 0)), constant_values=mesh.lane_count),
                np.pad(sets.mbps, ((0, 1), (0, 0))),
            )
            choices |= dict.fromkeys(group.channels, (group, sets, self._uses(sets), sets.worth(price, self._free)))
        starts = prices.modes_in_use or [()]
        picks = rng.permutation(max(tuning.MAX_POPULATION, len(starts)))[: tuning.MAX_POPULATION]
        modes = [starts[n % len(starts)] for n in picks]
        assert mesh.rates
        lanes, channels = np.divmod(np.array([pair for mode in modes for pair in mode], np.intp), count)
        rows = np.repeat(np.arange(len(modes)), [len(mode) for mode in modes])
        worth = np.zeros((count, len(modes)))
        np.add.at(worth, (channels, rows), price[lanes] * mesh.rates.of_modes(modes)[1])
        used = np.zeros((count, len(modes), len(mesh.group_radios)), np.float32)
        used[channels[:, None], rows[:, None], self._lane_groups[lanes]] = 1
        chosen = np.full((count, len(modes)), -1)
        radios = np.array(mesh.group_radios)
        for shake in tuning.SET_SHAKES:
            prices.deadline.check()
            before = worth.copy(), used.copy(), chosen.copy()
            order = rng.permutation(list(choices)).tolist()
            used[order[:shake]] = 0
            for number, channel in enumerate(order + order[: max(shake - 1, 0)]):
                _, _, uses, worths = choices[channel]
                used[channel] = 0
                fits = (used.sum(axis=0) >= radios).astype(np.float32) @ uses.T == 0
                if shake and not number:
                    fits[:, :-1] &= rng.random((len(modes), len(uses) - 1), np.float32) < tuning.SHAKEN_SHARE
                chosen[channel] = fits.argmax(axis=1)
                used[channel], worth[channel] = uses[chosen[channel]], worths[chosen[channel]]
            if shake:
                worse = worth.sum(axis=0) < before[0].sum(axis=0)
                for now, old in zip((worth, used, chosen), before, strict=True):
                    now[:, worse] = old[:, worse]
            heavier = np.flatnonzero(worth.sum(axis=0) > prices.time_price).tolist()
            if heavier:
                return [
                    tuple(
                        sorted(
                            p
                            for c, (group, sets, *_) in choices.items()
                            for p in group.pairs(sets.lanes[chosen[c, n]], c)
                        )
                    )
                    for n in heavier
                ]
        return []

    def _heaviest(self, price: Floats, prices: Prices) -> PricingResult:
        """Find the heaviest mode exactly. The linear relaxation first rules out most sets, and often all."""
        priced = np.append(price[:-1] > 0, True)
        options = [group.sets.take(priced[group.sets.lanes].all(axis=1)) for group in self._groups]
        owner = np.repeat(np.arange(len(options)), [len(sets.lanes) for sets in options])
        worth = np.concatenate([sets.worth(price, self._free) for sets in options])
        if not len(worth):
            return PricingResult([], 0.0)
        uses = np.concatenate([self._uses(sets) for sets in options])
        limits = np.array([*self._mesh.group_radios, *(len(group.channels) for group in self._groups)], float)
        uses = np.column_stack([uses, owner[:, None] == np.arange(len(options))])
        scale = _HEAVIEST_SET / worth.max()
        worth, goal = worth * scale, prices.time_price * scale

        def add(program: LinearProgram, sets: np.ndarray) -> np.ndarray:
            column, row = np.nonzero(uses[sets])
            entries = Entries.scattered(len(sets), column, row, np.ones(len(row)))
            return program.add_columns(np.full(len(sets), np.inf), entries, gain=worth[sets])

        relaxed, program = LinearProgram(prices.solver), LinearProgram(prices.solver)
        for one in (relaxed, program):
            one.add_rows(np.full(len(limits), -np.inf), limits)
        gain, added = worth, np.zeros(len(worth), bool)
        while len(new := np.flatnonzero((gain > 1e-9) & ~added)):
            new = new[np.argsort(-gain[new], kind="stable")[: tuning.MAX_PRICED_SETS // 10]]
            added[new] = True
            add(relaxed, new)
            duals = np.maximum(relaxed.solve(prices.deadline).duals, 0.0)
            gain = worth - uses @ duals
        ceiling = duals @ limits + max(gain.max(), 0.0) * self._mesh.channel_count
        if ceiling <= goal:
            return PricingResult([], ceiling / scale)
        # A mode with any other set weighs no more than the goal.
        candidates = np.flatnonzero(ceiling + gain > goal)
        program.make_integer(add(program, candidates))
        program.set_option("mip_rel_gap", 1e-8)
        # A clearly heavier mode suffices; only the last call must prove anything.
        program.set_option("objective_target", -1.002 * goal)
        solution = program.solve(prices.deadline)
        mode: list[int] = []
        channels = [iter(group.channels) for group in self._groups]
        for number in np.repeat(candidates, np.rint(solution.values).astype(int)).tolist():
            n = owner[number]
            mode += self._groups[n].pairs(options[n].lanes[number - owner.searchsorted(n)], next(channels[n]))
        heaviest = max(min(solution.ceiling, ceiling), goal) if not math.isnan(solution.ceiling) else ceiling
        return PricingResult([tuple(sorted(mode))] if solution.objective > goal else [], heaviest / scale)
