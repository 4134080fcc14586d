"""The `fairmesh-agent` command."""

import sys
from importlib import import_module

import zmq

from fairmesh_agent.common.errors import InputError, suggest
from fairmesh_agent.common.exits import exiting_cleanly
from fairmesh_agent.common.text import printable

_COMMANDS = ("doctor", "profiles", "sense")


def main() -> None:
    words = sys.argv[1:]
    try:
        with exiting_cleanly(lambda text: print("error:", printable(text), file=sys.stderr)):
            command = _take_command(words)
            sys.exit(import_module(f"{__name__}.{command}").main(words))
    finally:
        zmq.Context.instance().term()  # lets the goodbye out


def _take_command(words: list[str]) -> str:
    if not words or words[0].startswith("-"):
        return "run"
    if words[0] not in _COMMANDS:
        raise InputError(f"unknown command {words[0]!r}; {suggest(words[0], _COMMANDS)}")
    return words.pop(0)
