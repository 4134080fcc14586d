"""Check a document against a pydantic model, and word the first fault for the person who wrote the file."""

import json
from collections.abc import Iterator
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from fairmesh.formats.files.document import Document
from fairmesh.formats.files.remarks import quoted, shortened
from fairmesh.model.consistency import KeyPath
from fairmesh_agent.common.errors import suggest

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
    return model.model_validate_json(json.dumps(data, default=str), strict=True)


def _with_short_lists(data: object) -> object:
    if isinstance(data, dict):
        return {key: _with_short_lists(value) for key, value in data.items()}
    return [_with_short_lists(item) for item in data[:_SAMPLE_ITEMS]] if isinstance(data, list) else data


def _cause(model: type[BaseModel], fault: ErrorDetails) -> str:
    kind, context = fault["type"], fault.get("ctx", {})
    if kind == "extra_forbidden":
        key = shortened(str(fault["loc"][-1])).lower()
        known = _model_at(model, fault["loc"][:-1]).model_fields
        # A key without its unit, as `demand` for `demand_mbps`, is too short to count as similar.
        with_unit = [name for name in known if name.startswith(f"{key}_")]
        return "unknown key; " + (f"did you mean {with_unit[0]!r}?" if with_unit else suggest(key, known))
    if kind in _EXPECTED:
        return f"must be {_EXPECTED[kind].format(**context)}, not {_described(fault['input'])}"
    if kind == "too_long":
        return f"must have {context['max_length']} items"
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
