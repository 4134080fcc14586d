"""The command line of a user's own script."""

import argparse
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from fairmesh.formats.attributes import parse_assignments
from fairmesh_agent.common.errors import FairmeshError
from fairmesh_agent.common.text import printable


@contextmanager
def exiting_on_failure() -> Iterator[None]:
    """End a script as the `fairmesh` command ends: with one line and an exit code. A notebook gets the exception."""
    try:
        yield
    except FairmeshError as error:
        if _in_notebook():
            raise
        print(f"error: {printable(str(error))}", file=sys.stderr)
        raise SystemExit(error.exit_code) from None
    except KeyboardInterrupt:
        if _in_notebook():
            raise
        raise SystemExit(128 + signal.SIGINT) from None


def _in_notebook() -> bool:
    kernel_app = sys.modules.get("ipykernel.kernelapp")
    return bool(kernel_app and kernel_app.IPKernelApp.initialized())


def run_arguments(argv: Sequence[str] | None, defaults: dict[str, Any]) -> dict[str, Any]:
    """Arguments for `Experiment.run`: the `defaults`, and over them what the script's flags say."""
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
