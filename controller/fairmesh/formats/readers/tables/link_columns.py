"""Find what each column of a link table holds: from --link-columns, from a header, or else from the values."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

from fairmesh.formats.files.cells import is_blank, is_coordinate, smallest_reading
from fairmesh.formats.files.remarks import quoted, shortened
from fairmesh.formats.readers.tables.headings import (
    LinkHeading,
    named_headings,
    parse_heading,
    parse_link_heading,
    parse_signal_heading,
)
from fairmesh.formats.readers.tables.table import HEADER_SEARCH_ROWS, SAMPLE_ROWS, InputTable, Row
from fairmesh.formats.readers.words import MEDIA, STATES
from fairmesh_agent.common.errors import InputError

_MAX_COLUMNS = 32
_MAX_ROWS = 5_000
_MAX_CONDITIONS = 16
_WIFI_RATES_MBPS = {1, 2, 5.5, 11, 6, 9, 12, 18, 24, 36, 48, 54}
_MEASUREMENT = re.compile(r"-\d.*|[+]?\d*+[.,]\d*[1-9]\d*+(?:[eE][+-]?\d++)?|.*[%°].*")
_ENDS = ("from", "to")


class _Columns:
    """The columns of a sample of the rows."""

    def __init__(self, rows: list[Row]) -> None:
        self._all_rows = rows
        self._rows = list({row.cells: row for row in rows[:: len(rows) // _MAX_ROWS + 1]}.values())
        self.width = min(max((len(row.cells) for row in self._rows), default=0), _MAX_COLUMNS)
        self._cells = [[row.cell(index) for row in self._rows] for index in range(self.width)]
        self._values = [{cell for cell in cells if not is_blank(cell)} for cells in self._cells]

    def can_be_ends(self, first: int, second: int) -> bool:
        if not {first, second} <= set(self._id_columns):
            return False
        # A grid's x and y share their values too, but are often equal.
        loops = sum(a == b for a, b in zip(self._cells[first], self._cells[second], strict=True))
        return loops <= len(self._rows) / (2 if self._is_text(first) else 5)

    def link_evidence(self, first: int, second: int) -> int:
        """Count the signs that this is a table of links, if these columns are its ends."""
        named = self._is_text(first) and self._is_text(second)
        repeats = len(self._values[0]) <= 0.75 * len(self._rows)
        if not self.can_be_ends(first, second) or (first > 0 and not named and not (repeats and self.width > 3)):
            return 0
        shared = self._overlap(first, second) > 0
        return sum((named, repeats, shared, bool(self._fractions((first, second))), self._numbers_its_nodes()))

    def _numbers_its_nodes(self) -> bool:
        """Whether the rows are unequal pairs of 0, 1, 2 and so on with none left out, as positions seldom are."""
        if self.width != 2 or len(self._rows) < 2 or any(row.cell(0) == row.cell(1) for row in self._rows):
            return False
        names = self._values[0] | self._values[1]
        return any(names == {str(first + n) for n in range(len(names))} for first in (0, 1))

    def further_neighbours(self, ends: tuple[int, int]) -> list[int]:
        """Columns that only some rows have, and that name nodes as the ends do."""
        names = self._values[ends[0]] | self._values[ends[1]]
        ragged = (index for index in range(max(ends) + 1, self.width) if not all(self._cells[index]))
        return [index for index in ragged if self._is_text(index) and self._values[index] & names]

    def likeliest_ends(self) -> list[tuple[int, int]]:
        """Find the pairs of columns that share most of their values. Several pairs mean that it is ambiguous."""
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

    def levels(self) -> list[int]:
        """Columns that look like power in dBm."""
        numbers = ([smallest_reading(cell) or 0 for cell in values] for values in self._values)
        return [index for index, of in enumerate(numbers) if 2 * sum(-150 < dbm < -5 for dbm in of) > len(of)]

    def distinct(self, index: int) -> list[str]:
        return sorted(self._values[index])

    @cached_property
    def _id_columns(self) -> list[int]:
        """The columns that are filled, and not with measurements. A few rows may be faulty."""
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
        numbers = {smallest_reading(cell) for cell in self._values[index]}
        # 1 and 2 alone are as likely to number two runs.
        return numbers <= _WIFI_RATES_MBPS and not numbers <= {1, 2}


def _first_row_of_data(table: InputTable) -> int:
    """Skip titles and headers, which have no numbers and none of the names in the rows below."""
    rows = table.rows[:SAMPLE_ROWS]
    has_numbers = 2 * sum(bool(row.coordinate_count) for row in rows) >= len(rows)
    seen = Counter(cell for cells in {row.cells for row in rows} for cell in set(cells))
    for index, row in enumerate(rows):
        if len(row.cells) < 2 or row.is_comment:
            continue
        if row.coordinate_count or any(seen[cell] > 1 for cell in row.cells if cell):
            return index
        if not has_numbers and not _reads_as_header(row, rows[index + 1 :]):
            return index
    return len(rows)


def _reads_as_header(row: Row, below: list[Row]) -> bool:
    """Whether it has a heading's word, or a plain word over a column of addresses, media or states."""

    def is_value(cell: str) -> bool:
        return cell.lower() in MEDIA or cell.lower() in STATES or any(map(str.isdigit, cell))

    return bool(below) and any(
        _is_heading(cell) or (len(below) > 1 and all(is_value(other.cell(index)) for other in below))
        for index, cell in enumerate(row.cells[:_MAX_COLUMNS])
        if len(cell) > 1 and not is_value(cell)
    )


def _is_heading(cell: str) -> bool:
    heading = parse_link_heading(cell) or parse_heading(cell)
    return heading is not None and heading.field != "gateway"


def _are_fractions(distinct: list[str]) -> bool:
    cells = distinct[:: len(distinct) // SAMPLE_ROWS + 1]
    if cells and all(cell.endswith("%") for cell in cells):
        return True
    numbers = [smallest_reading(cell) for cell in cells]
    fitting = [number for number in numbers if number is not None and 0 <= number <= 1]
    return len(fitting) >= 0.9 * len(numbers) and any(0 < number < 1 for number in fitting)


@dataclass(frozen=True)
class LinkLayout:
    columns: dict[str, int]
    headings: dict[str, LinkHeading]
    rows: list[Row]


def find_link_layout(table: InputTable, link_columns: str | None, signals: bool) -> LinkLayout:
    header, start = _find_header(table)
    rows = table.body(start, header)
    if link_columns:
        named = named_headings(table, link_columns, signals)
        found = {index: heading for index, heading in enumerate(named) if heading}
        table.check_width(rows, max(len(named), len(header.cells) if header else 0), "--link-columns")
    elif header:
        found = _header_headings(table, header, rows, signals)
        table.check_width(rows, len(header.cells), "--link-columns")
    else:
        found = _guessed_headings(table, rows, signals)
    if not link_columns:
        found |= _condition(table, rows, found)
    table.tell_unused(header, found, rows)
    return LinkLayout({h.field: index for index, h in found.items()}, {h.field: h for h in found.values()}, rows)


def fits_link_columns(table: InputTable, link_columns: str) -> bool:
    """Whether --link-columns can be meant for this table, rather than for one of nodes that is read with it."""
    fields = [heading and heading.field for heading in named_headings(table, link_columns)]
    first, second = sorted(fields.index(end) for end in _ENDS)
    columns = _columns_of(table)
    return columns.can_be_ends(first, second) and (first > 0 or columns.link_evidence(first, second) > 0)


def looks_like_links(table: InputTable) -> bool:
    columns = _columns_of(table)
    return any(columns.link_evidence(*ends) >= 2 for ends in columns.likeliest_ends())


def starts_with_an_end(table: InputTable) -> bool:
    """Whether the header's first column is one end of a link, whatever it calls the other."""
    header, _ = _find_header(table)
    heading = parse_link_heading(header.cells[0]) if header else None
    return heading is not None and heading.field in _ENDS


def _columns_of(table: InputTable) -> _Columns:
    return _Columns([row for row in table.rows[_first_row_of_data(table) :] if not row.is_comment])


def index_of_link_header(table: InputTable) -> int | None:
    for index, row in enumerate(table.rows[:HEADER_SEARCH_ROWS]):
        headings = {h.field: cell for cell in row.cells[:SAMPLE_ROWS] if (h := parse_link_heading(cell))}
        if not all(end in headings for end in _ENDS) or row.coordinate_count:
            continue
        # A header may say a,b or node1,node2, and so may the first of the links. A node's name comes up again.
        others = (other for other in table.rows[:SAMPLE_ROWS] if other.cells != row.cells)
        is_late = any(len(above.cells) >= len(row.cells) and not above.is_comment for above in table.rows[:index])
        may_be_names = is_late and all(len(headings[end]) == 1 or headings[end][-1].isdigit() for end in _ENDS)
        if not may_be_names and not any(headings[end] in other.cells for other in others for end in _ENDS):
            return index
        if headings.keys() - {*_ENDS, "status"}:
            return index
    return None


def _find_header(table: InputTable) -> tuple[Row | None, int]:
    if (index := index_of_link_header(table)) is not None:
        return table.header_at(index), index + 1
    start = _first_row_of_data(table)
    if 0 < start < len(table.rows):
        above = table.rows[start - 1]
        if len(above.cells) >= len(table.rows[start].cells) and not above.is_comment:
            return above, start
    return None, start


def _header_headings(table: InputTable, header: Row, rows: list[Row], signals: bool) -> dict[int, LinkHeading]:
    parsed = ((signals and parse_signal_heading(cell)) or parse_link_heading(cell) for cell in header.cells)
    found = {index: heading for index, heading in enumerate(parsed) if heading}
    chosen: dict[str, int] = {}
    for index, heading in sorted(found.items(), key=lambda item: item[1].rank):
        first = chosen.setdefault(heading.field, index)
        if first != index and found[first].rank == heading.rank and heading.field not in _ENDS:
            both = f"{quoted(header.cells[first])} and {quoted(header.cells[index])}"
            raise table.error(f"the columns {both} could both be {heading.field}; say with --link-columns", header)
    headings = {index: found[index] for index in chosen.values()}
    if all(end in chosen for end in _ENDS):
        return headings
    ends = _ends(table, _Columns(rows), header)
    if taken := [index for index in ends if index in headings and headings[index].field not in _ENDS]:
        cause = f"the header does not name both ends, and {quoted(header.cell(taken[0]))} is none"
        raise table.error(f"{cause}; call them from and to, or name them with --link-columns", header)
    if ends[0] == chosen.get("to") or ends[1] == chosen.get("from"):
        ends = ends[1], ends[0]
    table.source.assumed("the links' ends were told by their values", [quoted(header.cell(index)) for index in ends])
    others = {index: heading for index, heading in headings.items() if heading.field not in _ENDS}
    return others | {index: LinkHeading(end) for index, end in zip(ends, _ENDS, strict=True)}


def _ends(table: InputTable, columns: _Columns, row: Row) -> tuple[int, int]:
    if len(pairs := columns.likeliest_ends()) != 1:
        cause = "it is unclear which two columns hold the links' ends"
        raise table.error(f"{cause}; name them with --link-columns, such as from,to,delivery (- skips a column)", row)
    return pairs[0]


def _guessed_headings(table: InputTable, rows: list[Row], signals: bool) -> dict[int, LinkHeading]:
    columns = _Columns(rows)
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

    if further := columns.further_neighbours(ends):
        cause = f"column {further[0] + 1} names further neighbours, and a row must hold one link"
        raise table.error(f"{cause}; give each its own row, or skip them with --link-columns {flag({})}", rows[0])
    if len(fractions := candidates["delivery"]) > 1:
        one, other = fractions[:2]
        cause = f"columns {one + 1} and {other + 1} could both be the delivery"
        raise ambiguous(cause, {one: "delivery", other: "reverse_delivery"}, {one: "delivery"})
    if signals:
        if len(levels := [index for index in columns.levels() if index not in fields]) != 1:
            spare = levels or [index for index in range(columns.width) if index not in (*fields, *fractions)][-2:]
            delivery = dict.fromkeys(fractions, "delivery")
            reading = delivery | dict(zip(spare, ("signal", "noise"), strict=False))
            raise ambiguous("it is unclear which column holds the signal", reading)
        fields[levels[0]] = "signal"
    if fractions:
        fields[fractions[0]] = "delivery"
    elif unclear := [index for index in candidates["number"] if index > ends[0] and index not in fields]:
        readings = ({unclear[0]: name} for name in ("delivery%", "etx", "capacity", "-"))
        raise ambiguous(f"it is unclear what the numbers in column {unclear[0] + 1} are", *readings)

    # Unquoted decimal commas, or a name with a comma in it, make some rows longer than the rest.
    if table.separator == "," and fractions:
        table.check_width(rows, max(len(row.cells) for row in rows[: len(rows) // 2 + 1]), "--link-columns")
    table.source.assumed("with no header, the columns were told by their values (see --link-columns)", [flag({})])
    first, rest = {rows[0].cell(end) for end in ends}, {row.cell(end) for row in rows[1:] for end in ends}
    if rest and first.isdisjoint(rest) and not any(map(str.isdigit, "".join(rows[0].cells))):
        table.source.notice(
            f"{table.where(rows[0])} is read as a link, though no other row has its names;"
            " if it is a header, call the ends from and to"
        )
    return {index: LinkHeading(field) for index, field in fields.items()}


def _condition(table: InputTable, rows: list[Row], found: dict[int, LinkHeading]) -> dict[int, LinkHeading]:
    """The column that tells a link's several deliveries apart, where no rate does."""
    indices = {heading.field: index for index, heading in found.items()}
    if "rate" in indices or not indices.keys() & {"delivery", "loss"}:
        return {}
    columns = _Columns(rows)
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
