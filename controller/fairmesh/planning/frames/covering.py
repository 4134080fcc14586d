"""Build a frame under summed power: route the traffic, move cells until each link supplies its flow, and route again."""

from collections.abc import Sequence

import numpy as np

from fairmesh.interference.cliques import Cliques
from fairmesh.interference.mesh import Floats, Mesh, Mode
from fairmesh.interference.power_table import PowerTable, Trial
from fairmesh.planning import tuning
from fairmesh.planning.deadline import Deadline
from fairmesh.planning.frames.builder import FrameKeeper, FrameTarget
from fairmesh.planning.tuning import KeptShares

_COVERED_MBPS = 1e-6


class CoveringSearch(FrameKeeper):
    """Each step gives a link that is short its best place. A link that stays short weighs more, until it displaces others.

    Needs and supplies are in Mb/s summed over the slots.
    """

    def __init__(self, mesh: Mesh, slot_count: int, solver: str, target: FrameTarget) -> None:
        super().__init__(mesh, slot_count, Cliques(mesh), solver, target)
        assert mesh.rates
        self._table = PowerTable(mesh, mesh.rates, slot_count)
        self._rng = np.random.default_rng(0)
        best_mbps = np.zeros(mesh.link_count)
        np.maximum.at(best_mbps, mesh.lane_link, mesh.lane_mbps)
        self._first_weight = np.append(1 / best_mbps, 0.0)
        self._weight = self._first_weight.copy()
        self._need_mbps = np.zeros(mesh.link_count + 1)
        self._lanes_of = np.split(
            np.argsort(mesh.lane_link, kind="stable"), np.cumsum(np.bincount(mesh.lane_link))[:-1]
        )
        self._favoured = np.zeros(mesh.lane_count)

    def start_from(self, modes: Sequence[Mode], airtime: Floats | None = None) -> None:
        """Take these slots. The next round stays close to them, or to this airtime per lane."""
        self._table.load(modes)
        self._favoured = self._table.airtime() if airtime is None else airtime
        self._route(Deadline())

    def round(self, share: float, steps: int, deadline: Deadline) -> bool:
        """Aim for this share of the target. Return whether every link got what that needs."""
        mesh, program, table = self._mesh, self._sizing_program, self._table
        program.follow(self.target.lp_model(KeptShares(share, share)))
        program.favour(self._favoured)
        cost = self._weight[mesh.lane_link] * mesh.lane_mbps
        # A trickle over a new link takes a whole cell.
        cost = np.where(self._favoured > 0, cost, cost + tuning.NEW_LINK_COST * cost.max())
        program.charge_airtime(tuning.AIRTIME_COST * cost / cost.mean())
        program.solve(deadline, find_cliques=False)
        self._need_mbps[:-1] = np.abs(program.traffic().flow_mbps) * self.slot_count
        for _ in range(steps):
            deadline.check()
            short = np.flatnonzero(self._need_mbps - table.link_mbps > _COVERED_MBPS)
            if not len(short):
                break
            link = short[self._rng.integers(len(short))]
            if not self._serve(link):
                self._weight[link] *= tuning.SHORT_LINK_GROWTH
        self._weight = (
            self._first_weight * (self._weight / np.maximum(self._first_weight, 1e-300)) ** tuning.WEIGHT_MEMORY
        )
        self._favoured = table.airtime()
        self._route(deadline)
        return not (self._need_mbps - table.link_mbps > _COVERED_MBPS).any()

    def _gain(self, links: np.ndarray | int, change_mbps: Floats) -> Floats:
        """Return the worth of a change in supply. A surplus counts a little, since later routes can use it."""
        short_mbps = self._need_mbps[links] - self._table.link_mbps[links]
        mended_mbps = np.maximum(short_mbps, 0.0) - np.maximum(short_mbps - change_mbps, 0.0)
        return np.asarray(
            self._weight[links] * (mended_mbps + tuning.SURPLUS_WORTH * change_mbps * (self._need_mbps[links] > 0))
        )

    def _serve(self, link: int) -> bool:
        """Make the best move for the link, if any gains."""
        table, count = self._table, self._mesh.channel_count
        lanes = self._lanes_of[link]
        lane = int(lanes[self._rng.integers(len(lanes))])
        trial = table.trial(lane, table.places_of(lane), tuning.MAX_EVICTIONS)
        links, old_mbps = table.lane_link[trial.lanes], table.mbps[trial.places]
        is_own = links == link
        gain = (self._gain(links, (trial.mbps - old_mbps) * ~is_own)).sum(axis=2)
        gain += self._gain(link, trial.own_mbps - (old_mbps * is_own).sum(axis=1))
        losses = self._radio_losses(lane, link, trial)
        gain -= sum(loss for loss, _ in losses)
        gain[trial.own_mbps == 0] = -np.inf
        gain += self._rng.random(gain.shape) * 1e-6
        option, row = np.unravel_index(gain.argmax(), gain.shape)
        if gain[option, row] <= 2e-6:
            return False
        place = trial.places[row : row + 1]
        slot, nothing = int(place[0]) // count, table.rates.nothing
        table.put(place, np.where(trial.mbps[option, row] > 0, trial.lanes[row], nothing)[None])
        for end, (_, cheapest) in zip(table.lane_groups[lane], losses, strict=True):
            if not table.spare_radios[slot, end]:
                channel, member = divmod(int(cheapest[slot]), table.lanes.shape[1])
                other = np.array([slot * count + channel])
                gone = trial_lanes = table.lanes[other]
                table.put(other, np.where((table.lane_groups[gone] == end).any(axis=2), nothing, trial_lanes))
        table.put(place, np.append(table.lanes[place], lane)[None])
        return True

    def _radio_losses(self, lane: int, link: int, trial: Trial) -> list[tuple[Floats, np.ndarray]]:
        """For each end: by place, the loss from freeing a radio on another channel; by slot, the cell that would go."""
        table, slots = self._table, trial.places // self._mesh.channel_count
        found = []
        for end in table.lane_groups[lane]:
            groups = table.lane_groups[table.lanes]
            is_there = (groups[..., 0] == end) | (groups[..., 1] == end)
            loss = np.full(table.lanes.shape, np.inf)
            links = table.lane_link[table.lanes[is_there]]
            # Moving the link from one channel to another gains nothing.
            loss[is_there] = np.where(links == link, np.inf, -self._gain(links, -table.mbps[is_there]))
            by_slot = loss.reshape(self.slot_count, -1)
            # A member at the same node is evicted anyway, which frees its radio.
            lacks = (table.spare_radios[slots, end] == 0) & ~is_there[trial.places].any(axis=1)
            found.append((np.where(lacks, by_slot.min(axis=1)[slots], 0.0), by_slot.argmin(axis=1)))
        return found

    def _route(self, deadline: Deadline) -> None:
        program, airtime = self._routing_program, self._table.airtime()
        changed = np.flatnonzero(airtime != program.reserved)
        program.reserve(changed, airtime[changed])
        program.solve_as_it_stands(deadline)
        self._consider(program.traffic(), airtime, self._table.modes)
