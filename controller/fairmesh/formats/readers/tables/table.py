"""Tables of trimmed cells: split CSV as people save it into rows, and read cells as ids, numbers, marks and states."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import NamedTuple

from fairmesh.formats.files.cells import DecimalMark, is_blank, is_coordinate, number_readings, parse_yes, unguarded
from fairmesh.formats.files.limits import MAX_SCENARIO_VALUES, MAX_TABLE_LINE_LENGTH, MAX_TABLE_ROWS
from fairmesh.formats.files.remarks import quoted
from fairmesh.formats.files.source import Source
from fairmesh.formats.readers import State
from fairmesh.formats.readers.words import has_dotted_ids, medium_named, state_named, whole_id
from fairmesh_agent.common.errors import InputError

HEADER_SEARCH_ROWS = 50
SAMPLE_ROWS = 500
UNCALCULATED = "#UNCALCULATED!"
"""This marks a formula that was saved without its value."""
FAILED_FORMULA = re.compile(r"#(?:[A-Z/0]{3,12}[!?]|#{2,})")

_PADDING = re.compile(r"^[\s\ufeff\u200b]+|(?<![\s\ufeff\u200b])[\s\ufeff\u200b]+$")
_SAMPLE_CELLS = 100
_TOTALS = ("total", "totals", "grand total", "sum", "summe", "average")
# In a tie the comma loses, because it may be a decimal mark.
_SEPARATORS = "\t;|, "
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)
_NO_DECIMAL_MARK = re.compile(r"[\t;|]|(?<!\d),|,(?!\d)")
_SAMPLE_LINES = 100
_SAMPLE_LINE_LENGTH = 2000
# Nobody types these spaces into a name: a spreadsheet has grouped a number's digits.
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:[\u00a0\u202f]\d{3})++")
_ID_FIELDS = ("id", "from", "to")


class StoredNumber(str):
    """A workbook's number. Unlike typed text, it leaves no doubt about its decimal mark."""


class Row(NamedTuple):
    line: int
    cells: tuple[str, ...]
    """Empty cells at the row's end are dropped."""

    def cell(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""

    @property
    def coordinate_count(self) -> int:
        return sum(map(is_coordinate, self.cells[:_SAMPLE_CELLS]))

    @property
    def is_comment(self) -> bool:
        first = self.cells[0]
        return first.startswith("#") and not FAILED_FORMULA.fullmatch(first) and self.coordinate_count < 2


def trimmed_row(line: int, cells: Iterable[str]) -> Row:
    trimmed = [
        cell if isinstance(cell, StoredNumber) else cell.strip() if cell.isascii() else _plain(cell) for cell in cells
    ]
    while trimmed and not trimmed[-1]:
        trimmed.pop()
    return Row(line, tuple(trimmed))


def _plain(cell: str) -> str:
    # macOS may store an accent apart from its letter, and both spellings must name one node.
    return unicodedata.normalize("NFC", _PADDING.sub("", cell))


@dataclass(frozen=True)
class InputTable:
    source: Source
    rows: list[Row]
    """Empty rows are dropped."""
    separator: str = "\t"
    sheet: str | None = None

    def where(self, row: Row) -> str:
        return f"line {row.line}" if self.sheet is None else f"sheet {quoted(self.sheet)}, row {row.line}"

    def error(self, cause: str, row: Row | None = None, place: str = "") -> InputError:
        if self.sheet is None:
            return self.source.error(cause, line=row.line if row else None, place=place)
        where = self.where(row) if row else f"sheet {quoted(self.sheet)}"
        return self.source.error(cause, place=f"{where}: {place}" if place else where)

    def header_at(self, index: int) -> Row:
        row = self.rows[index]
        # As gnuplot and NumPy write a header: the mark is no column.
        return Row(row.line, row.cells[1:]) if self.separator == " " and row.cells[0] == "#" else row

    def body(self, start: int, header: Row | None) -> list[Row]:
        """Return the data rows from `start` on, and report all other rows but the header as skipped."""
        data, skipped = [], []
        for index, row in enumerate(self.rows):
            is_total = row is self.rows[-1] and row.cells[0].lower().rstrip(":") in _TOTALS
            if index >= start and not (row.is_comment or is_total) and not (header and row.cells == header.cells):
                data.append(row)
            elif not header or row.line != header.line:
                skipped.append(f"{self.where(row)} ({quoted(self.separator.join(row.cells))})")
        self.source.skipped("titles, comments or totals", skipped)
        return data

    def check_width(self, rows: list[Row], width: int, flag: str) -> None:
        """A cell too many in a text file may have shifted the others. In a sheet it is a note in the margin."""
        wide = [row for row in rows if len(row.cells) > width]
        if self.sheet is not None:
            self.source.skipped("cells beside the table", [self.where(row) for row in wide])
        elif wide:
            cause = f"has {len(wide[0].cells)} cells for {width} columns; put quotes around a cell that holds the"
            raise self.error(f"{cause} separator, or name every column with {flag} (- skips one)", wide[0])

    def tell_unused(self, header: Row | None, used: Iterable[int], rows: list[Row]) -> None:
        names = header.cells if header else ()
        filled = {index for row in rows[:SAMPLE_ROWS] for index, cell in enumerate(row.cells) if cell}
        unused = sorted((filled | {index for index, name in enumerate(names) if name}) - set(used))
        told = [quoted(header.cell(i)) if header and header.cell(i) else f"column {i + 1}" for i in unused]
        self.source.skipped("columns that were not used", told)


def read_csv(source: Source) -> InputTable:
    text = source.text
    if text.count("\n") > MAX_TABLE_ROWS:
        raise source.error(f"has more than the limit of {MAX_TABLE_ROWS:,} lines")
    if declared := _DECLARED_SEPARATOR.match(text):
        text = "\n" + text[declared.end() :]
    lines = list(io.StringIO(text))
    for number, line in enumerate(lines, 1):
        if len(line) > MAX_TABLE_LINE_LENGTH:
            raise source.error(f"is longer than the limit of {MAX_TABLE_LINE_LENGTH:,} characters", line=number)
    separator = declared[1] if declared else _likeliest_separator(lines)
    if text.count(separator) > MAX_SCENARIO_VALUES:
        raise source.error(f"holds more than the limit of {MAX_SCENARIO_VALUES:,} values")
    return InputTable(source, list(_rows(source, lines, separator)), separator)


def _likeliest_separator(lines: list[str]) -> str:
    filled = (line[:_SAMPLE_LINE_LENGTH] for line in lines if line.strip(_SEPARATORS + "\n"))
    sample = list(islice(filled, _SAMPLE_LINES))

    def fit(separator: str) -> tuple[int, int]:
        split = (next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for line in sample)
        rows = [trimmed_row(0, cells) for cells in split]
        return sum(row.coordinate_count >= 2 for row in rows), sum(len(row.cells) >= 2 for row in rows)

    # Spaces also pad the other separators and stand in names, so they count only where no other one can be meant.
    best = max(_SEPARATORS.strip(" "), key=fit)
    with_numbers, with_cells = fit(best)
    parted = sum(bool(_NO_DECIMAL_MARK.search(line)) for line in sample if best in line)
    if with_numbers or 2 * parted > len(sample):
        return best
    spaced_numbers, spaced_cells = fit(" ")
    return " " if spaced_numbers or (spaced_cells >= with_cells and spaced_cells > 0.8 * len(sample)) else best


def _rows(source: Source, lines: list[str], separator: str) -> Iterator[Row]:
    # The added line reveals an open quote, which would otherwise silently swallow the rest of the file.
    reader = csv.reader([*lines, "\n"], delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if cells and reader.line_num > len(lines):
                raise csv.Error
            if (row := trimmed_row(line, cells)).cells:
                yield row
            line = reader.line_num + 1
    except csv.Error:
        raise source.error("a quote is opened and never closed", line=line) from None


@dataclass
class Values:
    _table: InputTable
    _columns: dict[str, int]
    _rows: list[Row]
    _numeric: Collection[str]
    _decimal: DecimalMark | None

    def cell(self, row: Row, field: str) -> str:
        """Return the cell, which is empty if the table has no such column."""
        cell = row.cell(self._columns[field]) if field in self._columns else ""
        if cell == UNCALCULATED:
            raise self.error(row, field, "is a formula saved without its value; open and save it in a spreadsheet")
        if FAILED_FORMULA.fullmatch(cell):
            raise self.error(row, field, f"holds a spreadsheet's error, {quoted(cell)}")
        return cell

    def id(self, row: Row, field: str) -> str:
        cell = self.cell(row, field)
        if _GROUPED.fullmatch(cell):
            return "".join(cell.split())
        whole = whole_id(cell)
        return whole if whole != cell and not self._has_dotted_ids else str(unguarded(cell))

    @cached_property
    def _has_dotted_ids(self) -> bool:
        indices = [self._columns[field] for field in _ID_FIELDS if field in self._columns]
        return has_dotted_ids(row.cell(index) for row in self._rows for index in indices)

    def mark(self, row: Row, field: str) -> bool:
        if (marked := parse_yes(cell := self.cell(row, field))) is None:
            raise self.error(row, field, f"must be yes, no or empty, not {quoted(cell)}")
        return marked

    def state(self, row: Row) -> State:
        if is_blank(cell := self.cell(row, "status")):
            return "up"
        if state := state_named(cell):
            return state
        if (marked := parse_yes(cell)) is None and not medium_named(cell):
            self._table.source.assumed("an unknown status means up", [f"{quoted(cell)} ({self._table.where(row)})"])
        return "offline" if marked is False else "up"

    def number(self, row: Row, field: str, cell: str) -> float:
        readings = {"point": float(cell)} if isinstance(cell, StoredNumber) else number_readings(cell)
        if not (values := set(readings.values())):
            raise self.error(row, field, f"must be a number, not {quoted(cell)}")
        if len(values) > 1:
            self._decimal = self._decimal or self._find_decimal_mark(row, field, cell)
            values = {number_readings(cell)[self._decimal]}
        if not math.isfinite(number := values.pop()):
            raise self.error(row, field, f"must be a finite number, not {quoted(cell)}")
        return number

    def _find_decimal_mark(self, row: Row, field: str, cell: str) -> DecimalMark:
        """Decide a cell such as 1,234 by the table's other numbers, or else by its separator."""
        indices = [index for name, index in self._columns.items() if name in self._numeric]
        cells = (other.cell(index) for other in self._rows for index in indices)
        readings = (number_readings(typed) for typed in cells if not isinstance(typed, StoredNumber))
        shown = {mark for reading in readings if len(reading) == 1 for mark in reading}
        if len(shown) == 1:
            return shown.pop()
        mark: DecimalMark = "point" if "." in cell else "comma"
        if not shown and (mark == "point" or self._table.separator == ";"):
            if self._table.separator != ",":
                self._table.source.assumed(f"the {mark} is a decimal mark (see --decimal)", [quoted(cell)])
            return mark
        either = " or ".join(f"{value:g} (--decimal {name})" for name, value in number_readings(cell).items())
        raise self.error(row, field, f"{quoted(cell)} could be {either}")

    def error(self, row: Row, field: str, cause: str) -> InputError:
        node = f" (node {quoted(row.cell(self._columns['id']))})" if "id" in self._columns and field != "id" else ""
        return self._table.error(cause, row, f"column {self._columns[field] + 1}, {field}{node}")
