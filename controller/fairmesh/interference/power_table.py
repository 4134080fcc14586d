"""A frame being built under summed power: the link set of each slot and channel, and what one more lane would do."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fairmesh.interference.mesh import Floats, Indexes, Mesh, Mode
from fairmesh.model.bitsets import members


class Trial(NamedTuple):
    """A lane tried in many places. Option n first evicts the n members that clash most with it."""

    lanes: Indexes
    """The members, by place."""
    mbps: Floats
    """What the members would supply, by option, place and member. It is 0 for one that must go."""
    own_mbps: Floats
    """What the lane would supply, by option and place."""


class PowerTable:
    """A *place* is a channel in a slot, numbered `slot * channel_count + channel`.

    Attributes:
        lanes: The padded link set of each place.
        mbps: What each of those members supplies.
        link_mbps: What each link's cells supply together. A last entry stands for the padding.
        spare_radios: By slot and radio group.
    """

    def __init__(self, mesh: Mesh, slot_count: int) -> None:
        self.mesh = mesh
        assert mesh.rates
        self.rates = mesh.rates
        self.slot_count = slot_count
        self.lane_link = np.append(mesh.lane_link, mesh.link_count)
        self.lane_groups = self.rates.radio_groups
        self._places: dict[int, Indexes] = {}
        self.load([])

    def load(self, modes: Sequence[Mode]) -> None:
        """Replace everything: slot n gets modes[n], less any pair that is drowned. Further slots stay empty."""
        mesh, count = self.mesh, self.slot_count * self.mesh.channel_count
        self.lanes: Indexes = np.full((count, 1), self.rates.nothing)
        self.mbps: Floats = np.zeros((count, 1))
        self._disturbance_mw: Floats = np.zeros((count, 1, 2))
        self.link_mbps = np.zeros(mesh.link_count + 1)
        self.spare_radios = np.tile([*mesh.group_radios, 0], (self.slot_count, 1))
        sets: list[list[int]] = [[] for _ in range(count)]
        for slot, mode in enumerate(self.rates.without_drowned(modes)):
            for pair in mode:
                lane, channel = divmod(pair, mesh.channel_count)
                sets[slot * mesh.channel_count + channel].append(lane)
        width = max(map(len, sets))
        self.put(np.arange(count), np.array([one + [self.rates.nothing] * (width - len(one)) for one in sets], np.intp))

    def put(self, places: Indexes, sets: Indexes) -> None:
        """Replace the link sets of these places, with sets in which every member has a rate."""
        rates = self.rates
        sets = np.sort(sets, axis=1)
        sets = sets[:, : (sets != rates.nothing).sum(axis=1).max(initial=0)]
        if (more := sets.shape[1] - self.lanes.shape[1]) > 0:
            self.lanes = np.pad(self.lanes, ((0, 0), (0, more)), constant_values=rates.nothing)
            self.mbps = np.pad(self.mbps, ((0, 0), (0, more)))
            self._disturbance_mw = np.pad(self._disturbance_mw, ((0, 0), (0, more), (0, 0)))
        self._count(places, -1)
        self.lanes[places] = rates.nothing
        self.lanes[places, : sets.shape[1]] = sets
        sets = self.lanes[places]
        disturbance_mw = self._disturbance_mw[places] = rates.disturbance_mw(sets)
        self.mbps[places] = rates.supplied_mbps(sets, disturbance_mw)
        self._count(places, 1)

    def evict(self, place: int, flagged: NDArray[np.bool_]) -> None:
        self.put(np.array([place]), np.where(flagged, self.rates.nothing, self.lanes[place])[None])

    def uses(self, group: int, places: Indexes | slice | int) -> NDArray[np.bool_]:
        """Flag the members of these places that have one of the radio group's radios."""
        return np.asarray((self.lane_groups == group).any(axis=1)).take(self.lanes[places])

    def _count(self, places: Indexes, sign: int) -> None:
        lanes = self.lanes[places]
        np.add.at(self.link_mbps, self.lane_link[lanes], sign * self.mbps[places])
        np.add.at(self.spare_radios, (places[:, None, None] // self.mesh.channel_count, self.lane_groups[lanes]), -sign)

    def places_of(self, lane: int) -> Indexes:
        """Return the places whose channel is free for the lane."""
        if (channels := self.mesh.lane_channels[lane]) not in self._places:
            starts = np.arange(self.slot_count)[:, None] * self.mesh.channel_count
            self._places[channels] = (starts + np.array(list(members(channels)), np.intp)).ravel()
        return self._places[channels]

    def trial(self, lane: int, places: Indexes, max_evictions: int = 0) -> Trial:
        """Radios are left to the caller."""
        rates = self.rates
        lanes = self.lanes[places]
        ends = rates.ends[lanes]
        given_mw, taken_mw = rates.loud_mw[lane][ends], rates.loud_mw[lanes[:, :, None], rates.ends[lane]]
        options = min(max_evictions, lanes.shape[1]) + 1
        stays = np.ones((options, *lanes.shape), bool)
        disturbance_mw = np.empty((options, *given_mw.shape))
        disturbance_mw[0] = self._disturbance_mw[places] + given_mw
        if max_evictions:
            clash = given_mw / rates.signal_mw[lanes] + taken_mw / rates.signal_mw[lane]
            worst_first = np.argsort(-(clash[..., 0] + clash[..., 1]) * (lanes != rates.nothing), axis=1)
            rows = np.arange(len(places))
            for option in range(1, options):
                gone = worst_first[:, option - 1]
                stays[option:, rows, gone] = False
                relief_mw = rates.loud_mw[lanes[rows, gone][:, None, None], ends]
                disturbance_mw[option] = np.maximum(disturbance_mw[option - 1] - relief_mw, 0.0)
        own_mw = (stays[:, :, None, :].astype(float) @ taken_mw)[:, :, 0]
        mbps = rates.supplied_mbps(lanes, disturbance_mw) * stays
        return Trial(lanes, mbps, rates.supplied_mbps(lane, own_mw))

    def fit(self, lane: int, cells: int, floor_mbps: Floats) -> None:
        """Add up to so many cells of the lane, where every lane keeps its floor."""
        places, count = self.places_of(lane), self.mesh.channel_count
        places = places[self.spare_radios[places[:, None] // count, self.lane_groups[lane]].all(axis=1)]
        lanes, (mbps,), (own_mbps,) = self.trial(lane, places)
        fits = np.flatnonzero((mbps >= floor_mbps[lanes]).all(axis=1) & (own_mbps >= floor_mbps[lane]))
        # The fullest places come first, which keeps empty ones for the lanes that need them.
        fits = fits[np.argsort(-np.count_nonzero(mbps[fits], axis=1), kind="stable")]
        fits = fits[np.sort(np.unique(places[fits] // count, return_index=True)[1])]
        fits = fits[:cells]
        self.put(places[fits], np.column_stack([lanes[fits], np.full(len(fits), lane)]))

    def airtime(self) -> Floats:
        """Return the share of the slots that each lane would need, at its own best rate, to supply as much."""
        supplied_mbps = np.bincount(self.lanes.ravel(), self.mbps.ravel(), self.rates.nothing + 1)[:-1]
        return np.asarray(supplied_mbps / self.mesh.lane_mbps / self.slot_count)

    def modes(self) -> list[Mode]:
        count = self.mesh.channel_count
        pairs = self.lanes * count + (np.arange(len(self.lanes)) % count)[:, None]
        by_slot = np.sort(pairs.reshape(self.slot_count, -1), axis=1)
        return [tuple(row[row < self.rates.nothing * count].tolist()) for row in by_slot]
