"""Parses the lines of rtl_power, hackrf_sweep and soapy_power: date, time, low, high, step, samples, dB..."""

import codecs
import math
import re
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from fairmesh_agent.common.errors import InputError

MAX_LINE_BYTES = 2**21
MAX_RECORDING_BYTES = 2**26
_MAX_HEADING_LINES = 10
_MAX_DB = 300
_NO_VALUE = re.compile(r"[-+]?(nan\(\w*\)|1\.#\w*)", re.IGNORECASE)  # as Windows prints nan and inf
_FORMAT = "expected date, time, low, high, step, samples, dB..., as rtl_power prints them"


class SweepLine(NamedTuple):
    stamp: str
    low_hz: float
    high_hz: float
    powers: list[float]
    """The linear powers of equal bins from low to high, with nan for a missing value."""
    single_fft: bool
    """Whether the tool did no averaging, as with hackrf_sweep."""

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
    return SweepLine(f"{cells[0]} {cells[1]}", low_hz - beyond_hz, high_hz + beyond_hz, powers, single_fft)


def is_blank(text: str) -> bool:
    return text.lstrip().startswith(("#", "```")) or not text.strip(' \t\r\n,;"\x1a\xa0')


def read_recording(path: Path) -> Iterator[SweepLine]:
    """Yield a file's lines, skipping any title or header and an unfinished last line."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is no plain file; a pipe goes under `file`")
        if path.stat().st_size > MAX_RECORDING_BYTES:
            raise InputError(f"{path} is larger than the limit of {MAX_RECORDING_BYTES >> 20} MB: keep its last lines")
        with path.open("rb") as file:
            start = file.read(4)
        with path.open(encoding=_encoding(start), errors="replace") as file:
            found = False
            for number, text in enumerate(iter(lambda: file.readline(MAX_LINE_BYTES + 1), ""), 1):
                if len(text) > MAX_LINE_BYTES:
                    raise InputError(f"{path}, line {number}: longer than the limit of {MAX_LINE_BYTES >> 20} MB")
                if is_blank(text) or (not found and number <= _MAX_HEADING_LINES and _is_heading(text)):
                    continue
                try:
                    yield parse(text)
                    found = True
                except InputError as error:
                    if text.endswith("\n") or not found:
                        raise InputError(f"{path}, line {number}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if not found:
        raise InputError(f"{path} holds no sweep: {_FORMAT}")


def _encoding(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    return "utf-16-le" if start[1:2] == b"\0" else "utf-16-be" if start[:1] == b"\0" else "utf-8-sig"


def _cells(text: str) -> list[str]:
    """Split a line. Spreadsheets may save with semicolons or tabs, and then with decimal commas."""
    text = text.replace('"', "").replace("\N{MINUS SIGN}", "-").strip()
    separator = ";" if ";" in text else "\t" if "\t" in text and ",\t" not in text and "\t," not in text else ","
    cells = [cell.strip().replace(",", ".") for cell in text.split(separator)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_heading(text: str) -> bool:
    return not any(re.fullmatch(r"[-+]?\d[\d.e+]*", cell, re.IGNORECASE) for cell in _cells(text)[2:5])


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        if not cell or _NO_VALUE.fullmatch(cell):
            return math.nan
        raise InputError(f"{cell[:40]!r} is not a number") from None
