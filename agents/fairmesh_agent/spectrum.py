"""Which channels a node may send on, given what its sensor says."""

from fairmesh_agent.sensors import Sensor

_NONE: frozenset[int] = frozenset()


class Spectrum:
    """A channel is usable once it has been sensed free, freshly and without a break, for the hold-off."""

    def __init__(self, sensor: Sensor, max_age_s: float, hold_off_s: float) -> None:
        self.channels = _NONE
        self.usable = _NONE
        self.fault: str | None = None
        self._sensor = sensor
        self._max_age_s = max_age_s
        self._hold_off_s = hold_off_s
        self._free = _NONE
        self._usable_at_s: dict[int, float] = {}
        self._booting = True

    def sense(self, now_s: float) -> bool:
        """Read the sensor, and tell whether `usable` changed."""
        free = self._read(now_s)
        if not self._usable_at_s and not self._booting and (free is self._free or free == self._free):
            return False
        ready_s = now_s if self._booting else now_s + self._hold_off_s
        self._booting = self._booting and self.fault is not None
        self._free = free
        waits = {channel: self._usable_at_s.get(channel, ready_s) for channel in free - self.usable}
        self._usable_at_s = {channel: at_s for channel, at_s in waits.items() if at_s > now_s}
        before, self.usable = self.usable, self.channels.intersection(free).difference(self._usable_at_s)
        return self.usable != before

    def watch(self, channels: frozenset[int]) -> None:
        if channels != self.channels:
            self.channels = channels
            self.usable &= channels
            self._free = self.usable

    def _read(self, now_s: float) -> frozenset[int]:
        try:
            free, sensed_at_s = self._sensor.read(self.channels, now_s)
            fresh = now_s - sensed_at_s <= self._max_age_s
            self.fault = None if fresh else "sensing is stale"
            return frozenset(free) if fresh else _NONE
        except Exception as error:  # a sensor is a plugin, and one that fails has found nothing free
            self.fault = f"the sensor failed: {error}"[:200]
            return _NONE
