"""A table with a row for each link, or for each measurement of one."""

import re
from collections import defaultdict
from fnmatch import fnmatchcase

from fairmesh.formats.files.cells import is_blank, number_readings, smallest_reading
from fairmesh.formats.files.remarks import quoted
from fairmesh.formats.readers import FoundLink, Hints
from fairmesh.formats.readers.graphs.values import as_flag
from fairmesh.formats.readers.tables.headings import MBPS_PER_UNIT
from fairmesh.formats.readers.tables.link_columns import find_link_layout
from fairmesh.formats.readers.tables.signals import SignalCells
from fairmesh.formats.readers.tables.table import InputTable, Row, Values
from fairmesh.formats.readers.words import INFINITE, stated_medium, whole_id

_FORWARD = ("delivery", "tq", "loss")
_REVERSE = tuple(f"reverse_{field}" for field in _FORWARD)
_NUMERIC = (*_FORWARD, *_REVERSE, "etx", "rate", "capacity")
_BEST_TQ = 255
_WITH_UNIT = re.compile(r"(.{0,40}\d)\s*+([a-z]++)(?:/s)?", re.IGNORECASE)


class LinkRows:
    def __init__(self, table: InputTable, hints: Hints) -> None:
        self._table = table
        self._layout = layout = find_link_layout(table, hints.link_columns, hints.signals)
        table.source.check_count("links", len(layout.rows))
        self._values = Values(table, layout.columns, layout.rows, _NUMERIC, hints.decimal)
        self._signals = SignalCells(table, layout, self._values) if hints.signals else None
        self._scales = {field: self._scale(field) for field in (*_FORWARD, *_REVERSE) if field in layout.columns}

    def links(self) -> list[FoundLink]:
        links, conditions = [], []
        for row in self._layout.rows:
            a, b = self._values.id(row, "from"), self._values.id(row, "to")
            if a and b:
                links.append(self._link(row, a, b))
                conditions.append(whole_id(self._values.cell(row, "condition")))
            else:
                self._table.source.skipped("links with an end missing", [self._table.where(row)], of="links")
        if "condition" in self._layout.columns and all(link.delivery != 0 for link in links):
            self._count_missing_rows(links, conditions)
        return links

    def _count_missing_rows(self, links: list[FoundLink], conditions: list[str]) -> None:
        """Count missing rows as zero: a survey with no zeros lists only who heard, which flatters weak links."""
        sent, heard = defaultdict(set), defaultdict(set)
        for link, condition in zip(links, conditions, strict=True):
            sent[link.a].add(condition)
            heard[link.a, link.b].add(condition)
        for link in links:
            if link.delivery is not None:
                link.delivery *= len(heard[link.a, link.b]) / len(sent[link.a])
        self._table.source.assumed(
            "nothing arrived under a condition for which the sender has rows and the link has none",
            (f"{quoted(a)} to {quoted(b)}" for (a, b), under in heard.items() if under != sent[a]),
        )

    def _link(self, row: Row, a: str, b: str) -> FoundLink:
        link = FoundLink(a, b, self._table.where(row), state=self._values.state(row))
        self._read_medium(link, row)
        link.delivery, link.reverse_delivery = self._delivery(row, _FORWARD), self._delivery(row, _REVERSE)
        link.rate_mbps, link.capacity_mbps = self._mbps(row, "rate"), self._mbps(row, "capacity")
        link.interference_only = self._values.mark(row, "interference_only")
        if (etx := self._values.cell(row, "etx")).lower() in INFINITE:
            link.delivery = link.reverse_delivery = 0.0
        elif not is_blank(etx):
            link.etx = self._small_number(row, "etx", etx)
        if self._signals:
            self._signals.fill_in(link, row)
        return link

    def _read_medium(self, link: FoundLink, row: Row) -> None:
        cells = (self._values.cell(row, field) for field in ("type", "vpn", "wireless"))
        kind, vpn, wireless = (None if is_blank(cell) else cell for cell in cells)
        stated = stated_medium(kind, self._values.cell(row, "status"), as_flag(vpn), as_flag(wireless))
        link.medium, link.is_untyped = stated or "radio", not (stated or kind or vpn or wireless)
        if not stated and (unknown := kind or wireless or (as_flag(vpn) is None and vpn)):
            self._table.source.assumed("an unknown type means radio", [f"{quoted(unknown)} ({link.where})"])

    def _delivery(self, row: Row, fields: tuple[str, ...]) -> float | None:
        for field in fields:
            if field not in self._scales or is_blank(cell := self._values.cell(row, field)):
                continue
            scale = 100 if cell.endswith("%") else self._scales[field]
            part = self._small_number(row, field, cell.removesuffix("%").rstrip()) / scale
            if not 0 <= part <= 1:
                hint = f"; if these are percentages, put % into the heading, or {field}% into --link-columns"
                cause = f"must lie between 0 and {scale}, not {quoted(cell)}"
                raise self._values.error(row, field, cause + (hint if scale == 1 and part > 1 else ""))
            return 1 - part if field.endswith("loss") else part
        return None

    def _scale(self, field: str) -> int:
        """Find the value that means full delivery. One stray value does not turn fractions into percentages."""
        if self._layout.headings[field].is_percent:
            return 100
        cells = (row.cell(self._layout.columns[field]) for row in self._layout.rows)
        numbers = [number for cell in cells if (number := smallest_reading(cell) or 0) > 0]
        large = sum(number > 1 for number in numbers)
        if not large or (2 * large <= len(numbers) and not field.endswith("loss")):
            return 1
        scale = _BEST_TQ if field.endswith("tq") else 100
        self._table.source.assumed(f"values above 1 show a scale of 0 to {scale}", [field])
        return scale

    def _small_number(self, row: Row, field: str, cell: str) -> float:
        """A quality has no thousands, so either mark is a decimal mark."""
        readings = number_readings(cell)
        return min(readings.values(), key=abs) if readings else self._values.number(row, field, cell)

    def _mbps(self, row: Row, field: str) -> float | None:
        if is_blank(cell := self._values.cell(row, field)):
            return None
        heading = self._layout.headings[field]
        if heading.rate_codes:
            for pattern, mbps in heading.rate_codes:
                if fnmatchcase(cell, pattern) or fnmatchcase(whole_id(cell), whole_id(pattern)):
                    return mbps
            raise self._values.error(row, field, f"--link-columns gives no rate for {quoted(cell)}")
        number, scale = cell, heading.mbps_per_unit
        if (unit := _WITH_UNIT.fullmatch(cell)) and unit[2].lower() in MBPS_PER_UNIT:
            number, scale = unit[1], MBPS_PER_UNIT[unit[2].lower()]
        if (mbps := self._values.number(row, field, number) * scale) < 0:
            raise self._values.error(row, field, f"must not be negative, as {quoted(cell)} is")
        return mbps
