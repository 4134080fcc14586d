"""Group each node's radios by what they can do, so that each of its channels is served by one radio group."""

import math
from collections import defaultdict
from typing import NamedTuple

from fairmesh.interference.mesh import Mesh, RadioGroup
from fairmesh.interference.model import InterferenceModel
from fairmesh.model.bitsets import bitset, members
from fairmesh.model.plan import Plan
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import FreeChannels
from fairmesh.planning.radios.pinning import Pins, UsableRadio, choose_pins
from fairmesh.planning.radios.timing import can_hop, what_hopping_needs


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
        pins = choose_pins(Mesh(interference, free), usable_radios, _earlier_pins(interference, previous))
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
            usable_radios.append(UsableRadio(number, channels, radio.rate_mbps or math.inf, not can_hop(radio, policy)))
    return usable_radios


def _earlier_pins(interference: InterferenceModel, previous: Plan | None) -> Pins:
    tuned = previous.frame.channels_by_radio() if previous else {}
    return {
        (interference.index[node], radio): interference.channel_index[min(channels)]
        for (node, radio), channels in tuned.items()
        if node in interference.index and len(channels) == 1
    }


def _radio_groups(node: int, usable_radios: list[UsableRadio], pins: Pins) -> list[RadioGroup]:
    """Group a node's radios. A node uses a channel once at a time, so a pinned radio has its channel to itself."""
    radio_groups = []
    alike: dict[tuple[int, float], list[int]] = defaultdict(list)
    pinned = 0
    for radio, channels, rate_mbps, is_slow in usable_radios:
        if not is_slow:
            alike[channels, rate_mbps].append(radio)
        elif (node, radio) in pins:
            radio_groups.append(RadioGroup(node, (radio,), 1 << pins[node, radio], rate_mbps))
            pinned |= radio_groups[-1].channels
    served = dict.fromkeys(alike, 0)
    candidates = {c: [key for key in alike if key[0] >> c & 1] for key in alike for c in members(key[0] & ~pinned)}

    def priority(key: tuple[int, float]) -> tuple[bool, float, float, int]:
        """Give every radio a channel first, and the rest to the fastest, evenly."""
        each = served[key].bit_count() / len(alike[key])
        return each >= 1, -key[1], each, key[0].bit_count()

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
            always_served = group.channels.bit_count() <= len(group.radios) and group.rate_mbps >= usable.rate_mbps
            if usable.radio not in group.radios and not always_served:
                return False
    return True
