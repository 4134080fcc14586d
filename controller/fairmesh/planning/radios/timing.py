"""The lengths of the slot and the guard, and which slots stay quiet."""

import math
from collections.abc import Collection
from typing import NamedTuple

from fairmesh.interference.mesh import Mesh
from fairmesh.model.plan import sending_fraction
from fairmesh.model.policy import MAX_QUIET_RUN, MAX_QUIET_SHARE, Policy
from fairmesh.model.scenario import FreeChannels, Radio
from fairmesh.planning import tuning
from fairmesh.planning.frames.layout import Slots


class Timing(NamedTuple):
    slot_us: int
    guard_us: int
    slot_count: int
    quiet: frozenset[int]
    notes: tuple[str, ...]

    @property
    def working_count(self) -> int:
        return self.slot_count - len(self.quiet)

    def usable_fraction(self, working_count: int) -> float:
        """Return the share of a frame with this many working slots that guards and quiet periods leave."""
        return sending_fraction(self.slot_us, self.guard_us) * (working_count / self._length(working_count))

    def with_quiet(self, working: Slots) -> tuple[Slots, tuple[int, ...]]:
        """Return the whole frame and its quiet slots. A lengthened frame repeats them, so they keep their times."""
        numbers, rest = range(self._length(len(working))), iter(working)
        slots = tuple(() if n % self.slot_count in self.quiet else next(rest, ()) for n in numbers)
        return slots, tuple(n for n in numbers if n % self.slot_count in self.quiet)

    def _length(self, working_count: int) -> int:
        return math.ceil(working_count / self.working_count) * self.slot_count if self.quiet else working_count


class _QuietRequest(NamedTuple):
    """A run of quiet slots, which starts at least once in each period."""

    run: int
    period: int

    @property
    def share(self) -> float:
        return self.run / self.period if self.period else math.inf


def can_hop(radio: Radio, policy: Policy) -> bool:
    return radio.retune_us <= policy.max_retune_us and _slot_us(radio.retune_us, policy) <= policy.longest_slot_us


def what_hopping_needs(radios: Collection[Radio], policy: Policy) -> str:
    """Name the settings to raise so that all these radios hop. Some of them must be too slow now."""
    retune_us = max(radio.retune_us for radio in radios)
    settings = []
    if retune_us > policy.max_retune_us:
        settings.append(f"max_retune_us={retune_us}")
    if (slot_us := _slot_us(retune_us, policy)) > policy.longest_slot_us:
        settings.append(f"max_slot_us={slot_us} (a controller allows a third of its lease)")
    return f"they would hop with {' and '.join(settings)}"


def timing_of(mesh: Mesh, free: FreeChannels, policy: Policy) -> Timing:
    retune_us, min_slot_us = _slowest(mesh)
    slot_us, guard_us = max(_slot_us(retune_us, policy), min_slot_us), policy.guard_us + retune_us
    notes = []
    if (slot_us, guard_us) != (policy.slot_us, policy.guard_us):
        notes.append(
            f"the slowest radios in use need slots of {slot_us / 1000:g} ms with a guard of {guard_us / 1000:g} ms"
        )
    requests = {
        node.id: _QuietRequest(math.ceil((node.hush.length_us + guard_us) / slot_us), node.hush.every_us // slot_us)
        for node in mesh.interference.scenario.nodes
        if node.hush and node.id in free
    }
    granted = _affordable(set(requests.values()))
    notes += [
        f"{node} does not get the quiet that it asks for: {request.run} of every {request.period} slots is too much"
        for node, request in requests.items()
        if not _covered(request, granted)
    ]
    count, max_share = policy.slots, sum(request.share for request in granted) + tuning.MAX_QUIET_WASTE
    while len(quiet := _quiet_slots(granted, count)) > max_share * count:
        count *= 2
    if count != policy.slots:
        notes.append(f"{policy.slots} slots are too few to hold the quiet periods, so the frame is lengthened")
    return Timing(slot_us, guard_us, count, quiet, tuple(notes))


def _slot_us(retune_us: int, policy: Policy) -> int:
    """Return a slot length in which retuning leaves at least half for sending."""
    return max(policy.slot_us, 2 * (policy.guard_us + retune_us)) if retune_us else policy.slot_us


def _slowest(mesh: Mesh) -> tuple[int, int]:
    """Return the longest retune of the radios that hop, and the longest minimum slot of all radios with links."""
    nodes = mesh.interference.scenario.nodes
    if not any(node.abilities for node in nodes):
        return 0, 0
    linked = [0] * len(mesh.radio_groups)
    for ends, channels in zip(mesh.lane_radio_groups, mesh.lane_channels, strict=True):
        for group in ends:
            linked[group] |= channels
    in_use = [
        (abilities[number], channels.bit_count() > 1)
        for group, channels in zip(mesh.radio_groups, linked, strict=True)
        if channels and (abilities := nodes[group.node].abilities)
        for number in group.radios
    ]
    retune_us = max((radio.retune_us for radio, hops in in_use if hops), default=0)
    return retune_us, max((radio.min_slot_us for radio, _ in in_use), default=0)


def _affordable(requests: set[_QuietRequest]) -> list[_QuietRequest]:
    """Grant requests for quiet periods smallest first, so that one greedy node costs the others nothing."""
    granted: list[_QuietRequest] = []
    for request in sorted(requests, key=lambda request: (request.share, request)):
        with_it = [*(other for other in granted if not _covered(other, [request])), request]
        if request.run <= MAX_QUIET_RUN and sum(one.share for one in with_it) <= MAX_QUIET_SHARE + 1e-9:
            granted = with_it
    return granted


def _covered(request: _QuietRequest, granted: Collection[_QuietRequest]) -> bool:
    return any(other.run >= request.run and other.period <= request.period for other in granted)


def _quiet_slots(requests: Collection[_QuietRequest], slot_count: int) -> frozenset[int]:
    quiet: set[int] = set()
    for run, period in requests:
        times = math.ceil(slot_count / period)
        for start in (turn * slot_count // times for turn in range(times)):
            quiet.update(range(start, start + run))
    return frozenset(quiet)
