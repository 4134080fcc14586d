"""Move cells between channels of one class, within their slots, so that each node uses few channels."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from fairmesh.interference.mesh import Mesh, Mode
from fairmesh.model.bitsets import from_matrix, members

_MAX_CHAIN = 40
_ANY_CHANNEL_CELLS = 10  # so that an unused channel that takes all of a lane can beat a used one that takes little


def consolidate_channels(mesh: Mesh, slots_of_pair: dict[int, int]) -> dict[int, int]:
    """Take and return a bit set of slots for each pair. Every lane keeps its number of cells in every slot."""
    by_class: dict[int, dict[int, dict[int, int]]] = defaultdict(lambda: defaultdict(dict))
    for pair, slots in sorted(slots_of_pair.items()):
        lane, channel = divmod(pair, mesh.channel_count)
        by_class[mesh.lane_class[lane]][lane][channel] = slots
    settled: dict[int, int] = {}
    for lanes in by_class.values():
        settled |= _Recolouring(mesh, lanes).run()
    return settled


def consolidate_sets(mesh: Mesh, modes: Sequence[Mode]) -> dict[int, int]:
    """Do the same under summed power, where only whole link sets can change places. Return the slots of each pair."""
    count = mesh.channel_count
    cells_at = np.zeros((len(mesh.node_ids), count))
    slots_of_pair: dict[int, int] = defaultdict(int)
    for slot, mode in enumerate(modes):
        for group in mesh.channel_groups:
            sets = [[pair // count for pair in mode if pair % count == channel] for channel in group.channels]
            ends = [[end for lane in lanes for end in mesh.lane_ends[lane]] for lanes in sets]
            shares = cells_at[:, group.channels] / (cells_at.sum(axis=1, keepdims=True) + 1)
            _, chosen = linear_sum_assignment([shares[nodes].sum(axis=0) for nodes in ends], maximize=True)
            for lanes, nodes, number in zip(sets, ends, chosen.tolist(), strict=True):
                cells_at[nodes, group.channels[number]] += 1
                for lane in lanes:
                    slots_of_pair[lane * count + group.channels[number]] |= 1 << slot
    return slots_of_pair


class _Recolouring:
    """Lanes of one class choose channels, busiest first, and may displace those that have yet to choose.

    A lane's *rank* is its place in that order. All slots are handled at once, as bit sets.
    """

    def __init__(self, mesh: Mesh, slots_of: dict[int, dict[int, int]]) -> None:
        self._mesh = mesh
        self._lanes = sorted(slots_of, key=lambda lane: -sum(map(int.bit_count, slots_of[lane].values())))
        self._conflicts = from_matrix(mesh.conflict_matrix(self._lanes))
        self._slots = [defaultdict(int, slots_of[lane]) for lane in self._lanes]
        self._users: dict[int, int] = defaultdict(int)
        """By channel: the lanes that are on it, or once were."""
        for rank, by_channel in enumerate(self._slots):
            for channel in by_channel:
                self._users[channel] |= 1 << rank
        self._cells_at: dict[int, dict[int, int]] = defaultdict(lambda: defaultdict(int))
        """The number of cells by node and channel, of the lanes that have chosen."""

    def run(self) -> dict[int, int]:
        settled = {}
        for rank, lane in enumerate(self._lanes):
            self._choose(rank)
            for channel, slots in self._slots[rank].items():
                if slots:
                    settled[lane * self._mesh.channel_count + channel] = slots
                    for end in self._mesh.lane_ends[lane]:
                        self._cells_at[end][channel] += slots.bit_count()
        return settled

    def _choose(self, rank: int) -> None:
        lane, held = self._lanes[rank], self._slots[rank]
        at_a, at_b = (self._cells_at[end] for end in self._mesh.lane_ends[lane])
        earlier = self._conflicts[rank] & ((1 << rank) - 1)
        room = {}
        for channel in members(self._mesh.lane_channels[lane]):
            taken = 0
            for other in members(earlier & self._users[channel]):
                taken |= self._slots[other][channel]
            room[channel] = ~taken
        while loose := [channel for channel, slots in held.items() if slots and channel in room]:
            waiting = 0
            for channel in loose:
                waiting |= held[channel]
            # Prefer a channel with much room, and one that the lane or its ends already use.
            score = {
                channel: (waiting & free).bit_count()
                * (_ANY_CHANNEL_CELLS + at_a[channel] + at_b[channel] + held.get(channel, 0).bit_count())
                for channel, free in room.items()
            }
            target = max(score, key=score.__getitem__)
            free = room.pop(target)
            for channel in loose:
                if slots := held[channel] & free & ~held[target]:
                    self._exchange(rank, channel, target, slots)

    def _exchange(self, rank: int, source: int, target: int, slots: int) -> None:
        """Swap two channels along a Kempe chain of conflicting lanes, in the slots where the whole chain can move."""
        moving = {(rank, source): slots}
        pending = [(rank, target, slots)]
        steps = 0
        while pending and slots:
            mover, to, where = pending.pop()
            steps += 1
            if mover < rank or steps > _MAX_CHAIN or not self._mesh.lane_channels[self._lanes[mover]] >> to & 1:
                slots &= ~where
            elif where := where & slots:
                for other in members(self._conflicts[mover] & self._users[to]):
                    if hit := self._slots[other][to] & where & ~moving.get((other, to), 0):
                        moving[other, to] = moving.get((other, to), 0) | hit
                        pending.append((other, source + target - to, hit))
        for (mover, channel), where in moving.items():
            if where := where & slots:
                self._slots[mover][source] ^= where
                self._slots[mover][target] ^= where
                self._users[source + target - channel] |= 1 << mover
