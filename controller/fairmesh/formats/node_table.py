"""A table with a row for each node, as a scenario document."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from fairmesh.formats.cells import DecimalMark, is_blank, number_readings, parse_degrees, parse_yes
from fairmesh.formats.columns import HEADER_SEARCH_ROWS, find_layout
from fairmesh.formats.document import Document
from fairmesh.formats.limits import MAX_ENTRIES
from fairmesh.formats.projection import place_nodes
from fairmesh.formats.source import examples, quoted
from fairmesh.formats.table import Row, Table
from fairmesh_agent.errors import InputError

_ANGLES = {"lat": ("latitude", "NS", 90), "lon": ("longitude", "EW", 180)}
_LENGTHS = ("x", "y", "z")


def read_node_table(table: Table, columns: str | None, decimal: DecimalMark | None) -> Document:
    source = table.source
    reader = _RowReader(table, columns, decimal)
    if "id" not in reader.layout.columns:
        source.notice("has no column of ids, so the nodes are numbered from 1")
    nodes: dict[str, dict[str, Any]] = {}
    lines: dict[str, int] = {}
    unplaced, repeated = [], []
    for number, row in enumerate(reader.layout.rows, 1):
        node_id = reader.cell(row, "id") if "id" in reader.layout.columns else str(number)
        if all(is_blank(reader.cell(row, field)) for field in reader.layout.position_fields):
            unplaced.append(node_id or f"line {row.line}")
            continue
        if not node_id:
            raise source.error("the id is empty", line=row.line)
        node = reader.node(row, node_id)
        if node_id not in nodes:
            nodes[node_id], lines[node_id] = node, row.line
        elif nodes[node_id] == node:
            repeated.append(f"{quoted(node_id)} (line {row.line})")
        else:
            cause = f"duplicate id {quoted(node_id)}: line {lines[node_id]} has it too, with other values"
            raise source.error(cause, line=row.line)
    if not nodes:
        raise source.error("no row has a position")
    source.leave_out(unplaced, "for want of a position")
    if repeated:
        source.notice(f"listed again with the same values, and counted once: {examples(repeated)}")

    placed = place_nodes(source, list(nodes.values())) if "lat" in reader.layout.columns else list(nodes.values())
    if groups := _at_one_spot(placed):
        source.notice(f"at one spot, and kept as separate nodes: {examples(groups)}")
    return Document(source, {"nodes": placed}, lambda path: lines[placed[int(path[1])]["id"]] if path[1:] else None)


def _at_one_spot(nodes: Iterable[dict[str, Any]]) -> list[str]:
    ids_at = defaultdict(list)
    for node in nodes:
        ids_at[tuple(node.get(axis, 0) for axis in _LENGTHS)].append(quoted(node["id"]))
    return [f"({examples(ids)})" for ids in ids_at.values() if len(ids) > 1]


class _RowReader:
    def __init__(self, table: Table, columns: str | None, decimal: DecimalMark | None) -> None:
        self._table = table
        if len(table.rows) > MAX_ENTRIES["nodes"] + HEADER_SEARCH_ROWS:
            raise table.source.error(f"has {len(table.rows):,} rows, and the limit is {MAX_ENTRIES['nodes']:,} nodes")
        self.layout = find_layout(table, columns)
        self._decimal = decimal

    def cell(self, row: Row, field: str) -> str:
        return row.cell(self.layout.columns[field])

    def node(self, row: Row, node_id: str) -> dict[str, Any]:
        node: dict[str, Any] = {"id": node_id}
        for field in self.layout.columns:
            cell = self.cell(row, field)
            if is_blank(cell) and field in self.layout.position_fields:
                raise self._error(row, field, "has no value, and the other half of the position has one")
            if field != "id" and not is_blank(cell):
                node[field] = self._value(row, field, cell)
        return node

    def _value(self, row: Row, field: str, cell: str) -> float | bool:
        if field == "gateway":
            if (marked := parse_yes(cell)) is None:
                raise self._error(row, field, f"must be yes, no or empty, not {quoted(cell)}")
            return marked
        if field in _ANGLES:
            noun, hemispheres, limit = _ANGLES[field]
            if (degrees := parse_degrees(cell, hemispheres)) is None:
                raise self._error(row, field, f"{quoted(cell)} is no {noun} in degrees")
            if abs(degrees) > limit:
                hint = "if the columns are swapped or in metres, name them with --columns"
                raise self._error(row, field, f"{quoted(cell)} is no {noun}, which lies within ±{limit}; {hint}")
            return degrees
        number = self._number(row, field, cell) * (self.layout.metres_per_unit[field] if field in _LENGTHS else 1)
        if not math.isfinite(number):
            raise self._error(row, field, f"must be a finite number, not {quoted(cell)}")
        return int(number) if field == "radios" and number.is_integer() else number

    def _number(self, row: Row, field: str, cell: str) -> float:
        readings = number_readings(cell)
        values = set(readings.values())
        if not values:
            raise self._error(row, field, f"must be a number, not {quoted(cell)}")
        if len(values) == 1:
            return values.pop()
        self._decimal = self._decimal or self._find_decimal_mark(row, field, cell)
        return readings[self._decimal]

    def _find_decimal_mark(self, row: Row, field: str, cell: str) -> DecimalMark:
        """For a cell such as 1,234: the mark that the table's other numbers show, or else its separator suggests."""
        numeric = [field for field in self.layout.columns if field not in ("id", "gateway")]
        readings = (number_readings(self.cell(other, field)) for other in self.layout.rows for field in numeric)
        shown = {mark for reading in readings if len(reading) == 1 for mark in reading}
        if len(shown) == 1:
            return shown.pop()
        mark: DecimalMark = "point" if "." in cell else "comma"
        if not shown and (mark == "point" or self._table.separator == ";"):
            if self._table.separator != ",":
                self._table.source.notice(f"the {mark} in {quoted(cell)} was read as a decimal mark; see --decimal")
            return mark
        either = " or ".join(f"{value:g} (--decimal {name})" for name, value in number_readings(cell).items())
        raise self._error(row, field, f"{quoted(cell)} could be {either}")

    def _error(self, row: Row, field: str, cause: str) -> InputError:
        node = f" (node {quoted(self.cell(row, 'id'))})" if "id" in self.layout.columns else ""
        return self._table.source.error(
            cause, line=row.line, place=f"column {self.layout.columns[field] + 1}, {field}{node}"
        )
