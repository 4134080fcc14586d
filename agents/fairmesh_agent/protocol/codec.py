"""Encodes messages as msgpack maps, and checks decoded fields against their type annotations."""

import threading
from collections.abc import Callable
from functools import cache
from operator import call
from types import UnionType
from typing import Annotated, Any, Generic, NamedTuple, TypeVar, Union, cast, get_args, get_origin, get_type_hints

import msgpack

PROTOCOL_VERSION = 1
MAX_TEXT_CHARS = 4096

M = TypeVar("M", bound=tuple[Any, ...])
Check = Callable[[Any], Any]
Encoder = Callable[[tuple[Any, ...]], bytes]


class WireError(Exception):
    """The bytes are not a valid message."""


class VersionError(WireError):
    """The peer speaks another version of the protocol."""


class Within(NamedTuple):
    """The closed range of a number, for use in `Annotated`."""

    low: float
    high: float


_ANY_NUMBER = Within(-(2**63), 2**63 - 1)


class _Packers(threading.local):
    """A packer takes longer to make than to use, and threads cannot share one."""

    def __init__(self) -> None:
        self.pack: Callable[[object], bytes] = msgpack.Packer().pack


_PACKERS = _Packers()


def encode(message: tuple[Any, ...]) -> bytes:
    fields = {"v": PROTOCOL_VERSION, "type": type(message).__name__.lower()}
    fields.update(zip(cast(NamedTuple, message)._fields, message))  # noqa: B905 - they cannot differ in length
    return _PACKERS.pack(fields)


class Unencoded(bytes):
    """Stands in for a message's bytes where both ends are in one process. No socket can deliver one."""

    message: tuple[Any, ...]


def hand_over(message: tuple[Any, ...]) -> bytes:
    """Use this in place of `encode` only on a simulated network. The message's fields are not checked."""
    data = Unencoded()
    data.message = message
    return data


def encoder_like(data: bytes) -> Encoder:
    """An answer may travel as its question did."""
    return hand_over if type(data) is Unencoded else encode


class Decoder(Generic[M]):
    """Decodes the given NamedTuple types, ignoring unknown fields."""

    def __init__(self, *kinds: type[M], max_bytes: int) -> None:
        self._max_bytes, self._types = max_bytes, kinds
        self._kinds = {kind.__name__.lower(): (kind, _field_checks(kind)) for kind in kinds}

    def decode(self, data: bytes) -> M:
        if type(data) is Unencoded:
            return cast(M, data.message) if type(data.message) in self._types else self.decode(encode(data.message))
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
        try:
            return cast(M, _builder(kind)(tuple(map(fields.get, checks))))
        except WireError:
            pass  # go through the fields one by one, to name the faulty one
        values = []
        for field, check in checks.items():
            try:
                values.append(check(fields.get(field)))
            except WireError as error:
                raise WireError(f"{name}.{field}: {error}") from None
        return kind(*values)


@cache
def _hints(kind: type) -> dict[str, Any]:
    return get_type_hints(kind, include_extras=True)


def _field_checks(kind: type) -> dict[str, Check]:
    return {field: _check_for(hint) for field, hint in _hints(kind).items()}


@cache
def _builder(kind: type) -> Check:
    """Compile a function that makes a `kind` of all its fields. Only a value that is not plainly right costs a call.

    As in `namedtuple`, the source comes from the class alone, and never from a message.
    """
    checks = {f"check{n}": check for n, check in enumerate(_field_checks(kind).values())}
    names = "".join(f"v{n}, " for n in range(len(checks)))
    values = "".join(
        f"v{n} if {_plainly_right(hint, f'v{n}')} else check{n}(v{n}), " for n, hint in enumerate(_hints(kind).values())
    )
    scope: dict[str, Any] = {"new": tuple.__new__, "kind": kind, **checks}
    exec(f"def build(fields):\n ({names}) = fields\n return new(kind, ({values}))", scope)
    return cast(Check, scope["build"])


def _plainly_right(hint: Any, name: str) -> str:
    """Return an expression that is true only if the hint's check would return the named value as it is."""
    origin, args = get_origin(hint), get_args(hint)
    if origin in (Union, UnionType):
        return f"{name} is None or {_plainly_right(args[0], name)}"
    if origin is Annotated or hint in (int, float):
        number, (low, high) = args[:2] or (hint, _ANY_NUMBER)
        return f"type({name}) is {number.__name__} and {low!r} <= {name} <= {high!r}"
    if hint is str:
        return f"type({name}) is str and len({name}) <= {MAX_TEXT_CHARS}"
    return f"type({name}) is bool" if hint is bool else "False"


def _check_for(hint: Any) -> Check:
    origin, args = get_origin(hint), get_args(hint)
    if origin is Annotated:
        return _number(args[0], args[1])
    if hint in (int, float):
        return _number(hint, _ANY_NUMBER)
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
    size, build = len(checks), _builder(kind)
    required = size - len(kind._field_defaults)

    def check(value: Any) -> Any:
        if type(value) is tuple and len(value) == size:
            return build(value)
        if len(_exactly(tuple, value)) < required:
            raise WireError(f"expected {required} items")
        return kind(*map(call, checks, value))

    return check
