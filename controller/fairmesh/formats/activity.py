"""Read a recording of when a primary user was on the air."""

import math
import re
from pathlib import Path

from fairmesh.formats.files.limits import MAX_SCENARIO_BYTES
from fairmesh.formats.files.remarks import quoted
from fairmesh.formats.files.source import Source
from fairmesh.formats.readers.words import whole_id

_STATES = {"1": True, "true": True, "on": True, "busy": True, "0": False, "false": False, "off": False, "idle": False}
_HEADINGS = (["start_s", "end_s"], ["time_s", "busy"])
# A spreadsheet's errors, such as #VALUE!, begin like a comment, and their rows must not vanish.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A|#+[,;\t])")


def read_activity(path: str | Path) -> tuple[tuple[float, float], ...]:
    """Return a primary user's `active_s` from a CSV headed `start_s,end_s` or `time_s,busy`.

    In the second kind a state holds until the next row, and the last row ends the recording.
    """
    source = Source.read(path, MAX_SCENARIO_BYTES)
    lines = [(n, line.strip()) for n, line in enumerate(source.text.split("\n"), start=1)]
    rows = [(n, _cells(line)) for n, line in lines if line.strip(",;") and not _COMMENT.match(line)]
    header, names, headings = _find_headings(source, [cells for _, cells in rows])
    spans: list[tuple[float, float]] = []
    last_s, busy = -math.inf, False
    for line, row in rows[header + 1 :]:
        columns = [names.index(heading) for heading in headings]
        if not max(columns) < len(row) <= len(names):
            raise source.error(f"has {len(row)} cells, and {len(names)} are needed", line=line)
        cells = [row[column] for column in columns]
        at_s = _seconds(source, cells[0], line)
        if headings == _HEADINGS[0]:
            if (end_s := _seconds(source, cells[1], line)) < at_s:
                raise source.error(f"ends at {end_s:g} s, before it starts at {at_s:g} s", line=line)
            spans.append((at_s, end_s))
            continue
        if at_s < last_s:
            raise source.error(f"goes back in time, from {last_s:g} s to {at_s:g} s", line=line)
        if (state := whole_id(cells[1])) not in _STATES:
            raise source.error(f"busy must be 1 or 0, not {quoted(cells[1])}", line=line)
        if busy:
            spans.append((spans.pop()[0] if spans and spans[-1][1] == last_s else last_s, at_s))
        last_s, busy = at_s, _STATES[state]
    return tuple(spans)


def _find_headings(source: Source, rows: list[list[str]]) -> tuple[int, list[str], list[str]]:
    """Return the header's index, all its names, and the two that are read. Titles may come before it."""
    for position, cells in enumerate(rows):
        names = [re.sub(r"[ ()\[\]_-]+", "_", cell).strip("_") for cell in cells]
        for headings in _HEADINGS:
            if set(headings) <= set(names):
                return position, names, headings
    raise source.error("must begin with the headings start_s,end_s or time_s,busy")


def _cells(line: str) -> list[str]:
    """A comma is a decimal mark where something else separates the cells."""
    cells = re.split(r"[;\t]" if re.search(r"[;\t]", line) else ",", line.rstrip(",;"))
    return [cell.strip(' "').lower().replace(",", ".") for cell in cells]


def _seconds(source: Source, cell: str, line: int) -> float:
    try:
        seconds = float(cell)
    except ValueError:
        seconds = math.nan
    if not math.isfinite(seconds):
        raise source.error(f"{quoted(cell)} is not a number of seconds", line=line)
    return seconds
