"""A JSON or TOML file as plain data, checked against a pydantic model, with errors that name a value's line."""

import json
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from fairmesh.formats.files.limits import MAX_WHOLE_NUMBER
from fairmesh.formats.files.parsing import json_line, parse_json, parse_toml, toml_line, values_along
from fairmesh.formats.files.remarks import quoted, shortened
from fairmesh.formats.files.source import Source
from fairmesh.model.bounds import bounds_note
from fairmesh.model.places import KeyPath, Place
from fairmesh_agent.common.errors import InputError, suggest

Syntax = Literal["JSON", "TOML"]

_REPEATED_KEY = object()
_SURROGATE = re.compile("[\ud800-\udfff]")
Model = TypeVar("Model", bound=BaseModel)
_SAMPLE_ITEMS = 50
_EXPECTED = {
    "float_type": "a number",
    "int_type": "a whole number",
    "bool_type": "true or false",
    "string_type": "text in quotes",
    "tuple_type": "a list",
    "list_type": "a list",
    "dict_type": "a table of keys and values",
    "model_type": "a table of keys and values",
    "greater_than": "more than {gt:g}",
    "greater_than_equal": "at least {ge:g}",
    "less_than_equal": "at most {le:g}",
    "literal_error": "{expected}",
}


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


def validated(model: type[Model], document: Document, data: object) -> Model:
    """Validate `data` strictly as a `model`: neither true nor "2" passes for a number."""
    try:
        # Pydantic gathers every fault, which is slow for a million bad entries, so a sample is checked first.
        _strictly(model, _with_short_lists(data))
        return _strictly(model, data)
    except ValidationError as error:
        faults = error.errors(include_url=False)
    # A misspelt key also shows as a missing one, and the misspelling is the cause.
    fault = min(faults, key=lambda fault: fault["type"] != "extra_forbidden")
    raise document.error(fault["loc"], _cause(model, fault))


def _strictly(model: type[Model], data: object) -> Model:
    # Only from JSON does strict mode take a list for a tuple. TOML's dates become text.
    return model.model_validate_json(json.dumps(data, default=str), strict=True, by_alias=True, by_name=False)


def _with_short_lists(data: object) -> object:
    if isinstance(data, dict):
        return {key: _with_short_lists(value) for key, value in data.items()}
    return [_with_short_lists(item) for item in data[:_SAMPLE_ITEMS]] if isinstance(data, list) else data


def _cause(model: type[BaseModel], fault: ErrorDetails) -> str:
    kind, context = fault["type"], fault.get("ctx", {})
    if kind == "extra_forbidden":
        key = shortened(str(fault["loc"][-1])).lower()
        known = [field.alias or name for name, field in _model_at(model, fault["loc"][:-1]).model_fields.items()]
        # A key without its unit, as `demand` for `demand_mbps`, is too short to count as similar.
        with_unit = [name for name in known if name.startswith(f"{key}_")]
        return "unknown key; " + (f"did you mean {with_unit[0]!r}?" if with_unit else suggest(key, known))
    if kind in _EXPECTED:
        return (
            f"must be {_EXPECTED[kind].format(**context)}, not {_described(fault['input'])}{bounds_note(model, fault)}"
        )
    if kind == "string_too_long":
        return f"is longer than the limit of {context['max_length']} characters"
    if kind == "too_long":
        return f"must have {'' if context['max_length'] == 2 else 'at most '}{context['max_length']} items"
    if kind in ("too_short", "string_too_short"):
        return "must not be empty"
    return "is missing" if kind == "missing" else fault["msg"].removeprefix("Value error, ")


def _described(value: object) -> str:
    if isinstance(value, str):
        return f"the text {quoted(value)}"
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "a table"
    return json.dumps(value)


def _model_at(model: type[BaseModel], path: KeyPath) -> type[BaseModel]:
    for key in path:
        if isinstance(key, str):
            model = next(_models_in(model.model_fields[key].annotation))
    return model


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if arguments := get_args(annotation):
        for argument in arguments:
            yield from _models_in(argument)
    elif isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
