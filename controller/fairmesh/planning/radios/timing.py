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
        """What guard times and quiet slots leave of a frame with that many slots to fill."""
        return sending_fraction(self.slot_us, self.guard_us) * (working_count / self._length(working_count))

    def with_quiet(self, working: Slots) -> tuple[Slots, tuple[int, ...]]:
        """The whole frame, and its quiet slots. A lengthened frame repeats them, so they keep their times."""
        numbers, rest = range(self._length(len(working))), iter(working)
        slots = tuple(() if n % self.slot_count in self.quiet else next(rest, ()) for n in numbers)
        return slots, tuple(n for n in numbers if n % self.slot_count in self.quiet)

    def _length(self, working_count: int) -> int:
        return math.ceil(working_count / self.working_count) * self.slot_count if self.quiet else working_count


class _Need(NamedTuple):
    """A run of quiet slots, which starts at least once in each period."""

    run: int
    period: int

    @property
    def share(self) -> float:
        return self.run / self.period if self.period else math.inf


def can_hop(radio: Radio, policy: Policy) -> bool:
    return radio.retune_us <= policy.max_retune_us and _slot_us(radio.retune_us, policy) <= policy.longest_slot_us


def what_hopping_needs(radios: Collection[Radio], policy: Policy) -> str:
    """The settings to raise so that all of `radios` hop, of which some do not."""
    retune_us = max(radio.retune_us for radio in radios)
    needs = []
    if retune_us > policy.max_retune_us:
        needs.append(f"max_retune_us={retune_us}")
    if (slot_us := _slot_us(retune_us, policy)) > policy.longest_slot_us:
        needs.append(f"max_slot_us={slot_us} (a controller allows a third of its lease)")
    return f"they would hop with {' and '.join(needs)}"


def timing_of(mesh: Mesh, free: FreeChannels, policy: Policy) -> Timing:
    retune_us, min_slot_us = _slowest(mesh)
    slot_us, guard_us = max(_slot_us(retune_us, policy), min_slot_us), policy.guard_us + retune_us
    notes = []
    if (slot_us, guard_us) != (policy.slot_us, policy.guard_us):
        notes.append(
            f"the slowest radios in use need slots of {slot_us / 1000:g} ms with a guard of {guard_us / 1000:g} ms"
        )
    needs = {
        node.id: _Need(math.ceil((node.hush.length_us + guard_us) / slot_us), node.hush.every_us // slot_us)
        for node in mesh.interference.scenario.nodes
        if node.hush and node.id in free
    }
    granted = _affordable(set(needs.values()))
    notes += [
        f"{node} does not get the quiet that it asks for: {need.run} of every {need.period} slots is too much"
        for node, need in needs.items()
        if not _covered(need, granted)
    ]
    count, most = policy.slots, sum(need.share for need in granted) + tuning.MAX_QUIET_WASTE
    while len(quiet := _quiet_slots(granted, count)) > most * count:
        count *= 2
    if count != policy.slots:
        notes.append(f"{policy.slots} slots are too few to hold the quiet periods, so the frame is lengthened")
    return Timing(slot_us, guard_us, count, quiet, tuple(notes))


def _slot_us(retune_us: int, policy: Policy) -> int:
    """Retuning never leaves less than half of a slot for sending."""
    return max(policy.slot_us, 2 * (policy.guard_us + retune_us)) if retune_us else policy.slot_us


def _slowest(mesh: Mesh) -> tuple[int, int]:
    """The longest retune of a radio with links on several channels, and the longest slot that any with links needs."""
    nodes = mesh.interference.scenario.nodes
    if not any(node.abilities for node in nodes):
        return 0, 0
    linked = [0] * len(mesh.ports)
    for ends, channels in zip(mesh.lane_ports, mesh.lane_channels, strict=True):
        for port in ends:
            linked[port] |= channels
    in_use = [
        (abilities[number], channels.bit_count() > 1)
        for port, channels in zip(mesh.ports, linked, strict=True)
        if channels and (abilities := nodes[port.node].abilities)
        for number in port.radios
    ]
    retune_us = max((radio.retune_us for radio, hops in in_use if hops), default=0)
    return retune_us, max((radio.min_slot_us for radio, _ in in_use), default=0)


def _affordable(needs: set[_Need]) -> list[_Need]:
    """The cheapest first, so that one greedy node costs the others nothing."""
    granted: list[_Need] = []
    for need in sorted(needs, key=lambda need: (need.share, need)):
        with_it = [*(other for other in granted if not _covered(other, [need])), need]
        if need.run <= MAX_QUIET_RUN and sum(one.share for one in with_it) <= MAX_QUIET_SHARE + 1e-9:
            granted = with_it
    return granted


def _covered(need: _Need, granted: Collection[_Need]) -> bool:
    return any(other.run >= need.run and other.period <= need.period for other in granted)


def _quiet_slots(needs: Collection[_Need], slot_count: int) -> frozenset[int]:
    quiet: set[int] = set()
    for run, period in needs:
        times = math.ceil(slot_count / period)
        for start in (turn * slot_count // times for turn in range(times)):
            quiet.update(range(start, start + run))
    return frozenset(quiet)
