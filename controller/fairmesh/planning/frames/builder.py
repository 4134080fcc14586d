"""Build a frame: round each lane's airtime to whole slots, pack them, and route again over what was packed."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fairmesh.interference.cliques import Cliques
from fairmesh.interference.mesh import Floats, Mesh, Mode
from fairmesh.interference.slot_table import SlotTable
from fairmesh.model.bitsets import to_flags
from fairmesh.planning import tuning
from fairmesh.planning.deadline import Deadline
from fairmesh.planning.frames.packing import ejection_search, first_fit
from fairmesh.planning.frames.rounding import Counts, aligned, by_largest_remainder, whole_modes, whole_slots
from fairmesh.planning.policies.problem import weight_unit
from fairmesh.planning.programs.airtime import AirtimeProgram
from fairmesh.planning.programs.modes import ModeProgram
from fairmesh.planning.programs.traffic import NOTHING_MBPS, LpModel, Traffic
from fairmesh.planning.tuning import KeptShares


def levels_of(mesh: Mesh, mbps: Floats) -> Floats:
    """Bandwidth over weight, for the routers that want anything."""
    wanting = np.array(mesh.demand_mbps)[mesh.routers] > 0
    return np.asarray((mbps / np.array(mesh.weight)[mesh.routers])[wanting])


class FrameTarget:
    """The ideal bandwidths that a frame should keep. Guard time is left out, and `usable` scales for it later."""

    def __init__(self, mesh: Mesh, ideal_mbps: Floats, usable: float) -> None:
        self.ideal_mbps = ideal_mbps
        self.usable = usable
        level = levels_of(mesh, ideal_mbps).min()
        self._is_fair = bool(level * weight_unit([mesh.weight[router] for router in mesh.routers]) > 1e-9)
        self.floor_mbps = np.minimum(ideal_mbps, level * np.array(mesh.weight)[mesh.routers])
        # Guard time slows radios, not demands or uplinks: those can be met in full where there is airtime to spare.
        self.max_share = 1 / usable if any(np.isfinite(mesh.uplink_mbps[n]) for n in mesh.gateways) else 1.0
        satisfied = ideal_mbps >= np.array(mesh.demand_mbps)[mesh.routers] - NOTHING_MBPS
        self._ceiling_mbps = ideal_mbps * np.where(satisfied, 1 / usable, self.max_share)

    def mbps_at(self, shares: KeptShares) -> Floats:
        """Return the least bandwidths that keep these shares."""
        return np.asarray(np.maximum(self.floor_mbps * shares.of_floor, self.ideal_mbps * shares.of_ideal))

    def lp_model(self, cap: KeptShares | None = None) -> LpModel:
        """Maximise the lowest level, then an equal share of each router's ideal, then the mean."""
        ceiling_mbps = self.mbps_at(cap) if cap else self._ceiling_mbps
        model = LpModel([(0.0, mbps) for mbps in ceiling_mbps.tolist()])
        of_floor, of_ideal = model.add_variable(0.0, self.max_share), model.add_variable(0.0, self.max_share)
        for number, (floor, ideal) in enumerate(zip(self.floor_mbps.tolist(), self.ideal_mbps.tolist(), strict=True)):
            if floor > NOTHING_MBPS:
                model.add_row([number, of_floor], [1.0, -floor], (0.0, np.inf))
            if ideal > floor + NOTHING_MBPS:
                model.add_row([number, of_ideal], [1.0, -ideal], (0.0, np.inf))
            model.objective[number] = tuning.MEAN_WEIGHT / max(ideal, 1e-3)
        count = len(self.ideal_mbps)
        model.objective |= {of_ideal: tuning.IDEAL_WEIGHT * count, of_floor: tuning.FLOOR_WEIGHT * count}
        return model

    def kept(self, mbps: Floats) -> KeptShares:
        def share(of: Floats) -> float:
            return float(np.min(mbps[of > NOTHING_MBPS] / of[of > NOTHING_MBPS], initial=1.0))

        return KeptShares(share(self.floor_mbps), share(self.ideal_mbps))

    def score(self, mbps: Floats) -> tuple[float, float]:
        """Rank a frame as `lp_model` does, except that one which starves no router always wins."""
        of_floor, of_ideal = self.kept(mbps)
        wanted = self.ideal_mbps > NOTHING_MBPS
        mean = float(np.sum(mbps[wanted] / self.ideal_mbps[wanted])) / len(mbps)
        value = tuning.FLOOR_WEIGHT * of_floor + tuning.IDEAL_WEIGHT * of_ideal + tuning.MEAN_WEIGHT * mean
        return not self.starves(mbps), value

    def starves(self, mbps: Floats) -> bool:
        """Whether a fair allocation has left a router with nothing."""
        return self._is_fair and self.kept(mbps).of_ideal < 1e-6


class RawFrame(NamedTuple):
    """A frame before its slots are ordered and its radios assigned."""

    modes: list[Mode]
    """The mode of each slot."""
    traffic: Traffic
    """The traffic as if slots had no guard time."""


class FrameKeeper:
    """Routes over the frames that a search tries, and keeps the best."""

    def __init__(self, mesh: Mesh, slot_count: int, cliques: Cliques, solver: str, target: FrameTarget) -> None:
        self.target = target
        self.slot_count = slot_count
        self._mesh = mesh
        self._solver = solver
        self._cliques = cliques
        self._model = target.lp_model()
        self._best_score = (-1.0, 0.0)
        self.best = RawFrame([()] * slot_count, Traffic(np.zeros(len(mesh.routers)), np.zeros(mesh.link_count)))
        self.kept = KeptShares(0.0, 0.0)

    @cached_property
    def _sizing_program(self) -> AirtimeProgram:
        return AirtimeProgram(self._mesh, self._solver, self._cliques, self.target.usable)

    @cached_property
    def _routing_program(self) -> AirtimeProgram:
        program = AirtimeProgram(self._mesh, self._solver, Cliques(self._mesh), self.target.usable, closed=True)
        program.charge_airtime(tuning.AIRTIME_COST)
        program.follow(self._model)
        return program

    def _consider(self, traffic: Traffic, airtime: Floats, modes: Callable[[], list[Mode]]) -> None:
        mesh = self._mesh
        # The solver's tolerance lets a trickle cross a link with no slot, which is not service.
        has_slots = np.bincount(mesh.lane_link, airtime, mesh.link_count) > 0
        if np.abs(traffic.flow_mbps[~has_slots]).max(initial=0.0) > NOTHING_MBPS / 2:
            return
        score = self.target.score(traffic.bandwidth_mbps)
        if score > self._best_score:
            self._best_score = score
            self.best = RawFrame(modes(), traffic)
            self.kept = self.target.kept(traffic.bandwidth_mbps)


class FrameBuilder(FrameKeeper):
    """Improves a frame where conflicts are pairwise."""

    def __init__(self, mesh: Mesh, slot_count: int, cliques: Cliques, solver: str, target: FrameTarget) -> None:
        super().__init__(mesh, slot_count, cliques, solver, target)
        self._table = SlotTable(mesh, slot_count)
        self._favoured = np.zeros(mesh.lane_count)
        self._congestion_penalty = np.zeros(mesh.lane_count)
        self._failures = np.zeros(mesh.lane_count)
        self.shunned = np.zeros(mesh.lane_count, bool)
        """The lanes to which a round gives no slot."""

    def start_from(self, modes: Sequence[Mode], airtime: Floats) -> None:
        """Make the next round stay close to these slots and this airtime per lane."""
        self._table.load(modes)
        self._favoured = airtime

    def restore(self, airtime: Floats, steps: int, deadline: Deadline) -> None:
        """Give each lane this airtime again, on whatever channels it has now."""
        self._pack(np.rint(airtime * self.slot_count).astype(np.int64), airtime * 0.995, steps, deadline)
        self._route(deadline)

    def round(self, steps: int, deadline: Deadline, cap: KeptShares | None = None) -> None:
        """Choose each lane's number of slots and pack them. `cap` limits the share of the target to ask for."""
        mesh, program, table = self._mesh, self._sizing_program, self._table
        program.release()
        if self.shunned.any():
            program.close(self.shunned)
        program.follow(self.target.lp_model(cap) if cap else self._model)
        program.favour(self._favoured)
        program.charge_airtime(tuning.AIRTIME_COST * (1 + self._congestion_penalty))
        program.solve(deadline)
        counts = whole_slots(program, self.slot_count, deadline)
        planned = program.traffic()
        needed = min(tuning.ENOUGH_PACKED / max(self.target.kept(planned.bandwidth_mbps).of_floor, 0.5), 0.998)
        self._pack(counts, program.airtime_in_use() * needed, steps, deadline)
        missing = counts[table.lanes] - table.counts()
        if missing.any() or cap:
            self._route(deadline)
        else:
            self._consider(planned, table.airtime(), table.modes)
        # Cells that fitted stay. The rest are rerouted, with a congestion penalty near the full places.
        self._favoured = table.airtime()
        for row in np.flatnonzero(missing).tolist():
            lane = table.lanes[row]
            # The penalty of a lane that keeps failing must soon outweigh any detour.
            self._failures[lane] += 1
            penalty = max(
                missing[row] / self.slot_count,
                min(tuning.FIRST_CONGESTION_PENALTY * 2.0 ** self._failures[lane], tuning.MAX_CONGESTION_PENALTY),
            )
            self._congestion_penalty += penalty * to_flags(mesh.conflicts(lane), mesh.lane_count)
            self._congestion_penalty[lane] += 3 * penalty

    def round_modes(self, modes: Sequence[Mode], goal: KeptShares, earlier: list[Mode], deadline: Deadline) -> None:
        """Choose whole slots among these modes, in the order that best matches `earlier`. The next round starts there.

        Nothing is left to pack, so this succeeds where channels are too scarce for `round`.
        """
        mesh, table = self._mesh, self._table
        program = ModeProgram(mesh, self._solver, mesh.parts(), usable=self.target.usable)
        program.add_modes(modes)
        program.follow(self._model)
        slots = whole_modes(program, self.slot_count, lambda mbps: self.target.kept(mbps).reaches(goal), deadline)
        table.load(aligned(slots, earlier))
        self._route_over_cells(deadline)
        # Modes fill their gaps with lanes that may carry nothing.
        needed = np.ceil(self._routing_program.airtime_in_use() * self.slot_count - 1e-9)
        table.trim_to(np.minimum(needed, np.rint(table.airtime() * self.slot_count)).astype(np.int64))
        self._favoured = table.airtime()
        self._consider(self._routing_program.traffic(), self._favoured, table.modes)

    def tried_modes(self) -> list[Mode]:
        """Return the slots of the best frame and of the latest."""
        return [*self.best.modes, *self._table.modes()]

    def solve_integer_program(self, modes: Sequence[Mode], deadline: Deadline) -> None:
        """Choose whole slots among these modes and the best frame's. This is slow but dependable."""
        program = ModeProgram(
            self._mesh, self._solver, [0] * self._mesh.lane_count, self.slot_count, self.target.usable
        )
        program.add_modes([*modes, *self.best.modes])
        program.follow(self._model)
        # With this much, the lowest level is good whatever the other terms are.
        others = (tuning.IDEAL_WEIGHT + tuning.MEAN_WEIGHT) * self.target.max_share
        program.stop_at((tuning.FLOOR_WEIGHT * tuning.GOOD_FRAME.of_floor + others) * len(self._mesh.routers))
        program.solve(deadline)
        self.adopt(by_largest_remainder(program.schedules()[0], self.slot_count))

    def adopt(self, modes: Sequence[Mode]) -> None:
        """Take these slots as they are, and route over them."""
        self._table.load(modes)
        self._route(Deadline())

    def _pack(self, counts: Counts, needed_airtime: Floats, steps: int, deadline: Deadline) -> None:
        table = self._table
        wanted = table.trim_to(counts)
        first_fit(table, wanted)
        ejection_search(table, wanted, needed_airtime[table.lanes] * self.slot_count, steps, deadline)

    def _route_over_cells(self, deadline: Deadline) -> None:
        self._routing_program.reserve_cells(self._table)
        self._routing_program.solve_as_it_stands(deadline)

    def _route(self, deadline: Deadline) -> None:
        self._route_over_cells(deadline)
        self._consider(self._routing_program.traffic(), self._table.airtime(), self._table.modes)
