"""Open and decode a user's file, and report errors and remarks about it."""

import re
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import wraps
from pathlib import Path
from typing import Any, Self, TypeVar, cast
from xml.etree.ElementTree import Element

from fairmesh.formats.files.binary import binary_kind
from fairmesh.formats.files.limits import MAX_ENTRIES, MIB
from fairmesh.formats.files.parsing import JSON_WRAPPING, parse_loose_json
from fairmesh.formats.files.remarks import Action, ParseError, Part, Remark, quoted
from fairmesh.formats.files.xml_tree import parse_xml
from fairmesh_agent.common.errors import InputError
from fairmesh_agent.common.text import NotTextError, decode_text

OnNotice = Callable[[str], None]

NOT_JSON = "text that JSON does not allow"

_GZIP = b"\x1f\x8b"
_HTTP_HEAD = re.compile(r"\s*+HTTP/[\d.]++ (?P<status>\d{3}.*+)\n(?:[\w-]++:.*+\n)*+")
_MAX_HTTP_HEADS = 20
_MAX_GZIP_MEMBERS, _GZIP_CHUNK = 10_000, 2**16
_PADDING = re.compile(rb"[\0\r\n]*+")
_JSON_START = re.compile(r'\s*+(\{\s*+["}]|\[\s*+(\{|\]\s*+\Z|\[\s*+("[^"]*+"|[\d.-]++)\s*+,))')
_XML_START = re.compile(r"\s*+<[?!\w]")
_XML_ENCODING = re.compile(rb"""\s*+<\?xml[^>]{0,80}?encoding\s*=\s*["']([\w.-]+)""")

T = TypeVar("T")


class LimitError(InputError):
    """A file is past a limit that holds for every format, so no other reader is tried."""


def _begins_as_json(text: str) -> bool:
    return bool(_JSON_START.match(text, wrapping.end() if (wrapping := JSON_WRAPPING.match(text)) else 0))


def _unpacked(path: Path, packed: bytes, max_bytes: int) -> bytes:
    """The module gzip reads headers and padding byte by byte, which takes minutes for a file of little else."""
    content, at = bytearray(), 0
    for _ in range(_MAX_GZIP_MEMBERS):
        member = zlib.decompressobj(zlib.MAX_WBITS | 16)
        while not member.eof:
            if not (chunk := packed[at : at + _GZIP_CHUNK]):
                raise InputError(f"{path}: is compressed with gzip, but damaged or cut short: it ends early")
            try:
                content += member.decompress(chunk, max_bytes + 1 - len(content))
            except zlib.error as error:
                raise InputError(f"{path}: is compressed with gzip, but damaged or cut short: {error}") from None
            if len(content) > max_bytes:
                raise InputError(f"{path}: unpacks to more than the limit of {max_bytes // MIB} MiB")
            at += len(chunk) - len(member.unused_data)
        at = padding.end() if (padding := _PADDING.match(packed, at)) else at
        if at == len(packed):
            return bytes(content)
    raise InputError(f"{path}: has more than the limit of {_MAX_GZIP_MEMBERS:,} gzip members")


def _once(compute: Callable[["Source"], T]) -> Callable[["Source"], T]:
    """Cache a property's value or its error, so that a bad file is not parsed again by each reader."""

    @wraps(compute)
    def get(source: "Source") -> T:
        kept, key = vars(source), f"_{compute.__name__}"
        if key not in kept:
            try:
                kept[key] = compute(source)
            except InputError as error:
                kept[key] = type(error)(str(error))
        if isinstance(kept[key], InputError):
            raise kept[key]
        return cast(T, kept[key])

    return get


@dataclass(frozen=True)
class Source:
    """A file that is being read. It decodes and parses itself once, and collects remarks for the user.

    `text`, `json` and `xml` raise `InputError` if the file is malformed or past a limit.

    Attributes:
        path: The file's path.
        content: Its bytes, unpacked if it is compressed with gzip.
    """

    path: Path
    content: bytes
    encoding: str | None = None
    """The encoding that the user named, if any."""
    remarks: dict[tuple[Action, str], Remark] = field(default_factory=dict)
    repeated_keys: list[tuple[dict[str, Any], str]] = field(default_factory=list)
    """Each JSON object that repeats a key, with that key. The object keeps the last value."""
    left_out: dict[str, str] = field(default_factory=dict)
    """The reason why a listed node is not in the scenario, by node id."""

    @classmethod
    def read(cls, path: str | Path, max_bytes: int, encoding: str | None = None) -> Self:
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
        if content.startswith(_GZIP):
            content = _unpacked(path, content, max_bytes)
        return cls(path, content, encoding)

    def error(self, cause: str, *, line: int | None = None, place: str = "") -> InputError:
        """Make an error that names this file.

        Args:
            cause: What is wrong.
            line: The line, counted from 1.
            place: The key or column.

        Returns:
            The error, for the caller to raise.
        """
        where = f"{self.path}, line {line}" if line else str(self.path)
        return InputError(": ".join(part for part in (where, place, cause) if part))

    @contextmanager
    def parsing(self) -> Iterator[None]:
        """Report a parser's fault as an error in this file."""
        try:
            yield
        except ParseError as error:
            if error.past_limit:
                raise LimitError(f"{self.path}: {error}") from None
            raise self.error(str(error), line=error.line) from None

    def notice(self, text: str) -> None:
        """Keep a remark, to be shown if the file is accepted."""
        self.remarks.setdefault(("assumed", text), Remark(str(self.path), "assumed", text))

    def skipped(self, kind: str, cases: Iterable[str], of: Part | None = None) -> None:
        """Report what the reader leaves out.

        Args:
            kind: A short phrase under which the cases are counted.
            cases: A name or place for each case.
            of: "nodes" or "links", if each case is a whole entry that the reader does not return.
        """
        self._remark("skipped", kind, cases, of)

    def merged(self, kind: str, cases: Iterable[str], of: Part | None = None) -> None:
        """Report entries that the reader merges into others.

        Args:
            kind: As for `skipped`.
            cases: As for `skipped`.
            of: As for `skipped`.
        """
        self._remark("merged", kind, cases, of)

    def assumed(self, kind: str, cases: Iterable[str]) -> None:
        """Report what the reader assumes.

        Args:
            kind: As for `skipped`.
            cases: As for `skipped`.
        """
        self._remark("assumed", kind, cases, None)

    def _remark(self, action: Action, kind: str, cases: Iterable[str], of: Part | None) -> None:
        if cases := list(cases):
            self.remarks.setdefault((action, kind), Remark(str(self.path), action, kind, of)).add(cases)

    def check_count(self, part: Part, count: int) -> None:
        """Refuse too many entries. Call this before reading them, if their number is known.

        Args:
            part: "nodes" or "links".
            count: Their number.

        Raises:
            InputError: The count is past the limit.
        """
        if count > MAX_ENTRIES[part]:
            raise self.error(f"has {count:,} {part}, and the limit is {MAX_ENTRIES[part]:,}")

    def tell_notices(self, on_notice: OnNotice | None) -> None:
        for remark in self.remarks.values():
            (on_notice or warnings.warn)(f"{self.path}: {remark}")

    @property
    def plain_path(self) -> Path:
        """The path without a last .gz."""
        return self.path.with_suffix("") if self.path.suffix.lower() == ".gz" else self.path

    @property
    @_once
    def is_binary(self) -> bool:
        return binary_kind(self.content) is not None

    @property
    def is_structured(self) -> bool:
        """Whether it begins as JSON or XML."""
        return not self.is_binary and (_begins_as_json(self.text) or bool(_XML_START.match(self.text)))

    @property
    @_once
    def json(self) -> Any:
        """The parsed JSON, or None if the file does not begin as JSON. Whole numbers are ints, and NaN may occur.

        A file with an object on each line gives a list of them.
        """
        if self.is_binary or not _begins_as_json(self.text):
            return None
        with self.parsing():
            data, passed_over = parse_loose_json(self.text, self.repeated_keys)
        self.skipped(NOT_JSON, passed_over)
        return data

    @property
    @_once
    def xml(self) -> Element | None:
        """The root element, or None if the file does not begin as XML."""
        if self.is_binary or not _XML_START.match(self.text):
            return None
        with self.parsing():
            return parse_xml(self.text, self.check_count)

    @property
    @_once
    def text(self) -> str:
        """The content as text, with no byte-order mark and with a line feed at each line's end."""
        if self.is_binary:
            raise self.error(f"is not text: it is {binary_kind(self.content)}")
        try:
            declared = _XML_ENCODING.match(self.content)
            text, notice = decode_text(self.content, self.encoding, declared[1].decode() if declared else None)
        except NotTextError as error:
            raise self.error(str(error), line=error.line) from None
        if notice:
            self.notice(notice)
        text = self._without_http_heads(text)
        if not text or text.isspace():
            raise self.error("is empty")
        return text

    def _without_http_heads(self, text: str) -> str:
        """Blank what `curl -i` and netcat save before the body, redirects included. Lines keep their numbers."""
        end, status = 0, "200"
        for _ in range(_MAX_HTTP_HEADS):
            if head := _HTTP_HEAD.match(text, end):
                end, status = head.end(), head["status"].strip()
        if not status.startswith("2"):
            raise self.error(f"is a web server's answer {quoted(status)}, and not the data; download it again")
        return "\n" * text.count("\n", 0, end) + text[end:] if end else text
