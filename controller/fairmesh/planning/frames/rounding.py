"""How many whole slots each lane gets."""

import numpy as np
from numpy.typing import NDArray

from fairmesh.planning.deadline import Deadline
from fairmesh.planning.frames.aim import NOTHING_MBPS
from fairmesh.planning.programs.airtime import AirtimeProgram

Counts = NDArray[np.int64]

_WHOLE = 2e-5
# Of every so many broken lanes at one limit, one is settled before the program is solved again.
_BATCH = 3


def whole_slots(program: AirtimeProgram, slot_count: int, deadline: Deadline, radios_only: bool = False) -> Counts:
    """Round a solved program. Rounding up is free except where a radio or clique is full.

    There the lanes nearest to a whole slot are rounded up for good, and the program shares out the cost.
    With `radios_only`, full cliques are left for the packing to cope with.
    """
    limits = np.rint(program.limits() * slot_count)
    closed = np.zeros(program.mesh.lane_count, bool)
    while True:
        reserved = np.rint(program.reserved * slot_count)
        # What a closed lane still shows is the solver's tolerance.
        slots = program.airtime() * slot_count * ~closed
        # Traffic that needs a mere sliver of a fast lane's time still needs a slot.
        has_traffic = slots / slot_count * program.mesh.lane_mbps > NOTHING_MBPS / 2
        whole = np.maximum(np.ceil(slots - _WHOLE), has_traffic & (reserved == 0))
        over = program.usage(reserved + whole) > limits
        if radios_only:
            over[len(program.mesh.ports) :] = False
        if not over.any():
            return np.array(reserved + whole, np.int64)
        room = (limits - program.usage(reserved)).tolist()
        broken = np.flatnonzero(whole - slots > _WHOLE)
        turns = np.maximum(program.usage((whole - slots > _WHOLE).astype(float)) // _BATCH, 1).tolist()
        raised = []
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
            return np.array(reserved + whole, np.int64)
        lanes = np.array(raised)
        program.reserve(lanes, (reserved + whole)[lanes] / slot_count)
        if closed.any():
            program.close(closed)
        program.solve_as_it_stands(deadline)
