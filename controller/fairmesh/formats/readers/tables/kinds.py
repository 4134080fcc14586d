"""Decide which tables hold nodes and which hold links, and read them."""

from typing import NamedTuple

from fairmesh.formats.files.remarks import Part, examples, quoted
from fairmesh.formats.readers import FoundMesh, Hints
from fairmesh.formats.readers.tables.link_columns import (
    fits_link_columns,
    index_of_link_header,
    looks_like_links,
    starts_with_an_end,
)
from fairmesh.formats.readers.tables.links import LinkRows
from fairmesh.formats.readers.tables.nodes import fits_named_columns, names_a_position, names_an_id, read_nodes
from fairmesh.formats.readers.tables.shapes import refuse_a_matrix, with_units_in_header
from fairmesh.formats.readers.tables.table import SAMPLE_ROWS, InputTable

_BY_HEADER, _BY_FLAG, _BY_VALUES, _BY_DEFAULT = 3, 2, 1, 0


class _Verdict(NamedTuple):
    part: Part
    certainty: int


def read_tables(tables: list[InputTable], hints: Hints) -> FoundMesh:
    """Read one table of nodes, one of links, or both. Sheets that the user named are all read."""
    if len(tables) == 1 and not (hints.columns or hints.link_columns):
        refuse_a_matrix(tables[0])
    tables = [with_units_in_header(table) for table in tables]
    verdicts = [_judge(table, hints) for table in tables]
    chosen: dict[Part, list[InputTable]] = {}
    for part in ("nodes", "links"):
        certainties = [verdict.certainty for verdict in verdicts if verdict.part == part]
        needed = _BY_DEFAULT if hints.sheet or len(tables) == 1 else max([_BY_VALUES, *certainties])
        chosen[part] = [t for t, v in zip(tables, verdicts, strict=True) if v.part == part and v.certainty >= needed]
        if len(chosen[part]) > 1 and not hints.sheet:
            cause = (
                f"the sheets {_names(chosen[part])} all hold {part}; name those to read with --sheet, parted by commas"
            )
            raise tables[0].source.error(cause)

    read = {table.sheet for part in chosen.values() for table in part}
    if not read:
        raise tables[0].source.error(f"no sheet holds nodes or links ({_names(tables)}); name one with --sheet")
    unread = [quoted(table.sheet or "") for table in tables if table.sheet not in read]
    tables[0].source.skipped("sheets that were not taken for nodes or links (see --sheet)", unread)
    nodes = [node for table in chosen["nodes"] for node in read_nodes(table, hints)]
    links = [link for table in chosen["links"] for link in LinkRows(table, hints).links()]
    # A table's x and y were judged with their headings.
    return FoundMesh(nodes, links if chosen["links"] else None, lists_nodes=bool(chosen["nodes"]), in_metres=True)


def _judge(table: InputTable, hints: Hints) -> _Verdict:
    names_ends = index_of_link_header(table) is not None
    # A survey of links may say where each was measured.
    if names_a_position(table) and not (names_ends and not names_an_id(table) and looks_like_links(table)):
        return _Verdict("nodes", _BY_HEADER)
    if names_ends:
        return _Verdict("links", _BY_HEADER)
    if hints.link_columns and fits_link_columns(table, hints.link_columns):
        return _Verdict("links", _BY_FLAG)
    if hints.columns and fits_named_columns(table, hints.columns):
        return _Verdict("nodes", _BY_FLAG)
    if looks_like_links(table):
        return _Verdict("links", _BY_VALUES)
    if starts_with_an_end(table) and not names_an_id(table):
        return _Verdict("links", _BY_DEFAULT)
    sample = table.rows[:SAMPLE_ROWS]
    placed = 2 * sum(row.coordinate_count >= 2 for row in sample) > len(sample)
    return _Verdict("nodes", _BY_VALUES if placed or names_an_id(table) else _BY_DEFAULT)


def _names(tables: list[InputTable]) -> str:
    return examples([quoted(table.sheet or "") for table in tables])
