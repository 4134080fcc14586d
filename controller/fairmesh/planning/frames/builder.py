"""Build a frame: round each lane's airtime to whole slots, place them, and route again over what was placed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fairmesh.model.mesh import Mesh
from fairmesh.model.plan import Cell
from fairmesh.planning.deadline import Deadline
from fairmesh.planning.frames.layout import Slots, lay_out, table_slots_of
from fairmesh.planning.frames.rounding import AIRTIME_COST, Counts, keeping_close_to, whole_slots
from fairmesh.planning.frames.table import SlotTable
from fairmesh.planning.lp.airtime import AirtimeProgram
from fairmesh.planning.lp.cliques import Cliques
from fairmesh.planning.lp.outcome import Floats
from fairmesh.planning.lp.traffic import Traffic


class Framed(NamedTuple):
    slots: Slots
    traffic: Traffic
    """As if slots had no guard time."""


def build_frame(
    mesh: Mesh,
    ideal_mbps: Floats,
    airtime: Floats,
    slot_count: int,
    cliques: Cliques,
    solver: str,
    deadline: Deadline,
    previous: Sequence[Sequence[Cell]] = (),
) -> Framed:
    earlier = table_slots_of(previous) if len(previous) == slot_count else {}
    table = SlotTable(mesh, slot_count)
    program = AirtimeProgram(mesh, solver, cliques)
    program.open_lanes(np.flatnonzero(airtime))
    program.charge_airtime(AIRTIME_COST)
    program.follow(keeping_close_to(mesh, ideal_mbps))
    program.solve(deadline)
    counts = whole_slots(program, slot_count, deadline)
    _fill(table, counts, deadline)
    lanes = np.flatnonzero(counts)
    program.reserve(lanes, np.array([table.count(lane) for lane in lanes.tolist()]) / slot_count)
    program.close(np.ones(mesh.lane_count, bool))
    program.solve_as_it_stands(deadline)
    return Framed(lay_out(table, earlier), program.traffic())


def _fill(table: SlotTable, counts: Counts, deadline: Deadline) -> None:
    mesh = table.mesh
    lanes = sorted(np.flatnonzero(counts).tolist(), key=lambda n: min(mesh.hops[e] for e in mesh.lane_ends[n]))
    missing = {lane: table.place(lane, int(counts[lane]) - table.count(lane)) for lane in lanes}
    table.squeeze(missing, 50, deadline)
