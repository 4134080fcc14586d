"""Which channels a node may send on, given what its sensor says."""

import math
from collections.abc import Mapping

from fairmesh_agent.common.errors import cause_of
from fairmesh_agent.common.settings import AgentSettings
from fairmesh_agent.hardware.sensors import Sensor, reading_fault
from fairmesh_agent.protocol.messages import Band

_NONE: frozenset[int] = frozenset()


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

    def sense(self, now_s: float) -> bool:
        """Read the sensor, and tell whether `usable` changed."""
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
        """What was known of a channel that has `moved` to another frequency is forgotten."""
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
        least_s, most_s = self._settings.hold_off_s, self._settings.max_hold_off_s
        if now_s - self._regained_s.get(channel, -math.inf) >= most_s:
            return least_s
        return max(least_s, min(2 * self._hold_off_s.get(channel, least_s), most_s))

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
