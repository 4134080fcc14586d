"""Tables that are not simply a header over rows: a row of units, and a matrix."""

import re
from dataclasses import replace

from fairmesh.formats.files.cells import is_blank, is_coordinate, smallest_reading
from fairmesh.formats.readers.tables.headings import parse_heading, parse_link_heading, parse_signal_heading
from fairmesh.formats.readers.tables.table import HEADER_SEARCH_ROWS, InputTable, Row

_SCALE = r"[kcm]?m|met(?:er|re)s?|ft|feet|%|percent|[kmg]?(?:bps|b(?:its?)?/s)"
_NO_SCALE = r"(?:°|(?:decimal )?deg(?:rees?)?\.?|grad|dd|wgs ?84)(?:[ _]?(?:n|e|north|east))?|dbm?|ratio|fraction|0-1"
_UNIT = re.compile(rf"{_SCALE}|({_NO_SCALE})", re.IGNORECASE)
_SCALED = {"lat", "lon", "x", "y", "z", "rate", "capacity", "delivery", "loss", "signal", "snr", "noise"}


def with_units_in_header(table: InputTable) -> InputTable:
    """Read `x` over `km` as the heading `x (km)`. An unknown unit thus makes an unknown heading, and no wrong value."""
    for index, (header, row) in enumerate(zip(table.rows, table.rows[1:HEADER_SEARCH_ROWS], strict=False)):
        if header.coordinate_count:
            break
        cells = {i: cell.strip("[]() ") for i, cell in enumerate(row.cells[: len(header.cells)])}
        units = {i: unit for i, unit in cells.items() if not is_blank(unit) and _takes_a_unit(header.cells[i])}
        if row.coordinate_count or not any(map(_UNIT.fullmatch, units.values())):
            continue
        merged = tuple(_with_unit(cell, units[i]) if i in units else cell for i, cell in enumerate(header.cells))
        table.source.assumed("a row of units belongs to the header", [table.where(row)])
        return replace(table, rows=[*table.rows[:index], Row(header.line, merged), *table.rows[index + 2 :]])
    return table


def _with_unit(heading: str, unit: str) -> str:
    if not (known := _UNIT.fullmatch(unit)):
        return f"{heading} (unknown unit {unit})"
    return heading if known[1] else f"{heading} ({unit})"


def _takes_a_unit(cell: str) -> bool:
    heading = parse_heading(cell) or parse_link_heading(cell) or parse_signal_heading(cell)
    return heading is not None and heading.field.removeprefix("reverse_") in _SCALED


def refuse_a_matrix(table: InputTable) -> None:
    """Its numbers could be marks, deliveries, costs or distances, and its rows would pass for links or positions."""
    rows = [row for row in table.rows if not row.is_comment]
    if len(rows) > 2 and max(len(row.cells) for row in rows) == len(rows) and (_is_labelled(rows) or _is_bare(rows)):
        cause = "is a matrix with a row and a column for each node"
        raise table.error(f"{cause}; list its links one to a row instead, under a header such as from,to,delivery")


def _is_labelled(rows: list[Row]) -> bool:
    names, top = tuple(row.cells[0] for row in rows[1:]), rows[0].cells
    return top == names or (
        top[1:] == names and not is_coordinate(top[0]) and any(map(is_coordinate, rows[1].cells[1:]))
    )


def _is_bare(rows: list[Row]) -> bool:
    """No node has a link to itself, and each link is there in both directions."""
    head = rows[:HEADER_SEARCH_ROWS]
    zeros = {(i, j) for i, row in enumerate(head) for j in range(len(head)) if smallest_reading(row.cell(j)) == 0}
    return len(rows) > 3 and all((i, i) in zeros for i in range(len(head))) and zeros == {(j, i) for i, j in zeros}
