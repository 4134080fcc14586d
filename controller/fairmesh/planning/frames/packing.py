"""Fit each lane's cells into a slot table. It is graph colouring, so a careful first fit and then a local search."""

from collections import deque

import numpy as np

from fairmesh.interference.mesh import Floats, Indexes
from fairmesh.interference.slot_table import SlotTable
from fairmesh.planning import tuning
from fairmesh.planning.deadline import Deadline

_STEPS_BETWEEN_CLOCK_READS = 32


def first_fit(table: SlotTable, wanted: Indexes) -> None:
    """Add cells, moving none. The most hemmed-in lane goes first, and takes what its rivals can best spare."""
    mesh, slot_count = table.mesh, table.slot_count
    need = (wanted - table.counts()).astype(np.float32)
    if not (need > 0).any():
        return
    vacant = table.vacancies(np.flatnonzero(need > 0))
    room = vacant.sum(axis=1)
    demand = np.array([need[rivals].sum() for rivals in table.rivals])
    load = np.array([wanted[rows].sum() for rows in table.rows_at]) / slot_count / mesh.port_radios
    ends = [mesh.lane_ports[lane] for lane in table.lanes]
    hops = [mesh.hops[port.node] for port in mesh.ports]
    rank = np.array([1e-4 * max(load[a], load[b]) - 1e-3 * min(hops[a], hops[b]) for a, b in ends])
    early = np.arange(slot_count, dtype=np.float32) * (1e-4 / slot_count)
    familiar = np.zeros((len(mesh.interference.kinds), len(load), table.band_count), np.float32)
    pressure = np.where(demand > room, demand / np.maximum(room, 1), 0)
    for _ in range(np.count_nonzero(need > 0)):
        row = int(np.argmax(np.where(need > 0, pressure + rank, -np.inf)))
        (a, b), rivals, count = ends[row], table.rivals[row], int(need[row])
        need[row] = 0
        known = familiar[mesh.lane_kind[table.lanes[row]]]
        own = vacant[row].reshape(-1, slot_count)
        cost = np.where(own, early, np.inf)
        cost -= (1e-3 * (np.minimum(own.sum(axis=1), count) / count + np.tanh(known[a] + known[b]) / 2))[:, None]
        pressed = rivals[(pressure[rivals] > 0) & (need[rivals] > 0)]
        if len(pressed):
            urgency = (pressure[pressed] ** 2 * need[pressed]).astype(np.float32)
            cost += np.einsum("r,rc->c", urgency, vacant[pressed]).reshape(cost.shape) / urgency.sum()
        spare_a, spare_b = table.spare_radios[a], table.spare_radios[b]
        taken = []
        while count:
            bands = cost.argmin(axis=0)
            by_slot = cost.min(axis=0) - spare_a * load[a] ** 4 - spare_b * load[b] ** 4
            by_slot[(spare_a == 0) | (spare_b == 0)] = np.inf
            slots = np.argsort(by_slot, kind="stable")[:count]
            slots = slots[by_slot[slots] < np.inf]
            if not len(slots):
                break
            bands = bands[slots]
            table.add(row, bands, slots)
            cost[bands, slots] = np.inf
            taken.append(bands * slot_count + slots)
            count -= len(slots)
        demand[rivals] -= sum(map(len, taken)) + count
        if taken:
            cells = np.concatenate(taken)
            known[[a, b]] += np.bincount(cells // slot_count, minlength=table.band_count) / slot_count
            room[rivals] -= table.close_vacancies(vacant, row, cells)
        pressure[rivals] = np.where(demand[rivals] > room[rivals], demand[rivals] / np.maximum(room[rivals], 1), 0)


def squeeze(table: SlotTable, wanted: Indexes, needed: Floats, steps: int, deadline: Deadline) -> None:
    """Fit in the missing cells by eviction, and end on the table seen that falls least short of `needed`.

    A missing cell takes the place where the cells in its way weigh least, and they go missing instead. A cell gets
    heavier each time that it is evicted, so the hard ones settle and the easy ones move until they find a gap.
    """
    cells = table.cells
    counts = table.counts()
    # A short search must spare the lanes that have few cells. In a long one that bias only slows the walk.
    worth = np.clip(
        table.slot_count / np.maximum(needed, 1), 1, 10 if steps <= tuning.SHORT_SEARCH_STEPS else 1
    ).tolist()
    pending = {row: [2 * worth[row]] * (wanted[row] - counts[row]) for row in np.flatnonzero(wanted > counts).tolist()}
    if not pending:
        return
    np.copyto(
        cells, np.maximum(cells * tuning.WEIGHT_DECAY, np.array(worth, np.float32)[:, None, None]), where=cells > 0
    )
    waiting = deque(pending)
    have, need = counts.tolist(), np.maximum(needed, 1e-9).tolist()

    def harm(row: int) -> float:
        return max(1 - have[row] / need[row], 0.0) ** 2

    total_harm = least_harm = sum(map(harm, pending))
    journal: list[tuple[int, int, int, float]] = []
    noise = np.random.default_rng(len(cells)).random((61, *cells.shape[1:]), np.float32) * tuning.TIE_NOISE

    def note(row: int, band: int, slot: int, weight: float) -> None:
        """A weight marks a cell that was evicted; 0, one that was added."""
        nonlocal total_harm
        journal.append((row, band, slot, weight))
        total_harm -= harm(row)
        have[row] += -1 if weight else 1
        total_harm += harm(row)

    for step in range(steps):
        if not waiting or least_harm < 1e-12 or (step % _STEPS_BETWEEN_CLOCK_READS == 0 and deadline.passed):
            break
        row = waiting.popleft()
        weights = pending.pop(row)
        cost = table.eviction_costs(row) + noise[step % len(noise)]
        bands, by_slot = cost.argmin(axis=0), cost.min(axis=0)
        for slot in np.argsort(by_slot)[: len(weights)].tolist():
            if by_slot[slot] == np.inf:
                break
            band = int(bands[slot])
            for victim, victim_band, weight in table.clear_way(row, band, slot):
                note(victim, victim_band, slot, weight)
                if victim not in pending:
                    waiting.append(victim)
                pending.setdefault(victim, []).append(weight + worth[victim])
            table.add(row, band, slot, weights.pop())
            note(row, band, slot, 0.0)
            if total_harm <= least_harm:
                least_harm = total_harm
                journal.clear()
        if weights:
            if row not in pending:
                waiting.append(row)
            pending.setdefault(row, []).extend(weights)
    for row, band, slot, weight in reversed(journal):
        if weight:
            table.add(row, band, slot, weight)
        else:
            table.remove(row, band, slot)
