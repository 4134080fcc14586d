"""From time shares straight to slots: the starting point for a frame when channels are scarce."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from fairmesh.interference.mesh import Mesh, Mode
from fairmesh.planning.programs.modes import Schedule
from fairmesh.planning.programs.outcome import Floats


def airtime_of(mesh: Mesh, schedule: Schedule) -> Floats:
    lanes = np.array([pair for _, mode in schedule for pair in mode], np.intp) // mesh.channel_count
    shares = np.repeat([share for share, _ in schedule], [len(mode) for _, mode in schedule])
    return np.asarray(np.bincount(lanes, shares, mesh.lane_count), dtype=np.float64)


def by_largest_remainder(schedule: Schedule, slot_count: int) -> list[Mode]:
    slots = np.array([share for share, _ in schedule]) * slot_count
    whole = np.floor(slots + 1e-6).astype(int)
    whole[np.argsort(whole - slots, kind="stable")[: round(slots.sum()) - whole.sum()]] += 1
    return [mode for (_, mode), count in zip(schedule, whole.tolist(), strict=True) for _ in range(count)]


def aligned(modes: list[Mode], earlier: list[Mode]) -> list[Mode]:
    """The same slots, each in the place of the earlier one that it has most in common with."""
    slots_of: dict[int, list[int]] = {}
    for number, mode in enumerate(modes):
        for pair in mode:
            slots_of.setdefault(pair, []).append(number)
    common = np.zeros((len(earlier), len(earlier)))
    for row, mode in zip(common, earlier, strict=True):
        np.add.at(row, np.array([number for pair in mode for number in slots_of.get(pair, ())], np.intp), 1)
    _, numbers = linear_sum_assignment(common, maximize=True)
    return [modes[number] if number < len(modes) else () for number in numbers.tolist()]
