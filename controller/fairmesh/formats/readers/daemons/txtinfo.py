"""Split olsrd's txtinfo into its tables, whose cells get the names that jsoninfo gives them."""

import re
from collections import defaultdict
from typing import NamedTuple

from fairmesh.formats.files.remarks import quoted
from fairmesh.formats.files.source import Source
from fairmesh.formats.readers.daemons.routers import numbered_lines
from fairmesh.formats.readers.graphs.collector import Collector, Properties

_HEAD_LENGTH = 100_000
_MAX_LINE_LENGTH = 10_000
_MARK = re.compile(
    r'^[ \t"]*+Table: *+(?:Links|Neighbors|Topology|HNA|MID|Routes)\b|^Dest\. IP\tLast hop IP', re.I | re.M
)
_TITLE = re.compile(r'[\s"]*+Table: *+([\w.-]++)', re.IGNORECASE)
_HEADING = re.compile(r"(?:(?:local|remote|dest\.?|destination|last[ _]hop)[ _]ip|ip[ _]address|[^\s,;|\"]++)")
_ADDRESS = re.compile(r"[0-9]++(?:\.[0-9]++){3}|[0-9a-f]*+:[0-9a-f]*+:[0-9a-f:.]*+", re.IGNORECASE)
_QUALITY = {"lq": "linkQuality", "linkquality": "linkQuality", "cost": "linkCost", "etx": "linkCost"}
_QUALITY |= dict.fromkeys(("nlq", "ilq"), "neighborLinkQuality")
_COLUMNS = {
    "links": {"localip": "localIP", "remoteip": "remoteIP"} | _QUALITY,
    "topology": {"destip": "destinationIP", "destinationip": "destinationIP", "lasthopip": "lastHopIP"} | _QUALITY,
    "hna": {"destination": "destination", "network": "destination", "netmask": "genmask", "gateway": "gateway"},
    "mid": {},
}
# The places of the cells that tell a link's interface. These tables may have short rows.
_PLACES = {"interfaces": {"name": 0, "wireless": 3, "ipAddress": 4}, "routes": {"gateway": 1, "networkInterface": -1}}
_USUAL = {
    "links": ["localip", "remoteip", "hyst", "lq", "nlq", "cost"],
    "topology": ["destip", "lasthopip", "lq", "nlq", "cost"],
    "hna": ["destination", "gateway"],
    "mid": [],
}


class Row(NamedTuple):
    where: str
    cells: Properties
    answer: int
    """Which of the answers in the file holds it."""


def is_txtinfo(source: Source) -> bool:
    return not source.is_binary and bool(_MARK.search(source.text, 0, _HEAD_LENGTH))


def txtinfo_tables(collector: Collector) -> dict[str, list[Row]]:
    source = collector.source
    tables: dict[str, list[Row]] = defaultdict(list)
    for table, start, lines in _sections(collector):
        if table == "mid":
            source.check_count("nodes", len(lines) - 1)
        if table in _PLACES:
            for number, line in lines:
                cells = re.findall(r'[^\s,;|"]++', line[:_MAX_LINE_LENGTH])
                placed = {name: cells[i] for name, i in _PLACES[table].items() if abs(i) < len(cells)}
                tables[table].append(Row(f"line {number}", placed, start))
            continue
        columns, separator = _USUAL[table], None
        for number, line in lines:
            where = f"line {number}"
            if len(line) > _MAX_LINE_LENGTH:
                raise source.error(f"is longer than the limit of {_MAX_LINE_LENGTH:,} characters", line=number)
            if number == lines[0][0] and not _ADDRESS.search(line):
                columns = _columns(table, line)
                separator = None if "\t" in line else next((mark for mark in ";,|" if mark in line), None)
            elif table == "mid" and (addresses := _ADDRESS.findall(line)):
                tables[table].append(Row(where, {"main": addresses[0], "aliases": addresses[1:]}, start))
            elif not _ADDRESS.match(line.lstrip(' \t"')):
                collector.notes.skip("lines that are no row of a table", f"{quoted(line)} at {where}")
            elif len(cells := _cells(line, separator)) < len([name for name in columns if name != "vtime"]):
                raise source.error(f"has {len(cells)} cells for {len(columns)} columns; is it cut short?", line=number)
            else:
                named = {_COLUMNS[table].get(name): cell for name, cell in zip(columns, cells, strict=False)}
                tables[table].append(Row(where, named, start))
    return tables


def _columns(table: str, heading: str) -> list[str]:
    """Other tools imitate these tables with headings of their own, and keep the order of the columns."""
    parts = heading.lower().strip().split("\t") if "\t" in heading else _HEADING.findall(heading.lower())
    names = [name for part in parts if (name := re.sub(r"[\W_]", "", part))]
    known, usual = _COLUMNS[table], _USUAL[table]
    meant = {known.get(name) for name in names}
    if len(names) == len(usual):
        return [
            old if new not in known and known.get(old) not in meant else new
            for new, old in zip(names, usual, strict=True)
        ]
    return names if all(known[end] in meant for end in usual[:2]) else usual


def _sections(collector: Collector) -> list[tuple[str, int, list[tuple[int, str]]]]:
    """The name, first line and filled lines of each table that says something of links or routers."""
    sections: list[tuple[str, int, list[tuple[int, str]]]] = []
    table, links = "", 0
    for number, line in numbered_lines(collector.source):
        title = _TITLE.match(line)
        if title or (not table and _MARK.match(line)):
            table = title[1].lower() if title else "topology"
            if table in _COLUMNS or table in _PLACES:
                sections.append((table, number, []))
        if not title and (table in _COLUMNS or table in _PLACES) and line.strip(' \t,;"'):
            sections[-1][2].append((number, line))
    for table, _, lines in sections:
        links += max(0, len(lines) - 1) if table in ("links", "topology") else 0
    collector.expect("links", links)
    return sections


def _cells(line: str, separator: str | None) -> list[str]:
    """A spreadsheet may have saved the tables with another separator, and in quotes."""
    if not separator:
        return [cell.strip(' "') for cell in (line.lstrip().split("\t") if "\t\t" in line else line.split())]
    return [cell.strip(' "') for cell in re.findall(rf'(?:^|[{separator}]) *+("[^"]*+"|[^{separator}]*+)', line)]
