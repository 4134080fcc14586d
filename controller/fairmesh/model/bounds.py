"""The bounds that models declare: how to tell them to a user, and how to bring a stored value within them."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo
from pydantic_core import ErrorDetails

MAX_WHOLE_NUMBER = 2**63 - 1
"""The most that messages and the store can hold."""
MAX_SECONDS = 1e9
"""About 32 years. A time this large is still exact to the microsecond."""
MAX_NAME_LENGTH = 200
MAX_TEXT_LENGTH = 4096

_OUT_OF_RANGE = ("greater_than", "greater_than_equal", "less_than", "less_than_equal")
_SHOWN_LENGTH = 60
_CHANNEL_ID = re.compile("0|-?[1-9][0-9]{0,18}")


def bounds_note(model: type[BaseModel], fault: ErrorDetails) -> str:
    """Return words to append to a fault, such as ` (the bounds are 1 to 64)`. Pydantic names only the broken one."""
    if fault["type"] not in _OUT_OF_RANGE:
        return ""
    parts: list[Any] = [model]
    for key in fault["loc"]:
        if isinstance(key, str):
            models = (part for part in parts if isinstance(part, type) and issubclass(part, BaseModel))
            parts = [part for found in models for part in _parts(found.model_fields.get(key))]
    low, high = (next((getattr(part, key) for part in parts if hasattr(part, key)), None) for key in ("ge", "le"))
    above = next((part.gt for part in parts if hasattr(part, "gt")), None)
    if high is None or (low is None and above is None):
        return ""
    return f" (the bounds are {_number(low) if above is None else f'above {_number(above)}'} to {_number(high)})"


def shown(value: object) -> str:
    """Return a refused value in a form that any log or message can hold."""
    if isinstance(value, int) and abs(value) >= 10**_SHOWN_LENGTH:
        return f"a whole number of over {_SHOWN_LENGTH} digits"
    text = str(value).encode(errors="replace").decode()
    return text if len(text) <= _SHOWN_LENGTH else f"{text[:_SHOWN_LENGTH]}..."


def checked_delivery(value: object, may_be_zero: bool) -> object:
    """Check a chance, or a table of chances by channel. Pydantic would report a fault for each of the two forms."""
    wanted = "a number from 0 to 1" if may_be_zero else "a number above 0 and up to 1"

    def is_chance(one: object) -> bool:
        return isinstance(one, int | float) and not isinstance(one, bool) and 0 <= one <= 1 and (may_be_zero or one > 0)

    if not isinstance(value, Mapping):
        if not is_chance(value):
            raise ValueError(f"must be {wanted}, or a table of such numbers by channel id, not {shown(repr(value))}")
        return value
    if not value:
        raise ValueError("must name at least one channel")
    value = {re.sub(r"(?<=\d)\.0++$", "", str(key)): one for key, one in value.items()}  # as a data frame writes them
    for key, one in value.items():
        if not (_CHANNEL_ID.fullmatch(key) and abs(int(key)) <= MAX_WHOLE_NUMBER):
            raise ValueError(f"its keys must be channel ids, which are whole numbers, not {shown(repr(key))}")
        if not is_chance(one):
            advice = "; leave out a channel that has no link" if one == 0 and not may_be_zero else ""
            raise ValueError(f"on channel {key} it must be {wanted}, not {shown(repr(one))}{advice}")
    return {int(key): one for key, one in value.items()}


def brought_within_bounds(model: type[BaseModel], data: Any) -> Any:
    """Move each value that is out of bounds to the nearest bound. Other faults are left for validation to report.

    This is for what Fairmesh itself has stored, since release 0.1.0 accepted values that are now refused.
    """
    try:
        model.model_validate(data)
    except ValidationError as error:
        for fault in error.errors():
            limits, value = fault.get("ctx", {}), fault["input"]
            if fault["type"] in ("greater_than_equal", "less_than_equal"):
                data = _replaced(data, fault["loc"], limits.get("ge", limits.get("le")))
            elif fault["type"] in ("string_too_long", "string_unicode") and isinstance(value, str):
                text = value.encode(errors="replace").decode()
                data = _replaced(data, fault["loc"], text[: limits.get("max_length", MAX_NAME_LENGTH)])
    return data


def _replaced(data: Any, path: Sequence[str | int], value: object) -> Any:
    if not path:
        return value
    if path[-1] == "[key]":  # Pydantic's place for a fault in a key, which cannot be mended.
        return data
    copy: Any = dict(data) if isinstance(data, Mapping) else list(data)
    copy[path[0]] = _replaced(data[path[0]], path[1:], value)
    return copy


def _parts(annotation: Any) -> Iterator[Any]:
    """Yield every type and constraint within an annotation."""
    yield annotation
    is_field = isinstance(annotation, FieldInfo)
    for part in (*annotation.metadata, annotation.annotation) if is_field else get_args(annotation):
        yield from _parts(part)


def _number(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
