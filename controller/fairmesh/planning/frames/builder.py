"""What a frame aims for: to keep as much of the ideal bandwidths as whole slots allow.

Build a frame: round each lane's airtime to whole slots, pack them, and route again over what was packed.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fairmesh.interference.cliques import Cliques
from fairmesh.interference.mesh import Floats, Mesh, Mode
from fairmesh.interference.slot_table import SlotTable
from fairmesh.model.bitsets import to_flags
from fairmesh.planning import tuning
from fairmesh.planning.deadline import Deadline
from fairmesh.planning.frames.packing import first_fit, squeeze
from fairmesh.planning.frames.rounding import Counts, by_largest_remainder, whole_slots
from fairmesh.planning.programs.airtime import AirtimeProgram
from fairmesh.planning.programs.modes import ModeProgram
from fairmesh.planning.programs.traffic import NOTHING_MBPS, LpModel, Traffic
from fairmesh.planning.tuning import Kept


def levels_of(mesh: Mesh, mbps: Floats) -> Floats:
    """Bandwidth over weight, for the routers that want anything."""
    wanting = np.array(mesh.demand_mbps)[mesh.routers] > 0
    return np.asarray((mbps / np.array(mesh.weight)[mesh.routers])[wanting])


class Aim:
    """Frames are planned as if slots had no guard time, and scaled by `usable` afterwards."""

    def __init__(self, mesh: Mesh, ideal_mbps: Floats, usable: float) -> None:
        self.ideal_mbps = ideal_mbps
        self.usable = usable
        level = levels_of(mesh, ideal_mbps).min()
        self._is_fair = bool(level > 1e-9)
        self.floor_mbps = np.minimum(ideal_mbps, level * np.array(mesh.weight)[mesh.routers])
        # Guard time slows radios, not demands or uplinks: those can be met in full where there is airtime to spare.
        self._most = 1 / usable if any(np.isfinite(mesh.uplink_mbps[n]) for n in mesh.gateways) else 1.0
        satisfied = ideal_mbps >= np.array(mesh.demand_mbps)[mesh.routers] - NOTHING_MBPS
        self._ceiling_mbps = ideal_mbps * np.where(satisfied, 1 / usable, self._most)

    def statement(self, most: Kept | None = None) -> LpModel:
        """Keep the lowest level first, then the same share of its ideal for everybody, then as much as can be."""
        ceiling_mbps = self._ceiling_mbps
        if most:
            ceiling_mbps = np.maximum(self.floor_mbps * most.of_floor, self.ideal_mbps * most.of_ideal)
        statement = LpModel([(0.0, mbps) for mbps in ceiling_mbps.tolist()])
        of_floor, of_ideal = statement.add_variable(0.0, self._most), statement.add_variable(0.0, self._most)
        for number, (floor, ideal) in enumerate(zip(self.floor_mbps.tolist(), self.ideal_mbps.tolist(), strict=True)):
            if floor > NOTHING_MBPS:
                statement.add_row([number, of_floor], [1.0, -floor], (0.0, np.inf))
            if ideal > floor + NOTHING_MBPS:
                statement.add_row([number, of_ideal], [1.0, -ideal], (0.0, np.inf))
            statement.objective[number] = tuning.MEAN_WEIGHT / max(ideal, 1e-3)
        count = len(self.ideal_mbps)
        statement.objective |= {of_ideal: tuning.IDEAL_WEIGHT * count, of_floor: tuning.FLOOR_WEIGHT * count}
        return statement

    def kept(self, mbps: Floats) -> Kept:
        def share(of: Floats) -> float:
            return float(np.min(mbps[of > NOTHING_MBPS] / of[of > NOTHING_MBPS], initial=1.0))

        return Kept(share(self.floor_mbps), share(self.ideal_mbps))

    def score(self, mbps: Floats) -> tuple[float, float]:
        """Ranks frames as `statement` does, except that one which starves nobody always wins."""
        of_floor, of_ideal = self.kept(mbps)
        wanted = self.ideal_mbps > NOTHING_MBPS
        mean = float(np.sum(mbps[wanted] / self.ideal_mbps[wanted])) / len(mbps)
        return not self.starves(
            mbps
        ), tuning.FLOOR_WEIGHT * of_floor + tuning.IDEAL_WEIGHT * of_ideal + tuning.MEAN_WEIGHT * mean

    def starves(self, mbps: Floats) -> bool:
        """Whether a fair allocation has left a router with nothing."""
        return self._is_fair and self.kept(mbps).of_ideal < 1e-6


class Framed(NamedTuple):
    """A frame before its slots are ordered and its radios assigned."""

    modes: list[Mode]
    """One for each slot."""
    traffic: Traffic
    """As if slots had no guard time."""


class FrameBuilder:
    """Offers ways to improve a frame, and keeps the best that any of them gave."""

    def __init__(self, mesh: Mesh, slot_count: int, cliques: Cliques, solver: str, aim: Aim) -> None:
        self.aim = aim
        self.slot_count = slot_count
        self._mesh = mesh
        self._solver = solver
        self._cliques = cliques
        self._table = SlotTable(mesh, slot_count)
        self._statement = aim.statement()
        self._favoured = np.zeros(mesh.lane_count)
        self._heat = np.zeros(mesh.lane_count)
        self._failures = np.zeros(mesh.lane_count)
        self._best_score = (-1.0, 0.0)
        self.best = Framed([()] * slot_count, Traffic(np.zeros(len(mesh.routers)), np.zeros(mesh.link_count)))
        self.kept = Kept(0.0, 0.0)

    def start_from(self, modes: Sequence[Mode], airtime: Floats) -> None:
        """The next round changes these slots, and this airtime per lane, no more than it must."""
        self._table.load(modes)
        self._favoured = airtime

    def restore(self, airtime: Floats, steps: int, deadline: Deadline) -> None:
        """Give each lane this airtime again, on whatever channels it has now."""
        self._pack(np.rint(airtime * self.slot_count).astype(np.int64), airtime * 0.995, steps, deadline)
        self._route(deadline)

    def round(self, steps: int, deadline: Deadline, most: Kept | None = None, rough: bool = False) -> int:
        """Plan the slots and pack them. Returns how many cells did not fit.

        With `most`, it asks for no more than that. A `rough` round trusts the packing to show where cliques are full.
        """
        mesh, program, table = self._mesh, self._planner, self._table
        program.release()
        program.follow(self.aim.statement(most) if most else self._statement)
        program.favour(self._favoured)
        program.charge_airtime(tuning.AIRTIME_COST * (1 + self._heat))
        program.solve(deadline, find_cliques=not rough)
        counts = whole_slots(program, self.slot_count, deadline, radios_only=rough)
        planned = program.traffic()
        needed = min(tuning.ENOUGH_PACKED / max(self.aim.kept(planned.bandwidth_mbps).of_floor, 0.5), 0.998)
        self._pack(counts, program.airtime_in_use() * needed, steps, deadline)
        missing = counts[table.lanes] - table.counts()
        if missing.any() or most:
            self._route(deadline)
        else:
            self._consider(planned)
        # What fitted stays. What did not is routed again, and pays for coming near the places that were full.
        self._favoured = table.airtime()
        for row in np.flatnonzero(missing).tolist():
            lane = table.lanes[row]
            # A lane that fails again and again must soon be dear enough to be worth any detour.
            self._failures[lane] += 1
            heat = max(
                missing[row] / self.slot_count,
                min(tuning.FIRST_CONGESTION_PENALTY * 2.0 ** self._failures[lane], tuning.MAX_CONGESTION_PENALTY),
            )
            self._heat += heat * to_flags(mesh.rivals(lane), mesh.lane_count)
            self._heat[lane] += 3 * heat
        return int(missing.sum())

    def mix(self, modes: Sequence[Mode], deadline: Deadline) -> None:
        """Choose whole slots among these modes and the best frame's own, as an integer program. Slow and sure."""
        program = ModeProgram(self._mesh, self._solver, [0] * self._mesh.lane_count, self.slot_count)
        program.scale_uplinks(1 / self.aim.usable)
        program.add_modes([*modes, *self.best.modes])
        program.follow(self._statement)
        program.solve(deadline)
        self.adopt(by_largest_remainder(program.schedules()[0], self.slot_count))

    def adopt(self, modes: Sequence[Mode]) -> None:
        """Take these slots as they are, and route over them."""
        self._table.load(modes)
        self._route(Deadline())

    @cached_property
    def _planner(self) -> AirtimeProgram:
        program = AirtimeProgram(self._mesh, self._solver, self._cliques)
        program.scale_uplinks(1 / self.aim.usable)
        return program

    @cached_property
    def _router(self) -> AirtimeProgram:
        program = AirtimeProgram(self._mesh, self._solver, Cliques(self._mesh), closed=True)
        program.scale_uplinks(1 / self.aim.usable)
        program.charge_airtime(tuning.AIRTIME_COST)
        program.follow(self._statement)
        return program

    def _pack(self, counts: Counts, needed_airtime: Floats, steps: int, deadline: Deadline) -> None:
        table = self._table
        wanted = table.trim_to(counts)
        first_fit(table, wanted)
        squeeze(table, wanted, needed_airtime[table.lanes] * self.slot_count, steps, deadline)

    def _route(self, deadline: Deadline) -> None:
        table = self._table
        self._router.reserve(np.array(table.lanes, np.intp), table.counts() / self.slot_count)
        self._router.solve_as_it_stands(deadline)
        self._consider(self._router.traffic())

    def _consider(self, traffic: Traffic) -> None:
        mesh = self._mesh
        # The solver's tolerance lets a trickle cross a link that has no slot, which must not count as service.
        has_slots = np.bincount(mesh.lane_link, self._table.airtime(), mesh.link_count) > 0
        if np.abs(traffic.flow_mbps[~has_slots]).max(initial=0.0) > NOTHING_MBPS / 2:
            return
        score = self.aim.score(traffic.bandwidth_mbps)
        if score > self._best_score:
            self._best_score = score
            self.best = Framed(self._table.modes(), traffic)
            self.kept = self.aim.kept(traffic.bandwidth_mbps)
