"""The lengths of the slot, the guard and the turnaround, and which slots stay quiet."""

import math
from collections.abc import Collection
from typing import NamedTuple

from fairmesh.interference.mesh import Mesh
from fairmesh.model.plan import sending_fraction
from fairmesh.model.policy import MAX_QUIET_RUN, MAX_QUIET_SHARE, Policy
from fairmesh.model.round_trip import turnaround_us
from fairmesh.model.scenario import FreeChannels, Radio
from fairmesh.planning import tuning
from fairmesh.planning.frames.layout import Slots

_DEFAULT_SLOT_US = Policy().slot_us
_USUAL_WINDOW_US = 100_000
"""By default an agent cuts a longer slot into windows, as its sensing goes stale, and each pays the turnaround."""
_SMALL_SHARE, _BEARABLE_SHARE = 0.05, 0.1
"""The turnaround's part of a default slot: the first where the usual window allows it, and else the second."""


class Timing(NamedTuple):
    slot_us: int
    guard_us: int
    slot_count: int
    quiet: frozenset[int]
    notes: tuple[str, ...]
    turnaround_us: int = 0

    @property
    def working_count(self) -> int:
        return self.slot_count - len(self.quiet)

    def usable_fraction(self, working_count: int) -> float:
        """Return the share of a frame with this many working slots that is left for sending."""
        sending = sending_fraction(self.slot_us, self.guard_us + self.turnaround_us)
        return sending * (working_count / self.length(working_count))

    def with_quiet(self, working: Slots) -> tuple[Slots, tuple[int, ...]]:
        """Return the whole frame and its quiet slots. A lengthened frame repeats them, so they keep their times."""
        numbers, rest = range(self.length(len(working))), iter(working)
        slots = tuple(() if n % self.slot_count in self.quiet else next(rest, ()) for n in numbers)
        return slots, tuple(n for n in numbers if n % self.slot_count in self.quiet)

    def length(self, working_count: int) -> int:
        """Count all slots of a frame with this many working ones."""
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
    radios, retune_us = _radios_in_use(mesh)
    needed_us = max([_slot_us(retune_us, policy), *(radio.min_slot_us for radio in radios)])
    guard_us, turning_us = policy.guard_us + retune_us, turnaround_us(radios)
    slot_us = max(needed_us, _slot_for_turnaround_us(turning_us, guard_us, policy))
    notes = []
    if slot_us == needed_us and (slot_us, guard_us) != (policy.slot_us, policy.guard_us):
        notes.append(
            f"the slowest radios in use need slots of {slot_us / 1000:g} ms with a guard of {guard_us / 1000:g} ms"
        )
    notes += _turnaround_notes(turning_us, slot_us, guard_us, slot_us > needed_us, policy)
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
    return Timing(slot_us, guard_us, count, quiet, tuple(notes), min(turning_us, (slot_us - guard_us) * 99 // 100))


def _slot_us(retune_us: int, policy: Policy) -> int:
    """Return a slot length in which retuning leaves at least half for sending."""
    return max(policy.slot_us, 2 * (policy.guard_us + retune_us)) if retune_us else policy.slot_us


def _slot_for_turnaround_us(turning_us: int, guard_us: int, policy: Policy) -> int:
    """The default slot grows until the turnaround is small. One that the user chose grows only if most is lost."""
    if not turning_us:
        return 0
    wanted_us = max(2 * turning_us + guard_us, _ample_slot_us(turning_us) * (policy.slot_us == _DEFAULT_SLOT_US))
    return min(wanted_us, policy.longest_slot_us)


def _ample_slot_us(turning_us: int) -> int:
    slot_us = max(min(turning_us / _SMALL_SHARE, _USUAL_WINDOW_US), turning_us / _BEARABLE_SHARE)
    return math.ceil(slot_us / 10_000) * 10_000


def _turnaround_notes(turning_us: int, slot_us: int, guard_us: int, lengthened: bool, policy: Policy) -> list[str]:
    cost = f"the radios' latency and overhead take {turning_us / 1000:.3g} ms of each turn"
    notes = []
    if lengthened:
        notes.append(
            f"{cost}, so slots last {slot_us / 1000:g} ms and not {policy.slot_us / 1000:g} ms, "
            f"with a guard of {guard_us / 1000:g} ms; max_slot_us limits that"
        )
    if turning_us > _BEARABLE_SHARE * slot_us:
        share = "all that the guard leaves" if turning_us >= slot_us - guard_us else f"{turning_us / slot_us:.0%}"
        setting = "max_slot_us" if policy.slot_us == _DEFAULT_SLOT_US else "slot_us"
        notes.append(
            f"{cost}, which is {share} of a slot; {setting}={_ample_slot_us(turning_us)} would carry more "
            "(a controller allows a third of its lease)"
        )
    return notes


def _radios_in_use(mesh: Mesh) -> tuple[list[Radio], int]:
    """Return the radios that have links, and the longest retune of those that hop."""
    nodes = mesh.interference.scenario.nodes
    if not any(node.abilities for node in nodes):
        return [], 0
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
    return [radio for radio, _ in in_use], retune_us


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
