"""How both commands end: with one line for a failure, and never a traceback for a user's mistake."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from fairmesh_agent.common.errors import FairmeshError

INTERRUPTED_EXIT_CODE = 130


@contextmanager
def exiting_cleanly(print_error: Callable[[str], None]) -> Iterator[None]:
    try:
        try:
            yield
        finally:
            # Left to the interpreter's exit, a closed pipe or a full disk could not be handled below.
            sys.stdout.flush()
    except FairmeshError as error:
        print_error(str(error))
        sys.exit(error.exit_code)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED_EXIT_CODE)
    except OSError as error:
        if not isinstance(error, BrokenPipeError):
            print_error(str(error))
        _drop_unwritable_output()
        sys.exit(1)


def _drop_unwritable_output() -> None:
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
