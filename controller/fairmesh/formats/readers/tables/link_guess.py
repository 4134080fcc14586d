"""What the columns of a table of links hold, told by their values alone."""

import re
from collections import Counter
from functools import cached_property
from itertools import combinations

from fairmesh.formats.files.cells import is_blank, is_coordinate, number_readings
from fairmesh.formats.readers.tables.link_headings import MEDIA
from fairmesh.formats.readers.tables.table import SAMPLE_ROWS, Row, Table
from fairmesh.formats.readers.tables.values import STATES

_MAX_COLUMNS = 32
_MAX_ROWS = 5_000
_MAX_CONDITIONS = 16
_WIFI_RATES_MBPS = {1, 2, 5.5, 11, 6, 9, 12, 18, 24, 36, 48, 54}
_MEASUREMENT = re.compile(r"-\d.*|[+]?\d*+[.,]\d*[1-9]\d*+(?:[eE][+-]?\d++)?|.*[%°].*")


class Columns:
    """The columns of some rows of data, from all over the table."""

    def __init__(self, rows: list[Row]) -> None:
        self._all_rows = rows
        self._rows = list({row.cells: row for row in rows[:: len(rows) // _MAX_ROWS + 1]}.values())
        width = min(max((len(row.cells) for row in self._rows), default=0), _MAX_COLUMNS)
        self._cells = [[row.cell(index) for row in self._rows] for index in range(width)]
        self._values = [{cell for cell in cells if not is_blank(cell)} for cells in self._cells]
        self.width = width

    def can_be_ends(self, first: int, second: int) -> bool:
        if not {first, second} <= set(self._id_columns):
            return False
        # A grid's x and y share their values too, but are often equal.
        loops = sum(a == b for a, b in zip(self._cells[first], self._cells[second], strict=True))
        return loops <= len(self._rows) / (2 if self._is_text(first) else 5)

    def signs_of_links(self, first: int, second: int) -> int:
        """How many marks of a table of links there are, if these columns are its ends."""
        named = self._is_text(first) and self._is_text(second)
        repeats = len(self._values[0]) <= 0.75 * len(self._rows)
        if not self.can_be_ends(first, second) or (first > 0 and not named and not (repeats and self.width > 3)):
            return 0
        return sum((named, repeats, self._overlap(first, second) > 0, bool(self._fractions((first, second)))))

    def likeliest_ends(self) -> list[tuple[int, int]]:
        """The columns that share most of their values. Several pairs mean that it is open."""
        pairs = [pair for pair in combinations(self._id_columns, 2) if self.can_be_ends(*pair)]
        overlaps = {pair: self._overlap(*pair) for pair in pairs}
        if not (best := max(overlaps.values(), default=0)):
            return pairs[:1] if pairs[:1] == [(0, 1)] else []
        return [pair for pair in pairs if overlaps[pair] >= 0.8 * best]

    def other_fields(self, ends: tuple[int, int]) -> dict[str, list[int]]:
        """For each field, the columns that could hold it."""
        others = [index for index in range(self.width) if index not in ends and self._values[index]]
        words = {index: {cell.lower() for cell in self._values[index]} for index in others}
        conditions = self.conditions(ends)
        return {
            "delivery": self._fractions(ends),
            "type": [index for index in others if words[index] <= {*MEDIA, "other"}],
            "status": [index for index in others if words[index] <= STATES.keys()],
            "rate": [index for index in conditions if self._holds_wifi_rates(index)],
            "number": [index for index in others if index not in conditions and not self._is_text(index)],
        }

    def distinct(self, index: int) -> list[str]:
        return sorted(self._values[index])

    @cached_property
    def _id_columns(self) -> list[int]:
        """Those that are filled, and not with measurements. A row or two may be faulty."""
        faults = [sum(not cell or bool(_MEASUREMENT.fullmatch(cell[:80])) for cell in cells) for cells in self._cells]
        return [index for index, count in enumerate(faults) if count <= len(self._rows) / 10]

    def _is_text(self, index: int) -> bool:
        sample = [cell for cell in self._cells[index][:SAMPLE_ROWS] if not is_blank(cell)]
        return 2 * sum(not is_coordinate(cell) for cell in sample) > len(sample)

    def _overlap(self, first: int, second: int) -> float:
        one, other = self._values[first], self._values[second]
        return len(one & other) / max(len(one | other), 1)

    def _fractions(self, ends: tuple[int, int]) -> list[int]:
        return [index for index in self._fraction_columns if index not in ends]

    @cached_property
    def _fraction_columns(self) -> list[int]:
        return [index for index in range(self.width) if _are_fractions(self.distinct(index))]

    def conditions(self, ends: tuple[int, int]) -> list[int]:
        """Columns of a few values, under each of which the links were measured again."""

        def repeats(*indices: int) -> int:
            return len(self._all_rows) - len({tuple(map(row.cell, indices)) for row in self._all_rows})

        others = [index for index in range(self.width) if index not in (*ends, *self._fractions(ends))]
        few = [index for index in others if 2 <= len(self._values[index]) <= _MAX_CONDITIONS]
        repeated = repeats(*ends) if few else 0
        if repeated < max(len(self._all_rows) / 4, 2):
            return []
        return [index for index in few if repeats(index, *ends) <= repeated / 10]

    def _holds_wifi_rates(self, index: int) -> bool:
        numbers = {_smallest_reading(cell) for cell in self._values[index]}
        # 1 and 2 alone are as likely to number two runs.
        return numbers <= _WIFI_RATES_MBPS and not numbers <= {1, 2}


def first_row_of_data(table: Table) -> int:
    """Above it are titles or a header: rows with none of the numbers and none of the names of the rows below."""
    rows = table.rows[:SAMPLE_ROWS]
    has_numbers = 2 * sum(bool(row.coordinate_count) for row in rows) >= len(rows)
    seen = Counter(cell for row in rows for cell in set(row.cells))
    for index, row in enumerate(rows):
        is_like_data = not has_numbers or row.coordinate_count or any(seen[cell] > 1 for cell in row.cells if cell)
        if len(row.cells) >= 2 and is_like_data and not row.is_comment:
            return index
    return len(rows)


def _smallest_reading(cell: str) -> float | None:
    return min(number_readings(cell).values(), default=None)


def _are_fractions(distinct: list[str]) -> bool:
    cells = distinct[:: len(distinct) // SAMPLE_ROWS + 1]
    if cells and all(cell.endswith("%") for cell in cells):
        return True
    numbers = [_smallest_reading(cell) for cell in cells]
    fitting = [number for number in numbers if number is not None and 0 <= number <= 1]
    return len(fitting) >= 0.9 * len(numbers) and any(0 < number < 1 for number in fitting)
