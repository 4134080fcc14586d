"""Probes: turns that no route needs, so that a shunned link or channel is still measured."""

from collections import defaultdict

from fairmesh.interference.model import InterferenceModel, Occupancy
from fairmesh.interference.rates import common_rate_mbps
from fairmesh.model.bitsets import members
from fairmesh.model.plan import Cell, Pair
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import FreeChannels, Radio
from fairmesh.planning import tuning
from fairmesh.planning.frames.layout import Slots
from fairmesh.planning.radios.timing import Timing


class Probes:
    """The probes that can be sent now, most urgent first. They work on cells, since a dead link has no lane."""

    def __init__(self, interference: InterferenceModel, free: FreeChannels, policy: Policy, timing: Timing) -> None:
        self._interference = interference
        self._policy = policy
        self._timing = timing
        self.pairs = [
            Pair(a, b, channel)
            for link in interference.scenario.measured_links
            for a, b in [sorted((link.a, link.b), key=interference.index.__getitem__)]
            if (channel := link.probe_channel) is not None
            and all(channel in free.get(end, ()) for end in (a, b))
            and interference.capacity_mbps(a, b, channel)
        ]
        allowed = max(int(tuning.MAX_PROBE_SHARE * timing.slot_count), timing.slot_count >= tuning.MIN_SLOTS_TO_PROBE)
        self.max_slots = min(allowed, timing.working_count - 1) if self.pairs else 0
        """The most slots that may be reserved for them."""

    def slots_needed(self, slots: Slots) -> int:
        """Return how many slots to reserve beside these, up to `max_slots`."""
        return sum(map(bool, self.added(slots, self.max_slots)[len(slots) :]))

    def added(self, slots: Slots, reserved: int) -> Slots:
        """Return the slots and `reserved` more, with each probe that is not there yet in the first that has room."""
        if not self.pairs:
            return slots
        frame = [list(slot) for slot in (*slots, *[()] * reserved)]
        on_air: dict[tuple[str, str, int], int] = defaultdict(int)
        busy: dict[tuple[str, int], int] = defaultdict(int)
        tuned: dict[tuple[str, int], set[int]] = defaultdict(set)

        def note(cell: Cell, slot: int) -> None:
            on_air[cell[:3]] |= 1 << slot
            for radio in ((cell.a, cell.radio_a), (cell.b, cell.radio_b)):
                busy[radio] |= 1 << slot
                tuned[radio].add(cell.channel)

        for number, slot in enumerate(slots):
            for cell in slot:
                note(cell, number)
        for a, b, channel in self.pairs:
            if (a, b, channel) in on_air:
                continue
            others = Occupancy(self._interference, (use for use in on_air.items() if use[0][2] == channel))
            quiet = (1 << len(frame)) - 1 & ~others.blocked_slots(a, b, channel)
            options = [
                ((room & -room).bit_length() - 1, cell)
                for radio_a in self._radios_for(a, channel, tuned)
                for radio_b in self._radios_for(b, channel, tuned)
                if (cell := self._cell(a, b, channel, radio_a, radio_b)).mbps != 0
                and (room := self._first_harmless(cell, frame, quiet & ~busy[a, radio_a] & ~busy[b, radio_b]))
            ]
            if options:
                number, cell = min(options, key=lambda option: option[0])
                frame[number].append(cell)
                note(cell, number)
        return tuple(map(tuple, frame))

    def can_hop(self, node: str, radio: int) -> bool:
        """Whether the radio can change channel within the frame's timing."""
        retune_us = min(self._timing.guard_us - self._policy.guard_us, self._policy.max_retune_us)
        return self._abilities(node)[radio].retune_us <= retune_us

    def _cell(self, a: str, b: str, channel: int, radio_a: int, radio_b: int) -> Cell:
        """Under summed power a probe has its link's fastest rate, which is the one to test."""
        cell, model = Cell(a, b, channel, radio_a, radio_b), self._interference
        if not model.power:
            return cell
        one, other = self._abilities(a)[radio_a], self._abilities(b)[radio_b]
        return cell.at(common_rate_mbps(model.link_mbps(a, b, channel), one, other))

    def _first_harmless(self, probe: Cell, frame: list[list[Cell]], slots: int) -> int:
        """Under summed power, narrow a bit set of slots to the first in which all keep their rates with the probe."""
        if probe.mbps is None:
            return slots
        for number in members(slots):
            cells = [*(cell for cell in frame[number] if cell.channel == probe.channel), probe]
            rates_mbps = self._interference.rates_mbps([cell[:3] for cell in cells])
            if all(mbps >= (cell.mbps or 0) for mbps, cell in zip(rates_mbps, cells, strict=True)):
                return 1 << number
        return 0

    def _abilities(self, node: str) -> tuple[Radio, ...]:
        spec = self._interference.scenario.nodes[self._interference.index[node]]
        return spec.abilities or (Radio(),) * spec.radios

    def _radios_for(self, node: str, channel: int, tuned: dict[tuple[str, int], set[int]]) -> list[int]:
        """The radios that can take a turn on the channel within the frame's timing, those already on it first."""
        able = [
            number
            for number, radio in enumerate(self._abilities(node))
            if radio.can_use(channel)
            and radio.min_slot_us <= self._timing.slot_us
            and (self.can_hop(node, number) or tuned[node, number] <= {channel})
        ]
        return sorted(able, key=lambda number: channel not in tuned[node, number])
