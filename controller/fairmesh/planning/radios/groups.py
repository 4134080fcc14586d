"""From what each radio can do to a mesh in which each channel of a node has one port."""

import math
from collections import defaultdict
from typing import NamedTuple

from fairmesh.interference.mesh import Mesh, RadioGroup
from fairmesh.interference.model import InterferenceModel
from fairmesh.model.bitsets import bitset, members
from fairmesh.model.plan import Plan
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import FreeChannels
from fairmesh.planning.radios.pinning import Pins, Tuner, choose_pins
from fairmesh.planning.radios.timing import can_hop, what_hopping_needs


class Fitted(NamedTuple):
    mesh: Mesh
    exact: bool = True
    """Whether the ports allow all that the radios do. If not, an optimum over the mesh proves nothing."""
    notes: tuple[str, ...] = ()


def fit_radios(
    interference: InterferenceModel, free: FreeChannels, policy: Policy, previous: Plan | None = None
) -> Fitted:
    """Radios that are too slow to hop stay on their channels in `previous`, unless that would cut a router off."""
    nodes = interference.scenario.nodes
    tuners = {n: _tuners(interference, n, free, policy) for n, node in enumerate(nodes) if node.abilities}
    if not tuners:
        return Fitted(Mesh(interference, free))
    pins: Pins = {}
    if any(tuner.is_slow for own in tuners.values() for tuner in own):
        pins = choose_pins(Mesh(interference, free), tuners, _earlier_pins(interference, previous))
    ports = {node: _ports(node, own, pins) for node, own in tuners.items()}
    exact = all(_loses_nothing(tuners[node], own) for node, own in ports.items())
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
    return Fitted(Mesh(interference, free, ports), exact, tuple(notes))


def _tuners(interference: InterferenceModel, node: int, free: FreeChannels, policy: Policy) -> list[Tuner]:
    spec = interference.scenario.nodes[node]
    here = interference.scenario.allowed_channels(spec).intersection(free.get(spec.id, ()))
    tuners = []
    for number, radio in enumerate(spec.abilities or ()):
        channels = bitset(interference.channel_index[channel] for channel in here if radio.can_use(channel))
        if channels and radio.min_slot_us <= policy.longest_slot_us:
            tuners.append(Tuner(number, channels, radio.rate_mbps or math.inf, not can_hop(radio, policy)))
    return tuners


def _earlier_pins(interference: InterferenceModel, previous: Plan | None) -> Pins:
    tuned = previous.frame.channels_by_radio() if previous else {}
    return {
        (interference.index[node], radio): interference.channel_index[min(channels)]
        for (node, radio), channels in tuned.items()
        if node in interference.index and len(channels) == 1
    }


def _ports(node: int, tuners: list[Tuner], pins: Pins) -> list[RadioGroup]:
    """A node uses a channel once at a time, so a radio that is pinned to it leaves the others nothing to do there."""
    ports = []
    alike: dict[tuple[int, float], list[int]] = defaultdict(list)
    pinned = 0
    for radio, channels, rate_mbps, is_slow in tuners:
        if not is_slow:
            alike[channels, rate_mbps].append(radio)
        elif (node, radio) in pins:
            ports.append(RadioGroup(node, (radio,), 1 << pins[node, radio], rate_mbps))
            pinned |= ports[-1].channels
    served = dict.fromkeys(alike, 0)
    candidates = {c: [key for key in alike if key[0] >> c & 1] for key in alike for c in members(key[0] & ~pinned)}

    def claim(key: tuple[int, float]) -> tuple[bool, float, float, int]:
        """Give every radio a channel first, and the rest to the fastest, evenly."""
        each = served[key].bit_count() / len(alike[key])
        return each >= 1, -key[1], each, key[0].bit_count()

    for channel in sorted(candidates, key=lambda channel: (len(candidates[channel]), channel)):
        served[min(candidates[channel], key=claim)] |= 1 << channel
    return ports + [
        RadioGroup(node, tuple(alike[key]), channels, key[1]) for key, channels in served.items() if channels
    ]


def _loses_nothing(tuners: list[Tuner], ports: list[RadioGroup]) -> bool:
    """Each channel has all the radios that could serve it, or one to itself that none of them would beat."""
    port_of = {channel: port for port in ports for channel in members(port.channels)}
    for tuner in tuners:
        for channel in members(tuner.channels):
            if (port := port_of.get(channel)) is None:
                return False
            always_served = port.channels.bit_count() <= len(port.radios) and port.rate_mbps >= tuner.rate_mbps
            if tuner.radio not in port.radios and not always_served:
                return False
    return True
