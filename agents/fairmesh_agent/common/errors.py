"""The failures that are told to a user in one message, with no traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class FairmeshError(Exception):
    """Something went wrong that is no mistake in the input."""

    exit_code = 1


class InputError(FairmeshError):
    """A file, flag or setting is wrong. The message names the place and the cause."""

    exit_code = 2


def cause_of(error: Exception) -> str:
    """What a plugin has raised: short, and fit for the wire whatever a device put into it."""
    return (str(error) or type(error).__name__).encode(errors="replace")[:300].decode(errors="ignore")


def suggest(wrong: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, or else the choices."""
    choices = sorted(known)
    if nearest := get_close_matches(wrong, choices, n=1):
        return f"did you mean {nearest[0]!r}?"
    if not choices:
        return "there are none to choose from"
    return "choose from " + ", ".join(choices[:12]) + (", ..." if len(choices) > 12 else "")
