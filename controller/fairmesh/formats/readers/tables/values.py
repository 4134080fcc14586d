"""The cells of a table's known columns, as ids, numbers, marks and states."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

from fairmesh.formats.files.cells import DecimalMark, is_blank, number_readings, parse_yes
from fairmesh.formats.files.remarks import quoted
from fairmesh.formats.files.spreadsheet import unguarded
from fairmesh.formats.readers import State
from fairmesh.formats.readers.tables.table import FAILED_FORMULA, UNCALCULATED, Row, StoredNumber, Table
from fairmesh_agent.common.errors import InputError

_STATE_WORDS: dict[State, str] = {
    "up": "up online active working ok running operational connected enabled live installed testing aktiv",
    "offline": "down offline inactive dead disabled disconnected dropped removed retired broken inaktiv",
    "planned": "planned plan proposed potential building reserved future projected geplant",
}
STATES = {word: state for state, words in _STATE_WORDS.items() for word in words.split()}
_WHOLE = re.compile(r"(0|[1-9]\d*+)[.,]0++")
# Nobody types these spaces into a name: a spreadsheet has grouped a number's digits.
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:[\u00a0\u202f]\d{3})++")
_FRACTIONAL = re.compile(r"\d++[.,]0*+[1-9]\d*+")
_ID_FIELDS = ("id", "from", "to")


@dataclass
class Values:
    _table: Table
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
        whole = _WHOLE.fullmatch(cell)
        return whole[1] if whole and not self._has_dotted_ids else str(unguarded(cell))

    @cached_property
    def _has_dotted_ids(self) -> bool:
        """Whether ids such as 2.1 occur. If so, the id 2.0 is not just 2 written as a float."""
        indices = [self._columns[field] for field in _ID_FIELDS if field in self._columns]
        return any(_FRACTIONAL.fullmatch(row.cell(index)) for row in self._rows for index in indices)

    def mark(self, row: Row, field: str) -> bool:
        if (marked := parse_yes(cell := self.cell(row, field))) is None:
            raise self.error(row, field, f"must be yes, no or empty, not {quoted(cell)}")
        return marked

    def state(self, row: Row) -> State:
        if is_blank(cell := self.cell(row, "status")):
            return "up"
        if state := STATES.get(cell.lower()):
            return state
        if (marked := parse_yes(cell)) is None:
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
