"""What a script's user is told on standard error."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress

from fairmesh_agent.common.text import printable


def print_notice(text: str) -> None:
    print(f"note: {printable(text)}", file=sys.stderr)


@contextmanager
def progress_bar(duration_s: float) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the run's time. Only one thread may draw, and only on a terminal."""
    if not (sys.stderr.isatty() and threading.current_thread() is threading.main_thread()):
        yield lambda now_s: None
        return
    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty()) as bar:
        task = bar.add_task("Running", total=duration_s)
        yield lambda now_s: bar.update(task, completed=now_s)
