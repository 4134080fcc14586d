"""A node's radios and sensors during the check. Every transmit window is opened here, under the agent's own rules."""

import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from fairmesh_agent.hardware.doctor.pair import Steps
from fairmesh_agent.hardware.drivers import FrameDriver, Received
from fairmesh_agent.hardware.limits import OpenDriver
from fairmesh_agent.hardware.profile import Profile
from fairmesh_agent.hardware.radios import RadioBank
from fairmesh_agent.hardware.sensors.combined import CombinedSensor
from fairmesh_agent.protocol.messages import Band
from fairmesh_agent.runtime.equipment import Spectrum

RADIO_FAILED = "the radio failed"

_SENSING_GAP_S = 0.01
_SETTLING_S = 1.0  # a sensor reports a channel as taken until it has sensed it
_TUNING_ROOM_S = 0.02
_QUIET_ROOM_S = 0.02
_BLOCKING_S = 0.002
_MAX_QUIET_PERIODS = 8
_MAX_UNREAD = 1024
_LISTENING_S = 1.0


class Radio(NamedTuple):
    kind: int
    """The number of its [[radios]] table."""
    number: int
    """Its number within its driver."""
    opened: OpenDriver


@dataclass(slots=True)
class _Window:
    radio: int
    channel: int
    start_s: float
    until_s: float
    listens: bool


class Station:
    """Sensors keep this node's channel ids, and radios take those that the two nodes agree on."""

    def __init__(
        self,
        profile: Profile,
        opened: Sequence[OpenDriver],
        sensor: CombinedSensor,
        clock: Callable[[], float],
        slew_s: Callable[[], float] = lambda: 0.0,
    ) -> None:
        self.profile, self.clock = profile, clock
        self.slew_s = slew_s
        """Gives the clock that shared time is kept by, less `clock`, which a time daemon may slew."""
        self.bank = RadioBank(opened, profile.allowed, clock)
        self.radios = [Radio(kind, n, one) for kind, one in enumerate(opened) for n in range(one.radio_count())]
        self.retune_s = [radio.opened.limits.retune_us / 1e6 for radio in self.radios]
        """How long each radio is given to retune."""
        self.bands: dict[int, Band] = {}
        self.heard = deque[Received](maxlen=_MAX_UNREAD)
        self._sensor = sensor
        self._spectrum = Spectrum(sensor, profile.settings)
        self._own_ids: dict[int, int] = {}
        self._peer = ""
        self._window: _Window | None = None
        self._overruns = 0
        self._tuned: dict[int, int] = {}
        self._calls_s = deque([0.0], maxlen=3)
        self._quiet_s = -math.inf

    def set_up(self, peer: str, token: int, own_bands: Mapping[int, Band]) -> None:
        """`own_bands` has this node's own band for each agreed id."""
        self._peer = peer
        self._own_ids = {channel: band.channel for channel, band in own_bands.items()}
        self.bands = {channel: band._replace(channel=channel) for channel, band in own_bands.items()}
        self.bank.join(token)
        self.bank.set_channels(frozenset(self.bands), self.bands)
        self._spectrum.configure({band.channel: band for band in own_bands.values()}, frozenset())
        self._spectrum.watch(frozenset(self._own_ids[channel] for channel in self.bank.channels))

    def channels(self, radio: int) -> tuple[int, ...]:
        """Return the channels that the list, the profile and regulation allow a radio that carries frames."""
        if not isinstance(self.radios[radio].opened.driver, FrameDriver):
            return ()
        return self.bank.abilities[radio].channels if self.bank.abilities else tuple(sorted(self.bank.channels))

    def fault(self, radio: int) -> str | None:
        return self.bank.abilities[radio].fault if self.bank.abilities else self.bank.fault

    def rates_mbps(self, radio: int) -> tuple[float, ...]:
        """Return the rates that the radio claims it can be asked for."""
        _, driver, limits = self.radios[radio].opened
        return (
            ()
            if driver.slot_rates_mbps is None
            else tuple(sorted(limits.slot_rates_mbps(driver.slot_rates_mbps) or ()))
        )

    def pace(self, radio: int, channel: int, mbps: float | None) -> tuple[float, float]:
        """Return the rate and each frame's overhead by which the agent would now pace this radio."""
        if mbps is not None:
            paced_mbps, overhead_s = self.bank.pace_at_rate(radio, channel, mbps)
            return paced_mbps or mbps, overhead_s
        _, driver, limits = self.radios[radio].opened
        assert isinstance(driver, FrameDriver)
        top_mbps = limits.rate_mbps or math.inf
        if driver.slot_rates_mbps is None and limits.rates_mbps:
            top_mbps = min(top_mbps, *limits.rates_mbps)
        with suppress(Exception):  # a driver is a plugin, and its supervisor reports this one
            top_mbps = min(top_mbps, driver.rate_mbps(channel) or math.inf)
        return top_mbps, driver.frame_overhead_s

    def trouble(self, radio: int, channel: int) -> str | None:
        """Return why the radio may not use the channel just now."""
        if not 0 <= radio < len(self.radios):
            return "there is no such radio"
        if fault := self.fault(radio):
            return f"{RADIO_FAILED}: {fault}"
        if channel not in self.channels(radio):
            with suppress(Exception):  # its supervisor reports a driver's error
                if isinstance(driver := self.radios[radio].opened.driver, FrameDriver):
                    return f"{RADIO_FAILED} on this channel: {driver.mute_channels()[channel]}"
            return "the radio may not use the channel"
        if self._own_ids[channel] not in self._spectrum.usable:
            reason = self._spectrum.fault or self._sensor.explain().get(self._own_ids[channel])
            return f"the channel is not known to be free, or has only just come free ({reason})"[:500]
        return None

    def serve(self) -> None:
        """Sense, leave a channel that is no longer free, and collect frames."""
        now_s = self.clock()
        if self.bands:  # neither sensors nor drivers are asked before they are configured
            self._spectrum.sense(now_s)
            self.bank.poll(now_s)
        if window := self._window:
            if self.trouble(window.radio, window.channel):
                self.silence()
            elif window.listens and (window.start_s + window.until_s) / 2 <= now_s < window.until_s:
                until_s = min(self._spectrum.fresh_until_s, now_s + _LISTENING_S)
                if until_s > window.until_s:
                    self._activate(_Window(window.radio, window.channel, now_s, until_s, True), None)
        self.heard += self.bank.receive()

    def wait(self, until_s: float, done: Callable[[], object] = lambda: False) -> Steps[None]:
        while not done():
            self.serve()
            if done() or (now_s := self.clock()) >= until_s:
                return
            yield min(until_s, now_s + _SENSING_GAP_S)

    def survey(self, timeout_s: float) -> Steps[None]:
        """Wait for the sensors' first findings. Neither node sends meanwhile."""
        began_s, spectrum, need = self.clock(), self._spectrum, self._sensor.quiet_period
        settled_s = began_s + _SETTLING_S
        while self.clock() < began_s + timeout_s:
            until_s = self.clock() + (need.length_us / 1e6 + _QUIET_ROOM_S if need else _SENSING_GAP_S)
            if need:
                self._sensor.quiet(began_s, until_s)
            yield from self.wait(until_s)
            if any(member.fault or member.sensor.trouble for member in self._sensor.members):
                settled_s = self.clock() + _SETTLING_S
            if spectrum.usable == spectrum.channels or self.clock() > settled_s + self.profile.settings.hold_off_s:
                break
        self._quiet_s = self.clock()

    def keep_quiet(self) -> Steps[None]:
        """Give an energy sensor the silence that it is owed. The peer sends only after this node's next message."""
        if (need := self._sensor.quiet_period) and (owed := (self.clock() - self._quiet_s) * 1e6 / need.every_us) > 0.5:
            start_s = self.clock()
            self._quiet_s = start_s + math.ceil(min(owed, _MAX_QUIET_PERIODS)) * need.length_us / 1e6 + _QUIET_ROOM_S
            self._sensor.quiet(start_s, self._quiet_s)
            yield from self.wait(self._quiet_s)

    def tune(self, radio: int, channel: int, within_s: float | None = None) -> Steps[bool]:
        """Retune with an empty window, and return whether that took no longer than `within_s`."""
        self.silence()
        self.serve()
        if self.trouble(radio, channel):
            return False
        if self._tuned.get(radio) == channel:
            return True
        self._tuned[radio], overruns = channel, self.bank.overruns
        ready_s = self.clock() + (1.5 * self.retune_s[radio] + _TUNING_ROOM_S if within_s is None else within_s)
        self.bank.activate(radio, channel, self._peer, ready_s, ready_s)
        in_time = self.clock() <= ready_s + _BLOCKING_S
        yield from self.wait(ready_s)
        self.bank.silence(radio)
        return in_time and self.bank.overruns == overruns

    def open(self, radio: int, channel: int, mbps: float | None, length_s: float, listens: bool = False) -> Steps[None]:
        """Open a window of at most `length_s`, if the channel is free. No window outlasts the sensor's reading."""
        self.silence()
        self.serve()
        blocks_s = min(self._calls_s)  # some drivers take their time even on the same channel
        start_s = self.clock() + (2 * blocks_s if blocks_s > _BLOCKING_S else 0)
        until_s = min(start_s + length_s, self._spectrum.fresh_until_s)
        if start_s < until_s and not self.trouble(radio, channel):
            self._overruns = self.bank.overruns
            self._activate(_Window(radio, channel, start_s, until_s, listens), mbps)
            yield from self.wait(start_s)

    def is_open_for(self, length_s: float) -> bool:
        window = self._window
        return window is not None and self.clock() + length_s < window.until_s and self.bank.overruns == self._overruns

    def send(self, frame: bytes) -> None:
        if self._window and not self._window.listens and self.is_open_for(0):
            self.bank.send(self._window.radio, frame)

    def silence(self) -> None:
        if window := self._window:
            self._window = None
            self.bank.silence(window.radio)

    def _activate(self, window: _Window, mbps: float | None) -> None:
        self._window, called_s = window, self.clock()
        self.bank.activate_at_rate(window.radio, window.channel, self._peer, window.start_s, window.until_s, mbps)
        self._calls_s.append(self.clock() - called_s)
