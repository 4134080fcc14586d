"""A JSON or TOML file as plain data, within limits, that can say where each of its values stands."""

import json
import math
import re
import tomllib
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

from fairmesh.formats.files.limits import MAX_NESTING, MAX_TOML_BYTES, MAX_WHOLE_NUMBER, MIB
from fairmesh.formats.files.lines import along, json_line, toml_line
from fairmesh.formats.files.sizes import count_entries
from fairmesh.formats.files.source import Source, quoted, shortened
from fairmesh.model.consistency import KeyPath, Place
from fairmesh_agent.common.errors import InputError

Syntax = Literal["JSON", "TOML"]

_REPEATED_KEY = object()
_TOO_DEEP = f"is nested deeper than the limit of {MAX_NESTING} levels"
_NO_MARKS = bytes(set(range(256)) - set(b'[]{},"'))
_SQUARED = bytes.maketrans(b"{}", b"[]")
_MARKS_PER_VALUE = 6
_MANY_VALUES = 400_000
_SURROGATE = re.compile("[\ud800-\udfff]")
_KEY_PART = r"""(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')"""
# The TOML parser takes quadratic time over one long dotted key.
_DEEP_TOML_KEY = re.compile(rf"(?:^|[{{,])[ \t\[]*+(?:{_KEY_PART}[ \t]*+\.[ \t]*+){{{MAX_NESTING}}}", re.MULTILINE)
_TOML_POSITION = re.compile(r" \(at line (\d+), column (\d+)\)$")


@dataclass(frozen=True)
class Document:
    source: Source
    data: dict[str, Any]
    find_line: Callable[[KeyPath], int | None]

    def error(self, path: KeyPath, cause: str) -> InputError:
        """An error at `path`, or for its line at the nearest part of `path` that the file has."""
        values = along(self.data, path)
        node = values[1] if path[:1] == ("nodes",) and len(values) > 1 else None
        node_id = node.get("id") if isinstance(node, dict) else None
        shown = tuple(shortened(key) if isinstance(key, str) else key for key in path)
        place = Place(shown, shortened(node_id) if isinstance(node_id, str) else None)
        return self.source.error(cause, line=self.find_line(path[: len(values)]) if values else None, place=str(place))

    def check(self, newest: int) -> None:
        """Check the values and the version. Comes before the keys, since a newer file may have unknown ones."""
        _check_values(self, self.data, ())
        version = self.data.get("version", newest)
        if type(version) is not int or version < 1:
            raise self.error(("version",), f"must be the whole number {newest}, with no quotes")
        if version > newest:
            raise self.error(("version",), f"is {version}, and this Fairmesh reads up to {newest}; upgrade Fairmesh")


def parse_document(source: Source, syntax: Syntax, max_values: int) -> Document:
    if syntax == "JSON":
        return json_document(source, parse_json(source, max_values))
    data = _parse(source, _parse_toml)
    level: list[Any] = [data]
    for _ in range(MAX_NESTING):
        inside = (container.values() if isinstance(container, dict) else container for container in level)
        level = [value for values in inside for value in values if isinstance(value, dict | list)]
    if level:
        raise source.past_limit(_TOO_DEEP)
    return Document(source, data, lambda path: toml_line(source.text, path))


def json_document(source: Source, data: object) -> Document:
    """A file of our own, in which a repeated key is an error."""
    if not isinstance(data, dict):
        raise source.error("must be one JSON object, in { }")
    for members, key in source.repeated_keys:
        members[key] = _REPEATED_KEY
    return Document(source, data, lambda path: json_line(source.text, path))


def parse_json(source: Source, max_values: int, lists: Mapping[str, int] = {}) -> Any:
    """The limits are checked before the work that they bound. `lists` bounds the length of the outermost members."""
    unescaped = source.text.replace("\\\\", "").replace('\\"', "") if "\\" in source.text else source.text
    marks = unescaped.encode(errors="replace").translate(None, _NO_MARKS)
    del unescaped
    # An object counts twice, for the memory that it takes.
    values = sum(marks.count(mark) for mark in b",[{{")
    if values > max_values or len(marks) > _MARKS_PER_VALUE * max_values:
        raise source.past_limit(f"holds more than the limit of {max_values:,} values")
    if _is_too_deep(marks):
        raise source.past_limit(_TOO_DEEP)
    if lists and values > _MANY_VALUES:
        _check_lengths(source, lists)
    return _parse(source, _parse_json)


def _is_too_deep(marks: bytes) -> bool:
    brackets = b"".join(marks.translate(_SQUARED, b",").replace(b'""', b"").split(b'"')[::2])
    for _ in range(MAX_NESTING):
        brackets = brackets.replace(b"[]", b"")
    return b"[]" in brackets


def _check_lengths(source: Source, lists: Mapping[str, int]) -> None:
    """By a first reading that is several times quicker than the careful one, which words any fault."""
    with suppress(ValueError, RecursionError):
        counts = count_entries(json.loads(source.text))
        for key, limit in lists.items():
            if counts[key] > limit:
                raise source.past_limit(f"has {counts[key]:,} {key}, and the limit is {limit:,}")


def _parse(source: Source, parse: Callable[[Source], Any]) -> Any:
    try:
        return parse(source)
    except RecursionError:
        raise source.past_limit(_TOO_DEEP) from None
    except ValueError:
        raise source.error("holds a number with too many digits") from None


def _parse_json(source: Source) -> object:
    def noting_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
        members = dict(pairs)
        if len(members) < len(pairs):
            keys = sorted(key for key, _ in pairs)
            source.repeated_keys.extend((members, key) for key, following in pairwise(keys) if key == following)
        return members

    try:
        return json.loads(source.text, object_pairs_hook=noting_repeats, parse_float=_number)
    except json.JSONDecodeError as error:
        rest = source.text[error.pos :].partition("\n")[0]
        found = f"column {error.colno}, at {quoted(rest)}" if rest else "the file may be cut short"
        cause = error.msg.removesuffix(" at").removesuffix(" starting")
        if rest[:1] in ("]", "}") and source.text[: error.pos].rstrip().endswith(","):
            cause = "a comma must not follow the last item"
        raise source.error(f"is not valid JSON: {cause} ({found})", line=error.lineno) from None


def _number(written: str) -> float:
    """Data frames write 2 radios as 2.0, so a whole value counts as a whole number."""
    value = float(written)
    return int(value) if value.is_integer() and abs(value) <= MAX_WHOLE_NUMBER else value


def _parse_toml(source: Source) -> object:
    if len(source.text) > MAX_TOML_BYTES:
        raise source.error(f"is larger than the limit of {MAX_TOML_BYTES // MIB} MiB for TOML; use JSON")
    if _DEEP_TOML_KEY.search(source.text):
        raise source.past_limit(_TOO_DEEP)
    try:
        return tomllib.loads(source.text + "\n", parse_float=_number)
    except tomllib.TOMLDecodeError as error:
        cause = shortened(_TOML_POSITION.sub("", str(error))).replace("Cannot overwrite a value", "duplicate key")
        if not (position := _TOML_POSITION.search(str(error))):
            raise source.error(f"is not valid TOML: {cause}") from None
        line = int(position[1])
        written = quoted(source.text.split("\n")[line - 1].strip())
        raise source.error(f"is not valid TOML: {cause} (column {position[2]} of {written})", line=line) from None


def _check_values(document: Document, container: dict[str, Any] | list[Any], path: KeyPath) -> None:
    """Refuse what no format of ours can hold, wherever it stands."""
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
