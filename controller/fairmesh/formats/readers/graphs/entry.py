"""One node or link of a file, with its properties keyed by meaning, and the notes made while reading it."""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from fairmesh.formats.files.limits import MAX_ID_LENGTH
from fairmesh.formats.files.remarks import Part, quoted
from fairmesh.formats.files.source import Source
from fairmesh.formats.readers.graphs.values import (
    NODE_WORDS,
    Vocabulary,
    as_degrees,
    as_list,
    as_number,
    as_object,
    is_missing,
    shown,
    spelling,
)

_Value = TypeVar("_Value")
_DISPLAY_ONLY = ("plan_", "top_mbps")
"""Fairmesh's exports add these properties for display only."""
_NAMES = ("id", "label", "a", "b")
_AXES = ("lat", "lon", "altitude", "x", "y", "z")
_PAIRS = {"location": ("lat", "lon", "altitude"), "coordinates": ("lon", "lat", "altitude"), "pos": ("x", "y", "z")}
_WKT_POINT = re.compile(r"(?:SRID=4326;)?POINT ?Z? ?\((.*)\)", re.IGNORECASE)
_MAX_TEXT_LENGTH = 200


class Notes:
    """Remarks, gathered by kind so that the account has one line for each."""

    def __init__(self) -> None:
        self._skipped: dict[tuple[str, Part | None], list[str]] = defaultdict(list)
        self._assumed: dict[str, list[str]] = defaultdict(list)
        self.unused: dict[str, None] = {}

    def skip(self, kind: str, example: str, of: Part | None = None) -> None:
        """`of` says that a whole node or link is lost, and not just a value."""
        self._skipped[kind, of].append(example)

    def assume(self, kind: str, example: str) -> None:
        self._assumed[kind].append(example)

    def tell(self, source: Source) -> None:
        for (kind, of), examples in self._skipped.items():
            source.skipped(kind, examples, of=of)
        for kind, examples in self._assumed.items():
            source.assumed(kind, examples)
        if self.unused:
            source.skipped("properties that a scenario has no place for", [quoted(name) for name in self.unused])

    def meanings(self, properties: Mapping[Any, Any], words: Vocabulary) -> dict[str, Any]:
        best: dict[str, Any] = {}
        ranks: dict[str, int] = {}
        for name, value in properties.items():
            if not isinstance(name, str):
                continue
            if not (known := words.get(spelling(name))):
                if not name.startswith(_DISPLAY_ONLY):
                    self.unused[name] = None
                continue
            meaning, rank = known
            # A node may well be called "NA" or "none", if it has no better name.
            is_name = meaning in _NAMES and isinstance(value, str) and value
            if is_missing(value):
                if not is_name:
                    continue
                rank += len(words)
            if meaning not in ranks or rank < ranks[meaning]:
                best[meaning], ranks[meaning] = value, rank
        return best


@dataclass(slots=True)
class Entry:
    where: str
    values: dict[str, Any]
    notes: Notes

    def get(self, meaning: str, convert: Callable[[Any], _Value | None]) -> _Value | None:
        """Convert a value. Return None if it is missing, or if it is unreadable, which is noted."""
        if (value := self.values.get(meaning)) is None:
            return None
        if (converted := convert(value)) is None:
            self.unreadable(meaning, value)
        return converted

    def to_share(self) -> dict[str, Any]:
        """Return values for many entries to share, without large ones, which each entry would read again."""
        for meaning, value in list(self.values.items()):
            if isinstance(value, dict | list) or (isinstance(value, str) and len(value) > MAX_ID_LENGTH):
                self.unreadable(meaning, self.values.pop(meaning))
        return self.values

    def unreadable(self, meaning: str, value: object) -> None:
        self.notes.skip("values that cannot be read", f"{meaning} {shown(value)} at {self.where}")


def position_of(entry: Entry) -> list[float | None]:
    """Return the value of each of `_AXES`, from any of the ways in which files give a position."""
    for meaning, axes in _PAIRS.items():
        if (value := entry.values.get(meaning)) is None:
            continue
        if (parts := _parts(value, axes)) is None:
            entry.unreadable(meaning, value)
            continue
        if meaning != "pos" and not isinstance(value, dict) and (first := next(iter(parts), None)):
            entry.notes.assume(f"positions of bare numbers begin with {first}", entry.where)
        entry.values = parts | entry.values
    lat = entry.get("lat", lambda value: as_degrees(value, "NS"))
    lon = entry.get("lon", lambda value: as_degrees(value, "EW"))
    return [lat, lon, *(entry.get(axis, as_number) for axis in _AXES[2:])]


def _parts(value: object, axes: tuple[str, ...]) -> dict[str, object] | None:
    if as_object(value).get("type") == "Point":
        return dict(zip(("lon", "lat", "altitude"), as_list(as_object(value).get("coordinates")), strict=False))
    if isinstance(value, dict):
        return {axis: part for axis, part in Notes().meanings(value, NODE_WORDS).items() if axis in _AXES}
    if isinstance(value, str) and len(value) <= _MAX_TEXT_LENGTH:
        text = value.strip()
        if point := _WKT_POINT.fullmatch(text):
            text, axes = point[1], ("lon", "lat", "altitude")
        value = _split(text.strip("()[] !"))
        if any(as_degrees(part, "NSEW") is None for part in value):
            return None
    if isinstance(value, list | tuple) and len(value) in (2, 3):
        return {axis: part for axis, part in zip(axes, value, strict=False) if part is not None}
    return None


def _split(text: str) -> list[str]:
    """The comma is tried last, since it may be a decimal comma."""
    for separator in (";", ", ", None, ","):
        if len(parts := text.split(separator)) > 1:
            break
    return [part.strip() for part in parts]
