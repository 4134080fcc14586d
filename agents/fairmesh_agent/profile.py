"""Firmware profiles: which driver and sensor a kind of node has, and their settings."""

import inspect
import tomllib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path
from typing import Any, TypeVar

from fairmesh_agent.drivers import DRIVERS, RadioDriver
from fairmesh_agent.errors import InputError, suggest
from fairmesh_agent.plugins import Registry
from fairmesh_agent.sensors import SENSORS, Sensor
from fairmesh_agent.settings import AgentSettings
from fairmesh_agent.system_clock import SystemClock

PROFILE_VERSION = 1
MAX_PROFILE_BYTES = 1024 * 1024
_SECTIONS = ("driver", "sensor", "agent")
_SHIPPED = files("fairmesh_agent") / "firmware_profiles"

T = TypeVar("T")


def profile_names() -> list[str]:
    return sorted(entry.name.removesuffix(".toml") for entry in _SHIPPED.iterdir() if entry.name.endswith(".toml"))


class Profile:
    """A shipped profile by its name, or any by its path. `{node}` in a text setting stands for the node's id."""

    def __init__(self, name_or_path: str, node: str) -> None:
        self._source = name_or_path
        self._node = node
        with self._naming():
            self._document = _read(name_or_path)
            for key, value in self._document.items():
                if key not in ("version", *_SECTIONS):
                    raise InputError(f"unknown key {key!r}; {suggest(key, ('version', *_SECTIONS))}")
                if key in _SECTIONS and not isinstance(value, dict):
                    raise InputError(f"{key} must be a table, written [{key}]")
            if self._document.get("version") != PROFILE_VERSION:
                raise InputError(f"version must be {PROFILE_VERSION}, not {self._document.get('version', 'missing')}")
        with self._naming("agent"):
            self.settings = _build(AgentSettings, self._document.get("agent", {}))

    def open_driver(self) -> RadioDriver:
        return self._open("driver", DRIVERS)

    def open_sensor(self) -> Sensor:
        return self._open("sensor", SENSORS)

    def open_system_clock(self) -> SystemClock | None:
        with self._naming("agent"):
            return SystemClock(self.settings.clock_error_s) if self.settings.clock == "system" else None

    def _open(self, section: str, registry: Registry[T]) -> T:
        with self._naming(section):
            settings = {
                key: value.replace("{node}", self._node) if isinstance(value, str) else value
                for key, value in self._document.get(section, {}).items()
            }
            if not isinstance(name := settings.pop("name", None), str):
                raise InputError(f"name must be one of: {', '.join(registry.names())}")
            return _build(registry.load(name), settings)

    @contextmanager
    def _naming(self, section: str | None = None) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"profile {self._source}: {f'[{section}] ' if section else ''}{error}") from None


def _read(name_or_path: str) -> dict[str, Any]:
    source = _SHIPPED / f"{name_or_path}.toml" if name_or_path in profile_names() else Path(name_or_path)
    try:
        with source.open("rb") as file:
            data = file.read(MAX_PROFILE_BYTES + 1)
        if len(data) > MAX_PROFILE_BYTES:
            raise InputError(f"larger than the limit of {MAX_PROFILE_BYTES} bytes")
        return tomllib.loads(data.decode("utf-8-sig"))
    except FileNotFoundError:
        raise InputError(f"no such file or shipped profile; {suggest(name_or_path, profile_names())}") from None
    except OSError as error:
        raise InputError(error.strerror) from None
    except ValueError as error:
        raise InputError(f"not TOML in UTF-8: {error}") from None


def _build(kind: Callable[..., T], settings: Mapping[str, Any]) -> T:
    """A plugin's settings are the keyword arguments of its constructor."""
    signature = inspect.signature(kind)
    try:
        signature.bind(**settings)
    except TypeError as error:
        for key in settings:
            if key not in signature.parameters:
                raise InputError(f"unknown key {key!r}; {suggest(key, signature.parameters)}") from None
        raise InputError(str(error)) from None
    return kind(**settings)
