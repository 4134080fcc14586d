"""The paper's greedy mode finders, and its way of keeping modes when channels change."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, PrivateAttr

from fairmesh.interference.mesh import Mesh, Mode
from fairmesh.model.bitsets import members, to_flags
from fairmesh.planning.modes import ModeFinder
from fairmesh.planning.programs.outcome import Floats


@dataclass
class _Memory:
    mesh: Mesh
    modes: list[Mode] = field(default_factory=list)
    changed_pairs: int = 0


class GreedyWeight(ModeFinder):
    """One mode from each pair, filled with the heaviest pairs that fit."""

    p: int = Field(1, ge=1, le=100, description="How many modes to start from each pair.")
    restart_after: float = Field(
        0.3, ge=0, description="Start afresh once this share of the pairs has come or gone since the last fresh start."
    )
    _memory: list[_Memory] = PrivateAttr(default_factory=list)

    def initial_modes(self, mesh: Mesh) -> Iterator[Mode]:
        memory, seeds = self._recall(mesh)
        yield from memory.modes[:]
        filler = _Filler(mesh, self._precedence(mesh))
        for mode in memory.modes:
            filler.count(mode)
        for seed in seeds * self.p:
            memory.modes.append(filler.fill(seed))
            yield memory.modes[-1]
        # Only a search that ran to its end is worth continuing from.
        self._memory[:] = [memory]

    def _precedence(self, mesh: Mesh) -> Floats:
        """For each link; a link with more goes first, whatever the weights."""
        return np.zeros(mesh.link_count)

    def _recall(self, mesh: Mesh) -> tuple[_Memory, list[int]]:
        """The modes that lost no pair, and the pairs to start new modes from."""
        last = self._memory[0] if self._memory else None
        if not last or last.mesh.interference is not mesh.interference or last.mesh.ports != mesh.ports:
            return _Memory(mesh), mesh.pairs
        renumbered = {pair: mesh.numbered(*last.mesh.named(pair)) for pair in last.mesh.pairs}
        kept = {old: new for old, new in renumbered.items() if new is not None}
        changed = last.changed_pairs + len(renumbered) + len(mesh.pairs) - 2 * len(kept)
        if changed > self.restart_after * len(mesh.pairs):
            return _Memory(mesh), mesh.pairs
        modes = [tuple(kept[pair] for pair in mode) for mode in last.modes if all(pair in kept for pair in mode)]
        # Beside the new pairs, those that lost all their modes: or a router could be left with none.
        covered = {pair for mode in modes for pair in mode}
        return _Memory(mesh, modes, changed), [pair for pair in mesh.pairs if pair not in covered]


class GreedyHops(GreedyWeight):
    """One mode from each pair, filled from the gateways outwards. The paper's results use this."""

    def _precedence(self, mesh: Mesh) -> Floats:
        hops = np.array(mesh.hops, dtype=float)
        return np.asarray(-np.minimum(hops[mesh.link_a], hops[mesh.link_b]))


class _Filler:
    """Scores in a table of channels by links. A pair weighs capacity / (1 + times it was already chosen)."""

    def __init__(self, mesh: Mesh, precedence: Floats) -> None:
        self._mesh = mesh
        self._base = (precedence * 2 * mesh.lane_mbps.max()).tolist()
        self._chosen: dict[int, int] = {}
        self._scores = np.full((mesh.channel_count, mesh.link_count), -np.inf)
        self._pair_at = np.zeros(self._scores.shape, np.intp)
        self._lane_link, self._lane_mbps = mesh.lane_link.tolist(), mesh.lane_mbps.tolist()
        for lane, channels in enumerate(mesh.lane_channels):
            link = self._lane_link[lane]
            for channel in members(channels):
                self._scores[channel, link] = self._base[link] + self._lane_mbps[lane]
                self._pair_at[channel, link] = lane * mesh.channel_count + channel
        self._links_heard = cache(self._find_links_heard)
        self._places_at = cache(self._find_places_at)

    def fill(self, pair: int) -> Mode:
        mesh = self._mesh
        scores = self._scores.copy()
        flat_scores, flat_pairs = scores.ravel(), self._pair_at.ravel()
        radios = mesh.port_radios.copy()
        mode = []
        while True:
            mode.append(pair)
            lane, channel = divmod(pair, mesh.channel_count)
            on_channel = scores[channel]
            for end, port in zip(mesh.lane_ends[lane], mesh.lane_ports[lane], strict=True):
                on_channel[self._links_heard(end, mesh.lane_kind[lane])] = -np.inf
                radios[port] -= 1
                if not radios[port]:
                    flat_scores[self._places_at(port)] = -np.inf
            best = flat_scores.argmax()
            if flat_scores[best] == -np.inf:
                self.count(mode)
                return tuple(sorted(mode))
            pair = int(flat_pairs[best])

    def count(self, mode: Mode | list[int]) -> None:
        for pair in mode:
            times = self._chosen[pair] = self._chosen.get(pair, 0) + 1
            lane, channel = divmod(pair, self._mesh.channel_count)
            link = self._lane_link[lane]
            self._scores[channel, link] = self._base[link] + self._lane_mbps[lane] / (1 + times)

    def _find_links_heard(self, node: int, kind: int) -> NDArray[np.intp]:
        mesh = self._mesh
        heard = to_flags(mesh.interference.kinds[kind].hearing[node], len(mesh.node_ids))
        return np.flatnonzero(heard[mesh.link_a] | heard[mesh.link_b])

    def _find_places_at(self, port: int) -> NDArray[np.intp]:
        mesh = self._mesh
        node, _, served, _ = mesh.ports[port]
        channels = np.array([channel for channel in range(mesh.channel_count) if served >> channel & 1], np.intp)
        links = np.flatnonzero((mesh.link_a == node) | (mesh.link_b == node))
        return np.ravel(channels[:, None] * mesh.link_count + links)
