"""The paper's greedy mode finders, and its way of keeping modes when channels change."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
from pydantic import Field, PrivateAttr

from fairmesh.interference.mesh import Floats, Mesh, Mode
from fairmesh.interference.modes import ModeBuilder
from fairmesh.planning.modes import ModeFinder


@dataclass
class _Memory:
    mesh: Mesh
    modes: list[Mode] = field(default_factory=list)
    changed_pairs: int = 0


class GreedyWeight(ModeFinder):
    """One mode from each pair, filled with the heaviest pairs that fit."""

    p: int = Field(1, ge=1, le=100, description="How many modes to start from each pair.")
    restart_after: float = Field(
        0.3,
        ge=0,
        le=1e9,
        description="Start afresh once this share of the pairs has come or gone since the last fresh start.",
    )
    _memory: list[_Memory] = PrivateAttr(default_factory=list)

    def initial_modes(self, mesh: Mesh) -> Iterator[Mode]:
        memory, seeds = self._recall(mesh)
        yield from memory.modes[:]
        scored = _ScoredModes(mesh, self._precedence(mesh))
        for mode in memory.modes:
            scored.count(mode)
        for seed in seeds * self.p:
            memory.modes.append(scored.fill(seed))
            yield memory.modes[-1]
        # Only a finished search is worth continuing from.
        self._memory[:] = [memory]

    def _precedence(self, mesh: Mesh) -> Floats:
        """Return each link's precedence. A higher one goes first, whatever the weights."""
        return np.zeros(mesh.link_count)

    def _recall(self, mesh: Mesh) -> tuple[_Memory, list[int]]:
        """Return the last plan's modes that lost no pair, and the pairs to start new modes from."""
        last = self._memory[0] if self._memory else None
        if not last or last.mesh.interference is not mesh.interference or last.mesh.radio_groups != mesh.radio_groups:
            return _Memory(mesh), mesh.pairs
        renumbered = {pair: mesh.numbered(*last.mesh.named(pair)) for pair in last.mesh.pairs}
        kept = {old: new for old, new in renumbered.items() if new is not None}
        changed = last.changed_pairs + len(renumbered) + len(mesh.pairs) - 2 * len(kept)
        if changed > self.restart_after * len(mesh.pairs):
            return _Memory(mesh), mesh.pairs
        modes = [tuple(kept[pair] for pair in mode) for mode in last.modes if all(pair in kept for pair in mode)]
        # Also start from old pairs that lost all their modes, or a router could be left with none.
        covered = {pair for mode in modes for pair in mode}
        return _Memory(mesh, modes, changed), [pair for pair in mesh.pairs if pair not in covered]


class GreedyHops(GreedyWeight):
    """One mode from each pair, filled from the gateways outwards. The paper's results use this."""

    def _precedence(self, mesh: Mesh) -> Floats:
        hops = np.array(mesh.hops, dtype=float)
        return np.asarray(-np.minimum(hops[mesh.link_a], hops[mesh.link_b]))


class _ScoredModes:
    """Scores pairs by channel and link. A pair weighs capacity / (1 + times it was already chosen)."""

    def __init__(self, mesh: Mesh, precedence: Floats) -> None:
        self._mesh = mesh
        self._base = (precedence * 2 * mesh.lane_mbps.max()).tolist()
        self._chosen: dict[int, int] = {}
        self._scores = np.full((mesh.channel_count, mesh.link_count), -np.inf)
        self._builder = ModeBuilder(mesh)
        self._lane_link, self._lane_mbps = mesh.lane_link.tolist(), mesh.lane_mbps.tolist()
        self.count(mesh.pairs, uses=0)

    def fill(self, pair: int) -> Mode:
        mode = self._builder.grow(pair, self._scores)
        self.count(mode)
        return mode

    def count(self, pairs: Iterable[int], uses: int = 1) -> None:
        for pair in pairs:
            times = self._chosen[pair] = self._chosen.get(pair, 0) + uses
            lane, channel = divmod(pair, self._mesh.channel_count)
            link = self._lane_link[lane]
            self._scores[channel, link] = self._base[link] + self._lane_mbps[lane] / (1 + times)
