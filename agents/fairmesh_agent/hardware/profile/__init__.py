"""Firmware profiles: a node's radios and sensors, and their limits. See docs/how-to/radios.md."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.common.settings import AgentSettings
from fairmesh_agent.hardware.frequencies import Ranges
from fairmesh_agent.hardware.limits import OpenDriver
from fairmesh_agent.hardware.profile.files import FlagValue, RawProfile, RawTable, errors_at, load, named_profiles
from fairmesh_agent.hardware.profile.parts import RadioPart, build, radio_part, ranges_in, sensor_part
from fairmesh_agent.hardware.radios import RadioBank
from fairmesh_agent.hardware.sensors.combined import CombinedSensor, SensorMember
from fairmesh_agent.runtime.clock import SystemClock

__all__ = ["Profile", "named_profiles"]


class Profile:
    """One or more profiles, by name or path, with `changes` of the form `KEY=VALUE`.

    `allowed` is the operator's list of frequencies, and replaces the profile's. `only_sensor` is a table that replaces
    its sensors. Only the `open_` methods open devices, which their `stack` closes.
    """

    def __init__(
        self,
        names: str | Sequence[str],
        node: str,
        changes: Sequence[str] = (),
        allowed: Ranges | None = None,
        only_sensor: Mapping[str, Any] | None = None,
    ) -> None:
        names = [names] if isinstance(names, str) else names
        self.name = " + ".join(names)
        self.names = list(names)
        self.files: list[Path] = []
        """Every file that was read, with those that were extended."""
        self.changes: dict[str, Any] = {}
        """The `changes`, as a `[set]` table would have them."""
        raw = RawProfile()
        for name in names:
            seen: list[Path] = []
            raw.add(load(name, seen=seen))
            self.files += seen
        if only_sensor:
            raw.sensors = [RawTable(f"sensor {only_sensor['name']}", dict(only_sensor))]
        for change in changes:
            path, equals, value = change.partition("=")
            with errors_at(f"--set {change}"):
                if not equals:
                    raise InputError("expected KEY=VALUE")
                self.changes.pop(path := path.strip(), None)
                self.changes[path] = raw.change(path, FlagValue(value.strip()), f"--set {change}")
        self.description, self.tested_on, self.variables = raw.description, raw.tested_on, raw.variables
        for table in (*raw.radios, *raw.sensors):
            table.variables["node"] = node
            table.variables = table.filled(table.variables)
        self.radios = [radio_part(table) for table in raw.radios]
        self.sensors = [sensor_part(table) for table in raw.sensors]
        self.settings = _agent_settings(raw)
        self.allowed = allowed
        if raw.allow:
            with errors_at(raw.allow.place):
                listed = ranges_in("allow_mhz", raw.allow.values["allow_mhz"])
            self.allowed = allowed or listed

    def require_radios_and_sensors(self) -> None:
        if not self.radios:
            raise InputError(f"profile {self.name}: it has no [[radios]]; add a radio's profile with another --profile")
        if not self.sensors:
            raise InputError(
                f"profile {self.name}: it has no [[sensors]], so no channel would ever be free; "
                "add a sensor's profile with another --profile"
            )

    def require_allow_list(self, part: RadioPart) -> None:
        if self.allowed is None and part.kind().physical:
            raise InputError(
                f"{part.place}: {part.name} may reach the air, and sends only where you allow it; list the "
                "frequencies that you may use with --allow-mhz LOW-HIGH, or as allow_mhz in a profile of your own"
            )

    def open_drivers(self, stack: ExitStack) -> list[OpenDriver]:
        for part in self.radios:
            self.require_allow_list(part)
        return [OpenDriver(part.name, stack.enter_context(closing(part.open())), part.limits) for part in self.radios]

    def open_radios(self, stack: ExitStack) -> RadioBank:
        opened = self.open_drivers(stack)
        with errors_at(f"profile {self.name}"):
            return RadioBank(opened, self.allowed)

    def open_sensors(self, stack: ExitStack) -> CombinedSensor:
        members = [SensorMember(s.name, stack.enter_context(closing(s.open())), s.bands) for s in self.sensors]
        return CombinedSensor(members, self.settings.max_sensing_age_s)

    def open_system_clock(self) -> SystemClock | None:
        with errors_at(f"profile {self.name}: agent"):
            return SystemClock(self.settings.clock_error_s) if self.settings.clock == "system" else None


def _agent_settings(raw: RawProfile) -> AgentSettings:
    """Merge the `[agent]` tables. Settings depend on each other, so blame the table from which an error persists."""
    values: dict[str, Any] = {}
    settings, fault = AgentSettings(), None
    for table in raw.agent:
        values |= table.values
        try:
            with errors_at(table.place):
                settings, fault = build(AgentSettings, values), None
        except InputError as error:
            fault = fault or error
    if fault:
        raise fault
    return settings
