"""The `fairmesh-agent` command."""

import signal
import sys
from importlib import import_module

import zmq

from fairmesh_agent.common.errors import InputError, exiting_cleanly, suggest
from fairmesh_agent.common.streams import open_closed_streams, queue_streams
from fairmesh_agent.common.text import printable

_COMMANDS = ("doctor", "pair", "profiles", "sense")


def main() -> None:
    open_closed_streams()
    argv = sys.argv[1:]
    try:
        with exiting_cleanly(lambda text: print("error:", printable(text), file=sys.stderr)):
            command = argv.pop(0) if argv and not argv[0].startswith("-") else None
            if command not in (None, *_COMMANDS):
                raise InputError(f"unknown command {command!r}; {suggest(str(command), _COMMANDS)}")
            if command is None:
                signal.signal(signal.SIGHUP, lambda *_: None)  # until the loop runs
                queue_streams()
            sys.exit(import_module(f"{__name__}.{command or 'run'}").main(argv))
    finally:
        zmq.Context.instance().term()  # waits for the last report to leave
