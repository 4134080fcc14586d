"""Read a table of nodes. Its columns are known from --columns, from a header, or else from the values."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from itertools import pairwise

from fairmesh.formats.files.cells import is_blank, is_coordinate, number_readings, parse_degrees, parse_yes, unguarded
from fairmesh.formats.files.limits import MAX_ENTRIES
from fairmesh.formats.files.remarks import examples, quoted
from fairmesh.formats.readers import FoundNode, Hints
from fairmesh.formats.readers.axes import Guess, doubt_about_xy, guess_unit
from fairmesh.formats.readers.tables.headings import FIELDS, Heading, parse_heading, states_metres
from fairmesh.formats.readers.tables.table import HEADER_SEARCH_ROWS, SAMPLE_ROWS, InputTable, Row, Values
from fairmesh.formats.readers.words import is_gateway_role, is_no_name
from fairmesh_agent.common.errors import InputError, suggest

_POSITIONS = (("lat", "lon"), ("x", "y"))
_AXES = {"lat", "lon", "x", "y"}
_FIRST_WINS = ("label", "status", "role")
_ADVICE = "say what the columns hold with --columns, such as id,lat,lon or id,x,y (- skips a column)"
_ANGLES = {"lat": ("latitude", "NS", 90), "lon": ("longitude", "EW", 180)}
_LENGTHS = ("x", "y", "z")
_SCENARIO_FIELDS = ("radios", "weight", "demand_mbps", "uplink_mbps")
_ADDRESS = re.compile(r"[^\s,;|]+")


@dataclass(frozen=True)
class _NodeLayout:
    columns: dict[str, int]
    """The index of each field's column."""
    metres_per_unit: dict[str, float]
    alias_columns: list[int]
    rows: list[Row]
    """The rows below the header."""


def _find_layout(table: InputTable, columns: str | None) -> _NodeLayout:
    header, start = _find_header(table)
    if not (rows := table.body(start, header)):
        raise table.error("holds no nodes: expected rows of an id with latitude and longitude, or with x and y")
    if columns:
        headings = _named_headings(table, columns)
    elif header:
        headings = _header_headings(table, header, rows)
    else:
        headings = _guessed_headings(table, rows)

    table.check_width(rows, max(len(headings), len(header.cells) if header else 0), "--columns")
    used = {index: heading for index, heading in enumerate(headings) if heading}
    table.tell_unused(header, used, rows)
    return _NodeLayout(
        {heading.field: index for index, heading in used.items()},
        {heading.field: heading.metres_per_unit for heading in used.values()},
        [index for index, heading in used.items() if heading.field == "alias"],
        rows,
    )


def names_a_position(table: InputTable) -> bool:
    return any(_position_in(_fields_of(row)) for row in table.rows[:HEADER_SEARCH_ROWS])


def names_an_id(table: InputTable) -> bool:
    header, _ = _find_header(table)
    return header is not None and "id" in _fields_of(header)


def fits_named_columns(table: InputTable, columns: str) -> bool:
    """Whether --columns can be meant for this table, rather than for one of links that is read with it."""
    headings = _named_headings(table, columns)
    axes = [index for index, h in enumerate(headings) if h and h.field in _AXES]
    sample = table.rows[:SAMPLE_ROWS]
    fitting = sum(len(r.cells) <= len(headings) and all(is_coordinate(r.cell(i)) for i in axes) for r in sample)
    return 2 * fitting >= len(sample)


def _find_header(table: InputTable) -> tuple[Row | None, int]:
    """The header, if any, and the index of the first row of nodes."""
    rows = table.rows
    top = rows[:HEADER_SEARCH_ROWS]
    fields = [_fields_of(row) for row in top]
    named = [index for index, found in enumerate(fields) if _position_in(found)]
    first_node = next((index for index, row in enumerate(top) if _could_be_node(row)), len(rows))
    # A list of nodes with no positions, which a table of links completes.
    named = named or [i for i, found in enumerate(fields[:first_node]) if "id" in found and len(found) > 1]
    if not named and first_node == len(rows):
        named = [index for index, found in enumerate(fields) if "id" in found]
    if named:
        return table.header_at(named[0]), named[0] + 1
    if 0 < first_node < len(rows):
        above = rows[first_node - 1]
        if len(above.cells) >= len(rows[first_node].cells) and not above.cells[0].startswith("#"):
            return above, first_node
    return None, first_node


def _could_be_node(row: Row) -> bool:
    """One good coordinate after an id is enough, so that a first node with a typing error is not taken for a title."""
    return row.coordinate_count >= 2 or (len(row.cells) >= 3 and any(map(is_coordinate, row.cells[1:3])))


def _fields_of(row: Row) -> set[str]:
    return {heading.field for heading in map(parse_heading, row.cells) if heading}


def _position_in(fields: Collection[str]) -> tuple[str, str] | None:
    return next((pair for pair in _POSITIONS if pair[0] in fields and pair[1] in fields), None)


def _named_headings(table: InputTable, columns: str) -> list[Heading | None]:
    headings = []
    for name in (name.strip() for name in columns.split(",")):
        headings.append(heading := parse_heading(name))
        if heading is None and name not in ("", "-"):
            raise table.error(f"unknown column {quoted(name)}; {suggest(name, FIELDS)}", place="--columns")
    fields = [heading.field for heading in headings if heading and heading.field != "alias"]
    coordinates = [field for field in fields if field in _AXES]
    placed = len(coordinates) == 2 and _position_in(fields)
    if len(set(fields)) < len(fields) or not (placed or (not coordinates and "id" in fields)):
        raise table.error("name either lat and lon or x and y, and nothing twice", place="--columns")
    return headings


def _header_position(table: InputTable, header: Row, rows: list[Row], found: dict[int, Heading]) -> tuple[str, ...]:
    """The fields that give the position. There are none in a table that only lists its nodes."""
    columns = {heading.field: index for index, heading in found.items()}
    if pairs := [pair for pair in _POSITIONS if set(pair) <= columns.keys()]:
        return max(pairs, key=lambda pair: any(not is_blank(row.cell(columns[pair[0]])) for row in rows))
    unknown = [index for index in range(len(header.cells)) if index not in found]
    numeric = [index for index in unknown if any(is_coordinate(row.cell(index)) for row in rows[:SAMPLE_ROWS])]
    if "id" not in columns or len(numeric) >= 2 or _AXES & columns.keys():
        names = examples([quoted(cell) for cell in header.cells])
        cause = f"the header ({names}) names neither latitude and longitude nor x and y; {_ADVICE}"
        raise table.error(f"{cause}, or for links with --link-columns", header)
    return ()


def _header_headings(table: InputTable, header: Row, rows: list[Row]) -> list[Heading | None]:
    found = {index: heading for index, heading in enumerate(map(parse_heading, header.cells)) if heading}
    position = _header_position(table, header, rows, found)
    other_position = _AXES - set(position)
    headings: list[Heading | None] = [None] * len(header.cells)
    chosen: dict[str, int] = {}
    for index, first_meaning in _by_precedence(found, rows):
        heading = first_meaning.beside_the_id() if first_meaning.field == "id" and "id" in chosen else first_meaning
        if heading is None or heading.field in other_position:
            continue
        if (first := chosen.setdefault(heading.field, index)) == index or heading.field == "alias":
            headings[index] = heading
        elif heading.field not in _FIRST_WINS:
            both = f"{quoted(header.cells[first])} and {quoted(header.cells[index])}"
            raise table.error(f"the columns {both} could both be {heading.field}; {_ADVICE}", header)

    spares = {index for index in range(len(headings)) if index not in found or found[index].field in ("alias", "label")}
    if "id" not in chosen and (spare := _column_of_ids(rows, spares)) is not None:
        kind = "no column is called id or name, so another is the id"
        table.source.assumed(kind, [f"column {spare + 1} ({quoted(header.cells[spare])})"])
        headings[spare] = Heading("id")
    elif "id" in chosen and (other := found[chosen["id"]].beside_the_id()):
        # Testbeds know the MAC addresses of only some nodes. A name gives way only to an address.
        is_mac = other.field == "alias"
        placed = [row for row in rows if any(is_coordinate(row.cell(chosen[axis])) for axis in position)]
        listed = list({row.cells: row for row in placed or rows}.values())
        spares = spares if is_mac else {index for index, h in enumerate(headings) if h and h.field == "alias"}
        has_gaps = any(is_no_name(row.cell(chosen["id"])) for row in (rows if is_mac else placed))
        if has_gaps and (spare := _column_of_ids(listed, spares)) is not None:
            kind = f"the column {quoted(header.cells[chosen['id']])} has gaps, so another is the id"
            table.source.assumed(kind, [f"column {spare + 1} ({quoted(header.cells[spare])})"])
            headings[spare], headings[chosen["id"]] = Heading("id"), other

    if position == ("x", "y") and not states_metres(header.cells[chosen["x"]]):
        names = {index: heading.field for index, heading in enumerate(headings) if heading}
        names |= {chosen["x"]: "{0}", chosen["y"]: "{1}"}
        columns = ",".join(names.get(index, "-") for index in range(len(header.cells)))
        if cause := doubt_about_xy(table.source, _unit(rows, chosen["x"], chosen["y"]), columns):
            raise table.error(cause, header)
    return headings


def _by_precedence(found: dict[int, Heading], rows: list[Row]) -> list[tuple[int, Heading]]:
    """Many nodes may keep their firmware's default name, so a MAC address that tells more of them apart comes first."""
    ranked = sorted(found.items(), key=lambda item: item[1].rank)
    ids = [(index, heading.beside_the_id()) for index, heading in ranked if heading.field == "id"]
    mac = next((index for index, other in ids if other == Heading("alias")), None)
    if mac is not None and ids[0][1] == Heading("label") and not any(is_blank(row.cell(mac)) for row in rows):
        names, macs = ({row.cell(index) for row in rows} - {""} for index in (ids[0][0], mac))
        if len(macs) > len(names):
            ranked.sort(key=lambda item: item[0] != mac)
    return ranked


def _column_of_ids(rows: list[Row], candidates: set[int]) -> int | None:
    """Find the first column whose values are all present and distinct."""
    columns = ((index, {row.cell(index) for row in rows}) for index in sorted(candidates))
    return next((index for index, ids in columns if len(ids) == len(rows) and not any(map(is_no_name, ids))), None)


def _guessed_headings(table: InputTable, rows: list[Row]) -> list[Heading | None]:
    """Assume an id, two coordinates, then a height or a gateway mark. An empty column gives None."""
    sample = [row for row in rows if row.coordinate_count >= 2][:SAMPLE_ROWS] or rows[:1]
    width = max(len(row.cells) for row in sample)
    filled = [index for index in range(width) if any(row.cell(index) for row in sample)]

    def ambiguous(cause: str) -> InputError:
        return table.error(f"there is no header, and {cause}; add one, or {_ADVICE}", sample[0])

    def cells(index: int) -> list[str]:
        return [row.cell(index) for row in sample if not is_blank(row.cell(index))]

    if not 2 <= len(filled) <= 4:
        raise ambiguous(f"the rows have {len(filled)} columns (if they are links, see --link-columns)")
    fields: dict[int, str] = {}
    if len(filled) > 2:
        readings = [number_readings(cell).values() for cell in cells(filled[0])]
        whole = all(number.is_integer() for numbers in readings for number in numbers)
        before_degrees = whole and _unit(sample, filled[1], filled[2]).unit == "degrees"
        # 1.0, 2.0, 3.0 number the rows, where 0.0, 4.0, 8.0 may be an x.
        counted = sorted(min(numbers) for numbers in readings if numbers)
        counts_rows = whole and len(counted) > 1 and all(b - a == 1 for a, b in pairwise(counted))
        if all(readings) and not (before_degrees or counts_rows or all(map(str.isdigit, cells(filled[0])))):
            raise ambiguous("the first column could be an id or a coordinate")
        if len(set(cells(filled[0]))) <= 2 < len({row.cells for row in sample}) / 2:
            raise ambiguous(
                "the first column repeats too often to be an id (if the rows are links, see --link-columns)"
            )
        fields[filled.pop(0)] = "id"
    first, second, *rest = filled
    if not all(any(map(is_coordinate, cells(index))) for index in (first, second)):
        raise ambiguous(f"columns {first + 1} and {second + 1} do not both hold numbers")
    unit = _unit(sample, first, second).unit
    if unit is None:
        raise ambiguous("the positions could be degrees or metres")
    fields[first], fields[second] = ("x", "y") if unit == "metres" else _degree_order(cells(first))
    for index in rest:
        marks = all(parse_yes(cell) is not None for cell in cells(index))
        numbers = all(number_readings(cell) for cell in cells(index))
        if marks == numbers and not (numbers and not any(map(parse_yes, cells(index)))):
            raise ambiguous(f"it is unclear what column {index + 1} holds")
        fields[index] = "z" if numbers else "gateway"

    order = ",".join(fields.get(index, "-") for index in range(width))
    table.source.assumed("with no header, the columns were told by their values (see --columns)", [f"{order} ({unit})"])
    return [Heading(fields[index]) if index in fields else None for index in range(width)]


def _degree_order(first_column: list[str]) -> tuple[str, str]:
    """Latitude first, as maps have it, unless the first column cannot be one."""
    latitudes = [parse_degrees(cell, "NS") for cell in first_column]
    fitting = sum(degrees is not None and abs(degrees) <= 90 for degrees in latitudes)
    return ("lat", "lon") if 2 * fitting >= len(latitudes) else ("lon", "lat")


def _unit(rows: list[Row], first: int, second: int) -> Guess:
    return guess_unit([(row.cell(first), row.cell(second)) for row in rows if not is_blank(row.cell(first))])


def read_nodes(table: InputTable, hints: Hints) -> list[FoundNode]:
    if len(table.rows) > MAX_ENTRIES["nodes"] + HEADER_SEARCH_ROWS:
        raise table.error(f"has {len(table.rows):,} rows, and the limit is {MAX_ENTRIES['nodes']:,} nodes")
    layout = _find_layout(table, hints.columns)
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
            raise table.error(f"the id is empty in column {layout.columns['id'] + 1}; fill it in, or {_ADVICE}", row)
    return nodes


def _node(node_id: str, where: str, row: Row, layout: _NodeLayout, values: Values) -> FoundNode:
    node = FoundNode(node_id, where, state=values.state(row))
    node.gateway = values.mark(row, "gateway") or is_gateway_role(values.cell(row, "role"))
    addresses = (address for index in layout.alias_columns for address in _ADDRESS.findall(row.cell(index)))
    node.aliases = tuple(unguarded(address) for address in addresses if not is_blank(address))
    for field in layout.columns:
        if (is_no_name if field == "label" else is_blank)(cell := values.cell(row, field)):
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
