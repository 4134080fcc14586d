"""CSV as people save it, split into rows of trimmed cells."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from fairmesh.formats.cells import is_coordinate
from fairmesh.formats.limits import MAX_SCENARIO_VALUES, MAX_TABLE_LINE_LENGTH, MAX_TABLE_ROWS
from fairmesh.formats.source import Source

# In a tie the comma loses, because it may be a decimal mark.
_SEPARATORS = "\t;|, "
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)
_PADDING = re.compile(r"^[\s\ufeff\u200b]+|(?<![\s\ufeff\u200b])[\s\ufeff\u200b]+$")
_SAMPLE_LINES = 100
_SAMPLE_LINE_LENGTH = 2000
_SAMPLE_CELLS = 100


class Row(NamedTuple):
    line: int
    cells: tuple[str, ...]
    """Without the empty ones at the row's end."""

    def cell(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""

    @property
    def coordinate_count(self) -> int:
        return sum(map(is_coordinate, self.cells[:_SAMPLE_CELLS]))


@dataclass(frozen=True)
class Table:
    source: Source
    rows: list[Row]
    """Without the empty ones."""
    separator: str


def read_csv(source: Source) -> Table:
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
    return Table(source, list(_rows(source, lines, separator)), separator)


def _likeliest_separator(lines: list[str]) -> str:
    sample = list(
        islice((line[:_SAMPLE_LINE_LENGTH] for line in lines if line.strip(_SEPARATORS + "\n")), _SAMPLE_LINES)
    )

    def fit(separator: str) -> tuple[int, int]:
        rows = [_row(0, next(csv.reader([line], delimiter=separator, skipinitialspace=True))) for line in sample]
        return sum(row.coordinate_count >= 2 for row in rows), sum(len(row.cells) >= 2 for row in rows)

    # Spaces also pad the other separators and stand in names, so they count only where nothing else gives numbers.
    best = max(_SEPARATORS.strip(" "), key=fit)
    return " " if not fit(best)[0] and fit(" ")[0] else best


def _rows(source: Source, lines: list[str], separator: str) -> Iterator[Row]:
    # The line that is added shows an open quote, which would otherwise swallow the rest of the file in silence.
    reader = csv.reader([*lines, "\n"], delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if cells and reader.line_num > len(lines):
                raise csv.Error
            if (row := _row(line, cells)).cells:
                yield row
            line = reader.line_num + 1
    except csv.Error:
        raise source.error("a quote is opened and never closed", line=line) from None


def _row(line: int, cells: Iterable[str]) -> Row:
    trimmed = [cell.strip() if cell.isascii() else _PADDING.sub("", cell) for cell in cells]
    while trimmed and not trimmed[-1]:
        trimmed.pop()
    return Row(line, tuple(trimmed))
