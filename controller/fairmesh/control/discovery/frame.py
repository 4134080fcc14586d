"""Whose turn it is to probe."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

from fairmesh_agent.protocol.messages import LISTENING, PROBING, Grid, Report, Turns, to_words


class ProbeFrame(NamedTuple):
    """One channel's frame. Each slot has one sender in the whole mesh, so nothing need be known of who hears whom."""

    channel: int
    grid: Grid
    radios: dict[str, int]
    slots: dict[str, int]
    quiet: int
    """A bit set of slots."""

    def turns(self, node: str, probing: bool) -> tuple[Turns, ...]:
        if node not in self.slots:
            return ()
        own = probing << self.slots[node]
        rest = (1 << self.grid.frame_slots) - 1 & ~self.quiet & ~own
        parts = ((PROBING, own), (LISTENING, rest))
        return tuple(Turns(self.radios[node], self.channel, peer, to_words(slots)) for peer, slots in parts if slots)


def make_probe_frame(
    channel: int, senders: Sequence[Report], everyone: Collection[Report], slot_us: int, guard_us: int
) -> ProbeFrame:
    """`senders` have the channel free. Quiet slots serve `everyone`, or their other channels would go stale."""
    radios = {report.node: _radio_for(report, channel) for report in senders}
    slot_us = max([slot_us, *(r.radios[radios[r.node]].min_slot_us for r in senders if r.radios)])
    hushes = [report.hush for report in everyone if report.hush]
    quiet_slots = max((math.ceil((hush.length_us + guard_us) / slot_us) for hush in hushes), default=0)
    run = max(1, min((hush.every_us // slot_us - quiet_slots for hush in hushes), default=len(senders)))
    slots, quiet, count = {}, 0, 0
    for number, report in enumerate(senders):
        if number % run == 0:
            quiet |= (1 << quiet_slots) - 1 << count
            count += quiet_slots
        slots[report.node], count = count, count + 1
    return ProbeFrame(channel, Grid(slot_us, guard_us, count), radios, slots, quiet)


def _radio_for(report: Report, channel: int) -> int:
    return next((number for number, radio in enumerate(report.radios or ()) if channel in radio.channels), 0)
