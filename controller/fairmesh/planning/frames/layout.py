"""Turn each slot's mode into cells: order the slots to spread turns, and assign radios."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from fairmesh.interference.mesh import Mesh, Mode
from fairmesh.interference.recolouring import consolidate_channels, consolidate_sets
from fairmesh.model.bitsets import members_by_group, sets_by_member, to_matrix
from fairmesh.model.plan import Cell
from fairmesh.planning import tuning

Slots = tuple[tuple[Cell, ...], ...]


@cache
def times_of_slots(slot_count: int) -> tuple[int, ...]:
    """Return the position in the frame of each slot of the table.

    The table gives a lane neighbouring slots. Stepping through the frame by about its golden section turns
    every run of neighbours, whatever its length, into turns that are spread almost evenly.
    """

    def unevenness(step: int) -> int:
        terms, (a, b) = 0, (slot_count, step)
        while b:
            terms, a, b = terms + a // b, b, a % b
        return terms

    step = min((n for n in range(1, slot_count + 1) if math.gcd(n, slot_count) == 1), key=unevenness)
    return tuple(slot * step % slot_count for slot in range(slot_count))


def modes_of(mesh: Mesh, slots: Slots) -> list[Mode]:
    """Modes that `lay_out` turns back into these slots, less the cells that the mesh no longer has."""
    return mesh.surviving_modes([slots[time] for time in times_of_slots(len(slots))])


def lay_out(mesh: Mesh, modes: list[Mode], previous: Slots = ()) -> Slots:
    """Keep the slots, channels and radios of `previous` if most cells are where it has them, or choose afresh."""
    times: Sequence[int] = times_of_slots(len(modes))
    slots_of_pair = sets_by_member(modes)
    earlier = sets_by_member([previous[time] for time in times]) if len(previous) == len(modes) else {}
    if 2 * _count_kept(mesh, slots_of_pair, earlier) < sum(map(len, modes)):
        earlier = {}
        if len(mesh.routers) <= tuning.MAX_ROUTERS_TO_RECOLOUR:
            slots_of_pair = consolidate_sets(mesh, modes) if mesh.rates else consolidate_channels(mesh, slots_of_pair)
        times = _even_times(mesh, slots_of_pair, times)
    return _cells(mesh, slots_of_pair, times, earlier)


def lay_out_in_order(mesh: Mesh, modes: list[Mode], previous: Slots = ()) -> Slots:
    """Only assign radios and rates. A cell that `previous` has in the same slot keeps its radios."""
    return _cells(mesh, sets_by_member(modes), range(len(modes)), sets_by_member(previous[: len(modes)]))


def _cells(mesh: Mesh, slots_of_pair: dict[int, int], times: Sequence[int], earlier: dict[Cell, int]) -> Slots:
    uses = [(*divmod(pair, mesh.channel_count), slots) for pair, slots in sorted(slots_of_pair.items())]
    radio_slots = _assign_radios(mesh, uses, earlier)
    slots_of_cell = {}
    for lane, channel, slots in uses:
        a, b = mesh.lane_ends[lane]
        for radio_a, on_a in enumerate(radio_slots[a][channel]):
            for radio_b, on_b in enumerate(radio_slots[b][channel]):
                if together := slots & on_a & on_b:
                    cell = Cell(mesh.node_ids[a], mesh.node_ids[b], mesh.channel_ids[channel], radio_a, radio_b)
                    slots_of_cell[cell] = together
    by_slot = members_by_group(slots_of_cell, len(times))
    frame = tuple(by_slot[slot] for slot in np.argsort(times).tolist())
    return _with_rates(mesh, frame) if mesh.rates else frame


def _with_rates(mesh: Mesh, frame: Slots) -> Slots:
    assert mesh.rates
    air_mbps = iter(mesh.rates.of_modes(mesh.surviving_modes(frame))[0].tolist())
    rated = cache(Cell.at)
    return tuple(tuple(rated(cell, next(air_mbps)) for cell in slot) for slot in frame)


def _count_kept(mesh: Mesh, slots_of_pair: dict[int, int], earlier: dict[Cell, int]) -> int:
    pairs = ((mesh.numbered(cell.a, cell.b, cell.channel), slots) for cell, slots in earlier.items())
    return sum((slots & slots_of_pair.get(pair, 0)).bit_count() for pair, slots in pairs if pair is not None)


def _even_times(mesh: Mesh, slots_of_pair: dict[int, int], times: Sequence[int]) -> list[int]:
    """Improve on `times`, which says when each slot comes."""
    slots_of_link: dict[tuple[int, int], int] = defaultdict(int)
    for pair, slots in slots_of_pair.items():
        slots_of_link[mesh.lane_ends[pair // mesh.channel_count]] |= slots
    has_turn = to_matrix(list(slots_of_link.values()), len(times)).T
    in_time_order = np.argsort(times)
    return list(np.argsort(in_time_order[spread_turns(has_turn[in_time_order])]).tolist())


def _assign_radios(
    mesh: Mesh, uses: list[tuple[int, int, int]], earlier: dict[Cell, int]
) -> dict[int, dict[int, list[int]]]:
    """Return the slots by node, channel and radio. A channel stays on one radio where it can, to avoid retuning."""
    interference, nodes = mesh.interference, mesh.interference.scenario.nodes
    wanted: dict[int, dict[int, int]] = defaultdict(lambda: defaultdict(int))
    for lane, channel, slots in uses:
        for end in mesh.lane_ends[lane]:
            wanted[end][channel] |= slots
    given = {node: {channel: [0] * nodes[node].radios for channel in wanted[node]} for node in wanted}
    taken = {node: [0] * nodes[node].radios for node in wanted}

    def serving(node: int, channel: int) -> tuple[int, ...]:
        return mesh.radio_groups[mesh.group_of(node, 1 << channel)].radios

    def give(node: int, channel: int, radio: int, slots: int) -> None:
        slots &= wanted[node][channel] & ~taken[node][radio]
        given[node][channel][radio] |= slots
        taken[node][radio] |= slots
        wanted[node][channel] &= ~slots

    for cell, slots in earlier.items():
        channel = interference.channel_index[cell.channel]
        for end, radio in ((interference.index[cell.a], cell.radio_a), (interference.index[cell.b], cell.radio_b)):
            if channel in given.get(end, ()) and radio in serving(end, channel):
                give(end, channel, radio, slots)
    for node, channels in wanted.items():
        for channel in sorted(channels, key=lambda channel: -channels[channel].bit_count()):
            slots, busy = channels[channel], taken[node]
            fit = [((slots & busy[n]).bit_count(), busy[n].bit_count(), n) for n in serving(node, channel)]
            for *_, radio in sorted(fit):
                give(node, channel, radio, slots)
    return given


def spread_turns(has_turn: NDArray[np.bool_]) -> list[int]:
    """Return an order of the slots that spreads turns no worse than now. `has_turn` is by slot and link.

    The cost is the sum of the cubes of the gaps between a link's turns, so that the longest count most. Each round
    estimates what any swap of two slots would save, and makes several of the best at once.
    """
    count = len(has_turn)
    order = np.arange(count)
    turns = has_turn.sum(axis=0)
    has_turn = has_turn[:, (turns > 1) & (turns < count - 1)]
    if count > tuning.MAX_SLOTS_TO_ORDER or not has_turn.size:
        return list(range(count))
    weight = has_turn.sum(axis=0, dtype=np.float32)
    cost, change = _assess(has_turn, weight)
    at_once, enough = max(1, count // 12), tuning.EVEN_ENOUGH * (count**3 / weight).sum()
    rounds = tuning.MIN_ORDER_ROUNDS + len(weight) // tuning.LINKS_PER_ORDER_ROUND
    for _ in range(min(rounds, max(tuning.MAX_ORDER_WORK // (count * count * len(weight)), tuning.MIN_ORDER_ROUNDS))):
        if cost <= enough:
            break
        tried = order.copy()
        for one, other in _best_swaps(change, at_once):
            tried[one], tried[other] = order[other], order[one]
            change[one, other] = change[other, one] = 0
        new_cost, new_change = _assess(has_turn[tried], weight)
        if new_cost < cost:
            order, cost, change = tried, new_cost, new_change
        elif at_once == 1 and change.min() >= 0:
            break
        else:
            at_once = max(1, at_once // 2)
    return list(order.tolist())


def _assess(has_turn: NDArray[np.bool_], weight: NDArray[np.float32]) -> tuple[float, NDArray[np.float32]]:
    """Return the cost, and an estimate of its change for each swap of two slots."""
    since, until = _since_last_turn(has_turn), _since_last_turn(has_turn[::-1])[::-1]
    on = has_turn.astype(np.float32)
    # (a + b)³ less a³ and b³: what a turn between two others saves.
    saving = 3 * since * until * (since + until) * weight
    # One product of whole matrices would use threads, and waking them can take longer.
    saved_at = (on[:, None] @ saving.T)[:, 0]
    one_way = saved_at.diagonal()[:, None] - saved_at
    return float((since * since * since * on).sum(axis=0) @ weight), one_way + one_way.T


def _since_last_turn(has_turn: NDArray[np.bool_]) -> NDArray[np.float32]:
    count = len(has_turn)
    time = np.arange(1, count + 1, dtype=np.int16)[:, None]
    last = np.maximum.accumulate(has_turn * time)
    last = np.where(last, last, last[-1] - count)
    return np.asarray(time - np.concatenate([last[-1:] - count, last[:-1]]), dtype=np.float32)


def _best_swaps(change: NDArray[np.float32], limit: int) -> list[tuple[int, int]]:
    """Avoid neighbouring swaps, since they tend to fill the same gap."""
    partner, best = change.argmin(axis=1).tolist(), change.min(axis=1)
    swaps: list[tuple[int, int]] = []
    near: set[int] = set()
    for one in np.argsort(best, kind="stable")[: np.count_nonzero(best < 0)].tolist():
        if len(swaps) < limit and one not in near and partner[one] not in near:
            swaps.append((one, partner[one]))
            near.update(slot + step for slot in swaps[-1] for step in range(-2, 3))
    return swaps
