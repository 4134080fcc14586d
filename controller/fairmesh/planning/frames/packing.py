"""Fit each lane's cells into a slot table. This is graph colouring: first fit, and then an ejection search."""

from collections import OrderedDict

import numpy as np

from fairmesh.interference.mesh import Floats, Indexes
from fairmesh.interference.slot_table import SlotTable
from fairmesh.planning import tuning
from fairmesh.planning.deadline import Deadline

_STEPS_BETWEEN_CLOCK_READS = 32


def first_fit(table: SlotTable, wanted: Indexes) -> None:
    """Add cells, moving none. Lanes with the most conflicts go first, in the places that others need least."""
    mesh, slot_count = table.mesh, table.slot_count
    need = (wanted - table.counts()).astype(np.float32)
    if not (need > 0).any():
        return
    vacant = table.vacancies(np.flatnonzero(need > 0))
    room = vacant.sum(axis=1)
    demand = np.array([need[conflicts].sum() for conflicts in table.conflicts])
    load = np.array([wanted[rows].sum() for rows in table.rows_at]) / slot_count / mesh.group_radios
    ends = [mesh.lane_radio_groups[lane] for lane in table.lanes]
    hops = [mesh.hops[group.node] for group in mesh.radio_groups]
    rank = np.array([1e-4 * max(load[a], load[b]) - 1e-3 * min(hops[a], hops[b]) for a, b in ends])
    early = np.arange(slot_count, dtype=np.float32) * (1e-4 / slot_count)
    colour_use = np.zeros((len(mesh.interference.channel_classes), len(load), table.colour_count), np.float32)
    pressure = np.where(demand > room, demand / np.maximum(room, 1), 0)
    for _ in range(np.count_nonzero(need > 0)):
        row = int(np.where(need > 0, pressure + rank, -np.inf).argmax())
        (a, b), conflicts, count = ends[row], table.conflicts[row], int(need[row])
        need[row] = 0
        class_use = colour_use[mesh.lane_class[table.lanes[row]]]
        open_places = vacant[row].reshape(-1, slot_count)
        cost = np.where(open_places, early, np.inf)
        cost -= (
            1e-3 * (np.minimum(open_places.sum(axis=1), count) / count + np.tanh(class_use[a] + class_use[b]) / 2)
        )[:, None]
        if len(pressed := conflicts[(pressure * need)[conflicts] > 0]):
            urgency = (pressure[pressed] ** 2 * need[pressed]).astype(np.float32)
            cost += np.einsum("r,rc->c", urgency, vacant[pressed]).reshape(cost.shape) / urgency.sum()
        spare_a, spare_b = table.spare_radios[a], table.spare_radios[b]
        taken = []
        while count:
            colours = cost.argmin(axis=0)
            by_slot = cost.min(axis=0) - spare_a * load[a] ** 4 - spare_b * load[b] ** 4
            by_slot[np.minimum(spare_a, spare_b) == 0] = np.inf
            slots = by_slot.argsort(kind="stable")[:count]
            slots = slots[by_slot[slots] < np.inf]
            if not len(slots):
                break
            colours = colours[slots]
            table.add(row, colours, slots)
            cost[colours, slots] = np.inf
            taken.append(colours * slot_count + slots)
            count -= len(slots)
        demand[conflicts] -= sum(map(len, taken)) + count
        if taken:
            cells = np.concatenate(taken)
            use = np.bincount(cells // slot_count, minlength=table.colour_count) / slot_count
            class_use[a] += use
            class_use[b] += use
            room[conflicts] -= table.close_vacancies(vacant, row, cells)
        pressure = (demand > room) * demand / np.maximum(room, 1)


def ejection_search(table: SlotTable, wanted: Indexes, needed: Floats, steps: int, deadline: Deadline) -> None:
    """Fit in the missing cells by eviction, and keep the table that comes closest to `needed`.

    A missing cell evicts the lightest cells that block it. Each eviction makes a cell heavier, so the hard ones
    settle and the easy ones move until they find a gap.
    """
    cells = table.cells
    counts = table.counts()
    max_worth = 10 if steps <= tuning.SHORT_SEARCH_STEPS else 1
    worth = np.clip(table.slot_count / np.maximum(needed, 1), 1, max_worth).tolist()
    pending = {row: [2 * worth[row]] * (wanted[row] - counts[row]) for row in np.flatnonzero(wanted > counts).tolist()}
    if not pending:
        return
    np.copyto(
        cells, np.maximum(cells * tuning.WEIGHT_DECAY, np.array(worth, np.float32)[:, None, None]), where=cells > 0
    )
    waiting = OrderedDict(pending)
    have, need = counts.tolist(), np.maximum(needed, 1e-9).tolist()

    def shortfall(row: int) -> float:
        return max(1 - have[row] / need[row], 0.0) ** 2

    total_shortfall = min_shortfall = sum(map(shortfall, pending))
    journal: list[tuple[int, int, int, float]] = []
    noise = np.random.default_rng(len(cells)).random((61, *cells.shape[1:]), np.float32) * tuning.TIE_NOISE

    def note(row: int, colour: int, slot: int, weight: float) -> None:
        """Record a move for undoing: an evicted cell with its weight, or an added one with 0."""
        nonlocal total_shortfall
        journal.append((row, colour, slot, weight))
        total_shortfall -= shortfall(row)
        have[row] += -1 if weight else 1
        total_shortfall += shortfall(row)

    for step in range(steps):
        if not waiting or min_shortfall < 1e-12 or (step % _STEPS_BETWEEN_CLOCK_READS == 0 and deadline.passed):
            break
        row, weights = waiting.popitem(last=False)
        cost = table.eviction_costs(row) + noise[step % len(noise)]
        colours, by_slot = cost.argmin(axis=0), cost.min(axis=0)
        for slot in np.argsort(by_slot)[: len(weights)].tolist():
            if by_slot[slot] == np.inf:
                break
            colour = int(colours[slot])
            for victim, victim_colour, weight in table.make_room(row, colour, slot):
                note(victim, victim_colour, slot, weight)
                waiting.setdefault(victim, []).append(weight + worth[victim])
            table.add(row, colour, slot, weights.pop())
            note(row, colour, slot, 0.0)
            if total_shortfall <= min_shortfall:
                min_shortfall = total_shortfall
                journal.clear()
        if weights:
            waiting.setdefault(row, []).extend(weights)
    for row, colour, slot, weight in reversed(journal):
        if weight:
            table.add(row, colour, slot, weight)
        else:
            table.remove(row, colour, slot)
