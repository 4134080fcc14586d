"""Which column of a table of links holds what: from --link-columns, from a header, or else from the values."""

from dataclasses import dataclass

from fairmesh.formats.files.source import quoted, shortened
from fairmesh.formats.readers.tables.link_guess import Columns, first_row_of_data
from fairmesh.formats.readers.tables.link_headings import LinkHeading, named_headings, parse_link_heading
from fairmesh.formats.readers.tables.table import HEADER_SEARCH_ROWS, SAMPLE_ROWS, Row, Table
from fairmesh_agent.common.errors import InputError

_ENDS = ("from", "to")


@dataclass(frozen=True)
class LinkLayout:
    columns: dict[str, int]
    headings: dict[str, LinkHeading]
    rows: list[Row]


def find_link_layout(table: Table, link_columns: str | None) -> LinkLayout:
    header, start = _find_header(table)
    rows = table.body(start, header)
    if link_columns:
        named = named_headings(table, link_columns)
        found = {index: heading for index, heading in enumerate(named) if heading}
        table.check_width(rows, max(len(named), len(header.cells) if header else 0), "--link-columns")
    elif header:
        found = _header_headings(table, header, rows)
        table.check_width(rows, len(header.cells), "--link-columns")
    else:
        found = _guessed_headings(table, rows)
    if not link_columns:
        found |= _condition(table, rows, found)
    table.tell_unused(header, found, rows)
    return LinkLayout({h.field: index for index, h in found.items()}, {h.field: h for h in found.values()}, rows)


def names_two_ends(table: Table) -> bool:
    return _index_of_header(table) is not None


def fits_link_columns(table: Table, link_columns: str) -> bool:
    """Whether --link-columns can be meant for this table, rather than for one of nodes that is read with it."""
    fields = [heading and heading.field for heading in named_headings(table, link_columns)]
    first, second = sorted(fields.index(end) for end in _ENDS)
    columns = _columns_of(table)
    return columns.can_be_ends(first, second) and (first > 0 or columns.signs_of_links(first, second) > 0)


def looks_like_links(table: Table) -> bool:
    columns = _columns_of(table)
    return any(columns.signs_of_links(*ends) >= 2 for ends in columns.likeliest_ends())


def _columns_of(table: Table) -> Columns:
    return Columns([row for row in table.rows[first_row_of_data(table) :] if not row.is_comment])


def _index_of_header(table: Table) -> int | None:
    for index, row in enumerate(table.rows[:HEADER_SEARCH_ROWS]):
        headings = {h.field: cell for cell in row.cells[:SAMPLE_ROWS] if (h := parse_link_heading(cell))}
        if not all(end in headings for end in _ENDS) or row.coordinate_count:
            continue
        # A header may say a,b or node1,node2, and so may the first of the links. A node's name comes up again.
        others = (other for other in table.rows[:SAMPLE_ROWS] if other.cells != row.cells)
        if not any(headings[end] in other.cells for other in others for end in _ENDS):
            return index
        if headings.keys() - {*_ENDS, "status"}:
            return index
    return None


def _find_header(table: Table) -> tuple[Row | None, int]:
    if (index := _index_of_header(table)) is not None:
        return table.header_at(index), index + 1
    start = first_row_of_data(table)
    if 0 < start < len(table.rows):
        above = table.rows[start - 1]
        if len(above.cells) >= len(table.rows[start].cells) and not above.is_comment:
            return above, start
    return None, start


def _header_headings(table: Table, header: Row, rows: list[Row]) -> dict[int, LinkHeading]:
    found = {index: heading for index, heading in enumerate(map(parse_link_heading, header.cells)) if heading}
    chosen: dict[str, int] = {}
    for index, heading in sorted(found.items(), key=lambda item: item[1].rank):
        first = chosen.setdefault(heading.field, index)
        if first != index and found[first].rank == heading.rank and heading.field not in _ENDS:
            both = f"{quoted(header.cells[first])} and {quoted(header.cells[index])}"
            raise table.error(f"the columns {both} could both be {heading.field}; say with --link-columns", header)
    headings = {index: found[index] for index in chosen.values()}
    if all(end in chosen for end in _ENDS):
        return headings
    ends = _ends(table, Columns(rows), header)
    table.source.assumed("the links' ends were told by their values", [quoted(header.cell(index)) for index in ends])
    others = {index: heading for index, heading in headings.items() if heading.field not in _ENDS}
    return others | {index: LinkHeading(end) for index, end in zip(ends, _ENDS, strict=True)}


def _ends(table: Table, columns: Columns, row: Row) -> tuple[int, int]:
    if len(pairs := columns.likeliest_ends()) != 1:
        cause = "it is unclear which two columns hold the links' ends"
        raise table.error(f"{cause}; name them with --link-columns, such as from,to,delivery (- skips a column)", row)
    return pairs[0]


def _guessed_headings(table: Table, rows: list[Row]) -> dict[int, LinkHeading]:
    columns = Columns(rows)
    ends = _ends(table, columns, rows[0])
    candidates = columns.other_fields(ends)
    fields = dict(zip(ends, _ENDS, strict=True))
    fields |= {candidates[field][0]: field for field in ("type", "status", "rate") if candidates[field]}

    def flag(more: dict[int, str]) -> str:
        return ",".join((fields | more).get(index, "-") for index in range(columns.width))

    def ambiguous(cause: str, *readings: dict[int, str]) -> InputError:
        flags = " or ".join(map(flag, readings))
        return table.error(
            f"there is no header, and {cause}; add one, or pass --link-columns, such as {flags}", rows[0]
        )

    if len(fractions := candidates["delivery"]) > 1:
        one, other = fractions[:2]
        cause = f"columns {one + 1} and {other + 1} could both be the delivery"
        raise ambiguous(cause, {one: "delivery", other: "reverse_delivery"}, {one: "delivery"})
    if fractions:
        fields[fractions[0]] = "delivery"
    elif unclear := [index for index in candidates["number"] if index > ends[0] and index not in fields]:
        readings = ({unclear[0]: name} for name in ("delivery%", "etx", "capacity", "-"))
        raise ambiguous(f"it is unclear what the numbers in column {unclear[0] + 1} are", *readings)

    # Unquoted decimal commas, or a name with a comma in it, make some rows longer than the rest.
    if table.separator == "," and fractions:
        table.check_width(rows, max(len(row.cells) for row in rows[: len(rows) // 2 + 1]), "--link-columns")
    table.source.assumed("with no header, the columns were told by their values (see --link-columns)", [flag({})])
    return {index: LinkHeading(field) for index, field in fields.items()}


def _condition(table: Table, rows: list[Row], found: dict[int, LinkHeading]) -> dict[int, LinkHeading]:
    """The column that tells a link's several deliveries apart, where no rate does."""
    indices = {heading.field: index for index, heading in found.items()}
    if "rate" in indices or not indices.keys() & {"delivery", "loss"}:
        return {}
    columns = Columns(rows)
    index = next((i for i in columns.conditions((indices["from"], indices["to"])) if i not in found), None)
    if index is None:
        return {}
    values = columns.distinct(index)
    names = {i: heading.field + "%" * heading.is_percent for i, heading in found.items()}
    names[index] = "rate:" + "/".join(f"{shortened(value)}=MBPS" for value in values)
    flag = ",".join(names.get(i, "-") for i in range(columns.width))
    table.source.notice(
        f"column {index + 1} holds {len(values)} conditions of measurement, over which each link's delivery is"
        f" averaged; if they stand for bit rates, fill in --link-columns {flag!r}"
    )
    return {index: LinkHeading("condition")}
