"""Decides which channels a node may send on, and keeps its radios and sensor set up for them."""

import math
from collections.abc import Mapping

from fairmesh_agent.common.errors import cause_of
from fairmesh_agent.common.settings import AgentSettings
from fairmesh_agent.hardware.frequencies import bands_by_channel
from fairmesh_agent.hardware.radios import RadioBank
from fairmesh_agent.hardware.sensors import Sensor, reading_fault
from fairmesh_agent.protocol.messages import Band, QuietPeriod, Schedule
from fairmesh_agent.runtime.slew import Slew
from fairmesh_agent.runtime.timetable import Timetable

NO_CHANNEL = "no channel is free"
NO_RADIO = "no radio may use any of the mesh's channels: see their frequencies, the profile and --allow-mhz"

_NONE: frozenset[int] = frozenset()


def quiet_period_of(sensor: Sensor) -> QuietPeriod | None:
    """Return `quiet_period`, under either of its names."""
    return sensor.quiet_period or sensor.hush


class Spectrum:
    """A channel is usable once it has been sensed free, freshly and without a break, for its hold-off."""

    def __init__(self, sensor: Sensor, settings: AgentSettings) -> None:
        self.channels = _NONE
        self.usable = _NONE
        self.fresh_until_s = -math.inf
        """When the last reading goes stale."""
        self.fault: str | None = None
        self._sensor = sensor
        self._settings = settings
        self._free = _NONE
        self._usable_at_s: dict[int, float] = {}
        self._hold_off_s: dict[int, float] = {}
        self._regained_s: dict[int, float] = {}
        self._booting = True

    @property
    def next_release_s(self) -> float:
        """When the first hold-off ends."""
        return min(self._usable_at_s.values()) if self._usable_at_s else math.inf

    def sense(self, now_s: float) -> bool:
        """Read the sensor, and return whether `usable` changed."""
        free = self._read(now_s)
        if not self._usable_at_s and not self._booting and (free is self._free or free == self._free):
            return False
        self._free = free
        for channel in self.usable - free:
            self._hold_off_s[channel] = self._next_hold_off_s(channel, now_s)
        waiting = self.channels.intersection(free) - self.usable
        if self._booting:
            self._booting = self.fault is not None
        else:
            for channel in waiting.difference(self._usable_at_s):
                self._usable_at_s[channel] = now_s + self._hold_off_s.get(channel, self._settings.hold_off_s)
            self._usable_at_s = {c: at_s for c, at_s in self._usable_at_s.items() if c in waiting and at_s > now_s}
            self._regained_s.update(dict.fromkeys(waiting.difference(self._usable_at_s), now_s))
        before, self.usable = self.usable, self.channels.intersection(free).difference(self._usable_at_s)
        return self.usable != before

    def configure(self, bands: Mapping[int, Band], moved: frozenset[int]) -> None:
        """Configure the sensor, and forget the history of channels that `moved` in frequency."""
        self._sensor.configure(bands)
        for channel in moved:
            for known in (self._usable_at_s, self._hold_off_s, self._regained_s):
                known.pop(channel, None)
        self.usable -= moved
        self._free -= moved

    def watch(self, channels: frozenset[int]) -> None:
        if channels != self.channels:
            self.channels = channels
            self.usable &= channels
            self._free = self.usable

    def _next_hold_off_s(self, channel: int, now_s: float) -> float:
        min_s, max_s = self._settings.hold_off_s, self._settings.max_hold_off_s
        if now_s - self._regained_s.get(channel, -math.inf) >= max_s:
            return min_s
        return max(min_s, min(2 * self._hold_off_s.get(channel, min_s), max_s))

    def _read(self, now_s: float) -> frozenset[int]:
        try:
            free, sensed_at_s = self._sensor.read(self.channels, now_s)
            if (max_age_s := self._sensor.max_age_s) is None:
                max_age_s = self._settings.max_sensing_age_s
            self.fresh_until_s = min(sensed_at_s, now_s) + max_age_s
            self.fault = reading_fault(sensed_at_s, max_age_s, now_s)
            return _NONE if self.fault else frozenset(free)
        except Exception as error:  # a sensor is a plugin, and one that fails has found nothing free
            self.fault = f"the sensor failed: {cause_of(error)}"
            return _NONE


class Equipment:
    """A node's radios and sensor. With no `bank`, the radios are the scenario's, and may use every channel."""

    def __init__(self, bank: RadioBank | None, sensor: Sensor, spectrum: Spectrum) -> None:
        self._bank = bank
        self._sensor = sensor
        self._spectrum = spectrum
        self._given: tuple[tuple[int, ...], tuple[Band, ...] | None] | None = None
        self._known_bands: dict[int, Band | None] = {}
        self._quiet_us = (0, 0)

    def follow(self, schedule: Schedule) -> frozenset[int] | None:
        """Set up for the schedule's channels. Return those whose frequency moved, or None if nothing changed."""
        if self._bank:
            self._bank.join(schedule.incarnation)
            self._bank.expect_guard(schedule.grid.guard_us / 1e6)
        if (schedule.channels, schedule.bands) == self._given:
            return None
        self._given = None  # until all is set up, so that an error here leads to a second try
        channels, bands = frozenset(schedule.channels), bands_by_channel(schedule.channels, schedule.bands or ())
        moved = frozenset(c for c in channels if self._known_bands.get(c, bands.get(c)) != bands.get(c))
        known_bands = self._known_bands | {channel: bands.get(channel) for channel in channels}
        if self._bank:
            within_reach = self._bank.set_channels(channels, bands)
            bands = {channel: band for channel, band in bands.items() if channel in within_reach}
        self._spectrum.configure(bands, moved)
        self._spectrum.watch(self._bank.channels if self._bank else channels)
        self._given, self._known_bands = (schedule.channels, schedule.bands), known_bands
        return moved

    def why_no_channel(self) -> str:
        if self._bank and not self._bank.channels:
            return self._bank.fault or NO_RADIO
        return self._spectrum.fault or self._sensor.trouble or NO_CHANNEL

    def tell_quiet(
        self, timetable: Timetable, start_us: int, offset_s: float, uncertainty_s: float, slew: Slew
    ) -> None:
        """Tell the sensor of consecutive quiet slots as one period, less the clock's uncertainty at each end."""
        if not (wanted := quiet_period_of(self._sensor)):
            return
        until_us = timetable.quiet_until_us(start_us, wanted.length_us)
        if until_us > start_us:
            since_us, told_until_us = self._quiet_us
            since_us = since_us if since_us <= start_us <= told_until_us else start_us
            self._quiet_us = (since_us, until_us)
            start_s, until_s = since_us / 1e6 - offset_s + uncertainty_s, until_us / 1e6 - offset_s - uncertainty_s
            if start_s < until_s:
                self._sensor.quiet(slew.expected_s(start_s), slew.expected_s(until_s))
        else:
            self._quiet_us = (0, 0)
