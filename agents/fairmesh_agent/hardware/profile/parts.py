"""Checks a profile's radio and sensor tables, and opens their plugins."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from fairmesh_agent.common.errors import FairmeshError, InputError, plugin_place, suggest
from fairmesh_agent.hardware import check_number
from fairmesh_agent.hardware.drivers import DRIVERS, RadioDriver
from fairmesh_agent.hardware.drivers.emulated import EmulatedDriver
from fairmesh_agent.hardware.frequencies import MAX_MHZ, ROUNDING_MHZ, Ranges, checked_range, parse_ranges
from fairmesh_agent.hardware.limits import MAX_RATES, Limits
from fairmesh_agent.hardware.profile.files import RawTable, errors_at
from fairmesh_agent.hardware.radios import MAX_RADIOS, announced_costs
from fairmesh_agent.hardware.sensors import SENSORS, Sensor
from fairmesh_agent.hardware.wifi import frames

T = TypeVar("T")

_BOUNDS = {
    "count": (1, MAX_RADIOS),
    "rate_mbps": (1e-6, 1e6),
    "retune_us": (0, 10**8),
    "min_slot_us": (0, 10**8),
    "max_power_dbm": (-100, 100),
}
_WHOLE = ("count", "retune_us", "min_slot_us")
_LISTS = {
    "widths_mhz": (ROUNDING_MHZ, MAX_MHZ),
    "centres_mhz": (ROUNDING_MHZ, MAX_MHZ),
    "rates_mbps": (0.001, 1e6),
}
_BUILT_IN = ("emulated", "gnuradio", "nl80211")


@dataclass(frozen=True)
class Part:
    place: str
    name: str
    """The plugin's name."""
    settings: Mapping[str, Any]
    figures: Mapping[str, Any]
    sources: Mapping[str, str]


@dataclass(frozen=True)
class RadioPart(Part):
    limits: Limits

    def kind(self) -> type[RadioDriver]:
        with errors_at(self.place):
            return DRIVERS.load(self.name)

    def open(self) -> RadioDriver:
        kind = self.kind()
        self.slot_rates_mbps()  # to refuse a wrong rate before any device is touched
        with errors_at(f"{self.place}: driver"):
            return build(kind, self.settings)

    def slot_rates_mbps(self) -> tuple[float, ...] | None:
        """Return the rates that an agent would announce. Of an outside driver, only the profile's word is known."""
        if self.name not in _BUILT_IN:
            return self.limits.rates_mbps
        offered = self.kind().slot_rates_mbps
        with errors_at(self.place):
            return self.limits.slot_rates_mbps(offered)

    def overheads_us(self) -> tuple[int, ...] | None:
        """Return each frame's overhead at each of `slot_rates_mbps`, if it is known to depend on the rate."""
        if self.name != "nl80211":
            return None
        return tuple(round(frames.overhead_s(mbps) * 1e6) for mbps in self.slot_rates_mbps() or ())

    def frame_costs(self) -> tuple[int, int, int]:
        """Return what an agent would announce, as far as the settings tell without a device.

        That leaves out a flowgraph's overhead, and all the figures of an outside driver.
        """
        if self.name not in _BUILT_IN:
            return 0, 0, 0
        defaults = {key: one.default for key, one in inspect.signature(self.kind()).parameters.items()}

        def setting(key: str, low: float = 0, absent: float = 0) -> float:
            value = self.settings.get(key, defaults.get(key))
            with errors_at(f"{self.place}: driver"):
                return absent if value is None else check_number(key, value, low, 1e6)

        latency_s = setting("latency_s") + setting("latency_us") / 1e6
        if self.name == "nl80211":
            return announced_costs(latency_s, frames.overhead_s(setting("rate_mbps", 6)), frames.MAX_FRAME_BYTES)
        max_bytes = setting("max_frame_bytes", absent=EmulatedDriver.max_frame_bytes)
        return announced_costs(latency_s, setting("frame_overhead_us") / 1e6, max_bytes)


@dataclass(frozen=True)
class SensorPart(Part):
    bands: Ranges | None

    def open(self) -> Sensor:
        with errors_at(self.place):
            return build(SENSORS.load(self.name), self.settings)


def radio_part(table: RawTable) -> RadioPart:
    with errors_at(table.place):
        values = table.filled(table.values)
        driver, sources = values.pop("driver", None), _sources(values)
        figures = {key: _figure(key, value) for key, value in values.items()}
        settings = {"name": driver} if isinstance(driver, str) else driver
        if not isinstance(settings, dict) or not isinstance(name := settings.pop("name", None), str):
            raise InputError(f"driver must be a table whose name is one of: {', '.join(DRIVERS.names())}")
        return RadioPart(table.place, name, settings, figures, sources, Limits(**figures))


def sensor_part(table: RawTable) -> SensorPart:
    with errors_at(table.place):
        settings = table.filled(table.values)
        if not isinstance(name := settings.pop("name", None), str):
            raise InputError(f"name must be one of: {', '.join(SENSORS.names())}")
        figures = {"bands_mhz": ranges_in("bands_mhz", settings.pop("bands_mhz"))} if "bands_mhz" in settings else {}
        return SensorPart(table.place, name, settings, figures, _sources(settings), figures.get("bands_mhz"))


def ranges_in(key: str, value: Any) -> Ranges:
    with errors_at(key):
        if isinstance(value, str):
            return Ranges(parse_ranges(value))
        if not (isinstance(value, list) and value and all(isinstance(p, list) and len(p) == 2 for p in value)):
            raise InputError(f"must be a list of [LOW, HIGH] in MHz, such as [[2402, 2422]], not {value!r:.80}")
        return Ranges(checked_range(*(check_number("each edge", edge, 0, MAX_MHZ) for edge in pair)) for pair in value)


def build(kind: Callable[..., T], settings: Mapping[str, Any]) -> T:
    """Call `kind(**settings)`, and report unknown or missing keys."""
    signature = inspect.signature(kind)
    try:
        signature.bind(**settings)
    except TypeError as error:
        for key in settings:
            if key not in signature.parameters:
                raise InputError(f"unknown key {key!r}; {suggest(key, signature.parameters)}") from None
        raise InputError(str(error)) from None
    try:
        return kind(**settings)
    except Exception as error:
        if isinstance(error, FairmeshError) or not (place := plugin_place(error)):
            raise
        raise FairmeshError(f"{kind.__name__} does not start: {type(error).__name__}: {error}{place}") from error


def _sources(values: dict[str, Any]) -> dict[str, str]:
    sources = values.pop("sources", {})
    if not (isinstance(sources, dict) and all(isinstance(text, str) for text in sources.values())):
        raise InputError('sources must be a table of texts, such as { retune_us = "the data sheet" }')
    return sources


def _figure(key: str, value: Any) -> Any:
    if key == "bands_mhz":
        return ranges_in(key, value)
    if key in _LISTS:
        if value == []:
            raise InputError(f"{key} is empty; leave it out to allow any")
        values = value if type(value) is list else [value]
        if key == "rates_mbps" and len(values) > MAX_RATES:
            raise InputError(f"{key} has {len(values)} rates, and may have {MAX_RATES}")
        return tuple(check_number(key, one, *_LISTS[key]) for one in values)
    if key not in _BOUNDS:
        raise InputError(f"unknown key {key!r}; {suggest(key, (*_BOUNDS, *_LISTS, 'bands_mhz', 'driver', 'sources'))}")
    number = check_number(key, value, *_BOUNDS[key])
    if key in _WHOLE and number != int(number):
        raise InputError(f"{key} must be a whole number, not {value!r}")
    return int(number) if key in _WHOLE else number
