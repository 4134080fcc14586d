"""One driver's radios, each held to its channels and taken out of service when it fails."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import structlog

from fairmesh_agent.common.errors import cause_of
from fairmesh_agent.hardware.drivers import DriverError, OverrunError
from fairmesh_agent.hardware.frequencies import Ranges
from fairmesh_agent.hardware.radios.limits import Fitted
from fairmesh_agent.protocol.messages import Ability, Band

OVERRUNS_IN_A_ROW = 8
_FIRST_BACK_OFF_S, _LONGEST_BACK_OFF_S = 1.0, 60.0
_LEAST_BLOCKING_S = 0.005  # a shorter call may only have lost the processor
_OVERRUN_LOG_GAP_S = 10.0


@dataclass(slots=True)
class Radio:
    number: int
    """Within its driver."""
    label: int
    """Within the node."""
    sending: bool = False
    fault: str | None = None
    channel: int | None = None
    tuned_s: float = -math.inf
    """When it should have reached `channel`."""
    start_s: float = -math.inf
    """Of its last stretch."""
    overruns_in_a_row: int = 0
    overran: bool = False
    """Since its last stretch was asked for."""


class Group:
    """No call raises, whatever the driver does."""

    def __init__(
        self, fitted: Fitted, first: int, count: int, allowed: Ranges | None, clock: Callable[[], float]
    ) -> None:
        self.fitted = fitted
        self.radios = [Radio(number, first + number) for number in range(count)]
        self.permitted: frozenset[int] = frozenset()
        """By the profile and the operator's list."""
        self.channels = self.permitted
        """Those of them that the driver allows too."""
        self.changed = False
        """Set when a radio goes out of service or comes back."""
        self.overruns = 0
        self.guard_s = math.inf
        self._driver = fitted.driver
        self._retune_s = fitted.limits.retune_us / 1e6
        self._allowed = allowed
        self._clock = clock
        self._bands: dict[int, Band] = {}
        self._last = self.radios[:1]
        self._back_off_s, self._retry_s, self._revived_s = 0.0, math.inf, -math.inf
        self._overrun_told_s = -math.inf
        self._log = structlog.get_logger().bind(driver=fitted.name)

    def ability(self, radio: Radio) -> Ability:
        limits, channels = self.fitted.limits, () if radio.fault else tuple(sorted(self.channels))
        return Ability(channels, limits.retune_us, limits.min_slot_us, limits.rate_mbps, radio.fault)

    def configure(self, channels: frozenset[int], bands: Mapping[int, Band]) -> None:
        self.permitted = frozenset(c for c in channels if self.fitted.permits(bands.get(c), self._allowed))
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

    def activate(self, radio: Radio, channel: int, peer: str, start_s: float, until_s: float) -> None:
        self._check()
        if radio.fault or channel not in self.channels:
            self.silence(radio)
            return
        if not radio.overran:
            radio.overruns_in_a_row = 0
        called_s = self._clock()
        if channel != radio.channel:
            radio.channel, radio.tuned_s = channel, called_s + self._retune_s
        radio.start_s, radio.overran, radio.sending, self._last = start_s, False, True, [radio]
        if self._retune_s > self.guard_s:  # no guard covers its retune, and a driver may not see its radio settle
            start_s = min(max(start_s, radio.tuned_s), until_s)
        try:
            self._driver.activate(radio.number, channel, peer, start_s, until_s)
            if (now_s := self._clock()) > max(start_s, radio.tuned_s, called_s + _LEAST_BLOCKING_S):
                raise OverrunError(f"tuning took {(now_s - called_s) * 1e3:.1f} ms, past the start of the stretch")
        except Exception as error:  # a driver is a plugin
            self.silence(radio)
            self.blame(error, radio)

    def silence(self, radio: Radio) -> None:
        if radio.sending:
            radio.sending = False
            try:
                self._driver.silence(radio.number)
            except Exception as error:
                self._fail(radio, cause_of(error))

    def blame(self, error: Exception, radio: Radio | None = None) -> None:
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
            lawful = self._driver.configure(dict(self._bands), self.fitted.limits.max_power_dbm)
            self.channels = self.permitted if lawful is None else self.permitted.intersection(lawful)
        except Exception as error:  # it has not said what is lawful, for any of its radios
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

    def _overrun(self, radio: Radio, cause: str) -> None:
        # A radio that is too slow to hop is planned to miss the slots that follow a change of plan.
        if radio.overran or (self._retune_s > self.guard_s and radio.start_s < radio.tuned_s):
            return
        radio.overran = True
        radio.overruns_in_a_row += 1
        self.overruns += 1
        if (now_s := self._clock()) >= self._overrun_told_s + _OVERRUN_LOG_GAP_S:
            self._overrun_told_s = now_s
            self._log.warning("radio.overrun", radio=radio.label, reason=cause, count=self.overruns)
        if radio.overruns_in_a_row >= OVERRUNS_IN_A_ROW:
            self._fail(radio, f"{OVERRUNS_IN_A_ROW} slots in a row were overrun: {cause}")

    def _fail(self, radio: Radio, cause: str) -> None:
        if radio.fault:
            return
        radio.fault, self.changed = cause, True
        self.silence(radio)
        now_s = self._clock()
        if self._retry_s == math.inf:
            relapsed = now_s < self._revived_s + _LONGEST_BACK_OFF_S
            self._back_off_s = min(2 * self._back_off_s, _LONGEST_BACK_OFF_S) if relapsed else _FIRST_BACK_OFF_S
            self._retry_s = now_s + self._back_off_s
        self._log.error("radio.failed", radio=radio.label, reason=cause, retry_in_s=round(self._retry_s - now_s, 1))
