"""Find the line of a key path in a JSON or TOML text. The parsers keep no positions, and only errors need them."""

import json
import re
import tomllib
from bisect import bisect_left
from collections.abc import Iterator
from typing import Any

from fairmesh.model.consistency import KeyPath

_BETWEEN_VALUES = re.compile(r"[\s,:]*")
_MAX_SEARCHED_TOML_LENGTH = 200_000
_MAX_TOML_VALUE_LINES = 5


def along(data: Any, path: KeyPath) -> list[Any]:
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
    """The line of an existing path. Of a repeated key, that of the last."""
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
    gap = _BETWEEN_VALUES.match(text, at)
    return gap.end() if gap else at


def toml_line(text: str, path: KeyPath) -> int | None:
    """The line of an existing path: the length of the shortest beginning of the text that holds it."""
    if len(text) > _MAX_SEARCHED_TOML_LENGTH:
        return None
    lines = text.split("\n")

    def holds_path(length: int) -> bool:
        # A cut inside an array parses once the array is closed; one inside a string, a few lines on.
        for end in range(length, length + _MAX_TOML_VALUE_LINES):
            for closing in ("", "\n]", "\n]]", "\n]}]", "\n]]}]"):
                try:
                    return len(along(tomllib.loads("\n".join(lines[:end]) + closing), path)) == len(path)
                except tomllib.TOMLDecodeError:
                    continue
        raise LookupError

    try:
        return bisect_left(range(len(lines)), True, key=holds_path)
    except LookupError:
        return None
