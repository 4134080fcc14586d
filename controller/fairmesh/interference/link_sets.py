"""Under summed power: the sets of lanes that can share one channel. They are few beside the modes that they make."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fairmesh.interference.mesh import Floats, Indexes, Mesh, Mode
from fairmesh.interference.rates import LaneRates
from fairmesh.model.bitsets import members

_TRIALS_AT_ONCE = 2**21


class Sets(NamedTuple):
    """Link sets as padded rows, with what each member supplies."""

    lanes: Indexes
    mbps: Floats

    def take(self, rows: Indexes | NDArray[np.bool_]) -> "Sets":
        return Sets(self.lanes[rows], self.mbps[rows])

    def worth(self, price: Floats, cost: Floats) -> Floats:
        """Return each set's worth, from each lane's price per Mb/s and its cost of being on the air."""
        return np.asarray((price[self.lanes] * self.mbps - cost[self.lanes]).sum(axis=1))


class SearchEffort(NamedTuple):
    """How many link sets a search starts from, how many members those have together, and how many lanes it tries."""

    min_starts: int
    max_starts: int
    members: int
    lanes: int


class ChannelGroup:
    """Channels on which the same lanes are free, and so the same link sets."""

    def __init__(self, rates: LaneRates, channels: list[int], lanes: Indexes, channel_count: int) -> None:
        self.channels = channels
        self.lanes = lanes
        self.sets = Sets(lanes[:, None], rates.set_mbps(lanes[:, None]))
        """All the link sets if `is_complete`, and otherwise those that searches have found."""
        self.is_complete = False
        self._rates = rates
        self._channel_count = channel_count
        self._known: set[tuple[int, ...]] = set()

    def pairs(self, lanes: Indexes, channel: int) -> Mode:
        return tuple(lane * self._channel_count + channel for lane in lanes.tolist() if lane != self._rates.nothing)

    def known_among(self, lanes: NDArray[np.bool_]) -> Sets:
        """Return the known link sets that have only flagged lanes."""
        return self.sets.take(np.flatnonzero(np.append(lanes, True)[self.sets.lanes].all(axis=1)))

    def list_all(self, max_sets: int, check_time: Callable[[], None]) -> bool:
        """List every link set. Return False if there are more than `max_sets`."""
        rates, lanes = self._rates, self.lanes
        if len(lanes) ** 2 > 8 * max_sets:
            return False
        # A set grows only by later lanes, so that it is reached once.
        may_follow = np.triu(~rates.conflict_matrix(lanes, lanes))
        position = np.zeros(rates.nothing, np.intp)
        position[lanes] = range(len(lanes))
        found = [Sets(lanes[:, None], rates.set_mbps(lanes[:, None]))]
        count = len(lanes)
        while len(parents := found[-1].lanes):
            grown = []
            for part in np.array_split(parents, len(parents) * len(lanes) * 8 // _TRIALS_AT_ONCE + 1):
                check_time()
                grown.append(self._grown(part, lanes, may_follow[position[part]])[1])
                if (count := count + len(grown[-1].lanes)) > max_sets:
                    return False
            found.append(self._joined(grown))
        self.sets, self.is_complete = self._joined(found), True
        return True

    def search(
        self, price: Floats, cost: Floats, effort: SearchEffort, rng: np.random.Generator, stop: Callable[[], bool]
    ) -> None:
        """Learn good sets at these prices: take a member or two from the best known, and add lanes that pay."""
        rates, lanes = self._rates, self.lanes
        lanes = lanes[price[lanes] * rates.supply_mbps[lanes, -1] > cost[lanes]]
        if not len(lanes):
            return
        count = np.clip(effort.members // self.sets.lanes.shape[1], effort.min_starts, effort.max_starts)
        starts = self.sets.lanes[np.argsort(-self.sets.worth(price, cost), kind="stable")[:count]]
        # Lanes with no worth only disturb.
        starts = np.where(np.isin(starts, lanes), starts, rates.nothing)
        for share in (1.0, 0.5):
            keys = rng.random(starts.shape) * (starts != rates.nothing)
            rows = np.flatnonzero(rng.random(len(starts)) < share)
            starts[rows, keys.argmax(axis=1)[rows]] = rates.nothing
        lanes = rng.permutation(lanes)[: effort.lanes]
        known = np.union1d(lanes, np.append(starts, rates.nothing))
        seeds = np.full((min(len(lanes), len(starts) // 3 + 1), starts.shape[1]), rates.nothing)
        seeds[:, 0] = lanes[: len(seeds)]
        growing = np.unique(np.sort(np.concatenate([starts, seeds]), axis=1), axis=0)
        fits = ~rates.conflict_matrix(known, lanes)
        found: list[Sets] = []
        while len(growing) and not (found and stop()):
            growing = growing[:, : max((growing != rates.nothing).sum(axis=1).max(), 1)]
            now = Sets(growing, rates.set_mbps(growing))
            found.append(now)
            parent, grown = self._grown(growing, lanes, fits[known.searchsorted(growing)])
            gain = grown.worth(price, cost) - now.worth(price, cost)[parent]
            # Noise lets a start that was already the best go another way.
            order = np.lexsort((-gain * rng.uniform(0.8, 1, len(gain)), parent))
            best = order[np.unique(parent[order], return_index=True)[1]]
            growing = np.unique(np.sort(grown.lanes[best[gain[best] > 0]], axis=1), axis=0)
        self._remember(self._joined(found))

    def _remember(self, sets: Sets) -> None:
        new = []
        for row, lanes in enumerate(sets.lanes.tolist()):
            key = tuple(lane for lane in lanes if lane != self._rates.nothing)
            if len(key) > 1 and key not in self._known:
                self._known.add(key)
                new.append(row)
        self.sets = self._joined([self.sets, sets.take(np.array(new, np.intp))])

    def _grown(self, parents: Indexes, lanes: Indexes, fits: NDArray[np.bool_]) -> tuple[Indexes, Sets]:
        """Add each lane to each parent. Return the sets in which all keep a rate, and the rows of their parents.

        `fits` flags, by parent, member and lane, those that are worth trying.
        """
        rates = self._rates
        row, column = np.nonzero(fits.all(axis=1))
        old, new = parents[row], lanes[column]
        new_mbps = rates.supplied_mbps(new, rates.loud_mw[old[:, :, None], rates.ends[new][:, None]].sum(axis=1))
        heard = new_mbps > 0
        row, old, new, new_mbps = row[heard], old[heard], new[heard], new_mbps[heard]
        added_mw = rates.loud_mw[new[:, None, None], rates.ends[old]]
        old_mbps = rates.supplied_mbps(old, rates.disturbance_mw(parents)[row] + added_mw)
        kept = ((old_mbps > 0) | (old == rates.nothing)).all(axis=1)
        return row[kept], Sets(np.column_stack([old, new]), np.column_stack([old_mbps, new_mbps])).take(kept)

    def _joined(self, parts: list[Sets]) -> Sets:
        width = max((part.lanes.shape[1] for part in parts if len(part.lanes)), default=1)
        joined = Sets(np.full((0, width), self._rates.nothing), np.zeros((0, width)))
        padded = [
            (np.pad(lanes, pad, constant_values=self._rates.nothing), np.pad(mbps, pad))
            for lanes, mbps in parts
            if len(lanes)
            for pad in [((0, 0), (0, width - lanes.shape[1]))]
        ]
        return Sets(*(np.concatenate(column) for column in zip(joined, *padded, strict=True)))


def channel_groups(mesh: Mesh, rates: LaneRates) -> list[ChannelGroup]:
    lanes_on: dict[int, list[int]] = defaultdict(list)
    for lane, channels in enumerate(mesh.lane_channels):
        for channel in members(channels):
            lanes_on[channel].append(lane)
    alike: dict[tuple[int, ...], list[int]] = defaultdict(list)
    for channel, lanes in sorted(lanes_on.items()):
        alike[tuple(lanes)].append(channel)
    return [ChannelGroup(rates, channels, np.array(lanes), mesh.channel_count) for lanes, channels in alike.items()]


def all_modes(mesh: Mesh, rates: LaneRates, max_steps: int) -> list[Mode] | None:
    """List the modes, or return None if that takes too many steps. A smaller mode may be faster, so all count."""
    # Modes that use the same radios and supply the same stand for each other.
    modes: dict[tuple[tuple[int, float], ...], Mode] = {(): ()}
    steps = 0
    for group in channel_groups(mesh, rates):
        if not group.list_all(max_steps, lambda: None):
            return None
        for channel in group.channels:
            steps += len(modes) * len(group.sets.lanes)
            if steps > max_steps:
                return None
            for key, mode in _extended(mesh, list(modes.items()), group, channel):
                modes.setdefault(key, mode)
    return [tuple(sorted(mode)) for mode in modes.values()]


def _extended(
    mesh: Mesh, modes: list[tuple[tuple[tuple[int, float], ...], Mode]], group: ChannelGroup, channel: int
) -> Iterator[tuple[tuple[tuple[int, float], ...], Mode]]:
    options = [
        (group.pairs(lanes, channel), [one for one in zip(lanes.tolist(), mbps.tolist(), strict=True) if one[1]])
        for lanes, mbps in zip(*group.sets, strict=True)
    ]
    for key, mode in modes:
        spare = mesh.group_radios.copy()
        for lane, _ in key:
            for end in mesh.lane_radio_groups[lane]:
                spare[end] -= 1
        for pairs, supplies in options:
            if all(spare[end] for lane, _ in supplies for end in mesh.lane_radio_groups[lane]):
                yield tuple(sorted([*key, *supplies])), (*mode, *pairs)
