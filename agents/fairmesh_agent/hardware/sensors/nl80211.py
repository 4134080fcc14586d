"""A sensor that asks the Linux Wi-Fi stack for regulatory rules, radar events and a card's channel survey."""

import math
import threading
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path

import structlog

from fairmesh_agent.common.errors import FairmeshError, InputError
from fairmesh_agent.hardware import check_number
from fairmesh_agent.hardware.drivers import DriverError
from fairmesh_agent.hardware.sensors import Reading, Sensor
from fairmesh_agent.hardware.sensors.listening import QuietPeriods
from fairmesh_agent.hardware.wifi.monitor import Monitor
from fairmesh_agent.hardware.wifi.recording import IwRecording
from fairmesh_agent.hardware.wifi.rules import (
    WIDTH_MHZ,
    Installation,
    SurveyCounters,
    Thresholds,
    WifiFinding,
    radar_objection,
    rule_of_card,
)
from fairmesh_agent.hardware.wifi.watch import RuleWatcher, interface_names
from fairmesh_agent.protocol.messages import Band, QuietPeriod

_ALLOWED = "allowed by the regulatory rules"
_REVIEW_GAP_S = 5.0  # for bans that run out

_DWELL_S = 0.02  # the counters go in whole milliseconds
_ROUND_S = 4.0
_MAX_AGE_S = 3 * _ROUND_S
_RETRY_S = 1.0


class Nl80211Sensor(Sensor):
    """A channel is free if some source allows it and none objects. docs/reference/drivers.md describes the settings."""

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
        check_number("trust_for_s", trust_for_s, 0, 86_400)
        self._names = names
        self._installation = Installation(outdoor, radar_watched).checked()
        self._thresholds = Thresholds(
            check_number("max_busy", max_busy, 0, 1), check_number("max_noise_dbm", max_noise_dbm, -128, 0)
        )
        self._recording = IwRecording(paths) if paths else None
        self._trust_for_s, self._expires_s = trust_for_s, math.inf
        self._bands: Mapping[int, Band] = {}
        self._recorded: dict[int, list[WifiFinding]] = {}
        self._findings: dict[int, WifiFinding] = {}
        self._free: frozenset[int] = frozenset()
        self._inputs: object = None
        self._review_s = -math.inf
        self._surveyor = None
        with ExitStack() as stack:
            self._watch = stack.enter_context(closing(RuleWatcher(names))) if names else None
            if survey_interface:
                monitor = stack.enter_context(closing(Monitor(survey_interface)))
                self._surveyor = stack.enter_context(closing(Surveyor(monitor, self._thresholds)))
            self._resources = stack.pop_all()
        if paths:
            structlog.get_logger().warning("sensor.goes_by_a_recording", file=str(paths[0]), for_s=trust_for_s)

    def configure(self, bands: Mapping[int, Band]) -> None:
        self._bands, self._inputs = bands, None
        if self._recording:
            self._recorded = {c: list(self._from_recording(self._recording, band)) for c, band in bands.items()}
        if self._surveyor and self._watch:
            card = self._watch.rules.get(self._names[-1])
            if card is None:
                raise FairmeshError(f"{self._names[-1]}: the interface has gone")
            tunable = {round(band.centre_mhz) for band in bands.values() if rule_of_card(card, band)}
            self._surveyor.cover(tunable)
            self.quiet_period = self.hush = self._surveyor.quiet_period if tunable else None

    def quiet(self, start_s: float, until_s: float) -> None:
        if self._surveyor:
            self._surveyor.quiet(start_s, until_s)

    def read(self, channels: frozenset[int], now_s: float) -> Reading:
        if self._recording:
            self._expires_s = min(self._expires_s, now_s + self._trust_for_s)
            if now_s >= self._expires_s:
                raise FairmeshError(f"the recording's trust_for_s of {self._trust_for_s:g} s has run out")
        # The agent reads many times a second, and the kernel's rules seldom change.
        inputs = (channels, self._watch and (self._watch.rules, self._watch.radar_until_s))
        if self._surveyor or inputs != self._inputs or now_s >= self._review_s:
            self._findings, self._inputs, self.trouble = {}, None, None
            self._findings = {channel: self._judge(channel, now_s) for channel in channels}
            self._free = frozenset(channel for channel, found in self._findings.items() if found.free)
            self._inputs, self._review_s = inputs, now_s + _REVIEW_GAP_S
        return Reading(self._free, now_s)

    def explain(self) -> dict[int, str]:
        return {channel: found.reason for channel, found in self._findings.items()}

    def close(self) -> None:
        self._resources.close()

    def _judge(self, channel: int, now_s: float) -> WifiFinding:
        if (band := self._bands.get(channel)) is None:
            return WifiFinding(False, "unsensed: it has no frequency")
        findings = [*self._from_kernel(band, now_s), *self._recorded.get(channel, ())]
        if not findings:
            return WifiFinding(False, "unsensed: a log of events tells only where radar was")
        objections = [found for found in findings if not found.free]
        return WifiFinding(not objections, "; ".join(dict.fromkeys(found.reason for found in objections or findings)))

    def _from_kernel(self, band: Band, now_s: float) -> Iterator[WifiFinding]:
        if self._watch is None:
            return
        cards = self._watch.rules
        if gone := [name for name in self._names if name not in cards]:
            raise FairmeshError(f"{', '.join(gone)}: the interface has gone")
        # A node's cards may differ in their bands, so only those that have the channel count.
        rules = [rule for card in cards.values() if (rule := rule_of_card(card, band))]
        objections = (self._installation.objection(rule, band) for rule in rules)
        objection = radar_objection(self._watch.radar_until_s, band, now_s) or next(filter(None, objections), None)
        if objection or not rules:
            yield WifiFinding(False, objection or "unsensed: not a channel of the card")
            return
        yield WifiFinding(True, _ALLOWED)
        if self._surveyor:
            found = self._surveyor.finding(round(band.centre_mhz), now_s)
            if found.reason.startswith("unsensed"):
                self.trouble = f"{band.centre_mhz:g} MHz is {found.reason}"
            yield found

    def _from_recording(self, recording: IwRecording, band: Band) -> Iterator[WifiFinding]:
        if any(span.overlaps(band) for span in recording.radar):
            yield WifiFinding(False, "radar was detected")
        for domain, rule in recording.rules(band):
            objection = self._installation.objection(rule, band)
            reason = objection or f"{_ALLOWED}, up to {rule.max_power_dbm:g} dBm"
            yield WifiFinding(not objection, f"{reason} [{domain}]")
        if recording.surveys:
            covering: list[SurveyCounters | None] = [
                counters
                for (_, mhz), counters in recording.surveys.items()
                if mhz == band.centre_mhz and band.width_mhz <= WIDTH_MHZ
            ]
            yield from map(self._thresholds.judge, covering or [None])


def _paths(setting: object) -> list[Path]:
    names = [setting] if isinstance(setting, str) else setting
    if not (isinstance(names, list | tuple) and all(isinstance(n, str) and n and "\0" not in n for n in names)):
        raise InputError(f"recording must be a path or a list of them, not {setting!r}")
    return [Path(name) for name in names]


class Surveyor:
    """Surveys channels on a spare card during quiet periods, least recently surveyed first.

    It tunes ahead, so a slow card does not need a longer quiet period.
    """

    def __init__(self, monitor: Monitor, thresholds: Thresholds) -> None:
        self._monitor = monitor
        self._thresholds = thresholds
        self._changed = threading.Condition()
        self._quiet = QuietPeriods()
        self._found: dict[int, tuple[float, WifiFinding]] = {}
        self._closing = False
        self._thread = threading.Thread(target=self._work, name="wifi-survey", daemon=True)
        self._thread.start()

    @property
    def quiet_period(self) -> QuietPeriod:
        return QuietPeriod(round(1.5 * _DWELL_S * 1e6), round(_ROUND_S / max(len(self._found), 1) * 1e6))

    def cover(self, channels_mhz: Collection[int]) -> None:
        unsensed = (-math.inf, WifiFinding(False, ""))
        with self._changed:
            self._found = {mhz: self._found.get(mhz, unsensed) for mhz in channels_mhz}
            self._changed.notify()

    def quiet(self, start_s: float, until_s: float) -> None:
        with self._changed:
            self._quiet.add(start_s, until_s)
            self._changed.notify()

    def finding(self, mhz: int, now_s: float) -> WifiFinding:
        if (found := self._found.get(mhz)) and now_s - found[0] <= _MAX_AGE_S:
            return found[1]
        return WifiFinding(False, f"unsensed: not surveyed in the last {_MAX_AGE_S:g} s")

    def close(self) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify()
        self._thread.join()

    def _work(self) -> None:
        failed = False
        while (mhz := self._next_channel()) is not None:
            try:
                if failed:
                    self._monitor.prepare()
                finding, failed = self._survey(mhz), False
            except DriverError as error:
                finding, failed = WifiFinding(False, f"unsensed: {error}"), True
            with self._changed:
                if finding and mhz in self._found:
                    self._found[mhz] = (time.monotonic(), finding)
                if failed:
                    self._changed.wait_for(lambda: self._closing, _RETRY_S)

    def _next_channel(self) -> int | None:
        with self._changed:
            self._changed.wait_for(lambda: self._found or self._closing)
            return None if self._closing else min(self._found, key=lambda mhz: self._found[mhz][0])

    def _survey(self, mhz: int) -> WifiFinding | None:
        """Measure one channel. Return None if the mesh may have sent meanwhile."""
        self._monitor.tune(mhz)
        if not self._await_quiet():
            return None
        began_s, before = time.monotonic(), self._monitor.survey(mhz)
        time.sleep(_DWELL_S)
        after, ended_s = self._monitor.survey(mhz), time.monotonic()
        self._monitor.confirm(mhz)
        if not self._quiet.cover(began_s, ended_s):
            return None
        return self._thresholds.judge(before and after and after.since(before))

    def _await_quiet(self) -> bool:
        with self._changed:
            while not self._closing:
                now_s = time.monotonic()
                starts_s = [low_s for low_s, high_s in self._quiet.periods if max(low_s, now_s) + _DWELL_S < high_s]
                if starts_s and starts_s[0] <= now_s:
                    return True
                self._changed.wait(starts_s[0] - now_s if starts_s else None)
            return False
