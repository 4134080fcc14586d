"""Puts a node's radios behind one driver, enforces their limits, and takes failed ones out of service."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import structlog
import zmq

from fairmesh_agent.common.errors import InputError, cause_of
from fairmesh_agent.hardware.drivers import DriverError, FrameDriver, OverrunError, RadioDriver, Received
from fairmesh_agent.hardware.drivers.emulated import EmulatedDriver
from fairmesh_agent.hardware.frequencies import ROUNDING_MHZ, Ranges
from fairmesh_agent.protocol.messages import Ability, Band

MAX_RADIOS = 64
OVERRUNS_IN_A_ROW = 8
_FIRST_BACK_OFF_S, _MAX_BACK_OFF_S = 1.0, 60.0
_MIN_BLOCKING_S = 0.005  # a shorter call may only have lost the processor
_OVERRUN_LOG_GAP_S = 10.0


@dataclass(frozen=True)
class Limits:
    """The figures of a profile's [[radios]] table. None sets no limit."""

    count: int | None = None
    bands_mhz: Ranges | None = None
    widths_mhz: tuple[float, ...] | None = None
    centres_mhz: tuple[float, ...] | None = None
    rate_mbps: float | None = None
    retune_us: int = 0
    min_slot_us: int = 0
    max_power_dbm: float | None = None

    def fit(self, band: Band) -> bool:
        return (
            (self.bands_mhz is None or self.bands_mhz.hold(band))
            and _among(band.width_mhz, self.widths_mhz)
            and _among(band.centre_mhz, self.centres_mhz)
        )


class OpenDriver(NamedTuple):
    name: str
    driver: RadioDriver
    limits: Limits

    def radio_count(self) -> int:
        wanted, present = self.limits.count, self.driver.radio_count
        if wanted and present is not None and wanted > present:
            raise InputError(f"count is {wanted}, and the {self.name} driver has been given {present} to work")
        return wanted or (1 if present is None else present)

    def permits(self, band: Band | None, allowed: Ranges | None) -> bool:
        """Whether the profile and the operator's list permit a channel. `band` is None if it has no frequency."""
        if band is None:
            limits = self.limits
            return not (self.driver.physical or allowed or limits.bands_mhz or limits.widths_mhz or limits.centres_mhz)
        return self.limits.fit(band) and (allowed.hold(band) if allowed else not self.driver.physical)


def announced_costs(latency_s: float, overhead_s: float, max_frame_bytes: float) -> tuple[int, int, int]:
    """Return the last three fields of an `Ability`. An ideal radio's are all 0, so plans make no allowance for it."""
    latency_us, overhead_us = round(latency_s * 1e6), round(overhead_s * 1e6)
    return latency_us, overhead_us, int(max_frame_bytes) if latency_us or overhead_us else 0


def _measured(value: float | None, low: float, high: float) -> float | None:
    """A figure outside the protocol's bounds would make the controller refuse the whole report."""
    return float(value) if value is not None and low <= value <= high else None


def _among(mhz: float, choices: Iterable[float] | None) -> bool:
    return choices is None or any(abs(mhz - choice) <= ROUNDING_MHZ for choice in choices)


@dataclass(slots=True)
class RadioState:
    number: int
    """The radio's number within its driver."""
    label: int
    """The radio's number within the node."""
    sending: bool = False
    fault: str | None = None
    channel: int | None = None
    peer: str = ""
    tuned_s: float = -math.inf
    """When it should have reached `channel`."""
    start_s: float = -math.inf
    """The start of its latest transmit window."""
    overruns_in_a_row: int = 0
    overran: bool = False
    """Whether it has overrun since its latest `activate`."""


class DriverSupervisor:
    """Supervises one driver's radios, and catches whatever it raises."""

    def __init__(
        self, opened: OpenDriver, first: int, count: int, allowed: Ranges | None, clock: Callable[[], float]
    ) -> None:
        self.opened = opened
        self.radios = [RadioState(number, first + number) for number in range(count)]
        self.permitted: frozenset[int] = frozenset()
        """The channels that the profile and the operator permit."""
        self.channels = self.permitted
        """The permitted channels that the driver also allows."""
        self.changed = False
        """Set when a radio fails or recovers."""
        self.overruns = 0
        self.guard_s = math.inf
        self._driver = opened.driver
        self._retune_s = opened.limits.retune_us / 1e6
        self._allowed = allowed
        self._clock = clock
        self._bands: dict[int, Band] = {}
        self._last = self.radios[:1]
        self._back_off_s, self._retry_s, self._revived_s = 0.0, math.inf, -math.inf
        self._overrun_logged_s = -math.inf
        self._log = structlog.get_logger().bind(driver=opened.name)

    def ability(self, radio: RadioState, costs: tuple[int, int, int]) -> Ability:
        limits, channels = self.opened.limits, () if radio.fault else tuple(sorted(self.channels))
        return Ability(channels, limits.retune_us, limits.min_slot_us, limits.rate_mbps, radio.fault, *costs)

    def configure(self, channels: frozenset[int], bands: Mapping[int, Band]) -> None:
        self.permitted = frozenset(c for c in channels if self.opened.permits(bands.get(c), self._allowed))
        self._bands = {channel: band for channel, band in bands.items() if channel in self.permitted}
        if self._set_up():
            self._log.info("radio.configured", may_use=sorted(self.channels), barred=sorted(channels - self.channels))

    def poll(self, now_s: float) -> None:
        self._check()
        if now_s >= self._retry_s:
            self._retry_s, self._revived_s, self.changed = math.inf, now_s, True
            failed = [radio for radio in self.radios if radio.fault]
            for radio in failed:
                radio.fault, radio.overruns_in_a_row, radio.overran = None, 0, False
            self._set_up()
            self._check()
            if back := [radio.label for radio in failed if not radio.fault]:
                self._log.info("radio.restored", radios=back)

    def activate(self, radio: RadioState, channel: int, peer: str, start_s: float, until_s: float) -> None:
        self._check()
        if radio.fault or channel not in self.channels:
            self.silence(radio)
            return
        if not radio.overran:
            radio.overruns_in_a_row = 0
        called_s = self._clock()
        if channel != radio.channel:
            radio.channel, radio.tuned_s = channel, called_s + self._retune_s
        radio.peer = peer
        radio.start_s, radio.overran, radio.sending, self._last = start_s, False, True, [radio]
        if self._retune_s > self.guard_s:  # the retune outlasts the guard, and a driver may not see it end
            start_s = min(max(start_s, radio.tuned_s), until_s)
        try:
            self._driver.activate(radio.number, channel, peer, start_s, until_s)
            if (now_s := self._clock()) > max(start_s, radio.tuned_s, called_s + _MIN_BLOCKING_S):
                raise OverrunError(f"tuning took {(now_s - called_s) * 1e3:.1f} ms, into the transmit window")
        except Exception as error:  # a driver is a plugin
            self.silence(radio)
            self.blame(error, radio)

    def silence(self, radio: RadioState) -> None:
        if radio.sending:
            radio.sending = False
            try:
                self._driver.silence(radio.number)
            except Exception as error:
                self._fail(radio, cause_of(error))

    def blame(self, error: Exception, radio: RadioState | None = None) -> None:
        """Charge an error to the radio that it names, else to `radio`, else to all that may have caused it."""
        named = [one for one in self.radios if isinstance(error, DriverError) and one.number == error.radio]
        suspects = named or ([radio] if radio else self._last if isinstance(error, OverrunError) else self.radios)
        for suspect in suspects:
            if isinstance(error, OverrunError):
                self.silence(suspect)
                self._overrun(suspect, cause_of(error))
            else:
                self._fail(suspect, cause_of(error))

    def _set_up(self) -> bool:
        for radio in self.radios:
            self.silence(radio)
            radio.channel = None
        try:
            legal = self._driver.configure(dict(self._bands), self.opened.limits.max_power_dbm)
            self.channels = self.permitted if legal is None else self.permitted.intersection(legal)
        except Exception as error:  # no channel is known to be legal, for any of its radios
            self.channels = frozenset()
            for radio in self.radios:
                self._fail(radio, cause_of(error))
            return False
        return True

    def _check(self) -> None:
        try:
            self._driver.check()
        except Exception as error:
            self.blame(error)

    def _overrun(self, radio: RadioState, cause: str) -> None:
        # A radio that is too slow to hop is expected to miss the first slots of a new plan.
        if radio.overran or (self._retune_s > self.guard_s and radio.start_s < radio.tuned_s):
            return
        radio.overran = True
        radio.overruns_in_a_row += 1
        self.overruns += 1
        if (now_s := self._clock()) >= self._overrun_logged_s + _OVERRUN_LOG_GAP_S:
            self._overrun_logged_s = now_s
            self._log.warning("radio.overrun", radio=radio.label, reason=cause, count=self.overruns)
        if radio.overruns_in_a_row >= OVERRUNS_IN_A_ROW:
            self._fail(radio, f"{OVERRUNS_IN_A_ROW} slots in a row were overrun: {cause}")

    def _fail(self, radio: RadioState, cause: str) -> None:
        if radio.fault:
            return
        radio.fault, self.changed = cause, True
        self.silence(radio)
        now_s = self._clock()
        if self._retry_s == math.inf:
            relapsed = now_s < self._revived_s + _MAX_BACK_OFF_S
            self._back_off_s = min(2 * self._back_off_s, _MAX_BACK_OFF_S) if relapsed else _FIRST_BACK_OFF_S
            self._retry_s = now_s + self._back_off_s
        self._log.error("radio.failed", radio=radio.label, reason=cause, retry_in_s=round(self._retry_s - now_s, 1))


class RadioBank(FrameDriver):
    """Numbers all drivers' radios consecutively, and lets each send only within its limits and `allowed`.

    A driver's exception affects only the radio concerned. The caller closes the drivers.
    """

    def __init__(
        self, opened: Sequence[OpenDriver], allowed: Ranges | None, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self.physical = any(one.driver.physical for one in opened)
        counted = self.physical or len(opened) != 1 or opened[0].limits.count or opened[0].driver.radio_count
        counts = [one.radio_count() for one in opened] if counted else [MAX_RADIOS]
        if sum(counts) > MAX_RADIOS:
            raise InputError(f"a node has at most {MAX_RADIOS} radios, not {sum(counts)}")
        self.radio_count = sum(counts) if counted else None
        self.abilities: tuple[Ability, ...] | None = None
        """Each radio's ability. None until the channels are known, or if the scenario sets the number of radios."""
        self.channels: frozenset[int] = frozenset()
        """The channels that at least one working radio may use."""
        self.fault: str | None = None
        self.tuners_only = [one.name for one in opened if not isinstance(one.driver, FrameDriver)]
        """The drivers that carry no frames."""
        self._supervisors = [
            DriverSupervisor(one, sum(counts[:n]), counts[n], allowed, clock) for n, one in enumerate(opened)
        ]
        self._radios = {radio.label: (s, radio) for s in self._supervisors for radio in s.radios}
        self._senders = {s: s.opened.driver for s in self._supervisors if isinstance(s.opened.driver, FrameDriver)}
        self._overrun_frames = Counter[tuple[str, int]]()
        self._update_frame_limits()
        if not counted and (self.latency_s or self.frame_overhead_s):
            reason = "plans will leave out the radios' latency and overhead; give the profile's radios a count"
            structlog.get_logger().warning("radio.costs_not_announced", reason=reason)

    @property
    def overruns(self) -> int:
        return sum(supervisor.overruns for supervisor in self._supervisors)

    def set_channels(self, channels: frozenset[int], bands: Mapping[int, Band]) -> frozenset[int]:
        """Silence the radios and configure them. Return the channels that are within any radio's limits."""
        for supervisor in self._supervisors:
            supervisor.configure(channels, bands)
        self._update_abilities()
        return frozenset().union(*(supervisor.permitted for supervisor in self._supervisors))

    def join(self, mesh: int) -> None:
        """Put emulated radios into the air of the mesh with this number."""
        for driver in self._senders.values():
            if isinstance(driver, EmulatedDriver):
                driver.join(mesh)

    def expect_guard(self, guard_s: float) -> None:
        """A radio that takes longer than `guard_s` to retune is not expected to hop."""
        for supervisor in self._supervisors:
            supervisor.guard_s = guard_s

    def poll(self, now_s: float) -> bool:
        """Check for faults and retry failed radios. Return whether any failed or recovered since the last call."""
        for supervisor in self._supervisors:
            supervisor.poll(now_s)
        if changed := any(supervisor.changed for supervisor in self._supervisors):
            self._update_abilities()
        return changed

    def activate(self, radio: int, channel: int, peer: str, start_s: float, until_s: float) -> None:
        if radio in self._radios:
            supervisor, state = self._radios[radio]
            supervisor.activate(state, channel, peer, start_s, until_s)

    def silence(self, radio: int) -> None:
        if radio in self._radios:
            supervisor, state = self._radios[radio]
            supervisor.silence(state)

    def send(self, radio: int, frame: bytes) -> None:
        if radio not in self._radios:
            return
        supervisor, state = self._radios[radio]
        if state.sending and (driver := self._senders.get(supervisor)):
            try:
                driver.send(state.number, frame)
            except Exception as error:  # a driver is a plugin
                supervisor.silence(state)
                supervisor.blame(error, state)
        elif state.overran and state.channel is not None:
            self._overrun_frames[state.peer, state.channel] += 1

    def receive(self) -> list[Received]:
        heard: list[Received] = []
        for supervisor, driver in self._senders.items():
            try:
                for received in driver.receive():
                    number, frame, at_s = received  # a plain tuple will do
                    signal_dbm = _measured(getattr(received, "signal_dbm", None), -200, 100)
                    rate_mbps = _measured(getattr(received, "rate_mbps", None), 0, 1e6)
                    heard.append(Received(supervisor.radios[number].label, frame, at_s, signal_dbm, rate_mbps))
            except Exception as error:
                supervisor.blame(error)
        return heard

    def sockets(self) -> list[zmq.Socket[bytes] | int]:
        return [socket for driver in self._senders.values() for socket in driver.sockets()]

    def rate_mbps(self, channel: int) -> float:
        rates_mbps = []
        for supervisor, driver in self._senders.items():
            if channel in supervisor.channels:
                try:
                    rates_mbps.append(min(driver.rate_mbps(channel), supervisor.opened.limits.rate_mbps or math.inf))
                except Exception as error:
                    supervisor.blame(error)
        return min(rates_mbps, default=math.inf)

    def late_frames(self) -> Counter[tuple[str, int]]:
        late = self._overrun_frames.copy()
        for supervisor, driver in self._senders.items():
            try:
                late += Counter({link: int(count) for link, count in driver.late_frames().items()})
            except Exception as error:
                supervisor.blame(error)
        return late

    def reaches(self, peer: str) -> bool:
        for supervisor, driver in self._senders.items():
            try:
                if driver.reaches(peer):
                    return True
            except Exception as error:
                supervisor.blame(error)
        return False

    def _update_abilities(self) -> None:
        for supervisor in self._supervisors:
            supervisor.changed = False
        self._update_frame_limits()
        costs = announced_costs(self.latency_s, self.frame_overhead_s, self.max_frame_bytes)
        abilities = tuple(supervisor.ability(radio, costs) for supervisor, radio in self._radios.values())
        self.channels = frozenset().union(*(ability.channels for ability in abilities))
        self.fault = next((f"radio {n} failed: {one.fault}" for n, one in enumerate(abilities) if one.fault), None)
        if self.radio_count is not None:
            self.abilities = abilities
        elif self.fault:  # the controller cannot be told which radio to avoid
            self.channels = frozenset()

    def _update_frame_limits(self) -> None:
        """A link may move between radios, so its frames must suit them all."""
        if drivers := self._senders.values():
            self.max_frame_bytes = min(driver.max_frame_bytes for driver in drivers)
            self.frame_overhead_s = max(driver.frame_overhead_s for driver in drivers)
            self.lead_s = max(driver.lead_s for driver in drivers)
            self.latency_s = max(driver.latency_s for driver in drivers)
