"""A table with a row for each node."""

import re

from fairmesh.formats.files.cells import is_blank, parse_degrees
from fairmesh.formats.files.limits import MAX_ENTRIES
from fairmesh.formats.files.source import quoted
from fairmesh.formats.files.spreadsheet import unguarded
from fairmesh.formats.importing.found import FoundNode
from fairmesh.formats.readers import Hints
from fairmesh.formats.readers.tables.node_columns import Layout, find_layout
from fairmesh.formats.readers.tables.table import HEADER_SEARCH_ROWS, Row, Table
from fairmesh.formats.readers.tables.values import Values

_ANGLES = {"lat": ("latitude", "NS", 90), "lon": ("longitude", "EW", 180)}
_LENGTHS = ("x", "y", "z")
_SCENARIO_FIELDS = ("radios", "weight", "demand_mbps", "uplink_mbps")
_ADDRESS = re.compile(r"[^\s,;|]+")


def read_nodes(table: Table, hints: Hints) -> list[FoundNode]:
    if len(table.rows) > MAX_ENTRIES["nodes"] + HEADER_SEARCH_ROWS:
        raise table.error(f"has {len(table.rows):,} rows, and the limit is {MAX_ENTRIES['nodes']:,} nodes")
    layout = find_layout(table, hints.columns)
    values = Values(table, layout.columns, layout.rows, (*_ANGLES, *_LENGTHS, *_SCENARIO_FIELDS), hints.decimal)
    if "id" not in layout.columns:
        table.source.assumed("with no column of ids, the nodes are numbered", [f"1 to {len(layout.rows)}"])
    nodes = []
    for number, row in enumerate(layout.rows, 1):
        node_id = values.id(row, "id") if "id" in layout.columns else str(number)
        node = _node(node_id, table.where(row), row, layout, values)
        if node_id:
            nodes.append(node)
        elif (node.lat, node.lon, node.x, node.y) == (None,) * 4:
            table.source.skipped("rows with neither an id nor a position", [node.where], of="nodes")
        else:
            raise table.error("the id is empty", row)
    return nodes


def _node(node_id: str, where: str, row: Row, layout: Layout, values: Values) -> FoundNode:
    node = FoundNode(node_id, where, state=values.state(row))
    node.gateway = values.mark(row, "gateway") or values.cell(row, "role").lower() in ("gateway", "gw")
    addresses = (address for index in layout.alias_columns for address in _ADDRESS.findall(row.cell(index)))
    node.aliases = tuple(unguarded(address) for address in addresses if not is_blank(address))
    for field in layout.columns:
        if is_blank(cell := values.cell(row, field)):
            continue
        if field == "label":
            node.label = str(unguarded(cell))
        elif field in _ANGLES:
            setattr(node, field, _degrees(row, field, values))
        elif field in _LENGTHS:
            setattr(node, field, values.number(row, field, cell) * layout.metres_per_unit[field])
        elif field in _SCENARIO_FIELDS:
            number = values.number(row, field, cell)
            node.fields[field] = int(number) if field == "radios" and number.is_integer() else number
    return node


def _degrees(row: Row, field: str, values: Values) -> float:
    noun, hemispheres, limit = _ANGLES[field]
    cell = values.cell(row, field)
    if (degrees := parse_degrees(cell, hemispheres)) is None:
        raise values.error(row, field, f"{quoted(cell)} is no {noun} in degrees")
    if abs(degrees) > limit:
        hint = "if the columns are swapped or in metres, name them with --columns"
        raise values.error(row, field, f"{quoted(cell)} is no {noun}, which lies within ±{limit}; {hint}")
    return degrees
