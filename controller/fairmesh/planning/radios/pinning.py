"""A channel for each radio that is too slow to hop. Trees grow from the gateways, and spare radios then add links."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fairmesh.interference.mesh import Mesh
from fairmesh.model.bitsets import bitset, members

Pins = dict[tuple[int, int], int]
"""The channel of each pinned radio, by node and radio."""


class UsableRadio(NamedTuple):
    """A radio that has a free channel to tune to."""

    radio: int
    channels: int
    rate_mbps: float
    is_slow: bool


def choose_pins(mesh: Mesh, usable_radios: Mapping[int, list[UsableRadio]], earlier: Pins) -> Pins:
    """Return the first attempt that reaches the most routers. `mesh` ignores the radios' abilities."""
    possible = _PossibleLinks(mesh, usable_radios)
    attempts = []
    for kept in (earlier, {}) if earlier else ({},):
        for thrifty in (False, True):
            attempts.append(_Attempt(possible, kept, thrifty))
            if len(attempts[-1].reached) == len(mesh.gateways) + len(mesh.routers):
                return attempts[-1].finish()
    return max(attempts, key=lambda attempt: len(attempt.reached)).finish()


class _PossibleLinks:
    """The links that the radios could make."""

    def __init__(self, mesh: Mesh, usable_radios: Mapping[int, list[UsableRadio]]) -> None:
        self.mesh = mesh
        self.usable_radios = usable_radios
        rates: dict[int, dict[int, float]] = {node: defaultdict(float) for node in usable_radios}
        for node, radios in usable_radios.items():
            for usable in radios:
                for channel in members(usable.channels):
                    rates[node][channel] = max(rates[node][channel], usable.rate_mbps)
        self.mbps: dict[int, dict[int, dict[int, float]]] = defaultdict(lambda: defaultdict(dict))
        """The rate by node, neighbour and channel."""
        links = defaultdict(list)
        for (a, b), channels, lane_mbps in zip(
            mesh.lane_ends, mesh.lane_channels, mesh.lane_mbps.tolist(), strict=True
        ):
            for channel in members(channels):
                if mbps := min([lane_mbps, *(rates[end][channel] for end in (a, b) if end in rates)]):
                    self.mbps[a][b][channel] = self.mbps[b][a][channel] = mbps
                    links[channel].append((a, b))
        self.reach: dict[int, list[int]] = {}
        """By channel and node: how many nodes that channel alone could join it to."""
        for channel, ends in links.items():
            graph = sparse.coo_matrix((np.ones(len(ends)), tuple(np.array(ends).T)), shape=(len(mesh.node_ids),) * 2)
            part = connected_components(graph, directed=False)[1]
            self.reach[channel] = np.bincount(part)[part].tolist()


class _Attempt:
    """Links go to the least crowded channel or, if `thrifty`, to one that takes no further radio and reaches far."""

    def __init__(self, possible: _PossibleLinks, kept: Pins, thrifty: bool) -> None:
        self._possible = possible
        self._pins: Pins = {}
        self._spare: dict[int, list[UsableRadio]] = defaultdict(list)
        self._pinned: dict[int, int] = defaultdict(int)
        self._served = list(possible.mesh.free)
        self._users: dict[int, int] = defaultdict(int)
        """By channel: a bit set of the nodes that have a link on it."""
        for node, radios in possible.usable_radios.items():
            self._served[node] = bitset(
                {c for usable in radios if not usable.is_slow for c in members(usable.channels)}
            )
            # The least versatile radio is spent first.
            for usable in sorted(radios, key=lambda usable: (usable.channels.bit_count(), -usable.rate_mbps)):
                if usable.is_slow:
                    self._spare[node].append(usable)
                    channel = kept.get((node, usable.radio))
                    if channel is not None and (usable.channels & ~self._pinned[node]) >> channel & 1:
                        self._pin(node, usable, channel)
        self.reached = dict.fromkeys(possible.mesh.gateways)
        self._tree: list[tuple[int, int]] = []
        self._grow(thrifty)

    def finish(self) -> Pins:
        """Spare radios double the tree's links, nearest the gateways first, and then make others."""
        others = [(u, v) for u in self.reached for v in self._possible.mbps[u] if v in self.reached]
        for ends in (*self._tree, *others):
            for u, v in (ends, ends[::-1]):
                while self._spare[u] and (options := [c for c in self._options(u, v) if self._spare_for(u, c)]):
                    self._link(u, v, max(options, key=lambda channel: self._worth(u, v, channel)), afresh=True)
        return self._pins

    def _grow(self, thrifty: bool) -> None:
        mbps, reach = self._possible.mbps, self._possible.reach

        def score(u: int, v: int, channel: int) -> tuple[float, ...]:
            costs_no_radio = self._served[u] >> channel & 1
            thrift = (costs_no_radio, reach[channel][v])
            return (*thrift, self._worth(u, v, channel)) if thrifty else (self._worth(u, v, channel), *thrift)

        waiting = list(self.reached)
        for u in waiting:
            prospect = {
                v: max(reach[channel][v] for channel in rates) if thrifty else max(rates.values())
                for v, rates in mbps[u].items()
                if v not in self.reached
            }
            for v in sorted(prospect, key=lambda v: -prospect[v]):
                if options := self._options(u, v):
                    self._link(u, v, max(options, key=lambda channel: score(u, v, channel)))
                    self._tree.append((u, v))
                    self.reached[v] = None
                    waiting.append(v)

    def _options(self, u: int, v: int) -> list[int]:
        return [
            channel
            for channel in self._possible.mbps[u][v]
            if all(self._served[end] >> channel & 1 or self._spare_for(end, channel) for end in (u, v))
        ]

    def _worth(self, u: int, v: int, channel: int) -> float:
        disturbed = self._possible.mesh.interference.nodes_disturbed(u, v, channel) & self._users[channel]
        return self._possible.mbps[u][v][channel] / (1 + disturbed.bit_count())

    def _spare_for(self, node: int, channel: int) -> UsableRadio | None:
        return next((one for one in self._spare[node] if (one.channels & ~self._pinned[node]) >> channel & 1), None)

    def _link(self, u: int, v: int, channel: int, afresh: bool = False) -> None:
        """Make a link. With `afresh`, pin slow radios even where one that hops could serve the channel."""
        for end in (u, v):
            self._users[channel] |= 1 << end
            if (afresh or not self._served[end] >> channel & 1) and (usable := self._spare_for(end, channel)):
                self._pin(end, usable, channel)

    def _pin(self, node: int, usable: UsableRadio, channel: int) -> None:
        self._spare[node].remove(usable)
        self._pins[node, usable.radio] = channel
        self._pinned[node] |= 1 << channel
        self._served[node] |= 1 << channel
