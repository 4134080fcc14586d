"""A table of nodes, and a table of links beside it."""

import csv
import io
from collections.abc import Sequence

from fairmesh.formats.exporters import Export, Files
from fairmesh.formats.exporters.names import plain_ids, spelled_out
from fairmesh.formats.exporters.view import OWN_KEY, Properties, view_of
from fairmesh.formats.files.spreadsheet import is_formula, name_cell


def render(export: Export) -> Files:
    view, ids = view_of(export), plain_ids(export)
    nodes = [
        {"id": ids[node.id], **dict(zip(("lon", "lat"), node.lon_lat or (), strict=False)), **node.properties}
        for node in view.nodes
    ]
    links = [{"source": ids[a], "target": ids[b], **properties} for a, b, properties in view.links]
    linked = {frozenset(link[:2]) for link in view.links}
    heard = (pair for pair in export.scenario.hears if frozenset(pair) not in linked)
    links += [{"source": ids[a], "target": ids[b], "interference_only": True} for a, b in heard]
    return {
        export.path: _table(nodes, ["id"]),
        export.beside(".links.csv"): _table(links, ["source", "target"]),
    }


def _table(rows: Sequence[Properties], first_columns: list[str]) -> str:
    columns = [name for name in dict.fromkeys(first_columns + [key for row in rows for key in row]) if name != OWN_KEY]
    columns.sort(key=lambda name: name.startswith("plan_"))
    table = io.StringIO()
    writer = csv.writer(table, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    table.write(",".join(columns) + "\n")
    writer.writerows([_cell(row.get(column), column) for column in columns] for row in rows)
    text = table.getvalue()
    # Without a byte-order mark Excel takes UTF-8 for a local code page; with one, careless scripts miss a heading.
    return text if text.isascii() else f"\ufeff{text}"


def _cell(value: object, column: str) -> object:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, str) and (column != "plan_channels" or is_formula(value)):
        return name_cell(spelled_out(value))
    return value
