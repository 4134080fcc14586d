"""How many whole slots each lane gets, so that every router keeps as much of its ideal bandwidth as it can."""

import numpy as np
from numpy.typing import NDArray

from fairmesh.model.mesh import Mesh
from fairmesh.planning.deadline import Deadline
from fairmesh.planning.lp.airtime import AirtimeProgram
from fairmesh.planning.lp.outcome import Floats
from fairmesh.planning.lp.traffic import Statement

Counts = NDArray[np.int64]

AIRTIME_COST = 0.01
_WHOLE = 1e-5
_SAME_LEVEL = 1.02


def keeping_close_to(mesh: Mesh, ideal_mbps: Floats) -> Statement:
    """Maximise the share of its ideal that everybody keeps; the worst off count extra, and the total a little."""
    statement = Statement([(0.0, mbps) for mbps in ideal_mbps.tolist()])
    of_all, of_worst = statement.add_variable(0.0, 1.0), statement.add_variable(0.0, 1.0)
    worst = worst_off(mesh, ideal_mbps)
    for number, mbps in enumerate(ideal_mbps.tolist()):
        if mbps > 0:
            statement.add_row([number, of_worst if worst[number] else of_all], [1.0, -mbps], (0.0, np.inf))
    statement.add_row([of_worst, of_all], [1.0, -1.0], (0.0, np.inf))
    count = len(ideal_mbps)
    statement.objective = {n: 10 / max(mbps, 1e-3) for n, mbps in enumerate(ideal_mbps.tolist())}
    statement.objective |= {of_all: 30.0 * count, of_worst: 100.0 * count}
    return statement


def worst_off(mesh: Mesh, mbps: Floats) -> NDArray[np.bool_]:
    """Flags the routers on the lowest level, among those that want anything."""
    level = mbps / np.array(mesh.weight)[mesh.routers]
    wanting = np.array(mesh.demand_mbps)[mesh.routers] > 0
    return np.asarray(wanting & (level <= level[wanting].min() * _SAME_LEVEL))


def whole_slots(program: AirtimeProgram, slot_count: int, deadline: Deadline) -> Counts:
    """Round a solved program. Rounding up is free except where a radio or clique is full.

    There the lanes nearest to a whole slot are rounded up for good, and the program shares out the cost.
    """
    limits = np.rint(program.limits() * slot_count)
    while True:
        reserved = np.rint(program.reserved * slot_count)
        slots = program.airtime() * slot_count
        whole = np.ceil(slots - _WHOLE)
        over = program.usage(reserved + whole) > limits
        if not over.any():
            return (reserved + whole).astype(np.int64)
        room = (limits - program.usage(reserved)).tolist()
        broken = np.flatnonzero(whole - slots > _WHOLE)
        # Where many lanes are broken, several can be settled at once.
        turns = np.maximum(program.usage((whole - slots > _WHOLE).astype(float)) // 6, 1).tolist()
        raised, closed = [], np.zeros(len(slots), bool)
        for lane in broken[np.argsort((whole - slots)[broken], kind="stable")].tolist():
            own = program.limits_of(lane)
            crowded = [limit for limit in own if over[limit]]
            if not crowded or any(turns[limit] <= 0 for limit in crowded):
                continue
            fitting = min(room[limit] for limit in own)
            closed[lane] = fitting < whole[lane]
            whole[lane] = min(whole[lane], fitting)
            raised.append(lane)
            for limit in own:
                room[limit] -= whole[lane]
                turns[limit] -= 1
        if not raised:
            return (reserved + whole).astype(np.int64)
        lanes = np.array(raised)
        program.reserve(lanes, (reserved + whole)[lanes] / slot_count)
        if closed.any():
            program.close(closed)
        program.solve_as_it_stands(deadline)
