"""Finds and reads profile files, merges those that they extend, and applies `[set]` tables and `--set` flags."""

import os
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fairmesh_agent.common.errors import InputError, suggest
from fairmesh_agent.common.text import NotTextError, decode_text

MAX_PROFILE_BYTES = 1024 * 1024
SHIPPED = Path(__file__).parents[2] / "firmware_profiles"

PROFILE_VERSION = 1
_MAX_FILES = 64
_MAX_DEPTH = 16
_SHAPES: dict[str, tuple[type | tuple[type, ...], str]] = {
    "version": (int, f"{PROFILE_VERSION}"),
    "description": (str, "text"),
    "tested_on": (str, "text"),
    "extends": ((str, list), "a profile's name or path, or a list of them"),
    "allow_mhz": (object, ""),
    "variables": (dict, "a table, written [variables]"),
    "radios": (list, "tables, each written [[radios]]"),
    "sensors": (list, "tables, each written [[sensors]]"),
    "agent": (dict, "a table, written [agent]"),
    "set": (dict, "a table, written [set]"),
}
_VARIABLE = re.compile(r"\{(\w+)\}")


def _installed() -> list[Path]:
    """List the installed profiles. Of two with one name, the first counts."""
    config_home = os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config")  # noqa: PTH111 - Path's may raise
    paths: list[Path] = []
    for folder in (Path(config_home, "fairmesh/profiles"), Path("/etc/fairmesh/profiles"), SHIPPED):
        with suppress(OSError):
            paths += [path for path in folder.iterdir() if path.suffix == ".toml"]
    return paths


def named_profiles() -> dict[str, Path]:
    return dict(sorted({path.stem: path for path in reversed(_installed())}.items()))


def find(name_or_path: str, wanted_by: Path | None = None) -> Path:
    """Find a profile. The one that extends it, `wanted_by`, may have the same name, and is the base of paths."""
    for path in _installed():
        if path.stem == name_or_path and path != wanted_by:
            return path
    path = wanted_by.parent / name_or_path if wanted_by else Path(name_or_path)
    if "\0" in name_or_path or not os.path.lexists(path):
        raise InputError(f"no such file or shipped profile; {suggest(name_or_path, named_profiles())}")
    return path


def read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_PROFILE_BYTES + 1)
        if len(data) > MAX_PROFILE_BYTES:
            raise InputError(f"larger than the limit of {MAX_PROFILE_BYTES} bytes")
        return tomllib.loads(decode_text(data)[0])
    except OSError as error:
        raise InputError(error.strerror) from None
    except NotTextError as error:
        raise InputError(f"line {error.line} {error}" if error.line else str(error)) from None
    except ValueError as error:
        raise InputError(f"not TOML: {error}") from None
    except RecursionError:
        raise InputError("nested too deeply") from None


class FlagValue(str):
    """A value from the command line, whose type depends on what it replaces."""


@contextmanager
def errors_at(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


@dataclass
class RawTable:
    """One table of a profile, not yet checked. `place` tells errors where it was written and what changed it."""

    place: str
    values: dict[str, Any]
    variables: dict[str, Any] = field(default_factory=dict)

    @property
    def plugin(self) -> str:
        named = self.values.get("driver", self.values)
        return str(named.get("name") if isinstance(named, dict) else named)

    def filled(self, value: Any) -> Any:
        """Replace each `{variable}` in the value."""
        if isinstance(value, dict):
            return {key: self.filled(item) for key, item in value.items()}
        if isinstance(value, list):
            return [self.filled(item) for item in value]
        if not isinstance(value, str):
            return value
        if whole := _VARIABLE.fullmatch(value):
            return self.variables.get(whole[1], value)
        return _VARIABLE.sub(lambda match: str(self.variables.get(match[1], match[0])), value)

    def put(self, keys: list[str], value: Any, origin: str) -> Any:
        inner = self.values
        if keys[0] == "driver" and keys[1:] and isinstance(inner.get("driver"), str):
            inner["driver"] = {"name": inner["driver"]}
        for key in keys[:-1]:
            if not isinstance(inner := inner.setdefault(key, {}), dict):
                raise InputError(f"{key} is no table")
        inner[keys[-1]] = _coerce(self.filled(inner.get(keys[-1])), value)
        if isinstance(sources := self.values.get("sources"), dict) and keys[0] in sources:
            sources[keys[0]] = origin
        if origin not in self.place:
            self.place += f", with {origin}"
        return inner[keys[-1]]


@dataclass
class RawProfile:
    """The merged tables of a profile and those that it extends, not yet checked."""

    radios: list[RawTable] = field(default_factory=list)
    sensors: list[RawTable] = field(default_factory=list)
    agent: list[RawTable] = field(default_factory=list)
    """Later tables override earlier ones."""
    allow: RawTable | None = None
    description: str = ""
    tested_on: str = ""

    @property
    def variables(self) -> dict[str, Any]:
        return {name: value for table in (*self.radios, *self.sensors) for name, value in table.variables.items()}

    def add(self, other: "RawProfile") -> None:
        self.radios += other.radios
        self.sensors += other.sensors
        self.agent += other.agent
        self.allow = other.allow or self.allow
        self.description = "; ".join(filter(None, (self.description, other.description)))
        self.tested_on = " ".join(filter(None, (self.tested_on, other.tested_on)))

    def change(self, path: str, value: Any, origin: str) -> Any:
        """Return the value with the type that it was given."""
        first, *keys = path.split(".")
        typed = _coerce(None, value)
        if first == "agent" and len(keys) == 1:
            self.agent.append(RawTable(origin, {keys[0]: typed}))
        elif first in ("radios", "sensors") and 0 < len(keys) < _MAX_DEPTH:
            typed = _change_tables(self.radios if first == "radios" else self.sensors, first, keys, value, origin)
        elif path in self.variables:
            for table in (*self.radios, *self.sensors):
                if path in table.variables:
                    typed = table.variables[path] = _coerce(table.variables[path], value)
        else:
            known = (*self.variables, "radios.KEY", "sensors.KEY", "agent.KEY")
            raise InputError(f"nothing is called {path!r}; {suggest(path, known)}")
        return typed


def load(name_or_path: str, extended_by: tuple[Path, ...] = (), seen: list[Path] | None = None) -> RawProfile:
    seen = [] if seen is None else seen
    with errors_at(f"profile {name_or_path}"):
        path = find(name_or_path, extended_by[-1] if extended_by else None)
        seen.append(path)
        if len(seen) > _MAX_FILES or path.resolve() in [earlier.resolve() for earlier in extended_by]:
            raise InputError(f"it extends itself, or more than {_MAX_FILES} files")
        document = _checked(read(path))
        raw, bases = RawProfile(), document.get("extends", [])
        with errors_at("extends"):
            for base in [bases] if isinstance(bases, str) else bases:
                raw.add(load(str(base), (*extended_by, path), seen))
        _add_document(raw, document, f"profile {name_or_path}")
    return raw


def _checked(document: dict[str, Any]) -> dict[str, Any]:
    if "version" not in document:
        raise InputError(f"it must begin with version = {PROFILE_VERSION}")
    if (version := document["version"]) != PROFILE_VERSION or version is True:
        raise InputError(f"version must be {PROFILE_VERSION}, not {version!r}")
    for key, value in document.items():
        if key == "driver":
            raise InputError("a driver belongs to a kind of radio: write [[radios]], and then [radios.driver]")
        if key not in _SHAPES:
            raise InputError(f"unknown key {key!r}; {suggest(key, _SHAPES)}")
        kind, shape = _SHAPES[key]
        holds_tables = isinstance(value, list) and all(isinstance(item, dict) for item in value)
        if not (holds_tables if kind is list else isinstance(value, kind)):
            raise InputError(f"{key} must be {shape}")
    if _depth(document, _MAX_DEPTH) > _MAX_DEPTH:
        raise InputError("nested too deeply")
    return document


def _depth(value: Any, limit: int) -> int:
    if limit < 0 or not isinstance(value, dict | list):
        return 0
    return 1 + max((_depth(v, limit - 1) for v in (value.values() if isinstance(value, dict) else value)), default=0)


def _add_document(raw: RawProfile, document: dict[str, Any], origin: str) -> None:
    for kind, tables in (("radios", raw.radios), ("sensors", raw.sensors)):
        tables += [RawTable(f"{origin}: {kind}.{n}", values) for n, values in enumerate(document.get(kind, []))]
    for table in (*raw.radios, *raw.sensors):
        table.variables |= document.get("variables", {})
    raw.agent.append(RawTable(f"{origin}: agent", document.get("agent", {})))
    if "allow_mhz" in document:
        raw.allow = RawTable(origin, {"allow_mhz": document["allow_mhz"]})
    raw.description = document.get("description", raw.description)
    raw.tested_on = document.get("tested_on", raw.tested_on)
    for path, value in _leaves(document.get("set", {})):
        with errors_at(f"set.{path}"):
            raw.change(path, value, f"the settings of {origin}")


def _leaves(table: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from ((f"{key}.{path}", leaf) for path, leaf in _leaves(value))
        else:
            yield key, value


def _change_tables(tables: list[RawTable], kind: str, keys: list[str], value: Any, origin: str) -> Any:
    """Set a key in the tables. The first of `keys` may select among them, by number or plugin name."""
    if chosen := [table for number, table in enumerate(tables) if keys[0] in (str(number), table.plugin)]:
        keys = keys[1:]
    elif not tables:
        raise InputError(f"the profile has no {kind}")
    elif keys[0].isdecimal() or (len(keys) > 1 and not any(keys[0] in table.values for table in tables)):
        names = {name for number, table in enumerate(tables) for name in (str(number), table.plugin)}
        raise InputError(f"none of the {kind} is {keys[0]!r}; {suggest(keys[0], names)}")
    if keys:
        return [table.put(keys, value, origin) for table in chosen or tables][-1]
    if _coerce(None, value) is not False:
        raise InputError("name one of its keys, or set it to false to leave it out")
    tables[:] = [table for table in tables if all(table is not one for one in chosen)]
    return False


def _coerce(earlier: Any, value: Any) -> Any:
    """Give a value the type of `earlier`, so that users need no TOML quotes or brackets."""
    if not isinstance(value, FlagValue):
        return [value] if isinstance(earlier, list) and not isinstance(value, list) else value
    if isinstance(earlier, list) and not value.startswith("[") and not any(isinstance(e, list) for e in earlier):
        return [_coerce(earlier[0] if earlier else None, FlagValue(item)) for item in value.split(",") if item]
    with suppress(ValueError, RecursionError):
        parsed = tomllib.loads(f"value = {value}")["value"]
        if not isinstance(earlier, str) or isinstance(parsed, str | list):
            return parsed
    return str(value)
