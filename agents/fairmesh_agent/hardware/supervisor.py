"""Supervises one driver: keeps its radios within their limits, and takes failed ones out of service."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import structlog

from fairmesh_agent.common.errors import cause_of
from fairmesh_agent.hardware.drivers import DriverError, FrameDriver, OverrunError
from fairmesh_agent.hardware.frequencies import Ranges
from fairmesh_agent.hardware.limits import MAX_RATES, OpenDriver
from fairmesh_agent.protocol.messages import Ability, Band

OVERRUNS_IN_A_ROW = 8
_FIRST_BACK_OFF_S, _MAX_BACK_OFF_S = 1.0, 60.0
_MIN_BLOCKING_S = 0.005  # a shorter call may only have lost the processor
_OVERRUN_LOG_GAP_S = 10.0
_RETUNE_MARGIN, _MAX_RETUNE_S = 2.0, 100.0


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
    was_slow_to_tune: bool = False
    """Whether the device caused its latest overrun, and not an agent that was held up."""


class _HeldUpError(OverrunError):
    """The call to the driver took too long, as it also does on a busy processor."""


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
        """Set when a radio fails, recovers, or turns out to do less than its profile says."""
        self.overruns = 0
        self.guard_s = math.inf
        self._driver = opened.driver
        self._rates_mbps = opened.limits.slot_rates_mbps(opened.driver.slot_rates_mbps)
        self._retune_s = opened.limits.retune_us / 1e6
        self._legal = self.permitted
        self._slowed_mbps: dict[tuple[int, int], float] = {}
        self._mute: dict[int, str] = {}
        self._allowed = allowed
        self._clock = clock
        self._bands: dict[int, Band] = {}
        self._last = self.radios[:1]
        self._back_off_s, self._retry_s, self._revived_s = 0.0, math.inf, -math.inf
        self._overrun_logged_s = -math.inf
        self._log = structlog.get_logger().bind(driver=opened.name)

    def ability(self, radio: RadioState, costs: tuple[int, int, int]) -> Ability:
        limits, channels = self.opened.limits, () if radio.fault else tuple(sorted(self.channels))
        rate_mbps, rates_mbps = limits.rate_mbps, self.rates_mbps()
        # A radio announces one figure for all its channels, so the slowest decides.
        true_mbps = min((self._slowed_mbps.get((radio.number, c), math.inf) for c in channels), default=math.inf)
        if true_mbps < math.inf:
            rate_mbps = min(true_mbps, rate_mbps or math.inf)
            rates_mbps = rates_mbps and (tuple(mbps for mbps in rates_mbps if mbps <= true_mbps) or (true_mbps,))
        retune_us = round(self._retune_s * 1e6)
        ability = Ability(channels, retune_us, limits.min_slot_us, rate_mbps, radio.fault, *costs, rates_mbps)
        if channels and rates_mbps and self._rates_mbps and ability.frame_overhead_us:
            overheads_s = (max(self.pace(radio, channel, mbps)[1] for channel in channels) for mbps in rates_mbps)
            return ability._replace(overheads_us=tuple(round(one * 1e6) for one in overheads_s))
        return ability

    def rates_mbps(self) -> tuple[float, ...] | None:
        """Return the rates to announce. Radios that cannot change rate have one, if the profile or driver knows it."""
        if self._rates_mbps is not None:
            return tuple(sorted(map(float, self._rates_mbps)))[:MAX_RATES]
        # If channels differ, the fastest decides what SINR is needed.
        mbps = max(map(self.top_mbps, self.channels), default=0.0)
        return (float(mbps),) if 0 < mbps <= 1e6 else None

    def top_mbps(self, channel: int) -> float:
        try:
            mbps = self._driver.rate_mbps(channel) if isinstance(self._driver, FrameDriver) else math.inf
            return min(mbps, self.opened.limits.rate_mbps or math.inf)
        except Exception as error:
            self.blame(error)
            return math.inf

    def pace(self, radio: RadioState, channel: int, mbps: float) -> tuple[float, float]:
        try:
            if isinstance(self._driver, FrameDriver):
                paced_mbps, overhead_s = self._driver.pace_at_rate(radio.number, channel, self._nearest_mbps(mbps))
                return min(mbps, paced_mbps), overhead_s
        except Exception as error:
            self.blame(error, radio)
        return 0.0, 0.0

    def _nearest_mbps(self, mbps: float) -> float:
        """A plan from before the announcement may ask for a rate that the radios lack. A slower one needs less SINR."""
        if rates := self._rates_mbps:
            return max((rate for rate in rates if rate <= mbps), default=min(rates))
        return min(mbps, self.opened.limits.rate_mbps or mbps)

    def configure(self, channels: frozenset[int], bands: Mapping[int, Band]) -> None:
        self.permitted = frozenset(c for c in channels if self.opened.permits(bands.get(c), self._allowed))
        self._bands = {channel: band for channel, band in bands.items() if channel in self.permitted}
        if self._set_up():
            self._log.info("radio.configured", may_use=sorted(self.channels), barred=sorted(channels - self.channels))

    def poll(self, now_s: float) -> None:
        self._check()
        self._learn_shortfalls()
        if now_s >= self._retry_s:
            self._retry_s, self._revived_s, self.changed = math.inf, now_s, True
            failed = [radio for radio in self.radios if radio.fault]
            for radio in failed:
                if radio.overruns_in_a_row >= OVERRUNS_IN_A_ROW and radio.was_slow_to_tune:
                    self._learn_retune(radio)
                radio.fault, radio.overruns_in_a_row, radio.overran = None, 0, False
            self._set_up()
            self._check()
            if back := [radio.label for radio in failed if not radio.fault]:
                self._log.info("radio.restored", radios=back)

    def activate(
        self, radio: RadioState, channel: int, peer: str, start_s: float, until_s: float, mbps: float | None
    ) -> None:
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
            if mbps is None:
                self._driver.activate(radio.number, channel, peer, start_s, until_s)
            else:
                self._driver.activate_at_rate(radio.number, channel, peer, start_s, until_s, self._nearest_mbps(mbps))
            if (now_s := self._clock()) > max(start_s, radio.tuned_s, called_s + _MIN_BLOCKING_S):
                raise _HeldUpError(f"tuning took {(now_s - called_s) * 1e3:.1f} ms, into the transmit window")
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
                suspect.was_slow_to_tune = not isinstance(error, _HeldUpError)
                self._overrun(suspect, cause_of(error))
            else:
                self._fail(suspect, cause_of(error))

    def _set_up(self) -> bool:
        for radio in self.radios:
            self.silence(radio)
            radio.channel = None
        try:
            legal = self._driver.configure(dict(self._bands), self.opened.limits.max_power_dbm)
            self._legal = self.permitted if legal is None else self.permitted.intersection(legal)
            self.channels = self._legal.difference(self._mute)
        except Exception as error:  # no channel is known to be legal, for any of its radios
            self.channels = self._legal = frozenset()
            for radio in self.radios:
                self._fail(radio, cause_of(error))
            return False
        return True

    def _learn_shortfalls(self) -> None:
        if not isinstance(self._driver, FrameDriver):
            return
        try:
            slowed_mbps = {key: float(mbps) for key, mbps in self._driver.slowed_mbps().items() if 0 < mbps <= 1e6}
            mute = dict(self._driver.mute_channels())
        except Exception as error:
            self.blame(error)
            return
        if (slowed_mbps, mute) == (self._slowed_mbps, self._mute):
            return
        for channel in mute.keys() - self._mute.keys():
            self._log.warning("radio.channel_mute", channel=channel, reason=mute[channel])
        news = slowed_mbps.items() - self._slowed_mbps.items()
        self._slowed_mbps, self._mute, self.changed = slowed_mbps, mute, True
        self.channels = self._legal.difference(mute)
        for radio in self.radios:
            if found := {channel: mbps for (number, channel), mbps in news if number == radio.number}:
                self._log.warning(
                    "radio.slower_than_asked",
                    radio=radio.label,
                    true_mbps=min(found.values()),
                    channels=sorted(found),
                    reason="it is now planned at its slowest true rate on all its channels; "
                    "if others are faster, leave these out of --allow-mhz",
                )

    def _learn_retune(self, radio: RadioState) -> None:
        """Or a radio that is slower than its profile would be given the same plan, and fail again."""
        try:
            measured_s = float(self._driver.measured_retune_s(radio.number) or 0)
        except Exception:  # the radio has failed already, and is checked next
            return
        if measured_s > self._retune_s:
            self._retune_s = min(_RETUNE_MARGIN * measured_s, _MAX_RETUNE_S)
            reason = f"to plan so from the start, give --set radios.retune_us={round(self._retune_s * 1e6)}"
            self._log.warning(
                "radio.retunes_slowly", radio=radio.label, measured_us=round(measured_s * 1e6), reason=reason
            )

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
