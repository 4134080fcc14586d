"""How many whole slots each lane gets."""

import numpy as np
from numpy.typing import NDArray

from fairmesh.planning.deadline import Deadline
from fairmesh.planning.lp.airtime import AirtimeProgram

Counts = NDArray[np.int64]

_WHOLE = 1e-5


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
