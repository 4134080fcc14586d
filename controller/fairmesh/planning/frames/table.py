"""Which lane is on which channel in which slots, with sets of slots as bits, so that a lane is placed in one go."""

import random
from collections import deque
from collections.abc import Iterator

from fairmesh.model.bitsets import members
from fairmesh.model.mesh import Mesh
from fairmesh.planning.deadline import Deadline


class SlotTable:
    """Always a valid schedule: nothing interferes and no node is short of radios."""

    def __init__(self, mesh: Mesh, slot_count: int) -> None:
        self.mesh = mesh
        self.slot_count = slot_count
        self._all_slots = (1 << slot_count) - 1
        self.uses: dict[int, dict[int, int]] = {}
        """By lane, then by channel: the slots."""
        self._busy = [[0] * radios for radios in mesh.radios]
        """By node, then by k: the slots in which more than k of its radios are in use."""
        self._rivals: dict[int, list[int]] = {}
        self._lanes_at: list[list[int]] = [[] for _ in mesh.radios]
        self._rng = random.Random(0)

    def count(self, lane: int) -> int:
        return sum(slots.bit_count() for slots in self.uses.get(lane, {}).values())

    def add(self, lane: int, channel: int, slots: int) -> None:
        """The caller knows that they fit."""
        uses = self._enrol(lane)
        uses[channel] = uses.get(channel, 0) | slots
        for end in self.mesh.lane_ends[lane]:
            layers, carry = self._busy[end], slots
            for k, busy in enumerate(layers):
                layers[k], carry = busy | carry, busy & carry

    def remove(self, lane: int, channel: int, slots: int) -> None:
        uses = self.uses[lane]
        uses[channel] &= ~slots
        if not uses[channel]:
            del uses[channel]
        for end in self.mesh.lane_ends[lane]:
            layers, left = self._busy[end], slots
            for k in reversed(range(len(layers))):
                layers[k], left = layers[k] & ~left, left & ~layers[k]

    def shrink(self, lane: int, count: int) -> None:
        """Leave the lane at most `count` cells, taking them from its least used channels."""
        excess = self.count(lane) - count
        for channel, slots in sorted(self.uses.get(lane, {}).items(), key=lambda use: use[1].bit_count()):
            if excess > 0:
                self.remove(lane, channel, slots & ~_first(slots, max(slots.bit_count() - excess, 0)))
                excess -= slots.bit_count()

    def place(self, lane: int, count: int) -> int:
        """Give the lane up to `count` more cells without moving any. Returns how many did not fit."""
        mesh = self.mesh
        self._enrol(lane)
        a, b = mesh.lane_ends[lane]
        busy_a, busy_b = self._busy[a], self._busy[b]
        blocked = dict.fromkeys(members(mesh.lane_channels[lane]), 0)
        for rival in self._rivals[lane]:
            for channel, slots in self.uses[rival].items():
                if channel in blocked:
                    blocked[channel] |= slots
        # A channel that the ends already use spares their radios a retune.
        familiar = dict.fromkeys(blocked, 0)
        for other in self._lanes_at[a] + self._lanes_at[b]:
            for channel, slots in self.uses[other].items():
                if channel in familiar:
                    familiar[channel] += slots.bit_count()
        channels = sorted(blocked, key=lambda channel: -familiar[channel])
        # The emptiest slots first: a node that is to be full must not be left with its spare radios all in one slot.
        for depth in range(max(len(busy_a), len(busy_b))):
            while count:
                spare = self._all_slots & ~busy_a[min(depth, len(busy_a) - 1)] & ~busy_b[min(depth, len(busy_b) - 1)]
                channel = max(channels, key=lambda channel: min((spare & ~blocked[channel]).bit_count(), count))
                slots = _first(spare & ~blocked[channel], count)
                if not slots:
                    break
                self.add(lane, channel, slots)
                blocked[channel] |= slots
                count -= slots.bit_count()
        return count

    def squeeze(self, missing: dict[int, int], patience: int, deadline: Deadline) -> None:
        """Fit in missing cells by a random walk: each takes the place of one other, which then looks for a new one.

        A cell whose walk has found no gap after `patience` steps stays out, and the walk is undone.
        """
        waiting = deque(lane for lane, count in missing.items() if count)
        while waiting and not deadline.passed:
            lane = waiting.popleft()
            if self._walk(lane, patience):
                missing[lane] -= 1
                if missing[lane]:
                    waiting.append(lane)

    def _walk(self, lane: int, patience: int) -> bool:
        moves: list[tuple[int, int, int, int, int]] = []
        came_from = (-1, 0)
        for _ in range(patience):
            gap, swaps = self._options(lane, came_from)
            if gap:
                self.add(lane, *gap)
                return True
            if not swaps:
                break
            channel, slots = self._rng.choice(swaps)
            slot = self._any_of(slots)
            victim, victim_channel = self._rng.choice(list(self._victims(lane, channel, slot)))
            self.remove(victim, victim_channel, slot)
            self.add(lane, channel, slot)
            moves.append((lane, channel, victim, victim_channel, slot))
            lane, came_from = victim, (victim_channel, slot)
        for lane, channel, victim, victim_channel, slot in reversed(moves):
            self.remove(lane, channel, slot)
            self.add(victim, victim_channel, slot)
        return False

    def _options(self, lane: int, came_from: tuple[int, int]) -> tuple[tuple[int, int] | None, list[tuple[int, int]]]:
        """A free (channel, slot) if there is one; otherwise, by channel, the slots where one cell is in the way."""
        self._enrol(lane)
        a, b = self.mesh.lane_ends[lane]
        full_a, full_b = self._busy[a][-1], self._busy[b][-1]
        count = self.mesh.channel_count
        once, twice = [0] * count, [0] * count
        uses = self.uses
        for rival in self._rivals[lane]:
            for channel, slots in uses[rival].items():
                twice[channel] |= once[channel] & slots
                once[channel] |= slots
        at_a, at_b = self._channels_at(a), self._channels_at(b)
        own = uses[lane]
        swaps = []
        for channel in members(self.mesh.lane_channels[lane]):
            clear = self._all_slots & ~once[channel]
            if gaps := clear & ~full_a & ~full_b:
                return (channel, gaps & -gaps), []
            # A single rival may go if that also frees each end that is full.
            single = once[channel] & ~twice[channel] & ~own.get(channel, 0)
            single &= (~full_a | at_a.get(channel, 0)) & (~full_b | at_b.get(channel, 0))
            slots = single | clear & (full_a ^ full_b)
            if channel == came_from[0]:
                slots &= ~came_from[1]
            if slots:
                swaps.append((channel, slots))
        return None, swaps

    def _victims(self, lane: int, channel: int, slot: int) -> Iterator[tuple[int, int]]:
        for rival in self._rivals[lane]:
            if self.uses[rival].get(channel, 0) & slot:
                yield rival, channel
                return
        for end in self.mesh.lane_ends[lane]:
            if self._busy[end][-1] & slot:
                for other in self._lanes_at[end]:
                    yield from ((other, used) for used, slots in self.uses[other].items() if slots & slot)

    def _channels_at(self, node: int) -> dict[int, int]:
        slots_on: dict[int, int] = {}
        for lane in self._lanes_at[node]:
            for channel, slots in self.uses[lane].items():
                slots_on[channel] = slots_on.get(channel, 0) | slots
        return slots_on

    def _any_of(self, slots: int) -> int:
        start = self._rng.randrange(self.slot_count)
        later = slots >> start << start or slots
        return later & -later

    def _enrol(self, lane: int) -> dict[int, int]:
        if lane not in self.uses:
            mesh = self.mesh
            a, b = mesh.lane_ends[lane]
            kind = mesh.lane_kind[lane]
            hearing = mesh.topology.kinds[kind].hearing
            rivals = {
                other: None
                for node in members(hearing[a] | hearing[b])
                for other in self._lanes_at[node]
                if mesh.lane_kind[other] == kind
            }
            for rival in rivals:
                self._rivals[rival].append(lane)
            self._rivals[lane] = [*rivals, lane]
            self._lanes_at[a].append(lane)
            self._lanes_at[b].append(lane)
            self.uses[lane] = {}
        return self.uses[lane]


def _first(slots: int, count: int) -> int:
    """The lowest `count` bits that are set."""
    if slots.bit_count() <= count:
        return slots
    low, high = 0, slots.bit_length()
    while low < high:
        middle = (low + high) // 2
        if (slots & (1 << middle) - 1).bit_count() < count:
            low = middle + 1
        else:
            high = middle
    return slots & (1 << low) - 1
