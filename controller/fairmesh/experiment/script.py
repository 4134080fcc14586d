"""The command line of a user's script: its flags, its progress bar and its exit."""

import argparse
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import Progress

from fairmesh.formats.attributes import parse_assignments
from fairmesh.results.display import print_error
from fairmesh_agent.common.errors import INTERRUPTED_EXIT_CODE, FairmeshError


@contextmanager
def exiting_on_failure() -> Iterator[None]:
    """End a script as the `fairmesh` command ends: with one line and an exit code. A notebook gets the exception."""
    try:
        yield
    except (FairmeshError, KeyboardInterrupt) as error:
        if _in_notebook():
            raise
        if isinstance(error, KeyboardInterrupt):
            raise SystemExit(INTERRUPTED_EXIT_CODE) from None
        print_error(str(error))
        raise SystemExit(error.exit_code) from None


def _in_notebook() -> bool:
    kernel_app = sys.modules.get("ipykernel.kernelapp")
    return bool(kernel_app and kernel_app.IPKernelApp.initialized())


def run_arguments(argv: Sequence[str] | None, defaults: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments for `Experiment.run`: the `defaults`, overridden by the script's flags."""
    parser = argparse.ArgumentParser(
        epilog="`fairmesh attributes` lists what --set can change.", argument_default=argparse.SUPPRESS
    )
    flag = parser.add_argument
    flag("--backend", metavar="WHERE", help="virtual, loopback, netns, or a live controller's endpoint")
    flag("--key", metavar="FILE", help="an operator's key file, for a live controller")
    flag("--duration", dest="duration_s", type=float, metavar="S", help="how long to run")
    flag("--seed", type=int, metavar="N", help="decides everything random")
    flag("--run", type=int, metavar="N", help="an independent repetition under the same seed")
    flag("--trace", metavar="FILE", help="write every event, as JSON Lines")
    flag("--set", action="append", metavar="PATH=VALUE", help="an attribute, such as 'nodes/*/radios=3'; repeatable")
    given = vars(parser.parse_args([] if argv is None and _in_notebook() else argv))
    attributes = parse_assignments(given.pop("set", []))
    return defaults | given | {"attributes": attributes}


@contextmanager
def progress_bar(duration_s: float) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the run's time. Only the main thread draws, and only on a terminal."""
    if not (sys.stderr.isatty() and threading.current_thread() is threading.main_thread()):
        yield lambda now_s: None
        return
    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty()) as bar:
        task = bar.add_task("Running", total=duration_s)
        yield lambda now_s: bar.update(task, completed=now_s)
