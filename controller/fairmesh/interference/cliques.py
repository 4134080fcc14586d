"""Cliques: sets of lanes that all conflict, so that their total airtime is at most their number of channels."""

from copy import copy
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fairmesh.interference.mesh import Floats, Indexes, Mesh
from fairmesh.model.bitsets import bitset, from_flags, from_matrix, lowest, to_flags

_AIRTIME_TOLERANCE = 1e-7


class Clique(NamedTuple):
    lanes: Indexes
    channels: int
    """A bit set of the channels that any of the lanes can use."""

    @property
    def airtime(self) -> int:
        return self.channels.bit_count()


class Cliques:
    """Finds cliques on demand: a mesh has too many to list, and few of them limit it."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self.found: list[Clique] = []
        self._known: set[tuple[int, int]] = set()
        self._matrix: Any = None
        self._channel_sets = sorted(set(mesh.lane_channels))
        number = {channels: n for n, channels in enumerate(self._channel_sets)}
        self._channel_set_of = np.array([number[channels] for channels in mesh.lane_channels], dtype=np.intp)

    def copy(self) -> "Cliques":
        twin = copy(self)
        twin.found, twin._known = self.found.copy(), self._known.copy()
        return twin

    def membership(self) -> Any:
        """Return a sparse matrix of cliques by lanes."""
        if self._matrix is None or self._matrix.shape[0] < len(self.found):
            starts = np.cumsum([0] + [len(clique.lanes) for clique in self.found])
            lanes = np.concatenate([clique.lanes for clique in self.found])
            shape = (len(self.found), self._mesh.lane_count)
            self._matrix = sparse.csr_array((np.ones(len(lanes)), lanes, starts), shape=shape).tocsc()
        return self._matrix

    def discover(self, airtime: Floats) -> bool:
        """Look for cliques that this airtime per lane would overload. Missing one only loosens a bound."""
        mesh = self._mesh
        before = len(self.found)
        used = np.flatnonzero(airtime > 1e-9)
        by_class: dict[int, list[int]] = {}
        for lane in used[np.argsort(-airtime[used], kind="stable")].tolist():
            by_class.setdefault(mesh.lane_class[lane], []).append(lane)
        for lanes in by_class.values():
            loads = airtime[lanes].tolist()
            if sum(loads) > min(mesh.lane_channels[lane].bit_count() for lane in lanes):
                self._discover_among(lanes, loads)
        return len(self.found) > before

    def _discover_among(self, lanes: list[int], loads: list[float]) -> None:
        """Search among lanes of one class, given busiest first. Bit n stands for lanes[n]."""
        mesh = self._mesh
        conflicts = [row & ~(1 << n) for n, row in enumerate(from_matrix(mesh.conflict_matrix(lanes)))]
        free = [mesh.lane_channels[lane] for lane in lanes]
        channel_sets = set(free)
        if len(channel_sets) <= 12:
            channel_sets |= {one | other for one in channel_sets for other in channel_sets}
        channel_sets.add(mesh.interference.channel_classes[mesh.lane_class[lanes[0]]].channels)
        covered = 0
        for channels in sorted(channel_sets, key=lambda channels: (channels.bit_count(), channels)):
            confined = [n for n, usable in enumerate(free) if not usable & ~channels]
            room = channels.bit_count() + _AIRTIME_TOLERANCE
            if sum(loads[n] for n in confined) <= room:
                continue
            allowed = bitset(confined)
            for seed in confined:
                if covered >> seed & 1:
                    continue
                chosen, load, candidates = [seed], loads[seed], conflicts[seed] & allowed
                while candidates:
                    n = (candidates & -candidates).bit_length() - 1
                    chosen.append(n)
                    load += loads[n]
                    candidates &= conflicts[n]
                if load > room:
                    covered |= bitset(chosen)
                    self._widen_and_keep([lanes[n] for n in chosen])

    def _widen_and_keep(self, lanes: list[int]) -> None:
        """Extend the clique with idle lanes, or the next solve would move the traffic to them."""
        mesh = self._mesh
        channels = 0
        for lane in lanes:
            channels |= mesh.lane_channels[lane]
        confined = np.array([not usable & ~channels for usable in self._channel_sets])
        chosen = bitset(lanes)
        candidates = from_flags(confined[self._channel_set_of]) & ~chosen
        for lane in lanes:
            candidates &= mesh.conflicts(lane)
        while candidates:
            lane = lowest(candidates)
            chosen |= 1 << lane
            candidates = (candidates ^ 1 << lane) & mesh.conflicts(lane)
        if (chosen, channels) not in self._known:
            self._known.add((chosen, channels))
            self.found.append(Clique(np.flatnonzero(to_flags(chosen, mesh.lane_count)), channels))
