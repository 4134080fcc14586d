"""Build a frame under summed power: route the traffic, move cells until each link supplies its flow, and repeat."""

from collections.abc import Sequence

import numpy as np

from fairmesh.interference.cliques import Cliques
from fairmesh.interference.mesh import Floats, Indexes, Mesh, Mode
from fairmesh.interference.power_table import PowerTable
from fairmesh.planning import tuning
from fairmesh.planning.deadline import Deadline
from fairmesh.planning.frames.builder import FrameKeeper, FrameTarget, RawFrame
from fairmesh.planning.tuning import KeptShares

_COVERED_MBPS = 1e-6
_TIE = 1e-6


class CoveringSearch(FrameKeeper):
    """Each step gives a link that is short its best place. One that stays short weighs more, and displaces others.

    Needs and supplies are in Mb/s, summed over the slots. Arrays by link have a last entry for the table's padding.
    """

    def __init__(self, mesh: Mesh, slot_count: int, solver: str, target: FrameTarget) -> None:
        super().__init__(mesh, slot_count, Cliques(mesh), solver, target)
        self._table = PowerTable(mesh, slot_count)
        self._rng = np.random.default_rng(0)
        by_link = np.argsort(mesh.lane_link, kind="stable")
        self._lanes_of = np.split(by_link, np.cumsum(np.bincount(mesh.lane_link))[:-1])
        self._cells_per_mbps = np.array([*(1 / mesh.lane_mbps[lanes].max() for lanes in self._lanes_of), 0.0])
        self._urgency = np.ones(mesh.link_count + 1)
        self._need_mbps = np.zeros(mesh.link_count + 1)
        self._favoured = np.zeros(mesh.lane_count)

    def start_from(self, modes: Sequence[Mode], airtime: Floats) -> None:
        """Take these slots. The next round's routes stay close to this airtime per lane."""
        self._table.load(modes)
        self._favoured = airtime
        self._urgency[:] = 1
        self._route(Deadline())

    def round(self, share: float, deadline: Deadline) -> None:
        """Aim for this share of the target."""
        mesh, program, table = self._mesh, self._sizing_program, self._table
        program.follow(self.target.lp_model(KeptShares(share, share)))
        program.favour(self._favoured)
        cost = (self._urgency * self._cells_per_mbps)[mesh.lane_link] * mesh.lane_mbps
        # Even a trickle over a new link takes a whole cell.
        cost = np.where(self._favoured > 0, cost, cost + cost.max())
        program.charge_airtime(tuning.AIRTIME_COST * cost / cost.mean())
        program.solve(deadline, find_cliques=False)
        self._need_mbps[:-1] = np.abs(program.traffic().flow_mbps) * self.slot_count
        steps = np.clip(2 * len(mesh.routers), *tuning.COVERING_STEPS)
        for _ in range(min(steps, len(mesh.routers) * self.slot_count // 10 + 1)):
            short = np.flatnonzero(self._need_mbps - table.link_mbps > _COVERED_MBPS)
            if not len(short) or deadline.passed:
                break
            link = short[self._rng.integers(len(short))]
            if not self._serve(link):
                self._urgency[link] = min(self._urgency[link] * tuning.URGENCY_GROWTH, tuning.MAX_URGENCY)
        self._urgency **= tuning.URGENCY_MEMORY
        self._favoured = table.airtime()
        self._route(Deadline())

    def tidied(self) -> RawFrame:
        """Return the best frame without the links that carry nothing, which only disturb."""
        modes, traffic = self.best
        has_flow, count = (traffic.flow_mbps != 0)[self._mesh.lane_link].tolist(), self._mesh.channel_count
        return RawFrame([tuple(pair for pair in mode if has_flow[pair // count]) for mode in modes], traffic)

    def _gain(self, links: Indexes | int, change_mbps: Floats) -> Floats:
        """Return the worth of a change in supply. A surplus counts a little, since later routes can use it."""
        need_mbps = self._need_mbps[links]
        short_mbps = need_mbps - self._table.link_mbps[links]
        mended_mbps = np.maximum(short_mbps, 0.0) - np.maximum(short_mbps - change_mbps, 0.0)
        mended_mbps += tuning.SURPLUS_WORTH * change_mbps * (need_mbps > 0)
        return np.asarray((self._urgency * self._cells_per_mbps)[links] * mended_mbps)

    def _serve(self, link: int) -> bool:
        """Make the best move for the link. Return False if none gains."""
        table, lanes = self._table, self._lanes_of[link]
        lane = int(lanes[self._rng.integers(len(lanes))])
        places = table.places_of(lane)
        if len(places) > tuning.MAX_PLACES_TRIED:
            places = self._rng.choice(places, tuning.MAX_PLACES_TRIED, replace=False)
        trial = table.trial(lane, places, tuning.MAX_EVICTIONS)
        links, old_mbps = table.lane_link[trial.lanes], table.mbps[places]
        is_own = links == link
        gain = self._gain(links, (trial.mbps - old_mbps) * ~is_own).sum(axis=2)
        gain += self._gain(link, trial.own_mbps - (old_mbps * is_own).sum(axis=1))
        ends = table.lane_groups[lane].tolist()
        losses = [self._radio_losses(end, link) for end in ends]
        slots = places // self._mesh.channel_count
        for end, loss in zip(ends, losses, strict=True):
            # A member at the same node is evicted anyway, which frees its radio.
            lacks_radio = (table.spare_radios[slots, end] == 0) & ~table.uses(end, places).any(axis=1)
            gain -= np.where(lacks_radio, loss.min(axis=1)[slots], 0.0)
        gain = np.where(trial.own_mbps > 0, gain + self._rng.random(gain.shape) * _TIE, -np.inf)
        option, row = np.unravel_index(gain.argmax(), gain.shape)
        if gain[option, row] <= 2 * _TIE:
            return False
        place, slot = int(places[row]), int(slots[row])
        table.evict(place, trial.mbps[option, row] == 0)
        for end, loss in zip(ends, losses, strict=True):
            if not table.spare_radios[slot, end]:
                other = slot * self._mesh.channel_count + int(loss[slot].argmin())
                table.evict(other, table.uses(end, other))
        table.put(np.array([place]), np.append(table.lanes[place], lane)[None])
        return True

    def _radio_losses(self, group: int, link: int) -> Floats:
        """Return, by slot and channel, the loss from evicting the cell that has one of the group's radios."""
        table = self._table
        places, members = np.nonzero(table.uses(group, slice(None)))
        links = table.lane_link[table.lanes[places, members]]
        loss = np.full(len(table.lanes), np.inf)
        # Moving the link itself from one channel to another is not tried.
        loss[places] = np.where(links == link, np.inf, -self._gain(links, -table.mbps[places, members]))
        return loss.reshape(self.slot_count, -1)

    def _route(self, deadline: Deadline) -> None:
        program, airtime = self._routing_program, self._table.airtime()
        changed = np.flatnonzero(airtime != program.reserved)
        program.reserve(changed, airtime[changed])
        program.solve_as_it_stands(deadline)
        self._consider(program.traffic(), airtime, self._table.modes)
