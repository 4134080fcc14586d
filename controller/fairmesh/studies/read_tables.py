"""Read back a sweep's runs.csv, summary.csv or nodes.csv, even after a spreadsheet has saved it."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from fairmesh.formats.files.cells import is_blank, unguarded
from fairmesh.formats.files.source import Source
from fairmesh.formats.readers.tables.table import HEADER_SEARCH_ROWS, InputTable, Row, Values, read_csv
from fairmesh.studies.tables import Estimate, estimate

_BOOKKEEPING = {"seed", "status", "error", "node", "runs", "failed", "metric"}
_METRIC_ENDINGS = ("_mbps", "_jain", "_mbit", "_exposure_s", "unreachable", "collisions")
_DELAY_OR_LOSS = re.compile(r"mean_delay_s|p\d+_interval_delay_s|loss")
_SUMMARY = ("mean", "ci95_high")

_Key = tuple[str, ...]


class _Reading(NamedTuple):
    labels: dict[str, str]
    metric: str
    value: float
    margin: float | None = None


@dataclass(frozen=True)
class SweepTable:
    source: Source
    factors: list[str]
    """The columns that say what was run: scenario, policy and the attributes."""
    by_router: bool
    readings: list[_Reading]

    @property
    def metrics(self) -> list[str]:
        return list(dict.fromkeys(reading.metric for reading in self.readings))

    def levels(self, factor: str) -> list[str]:
        return list(dict.fromkeys(reading.labels[factor] for reading in self.readings))

    def count(self, metric: str) -> int:
        return sum(reading.metric == metric for reading in self.readings)

    def facets(self, factors: Sequence[str]) -> list[tuple[dict[str, str], "SweepTable"]]:
        """Split the table into a part for each combination of these factors' values."""
        parts = defaultdict(list)
        for reading in self.readings:
            parts[tuple((name, reading.labels[name]) for name in factors)].append(reading)
        return [(dict(labels), replace(self, readings=readings)) for labels, readings in parts.items()]

    def values(self, metric: str, factors: _Key) -> dict[_Key, list[float]]:
        return {key: [reading.value for reading in group] for key, group in self._grouped(metric, factors).items()}

    def estimates(self, metric: str, factors: _Key) -> dict[_Key, Estimate]:
        return {
            key: estimate([r.value for r in group]) if len(group) > 1 else Estimate(group[0].value, group[0].margin)
            for key, group in self._grouped(metric, factors).items()
        }

    def _grouped(self, metric: str, factors: _Key) -> dict[_Key, list[_Reading]]:
        groups = defaultdict(list)
        for reading in self.readings:
            if reading.metric == metric:
                groups[tuple(reading.labels[name] for name in factors)].append(reading)
        return groups


def read_sweep_table(source: Source) -> SweepTable | None:
    """Read the table, or return None if it has no sweep's header. Failed runs are left out."""
    table = read_csv(source)
    for start, header in enumerate(table.rows[:HEADER_SEARCH_ROWS]):
        names = [cell.lower().replace(" ", "_") for cell in header.cells]
        if {"scenario", "policy"} <= set(names):
            return _read(table, start, names)
    return None


def _read(table: InputTable, start: int, names: list[str]) -> SweepTable:
    header = table.rows[start]
    columns = {name: index for index, name in enumerate(names) if name}
    if len(columns) < sum(map(bool, names)):
        raise table.error("two columns have the same name", header)
    rows = table.body(start + 1, header)
    for row in rows:
        if len(row.cells) > len(names):
            raise table.error(f"has {len(row.cells)} cells for {len(names)} columns", row)
    is_summary = {"metric", "mean"} <= columns.keys()
    metrics = [name for name in columns if _is_metric(name)]
    numeric = [name for name in _SUMMARY if name in columns] if is_summary else metrics
    factors = [name for name in columns if name not in {*_BOOKKEEPING, *numeric, "ci95_low"}]
    if names[0] == "scenario":  # In the original column order, a column added at the end is a user's note.
        end = min((columns[name] for name in ("seed", "runs") if name in columns), default=len(names))
        factors = [name for name in factors if name == "policy" or columns[name] < end]
    values = Values(table, columns, rows, numeric, None)
    readings = [
        reading for row in rows for reading in _readings(table.source, values, row, factors, numeric, is_summary)
    ]
    if not readings:
        raise table.error(
            "has no results to draw; give runs.csv, summary.csv or nodes.csv, with a run that did not fail"
        )
    return SweepTable(table.source, factors, "node" in columns, readings)


def _is_metric(column: str) -> bool:
    # An attribute such as nodes/*/demand_mbps differs from a metric by its slash.
    return (column.endswith(_METRIC_ENDINGS) and "/" not in column) or bool(_DELAY_OR_LOSS.fullmatch(column))


def _readings(
    source: Source, values: Values, row: Row, factors: list[str], numeric: list[str], is_summary: bool
) -> Iterator[_Reading]:
    labels = {name: unguarded(values.cell(row, name)) for name in factors}
    numbers = {name: values.number(row, name, cell) for name in numeric if not is_blank(cell := values.cell(row, name))}
    if not numbers or (is_summary and "mean" not in numbers):
        source.skipped("empty figures, as of failed runs", [f"line {row.line}"])
    if not is_summary:
        yield from (_Reading(labels, metric, number) for metric, number in numbers.items())
    elif "mean" in numbers:
        if not values.cell(row, "metric"):
            raise values.error(row, "metric", "is empty")
        margin = abs(numbers["ci95_high"] - numbers["mean"]) if "ci95_high" in numbers else None
        yield _Reading(labels, values.cell(row, "metric"), numbers["mean"], margin)
