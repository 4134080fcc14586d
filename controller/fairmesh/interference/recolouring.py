"""Move cells between channels of one kind, within their slots, so that each node uses few channels."""

from collections import defaultdict

from fairmesh.interference.mesh import Mesh
from fairmesh.model.bitsets import from_table, members

_LONGEST_CHAIN = 40
_ANY_CHANNEL_CELLS = 10  # so that an unused channel that takes all of a lane can beat a used one that takes little


def settle_channels(mesh: Mesh, slots_of_pair: dict[int, int]) -> dict[int, int]:
    """Takes and gives a bit set of slots for each pair. Every lane keeps its number of cells in every slot."""
    by_kind: dict[int, dict[int, dict[int, int]]] = defaultdict(lambda: defaultdict(dict))
    for pair, slots in sorted(slots_of_pair.items()):
        lane, channel = divmod(pair, mesh.channel_count)
        by_kind[mesh.lane_kind[lane]][lane][channel] = slots
    settled: dict[int, int] = {}
    for lanes in by_kind.values():
        settled |= _Settlement(mesh, lanes).run()
    return settled


class _Settlement:
    """Lanes of one kind choose in turn, the busiest first, and may push aside those that are yet to choose.

    A lane is known by its turn here. All slots are dealt with at once, as bit sets.
    """

    def __init__(self, mesh: Mesh, slots_of: dict[int, dict[int, int]]) -> None:
        self._mesh = mesh
        self._lanes = sorted(slots_of, key=lambda lane: -sum(map(int.bit_count, slots_of[lane].values())))
        self._rivals = from_table(mesh.rivals_among(self._lanes))
        self._slots = [defaultdict(int, slots_of[lane]) for lane in self._lanes]
        self._users: dict[int, int] = defaultdict(int)
        """By channel: the lanes that are on it, or once were."""
        for turn, own in enumerate(self._slots):
            for channel in own:
                self._users[channel] |= 1 << turn
        self._cells_at: dict[int, dict[int, int]] = defaultdict(lambda: defaultdict(int))
        """By node and channel, of the lanes that have chosen."""

    def run(self) -> dict[int, int]:
        settled = {}
        for turn, lane in enumerate(self._lanes):
            self._choose(turn)
            for channel, slots in self._slots[turn].items():
                if slots:
                    settled[lane * self._mesh.channel_count + channel] = slots
                    for end in self._mesh.lane_ends[lane]:
                        self._cells_at[end][channel] += slots.bit_count()
        return settled

    def _choose(self, turn: int) -> None:
        lane, own = self._lanes[turn], self._slots[turn]
        at_a, at_b = (self._cells_at[end] for end in self._mesh.lane_ends[lane])
        earlier = self._rivals[turn] & ((1 << turn) - 1)
        room = {}
        for channel in members(self._mesh.lane_channels[lane]):
            taken = 0
            for rival in members(earlier & self._users[channel]):
                taken |= self._slots[rival][channel]
            room[channel] = ~taken
        while loose := [channel for channel, slots in own.items() if slots and channel in room]:
            waiting = 0
            for channel in loose:
                waiting |= own[channel]
            # Much room is good, and so are cells that the lane or its ends have on the channel anyway.
            appeal = {
                channel: (waiting & free).bit_count()
                * (_ANY_CHANNEL_CELLS + at_a[channel] + at_b[channel] + own.get(channel, 0).bit_count())
                for channel, free in room.items()
            }
            target = max(appeal, key=appeal.__getitem__)
            free = room.pop(target)
            for channel in loose:
                if slots := own[channel] & free & ~own[target]:
                    self._exchange(turn, channel, target, slots)

    def _exchange(self, turn: int, source: int, target: int, slots: int) -> None:
        """Move a lane's cells. Rivals there go the other way, and theirs in turn; slots where one cannot stay put."""
        moving = {(turn, source): slots}
        pending = [(turn, target, slots)]
        steps = 0
        while pending and slots:
            mover, to, where = pending.pop()
            steps += 1
            if mover < turn or steps > _LONGEST_CHAIN or not self._mesh.lane_channels[self._lanes[mover]] >> to & 1:
                slots &= ~where
            elif where := where & slots:
                for rival in members(self._rivals[mover] & self._users[to]):
                    if hit := self._slots[rival][to] & where & ~moving.get((rival, to), 0):
                        moving[rival, to] = moving.get((rival, to), 0) | hit
                        pending.append((rival, source + target - to, hit))
        for (mover, channel), where in moving.items():
            if where := where & slots:
                self._slots[mover][source] ^= where
                self._slots[mover][target] ^= where
                self._users[source + target - channel] |= 1 << mover
