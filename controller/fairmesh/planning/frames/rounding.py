"""Round airtime and time shares to whole slots."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from fairmesh.interference.mesh import Floats, Mesh, Mode
from fairmesh.planning import tuning
from fairmesh.planning.deadline import Deadline
from fairmesh.planning.programs.airtime import AirtimeProgram
from fairmesh.planning.programs.modes import ModeProgram, Schedule, side_by_side
from fairmesh.planning.programs.traffic import NOTHING_MBPS

Counts = NDArray[np.int64]

_WHOLE = 2e-5


def whole_slots(program: AirtimeProgram, slot_count: int, deadline: Deadline) -> Counts:
    """Round a solved program. Rounding up is free except where a radio or clique is full.

    There the lanes nearest to a whole slot are fixed at it, and the program is solved again.
    """
    limits = np.rint(program.limits() * slot_count)
    closed = np.zeros(program.mesh.lane_count, bool)
    while True:
        reserved = np.rint(program.reserved * slot_count)
        # What a closed lane still shows is the solver's tolerance.
        slots = program.airtime() * slot_count * ~closed
        # Even a trickle on a fast lane needs a slot.
        has_traffic = slots / slot_count * program.mesh.lane_mbps > NOTHING_MBPS / 2
        whole = np.maximum(np.ceil(slots - _WHOLE), has_traffic & (reserved == 0))
        over = program.usage(reserved + whole) > limits
        if not over.any():
            break
        room = (limits - program.usage(reserved)).tolist()
        is_fractional = whole - slots > _WHOLE
        fractional = np.flatnonzero(is_fractional)
        quota = np.maximum(program.usage(is_fractional.astype(float)) // tuning.ROUNDING_BATCH, 1).tolist()
        raised = []
        for lane in fractional[np.argsort((whole - slots)[fractional], kind="stable")].tolist():
            drawn_on = program.limits_of(lane)
            crowded = [limit for limit in drawn_on if over[limit]]
            if not crowded or any(quota[limit] <= 0 for limit in crowded):
                continue
            fitting = min(room[limit] for limit in drawn_on)
            closed[lane] = fitting < whole[lane]
            whole[lane] = min(whole[lane], fitting)
            raised.append(lane)
            for limit in drawn_on:
                room[limit] -= whole[lane]
                quota[limit] -= 1
        if not raised:
            break
        lanes = np.array(raised)
        program.reserve(lanes, (reserved + whole)[lanes] / slot_count)
        if closed.any():
            program.close(closed)
        program.solve_as_it_stands(deadline)
    return np.array(reserved + whole, np.int64)


def whole_modes(
    program: ModeProgram, slot_count: int, is_good: Callable[[Floats], bool], deadline: Deadline
) -> list[Mode]:
    """Give each mode whole slots: hold all at those they have, round up the nearest, and solve again.

    If that leaves bandwidths that were good and no longer are, the mode is rounded down instead, a few times.
    """
    upper = np.full(len(program.modes), np.inf)
    retreats = tuning.MAX_ROUNDING_RETREATS
    program.solve(deadline)
    while True:
        whole, fractions = np.divmod(program.mode_shares() * slot_count + _WHOLE, 1)
        nearest = int(fractions.argmax())
        if fractions[nearest] <= 2 * _WHOLE:
            return by_largest_remainder(side_by_side(program.schedules()), slot_count)
        was_good = is_good(program.traffic().bandwidth_mbps)
        whole[nearest] += 1
        program.bound_shares(whole / slot_count, upper / slot_count)
        program.solve(deadline)
        if retreats and was_good and not is_good(program.traffic().bandwidth_mbps):
            retreats -= 1
            upper[nearest] = whole[nearest] = whole[nearest] - 1
            program.bound_shares(whole / slot_count, upper / slot_count)
            program.solve(deadline)


def airtime_of(mesh: Mesh, schedule: Schedule) -> Floats:
    """Return each lane's share of the time. Under summed power, time at a lower rate counts for that much less."""
    lanes = np.array([pair for _, mode in schedule for pair in mode], np.intp) // mesh.channel_count
    shares = np.repeat([share for share, _ in schedule], [len(mode) for _, mode in schedule])
    if mesh.rates:
        shares = shares * mesh.supplies_mbps([mode for _, mode in schedule]) / mesh.lane_mbps[lanes]
    return np.asarray(np.bincount(lanes, shares, mesh.lane_count), dtype=np.float64)


def by_largest_remainder(schedule: Schedule, slot_count: int) -> list[Mode]:
    slots = np.array([share for share, _ in schedule]) * slot_count
    whole = np.floor(slots + 1e-6).astype(int)
    whole[np.argsort(whole - slots, kind="stable")[: round(slots.sum()) - whole.sum()]] += 1
    return [mode for (_, mode), count in zip(schedule, whole.tolist(), strict=True) for _ in range(count)]


def aligned(modes: list[Mode], earlier: list[Mode]) -> list[Mode]:
    """Reorder the slots so that each shares most pairs with the one it replaces, if it replaces any."""
    if not earlier:
        return modes
    slots_of: dict[int, list[int]] = {}
    for number, mode in enumerate(modes):
        for pair in mode:
            slots_of.setdefault(pair, []).append(number)
    common = np.zeros((len(earlier), len(earlier)))
    for row, mode in zip(common, earlier, strict=True):
        np.add.at(row, np.array([number for pair in mode for number in slots_of.get(pair, ())], np.intp), 1)
    _, numbers = linear_sum_assignment(common, maximize=True)
    return [modes[number] if number < len(modes) else () for number in numbers.tolist()]
