"""What the commands that do many runs share: their flags, and a progress bar."""

import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fairmesh.cli.display import print_notice, stderr
from fairmesh_agent.common.errors import InputError

if TYPE_CHECKING:
    from fairmesh.studies.grid import Sweep
    from fairmesh.studies.tables import Runs

Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder for the results. Resumes what is there.")]
Seeds = Annotated[int, typer.Option("--seeds", metavar="N", min=1, max=100_000, help="How many seeds to run.")]
FirstSeed = Annotated[int, typer.Option("--first", metavar="N", min=0, max=2**32, help="The first seed.")]


def choose_workers(
    jobs: Annotated[
        int | None, typer.Option(metavar="N", min=1, max=256, help="Local processes. Default: one for each core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster with this scheduler instead.")
    ] = None,
) -> int | str:
    if scheduler is None:
        return jobs or (len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)
    if jobs:
        raise InputError("--jobs counts local processes, so it does not go with --scheduler")
    if not scheduler.strip():  # Dask would start a cluster of its own
        raise InputError("--scheduler needs an address, such as tcp://HOST:8786")
    return scheduler


def carry_out(sweep: "Sweep", out: Path, workers: int | str) -> "Runs":
    from fairmesh.studies.sweep import run_sweep

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with counting(len(sweep), "runs") as on_progress:
            return run_sweep(sweep, out, workers, on_progress, print_notice)
    except KeyboardInterrupt:
        print_notice("interrupted; the same command resumes the sweep")
        raise


@contextmanager
def counting(total: int, noun: str) -> Iterator[Callable[[int], None]]:
    """Yields what to call with the number done. Only a terminal gets the bar."""
    from rich import progress

    columns = progress.BarColumn(), progress.MofNCompleteColumn(), noun, progress.TimeRemainingColumn()
    bar = progress.Progress(*columns, console=stderr(), transient=True)
    task = bar.add_task(noun, total=total)
    with bar if sys.stderr.isatty() else nullcontext():
        yield lambda done: bar.update(task, completed=done)
