"""Build a frame: round each lane's airtime to whole slots, pack them, and route again over what was packed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fairmesh.model.mesh import Mesh, Mode
from fairmesh.planning.deadline import Deadline
from fairmesh.planning.frames.aim import Aim, Kept
from fairmesh.planning.frames.packing import first_fit, squeeze
from fairmesh.planning.frames.rounding import Counts, whole_slots
from fairmesh.planning.frames.table import SlotTable
from fairmesh.planning.lp.airtime import AirtimeProgram
from fairmesh.planning.lp.cliques import Cliques
from fairmesh.planning.lp.modes import ModeProgram, Schedule
from fairmesh.planning.lp.outcome import Floats
from fairmesh.planning.lp.traffic import Traffic

# Small beside the aim's gains: it only picks the shortest among equally good routes.
_AIRTIME_COST = 0.01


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
        self._table = SlotTable(mesh, slot_count)
        self._statement = aim.statement()
        self._program = AirtimeProgram(mesh, solver, cliques.copy())
        self._program.scale_uplinks(1 / aim.usable)
        self._program.charge_airtime(_AIRTIME_COST)
        self._best_score = -np.inf
        self.best = Framed([()] * slot_count, Traffic(np.zeros(len(mesh.routers)), np.zeros(mesh.link_count)))
        self.kept = Kept(0.0, 0.0)

    def start_from(self, modes: Sequence[Mode], airtime: Floats) -> None:
        """Later rounds change these slots, and this airtime per lane, no more than they must."""
        self._table.load(modes)
        self._program.favour(airtime)

    def restore(self, airtime: Floats, steps: int, deadline: Deadline) -> None:
        """Give each lane this airtime again, on whatever channels it has now."""
        self._pack(np.rint(airtime * self.slot_count).astype(np.int64), airtime, steps, deadline)
        self._route(deadline)

    def round(self, steps: int, deadline: Deadline, most: Kept | None = None) -> bool:
        """Plan the slots, aiming at no more than `most`, and pack them. Returns whether they all fitted."""
        program, table = self._program, self._table
        program.release()
        program.follow(self.aim.statement(most) if most else self._statement)
        program.solve(deadline)
        counts = whole_slots(program, self.slot_count, deadline)
        self._pack(counts, program.airtime_in_use(), steps, deadline)
        self._route(deadline)
        placed = table.counts()
        short = np.flatnonzero(placed < counts[table.lanes]).tolist()
        # The next round must not ask more of these neighbourhoods than they have just shown that they hold.
        for row in short:
            lane = table.lanes[row]
            airtime = placed[table.rivals[row]].sum() / self.slot_count
            program.cliques.ration(self._mesh.rivals(lane), self._mesh.lane_channels[lane], airtime)
        return not short

    def mix(self, modes: Sequence[Mode], deadline: Deadline) -> None:
        """Choose whole slots among these modes and the best frame's own, as an integer program. Slow and sure."""
        program = ModeProgram(self._mesh, self._solver, [0] * self._mesh.lane_count, self.slot_count)
        program.scale_uplinks(1 / self.aim.usable)
        program.add_modes([*modes, *self.best.modes])
        program.follow(self._statement)
        program.solve(deadline)
        self._table.load(by_largest_remainder(program.schedules()[0], self.slot_count))
        self._route(Deadline())

    def _pack(self, counts: Counts, airtime: Floats, steps: int, deadline: Deadline) -> None:
        table = self._table
        table.enrol(np.flatnonzero(counts).tolist())
        wanted = counts[table.lanes]
        excess = table.counts() - wanted
        for row in np.flatnonzero(excess > 0).tolist():
            table.shrink(row, excess[row])
        first_fit(table, wanted)
        squeeze(table, wanted, airtime[table.lanes] * self.slot_count, steps, deadline)

    def _route(self, deadline: Deadline) -> None:
        program, table = self._program, self._table
        program.release()
        program.follow(self._statement)
        program.reserve(np.array(table.lanes, np.intp), table.counts() / self.slot_count)
        program.close(np.ones(self._mesh.lane_count, bool))
        score = program.solve_as_it_stands(deadline).objective
        if score > self._best_score:
            self._best_score = score
            self.best = Framed(table.modes(), program.traffic())
            self.kept = self.aim.kept(self.best.traffic.bandwidth_mbps)


def airtime_of(mesh: Mesh, schedule: Schedule) -> Floats:
    lanes = np.array([pair for _, mode in schedule for pair in mode], np.intp) // mesh.channel_count
    shares = np.repeat([share for share, _ in schedule], [len(mode) for _, mode in schedule])
    return np.asarray(np.bincount(lanes, shares, mesh.lane_count), dtype=np.float64)


def by_largest_remainder(schedule: Schedule, slot_count: int) -> list[Mode]:
    slots = np.array([share for share, _ in schedule]) * slot_count
    whole = np.floor(slots + 1e-6).astype(int)
    whole[np.argsort(whole - slots, kind="stable")[: round(slots.sum()) - whole.sum()]] += 1
    return [mode for (_, mode), count in zip(schedule, whole.tolist(), strict=True) for _ in range(count)]
