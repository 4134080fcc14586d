"""The relaxed program under summed power: each channel shares its own time among link sets.

Radios limit only a node's total airtime, not each moment's. So with all link sets the optimum is an upper bound, which
modes usually reach.
"""

import math
from collections.abc import Callable

import numpy as np

from fairmesh.interference.link_sets import ChannelGroup, SearchEffort
from fairmesh.interference.mesh import Floats, Indexes, Mesh, Mode
from fairmesh.planning import tuning
from fairmesh.planning.deadline import Deadline
from fairmesh.planning.programs.modes import ModeProgram, Schedule
from fairmesh.planning.programs.solver import NoSolution, Solution
from fairmesh.planning.programs.traffic import LpModel


class LinkSetProgram(ModeProgram):
    """A column is a link set's time on the channels of one group, written as a mode on the group's first channel.

    Channel time, for each group:       Σ time(its sets) ≤ its channels
    Radio limit, for each radio group:  Σ time(the sets that use it) ≤ its radios
    """

    def __init__(self, mesh: Mesh, solver: str, groups: list[ChannelGroup]) -> None:
        super().__init__(mesh, solver, [0] * mesh.lane_count)
        self._groups = groups
        self._channel_rows = self._lp.add_rows([-np.inf] * len(groups), [len(group.channels) for group in groups])
        self._group_of = {channel: number for number, group in enumerate(groups) for channel in group.channels}
        self._radio_rows = self._lp.add_rows(np.full(len(mesh.radio_groups), -np.inf), mesh.group_radios)
        self._rng = np.random.default_rng(0)
        self._model = LpModel([])
        self.search_until = Deadline()
        """After this, solves make do with the link sets at hand."""
        self.min_gain = 0.0
        """Where link sets are not all listed, the search for more ends once it gains less than this share."""
        self.on_round: Callable[[], None] = lambda: None

    def add_sets_of(self, modes: list[Mode]) -> None:
        count = self.mesh.channel_count
        first = {channel: self._groups[number].channels[0] for channel, number in self._group_of.items()}
        self.add_modes(
            tuple(pair - channel + first[channel] for pair in mode if pair % count == channel)
            for mode in modes
            for channel in sorted({pair % count for pair in mode})
        )

    def _limit_entries(self, modes: list[Mode], columns: Indexes, lanes: Indexes) -> tuple[Indexes, Indexes]:
        mesh = self.mesh
        channel_rows = self._channel_rows[[self._group_of[mode[0] % mesh.channel_count] for mode in modes]]
        rows = [channel_rows, self._radio_rows[mesh.group_a[lanes]], self._radio_rows[mesh.group_b[lanes]]]
        return np.concatenate([np.arange(len(modes)), columns, columns]), np.concatenate(rows)

    def follow(self, model: LpModel) -> None:
        super().follow(model)
        self._model = model

    def solve(self, deadline: Deadline) -> Solution:
        """Add link sets while they help. The ceiling is infinite unless every link set was considered."""
        try:
            super().solve(deadline)
        except NoSolution:
            with self.dropping_allowed():
                super().solve(deadline)
                self._improve(deadline)
            self.follow(self._model)
            self.solve_easing(deadline)
        ceiling = self._improve(deadline)
        return self.solution._replace(ceiling=ceiling)

    def _improve(self, deadline: Deadline) -> float:
        is_complete = all(group.is_complete for group in self._groups)
        ceiling, values = math.inf, [self.solution.objective]
        while not self._is_late():
            self.on_round()
            added, headroom = self._add_best_sets()
            if is_complete:
                ceiling = min(ceiling, values[-1] + headroom)
            earlier = values[-1 - tuning.SET_ROUNDS_WATCHED] if len(values) > tuning.SET_ROUNDS_WATCHED else -math.inf
            if not added if is_complete else values[-1] - earlier <= self.min_gain * abs(values[-1]):
                break
            values.append(self.solve_easing(deadline).objective)
        return ceiling

    def _is_late(self) -> bool:
        return self.search_until.passed

    def _lane_prices(self) -> tuple[Floats, Floats]:
        """Return each lane's price per Mb/s, and the price of its two radios. A last entry stands for padding."""
        mesh, radio_price = self.mesh, np.maximum(self.solution.duals[self._radio_rows], 0.0)
        cost = radio_price[mesh.group_a] + radio_price[mesh.group_b]
        return np.append(self.link_prices()[mesh.lane_link], 0.0), np.append(cost, 0.0)

    def _add_best_sets(self) -> tuple[int, float]:
        """Return how many sets were new, and the most that the known ones could gain."""
        price, cost = self._lane_prices()
        min_gain = tuning.CLOSED_GAP * max(abs(self.solution.objective), 1e-2) / self.mesh.channel_count / 4
        new, headroom = [], 0.0
        for group, time_price in zip(self._groups, self.solution.duals[self._channel_rows].clip(0.0), strict=True):
            if not group.is_complete and not self._is_late():
                group.search(price, cost, SearchEffort(*tuning.SET_SEARCH_EFFORT), self._rng, self._is_late)
            gain = group.sets.worth(price, cost) - time_price
            headroom += len(group.channels) * max(gain.max(), 0.0)
            rows = np.flatnonzero(gain > min_gain)
            rows = rows[np.argsort(-gain[rows], kind="stable")]
            # The best set of each lane: the best of all are mostly variants of one.
            first_seen = np.unique(group.sets.lanes[rows], return_index=True)[1] // group.sets.lanes.shape[1]
            rows = rows[np.unique(first_seen)[: tuning.MAX_NEW_SETS]]
            new += [group.pairs(lanes, group.channels[0]) for lanes in group.sets.lanes[rows]]
        return self.add_modes(new), headroom

    def schedule(self) -> Schedule:
        """Run the solution's link sets side by side, as radios allow. The time may add up to somewhat more than 1."""
        mesh, count = self.mesh, self.mesh.channel_count
        (shares,) = self.schedules()
        left = np.array([share for share, _ in shares])
        uses = np.zeros((len(shares), len(mesh.group_radios)))
        for row, (_, pairs) in zip(uses, shares, strict=True):
            row[[end for pair in pairs for end in mesh.lane_radio_groups[pair // count]]] = 1
        on = np.array([pairs[0] % count for _, pairs in shares])
        schedule = []
        while (left > 1e-9).any():
            # The radios with most work left go first.
            urgency = (uses * (left @ uses / mesh.group_radios) ** 4).sum(axis=1) + left * 1e-3
            spare = np.array(mesh.group_radios, float)
            chosen, mode = list[int](), list[int]()
            for group in self._groups:
                for channel in group.channels:
                    taken = np.bincount(chosen, minlength=len(left))
                    able = (on == group.channels[0]) & (left > 1e-9) & ~uses[:, spare < 1].any(axis=1)
                    if able.any():
                        chosen.append(best := int(np.argmax(np.where(able, urgency / (1 + taken), -1))))
                        spare -= uses[best]
                        mode += [pair - group.channels[0] + channel for pair in shares[best][1]]
            taken = np.bincount(chosen, minlength=len(left))
            share = float((left[chosen] / taken[chosen]).min())
            left -= share * taken
            schedule.append((share, tuple(sorted(mode))))
        return schedule
