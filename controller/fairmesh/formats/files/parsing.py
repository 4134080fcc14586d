"""Parse JSON and TOML within limits, and find the line of a key.

The standard parsers keep no positions, so a line is searched for only when an error needs it.
"""

import json
import re
import tomllib
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import pairwise
from typing import Any

from fairmesh.formats.files.limits import (
    MAX_ENTRIES,
    MAX_NESTING,
    MAX_SCENARIO_VALUES,
    MAX_TOML_BYTES,
    MAX_WHOLE_NUMBER,
    MIB,
)
from fairmesh.formats.files.remarks import ParseError, quoted, shortened
from fairmesh.model.places import KeyPath

_NO_MARKS = bytes(set(range(256)) - set(b'[]{},"'))
_SQUARED = bytes.maketrans(b"{}", b"[]")
_MARKS_PER_VALUE = 6
_MANY_VALUES = 400_000
_KEY_PART = r"""(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')"""
# The TOML parser takes quadratic time over one long dotted key.
_DEEP_TOML_KEY = re.compile(rf"(?:^|[{{,])[ \t\[]*+(?:{_KEY_PART}[ \t]*+\.[ \t]*+){{{MAX_NESTING}}}", re.MULTILINE)
_TOML_POSITION = re.compile(r" \(at line (\d+), column (\d+)\)$")
_TOO_DEEP = f"is nested deeper than the limit of {MAX_NESTING} levels"
_BETWEEN_VALUES = re.compile(r"[\s,:]*")
_MORE_OBJECTS = "is not valid JSON: Extra data (column 1, at '{"
_OBJECT_END = re.compile(r"\}(?=[ \t]*+\n\s*+\{)")
JSON_WRAPPING = re.compile(r"(?:\s*+(?://.*+|/\*(?s:.{0,4000}?)\*/|```\w*+)){1,100}+\s*+(?=[{\[])")
_LAST_COMMA, _LAST_COMMAS = "a comma must not follow the last item", "commas after a last item"
_STRING_OR_LAST_COMMA = re.compile(r'("(?:[^"\\]++|\\.)*+"?)|,(?=\s*+[\]}])')
_MAX_EDITED_LENGTH = 2 * MIB
_MAX_SEARCHED_TOML_LENGTH = 200_000
_MAX_TOML_VALUE_LINES = 5


def parse_json(
    text: str, repeated_keys: list[tuple[dict[str, Any], str]], max_values: int, max_entries: Mapping[str, int] = {}
) -> Any:
    """Parse JSON, and add each key that an object repeats to `repeated_keys`.

    Limits are checked before the work that they bound. `max_entries` limits the outermost lists.
    """
    _check_json_limits(text, max_values, max_entries)

    def noting_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
        members = dict(pairs)
        if len(members) < len(pairs):
            keys = sorted(key for key, _ in pairs)
            repeated_keys.extend((members, key) for key, following in pairwise(keys) if key == following)
        return members

    with _python_limits():
        try:
            return json.loads(text, object_pairs_hook=noting_repeats, parse_float=_number)
        except json.JSONDecodeError as error:
            rest = text[error.pos :].partition("\n")[0]
            found = f"column {error.colno}, at {quoted(rest)}" if rest else "the file may be cut short"
            cause = error.msg.removesuffix(" at").removesuffix(" starting")
            if rest[:1] in ("]", "}") and text[: error.pos].rstrip().endswith(","):
                cause = _LAST_COMMA
            raise ParseError(f"is not valid JSON: {cause} ({found})", error.lineno) from None


def parse_loose_json(text: str, repeated_keys: list[tuple[dict[str, Any], str]]) -> tuple[Any, list[str]]:
    """Parse another tool's JSON, and say what had to be passed over. Lines keep their numbers.

    Objects that follow each other on lines of their own give a list.
    """
    passed_over, is_joined = [], False
    if wrapping := JSON_WRAPPING.match(text):
        text = "\n" * wrapping[0].count("\n") + text[wrapping.end() :].rstrip().removesuffix("```")
        passed_over.append("comments or a code fence around the JSON")
    while True:
        try:
            return parse_json(text, repeated_keys, MAX_SCENARIO_VALUES, MAX_ENTRIES), passed_over
        except ParseError as error:
            repeated_keys.clear()
            if str(error).startswith(_MORE_OBJECTS) and not is_joined:
                text, is_joined = "[" + _OBJECT_END.sub("},", text) + "]", True
            elif _LAST_COMMA in str(error) and _LAST_COMMAS not in passed_over and len(text) < _MAX_EDITED_LENGTH:
                text = _STRING_OR_LAST_COMMA.sub(r"\1", text)
                passed_over.append(_LAST_COMMAS)
            else:
                raise


def parse_toml(text: str) -> dict[str, Any]:
    if len(text) > MAX_TOML_BYTES:
        raise ParseError(f"is larger than the limit of {MAX_TOML_BYTES // MIB} MiB for TOML; use JSON")
    if _DEEP_TOML_KEY.search(text):
        raise ParseError(_TOO_DEEP, past_limit=True)
    with _python_limits():
        try:
            data = tomllib.loads(text + "\n", parse_float=_number)
        except tomllib.TOMLDecodeError as error:
            cause = shortened(_TOML_POSITION.sub("", str(error))).replace("Cannot overwrite a value", "duplicate key")
            if not (position := _TOML_POSITION.search(str(error))):
                raise ParseError(f"is not valid TOML: {cause}") from None
            line = int(position[1])
            written = quoted(text.split("\n")[line - 1].strip())
            raise ParseError(f"is not valid TOML: {cause} (column {position[2]} of {written})", line) from None
    level: list[Any] = [data]
    for _ in range(MAX_NESTING):
        inside = (container.values() if isinstance(container, dict) else container for container in level)
        level = [value for values in inside for value in values if isinstance(value, dict | list)]
    if level:
        raise ParseError(_TOO_DEEP, past_limit=True)
    return data


@contextmanager
def _python_limits() -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise ParseError(_TOO_DEEP, past_limit=True) from None
    except ValueError:
        raise ParseError("holds a number with too many digits") from None


def _number(written: str) -> float:
    """Data frames write 2 radios as 2.0, so a whole value counts as a whole number."""
    value = float(written)
    return int(value) if value.is_integer() and abs(value) <= MAX_WHOLE_NUMBER else value


def _check_json_limits(text: str, max_values: int, max_entries: Mapping[str, int]) -> None:
    unescaped = text.replace("\\\\", "").replace('\\"', "") if "\\" in text else text
    marks = unescaped.encode(errors="replace").translate(None, _NO_MARKS)
    del unescaped
    # An object counts twice, for the memory that it takes.
    values = sum(marks.count(mark) for mark in b",[{{")
    if values > max_values or len(marks) > _MARKS_PER_VALUE * max_values:
        raise ParseError(f"holds more than the limit of {max_values:,} values", past_limit=True)
    if _is_too_deep(marks):
        raise ParseError(_TOO_DEEP, past_limit=True)
    if max_entries and values > _MANY_VALUES:
        # A plain parse is several times quicker than the careful one, which is left to report other faults.
        with suppress(ValueError, RecursionError):
            counts = _count_entries(json.loads(text))
            for key, limit in {**max_entries, "entries in one list": max_entries["links"]}.items():
                if counts[key] > limit:
                    raise ParseError(f"has {counts[key]:,} {key}, and the limit is {limit:,}", past_limit=True)


def _is_too_deep(marks: bytes) -> bool:
    brackets = b"".join(marks.translate(_SQUARED, b",").replace(b'""', b"").split(b'"')[::2])
    for _ in range(MAX_NESTING):
        brackets = brackets.replace(b"[]", b"")
    return b"[]" in brackets


def _count_entries(data: Any) -> Counter[str]:
    """Count the items of each outermost list, also in a NetJSON collection. GeoJSON's points count as nodes."""
    counts: Counter[str] = Counter()
    # Before its reader is known, a list may hold either nodes or links, and counts against the larger limit.
    lists = data.values() if isinstance(data, dict) and "nodes" not in data else [data]
    counts["entries in one list"] = max((len(items) for items in lists if isinstance(items, list)), default=0)
    for graph in _objects(data, "collection") or [data]:
        if isinstance(graph, dict):
            counts.update({key: len(entries) for key, entries in graph.items() if isinstance(entries, list)})
    geometries = (feature.get("geometry") for feature in _objects(data, "features"))
    counts["nodes"] += sum(isinstance(shape, dict) and shape.get("type") == "Point" for shape in geometries)
    return counts


def _objects(data: Any, key: str) -> list[dict[str, Any]]:
    items = data.get(key) if isinstance(data, dict) else None
    return [item for item in items if isinstance(item, dict)] if isinstance(items, list) else []


def values_along(data: Any, path: KeyPath) -> list[Any]:
    """The values met on the way down `path`, as far as it exists."""
    values = []
    for key in path:
        if not isinstance(data, dict | list):
            break
        try:
            data = data[key]  # type: ignore[index]
        except (LookupError, TypeError):
            break
        values.append(data)
    return values


def json_line(text: str, path: KeyPath) -> int:
    """Return the line of an existing path. If a key is repeated, the last one counts."""
    at = _skip(text, 0)
    for wanted in path:
        at = max(start for key, start in _members(text, at) if key == wanted)
    return text.count("\n", 0, at) + 1


def _members(text: str, at: int) -> Iterator[tuple[str | int, int]]:
    """The key or index of each member of the object or array that opens at `at`, and where its value starts."""
    decoder, is_object = json.JSONDecoder(), text[at] == "{"
    at, index = _skip(text, at + 1), 0
    while text[at] not in "]}":
        key: str | int = index
        if is_object:
            key, at = decoder.raw_decode(text, at)
            at = _skip(text, at)
        yield key, at
        at, index = _skip(text, decoder.raw_decode(text, at)[1]), index + 1


def _skip(text: str, at: int) -> int:
    return gap.end() if (gap := _BETWEEN_VALUES.match(text, at)) else at


def toml_line(text: str, path: KeyPath) -> int | None:
    """Return the line of an existing path, by finding the fewest leading lines that hold it."""
    if len(text) > _MAX_SEARCHED_TOML_LENGTH:
        return None
    lines = text.split("\n")

    def holds_path(length: int) -> bool:
        # Text cut inside an array parses once the array is closed. Text cut inside a string needs a few more lines.
        for end in range(length, length + _MAX_TOML_VALUE_LINES):
            for closing in ("", "\n]", "\n]]", "\n]}]", "\n]]}]"):
                try:
                    return len(values_along(tomllib.loads("\n".join(lines[:end]) + closing), path)) == len(path)
                except tomllib.TOMLDecodeError:
                    continue
        raise LookupError

    try:
        return bisect_left(range(len(lines)), True, key=holds_path)
    except LookupError:
        return None
