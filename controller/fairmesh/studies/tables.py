"""The metrics by which allocations are compared, and a sweep's results as tidy CSV tables."""

import csv
import math
import re
import statistics
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from fairmesh.formats.files.cells import is_formula, name_cell
from fairmesh.formats.files.output import write_whole
from fairmesh.model.plan import jain_index
from fairmesh.studies.sweep import Point, Sweep

DECIMALS = 6
"""Later decimals are within the solver's tolerance, and may differ between machines."""
Row = dict[str, Any]
Entry = dict[str, Any]
"""A run's `status`, `error`, `metrics` and `nodes`, and under `machine` all that depends on where it ran."""
Runs = Sequence[tuple[Point, Entry]]
_NEGATIVE_NUMBER = re.compile(r"-[0-9.]+")


def rounded(value: float) -> float:
    return round(float(value), DECIMALS) + 0.0  # never -0.0


def merits(mbps: Collection[float]) -> dict[str, float]:
    figures = {"min_mbps": min(mbps, default=0.0), "total_mbps": math.fsum(mbps), "jain": jain_index(mbps)}
    return {name: rounded(value) for name, value in figures.items()}


class Estimate(NamedTuple):
    mean: float
    margin: float | None
    """The half-width of the 95 % confidence interval, by Student's t, or None for one value."""

    def text(self, decimals: int) -> str:
        return f"{self.mean:.{decimals}f}" + ("" if self.margin is None else f" ± {self.margin:.{decimals}f}")


def estimate(values: Sequence[float]) -> Estimate:
    from scipy.special import stdtrit

    mean, count = statistics.fmean(values), len(values)
    if count == 1:
        return Estimate(mean, None)
    return Estimate(mean, float(stdtrit(count - 1, 0.975)) * statistics.stdev(values) / math.sqrt(count))


class SeedGroup(NamedTuple):
    """The runs that differ only in their seed."""

    labels: dict[str, str]
    runs: int
    failed: int
    estimates: dict[str, Estimate]
    counts: dict[str, int]
    """How many runs have each metric. One in which nothing arrived has no delay."""


def seed_groups(sweep: Sweep, runs: Runs) -> Iterator[SeedGroup]:
    for first in range(0, len(runs), len(sweep.seeds)):
        members = runs[first : first + len(sweep.seeds)]
        succeeded = [entry["metrics"] for _, entry in members if entry["status"] != "failed"]
        names = dict.fromkeys(name for metrics in succeeded for name in metrics)
        values = {name: [one[name] for one in succeeded if one.get(name) is not None] for name in names}
        estimates = {name: estimate(found) for name, found in values.items() if found}
        counts = {name: len(found) for name, found in values.items()}
        yield SeedGroup(_labels(sweep, members[0][0]), len(succeeded), len(members) - len(succeeded), estimates, counts)


def summary_rows(sweep: Sweep, runs: Runs) -> Iterator[Row]:
    for group in seed_groups(sweep, runs):
        counts = group.labels | {"runs": group.runs, "failed": group.failed}
        if not group.estimates:
            yield counts | dict.fromkeys(("metric", "mean", "ci95_low", "ci95_high"))
        for metric, figure in group.estimates.items():
            yield counts | {"runs": group.counts[metric], "metric": metric} | interval(figure)


def interval(figure: Estimate) -> Row:
    mean, margin = figure
    low, high = (None, None) if margin is None else (rounded(mean - margin), rounded(mean + margin))
    return {"mean": rounded(mean), "ci95_low": low, "ci95_high": high}


def write_tables(path: Path, sweep: Sweep, runs: Runs) -> None:
    keyed = [(_labels(sweep, point) | {"seed": point.seed}, entry) for point, entry in runs]
    keys = list(keyed[0][0])
    rows = [key | {"status": entry["status"], **entry["metrics"], "error": entry["error"]} for key, entry in keyed]
    write_csv(path / "runs.csv", rows, list(max(rows, key=lambda row: len(row))))
    rows = [key | {"node": node, **rates} for key, entry in keyed for node, rates in entry["nodes"].items()]
    write_csv(path / "nodes.csv", rows, [*keys, "node"])
    write_csv(path / "machines.csv", [key | entry["machine"] for key, entry in keyed])
    write_csv(path / "summary.csv", list(summary_rows(sweep, runs)))


def write_csv(path: Path, rows: Sequence[Row], first_columns: Iterable[str] = ()) -> None:
    columns = list(dict.fromkeys([*first_columns, *(column for row in rows for column in row)]))
    with write_whole(path) as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        writer.writerow(map(_cell, columns))
        writer.writerows([_cell(row.get(column), column) for column in columns] for row in rows)


def _cell(value: object, column: str = "") -> object:
    """Escape text that starts like a formula, which a spreadsheet would run even if quoted."""
    if isinstance(value, str) and column == "node":
        return name_cell(value)
    if isinstance(value, str) and is_formula(value) and not _NEGATIVE_NUMBER.fullmatch(value):
        return f"'{value}"
    return value


def _labels(sweep: Sweep, point: Point) -> dict[str, str]:
    return {"scenario": point.scenario, "policy": point.policy} | dict(zip(sweep.attributes, point.values, strict=True))
