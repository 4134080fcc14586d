"""Turns a command's failure into one line and an exit code."""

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
            # Flush now, so that a closed pipe or a full disk is handled below.
            sys.stdout.flush()
    except FairmeshError as error:
        print_error(str(error))
        sys.exit(error.exit_code)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED_EXIT_CODE)
    except OSError as error:
        if not isinstance(error, BrokenPipeError):
            print_error(str(error))
        try:
            sys.stdout.flush()
        except OSError:  # drop the unwritable output
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
