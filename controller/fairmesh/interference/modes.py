"""Modes for the mode finders: listed, grown greedily, or stated as constraints."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from fairmesh.interference.mesh import Floats, Indexes, Mesh, Mode
from fairmesh.model.bitsets import bitset, from_matrix, members, to_flags

_COUNT_BITS = 8


def maximal_modes(mesh: Mesh, max_steps: int) -> list[Mode] | None:
    """List the modes to which no pair can be added, or return None if that takes too many steps."""
    # Modes that use each lane equally often carry the same traffic, so one of them stands for all.
    # The key packs those counts into one number; the value is a mode, and the radios that it leaves.
    modes: dict[int, tuple[Mode, tuple[int, ...]]] = {0: ((), tuple(mesh.group_radios))}
    steps = 0
    for channel in range(mesh.channel_count):
        growing = [(counts, mode, radios, 0) for counts, (mode, radios) in modes.items()]
        for lane, (a, b) in enumerate(mesh.lane_radio_groups):
            if not mesh.lane_channels[lane] >> channel & 1:
                continue
            steps += len(growing)
            if steps > max_steps:
                return None
            pair, one, conflicts = lane * mesh.channel_count + channel, 1 << lane * _COUNT_BITS, mesh.conflicts(lane)
            for counts, mode, radios, barred in growing[:]:
                if radios[a] and radios[b] and not barred >> lane & 1:
                    left = list(radios)
                    left[a] -= 1
                    left[b] -= 1
                    growing.append((counts + one, (*mode, pair), tuple(left), barred | conflicts))
        for counts, mode, radios, _ in growing:
            modes.setdefault(counts, (mode, radios))
    ones = [1 << lane * _COUNT_BITS for lane in range(mesh.lane_count)]
    return [tuple(sorted(mode)) for counts, (mode, _) in modes.items() if all(counts + n not in modes for n in ones)]


class ModeBuilder:
    """Grows modes greedily from a table of scores."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        pairs = np.array(mesh.pairs, np.intp)
        self._pair_at = np.zeros((mesh.channel_count, mesh.link_count), np.intp)
        self._pair_at[pairs % mesh.channel_count, mesh.lane_link[pairs // mesh.channel_count]] = pairs
        self._links_heard = cache(self._find_links_heard)
        self._links_drowned = cache(lambda lane: mesh.lane_link[to_flags(mesh.conflicts(lane), mesh.lane_count)])
        self._places_at = cache(self._find_places_at)

    def grow(self, pair: int, scores: Floats) -> Mode:
        """Start from a pair, and keep adding the best pair that fits. `scores` is by channel and link."""
        mesh = self._mesh
        scores = scores.copy()
        flat_scores, flat_pairs = scores.ravel(), self._pair_at.ravel()
        radios = mesh.group_radios.copy()
        mode = []
        while True:
            mode.append(pair)
            lane, channel = divmod(pair, mesh.channel_count)
            on_channel = scores[channel]
            if mesh.rates:
                on_channel[self._links_drowned(lane)] = -np.inf
            for end, group in zip(mesh.lane_ends[lane], mesh.lane_radio_groups[lane], strict=True):
                on_channel[self._links_heard(end, mesh.lane_class[lane])] = -np.inf
                radios[group] -= 1
                if not radios[group]:
                    flat_scores[self._places_at(group)] = -np.inf
            best = flat_scores.argmax()
            if flat_scores[best] == -np.inf:
                return tuple(sorted(mode))
            pair = int(flat_pairs[best])

    def _find_links_heard(self, node: int, channel_class: int) -> Indexes:
        mesh = self._mesh
        heard = to_flags(mesh.interference.channel_classes[channel_class].hearing[node], len(mesh.node_ids))
        return np.flatnonzero(heard[mesh.link_a] | heard[mesh.link_b])

    def _find_places_at(self, group: int) -> Indexes:
        mesh = self._mesh
        node, _, served, _ = mesh.radio_groups[group]
        channels = np.array([channel for channel in range(mesh.channel_count) if served >> channel & 1], np.intp)
        links = np.flatnonzero((mesh.link_a == node) | (mesh.link_b == node))
        return np.ravel(channels[:, None] * mesh.link_count + links)


def mode_constraints(
    mesh: Mesh, lanes: list[int], check_time: Callable[[], None]
) -> tuple[list[tuple[int, int]], dict[tuple[int, ...], int]]:
    """State an integer program whose solutions are the modes over these lanes.

    Return its variables as (lane, channel), and its constraints: the most that each set of variables may add up to.
    """
    pairs = [(lane, channel) for lane in lanes for channel in members(mesh.lane_channels[lane])]
    column_of = {pair: number for number, pair in enumerate(pairs)}
    at_group = defaultdict(list)
    for column, (lane, _) in enumerate(pairs):
        for end in mesh.lane_radio_groups[lane]:
            at_group[end].append(column)
    limits = {tuple(columns): mesh.group_radios[group] for group, columns in at_group.items()}
    for number, channel_class in enumerate(mesh.interference.channel_classes):
        for clique in _covering_cliques(mesh, [lane for lane in lanes if mesh.lane_class[lane] == number], check_time):
            for channel in members(channel_class.channels):
                columns = tuple(column_of[lane, channel] for lane in clique if (lane, channel) in column_of)
                if len(columns) > 1:
                    limits[columns] = 1
    # Two radio groups may be the ends of the same pairs; the one with fewer radios decides.
    for group, at in at_group.items():
        limits[tuple(at)] = min(limits[tuple(at)], mesh.group_radios[group])
    return pairs, limits


def _covering_cliques(mesh: Mesh, lanes: list[int], check_time: Callable[[], None]) -> Iterator[list[int]]:
    """Yield cliques that together cover every conflict among these lanes of one class."""
    if not lanes:
        return
    conflicts = [row & ~(1 << n) for n, row in enumerate(from_matrix(mesh.conflict_matrix(lanes)))]
    uncovered = conflicts.copy()
    for first in range(len(lanes)):
        while uncovered[first]:
            clique, candidates, wanted = [first], conflicts[first], uncovered[first]
            while candidates:
                check_time()
                # Prefer a lane that covers something new, and then one that leaves most room to grow.
                choice = max(
                    members(candidates & wanted or candidates), key=lambda n: (conflicts[n] & candidates).bit_count()
                )
                clique.append(choice)
                candidates &= conflicts[choice]
                wanted |= uncovered[choice]
            inside = bitset(clique)
            for member in clique:
                uncovered[member] &= ~inside
            yield [lanes[n] for n in sorted(clique)]
