"""One node's whole check: meet the peer, agree on channels, send, and listen."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.hardware.doctor import VERDICTS, Finding
from fairmesh_agent.hardware.doctor.devices import check_retune, failure
from fairmesh_agent.hardware.doctor.pair import Steps
from fairmesh_agent.hardware.doctor.pair.conversation import Conversation, PeerError, hidden
from fairmesh_agent.hardware.doctor.pair.figures import SHORT_BYTES
from fairmesh_agent.hardware.doctor.pair.messages import (
    CHECK_VERSION,
    Bye,
    Figure,
    Hello,
    Machine,
    Ready,
    Results,
    Trial,
    Verdict,
    Wire,
)
from fairmesh_agent.hardware.doctor.pair.sender import Sender
from fairmesh_agent.hardware.doctor.pair.station import Station
from fairmesh_agent.hardware.doctor.pair.verdicts import judge_clock, judge_hop, judge_radio
from fairmesh_agent.hardware.drivers import FrameDriver
from fairmesh_agent.protocol.codec import MAX_TEXT_CHARS
from fairmesh_agent.protocol.messages import Band

_PEERS_WORK_S = 60.0  # timing its retunes, a quiet period or a long train, besides waiting for its sensors
_KNOCK_S = 0.05


@dataclass
class Side:
    """One node, and what its sending showed."""

    machine: Machine
    trials: list[Trial] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    private: Sequence[str] = field(default=(), compare=False, repr=False)
    """Texts that must not leave the node."""

    def hide_private(self) -> None:
        self.trials[:] = [t._replace(trouble=t.trouble and hidden(t.trouble, self.private)) for t in self.trials]
        self.findings[:] = [one._replace(detail=hidden(one.detail, self.private)) for one in self.findings]


@dataclass
class PairCheck:
    """`bands` are this node's channels. The node that `leads` numbers them for the radios, and sends first."""

    station: Station
    own: Side
    bands: Mapping[int, Band]
    leads: bool
    token: int
    trains: int
    wait_s: float
    wall_offset_s: float = 0.0
    wall_error_s: float | None = None
    tell: Callable[[str], None] = lambda _: None
    """Takes a line on the check's progress."""
    other: Side | None = None
    retunes_us: dict[int, float] = field(default_factory=dict)
    """By radio, the longest retune that the driver timed or a hop needed."""
    finished: bool = False

    @property
    def sides(self) -> list[Side]:
        return [side for side in ((self.own, self.other) if self.leads else (self.other, self.own)) if side]

    @property
    def healthy(self) -> bool:
        return self.finished and all(one.verdict != "failed" for side in self.sides for one in side.findings)

    def run(self, wire: Wire) -> Steps[None]:
        """However this ends, the radios are silenced first, and then the peer is told."""
        talk, reason = Conversation(self.station, wire, self.wait_s, self.own.private), "it was interrupted"
        try:
            yield from self._run(talk)
            self.finished = True
        except PeerError as error:
            fix = "run the check on both nodes, one with --listen and one with --connect; a firewall may be in the way"
            self.own.findings.append(Finding("peer", "failed", str(error), None if self.other else fix))
            reason = "it lost touch"
        except InputError as error:
            reason = hidden(str(error), self.own.private)[:MAX_TEXT_CHARS]
            raise
        finally:
            self.station.silence()
            self.own.hide_private()
            if not self.finished:
                talk.say(Bye(reason))

    def _run(self, talk: Conversation) -> Steps[None]:
        station, hello = self.station, (yield from self._meet(talk))
        talk.timeout_s += _PEERS_WORK_S
        self.other = Side(hello.machine)
        station.set_up(hello.machine.node, self.token if self.leads else hello.token, self._agree(hello))
        self._time_retunes()
        yield from station.survey(self.wait_s)
        radios = tuple(station.channels(radio) for radio in range(len(station.radios)))
        talk.say(own := Ready(radios, station.bank.max_frame_bytes, self.wall_offset_s, self.wall_error_s))
        other = yield from talk.expect(Ready)
        if min(own.max_frame_bytes, other.max_frame_bytes) < SHORT_BYTES:
            raise InputError(f"the check needs frames of {SHORT_BYTES} bytes, and a driver's max_frame_bytes is less")
        sender = Sender(talk, other, self.token, self.trains)
        for sends in (self.leads, not self.leads):
            if sends:
                yield from self._send(sender, hello.machine.node)
                name, max_drift_ppm = f"at {self.own.machine.node}", station.profile.settings.max_drift_ppm
                self.own.findings.append(judge_clock(name, sender.clock, own, other, max_drift_ppm))
                self.own.hide_private()
                talk.say(Results(tuple(self.own.trials), tuple(map(_verdict, self.own.findings))))
            else:
                self.tell(f"Listening to {hello.machine.node}")
                results = yield from talk.listen(hello.token)
                self.other.trials, self.other.findings = list(results.trials), list(map(_finding, results.verdicts))

    def _meet(self, talk: Conversation) -> Steps[Hello]:
        own, clock = Hello(CHECK_VERSION, self.own.machine, self.token, tuple(self.bands.values())), self.station.clock
        due_s = clock() + self.wait_s
        while not talk.say(own):
            if clock() >= due_s:
                raise PeerError(f"no other node has connected within {self.wait_s:g} s")
            yield from self.station.wait(clock() + _KNOCK_S)
        hello = yield from talk.expect(Hello)
        if hello.check_version != CHECK_VERSION:
            raise InputError(f"the other node has Fairmesh {hello.machine.fairmesh}; install one release on both")
        if hello.machine.node == self.own.machine.node:
            raise InputError(f"both nodes are called {hello.machine.node!r}; give each its own --node")
        return hello

    def _agree(self, hello: Hello) -> dict[int, Band]:
        own, other = ({(b.centre_mhz, b.width_mhz): b for b in some} for some in (self.bands.values(), hello.bands))
        shared = {(band if self.leads else other[place]).channel: band for place, band in own.items() if place in other}
        if not shared:
            raise InputError("the two nodes have no channel in common; give both the same --allow-mhz and --channels")
        if len(shared) < len(own):
            detail = f"{len(own) - len(shared)} of its {len(own)} channels are not among the other node's"
            fix = "give both the same --allow-mhz and --channels"
            self.own.findings.append(Finding(f"channels at {self.own.machine.node}", "warning", detail, fix))
        return dict(sorted(shared.items()))

    def _time_retunes(self) -> None:
        for label, radio in enumerate(self.station.radios):
            check = f"retune {self._name(label)}"
            try:
                found = check_retune(radio.kind, radio.opened, radio.number, list(self.station.channels(label)))
            except Exception as error:  # a driver is a plugin
                found = failure(check, error)
            self.own.findings.append(found._replace(check=check))
            if found.figures:
                self.retunes_us[label] = longest_us = found.figures["longest_us"]
                self.station.retune_s[label] = max(self.station.retune_s[label], longest_us / 1e6)

    def _send(self, sender: Sender, peer: str) -> Steps[None]:
        station, findings = self.station, self.own.findings
        yield from sender.run(self.own.trials, self.tell)
        for label, radio in enumerate(station.radios):
            name, trials = f"{self._name(label)} to {peer}", [t for t in self.own.trials if t.radio == label]
            if not trials:
                findings.append(self._unused(label, f"delivery {name}"))
                continue
            findings += judge_radio(name, radio, trials)
            best = max(trials, key=lambda trial: (not trial.trouble, trial.received / (trial.sent or 1)))
            hop_s = (yield from sender.time_hop(best)) if best.received else None
            findings.append(hop := judge_hop(self._name(label), radio, hop_s))
            if hop.verdict == "failed" and hop_s and hop_s < math.inf:
                self.retunes_us[label] = max(self.retunes_us.get(label, 0), hop_s * 1e6)

    def _unused(self, label: int, check: str) -> Finding:
        if not isinstance(self.station.radios[label].opened.driver, FrameDriver):
            return Finding(check, "skipped", "its driver only tunes radios")
        if fault := self.station.fault(label):
            return Finding(check, "failed", f"the radio failed: {fault}", "run `fairmesh-agent doctor` there")
        fix = "`fairmesh-agent doctor`, with the same flags, says which channels each node's radios may use"
        return Finding(check, "failed", "no channel is allowed both to it and to a working radio of the other", fix)

    def _name(self, label: int) -> str:
        return self.own.machine.node + (f" radio {label}" if len(self.station.radios) > 1 else "")


def _verdict(finding: Finding) -> Verdict:
    figures = tuple(Figure(*item) for item in (finding.figures or {}).items())
    return Verdict(finding.check[:MAX_TEXT_CHARS], finding.verdict, finding.detail, finding.fix, figures)


def _finding(one: Verdict) -> Finding:
    verdicts = {str(known): known for known in VERDICTS}
    return Finding(one.check, verdicts.get(one.verdict, "failed"), one.detail, one.fix, dict(one.figures) or None)
