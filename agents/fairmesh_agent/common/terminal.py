"""Finds what programs printed in saved terminal output, among prompts, typed commands, colours and banners."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from fairmesh_agent.common.text import decode_text

_ESCAPE = re.compile(
    r"\x1b\[[0-?]{0,99}[ -/]?[@-~]"  # colours and the cursor
    r"|\x1b[\]Pk_][^\x07\x1b]{0,999}(?:\x07|\x1b\\)"  # the window's title, and marks for the terminal
    r"|\x1b[ -/]?[0-~]|[\x07\x0e\x0f\ufeff]"
    r"|(?:\^\[|\u241b)\[[\d;?]{0,99}[A-Za-z]"  # the same, as a pager or an editor shows it
)
_PROMPT = re.compile(
    r"\s{0,9}(?:\([^()]{1,60}\) ?){0,3}(?:"  # a virtual environment's name, and then
    r"\[?[\w.-]{1,64}@[\w.-]{1,99}[^$#%>]{0,300}[$#%>]"  # user@host:~$
    r"|PS [^>]{0,300}>|[A-Za-z]:\\[^>]{0,300}>"  # Windows
    r"|(?:\[[^\]]{1,99}\] ?|[A-Za-z~/][\w.:~/-]{0,200}(?: [\w.~/-]{1,99})? ?)?[$#%](?=\s|$)"  # $, ~ # and bash-5.2$
    r"|[>+](?=\s|$)"  # a command's next line, and sh -x
    r"|[\u250c\u256d]\u2500.*|[\u2514\u2570]\u2500\S{0,3}|(?:[~/]\S{0,200} )?[\u276f\u279c]"  # themes of zsh
    r") *"
)
_BANNER = re.compile(
    r"Script (started|done)\b.*|(=~)+= PuTTY log .*|Last login: .*|(Shared c|C)onnection to \S+ closed.*"
    r"|\[sudo\] .*:|Password:|\[\d+\]([+-]? +[A-Za-z].*| \d+)|exit|logout|Terminated|%"
)
_INTERRUPT = re.compile(r"^(\^[CDZ]){1,9}|(\^[CDZ]){1,9}$")


class TerminalLine(NamedTuple):
    number: int
    text: str
    """What a program printed. It is empty on a line of the shell's."""
    command: str | None
    """What was typed at the latest prompt, or None before the first."""


def terminal_lines(content: bytes, is_output: Callable[[str], object] = lambda _: False) -> Iterator[TerminalLine]:
    """Yield every line of a saved file, or raise NotTextError. A file with no trace of a terminal passes unchanged.

    A program in the background prints after the prompt, so text there counts as output if `is_output` says so.
    """
    text = decode_text(content, keep_returns=True)[0]
    command = None
    for number, line in enumerate(text.split("\n" if "\n" in text else "\r"), 1):
        at_prompt = False
        # A carriage return may be a line's end, or the shell drawing a long command, so what it overwrote is kept.
        for piece in line.rstrip("\r").split("\r"):
            typed, printed = split_line(piece, is_output)
            if typed is not None:
                at_prompt, command = True, typed
            elif at_prompt and not is_output(printed):
                command, printed = f"{command}{printed}", ""
            yield TerminalLine(number, printed, command)


def split_line(line: str, is_output: Callable[[str], object] = lambda _: False) -> tuple[str | None, str]:
    """Return what was typed on one line, or None if it has no prompt, and what a program printed on it."""
    if not line.isprintable() or "^" in line or "\u241b" in line:
        line = _INTERRUPT.sub("", _erased(_ESCAPE.sub("", line)).rstrip())
    if prompt := _PROMPT.match(line):
        rest = line[prompt.end() :]
        return ("", rest) if is_output(rest) else (rest, "")
    return None, "" if _BANNER.fullmatch(line.strip()) else line


def _erased(line: str) -> str:
    if "\b" not in line:
        return line
    kept: list[str] = []
    for character in line:
        if character == "\b":
            del kept[-1:]
        else:
            kept.append(character)
    return "".join(kept)
