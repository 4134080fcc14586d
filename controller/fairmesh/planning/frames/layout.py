"""From a mode for each slot to a frame's cells: slots in time order, and a radio at each end."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from itertools import chain
from typing import TypeVar

import numpy as np

from fairmesh.interference.mesh import Mesh, Mode
from fairmesh.model.bitsets import members, to_table
from fairmesh.model.plan import Cell
from fairmesh.planning.frames.channels import settle_channels
from fairmesh.planning.frames.order import spread_turns

Slots = tuple[tuple[Cell, ...], ...]
T = TypeVar("T")


@cache
def times_of_slots(slot_count: int) -> tuple[int, ...]:
    """When in the frame each slot of the table comes.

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
    pair_of = {cell: mesh.numbered(cell.a, cell.b, cell.channel) for cell in set(chain.from_iterable(slots))}
    in_table_order = (slots[time] for time in times_of_slots(len(slots)))
    return [tuple(pair for cell in slot if (pair := pair_of[cell]) is not None) for slot in in_table_order]


def lay_out(mesh: Mesh, modes: list[Mode], previous: Slots = ()) -> Slots:
    """If most cells are where `previous` has them, slots, channels and radios all stay. Otherwise all are chosen."""
    times: Sequence[int] = times_of_slots(len(modes))
    slots_of_pair = _slots_of(modes)
    earlier = _slots_of([previous[time] for time in times]) if len(previous) == len(modes) else {}
    if 2 * _count_kept(mesh, slots_of_pair, earlier) < sum(map(len, modes)):
        earlier = {}
        slots_of_pair = settle_channels(mesh, slots_of_pair)
        times = _even_times(mesh, slots_of_pair, times)
    uses = [(*divmod(pair, mesh.channel_count), slots) for pair, slots in sorted(slots_of_pair.items())]
    radio_slots = _assign_radios(mesh, uses, earlier)
    frame: list[list[Cell]] = [[] for _ in times]
    for lane, channel, slots in uses:
        a, b = mesh.lane_ends[lane]
        for radio_a, on_a in enumerate(radio_slots[a][channel]):
            for radio_b, on_b in enumerate(radio_slots[b][channel]):
                if together := slots & on_a & on_b:
                    cell = Cell(mesh.node_ids[a], mesh.node_ids[b], mesh.channel_ids[channel], radio_a, radio_b)
                    for slot in members(together):
                        frame[times[slot]].append(cell)
    return tuple(map(tuple, frame))


def _count_kept(mesh: Mesh, slots_of_pair: dict[int, int], earlier: dict[Cell, int]) -> int:
    pairs = ((mesh.numbered(cell.a, cell.b, cell.channel), slots) for cell, slots in earlier.items())
    return sum((slots & slots_of_pair.get(pair, 0)).bit_count() for pair, slots in pairs if pair is not None)


def _even_times(mesh: Mesh, slots_of_pair: dict[int, int], times: Sequence[int]) -> list[int]:
    """Improve on `times`, which says when each slot comes."""
    slots_of_link: dict[tuple[int, int], int] = defaultdict(int)
    for pair, slots in slots_of_pair.items():
        slots_of_link[mesh.lane_ends[pair // mesh.channel_count]] |= slots
    has_turn = to_table(list(slots_of_link.values()), len(times)).T
    in_time_order = np.argsort(times)
    return [int(time) for time in np.argsort(in_time_order[spread_turns(has_turn[in_time_order])])]


def _slots_of(slots: Sequence[Sequence[T]]) -> dict[T, int]:
    slots_of: dict[T, int] = defaultdict(int)
    for number, slot in enumerate(slots):
        bit = 1 << number
        for use in slot:
            slots_of[use] |= bit
    return slots_of


def _assign_radios(
    mesh: Mesh, uses: list[tuple[int, int, int]], earlier: dict[Cell, int]
) -> dict[int, dict[int, list[int]]]:
    """By node, channel and radio: the slots. A channel stays on one radio where it can, so radios seldom retune."""
    interference, nodes = mesh.interference, mesh.interference.scenario.nodes
    wanted: dict[int, dict[int, int]] = defaultdict(lambda: defaultdict(int))
    for lane, channel, slots in uses:
        for end in mesh.lane_ends[lane]:
            wanted[end][channel] |= slots
    given = {node: {channel: [0] * nodes[node].radios for channel in wanted[node]} for node in wanted}
    taken = {node: [0] * nodes[node].radios for node in wanted}

    def serving(node: int, channel: int) -> tuple[int, ...]:
        return mesh.ports[mesh.port_of(node, 1 << channel)].radios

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
