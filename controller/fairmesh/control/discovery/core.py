"""Discovery's decisions, with no socket or clock of its own. To agents it is a controller like any other."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from fairmesh.control.actions import KeyHolder
from fairmesh.control.discovery.findings import ProbeCounts
from fairmesh.control.membership.roster import Roster
from fairmesh.control.rollout.node_plans import bands_of
from fairmesh.control.rollout.restart import RestartState
from fairmesh.control.rollout.rollout import to_us
from fairmesh.control.settings import ControllerSettings
from fairmesh.model.scenario import Scenario
from fairmesh_agent.protocol.codec import Decoder, WireError, encode
from fairmesh_agent.protocol.messages import (
    LISTENING,
    MAX_BYTES_TO_CONTROLLER,
    PROBING,
    Grid,
    Lease,
    Refusal,
    Report,
    Schedule,
    Turns,
    to_words,
)


class ProbeFrame(NamedTuple):
    """One channel's frame. Each slot has one sender in the whole mesh, so nothing need be known of who hears whom."""

    channel: int
    grid: Grid
    radios: dict[str, int]
    slots: dict[str, int]
    quiet: int
    """A bit set of the quiet slots."""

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
    needs = [report.hush for report in everyone if report.hush]
    quiet_slots = max((math.ceil((need.length_us + guard_us) / slot_us) for need in needs), default=0)
    run = max(1, min((need.every_us // slot_us - quiet_slots for need in needs), default=len(senders)))
    slots, quiet, count = {}, 0, 0
    for number, report in enumerate(senders):
        if number % run == 0:
            quiet |= (1 << quiet_slots) - 1 << count
            count += quiet_slots
        slots[report.node], count = count, count + 1
    return ProbeFrame(channel, Grid(slot_us, guard_us, count), radios, slots, quiet)


def _radio_for(report: Report, channel: int) -> int:
    return next((number for number, radio in enumerate(report.radios or ()) if channel in radio.channels), 0)


def _probe_mbps(report: Report, radio: int) -> float:
    """A radio that names no rate probes at its slowest if it can choose, and may otherwise be as fast as any."""
    ability = report.radios[radio] if report.radios else None
    if ability and ability.rate_mbps:
        return ability.rate_mbps
    return math.inf if (ability or report).rates_mbps is None else 0.0


_DECODER = Decoder[Report](Report, max_bytes=MAX_BYTES_TO_CONTROLLER)
_HEARTBEAT_S = 0.15


@dataclass(frozen=True)
class DiscoverySettings:
    slot_us: int
    guard_us: int
    rounds: int
    """How many turns each node probes in, on each channel."""
    wait_s: float
    """How long to wait for the last node to report."""
    first: bool
    """A promise that no earlier controller's lease is running."""


class Discovery:
    """Channel by channel: all tune and listen, then probe in turn, then listen until the counts are in.

    A node's slot on a channel never changes, so schedules that are lost or late cannot make two nodes send at once.
    Call `tick` often, until `done`. No radio sends until an earlier controller's leases have ended.
    """

    def __init__(
        self,
        scenario: Scenario,
        settings: DiscoverySettings,
        timing: ControllerSettings,
        incarnation: int,
        now_s: float,
    ) -> None:
        self.findings = ProbeCounts()
        self.roster = Roster(scenario, timing.lease_s)
        self.done = False
        self.channels_done = 0
        self._scenario, self._settings, self._timing = scenario, settings, timing
        self._now_s = now_s
        self._restart = RestartState(incarnation, incarnation, None, now_s, 0.0 if settings.first else timing.lease_s)
        self._revision, self._start_us = 1, 0
        self._frame: ProbeFrame | None = None
        self._probing = False
        self._boots: dict[str, int] = {}
        """The agents that have taken part in all of this channel so far."""
        self._steps = self._run()

    def excuse(self, node: str) -> str:
        """Why a node took no part."""
        member = self.roster.members.get(node)
        if member is None:
            return "its agent never reported"
        usual = "it shared no free channel with another for long enough, or its driver carries no frames"
        return member.gone or member.report.silent or usual

    def tick(self, now_s: float) -> None:
        self._now_s = now_s
        self.roster.expire(now_s)
        if frame := self._frame:
            self._boots = {node: boot for node, boot in self._boots.items() if self._is_on(node, boot, frame.channel)}
        self.done = next(self._steps, True) is True

    def receive(self, address: bytes, data: bytes, now_s: float, key_holder: KeyHolder | None = None) -> list[bytes]:
        """Handle a report, and return the messages for its sender."""
        try:
            report = _DECODER.decode(data)
        except WireError:
            return []
        node, member = report.node, self.roster.live.get(report.node)
        if node not in self.roster.allowed or (key_holder and key_holder != ("node", node)):
            return [encode(Refusal(f"links are being discovered, and this agent cannot take part as {node[:200]!r}"))]
        if member and member.report.boot != report.boot:
            return [encode(Refusal(f"another agent is running as node {node!r}, or just was"))]
        if member and report.seq <= member.report.seq:
            return []
        if report.incarnation != self._restart.incarnation:
            if self._restart.wait_s(now_s):
                self._restart.earlier_lease_s = max(self._restart.earlier_lease_s, report.lease_s or 0)
            report = report._replace(revision=0, epoch=0, free=None, probes=None)
        self.roster.record(address, report, now_s)
        until_us = to_us(now_s + self._timing.lease_s)
        heartbeat_s = min(self._timing.heartbeat_s, max(_HEARTBEAT_S, len(self.roster.allowed) / 500))
        lease = Lease(
            report.boot,
            self._restart.incarnation,
            report.sent_s,
            now_s,
            self._revision,
            until_us,
            heartbeat_s,
            self._timing.min_delay_s,
        )
        behind = report.revision != self._revision
        return [encode(lease), *([encode(self._schedule(report, until_us))] if behind else [])]

    def _run(self) -> Iterator[None]:
        give_up_s = self._now_s + self._settings.wait_s
        yield from self._wait(lambda: not self._restart.wait_s(self._now_s))
        yield from self._wait(lambda: self._now_s >= give_up_s or all(map(self.roster.free.get, self.roster.allowed)))
        for channel in self._scenario.channels:
            yield from self._measure(channel.id)
            self.channels_done += 1
        self._frame = None
        yield from self._change(probing=False, hold_s=0.0)

    def _measure(self, channel: int) -> Iterator[None]:
        everyone = [member.report for member in self.roster.live.values()]
        senders = [report for report in everyone if channel in self.roster.free.get(report.node, ())]
        if len(senders) < 2:
            return
        frame = self._frame = make_probe_frame(
            channel, senders, everyone, self._settings.slot_us, self._settings.guard_us
        )
        self._boots = {report.node: report.boot for report in senders}
        slot_s = frame.grid.slot_us / 1e6
        retune_s = max((radio.retune_us for report in senders for radio in report.radios or ()), default=0) / 1e6
        yield from self._change(probing=False, hold_s=retune_s + slot_s)
        before = {node: self._counts(node, channel) for node in frame.slots}
        yield from self._change(probing=True, hold_s=self._settings.rounds * frame.grid.frame_slots * slot_s)
        yield from self._change(probing=False, hold_s=slot_s)
        counts = {node: self._counts(node, channel) - before[node] for node in frame.slots}
        self.findings.counts[channel] = {node: counts[node] for node in self._boots}
        self.findings.overheard |= {frozenset((node, sender)) for node, heard in counts.items() for sender in heard}
        self._note_strengths(frame, counts)

    def _note_strengths(self, frame: ProbeFrame, counts: Mapping[str, Counter[str]]) -> None:
        findings = self.findings
        capacity_mbps = next(one.capacity_mbps for one in self._scenario.channels if one.id == frame.channel)
        for node in self._boots:
            report = self.roster.members[node].report
            for probes in report.probes or ():
                if probes.channel == frame.channel and probes.signal_dbm is not None and counts[node][probes.sender]:
                    findings.signals_dbm[probes.sender, node, frame.channel] = probes.signal_dbm
            probe_mbps = min(_probe_mbps(report, frame.radios[node]), capacity_mbps)
            findings.fastest_probe_mbps = max(findings.fastest_probe_mbps, probe_mbps)

    def _change(self, probing: bool, hold_s: float) -> Iterator[None]:
        """Waits until every live agent has reported from the new schedule, after it has run for `hold_s`."""
        self._revision, self._probing = self._revision + 1, probing
        self._start_us = to_us(self._now_s)
        live = self.roster.live
        give_up_s = self._now_s + self._timing.lease_s
        yield from self._wait(
            lambda: self._now_s > give_up_s or all(member.report.epoch == self._revision for member in live.values())
        )
        self._boots = {
            n: boot for n, boot in self._boots.items() if n in live and live[n].report.epoch == self._revision
        }
        held_s = self._now_s + hold_s
        yield from self._wait(lambda: min((member.heard_s for member in live.values()), default=math.inf) >= held_s)

    @staticmethod
    def _wait(condition: Callable[[], bool]) -> Iterator[None]:
        while not condition():
            yield

    def _is_on(self, node: str, boot: int, channel: int) -> bool:
        return channel in self.roster.free.get(node, ()) and self.roster.members[node].report.boot == boot

    def _counts(self, node: str, channel: int) -> Counter[str]:
        probes = self.roster.members[node].report.probes or ()
        return Counter({one.sender: one.number for one in probes if one.channel == channel})

    def _schedule(self, report: Report, until_us: int) -> Schedule:
        frame = self._frame
        grid = frame.grid if frame else Grid(self._settings.slot_us, self._settings.guard_us, 1)
        taking_part = frame and self._boots.get(report.node) == report.boot
        return Schedule(
            boot=report.boot,
            incarnation=self._restart.incarnation,
            revision=self._revision,
            phase="commit",
            epoch=self._revision,
            start_us=-(-self._start_us // grid.slot_us) * grid.slot_us,
            until_us=until_us,
            channels=tuple(sorted(self.roster.allowed[report.node])),
            grid=grid,
            turns=frame.turns(report.node, self._probing) if frame and taking_part else (),
            forwarding=(),
            bands=bands_of(self._scenario),
            quiet=to_words(frame.quiet if frame else 1),
        )
