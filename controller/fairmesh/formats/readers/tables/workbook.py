"""Read an XLSX workbook's sheets as text cells. The archive is checked against limits before openpyxl sees it."""

import io
import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import suppress
from functools import reduce
from itertools import repeat
from typing import Any, NamedTuple, NoReturn
from xml.parsers import expat
from zipfile import ZIP_DEFLATED, ZIP_STORED, BadZipFile, ZipFile, ZipInfo

from fairmesh.formats.files.limits import MAX_SHEET_ROW, MAX_TABLE_ROWS, MIB
from fairmesh.formats.files.remarks import quoted, shortened
from fairmesh.formats.files.source import Source
from fairmesh.formats.readers.tables.table import UNCALCULATED, InputTable, Row, StoredNumber, trimmed_row
from fairmesh_agent.common.errors import InputError, suggest

_MAX_PARTS = 2_000
_MAX_SHEETS = 100
_MAX_UNPACKED_BYTES = 64 * MIB
_MAX_TAGS = 4_000_000
_MAX_OTHER_TAGS = 200_000
"""This limits tags outside the cells, since openpyxl holds styles and the like wholly in memory."""
_PROLOG_BYTES = 65_536
_MAX_COLUMNS = 16_384
_CELL_STARTS = (b"<c ", b"<c>", b"<c/", b":c ", b":c/")
_ROW_END = re.compile(rb"</(?:\w++:)?row>")
_ROW_NUMBER = re.compile(rb"""<(?:\w++:)?row\s(?:[^<>]{0,400}?\s)?r=["'](\d{1,20})""")
_COLUMN_NAME = re.compile(rb"""<c\s(?:[^<>]{0,400}?\s)?r=["']([A-Z]{1,3})\d""")
_HIDDEN = re.compile(rb"""state\s*+=\s*+["'](?:hidden|veryHidden)""")
_SHEET = re.compile(rb"[<:]sheet\s")
_FORMULA_WITHOUT_VALUE = re.compile(rb"(?:</(?:\w++:)?f>|<f\b[^<>]{0,200}/>)\s*+(?!<(?:\w++:)?v>[^<])")
_MAX_CELLS = 2_000_000
"""Empty cells before and between the others count too."""
_TOO_MANY_CELLS = f"spans more than the limit of {_MAX_CELLS:,} cells"
_MAX_CELL_LENGTH = 32_767
_PADDED = re.compile(r"0{2,40}")
_FORMAT_LITERAL = re.compile(r'"[^"]*"|\\.')


class _Unpacked(NamedTuple):
    archive: io.BytesIO
    """The XML parts, uncompressed."""
    may_lack_values: bool
    min_visible_cells: int
    """The visible sheets span at least this many cells, empty ones included."""


class _RootFound(Exception):
    pass


def _unpack(source: Source) -> _Unpacked:
    if source.content.count(b"PK\x01\x02") > _MAX_PARTS:
        raise source.error(f"has more than the limit of {_MAX_PARTS:,} parts")
    try:
        with ZipFile(io.BytesIO(source.content)) as archive:
            return _copy(source, archive)
    except (BadZipFile, zlib.error, EOFError, NotImplementedError, ValueError, OverflowError):
        raise source.error("is a damaged workbook: its zip archive cannot be unpacked") from None


def _copy(source: Source, archive: ZipFile) -> _Unpacked:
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
                limit, where = (_MAX_TAGS, "") if tags > _MAX_TAGS else (_MAX_OTHER_TAGS, " beside its cells")
                raise source.error(f"holds more than the limit of {limit:,} XML tags{where}")
            if root == "workbook" and len(_SHEET.findall(content.replace(b"\0", b""))) > _MAX_SHEETS:
                raise source.error(f"has more than the limit of {_MAX_SHEETS} sheets")
            if root == "workbook":
                hides_sheets |= bool(_HIDDEN.search(content.replace(b"\0", b"")))
            if root == "worksheet":
                cells += _check_rows(source, content)
                may_lack_values |= bool(_FORMULA_WITHOUT_VALUE.search(content))
            copy.writestr(name, content)
    return _Unpacked(copied, may_lack_values, 0 if hides_sheets else cells)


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
    """Return the root element's name. Entities are declared before the root, so a part that passes has none."""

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


def read_sheets(source: Source, wanted: str | None) -> list[InputTable]:
    """Read the sheets that `wanted` names, or else all that are neither hidden nor empty."""
    unpacked = _unpack(source)
    if wanted is None and unpacked.min_visible_cells > _MAX_CELLS:
        raise source.error(_TOO_MANY_CELLS)
    # Slow to import, and a refusal need not wait for it.
    from openpyxl import load_workbook

    try:
        with warnings.catch_warnings():
            # They concern styles and extensions that openpyxl would lose on saving.
            warnings.simplefilter("ignore")
            book = load_workbook(unpacked.archive, read_only=True, data_only=True, keep_links=False)
            formulas = load_workbook(unpacked.archive, read_only=True) if unpacked.may_lack_values else None
            reader = _SheetReader(source)
            tables = [
                InputTable(source, list(reader.rows(book[name], formulas[name] if formulas else None)), sheet=name)
                for name in _chosen(source, book, wanted)
            ]
    except InputError:
        raise
    except Exception as error:
        # openpyxl has no error of its own for a faulty file: it lets through whatever its parsing runs into.
        raise source.error(f"is a damaged workbook: {quoted(str(error))}") from None
    if not (tables := [table for table in tables if table.rows]):
        raise source.error("is empty" if wanted is None else f"sheet {quoted(wanted)} is empty")
    return tables


def _chosen(source: Source, book: Any, wanted: str | None) -> list[str]:
    names = [sheet.title for sheet in book.worksheets]
    if wanted is None:
        chosen = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]
    else:
        by_folded = {name.casefold().strip(): name for name in names}
        chosen = []
        for name in [wanted] if wanted.casefold().strip() in by_folded else wanted.split(","):
            if (found := by_folded.get(name.casefold().strip())) is None:
                cause = f"there is no sheet {quoted(name)}; {suggest(name, map(shortened, names))}"
                raise source.error(cause, place="--sheet")
            chosen.append(found)
    reason = "hidden sheets" if wanted is None else "sheets that --sheet does not name"
    source.skipped(reason, [quoted(name) for name in names if name not in chosen])
    return list(dict.fromkeys(chosen))


class _SheetReader:
    def __init__(self, source: Source) -> None:
        self._source = source
        self._cells = 0

    def rows(self, sheet: Any, with_formulas: Any) -> Iterator[Row]:
        formula_rows = _all_rows(with_formulas) if with_formulas else repeat(None)
        for number, (cells, formulas) in enumerate(zip(_all_rows(sheet), formula_rows, strict=False), 1):
            self._cells += len(cells) or 1
            if self._cells > _MAX_CELLS:
                raise self._source.error(_TOO_MANY_CELLS)
            if number > MAX_SHEET_ROW:
                raise self._source.error(f"has a row past a sheet's last, {MAX_SHEET_ROW:,}")
            if not cells:
                continue
            texts = ["" if cell.value is None else _text(cell) for cell in cells]
            for index, formula in enumerate(formulas or ()):
                # A formula that gives empty text has no value either, but is typed as text.
                if formula.data_type == "f" and cells[index].value is None and cells[index].data_type == "n":
                    texts[index] = UNCALCULATED
            if max(map(len, texts)) > _MAX_CELL_LENGTH:
                cause = f"a cell is longer than the limit of {_MAX_CELL_LENGTH:,} characters"
                raise self._source.error(cause, place=f"sheet {quoted(sheet.title)}, row {number}")
            if any(texts) and (row := trimmed_row(number, texts)).cells:
                yield row


def _all_rows(sheet: Any) -> Any:
    # Some programs state a size that cuts the sheet short.
    sheet.reset_dimensions()
    return sheet.iter_rows()


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    shown = cell.number_format or ""
    if "%" in _FORMAT_LITERAL.sub("", shown):
        return f"{100 * value:.15g}%"
    if isinstance(value, float) and not value.is_integer():
        return StoredNumber(f"{value:.15g}")
    return StoredNumber(str(int(value)).zfill(len(shown) if _PADDED.fullmatch(shown) else 0))
