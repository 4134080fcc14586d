"""GNU Radio's serialised messages (PMTs), as far as commands and frames need them.

Nil is None, a symbol is a str, a u8vector is bytes, a pair is a tuple of two, and a dictionary has symbols for keys.
"""

import struct
from typing import TypeAlias

Value: TypeAlias = "bool | int | float | str | bytes | tuple[Value, Value] | dict[str, Value] | None"

MAX_BYTES = 65536
PAIR, DICT = b"\x07", b"\x09"
_TRUE, _FALSE, _SYMBOL, _INT32, _DOUBLE, _NIL = b"\x00", b"\x01", b"\x02", b"\x03", b"\x04", b"\x06"
_VECTOR, _UINT64, _INT64 = b"\x0a", b"\x0b", b"\x0d"
_OF_BYTES = b"\x00"
_CONSTANTS = {_TRUE: True, _FALSE: False, _NIL: None}
_NUMBERS = {_INT32: "!i", _DOUBLE: "!d", _UINT64: "!Q", _INT64: "!q"}
_MAX_DEPTH = 16


class PmtError(ValueError):
    """The bytes are not a PMT of a supported type."""


def encode(value: Value) -> bytes:
    """As in GNU Radio, an empty dictionary becomes nil."""
    match value:
        case None:
            return _NIL
        case bool():
            return _TRUE if value else _FALSE
        case int():
            tag = _INT32 if -(2**31) <= value < 2**31 else _INT64 if value < 2**63 else _UINT64
            return tag + struct.pack(_NUMBERS[tag], value)
        case float():
            return _DOUBLE + struct.pack("!d", value)
        case str():
            return _SYMBOL + struct.pack("!H", len(value.encode())) + value.encode()
        case bytes():
            return _VECTOR + _OF_BYTES + struct.pack("!IBx", len(value), 1) + value
        case tuple():
            return PAIR + encode(value[0]) + encode(value[1])
        case dict():
            return b"".join(DICT + encode(item) for item in value.items()) + _NIL


def decode(data: bytes) -> Value:
    if len(data) > MAX_BYTES:
        raise PmtError(f"longer than {MAX_BYTES} bytes")
    reader = _Reader(data)
    value = reader.value(0)
    if reader.at != len(data):
        raise PmtError("bytes follow its end")
    return value


class _Reader:
    def __init__(self, data: bytes) -> None:
        self._data = data
        self.at = 0

    def value(self, depth: int) -> Value:
        if depth > _MAX_DEPTH:
            raise PmtError(f"nested more than {_MAX_DEPTH} deep")
        tag = self._take(1)
        if tag in _CONSTANTS:
            return _CONSTANTS[tag]
        if tag in _NUMBERS:
            number: int | float = struct.unpack(_NUMBERS[tag], self._take(struct.calcsize(_NUMBERS[tag])))[0]
            return number
        if tag == _SYMBOL:
            return self._take(self._count(2)).decode(errors="replace")
        if tag == PAIR:
            return self.value(depth + 1), self.value(depth + 1)
        if tag == DICT:
            return self._dictionary(depth)
        if tag == _VECTOR and self._take(1) == _OF_BYTES:
            size = self._count(4)
            self._take(self._count(1))  # padding
            return self._take(size)
        raise PmtError(f"type 0x{tag.hex()} is not supported")

    def _dictionary(self, depth: int) -> dict[str, Value]:
        items: dict[str, Value] = {}
        tag = DICT
        while tag == DICT:
            item = self.value(depth + 1)
            if not (isinstance(item, tuple) and isinstance(item[0], str)):
                raise PmtError("a dictionary's key is no symbol")
            items.setdefault(item[0], item[1])
            tag = self._take(1)
        if tag != _NIL:
            raise PmtError("a dictionary has no end")
        return items

    def _count(self, size: int) -> int:
        return int.from_bytes(self._take(size))

    def _take(self, size: int) -> bytes:
        self.at += size
        if self.at > len(self._data):
            raise PmtError("cut short")
        return self._data[self.at - size : self.at]
