"""Firmware profiles: the radios and sensors that a node has, and what they can do. docs/hardware.md has the format."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from typing import Any

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.common.settings import AgentSettings
from fairmesh_agent.hardware.frequencies import Ranges
from fairmesh_agent.hardware.profile.draft import Draft, Table, Typed, load, naming
from fairmesh_agent.hardware.profile.files import named_profiles
from fairmesh_agent.hardware.profile.parts import RadioPart, build, radio_part, ranges_in, sensor_part
from fairmesh_agent.hardware.radios.bank import RadioBank
from fairmesh_agent.hardware.radios.limits import Fitted
from fairmesh_agent.hardware.sensors.combined import CombinedSensor, Member
from fairmesh_agent.runtime.system_clock import SystemClock

__all__ = ["Profile", "named_profiles"]


class Profile:
    """One or more profiles by name or path, with `changes` as `KEY=VALUE`. Nothing is opened until it is asked for.

    `allowed` is the operator's list, in place of the profile's own, and `only_sensor` a table in place of its
    sensors. What is opened is closed with the `stack`.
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
        draft = _drafted(names, changes, only_sensor)
        self.description, self.tested_on, self.variables = draft.description, draft.tested_on, draft.variables
        for table in (*draft.radios, *draft.sensors):
            table.variables["node"] = node
            table.variables = table.filled(table.variables)
        self.radios = [radio_part(table) for table in draft.radios]
        self.sensors = [sensor_part(table) for table in draft.sensors]
        self.settings = _agent_settings(draft)
        self.allowed = allowed
        if draft.allow:
            with naming(draft.allow.place):
                own = ranges_in("allow_mhz", draft.allow.values["allow_mhz"])
            self.allowed = allowed or own

    def require_a_whole_node(self) -> None:
        if not self.radios:
            raise InputError(f"profile {self.name}: it has no [[radios]]; add a radio's profile with another --profile")
        if not self.sensors:
            raise InputError(
                f"profile {self.name}: it has no [[sensors]], so no channel would ever be free; "
                "add a sensor's profile with another --profile"
            )

    def require_a_list(self, part: RadioPart) -> None:
        if self.allowed is None and part.kind().physical:
            raise InputError(
                f"{part.place}: {part.name} may reach the air, and sends only where you allow it; list the "
                "frequencies that you may use with --allow-mhz LOW-HIGH, or as allow_mhz in a profile of your own"
            )

    def open_radios(self, stack: ExitStack) -> RadioBank:
        for part in self.radios:
            self.require_a_list(part)
        fitted = [Fitted(part.name, stack.enter_context(closing(part.open())), part.limits) for part in self.radios]
        with naming(f"profile {self.name}"):
            return RadioBank(fitted, self.allowed)

    def open_sensors(self, stack: ExitStack) -> CombinedSensor:
        members = [Member(part.name, stack.enter_context(closing(part.open())), part.bands) for part in self.sensors]
        return CombinedSensor(members, self.settings.max_sensing_age_s)

    def open_system_clock(self) -> SystemClock | None:
        with naming(f"profile {self.name}: agent"):
            return SystemClock(self.settings.clock_error_s) if self.settings.clock == "system" else None


def _drafted(names: Sequence[str], changes: Sequence[str], only_sensor: Mapping[str, Any] | None) -> Draft:
    draft = Draft()
    for name in names:
        draft.add(load(name))
    if only_sensor:
        draft.sensors = [Table(f"sensor {only_sensor['name']}", dict(only_sensor))]
    for change in changes:
        path, equals, value = change.partition("=")
        with naming(f"--set {change}"):
            if not equals:
                raise InputError("expected KEY=VALUE")
            draft.change(path.strip(), Typed(value.strip()), f"--set {change}")
    return draft


def _agent_settings(draft: Draft) -> AgentSettings:
    """Settings may depend on each other, so a fault is blamed on the first table after which it stays."""
    values: dict[str, Any] = {}
    settings, fault = AgentSettings(), None
    for table in draft.agent:
        values |= table.values
        try:
            with naming(table.place):
                settings, fault = build(AgentSettings, values), None
        except InputError as error:
            fault = fault or error
    if fault:
        raise fault
    return settings
