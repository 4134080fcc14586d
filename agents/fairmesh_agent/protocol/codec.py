"""Encodes messages as msgpack maps, and checks decoded fields against their type annotations."""

from collections.abc import Callable
from operator import call
from types import UnionType
from typing import Annotated, Any, Generic, NamedTuple, TypeVar, Union, cast, get_args, get_origin, get_type_hints

import msgpack

PROTOCOL_VERSION = 1
MAX_TEXT_CHARS = 4096

M = TypeVar("M", bound=tuple[Any, ...])
Check = Callable[[Any], Any]


class WireError(Exception):
    """The bytes are not a valid message."""


class VersionError(WireError):
    """The peer speaks another version of the protocol."""


class Within(NamedTuple):
    """The closed range of a number, for use in `Annotated`."""

    low: float
    high: float


def encode(message: tuple[Any, ...]) -> bytes:
    fields = cast(NamedTuple, message)._asdict()
    return cast(bytes, msgpack.packb({"v": PROTOCOL_VERSION, "type": type(message).__name__.lower(), **fields}))


class Decoder(Generic[M]):
    """Decodes the given NamedTuple types, ignoring unknown fields."""

    def __init__(self, *kinds: type[M], max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self._kinds = {kind.__name__.lower(): (kind, _field_checks(kind)) for kind in kinds}

    def decode(self, data: bytes) -> M:
        if len(data) > self._max_bytes:
            raise WireError(f"a message of {len(data)} bytes is over the limit of {self._max_bytes}")
        try:
            fields = msgpack.unpackb(data, use_list=False)
        except (ValueError, TypeError, msgpack.UnpackException):
            raise WireError("not msgpack") from None
        if type(fields) is not dict or type(fields.get("v")) is not int:
            raise WireError("not a map with a protocol version")
        if fields["v"] != PROTOCOL_VERSION:
            raise VersionError(f"protocol version {fields['v']} was sent to a peer that speaks {PROTOCOL_VERSION}")
        name = fields.get("type")
        if type(name) is not str or name not in self._kinds:
            raise WireError("unknown message type")
        kind, checks = self._kinds[name]
        values = []
        for field, check in checks.items():
            try:
                values.append(check(fields.get(field)))
            except WireError as error:
                raise WireError(f"{name}.{field}: {error}") from None
        return kind(*values)


def _field_checks(kind: type) -> dict[str, Check]:
    return {field: _check_for(hint) for field, hint in get_type_hints(kind, include_extras=True).items()}


def _check_for(hint: Any) -> Check:
    origin, args = get_origin(hint), get_args(hint)
    if origin is Annotated:
        return _number(args[0], args[1])
    if hint in (int, float):
        return _number(hint, Within(-(2**63), 2**63 - 1))
    if origin in (Union, UnionType):
        present = _check_for(args[0])
        return lambda value: None if value is None else present(value)
    if origin is tuple:
        item = _check_for(args[0])
        return lambda value: tuple(map(item, _exactly(tuple, value)))
    if hint is str:
        return _text
    if origin is dict:
        return lambda value: {_text(key): entry for key, entry in _exactly(dict, value).items()}
    if hint is bool:
        return lambda value: _exactly(bool, value)
    return _record(hint)


def _exactly(kind: type, value: Any) -> Any:
    if type(value) is not kind:
        raise WireError(f"expected {'array' if kind is tuple else kind.__name__}")
    return value


def _text(value: Any) -> Any:
    if len(_exactly(str, value)) > MAX_TEXT_CHARS:
        raise WireError(f"longer than {MAX_TEXT_CHARS} characters")
    return value


def _number(kind: type, limits: Within) -> Check:
    """Limits are finite, which also keeps infinities and NaN out."""
    low, high = limits
    kinds = (kind, int)

    def check(value: Any) -> Any:
        if type(value) in kinds and low <= value <= high:
            return value
        raise WireError(f"expected {kind.__name__} from {low} to {high}")

    return check


def _record(kind: Any) -> Check:
    """A NamedTuple inside a message travels as an array, which may grow at its end by fields with defaults."""
    checks = list(_field_checks(kind).values())
    required = len(checks) - len(kind._field_defaults)

    def check(value: Any) -> Any:
        if len(_exactly(tuple, value)) < required:
            raise WireError(f"expected {required} items")
        return kind(*map(call, checks, value))

    return check
