"""The errors that users see as one message, and how commands exit on them."""

import inspect
import os
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

from fairmesh_agent.common.text import listed

INTERRUPTED_EXIT_CODE = 130
_OURS = ("fairmesh", "fairmesh_agent")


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
    # Our own kinds of error are raised on purpose, and say all that an operator needs.
    place = "" if isinstance(error, FairmeshError) else plugin_place(error)
    text, end = (part.encode(errors="replace") for part in (str(error) or type(error).__name__, place))
    end = end if len(end) <= 200 else b" (..." + end[-195:]
    return (text[: 300 - len(end)] + end).decode(errors="ignore")


def plugin_place(error: BaseException, module: str = "") -> str:
    """Return " (FILE, line N, in METHOD)" for the last line of a plugin's own that led to the error, or else "".

    A plugin's own lines are those in the package of `module`, or of the last plugin method that we called.
    """
    package, method, place, here = module.partition(".")[0], "", "", ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        code, before, here = frame.f_code, here, _package(frame.f_globals.get("__name__"))
        # An allocator calls us, and we then call a mode finder, which may be of another package.
        if (not package or before in _OURS) and here not in (*_OURS, "pydantic") and code.co_argcount:
            owner = frame.f_locals.get(code.co_varnames[0])
            packages = [_package(cls.__module__) for cls in (owner if isinstance(owner, type) else type(owner)).__mro__]
            if packages[0] not in _OURS and any(one in _OURS for one in packages):
                package, method = here, code.co_qualname
        if package and here == package:
            caller = "" if code.co_qualname.startswith(method) else f", called from {method}"
            place = f" ({code.co_filename}, line {line}, in {code.co_qualname}{caller})"
    return place


def _package(module: object) -> str:
    return str(module).partition(".")[0]


def wrong_result(method: Callable[..., object], result: object, wanted: str) -> FairmeshError:
    """Return the error for a plugin's method that gave something other than it should."""
    code = getattr(inspect.unwrap(method), "__code__", None)
    place = f" ({code.co_filename}, line {code.co_firstlineno})" if code else ""
    name = getattr(method, "__qualname__", "a method")
    return FairmeshError(f"{name}{place} gave {result!r:.80}, and must give {wanted}")


def suggest(wrong: str, known: Iterable[str]) -> str:
    """Return a hint for an unknown name: the nearest known name, or else the choices."""
    choices = sorted(known)
    if nearest := get_close_matches(wrong, choices, n=1):
        return f"did you mean {nearest[0]!r}?"
    if not choices:
        return "there are none to choose from"
    return f"choose from {listed(choices)}"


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
