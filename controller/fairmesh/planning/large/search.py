"""Rounds of routing and packing: first for the lowest level, and then for the routers that can have more."""

import time

import numpy as np
from numpy.typing import NDArray

from fairmesh.interference.mesh import Floats
from fairmesh.planning import tuning
from fairmesh.planning.deadline import Deadline
from fairmesh.planning.frames.builder import RawFrame
from fairmesh.planning.job import PlanSearch
from fairmesh.planning.large.ceiling import Ceiling
from fairmesh.planning.large.flows import fair_traffic, links_from
from fairmesh.planning.large.network import Network
from fairmesh.planning.large.packing import Packer
from fairmesh.planning.large.routing import Routing


class FrameSearch:
    """Its own best frame may be one that the job does not want yet, such as one with only the lowest level served."""

    def __init__(self, job: PlanSearch, network: Network, repaired: RawFrame | None = None) -> None:
        self._job, self._network = job, network
        self.routing = Routing(network)
        self._slot_count = len(job.best.modes) if job.best else job.policy.slots
        # A frame too long for the memory repeats a shorter one.
        places = network.air.nowhere * network.air.colours.count * self._slot_count
        self._repeats = min(-(-places // tuning.MAX_TABLE_PLACES), self._slot_count)
        self._packer = Packer(network, self._slot_count // self._repeats)
        self._least_mbps = np.zeros(network.sink + 1)
        self.best: RawFrame | None = None
        self.repaired = repaired
        """The frame in force, mended. Only a frame that beats it by the policy's margin replaces it."""
        self._offer_at_s = 0.0

    def repair(self, deadline: Deadline) -> None:
        """Give the routers what the frame in force gave them, moving few of its cells."""
        job, network, packer = self._job, self._network, self._packer
        previous = job.previous_frame
        if job.previous is None or previous is None or len(previous.modes) != packer.table.slot_count:
            return
        before = fair_traffic(network, previous.airtime)
        packer.load(previous.modes, before.flow_mbps)
        had_mbps = network.by_node(before.bandwidth_mbps)
        # A router that is new, or has lost a link, is due the lowest level of the last plan.
        planned = job.previous.ideal.bandwidth_mbps
        planned_mbps = np.array([planned.get(job.mesh.node_ids[n], np.inf) for n in job.mesh.routers])
        floor_mbps = network.at_level(network.level_of(planned_mbps))
        sent_mbps = np.maximum(had_mbps, floor_mbps * (had_mbps < 0.9 * floor_mbps))
        lane_mbps = previous.airtime * network.mesh.lane_mbps
        shares = network.shares_of(before.flow_mbps, lane_mbps)
        if (is_short := sent_mbps > had_mbps).any():
            self._route(sent_mbps, sent_mbps, True, deadline)
            needs_route = is_short | (network.total_at(network.source, shares) == 0)
            shares += self.routing.split.shares * needs_route[network.source]
        self.repaired, split = self._routed(), self.routing.split._replace(shares=shares)
        # Vacant places come first. Evictions spread far, so they are only for a router that is still well short.
        for pinned in (before.flow_mbps != 0, None) if previous.lost_cells or is_short.any() else ():
            packer.pack(sent_mbps, split, deadline, pinned, tuning.REPAIR_EFFORT)
            if job.beats((framed := self._routed()).traffic.bandwidth_mbps, self.repaired.traffic.bandwidth_mbps):
                self.repaired = framed
            if (network.by_node(self.repaired.traffic.bandwidth_mbps) >= tuning.GOOD_REPAIR * floor_mbps).all():
                break
        job.consider(self.repaired)

    def raise_floor(self, ceiling: Ceiling, deadline: Deadline) -> None:
        """Aim a step above the best level so far, and halve the step once it has failed for long enough."""
        network, reached, failures, step = self._network, 0.0, 0, tuning.FIRST_LEVEL_STEP
        aim = tuning.FIRST_AIM * ceiling.level
        if self.repaired:
            aim = max(aim, network.level_of(self.repaired.traffic.bandwidth_mbps))
        while not deadline.passed:
            aim = min(aim, ceiling.level)
            sent_mbps = network.at_level(aim)
            self._route(sent_mbps, sent_mbps, True, deadline)
            if not reached and self.routing.peak_load > tuning.HOPELESS_LOAD and not deadline.passed:
                aim *= 0.98 / min(self.routing.peak_load, 2)
                continue
            framed = self._packed(sent_mbps, deadline)
            level = network.level_of(framed.traffic.bandwidth_mbps)
            if level > reached:
                reached, self.best = level, framed
            self._offer("filling slots")
            if reached > ceiling.level * tuning.CLOSE_TO_CEILING:
                break
            if level > aim * (1 - step / 3):
                aim, failures = max(aim, reached) * (1 + step), 0
                continue
            ceiling.tighten(deadline, self.routing.dearest_routers, reached, 1)
            failures += 1
            if aim < reached * (1 + 1.5 * tuning.LAST_LEVEL_STEP):
                if failures > tuning.LAST_PATIENCE_PER_GAP * (1 - reached / ceiling.level):
                    break
            elif failures >= tuning.LEVEL_PATIENCE:
                aim, failures = (min(aim, ceiling.level) + reached) / 2, 0
                step = np.clip(aim / max(reached, aim / 2) - 1, tuning.LAST_LEVEL_STEP, step)
                if aim < 1e-3 * ceiling.level:
                    break

    def share_spare(self, exponent: float, floor_mbps: Floats, deadline: Deadline, keep: bool = False) -> None:
        """Raise the routers above the floor: level by level if `exponent` is negative, and else the cheapest first.

        With `keep`, the floor comes before fairness when frames are routed.
        """
        job, network = self._job, self._network
        secured_mbps, is_fair = floor_mbps, exponent < 0
        self._least_mbps = floor_mbps * keep
        level = max(network.level_of(floor_mbps[network.mesh.routers]), 1e-3 * network.top_level) if is_fair else np.inf
        is_held, idle_rounds, careful_rounds = np.zeros(network.sink + 1, bool), 0, 0
        if self.best:
            self._packer.load(self._own_slots(self.best), self.best.traffic.flow_mbps)
        while idle_rounds < tuning.MAX_IDLE_SPARE_ROUNDS and not deadline.passed:
            level, started_s = level * tuning.LEVEL_GROWTH, time.perf_counter()
            most_mbps = np.maximum(np.minimum(network.at_level(min(level, 1e300)), network.most_mbps), secured_mbps)
            sent_mbps = self._route(secured_mbps, np.where(is_held, secured_mbps, most_mbps), is_fair, deadline)
            old = self.best
            flow_mbps = old.traffic.flow_mbps if old else np.zeros(network.mesh.link_count)
            # The cells of routers that no longer rise stay in place, unless they seem to be in everybody's way.
            stays = (secured_mbps > 0) & (sent_mbps <= 1.01 * secured_mbps) & (idle_rounds % 2 == 0)
            # Evictions need time to settle, and a round that is cut short would be lost.
            is_careful = careful_rounds > 0 or deadline.left_s < 6 * (time.perf_counter() - started_s)
            pinned = flow_mbps != 0 if is_careful else links_from(network, flow_mbps, stays)
            aims_mbps = sent_mbps, (sent_mbps + secured_mbps) / 2
            new, sent_mbps, fallen = self._packed_above(floor_mbps, aims_mbps, pinned, deadline)
            # Once evictions have cost a router its floor, they spare every cell in use for a while.
            is_held, careful_rounds = is_held | fallen, tuning.CAREFUL_ROUNDS if fallen.any() else careful_rounds - 1
            mbps = new.traffic.bandwidth_mbps
            idle_rounds += 1
            if old is None or job.beats(mbps, old.traffic.bandwidth_mbps):
                if old is None or mbps.sum() > old.traffic.bandwidth_mbps.sum() * (1 + tuning.MIN_SPARE_GAIN):
                    idle_rounds = 0
                self.best = new
                if is_fair:
                    secured_mbps = np.maximum(floor_mbps, np.minimum(network.by_node(mbps), sent_mbps))
            self._offer("sharing spare airtime")

    def finish(self) -> None:
        self._offer_at_s = 0.0
        self._offer("sharing spare airtime")

    def _route(self, least_mbps: Floats, most_mbps: Floats, is_fair: bool, deadline: Deadline) -> Floats:
        """Where a routing is slow beside the time that is left, a round gets fewer."""
        count = tuning.ROUTINGS_IN_A_ROUND if len(self.routing.arcs) else tuning.FIRST_ROUTINGS
        until = deadline.part(tuning.SHARE_OF_TIME_FOR_ROUTINGS * count)
        for _ in range(count):
            sent_mbps = self.routing.carry(least_mbps, most_mbps, is_fair, deadline)
            if until.passed:
                break
        return sent_mbps

    def _packed(self, sent_mbps: Floats, deadline: Deadline, pinned: NDArray[np.bool_] | None = None) -> RawFrame:
        strain = self._packer.pack(sent_mbps, self.routing.split, deadline, pinned)
        # Cells that wait behind pinned ones say little about how much a place can hold.
        self.routing.heed(*(part * (1 if pinned is None else 0.1) for part in strain))
        return self._routed()

    def _packed_above(
        self, floor_mbps: Floats, aims_mbps: tuple[Floats, ...], pinned: NDArray[np.bool_], deadline: Deadline
    ) -> tuple[RawFrame, Floats, NDArray[np.bool_]]:
        """Pack for the first aim that costs no router its floor, or else for the last around the best frame's cells.

        Return the frame, its aim, and the routers that had fallen if every aim failed.
        """
        for aim_mbps in aims_mbps:
            new = self._packed(aim_mbps, deadline, pinned)
            fallen = self._network.by_node(new.traffic.bandwidth_mbps) < floor_mbps * tuning.KEPT_FLOOR
            if not (self.best and fallen.any()):
                return new, aim_mbps, np.zeros_like(fallen)
        assert self.best
        flow_mbps = self.best.traffic.flow_mbps
        self._packer.load(self._own_slots(self.best), flow_mbps)
        return self._packed(aim_mbps, deadline, flow_mbps != 0), aim_mbps, fallen

    def _routed(self) -> RawFrame:
        packer, repeats = self._packer, self._repeats
        cell_share = repeats / self._slot_count
        traffic = fair_traffic(self._network, packer.table.counts.astype(float) * cell_share, self._least_mbps)
        modes = [mode for mode in packer.modes_for(traffic, cell_share) for _ in range(repeats)]
        return RawFrame(modes + [()] * (self._slot_count - len(modes)), traffic)

    def _own_slots(self, framed: RawFrame) -> list[tuple[int, ...]]:
        return framed.modes[:: self._repeats][: self._packer.table.slot_count]

    def _offer(self, stage: str) -> None:
        """Hand the job the best frame, but spend most of the time on the search, not on early plans."""
        job, best, started_s = self._job, self.best, time.perf_counter()
        if best and started_s >= self._offer_at_s:
            mbps = best.traffic.bandwidth_mbps
            if not self.repaired or job.beats(mbps, self.repaired.traffic.bandwidth_mbps, job.policy.margin):
                job.consider(best)
            self._offer_at_s = started_s + (time.perf_counter() - started_s) / tuning.SHARE_OF_TIME_TO_PUBLISH
        gap = None
        if job.best and job.proven_bound_mbps and job.allocator.spare_exponent is not None:
            gap = max(1 - job.merit(job.best.traffic.bandwidth_mbps)[0] / job.proven_bound_mbps, 0.0)
        job.on_progress(stage, gap)
