"""Chooses channels and senses them without a controller, for `sense` and `doctor`."""

import time
from collections.abc import Callable, Iterable, Iterator

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.hardware.frequencies import ROUNDING_MHZ, Range, Ranges
from fairmesh_agent.hardware.limits import Limits
from fairmesh_agent.hardware.profile import Profile
from fairmesh_agent.hardware.sensors.combined import CombinedSensor
from fairmesh_agent.protocol.messages import Band

MAX_CHANNELS = 4096
_SCREENFUL = 40
_POLL_S = 0.02
_SETTLING_S = 1.0  # a sensor reports a channel as taken until it has sensed it

Place = tuple[float, float]
"""Centre and width, in MHz."""


def cut(ranges: Iterable[Range], width_mhz: float | None) -> Iterator[Place]:
    """Cut each range into channels from its low edge. With no width, each range is one channel."""
    for low_mhz, high_mhz in ranges:
        step_mhz = width_mhz or high_mhz - low_mhz
        if (count := (high_mhz - low_mhz + ROUNDING_MHZ) // step_mhz) > MAX_CHANNELS:
            raise InputError(
                f"{Range(low_mhz, high_mhz)} MHz holds more than {MAX_CHANNELS} channels of {step_mhz:g} MHz; "
                "name fewer with --channels"
            )
        yield from ((round(low_mhz + (n + 0.5) * step_mhz, 6), round(step_mhz, 6)) for n in range(int(count)))


def round_width_mhz(ranges: Ranges) -> float:
    """Return the smallest width of 1, 2 or 5 times a power of ten whose channels fit on a screen."""
    span_mhz = sum(high_mhz - low_mhz for low_mhz, high_mhz in ranges)
    widths_mhz = (digit * 10.0**power for power in range(-2, 7) for digit in (1, 2, 5))
    return next((width_mhz for width_mhz in widths_mhz if span_mhz / width_mhz <= _SCREENFUL), span_mhz)


def numbered(places: Iterable[Place]) -> dict[int, Band]:
    distinct = dict.fromkeys(places)
    if len(distinct) > MAX_CHANNELS:
        raise InputError(f"{len(distinct)} channels are more than the limit of {MAX_CHANNELS}")
    return {number: Band(number, *place) for number, place in enumerate(distinct, 1)}


def channels_of(profile: Profile, width_mhz: float | None = None) -> dict[int, Band]:
    """List the radios' channels within the operator's list. A profile with no radios uses its sensors' bands."""
    if profile.radios:
        return numbered(p for part in profile.radios for p in _places(part.limits, profile.allowed, width_mhz))
    if profile.allowed or not width_mhz:
        return numbered(cut(profile.allowed or (), width_mhz))
    return numbered(cut([one for part in profile.sensors for one in part.bands or ()], width_mhz))


def _places(limits: Limits, allowed: Ranges | None, width_mhz: float | None) -> Iterator[Place]:
    widths_mhz = (width_mhz,) if width_mhz else limits.widths_mhz
    if limits.centres_mhz and widths_mhz:
        places = [(centre_mhz, widths_mhz[0]) for centre_mhz in limits.centres_mhz]
    elif allowed:  # a listed range may be narrower than the usual width
        places = []
        for one in allowed:
            cuts = (list(cut([one], w)) for w in widths_mhz or [0])
            places += next(filter(None, cuts), [])
    else:
        places = list(cut(limits.bands_mhz or (), widths_mhz[0])) if widths_mhz else []
    for place in places:
        if all(ranges.hold(Band(0, *place)) for ranges in (allowed, limits.bands_mhz) if ranges):
            yield place


class Survey:
    """Reads the sensors with no mesh running, so all time counts as a quiet period."""

    def __init__(self, sensor: CombinedSensor, bands: dict[int, Band]) -> None:
        self.sensor = sensor
        self.bands = bands
        self._channels = frozenset(bands)
        sensor.configure(bands)
        self._started_s = time.monotonic()

    def first(self, timeout_s: float, stopped: Callable[[], bool] = lambda: False) -> frozenset[int]:
        """Return the free channels, once every sensor has reported or the time is up."""
        while True:
            free, waited_s = self._read(), time.monotonic() - self._started_s
            pending = any(member.fault or member.sensor.trouble for member in self.sensor.members)
            settled = waited_s >= _SETTLING_S and not pending
            if free == self._channels or waited_s >= timeout_s or settled or stopped():
                return free
            time.sleep(_POLL_S)

    def after(self, gap_s: float, stopped: Callable[[], bool]) -> frozenset[int]:
        due_s = time.monotonic() + gap_s
        while time.monotonic() < due_s and not stopped():
            self._read()
            time.sleep(_POLL_S)
        return self._read()

    def _read(self) -> frozenset[int]:
        now_s = time.monotonic()
        if period := self.sensor.quiet_period:
            self.sensor.quiet(self._started_s, now_s + _SETTLING_S + period.length_us / 1e6)
        return self.sensor.read(self._channels, now_s).free
