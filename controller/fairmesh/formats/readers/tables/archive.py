"""A workbook's zip archive, unpacked within limits before openpyxl sees any of it."""

import io
import re
import zlib
from contextlib import suppress
from functools import reduce
from typing import NamedTuple, NoReturn
from xml.parsers import expat
from zipfile import ZIP_DEFLATED, ZIP_STORED, BadZipFile, ZipFile, ZipInfo

from fairmesh.formats.files.limits import MAX_SHEET_ROW, MAX_TABLE_ROWS, MIB
from fairmesh.formats.files.source import Source, quoted

_MAX_PARTS = 2_000
_MAX_SHEETS = 100
_MAX_UNPACKED_BYTES = 64 * MIB
_MAX_TAGS = 4_000_000
_MAX_OTHER_TAGS = 200_000
"""Outside the cells and their texts: openpyxl holds styles and the like in memory whole."""
_PROLOG_BYTES = 65_536
_MAX_COLUMNS = 16_384
_CELL_STARTS = (b"<c ", b"<c>", b"<c/", b":c ", b":c/")
_ROW_END = re.compile(rb"</(?:\w++:)?row>")
_ROW_NUMBER = re.compile(rb"""<(?:\w++:)?row\s(?:[^<>]{0,400}?\s)?r=["'](\d{1,20})""")
_COLUMN_NAME = re.compile(rb"""<c\s(?:[^<>]{0,400}?\s)?r=["']([A-Z]{1,3})\d""")
_HIDDEN = re.compile(rb"""state\s*+=\s*+["'](?:hidden|veryHidden)""")
_SHEET = re.compile(rb"[<:]sheet\s")
_FORMULA_WITHOUT_VALUE = re.compile(rb"(?:</(?:\w++:)?f>|<f\b[^<>]{0,200}/>)\s*+(?!<(?:\w++:)?v>[^<])")


class Unpacked(NamedTuple):
    archive: io.BytesIO
    """The XML parts, uncompressed."""
    may_lack_values: bool
    least_visible_cells: int
    """The visible sheets span at least so many, with the empty ones."""


class _RootFound(Exception):
    pass


def unpack(source: Source) -> Unpacked:
    if source.content.count(b"PK\x01\x02") > _MAX_PARTS:
        raise source.error(f"has more than the limit of {_MAX_PARTS:,} parts")
    try:
        with ZipFile(io.BytesIO(source.content)) as archive:
            return _copy(source, archive)
    except (BadZipFile, zlib.error, EOFError, NotImplementedError, ValueError, OverflowError):
        raise source.error("is a damaged workbook: its zip archive cannot be unpacked") from None


def _copy(source: Source, archive: ZipFile) -> Unpacked:
    members = {member.filename: member for member in archive.infolist()}
    parts = {name: member for name, member in members.items() if name.lower().endswith((".xml", ".rels"))}
    if sum(member.file_size for member in parts.values()) > _MAX_UNPACKED_BYTES:
        raise source.error(f"unpacks to more than the limit of {_MAX_UNPACKED_BYTES // MIB} MiB")
    copied = io.BytesIO()
    tags = other_tags = cells = 0
    may_lack_values = hides_sheets = False
    with ZipFile(copied, "w") as copy:
        for name in members:
            content = _content(source, archive, parts[name]) if name in parts else b""
            root = _root_name(source, name, content)
            tags += (count := content.count(b"<"))
            other_tags += 0 if root in ("worksheet", "sst", "calcChain") else count
            if tags > _MAX_TAGS or other_tags > _MAX_OTHER_TAGS:
                limit = (
                    f"{_MAX_TAGS:,} XML tags" if tags > _MAX_TAGS else f"{_MAX_OTHER_TAGS:,} XML tags beside its cells"
                )
                raise source.error(f"holds more than the limit of {limit}")
            if root == "workbook" and len(_SHEET.findall(content.replace(b"\0", b""))) > _MAX_SHEETS:
                raise source.error(f"has more than the limit of {_MAX_SHEETS} sheets")
            if root == "workbook":
                hides_sheets |= bool(_HIDDEN.search(content.replace(b"\0", b"")))
            if root == "worksheet":
                cells += _check_rows(source, content)
                may_lack_values |= bool(_FORMULA_WITHOUT_VALUE.search(content))
            copy.writestr(name, content)
    return Unpacked(copied, may_lack_values, 0 if hides_sheets else cells)


def _check_rows(source: Source, sheet: bytes) -> int:
    """openpyxl builds a row whole, and would take seconds to reach the last of too many. Returns the cells spanned."""
    start = cells = 0
    for number, row_end in enumerate(_ROW_END.finditer(sheet), 1):
        if number > MAX_TABLE_ROWS:
            raise source.error(f"has a sheet with more than the limit of {MAX_TABLE_ROWS:,} rows")
        end = row_end.end()
        if end - start > _MAX_COLUMNS and sum(sheet.count(tag, start, end) for tag in _CELL_STARTS) > _MAX_COLUMNS:
            raise source.error(f"has a row with more than the limit of {_MAX_COLUMNS:,} cells")
        if (stated := _ROW_NUMBER.search(sheet, start, end)) and int(stated[1]) > MAX_SHEET_ROW:
            raise source.error(f"has a row past a sheet's last, {MAX_SHEET_ROW:,}")
        if last_cell := _COLUMN_NAME.match(sheet, max(start, sheet.rfind(b"<c ", start, end)), end):
            cells += _column_number(last_cell[1])
        start = end
    return cells


def _column_number(name: bytes) -> int:
    return reduce(lambda number, letter: 26 * number + letter - ord("A") + 1, name, 0)


def _content(source: Source, archive: ZipFile, member: ZipInfo) -> bytes:
    if member.flag_bits & 1 or member.compress_type not in (ZIP_STORED, ZIP_DEFLATED):
        raise source.error("is encrypted or packed in a way that no spreadsheet uses; save it again as XLSX")
    with archive.open(member) as stream:
        # With no size given, all of it would be inflated before the size that it claims is applied.
        return stream.read(member.file_size)


def _root_name(source: Source, part: str, content: bytes) -> str:
    """Entities are declared before the root, so a part that gets this far has none."""

    def on_root(name: str, _attributes: object) -> NoReturn:
        raise _RootFound(name.rpartition(":")[2])

    def on_doctype(*_: object) -> NoReturn:
        raise source.error("declares a document type; XML entities are not expanded", place=quoted(part))

    if not content:
        return ""
    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.StartDoctypeDeclHandler = on_root, on_doctype
    try:
        with suppress(expat.ExpatError, LookupError):
            parser.Parse(content[:_PROLOG_BYTES])
    except _RootFound as found:
        return str(found)
    raise source.error("is a damaged workbook: this part is not XML", place=quoted(part))
