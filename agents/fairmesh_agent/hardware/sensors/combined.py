"""Combines several sensors into one."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain

import structlog

from fairmesh_agent.common.errors import cause_of
from fairmesh_agent.hardware.frequencies import Ranges
from fairmesh_agent.hardware.sensors import Reading, Sensor, reading_fault
from fairmesh_agent.protocol.messages import Band, QuietPeriod

_CONFIGURE_GAP_S = 1.0
_LOG_GAP_S = 10.0


@dataclass
class SensorMember:
    """One of the combined sensors. It can veto channels that touch its `bands`, and free only those wholly inside."""

    name: str
    sensor: Sensor
    bands: Ranges | None = None
    asked: frozenset[int] = frozenset()
    free: frozenset[int] = frozenset()
    fault: str | None = None
    sensed_at_s: float = -math.inf
    configure_s: float | None = None
    """When to retry `configure`, or None if it has succeeded."""
    logged: str | None = None
    logged_s: float = -math.inf

    def applies_to(self, band: Band | None) -> bool:
        return self.bands is None or (band is not None and self.bands.touch(band))

    def covers(self, band: Band | None) -> bool:
        return self.bands is None or (band is not None and self.bands.hold(band))


class CombinedSensor(Sensor):
    """A channel is free if some sensor covers it, and every sensor that applies to it has recently found it free.

    A reading has the time and `max_age_s` of the member that expires first. The caller closes the members.
    """

    def __init__(self, members: Sequence[SensorMember], default_max_age_s: float) -> None:
        self.members = members
        self._default_max_age_s = default_max_age_s
        self._bands: Mapping[int, Band] = {}
        self._channels: frozenset[int] | None = None
        self._covered: frozenset[int] = frozenset()
        self._moved_s: dict[int, float | None] = {}
        """When readings begin to count, for each moved channel. None means the next `read`."""
        self._known: dict[int, Band | None] = {}

    def configure(self, bands: Mapping[int, Band]) -> None:
        self._moved_s |= {channel: None for channel, band in self._known.items() if bands.get(channel) != band}
        self._bands, self._channels = bands, None
        for member in self.members:
            self._configure(member, -math.inf)
        self._merge_quiet_periods()

    def quiet(self, start_s: float, until_s: float) -> None:
        for member in self.members:
            if member.configure_s is None:
                try:
                    member.sensor.quiet(start_s, until_s)
                except Exception as error:  # a sensor is a plugin
                    member.fault, member.configure_s = f"failed: {cause_of(error)}", start_s + _CONFIGURE_GAP_S

    def read(self, channels: frozenset[int], now_s: float) -> Reading:
        if channels != self._channels:
            self._assign_channels(channels, now_s)
        free = self._covered
        for member in self.members:
            self._read(member, now_s)
            free -= member.asked - member.free
        gaps = (f"sensor {m.name}: {m.sensor.trouble}" for m in self.members if m.asked and m.sensor.trouble)
        self.trouble = next(chain(self.faults(), gaps), None)
        if channels and not self._covered:
            self.trouble = "no sensor covers the channels"
        expiries = [(member.sensed_at_s, self._max_age_s(member)) for member in self.members if member.asked & free]
        sensed_at_s, self.max_age_s = min(expiries, key=sum, default=(now_s, math.inf))
        return Reading(free, sensed_at_s)

    def faults(self) -> list[str]:
        return [f"sensor {m.name} {m.fault}" for m in self.members if m.fault]

    def explain(self) -> dict[int, str]:
        reasons: dict[int, list[str]] = {channel: [] for channel in self._channels or ()}
        for member in self.members:
            try:
                said = dict(member.sensor.explain())
            except Exception:
                said = {}
            for channel in member.asked.intersection(reasons):
                verdict = "free" if channel in member.free else "not free"
                reasons[channel].append(f"{member.name}: {member.fault or said.get(channel) or verdict}")
        for channel in reasons.keys() - self._covered:
            reasons[channel].append("no sensor covers all of it")
        return {channel: " | ".join(parts) for channel, parts in reasons.items()}

    def _max_age_s(self, member: SensorMember) -> float:
        return self._default_max_age_s if member.sensor.max_age_s is None else member.sensor.max_age_s

    def _configure(self, member: SensorMember, now_s: float) -> None:
        try:
            member.sensor.configure({channel: band for channel, band in self._bands.items() if member.applies_to(band)})
            member.configure_s = None
        except Exception as error:
            member.fault, member.configure_s = f"failed: {cause_of(error)}", now_s + _CONFIGURE_GAP_S

    def _merge_quiet_periods(self) -> None:
        # A sensor with no channel in its bands would cost the mesh quiet slots for nothing.
        in_use = [m for m in self.members if m.bands is None or any(map(m.applies_to, self._bands.values()))]
        needs = [need for member in in_use if (need := member.sensor.quiet_period or member.sensor.hush)]
        period = QuietPeriod(max(n.length_us for n in needs), min(n.every_us for n in needs)) if needs else None
        self.quiet_period = self.hush = period

    def _assign_channels(self, channels: frozenset[int], now_s: float) -> None:
        self._channels = channels
        self._known |= {channel: self._bands.get(channel) for channel in (*self._known, *channels)}
        self._moved_s = {channel: now_s if at_s is None else at_s for channel, at_s in self._moved_s.items()}
        self._covered = frozenset(c for c in channels if any(m.covers(self._bands.get(c)) for m in self.members))
        for member in self.members:
            member.asked = frozenset(channel for channel in channels if member.applies_to(self._bands.get(channel)))

    def _read(self, member: SensorMember, now_s: float) -> None:
        member.free = frozenset()
        if member.configure_s is not None and now_s >= member.configure_s:
            self._configure(member, now_s)
            self._merge_quiet_periods()
        if member.configure_s is None:
            try:
                member.fault = self._take_reading(member, now_s) if member.asked else None
            except Exception as error:
                member.fault = f"failed: {cause_of(error)}"
        if member.fault != member.logged and now_s >= member.logged_s + _LOG_GAP_S:
            member.logged, member.logged_s = member.fault, now_s
            if member.fault:
                structlog.get_logger().warning("sensor.unavailable", sensor=member.name, reason=member.fault)
            else:
                structlog.get_logger().info("sensor.available", sensor=member.name)

    def _take_reading(self, member: SensorMember, now_s: float) -> str | None:
        free, sensed_at_s = member.sensor.read(member.asked, now_s)
        if fault := reading_fault(sensed_at_s, self._max_age_s(member), now_s):
            return f"has no usable reading: {member.sensor.trouble or fault}"
        member.sensed_at_s = min(sensed_at_s, now_s)
        outdated = (channel for channel, at_s in self._moved_s.items() if at_s is None or sensed_at_s < at_s)
        member.free = member.asked.intersection(free).difference(outdated)
        return None
