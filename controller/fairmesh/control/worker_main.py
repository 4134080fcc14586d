"""The planning worker's own side: it answers jobs until its parent is gone."""

import fcntl
import os
import signal
import socket
import sys
import threading
from contextlib import suppress
from typing import Any

from fairmesh.control.worker import Channel
from fairmesh.model.plan import Plan
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.planning.planner import Planner, check_policy
from fairmesh_agent.errors import FairmeshError, InputError
from fairmesh_agent.logs import configure_logging


def _die_with_parent() -> None:
    """Standard input is a pipe that only the parent holds and never writes to, so it closes when the parent dies."""
    # On Linux the SIGIO that the closing raises is fatal, even to a plugin that never lets go of the interpreter.
    fcntl.fcntl(0, fcntl.F_SETOWN, -os.getpid())
    fcntl.fcntl(0, fcntl.F_SETFL, fcntl.fcntl(0, fcntl.F_GETFL) | os.O_ASYNC)

    def watch() -> None:
        os.read(0, 1)
        os.killpg(os.getpid(), signal.SIGKILL)

    threading.Thread(target=watch, daemon=True).start()


def _answer(planner: Planner, job: dict[str, Any]) -> dict[str, Any]:
    try:
        policy = Policy.model_validate(job["policy"])
        check_policy(policy)
        free = {node: frozenset(channels) for node, channels in job["free"].items()}
        previous = Plan.from_dict(job["previous"]) if job["previous"] else None
        return {"plan": planner.plan(policy, free, previous=previous).to_dict()}
    except FairmeshError as error:
        return {"error": str(error), "bad_input": isinstance(error, InputError)}
    except Exception as error:
        return {"error": f"planning failed: {error!r}", "bad_input": False}


def main() -> None:
    _die_with_parent()
    configure_logging("warning")
    channel = Channel(socket.socket(fileno=int(sys.argv[1])))
    channel.stream.set_inheritable(False)
    with suppress(EOFError, ConnectionError):
        planner = Planner(Scenario.model_validate(channel.receive()))
        channel.send(True)
        while True:
            channel.send(_answer(planner, channel.receive()))


if __name__ == "__main__":
    main()
