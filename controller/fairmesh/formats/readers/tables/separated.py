"""CSV as people save it, split into rows of trimmed cells."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

from fairmesh.formats.files.limits import MAX_SCENARIO_VALUES, MAX_TABLE_LINE_LENGTH, MAX_TABLE_ROWS
from fairmesh.formats.files.source import Source
from fairmesh.formats.readers.tables.table import Row, Table, trimmed_row

# In a tie the comma loses, because it may be a decimal mark.
_SEPARATORS = "\t;|, "
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)
_NO_DECIMAL_MARK = re.compile(r"[\t;|]|(?<!\d),|,(?!\d)")
_SAMPLE_LINES = 100
_SAMPLE_LINE_LENGTH = 2000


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
