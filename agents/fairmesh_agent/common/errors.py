"""The errors that users see as one message, and how commands exit on them."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

INTERRUPTED_EXIT_CODE = 130


class FairmeshError(Exception):
    """The base of Fairmesh's errors. Raised directly, it means that the input was not at fault.

    Attributes:
        exit_code: A command's exit status on this error.
    """

    exit_code = 1


class InputError(FairmeshError):
    """A file, flag or setting is wrong. The message names the place and the cause.

    Attributes:
        exit_code: A command's exit status on this error.
    """

    exit_code = 2


def cause_of(error: Exception) -> str:
    """Return a plugin's error as short, valid UTF-8 that a report can carry."""
    return (str(error) or type(error).__name__).encode(errors="replace")[:300].decode(errors="ignore")


def suggest(wrong: str, known: Iterable[str]) -> str:
    """Return a hint for an unknown name: the nearest known name, or else the choices."""
    choices = sorted(known)
    if nearest := get_close_matches(wrong, choices, n=1):
        return f"did you mean {nearest[0]!r}?"
    if not choices:
        return "there are none to choose from"
    return "choose from " + ", ".join(choices[:12]) + (", ..." if len(choices) > 12 else "")


@contextmanager
def exiting_cleanly(print_error: Callable[[str], None]) -> Iterator[None]:
    try:
        try:
            yield
        finally:
            sys.stdout.flush()  # so that a closed pipe or full disk is handled below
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
