"""A profile's tables as they are written: gathered from the files that it extends, and changed by its settings."""

import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fairmesh_agent.common.errors import InputError, suggest
from fairmesh_agent.hardware.profile.files import find, read

PROFILE_VERSION = 1
_MOST_FILES = 64
_MOST_DEPTH = 16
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


class Typed(str):
    """A value from the command line, whose type depends on what it replaces."""


@contextmanager
def naming(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


@dataclass
class Table:
    """`place` is for errors: where it is written, and what has changed it since."""

    place: str
    values: dict[str, Any]
    variables: dict[str, Any] = field(default_factory=dict)

    @property
    def plugin(self) -> str:
        named = self.values.get("driver", self.values)
        return str(named.get("name") if isinstance(named, dict) else named)

    def filled(self, value: Any) -> Any:
        if isinstance(value, dict):
            return {key: self.filled(item) for key, item in value.items()}
        if isinstance(value, list):
            return [self.filled(item) for item in value]
        if not isinstance(value, str):
            return value
        if whole := _VARIABLE.fullmatch(value):
            return self.variables.get(whole[1], value)
        return _VARIABLE.sub(lambda match: str(self.variables.get(match[1], match[0])), value)

    def put(self, keys: list[str], value: Any, origin: str) -> None:
        inner = self.values
        for key in keys[:-1]:
            if not isinstance(inner := inner.setdefault(key, {}), dict):
                raise InputError(f"{key} is no table")
        inner[keys[-1]] = _like(self.filled(inner.get(keys[-1])), value)
        if isinstance(sources := self.values.get("sources"), dict) and keys[0] in sources:
            sources[keys[0]] = origin
        if origin not in self.place:
            self.place += f", with {origin}"


@dataclass
class Draft:
    radios: list[Table] = field(default_factory=list)
    sensors: list[Table] = field(default_factory=list)
    agent: list[Table] = field(default_factory=list)
    """Each overrides those before it."""
    allow: Table | None = None
    description: str = ""
    tested_on: str = ""

    @property
    def variables(self) -> dict[str, Any]:
        return {name: value for table in (*self.radios, *self.sensors) for name, value in table.variables.items()}

    def add(self, other: "Draft") -> None:
        self.radios += other.radios
        self.sensors += other.sensors
        self.agent += other.agent
        self.allow = other.allow or self.allow
        self.description = "; ".join(filter(None, (self.description, other.description)))
        self.tested_on = " ".join(filter(None, (self.tested_on, other.tested_on)))

    def change(self, path: str, value: Any, origin: str) -> None:
        first, *keys = path.split(".")
        if first == "agent" and len(keys) == 1:
            self.agent.append(Table(origin, {keys[0]: _like(None, value)}))
        elif first in ("radios", "sensors") and 0 < len(keys) < _MOST_DEPTH:
            _change_tables(self.radios if first == "radios" else self.sensors, first, keys, value, origin)
        elif path in self.variables:
            for table in (*self.radios, *self.sensors):
                if path in table.variables:
                    table.variables[path] = _like(table.variables[path], value)
        else:
            known = (*self.variables, "radios.KEY", "sensors.KEY", "agent.KEY")
            raise InputError(f"nothing is called {path!r}; {suggest(path, known)}")


def load(name_or_path: str, extended_by: tuple[Path, ...] = (), seen: list[Path] | None = None) -> Draft:
    seen = [] if seen is None else seen
    with naming(f"profile {name_or_path}"):
        path = find(name_or_path, extended_by[-1] if extended_by else None)
        seen.append(path)
        if len(seen) > _MOST_FILES or path.resolve() in [earlier.resolve() for earlier in extended_by]:
            raise InputError(f"it extends itself, or more than {_MOST_FILES} files")
        document = _checked(read(path))
        draft, bases = Draft(), document.get("extends", [])
        with naming("extends"):
            for base in [bases] if isinstance(bases, str) else bases:
                draft.add(load(str(base), (*extended_by, path), seen))
        _take_own(draft, document, f"profile {name_or_path}")
    return draft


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
    if _depth(document, _MOST_DEPTH) > _MOST_DEPTH:
        raise InputError("nested too deeply")
    return document


def _depth(value: Any, most: int) -> int:
    if most < 0 or not isinstance(value, dict | list):
        return 0
    return 1 + max((_depth(v, most - 1) for v in (value.values() if isinstance(value, dict) else value)), default=0)


def _take_own(draft: Draft, document: dict[str, Any], origin: str) -> None:
    for kind, tables in (("radios", draft.radios), ("sensors", draft.sensors)):
        tables += [Table(f"{origin}: {kind}.{n}", values) for n, values in enumerate(document.get(kind, []))]
    for table in (*draft.radios, *draft.sensors):
        table.variables |= document.get("variables", {})
    draft.agent.append(Table(f"{origin}: agent", document.get("agent", {})))
    if "allow_mhz" in document:
        draft.allow = Table(origin, {"allow_mhz": document["allow_mhz"]})
    draft.description = document.get("description", draft.description)
    draft.tested_on = document.get("tested_on", draft.tested_on)
    for path, value in _leaves(document.get("set", {})):
        with naming(f"set.{path}"):
            draft.change(path, value, f"the settings of {origin}")


def _leaves(table: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from ((f"{key}.{path}", leaf) for path, leaf in _leaves(value))
        else:
            yield key, value


def _change_tables(tables: list[Table], kind: str, keys: list[str], value: Any, origin: str) -> None:
    """The first key may choose among the tables, by number or by plugin."""
    if chosen := [table for number, table in enumerate(tables) if keys[0] in (str(number), table.plugin)]:
        keys = keys[1:]
    elif not tables:
        raise InputError(f"the profile has no {kind}")
    elif keys[0].isdecimal() or (len(keys) > 1 and not any(keys[0] in table.values for table in tables)):
        names = {name for number, table in enumerate(tables) for name in (str(number), table.plugin)}
        raise InputError(f"none of the {kind} is {keys[0]!r}; {suggest(keys[0], names)}")
    if keys:
        for table in chosen or tables:
            table.put(keys, value, origin)
    elif _like(None, value) is False:
        tables[:] = [table for table in tables if all(table is not one for one in chosen)]
    else:
        raise InputError("name one of its keys, or set it to false to leave it out")


def _like(earlier: Any, value: Any) -> Any:
    """Spare people TOML's quotes and brackets where the value that is replaced shows what they mean."""
    if isinstance(earlier, list) and not isinstance(value, list | Typed):
        return [value]
    if not isinstance(value, Typed):
        return value
    if isinstance(earlier, list) and not value.startswith("[") and not any(isinstance(e, list) for e in earlier):
        return [_like(earlier[0] if earlier else None, Typed(item)) for item in value.split(",") if item]
    with suppress(ValueError, RecursionError):
        parsed = tomllib.loads(f"value = {value}")["value"]
        if not isinstance(earlier, str) or isinstance(parsed, str | list):
            return parsed
    return str(value)
