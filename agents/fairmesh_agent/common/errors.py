"""Errors that reach the user as one message, with no traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class FairmeshError(Exception):
    """The base of Fairmesh's errors. Raised directly, it means a failure that the input did not cause.

    Attributes:
        exit_code: The status with which a command exits on this error.
    """

    exit_code = 1


class InputError(FairmeshError):
    """A file, flag or setting is wrong. The message names the place and the cause.

    Attributes:
        exit_code: The status with which a command exits on this error.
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
