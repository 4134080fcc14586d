"""Which column of a table of nodes holds what: from --columns, from a header, or else from the values."""

from collections.abc import Collection
from dataclasses import dataclass
from statistics import median

from fairmesh.formats.cells import is_blank, is_coordinate, number_readings, parse_degrees, parse_yes
from fairmesh.formats.headings import FIELDS, Heading, parse_heading
from fairmesh.formats.source import Source, examples, quoted
from fairmesh.formats.table import Row, Table
from fairmesh_agent.errors import InputError, suggest

_POSITIONS = (("lat", "lon"), ("x", "y"))
HEADER_SEARCH_ROWS = 50
_SAMPLE_ROWS = 500
_TOTALS = ("total", "totals", "grand total", "sum", "summe", "average")
# Most nodes of a mesh lie within half a degree (55 km) of its middle, and few meshes fit into one metre.
_MAX_SPREAD_DEGREES = 0.5
_MIN_SPREAD_M = 1.0
_SETTLE = "say what the columns hold with --columns, such as id,lat,lon or id,x,y (- skips a column)"


@dataclass(frozen=True)
class Layout:
    columns: dict[str, int]
    """The index of each field's column."""
    metres_per_unit: dict[str, float]
    rows: list[Row]
    """Those below the header."""

    @property
    def position_fields(self) -> tuple[str, str]:
        return next(pair for pair in _POSITIONS if pair[0] in self.columns)


def find_layout(table: Table, columns: str | None) -> Layout:
    source = table.source
    header, rows = _split_header(table)
    if not rows:
        raise source.error("holds no nodes: expected rows of an id with latitude and longitude, or with x and y")
    headings: list[Heading | None]
    if columns:
        headings = _named_headings(source, columns)
    elif header:
        headings = _header_headings(source, header, rows)
    else:
        headings = [Heading(field) if field else None for field in _guess_fields(source, rows)]

    width = max(len(headings), len(header.cells) if header else 0)
    if wide := next((row for row in rows if len(row.cells) > width), None):
        cause = f"has {len(wide.cells)} cells for {width} columns; put quotes around a cell that holds the separator"
        raise source.error(f"{cause}, or name every column with --columns (- skips one)", line=wide.line)
    if header and (unused := [quoted(c) for i, c in enumerate(header.cells) if c and not any(headings[i : i + 1])]):
        source.notice(f"columns that were not used: {examples(unused)}")
    used = [(index, heading) for index, heading in enumerate(headings) if heading]
    return Layout({h.field: index for index, h in used}, {h.field: h.metres_per_unit for _, h in used}, rows)


def _split_header(table: Table) -> tuple[Row | None, list[Row]]:
    """The header, if any, and the rows of nodes. What is neither goes into a notice."""
    rows = table.rows
    top = rows[:HEADER_SEARCH_ROWS]
    start = next((index + 1 for index, row in enumerate(top) if _position_in(_fields_of(row))), None)
    header = rows[start - 1] if start else None
    if header and table.separator == " " and header.cells[0] == "#":
        # As gnuplot and NumPy write a header: the mark is no column.
        header = Row(header.line, header.cells[1:])
    if start is None:
        start = next((index for index, row in enumerate(top) if _could_be_node(row)), len(rows))
        if 0 < start < len(rows) and len(above := rows[start - 1].cells) >= len(rows[start].cells):
            header = None if above[0].startswith("#") else rows[start - 1]
    nodes, skipped = [], []
    for index, row in enumerate(rows):
        is_comment = row.cells[0].startswith("#") and row.coordinate_count < 2
        is_total = row is rows[-1] and row.cells[0].lower().rstrip(":") in _TOTALS
        if index >= start and not (is_comment or is_total) and not (header and row.cells == header.cells):
            nodes.append(row)
        elif not header or row.line != header.line:
            skipped.append(f"line {row.line} ({quoted(table.separator.join(row.cells))})")
    if skipped:
        table.source.notice(f"skipped as titles, comments or totals: {examples(skipped)}")
    return header, nodes


def _could_be_node(row: Row) -> bool:
    """One good coordinate after an id is enough, so that a first node with a typing error is not taken for a title."""
    return row.coordinate_count >= 2 or (len(row.cells) >= 3 and any(map(is_coordinate, row.cells[1:3])))


def _fields_of(row: Row) -> set[str]:
    return {heading.field for heading in map(parse_heading, row.cells) if heading}


def _position_in(fields: Collection[str]) -> tuple[str, str] | None:
    return next((pair for pair in _POSITIONS if pair[0] in fields and pair[1] in fields), None)


def _named_headings(source: Source, columns: str) -> list[Heading | None]:
    headings = []
    for name in (name.strip() for name in columns.split(",")):
        headings.append(heading := parse_heading(name))
        if heading is None and name not in ("", "-"):
            raise source.error(f"unknown column {quoted(name)}; {suggest(name, FIELDS)}", place="--columns")
    fields = [heading.field for heading in headings if heading]
    coordinates = [field for field in fields if any(field in pair for pair in _POSITIONS)]
    if len(set(fields)) < len(fields) or len(coordinates) != 2 or not _position_in(fields):
        raise source.error("name either lat and lon or x and y, and nothing twice", place="--columns")
    return headings


def _header_headings(source: Source, header: Row, rows: list[Row]) -> list[Heading | None]:
    position = _position_in(_fields_of(header))
    if position is None:
        names = examples([quoted(cell) for cell in header.cells])
        cause = f"the header ({names}) names neither latitude and longitude nor x and y; {_SETTLE}"
        raise source.error(cause, line=header.line)
    other_position = {field for pair in _POSITIONS if pair != position for field in pair}
    found = {index: heading for index, heading in enumerate(map(parse_heading, header.cells)) if heading}
    chosen: dict[str, int] = {}
    for index, heading in sorted(found.items(), key=lambda item: item[1].rank):
        if heading.field in other_position:
            continue
        if (first := chosen.setdefault(heading.field, index)) != index and heading.field != "id":
            both = f"{quoted(header.cells[first])} and {quoted(header.cells[index])}"
            raise source.error(f"the columns {both} could both be {heading.field}; {_SETTLE}", line=header.line)

    if position == ("x", "y") and _metres_or_degrees(rows, chosen["x"], chosen["y"]) == "degrees":
        in_degrees = {chosen["x"]: "lon", chosen["y"]: "lat"}
        # A unit in the heading settles it.
        if header.cells[chosen["x"]].lower() == "x":
            names_of = {index: field for field, index in chosen.items()}
            flags = [
                ",".join(n.get(i, "-") for i in range(len(header.cells))) for n in (names_of | in_degrees, names_of)
            ]
            cause = f"x and y look like degrees; if so pass --columns {flags[0]}, and for metres --columns {flags[1]}"
            raise source.error(cause, line=header.line)

    headings = [found[index] if index in chosen.values() else None for index in range(len(header.cells))]
    if "id" not in chosen and (spare := _column_of_ids(rows, set(range(len(headings))) - set(found))) is not None:
        source.notice(
            f"no column is called id or name, so column {spare + 1} ({quoted(header.cells[spare])}) is the id"
        )
        headings[spare] = Heading("id")
    return headings


def _column_of_ids(rows: list[Row], candidates: set[int]) -> int | None:
    """The first column in which every row has a value of its own."""
    for index in sorted(candidates):
        if len({row.cell(index) for row in rows} - {""}) == len(rows):
            return index
    return None


def _guess_fields(source: Source, rows: list[Row]) -> list[str | None]:
    """The usual order: an id, two coordinates, then a height or a gateway mark. None for an empty column."""
    sample = [row for row in rows if row.coordinate_count >= 2][:_SAMPLE_ROWS] or rows[:1]
    width = max(len(row.cells) for row in sample)
    filled = [index for index in range(width) if any(row.cell(index) for row in sample)]

    def ambiguous(cause: str) -> InputError:
        return source.error(f"there is no header, and {cause}; add one, or {_SETTLE}", line=sample[0].line)

    def cells(index: int) -> list[str]:
        return [row.cell(index) for row in sample if not is_blank(row.cell(index))]

    if not 2 <= len(filled) <= 4:
        raise ambiguous(f"the rows have {len(filled)} columns")
    fields: dict[int, str] = {}
    if len(filled) > 2:
        if all(number_readings(cell) for cell in cells(filled[0])) and not all(map(str.isdigit, cells(filled[0]))):
            raise ambiguous("the first column could be an id or a coordinate")
        fields[filled.pop(0)] = "id"
    first, second, *rest = filled
    if not all(any(map(is_coordinate, cells(index))) for index in (first, second)):
        raise ambiguous(f"columns {first + 1} and {second + 1} do not both hold numbers")
    unit = _metres_or_degrees(sample, first, second)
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
    source.notice(f"has no header, so its columns were read as {order} ({unit}); if that is wrong, pass --columns")
    return [fields.get(index) for index in range(width)]


def _degree_order(first_column: list[str]) -> tuple[str, str]:
    """Latitude first, as maps have it, unless the first column cannot be one."""
    latitudes = [parse_degrees(cell, "NS") for cell in first_column]
    fitting = sum(degrees is not None and abs(degrees) <= 90 for degrees in latitudes)
    return ("lat", "lon") if 2 * fitting >= len(latitudes) else ("lon", "lat")


def _metres_or_degrees(rows: list[Row], first: int, second: int) -> str | None:
    """Judged by medians, so that a stray node does not decide. None where the values could be either."""
    pairs = [(row.cell(first), row.cell(second)) for row in rows[:_SAMPLE_ROWS]]
    angles = [(parse_degrees(a), parse_degrees(b)) for a, b in pairs]
    points = [(a, b) for a, b in angles if a is not None and b is not None]
    if not points:
        return "metres"
    middle = [median(axis) for axis in zip(*points, strict=True)]
    spread = median(max(abs(a - middle[0]), abs(b - middle[1])) for a, b in points)
    decimals = max(len(cell.replace(",", ".").partition(".")[2]) for pair in pairs for cell in pair)
    if min(map(abs, middle)) > 90 or max(map(abs, middle)) > 180:
        return "metres"
    if spread <= _MAX_SPREAD_DEGREES and decimals >= 3 and max(map(abs, middle)) > 1:
        return "degrees"
    if any("°" in cell for cell in pairs[0]):
        return "degrees"
    if max(abs(value) for point in points for value in point) > 180 or (spread >= _MIN_SPREAD_M and decimals <= 3):
        return "metres"
    return None
