"""Rows of trimmed cells, from a text file or a workbook's sheet."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from fairmesh.formats.files.cells import is_coordinate
from fairmesh.formats.files.remarks import quoted
from fairmesh.formats.files.source import Source
from fairmesh_agent.common.errors import InputError

HEADER_SEARCH_ROWS = 50
SAMPLE_ROWS = 500
UNCALCULATED = "#UNCALCULATED!"
"""This marks a formula that was saved without its value."""
FAILED_FORMULA = re.compile(r"#(?:[A-Z/0]{3,12}[!?]|#{2,})")

_PADDING = re.compile(r"^[\s\ufeff\u200b]+|(?<![\s\ufeff\u200b])[\s\ufeff\u200b]+$")
_SAMPLE_CELLS = 100
_TOTALS = ("total", "totals", "grand total", "sum", "summe", "average")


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
class Table:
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
