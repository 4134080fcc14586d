"""Commands that compare policies and draw figures, and the progress bar that they share."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

from fairmesh.results.display import stderr


@contextmanager
def progress_bar(total: int, noun: str) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with the number done. The bar shows only on a terminal."""
    from rich import progress

    columns = progress.BarColumn(), progress.MofNCompleteColumn(), noun, progress.TimeRemainingColumn()
    bar = progress.Progress(*columns, console=stderr(), transient=True)
    task = bar.add_task(noun, total=total)
    with bar if sys.stderr.isatty() else nullcontext():
        yield lambda done: bar.update(task, completed=done)
