"""A user's file: the one place that opens and decodes it, and that words errors and notices about it."""

import codecs
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Self

from fairmesh.formats.limits import MIB
from fairmesh_agent.errors import InputError

OnNotice = Callable[[str], None]

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32"),
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
    (codecs.BOM_UTF8, "UTF-8"),
)
_BINARY_KINDS = {
    b"PK\x03\x04": "a zip archive or a spreadsheet; save the table as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet or another office file; save the table as CSV",
    b"\x1f\x8b": "compressed; unpack it first",
}
_ESCAPED_TO_WINDOWS_1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(0x80, 0x100)}
_NEVER_IN_TEXT = re.compile("[\x00-\x06]")
_SAMPLE_BYTES = 4096
_EXAMPLES = 5
_QUOTE_LENGTH = 60


@dataclass(frozen=True)
class Source:
    path: Path
    content: bytes
    notices: list[str] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)
    """For each node that the file lists and the scenario lacks, the reason."""

    @classmethod
    def read(cls, path: str | Path, max_bytes: int) -> Self:
        path = Path(path)
        try:
            with path.open("rb") as stream:
                content = stream.read(max_bytes + 1)
        except IsADirectoryError:
            raise InputError(f"{path}: is a folder; name a file") from None
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from None
        if len(content) > max_bytes:
            raise InputError(f"{path}: is larger than the limit of {max_bytes // MIB} MiB")
        return cls(path, content)

    def error(self, cause: str, *, line: int | None = None, place: str = "") -> InputError:
        where = f"{self.path}, line {line}" if line else str(self.path)
        return InputError(": ".join(part for part in (where, place, cause) if part))

    def notice(self, text: str) -> None:
        """Keep something that was assumed or skipped, to be told if the file is accepted."""
        self.notices.append(text)

    def leave_out(self, node_ids: Sequence[str], reason: str) -> None:
        if node_ids:
            self.left_out.update(dict.fromkeys(node_ids, reason))
            self.notice(f"left out {reason}: {examples([quoted(node_id) for node_id in node_ids])}")

    def tell_notices(self, on_notice: OnNotice | None) -> None:
        for text in self.notices:
            (on_notice or warnings.warn)(f"{self.path}: {text}")

    @cached_property
    def text(self) -> str:
        """The content as text, with no byte-order mark and with a line feed at each line's end."""
        for signature, kind in _BINARY_KINDS.items():
            if self.content.startswith(signature):
                raise self.error(f"is not text: it is {kind}")
        # Ctrl-Z is how old Windows tools end a file.
        text = self._decode().lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")
        if byte := _NEVER_IN_TEXT.search(text):
            line = text.count("\n", 0, byte.start()) + 1
            raise self.error(f"is not text: line {line} holds the byte {ord(byte[0]):#04x}, as binary files do")
        if not text or text.isspace():
            raise self.error("is empty")
        return text

    def _decode(self) -> str:
        encoding = _evident_encoding(self.content)
        try:
            return self.content.decode(encoding or "UTF-8")
        except UnicodeDecodeError as error:
            if encoding:
                raise self.error(f"is not text: it begins as {encoding}, and byte {error.start} is not") from None
            line = self.content.count(b"\n", 0, error.start) + 1
        # Byte by byte, so that a UTF-8 file with one line pasted in from Windows keeps its other accents.
        text = self.content.decode(errors="surrogateescape").translate(_ESCAPED_TO_WINDOWS_1252)
        if "\N{REPLACEMENT CHARACTER}" in text and not _NEVER_IN_TEXT.search(text):
            raise self.error("is neither UTF-8, UTF-16 nor Windows-1252; save it as UTF-8", line=line)
        self.notice(f"line {line} is not UTF-8, and was read as Windows-1252; save the file as UTF-8 if names look odd")
        return text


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


def shortened(text: str) -> str:
    return text if len(text) <= _QUOTE_LENGTH else text[:_QUOTE_LENGTH] + "..."


def quoted(text: str) -> str:
    return repr(shortened(text))


def examples(items: Sequence[str]) -> str:
    """The first few items, and how many more there are."""
    more = f" and {len(items) - _EXAMPLES} more" if len(items) > _EXAMPLES else ""
    return ", ".join(items[:_EXAMPLES]) + more
