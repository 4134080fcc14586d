"""Mercator's k7 connectivity traces: a line of JSON, then a CSV row for each time, direction and channel.

The format is described at https://github.com/keomabrun/k7. Its older versions name the columns and write channels and
times in other ways, and published traces use all of them.
"""

import csv
import io
import json
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache
from statistics import fmean
from typing import Any

from fairmesh.formats.files.cells import decibels, is_blank, smallest_reading
from fairmesh.formats.files.limits import MAX_ENTRIES, MAX_TRACE_SAMPLES
from fairmesh.formats.files.remarks import quoted
from fairmesh.formats.files.source import Source
from fairmesh.formats.readers import FoundLink, FoundMesh, FoundNode, Hints, Reader
from fairmesh.model.fields import MIN_DBM

_RATE_MBPS, _WIDTH_MHZ = 0.25, 2
_FREQUENCIES_MHZ = {channel: 2405 + 5 * (channel - 11) for channel in range(11, 27)}
_MAX_PDR = 1.5
"""Mercator counts a frame that arrives twice as two, so real traces have ratios a little above 1."""

_SEPARATORS = ",;\t"
_COLUMNS = ("datetime", "src", "dst", "channel", "pdr")
_SIGNAL_COLUMN, _SIGNAL_HEADING = "mean_rssi", re.compile("(?:mean[_ ]?)?rssi")
_START = re.compile(
    r"""(?P<titles>(?:\s*+(?!"?\{).*+\n){0,8}+)\s*+(?P<header>"?\{.*\}"?)[,;\t ]*+\n[\s,;]*+"""
    r"""(?P<columns>(?=.*?\bsrc\b)(?=.*?\bpdr\b)[\w\t ,;"]++)$""",
    re.IGNORECASE | re.MULTILINE,
)
_CHANNELS = re.compile(r"(\d{1,6})(?:\.0+)?(?:-(\d{1,6}))?")
_DOTTED_TIME = re.compile(r"(\d{4})[-./](\d\d)[-./](\d\d)[-_ T](\d\d)[.:](\d\d)[.:](\d\d)")
_WHOLE_ID = re.compile(r"(\d+)\.0+")

Series = list[tuple[float, float]]
Rows = dict[tuple[str, str], dict[tuple[int, ...], Series]]
"""By sender and receiver, then by the channels that a row names."""


class K7Reader(Reader):
    """Mercator's k7 trace of an IEEE 802.15.4 testbed, with delivery by time, direction and channel."""

    title = "Mercator k7 trace"

    def recognises(self, source: Source) -> bool:
        return not source.is_binary and bool(_START.match(source.text))

    def read(self, source: Source, hints: Hints) -> FoundMesh:
        if not (start := _START.match(source.text)):
            raise source.error(f"a k7 trace begins with a line of JSON and a line such as {','.join(_COLUMNS)}")
        source.skipped("lines above the header", (quoted(line) for line in start["titles"].splitlines() if line))
        header = _header(source, start)
        rows, strengths, lines = _rows(source, start, hints.signals)
        channels = _all_channels(source, header, rows)
        nodes: dict[str, FoundNode] = {}
        links, room = [], MAX_TRACE_SAMPLES
        for (sender, receiver), by_channels in rows.items():
            where = f"line {lines[sender, receiver]}"
            for node_id in (sender, receiver):
                nodes.setdefault(node_id, FoundNode(node_id, where, fields={"radios": 1}))
            room -= sum(len(named or channels) * len(series) for named, series in by_channels.items())
            if room < 0:
                raise source.error(f"has more than the limit of {MAX_TRACE_SAMPLES:,} samples")
            links.append(FoundLink(sender, receiver, where, samples=_by_channel(source, by_channels, channels, where)))
            if readings := strengths.get((sender, receiver)):
                by_channel = _by_channel(source, readings, channels, None)
                links[-1].signal_dbm = {on: fmean(dbm for _, dbm in series) for on, series in by_channel.items()}

        if isinstance(count := header.get("node_count"), int) and count != len(nodes):
            source.notice(f"its header counts {count} nodes, and its rows name {len(nodes)}")
        source.notice(f"a node is taken to have one IEEE 802.15.4 radio, and a channel to carry {_RATE_MBPS} Mb/s")
        unknown = (str(channel) for channel in channels if channel not in _FREQUENCIES_MHZ)
        source.assumed("channels other than 11 to 26 have no known frequency", unknown)
        # Numbered nodes are listed by number, and not in the order in which they were first heard.
        listed = sorted(nodes.values(), key=lambda node: (len(node.id), node.id))
        return FoundMesh(listed, links, fields={"channels": [_channel(channel) for channel in channels]})


def _channel(number: int) -> dict[str, Any]:
    band = {"frequency_mhz": _FREQUENCIES_MHZ[number], "width_mhz": _WIDTH_MHZ} if number in _FREQUENCIES_MHZ else {}
    return {"id": number, "capacity_mbps": _RATE_MBPS} | band


def _header(source: Source, start: re.Match[str]) -> dict[str, Any]:
    text = start["header"]
    for separator in (None, *_SEPARATORS):
        # A spreadsheet splits the line into cells, and puts quotes around some.
        with suppress(ValueError, RecursionError, csv.Error):
            header = json.loads(",".join(next(csv.reader([text], delimiter=separator))) if separator else text)
            if isinstance(header, dict):
                return header
    line = source.text.count("\n", 0, start.start("header")) + 1
    raise source.error("a k7 trace's header must be one JSON object", line=line)


def _cells(source: Source, start: re.Match[str], signals: bool) -> Iterator[tuple[int, list[str]]]:
    """Yield each row's line, and its cells in the order of `_COLUMNS`. With `signals`, the strength comes last."""
    before = source.text.count("\n", 0, start.start("columns"))
    text = io.StringIO(source.text[start.start("columns") :])
    table = csv.reader(text, delimiter=max(_SEPARATORS, key=start["columns"].count), skipinitialspace=True, strict=True)
    try:
        heading = next(table)
        names = [name.strip().lower().replace("channels", "channel") for name in heading]
        strength = next((name for name in names if _SIGNAL_HEADING.fullmatch(name)), _SIGNAL_COLUMN)
        columns = (*_COLUMNS, strength) if signals else _COLUMNS
        for name in columns:
            if names.count(name) != 1:
                raise source.error(f"a k7 trace needs one column {name!r}, not {names.count(name)}", line=before + 1)
        places = [names.index(name) for name in columns]
        needed = max(places) + 1
        for row in table:
            line = before + table.line_num
            if row == heading or not "".join(row).strip():
                continue
            if row[0].startswith(("#", "{", "```")):
                source.skipped("comments and further headers", [f"line {line}"])
            elif len(row) < needed or any(row[len(names) :]):
                raise source.error(f"has {len(row)} cells for {len(names)} columns", line=line)
            else:
                yield line, [row[place].strip() for place in places]
    except csv.Error as error:
        raise source.error(f"is no valid CSV: {error}", line=before + table.line_num) from None


def _rows(source: Source, start: re.Match[str], signals: bool) -> tuple[Rows, Rows, dict[tuple[str, str], int]]:
    """Return the samples of delivery and of strength, and the line of each direction's first."""
    strengths: Rows = defaultdict(lambda: defaultdict(list))
    rows: Rows = defaultdict(lambda: defaultdict(list))
    lines: dict[tuple[str, str], int] = {}
    parsers = [cache(parser) for parser in (_seconds, _node_id, _node_id, _channels, _ratio, _dbm)]
    for line, cells in _cells(source, start, signals):
        values: list[Any] = []
        for column, parse, cell in zip((*_COLUMNS, _SIGNAL_COLUMN), parsers, cells, strict=False):
            try:
                values.append(parse(cell))
            except ValueError as error:
                raise source.error(f"{quoted(cell)} is {error}", line=line, place=column) from None
        at_s, sender, receiver, channels, pdr = values[:5]
        if not (sender and receiver):
            source.skipped("rows that do not name one sender and one receiver", [f"line {line}"])
        elif pdr is None:
            source.skipped("rows with no pdr", [f"line {line}"])
        else:
            if pdr > 1:
                source.assumed("a pdr above 1 counts repeated frames, and is 1", [f"line {line}"])
            lines.setdefault((sender, receiver), line)
            rows[sender, receiver][channels].append((at_s, min(pdr, 1.0)))
            # The mean strength of no frames is a placeholder.
            if signals and pdr and (dbm := values[5]) is not None:
                if MIN_DBM <= dbm < 0:
                    strengths[sender, receiver][channels].append((at_s, dbm))
                else:
                    source.skipped("impossible strengths", [f"{dbm:g} (line {line})"])
    if not rows:
        raise source.error("has no row with a sender, a receiver and a pdr, so there is no mesh to read")
    source.check_count("links", len(rows))
    return rows, strengths, lines


def _all_channels(source: Source, header: dict[str, Any], rows: Rows) -> list[int]:
    stated = header.get("channels") or []
    try:
        listed = set(_channels(str(stated)))
    except ValueError as error:
        raise source.error(f"{quoted(str(stated))} is {error}", place="the header's channels") from None
    named = {channel for by_channels in rows.values() for channels in by_channels for channel in channels}
    if listed:
        source.assumed("channels that only the rows name exist too", map(str, sorted(named - listed)))
    if not (channels := sorted(listed | named)):
        source.notice("names no channels, so it gets 11 to 26")
    if len(channels) > MAX_ENTRIES["channels"]:
        raise source.error(f"has {len(channels):,} channels, and the limit is {MAX_ENTRIES['channels']:,}")
    return channels or list(_FREQUENCIES_MHZ)


def _by_channel(
    source: Source, by_channels: dict[tuple[int, ...], Series], channels: list[int], where: str | None
) -> dict[int, Series]:
    """A row for several channels, or for none, gives their mean. So rows for one channel are the better figure."""
    own = {named[0]: series for named, series in by_channels.items() if len(named) == 1}
    shared = defaultdict[int, Series](list)
    for named, series in by_channels.items():
        for channel in named or channels:
            if channel not in own:
                shared[channel] += series
    if where and len(own) < len(by_channels):
        source.assumed("a direction's rows for several channels, or none, hold for each that has no own rows", [where])
    return own | shared


def _seconds(cell: str) -> float:
    try:
        time = datetime.fromisoformat(_DOTTED_TIME.sub(r"\1-\2-\3T\4:\5:\6", cell))
    except ValueError:
        raise ValueError("no time such as 2018-01-11 16:32:22") from None
    return time.replace(tzinfo=time.tzinfo or UTC).timestamp()


def _items(cell: str) -> list[str]:
    return [] if is_blank(cell) else re.findall(r"[^\s\[\];,'\"]+", cell)


def _node_id(cell: str) -> str | None:
    """A row with no node, or with a list of them, is a mean over links that cannot be told apart."""
    items = _items(cell)
    if len(items) > 1 and not re.search(r"[\[;]", cell):
        return cell
    if len(items) != 1:
        return None
    # pandas writes a column of whole numbers with a gap in it as 5.0.
    return whole[1] if (whole := _WHOLE_ID.fullmatch(items[0])) else items[0]


def _channels(cell: str) -> tuple[int, ...]:
    channels: set[int] = set()
    for item in _items(cell):
        span = _CHANNELS.fullmatch(item)
        numbers = range(int(span[1]), int(span[2] or span[1]) + 1) if span else range(0)
        if not 0 < len(numbers) <= MAX_ENTRIES["channels"] - len(channels):
            raise ValueError("no channel such as 11, [11;12] or 11-26")
        channels.update(numbers)
    return tuple(sorted(channels))


def _dbm(cell: str) -> float | None:
    if not _items(cell):
        return None
    if (dbm := decibels(cell)) is None:
        raise ValueError("no strength in dBm")
    return dbm


def _ratio(cell: str) -> float | None:
    if not _items(cell):
        return None
    ratio = smallest_reading(cell.removesuffix("%").strip())
    ratio = math.nan if ratio is None else ratio / 100 if cell.endswith("%") else ratio
    if not 0 <= ratio <= _MAX_PDR:
        raise ValueError("no ratio from 0 to 1")
    return ratio
