"""A user's file: the one place that opens and decodes it, and that words errors and notices about it."""

import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, Self, TypeVar, cast
from xml.etree.ElementTree import Element

from fairmesh.formats.files.limits import MAX_ENTRIES, MAX_SCENARIO_VALUES, MIB
from fairmesh.formats.files.parsing import parse_json
from fairmesh.formats.files.remarks import Action, ParseError, Part, Remark, examples, quoted
from fairmesh.formats.files.xml_tree import parse_xml
from fairmesh_agent.common.errors import InputError
from fairmesh_agent.common.text import NotTextError, decode_text

__all__ = ["LimitError", "OnNotice", "Source", "examples", "quoted"]

OnNotice = Callable[[str], None]

_BINARY_KINDS = {
    b"PK\x03\x04": "a zip archive or a spreadsheet; unpack it, or save the table as XLSX or CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet or another office file; save the table as XLSX or CSV",
    b"\x1f\x8b": "compressed; unpack it first",
}
_JSON_START = re.compile(r'\s*+(\{\s*+["}]|\[\s*+\{)')
_XML_START = re.compile(r"\s*+<[?!\w]")
_XML_ENCODING = re.compile(rb"""\s*+<\?xml[^>]{0,80}?encoding\s*=\s*["']([\w.-]+)""")


T = TypeVar("T")


class LimitError(InputError):
    """A file is past a limit, whatever its format, so no other reader need be asked."""


class _once(Generic[T]):
    """A cached property that also keeps its refusal, so that a bad file is not parsed again by each reader."""

    def __init__(self, compute: Callable[["Source"], T]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, source: "Source", owner: type) -> T:
        kept, key = vars(source), f"_{self._compute.__name__}"
        if key not in kept:
            try:
                kept[key] = self._compute(source)
            except InputError as error:
                kept[key] = type(error)(str(error))
        if isinstance(kept[key], InputError):
            raise kept[key]
        return cast(T, kept[key])


@dataclass(frozen=True)
class Source:
    path: Path
    content: bytes
    encoding: str | None = None
    """As the user named it."""
    remarks: dict[tuple[Action, str], Remark] = field(default_factory=dict)
    repeated_keys: list[tuple[dict[str, Any], str]] = field(default_factory=list)
    """Each object of `json` that has a key twice, with the key. It holds the last value."""
    left_out: dict[str, str] = field(default_factory=dict)
    """For each node that the file lists and the scenario lacks, the reason."""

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
        return cls(path, content, encoding)

    def error(self, cause: str, *, line: int | None = None, place: str = "") -> InputError:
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
        """Keep something that was assumed or skipped, to be told if the file is accepted."""
        self.remarks.setdefault(("assumed", text), Remark(str(self.path), "assumed", text))

    def skipped(self, kind: str, cases: Iterable[str], of: Part | None = None) -> None:
        """Count the `cases` under a short phrase. `of` says that each is an entry that the reader does not pass on."""
        self._remark("skipped", kind, cases, of)

    def merged(self, kind: str, cases: Iterable[str], of: Part | None = None) -> None:
        self._remark("merged", kind, cases, of)

    def assumed(self, kind: str, cases: Iterable[str]) -> None:
        self._remark("assumed", kind, cases, None)

    def _remark(self, action: Action, kind: str, cases: Iterable[str], of: Part | None) -> None:
        if cases := list(cases):
            if (action, kind) not in self.remarks:
                self.remarks[action, kind] = Remark(str(self.path), action, kind, of)
            self.remarks[action, kind].add(cases)

    def check_count(self, part: Part, count: int) -> None:
        """Refuse too many entries. A reader that knows their number calls this before it reads them."""
        if count > MAX_ENTRIES[part]:
            raise self.error(f"has {count:,} {part}, and the limit is {MAX_ENTRIES[part]:,}")

    def tell_notices(self, on_notice: OnNotice | None) -> None:
        for remark in self.remarks.values():
            (on_notice or warnings.warn)(f"{self.path}: {remark}")

    @property
    def is_binary(self) -> bool:
        return self.content.startswith(tuple(_BINARY_KINDS))

    @property
    def is_structured(self) -> bool:
        """Whether it begins as JSON or XML."""
        return not self.is_binary and bool(_JSON_START.match(self.text) or _XML_START.match(self.text))

    @_once
    def json(self) -> Any:
        """None for a file that does not begin as JSON. Whole numbers are ints, and NaN may occur."""
        if self.is_binary or not _JSON_START.match(self.text):
            return None
        with self.parsing():
            return parse_json(self.text, self.repeated_keys, MAX_SCENARIO_VALUES, MAX_ENTRIES)

    @_once
    def xml(self) -> Element | None:
        """The root element, or None for a file that does not begin as XML."""
        if self.is_binary or not _XML_START.match(self.text):
            return None
        with self.parsing():
            return parse_xml(self.text, self.check_count)

    @_once
    def text(self) -> str:
        """The content as text, with no byte-order mark and with a line feed at each line's end."""
        for signature, kind in _BINARY_KINDS.items():
            if self.content.startswith(signature):
                raise self.error(f"is not text: it is {kind}")
        try:
            declared = _XML_ENCODING.match(self.content)
            text, notice = decode_text(self.content, self.encoding, declared[1].decode() if declared else None)
        except NotTextError as error:
            raise self.error(str(error), line=error.line) from None
        if notice:
            self.notice(notice)
        if not text or text.isspace():
            raise self.error("is empty")
        return text
