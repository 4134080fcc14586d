"""Parses the lines of rtl_power, hackrf_sweep and soapy_power: date, time, low, high, step, samples, dB..."""

import math
import re
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.common.terminal import TerminalLine, terminal_lines
from fairmesh_agent.common.text import NotTextError

MAX_LINE_BYTES = 2**21
MAX_RECORDING_BYTES = 2**26
_MAX_DB = 300
_BUFFER_SAMPLES = 8192
_NO_VALUE = re.compile(r"[-+]?(nan\(\w*\)|1\.#\w*)", re.IGNORECASE)  # as Windows prints nan and inf
_NUMBER = re.compile(r"[-+]?\d[\d.e+]*", re.IGNORECASE)
_STAMP = re.compile(r'[\s"]*\d{4}-\d\d-\d\d[\s",;]+\d\d:\d\d:[\d.]+[\s",;]+\d')
_INTERRUPTION = re.compile(r"[$#>] |[$#>]$|Signal caught|Caught signal|User cancel|Exiting")
_FORMAT = "expected date, time, low, high, step, samples, dB..., as rtl_power prints them"


class SweepLine(NamedTuple):
    stamp: str
    low_hz: float
    high_hz: float
    powers: list[float]
    """The linear powers of equal bins from low to high, with nan for a missing value."""
    single_fft: bool
    """Whether the tool did no averaging, as with hackrf_sweep."""
    least_looks: float
    """The fewest FFTs that the tool can have averaged, whichever tool it was."""

    def ended(self, wall_s: float) -> tuple[float, float]:
        """Bound the wall time at which the measurement ended. Stamps are local, and some lack fractions of a second."""
        try:
            stamp = datetime.fromisoformat(self.stamp)
        except ValueError:
            raise InputError(f"{self.stamp[:40]!r} is no date and time") from None
        # As summer time ends, an hour's stamps come twice.
        stamp_s = min((stamp.replace(fold=fold).timestamp() for fold in (0, 1)), key=lambda at_s: abs(at_s - wall_s))
        return stamp_s, stamp_s + ("." not in self.stamp)


def parse(text: str) -> SweepLine:
    cells = _cells(text)
    if len(cells) < 7:
        raise InputError(_FORMAT)
    low_hz, high_hz, step_hz, samples, *levels_db = map(_number, cells[2:])
    if not (0 <= low_hz < high_hz <= 1e12 and 0.01 <= step_hz <= 1e12):
        raise InputError(f"low, high and step must be rising frequencies and a width in hertz; {_FORMAT}")
    bins = (high_hz - low_hz) / step_hz
    single_fft = samples == 4 * len(levels_db) == 4 * round(bins)
    if len(levels_db) > max(1, round(bins)) and cells[-1] == cells[-2]:  # rtl_power prints its last value twice
        levels_db.pop()
    # Steps are printed to a hundredth of a hertz, and a cropped rtl_power prints up to two bins beyond its range.
    extra, rounding = len(levels_db) - bins, 0.5 + bins * 0.005 / step_hz
    if not -rounding <= extra <= 2 + rounding:
        raise InputError(f"{len(levels_db)} values, where low, high and step call for {round(bins)}")
    beyond_hz = extra * step_hz / 2 if extra > rounding else 0
    powers = [10 ** (level_db / 10) if abs(level_db) < _MAX_DB else math.nan for level_db in levels_db]
    # For bins of 1 MHz and more, rtl_power sums the power of a whole buffer, and counts that as one sample.
    looks = _BUFFER_SAMPLES if len(powers) == 1 and step_hz >= 1e6 else max(1, samples / (4 * len(powers)))
    return SweepLine(f"{cells[0]} {cells[1]}", low_hz - beyond_hz, high_hz + beyond_hz, powers, single_fft, looks)


def _is_sweep_line(text: str) -> bool:
    """Tell a line of a sweep, whole or damaged, from titles, headers and what the tools say as they start and end."""
    if _STAMP.match(text):
        return True
    return not text.lstrip().startswith("#") and sum(bool(_NUMBER.fullmatch(c)) for c in _cells(text)[2:6]) >= 3


def read_recording(path: Path) -> Iterator[SweepLine]:
    """Yield a file's lines, passing over all other text, and a last line that was cut short."""
    found, damage, damaged, last = False, None, None, None
    for last in _printed(path):
        if len(last.text) > MAX_LINE_BYTES:
            raise InputError(f"{path}, line {last.number}: longer than the limit of {MAX_LINE_BYTES >> 20} MB")
        if not _is_sweep_line(last.text):
            continue
        if damage:
            raise damage
        try:
            yield parse(last.text)
            found = True
        except InputError as error:
            damage, damaged = InputError(f"{path}, line {last.number}: {error}"), last
    if damage and damaged and last:
        in_terminal = last.command is not None or _INTERRUPTION.search(damaged.text)
        if not (found and (damaged is last or in_terminal)):
            raise damage
    if not found:
        raise InputError(f"{path} holds no sweep: {_FORMAT}")


def _printed(path: Path) -> Iterator[TerminalLine]:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is no plain file; a pipe goes under `file`")
        if path.stat().st_size > MAX_RECORDING_BYTES:
            raise InputError(f"{path} is larger than the limit of {MAX_RECORDING_BYTES >> 20} MB: keep its last lines")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    try:
        yield from terminal_lines(content, _STAMP.match)
    except NotTextError:
        # A dongle's name may hold any bytes, and a logger that loses power leaves zeros in its file.
        text = re.sub("[\0-\6]+", "", content.decode(errors="replace"))
        yield from terminal_lines(text.encode(), _STAMP.match)


def _cells(text: str) -> list[str]:
    """Split a line. Spreadsheets may save with semicolons or tabs, and then with decimal commas."""
    text = text.replace('"', "").replace("\N{MINUS SIGN}", "-").strip()
    separator = ";" if ";" in text else "\t" if "\t" in text and ",\t" not in text and "\t," not in text else ","
    cells = [cell.strip().replace(",", ".") for cell in text.split(separator)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        if not cell or _NO_VALUE.fullmatch(cell):
            return math.nan
        raise InputError(f"{cell[:40]!r} is not a number") from None
