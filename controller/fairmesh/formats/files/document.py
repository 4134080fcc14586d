"""A JSON or TOML file as plain data, with errors that name a value's line."""

import json
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from fairmesh.formats.files.limits import MAX_WHOLE_NUMBER
from fairmesh.formats.files.parsing import json_line, parse_json, parse_toml, toml_line, values_along
from fairmesh.formats.files.remarks import shortened
from fairmesh.formats.files.source import Source
from fairmesh.model.consistency import KeyPath, Place
from fairmesh_agent.common.errors import InputError

Syntax = Literal["JSON", "TOML"]

_REPEATED_KEY = object()
_SURROGATE = re.compile("[\ud800-\udfff]")


@dataclass(frozen=True)
class Document:
    source: Source
    data: dict[str, Any]
    find_line: Callable[[KeyPath], int | None]

    def error(self, path: KeyPath, cause: str) -> InputError:
        """Make an error at `path`. Its line is that of the nearest part of `path` that the file has."""
        values = values_along(self.data, path)
        node = values[1] if path[:1] == ("nodes",) and len(values) > 1 else None
        node_id = node.get("id") if isinstance(node, dict) else None
        shown = tuple(shortened(key) if isinstance(key, str) else key for key in path)
        place = Place(shown, shortened(node_id) if isinstance(node_id, str) else None)
        return self.source.error(cause, line=self.find_line(path[: len(values)]) if values else None, place=str(place))

    def check(self, newest: int) -> None:
        """Check the values and the version. Do this before checking keys, since a newer file may have unknown ones."""
        _check_values(self, self.data, ())
        version = self.data.get("version", newest)
        if type(version) is not int or version < 1:
            raise self.error(("version",), f"must be the whole number {newest}, with no quotes")
        if version > newest:
            raise self.error(("version",), f"is {version}, and this Fairmesh reads up to {newest}; upgrade Fairmesh")


def parse_document(source: Source, syntax: Syntax, max_values: int) -> Document:
    with source.parsing():
        if syntax == "JSON":
            return json_document(source, parse_json(source.text, source.repeated_keys, max_values))
        return Document(source, parse_toml(source.text), lambda path: toml_line(source.text, path))


def json_document(source: Source, data: object) -> Document:
    """Wrap the JSON of a Fairmesh file, in which a repeated key is an error."""
    if not isinstance(data, dict):
        raise source.error("must be one JSON object, in { }")
    for members, key in source.repeated_keys:
        members[key] = _REPEATED_KEY
    return Document(source, data, lambda path: json_line(source.text, path))


def _check_values(document: Document, container: dict[str, Any] | list[Any], path: KeyPath) -> None:
    """Refuse values that no Fairmesh format can hold."""
    for key, value in container.items() if isinstance(container, dict) else enumerate(container):
        if cause := _value_fault(key) or _value_fault(value):
            raise document.error((*path, key), cause)
        if isinstance(value, dict | list):
            _check_values(document, value, (*path, key))


def _value_fault(value: object) -> str | None:
    if isinstance(value, str):
        return "holds half of a Unicode character" if not value.isascii() and _SURROGATE.search(value) else None
    if isinstance(value, int):
        return "is too large a whole number" if abs(value) > MAX_WHOLE_NUMBER else None
    if isinstance(value, float) and not math.isfinite(value):
        return f"must be a finite number, not {json.dumps(value)}"
    return "duplicate key" if value is _REPEATED_KEY else None
