"""Decodes text files in the common encodings, and makes text safe and short enough to print."""

import codecs
import unicodedata
from collections.abc import Iterable
from contextlib import suppress

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32"),
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
    (codecs.BOM_UTF8, "UTF-8"),
)
_ESCAPED_TO_WINDOWS_1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(0x80, 0x100)}
_NEVER_IN_TEXT = "\x00\x01\x02\x03\x04\x05\x06"
_SAMPLE_BYTES = 4096
_MAX_LISTED = 12


class NotTextError(ValueError):
    """The message is written to follow the file's name: "is not text: ..."."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause)
        self.line = line


def decode_text(
    content: bytes, encoding: str | None = None, declared: str | None = None, keep_returns: bool = False
) -> tuple[str, str | None]:
    """Return the text, with no byte-order mark and with Unix line ends, and a notice if the encoding was guessed.

    `encoding` is the user's choice. `declared` is what the file claims, which editors keep when they save as UTF-8.
    With `keep_returns`, a carriage return that no line feed follows is left as it is.
    """
    text, notice = (_decode_as(content, encoding), None) if encoding else _decode(content, declared)
    # Ctrl-Z is how old Windows tools end a file.
    text = text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n")
    if not keep_returns:
        text = text.replace("\r", "\n")
    if (at := _first_binary(text)) is not None:
        line = text.count("\n", 0, at) + 1
        raise NotTextError(f"is not text: line {line} holds the byte {ord(text[at]):#04x}, as binary files do")
    return text, notice


def printable(text: object) -> str:
    """Return one line that cannot steer a terminal: control characters are escaped, and all kinds of space stay."""
    return "".join(c if c.isprintable() or unicodedata.category(c) == "Zs" else ascii(c)[1:-1] for c in str(text))


def listed(names: Iterable[object], most: int = _MAX_LISTED, total: int = 0) -> str:
    """Join the first few names, and count the others. `total` is for a list that has been cut already."""
    every = list(names)
    shown = every[:most]
    more = max(total, len(every)) - len(shown)
    return ", ".join(map(str, shown)) + (f" and {more:,} more" if more else "")


def abridged(value: object) -> object:
    """Cut a log's field short, if it is a long list of names."""
    if isinstance(value, list | tuple) and len(value) > _MAX_LISTED and isinstance(value[0], str):
        return listed(value)
    return value


def _first_binary(text: str) -> int | None:
    return min((at for character in _NEVER_IN_TEXT if (at := text.find(character)) >= 0), default=None)


def _decode_as(content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        raise NotTextError(f"is not {encoding}, at byte {error.start}") from None
    except (LookupError, ValueError):
        raise NotTextError(f"cannot be read as {encoding!r}, which is no encoding; try utf-8 or cp1250") from None


def _decode(content: bytes, declared: str | None) -> tuple[str, str | None]:
    encoding = _evident_encoding(content)
    try:
        return content.decode(encoding or "UTF-8"), None
    except UnicodeDecodeError as error:
        if encoding:
            raise NotTextError(f"is not text: it begins as {encoding}, and byte {error.start} is not") from None
        line = content.count(b"\n", 0, error.start) + 1
    # A file that says Unicode has just shown otherwise, and one that says Latin-1 is often Windows-1252.
    name = (declared or "").lower().replace("-", "")
    if declared and name not in ("iso88591", "latin1") and not name.startswith(("utf", "ucs")):
        with suppress(NotTextError):
            return _decode_as(content, declared), None
    # Fall back byte by byte, so that a UTF-8 file with one line pasted in from Windows keeps its other accents.
    text = content.decode(errors="surrogateescape").translate(_ESCAPED_TO_WINDOWS_1252)
    if "\N{REPLACEMENT CHARACTER}" in text and _first_binary(text) is None:
        raise NotTextError("is neither UTF-8, UTF-16 nor Windows-1252; save it as UTF-8", line)
    return text, f"line {line} is not UTF-8, and was read as Windows-1252; save the file as UTF-8 if names look odd"


def _evident_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # UTF-16 with no mark: digits and punctuation have a zero in every other byte.
    sample = content[:_SAMPLE_BYTES]
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if abs(even - odd) > len(sample) / 4:
        return "UTF-16-BE" if even > odd else "UTF-16-LE"
    return None
