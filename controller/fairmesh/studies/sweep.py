"""Carry a sweep out, or what is left of it."""

from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from fairmesh.studies.folder import Folder
from fairmesh.studies.grid import Sweep
from fairmesh.studies.tables import Runs, write_tables
from fairmesh.studies.workers import run_locally, run_on_dask


def run_sweep(
    sweep: Sweep, path: Path, workers: int | str, on_progress: Callable[[int], None], on_notice: Callable[[str], None]
) -> Runs:
    """`workers` is a number of local processes, or a Dask scheduler's address. Runs that failed are tried again."""
    sweep.check()
    points = list(sweep.points())
    with closing(Folder(path, sweep.definition())) as folder:
        done = {index for index, entry in folder.entries.items() if entry["status"] != "failed"}
        left = [index for index in range(len(points)) if index not in done]
        if done:
            on_notice(f"{path} holds {len(points) - len(left)} of the {len(points)} runs already")
        on_progress(len(points) - len(left))
        orders = ((index, sweep.order(points[index])) for index in left)
        if left:
            entries = (
                run_locally(orders, workers) if isinstance(workers, int) else run_on_dask(orders, workers, on_notice)
            )
            with closing(entries):
                for count, (index, entry) in enumerate(entries, start=len(points) - len(left) + 1):
                    folder.add(index, entry)
                    if entry["error"]:
                        scenario, policy, values, seed = points[index]
                        on_notice(f"{', '.join((scenario, policy, *values))}, seed {seed} failed: {entry['error']}")
                    on_progress(count)
        runs = [(point, folder.entries[index]) for index, point in enumerate(points)]
        write_tables(path, sweep, runs)
    if unsure := sum(entry["machine"].get("repeatable") is False for _, entry in runs):
        on_notice(f"planning met its time limit in {unsure} of the runs, which may differ on another machine")
    return runs
