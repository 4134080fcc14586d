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
"""By node and radio: a channel."""


class Tuner(NamedTuple):
    """A radio that has something to tune to."""

    radio: int
    channels: int
    rate_mbps: float
    is_slow: bool


def choose_pins(mesh: Mesh, tuners: Mapping[int, list[Tuner]], earlier: Pins) -> Pins:
    """`mesh` takes no account of radios. Of the attempts that reach most routers, the first wins."""
    field = _Field(mesh, tuners)
    attempts = []
    for kept in (earlier, {}) if earlier else ({},):
        for thrifty in (False, True):
            attempts.append(_Attempt(field, kept, thrifty))
            if len(attempts[-1].reached) == len(mesh.gateways) + len(mesh.routers):
                return attempts[-1].finish()
    return max(attempts, key=lambda attempt: len(attempt.reached)).finish()


class _Field:
    """The links that the radios could make."""

    def __init__(self, mesh: Mesh, tuners: Mapping[int, list[Tuner]]) -> None:
        self.mesh = mesh
        self.tuners = tuners
        rates: dict[int, dict[int, float]] = {node: defaultdict(float) for node in tuners}
        for node, own in tuners.items():
            for tuner in own:
                for channel in members(tuner.channels):
                    rates[node][channel] = max(rates[node][channel], tuner.rate_mbps)
        self.mbps: dict[int, dict[int, dict[int, float]]] = defaultdict(lambda: defaultdict(dict))
        """By node, neighbour and channel."""
        links = defaultdict(list)
        for (a, b), channels, most in zip(mesh.lane_ends, mesh.lane_channels, mesh.lane_mbps.tolist(), strict=True):
            for channel in members(channels):
                if mbps := min([most, *(rates[end][channel] for end in (a, b) if end in rates)]):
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

    def __init__(self, field: _Field, kept: Pins, thrifty: bool) -> None:
        self._field = field
        self._pins: Pins = {}
        self._spare: dict[int, list[Tuner]] = defaultdict(list)
        self._pinned: dict[int, int] = defaultdict(int)
        self._served = list(field.mesh.free)
        self._users: dict[int, int] = defaultdict(int)
        """By channel: a bit set of the nodes that have a link on it."""
        for node, own in field.tuners.items():
            self._served[node] = bitset({c for tuner in own if not tuner.is_slow for c in members(tuner.channels)})
            # The least versatile radio is spent first.
            for tuner in sorted(own, key=lambda tuner: (tuner.channels.bit_count(), -tuner.rate_mbps)):
                if tuner.is_slow:
                    self._spare[node].append(tuner)
                    channel = kept.get((node, tuner.radio))
                    if channel is not None and (tuner.channels & ~self._pinned[node]) >> channel & 1:
                        self._pin(node, tuner, channel)
        self.reached = dict.fromkeys(field.mesh.gateways)
        self._tree: list[tuple[int, int]] = []
        self._grow(thrifty)

    def finish(self) -> Pins:
        """Spare radios double the tree's links, nearest the gateways first, and then make others."""
        others = [(u, v) for u in self.reached for v in self._field.mbps[u] if v in self.reached]
        for ends in (*self._tree, *others):
            for u, v in (ends, ends[::-1]):
                while self._spare[u] and (options := [c for c in self._options(u, v) if self._spare_for(u, c)]):
                    self._link(u, v, max(options, key=lambda channel: self._worth(u, v, channel)), afresh=True)
        return self._pins

    def _grow(self, thrifty: bool) -> None:
        mbps, reach = self._field.mbps, self._field.reach

        def appeal(u: int, v: int, channel: int) -> tuple[float, ...]:
            costs_no_radio = self._served[u] >> channel & 1
            thrift = (costs_no_radio, reach[channel][v])
            return (*thrift, self._worth(u, v, channel)) if thrifty else (self._worth(u, v, channel), *thrift)

        waiting = list(self.reached)
        for u in waiting:
            promise = {
                v: max(reach[channel][v] for channel in rates) if thrifty else max(rates.values())
                for v, rates in mbps[u].items()
                if v not in self.reached
            }
            for v in sorted(promise, key=lambda v: -promise[v]):
                if options := self._options(u, v):
                    self._link(u, v, max(options, key=lambda channel: appeal(u, v, channel)))
                    self._tree.append((u, v))
                    self.reached[v] = None
                    waiting.append(v)

    def _options(self, u: int, v: int) -> list[int]:
        return [
            channel
            for channel in self._field.mbps[u][v]
            if all(self._served[end] >> channel & 1 or self._spare_for(end, channel) for end in (u, v))
        ]

    def _worth(self, u: int, v: int, channel: int) -> float:
        disturbed = self._field.mesh.interference.nodes_disturbed(u, v, channel) & self._users[channel]
        return self._field.mbps[u][v][channel] / (1 + disturbed.bit_count())

    def _spare_for(self, node: int, channel: int) -> Tuner | None:
        return next((one for one in self._spare[node] if (one.channels & ~self._pinned[node]) >> channel & 1), None)

    def _link(self, u: int, v: int, channel: int, afresh: bool = False) -> None:
        """`afresh` spends slow radios even where one that hops could serve the channel."""
        for end in (u, v):
            self._users[channel] |= 1 << end
            if (afresh or not self._served[end] >> channel & 1) and (tuner := self._spare_for(end, channel)):
                self._pin(end, tuner, channel)

    def _pin(self, node: int, tuner: Tuner, channel: int) -> None:
        self._spare[node].remove(tuner)
        self._pins[node, tuner.radio] = channel
        self._pinned[node] |= 1 << channel
        self._served[node] |= 1 << channel
