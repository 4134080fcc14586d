"""Group each node's radios by ability, so that one radio group serves each channel.

A radio that is too slow to hop is *pinned* to one channel. Trees grow from the gateways, and spare radios add links.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fairmesh.interference.mesh import Mesh, RadioGroup
from fairmesh.interference.model import InterferenceModel
from fairmesh.model.bitsets import bitset, members
from fairmesh.model.fields import MIN_MBPS
from fairmesh.model.plan import Plan
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import FreeChannels, Radio
from fairmesh.planning.radios.timing import can_hop, what_hopping_needs

_POOR_CHANNEL = 0.8
"""A slow radio may leave a channel on which a link has less than this share of its best delivery."""

Pins = dict[tuple[int, int], int]
"""The channel of each pinned radio, by node and radio."""


class UsableRadio(NamedTuple):
    """A radio that has a free channel to tune to."""

    radio: int
    channels: int
    ability: Radio
    """Only what decides how much it carries."""
    is_slow: bool

    @property
    def rate_mbps(self) -> float:
        return self.ability.carried_mbps(math.inf)


def _choose_pins(mesh: Mesh, usable_radios: Mapping[int, list[UsableRadio]], earlier: Pins) -> Pins:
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
        for (a, b), channels, lane_mbps, delivery in zip(
            mesh.lane_ends, mesh.lane_channels, mesh.lane_mbps.tolist(), mesh.lane_delivery.tolist(), strict=True
        ):
            for channel in members(channels):
                if mbps := min([lane_mbps, *(rates[end][channel] * delivery for end in (a, b) if end in rates)]):
                    self.mbps[a][b][channel] = self.mbps[b][a][channel] = mbps
                    links[channel].append((a, b))
        self.reach: dict[int, list[int]] = {}
        """By channel and node: how many nodes that channel alone could join it to."""
        for channel, ends in links.items():
            graph = sparse.coo_matrix((np.ones(len(ends)), tuple(np.array(ends).T)), shape=(len(mesh.node_ids),) * 2)
            part = connected_components(graph, directed=False)[1]
            self.reach[channel] = np.bincount(part)[part].tolist()


class _Attempt:
    """Links take the least crowded channel or, if `thrifty`, one that saves a radio and reaches far."""

    def __init__(self, possible: _PossibleLinks, kept: Pins, thrifty: bool) -> None:
        self._possible = possible
        self._pins: Pins = {}
        self._spare: dict[int, list[UsableRadio]] = defaultdict(list)
        self._pinned: dict[int, int] = defaultdict(int)
        self._served = list(possible.mesh.free)
        self._users: dict[int, int] = defaultdict(int)
        """By channel: a bit set of the nodes that have a link on it."""
        for node, radios in possible.usable_radios.items():
            self._served[node] = bitset(c for usable in radios if not usable.is_slow for c in members(usable.channels))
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


class FittedMesh(NamedTuple):
    mesh: Mesh
    exact: bool = True
    """Whether the groups allow all that the radios can do. If not, an optimum over the mesh proves nothing."""
    notes: tuple[str, ...] = ()


def fit_radios(
    interference: InterferenceModel, free: FreeChannels, policy: Policy, previous: Plan | None = None
) -> FittedMesh:
    """Build the mesh. Radios too slow to hop keep their channels from `previous`, unless that cuts a router off."""
    nodes = interference.scenario.nodes
    usable_radios = {n: _usable_radios(interference, n, free, policy) for n, node in enumerate(nodes) if node.abilities}
    if not usable_radios:
        return FittedMesh(Mesh(interference, free))
    pins: Pins = {}
    if any(usable.is_slow for at_node in usable_radios.values() for usable in at_node):
        pins = _choose_pins(Mesh(interference, free), usable_radios, _earlier_pins(interference, previous))
    radio_groups = {node: _radio_groups(node, at_node, pins) for node, at_node in usable_radios.items()}
    exact = all(_loses_nothing(usable_radios[node], at_node) for node, at_node in radio_groups.items())
    notes = [
        f"radio {number} of {node.id} is left out: it needs slots of {radio.min_slot_us} us, over max_slot_us"
        for node in nodes
        for number, radio in enumerate(node.abilities or ())
        if node.id in free and radio.min_slot_us > policy.longest_slot_us
    ]
    if pins:
        remedy = what_hopping_needs([(nodes[node].abilities or ())[radio] for node, radio in pins], policy)
        notes.append(f"radios that are too slow to hop keep one channel ({len(pins)} of them); {remedy}")
    if not exact:
        notes.append("channels were shared out among unlike or slow radios by rule, so no optimum is claimed")
    return FittedMesh(Mesh(interference, free, radio_groups), exact, tuple(notes))


def _usable_radios(interference: InterferenceModel, node: int, free: FreeChannels, policy: Policy) -> list[UsableRadio]:
    spec = interference.scenario.nodes[node]
    here = interference.scenario.allowed_channels(spec).intersection(free.get(spec.id, ()))
    usable_radios = []
    for number, radio in enumerate(spec.abilities or ()):
        channels = bitset(interference.channel_index[channel] for channel in here if radio.can_use(channel))
        if channels and radio.min_slot_us <= policy.longest_slot_us:
            ability = radio.model_copy(update={"channels": None, "retune_us": 0, "min_slot_us": 0, "latency_us": 0})
            if not radio.frame_overhead_us:
                ability = Radio(rate_mbps=radio.rate_mbps, rates_mbps=radio.rates_mbps)
            if not interference.power:
                ability = ability.model_copy(update={"rates_mbps": None, "overheads_us": None})
            usable_radios.append(UsableRadio(number, channels, ability, not can_hop(radio, policy)))
    return usable_radios


def _earlier_pins(interference: InterferenceModel, previous: Plan | None) -> Pins:
    """The channels to keep: not those that have turned out poor for a link, nor those that were only probed."""
    if previous is None:
        return {}
    tuned = previous.frame.channels_by_radio()
    if interference.scenario.measured_links:
        loaded = {frozenset(flow[:2]) for flow in previous.frame.flows}
        is_good: dict[tuple[str, int], bool] = {}
        for cell in set().union(*previous.frame.slots):
            if frozenset(cell[:2]) in loaded:
                delivery = interference.deliveries(cell.a, cell.b)
                good = delivery.get(cell.channel, 0.0) > _POOR_CHANNEL * max(delivery.values(), default=0.0)
                for radio in ((cell.a, cell.radio_a), (cell.b, cell.radio_b)):
                    is_good[radio] = good and is_good.get(radio, True)
        tuned = {radio: channels for radio, channels in tuned.items() if is_good.get(radio)}
    return {
        (interference.index[node], radio): interference.channel_index[min(channels)]
        for (node, radio), channels in tuned.items()
        if node in interference.index and len(channels) == 1
    }


def _radio_groups(node: int, usable_radios: list[UsableRadio], pins: Pins) -> list[RadioGroup]:
    """A node uses a channel once at a time, so a pinned radio has its channel to itself."""
    radio_groups = []
    alike: dict[tuple[int, Radio], list[int]] = defaultdict(list)
    pinned = 0
    for radio, channels, ability, is_slow in usable_radios:
        if not is_slow:
            alike[channels, ability].append(radio)
        elif (node, radio) in pins:
            radio_groups.append(RadioGroup(node, (radio,), 1 << pins[node, radio], ability))
            pinned |= radio_groups[-1].channels
    served = dict.fromkeys(alike, 0)
    candidates = {c: [key for key in alike if key[0] >> c & 1] for key in alike for c in members(key[0] & ~pinned)}

    def priority(key: tuple[int, Radio]) -> tuple[bool, float, float, int]:
        """Give every radio a channel first, and the rest to the fastest, evenly."""
        each = served[key].bit_count() / len(alike[key])
        return each >= 1, -key[1].carried_mbps(math.inf), each, key[0].bit_count()

    for channel in sorted(candidates, key=lambda channel: (len(candidates[channel]), channel)):
        served[min(candidates[channel], key=priority)] |= 1 << channel
    return radio_groups + [
        RadioGroup(node, tuple(alike[key]), channels, key[1]) for key, channels in served.items() if channels
    ]


def _loses_nothing(usable_radios: list[UsableRadio], radio_groups: list[RadioGroup]) -> bool:
    """Whether each channel has all the radios that could serve it, or one to itself that is as fast as any."""
    group_of = {channel: group for group in radio_groups for channel in members(group.channels)}
    for usable in usable_radios:
        for channel in members(usable.channels):
            if (group := group_of.get(channel)) is None:
                return False
            # A radio that carries as much on the slowest and the fastest link does so on all.
            always_served = group.channels.bit_count() <= len(group.radios) and all(
                group.ability.carried_mbps(mbps) >= usable.ability.carried_mbps(mbps) for mbps in (MIN_MBPS, math.inf)
            )
            always_served &= group.ability.rates_mbps in (None, usable.ability.rates_mbps)
            if usable.radio not in group.radios and not always_served:
                return False
    return True
