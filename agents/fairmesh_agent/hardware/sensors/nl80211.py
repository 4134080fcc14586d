"""What the Linux Wi-Fi stack knows of channels: regulatory rules, radar events and a card's survey."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path

import structlog

from fairmesh_agent.common.errors import FairmeshError, InputError
from fairmesh_agent.hardware.sensors import Reading, Sensor
from fairmesh_agent.hardware.wifi.monitor import Monitor
from fairmesh_agent.hardware.wifi.recording import Recording
from fairmesh_agent.hardware.wifi.rules import WIDTH_MHZ, Site, radar_objection, rule_of_card
from fairmesh_agent.hardware.wifi.survey import Finding, Thresholds
from fairmesh_agent.hardware.wifi.surveyor import Surveyor
from fairmesh_agent.hardware.wifi.watch import Watch, interface_names
from fairmesh_agent.protocol.messages import Band

_ALLOWED = "allowed by the regulatory rules"
_REVIEW_GAP_S = 5.0  # for bans that run out


class Nl80211Sensor(Sensor):
    """A channel is free if something vouches for it and nothing objects. docs/wifi.md describes the settings."""

    def __init__(
        self,
        interfaces: Sequence[str] = (),
        survey_interface: str | None = None,
        recording: str | Sequence[str] = (),
        max_busy: float = 0.5,
        max_noise_dbm: float = -75,
        outdoor: bool = False,
        radar_watched: bool = False,
        trust_for_s: float = 60,
    ) -> None:
        names, paths = interface_names(interfaces), _paths(recording)
        if survey_interface is not None:
            if not (isinstance(survey_interface, str) and survey_interface) or survey_interface in names:
                raise InputError(f"survey_interface must name a card that is not in use, not {survey_interface!r}")
            names.append(survey_interface)
        if not (names or paths):
            raise InputError("give interfaces, a survey_interface or a recording")
        if type(trust_for_s) not in (int, float) or not 0 <= trust_for_s <= 86_400:
            raise InputError(f"trust_for_s must be a number from 0 to 86400, not {trust_for_s!r}")
        self._names = names
        self._site = Site(outdoor, radar_watched).checked()
        self._thresholds = Thresholds(max_busy, max_noise_dbm).checked()
        self._recording = Recording(paths) if paths else None
        self._trust_for_s, self._expires_s = trust_for_s, math.inf
        self._bands: Mapping[int, Band] = {}
        self._recorded: dict[int, list[Finding]] = {}
        self._findings: dict[int, Finding] = {}
        self._free: frozenset[int] = frozenset()
        self._grounds: object = None
        self._review_s = -math.inf
        self._surveyor = None
        with ExitStack() as stack:
            self._watch = stack.enter_context(closing(Watch(names))) if names else None
            if survey_interface:
                monitor = stack.enter_context(closing(Monitor(survey_interface)))
                self._surveyor = stack.enter_context(closing(Surveyor(monitor, self._thresholds)))
            self._resources = stack.pop_all()
        if paths:
            structlog.get_logger().warning("sensor.goes_by_a_recording", file=str(paths[0]), for_s=trust_for_s)

    def configure(self, bands: Mapping[int, Band]) -> None:
        self._bands, self._grounds = bands, None
        if self._recording:
            self._recorded = {c: list(self._from_recording(self._recording, band)) for c, band in bands.items()}
        if self._surveyor and self._watch:
            card = self._watch.rules.get(self._names[-1])
            if card is None:
                raise FairmeshError(f"{self._names[-1]}: the interface has gone")
            tunable = {round(band.centre_mhz) for band in bands.values() if rule_of_card(card, band)}
            self._surveyor.cover(tunable)
            self.hush = self._surveyor.hush if tunable else None

    def quiet(self, start_s: float, until_s: float) -> None:
        if self._surveyor:
            self._surveyor.quiet(start_s, until_s)

    def read(self, channels: frozenset[int], now_s: float) -> Reading:
        if self._recording:
            self._expires_s = min(self._expires_s, now_s + self._trust_for_s)
            if now_s >= self._expires_s:
                raise FairmeshError(f"the recording's trust_for_s of {self._trust_for_s:g} s has run out")
        # The agent reads many times a second, and the kernel's word seldom changes.
        grounds = (channels, self._watch and (self._watch.rules, self._watch.radar_until_s))
        if self._surveyor or grounds != self._grounds or now_s >= self._review_s:
            self._findings, self._grounds, self.trouble = {}, None, None
            self._findings = {channel: self._judge(channel, now_s) for channel in channels}
            self._free = frozenset(channel for channel, found in self._findings.items() if found.free)
            self._grounds, self._review_s = grounds, now_s + _REVIEW_GAP_S
        return Reading(self._free, now_s)

    def explain(self) -> dict[int, str]:
        return {channel: found.reason for channel, found in self._findings.items()}

    def close(self) -> None:
        self._resources.close()

    def _judge(self, channel: int, now_s: float) -> Finding:
        if (band := self._bands.get(channel)) is None:
            return Finding(False, "unsensed: it has no frequency")
        findings = [*self._from_kernel(band, now_s), *self._recorded.get(channel, ())]
        if not findings:
            return Finding(False, "unsensed: a log of events tells only where radar was")
        objections = [found for found in findings if not found.free]
        return Finding(not objections, "; ".join(dict.fromkeys(found.reason for found in objections or findings)))

    def _from_kernel(self, band: Band, now_s: float) -> Iterator[Finding]:
        if self._watch is None:
            return
        cards = self._watch.rules
        if gone := [name for name in self._names if name not in cards]:
            raise FairmeshError(f"{', '.join(gone)}: the interface has gone")
        # A node's cards may differ in their bands, so only those that have the channel have a say.
        rules = [rule for card in cards.values() if (rule := rule_of_card(card, band))]
        objections = (self._site.objection(rule, band) for rule in rules)
        objection = radar_objection(self._watch.radar_until_s, band, now_s) or next(filter(None, objections), None)
        if objection or not rules:
            yield Finding(False, objection or "unsensed: not a channel of the card")
            return
        yield Finding(True, _ALLOWED)
        if self._surveyor:
            found = self._surveyor.finding(round(band.centre_mhz), now_s)
            if found.reason.startswith("unsensed"):
                self.trouble = f"{band.centre_mhz:g} MHz is {found.reason}"
            yield found

    def _from_recording(self, recording: Recording, band: Band) -> Iterator[Finding]:
        if any(span.overlaps(band) for span in recording.radar):
            yield Finding(False, "radar was detected")
        for rule in recording.rules(band):
            objection = self._site.objection(rule, band)
            yield Finding(not objection, objection or f"{_ALLOWED}, up to {rule.max_power_dbm:g} dBm")
        if recording.surveys:
            covering = [
                counters
                for (_, mhz), counters in recording.surveys.items()
                if mhz == band.centre_mhz and band.width_mhz <= WIDTH_MHZ
            ]
            yield from map(self._thresholds.judge, covering) if covering else [self._thresholds.judge(None)]


def _paths(setting: object) -> list[Path]:
    names = [setting] if isinstance(setting, str) else setting
    if not (isinstance(names, list | tuple) and all(isinstance(n, str) and n and "\0" not in n for n in names)):
        raise InputError(f"recording must be a path or a list of them, not {setting!r}")
    return [Path(name) for name in names]
