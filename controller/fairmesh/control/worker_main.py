"""The planning worker's own side: it answers jobs until its parent is gone."""

import fcntl
import os
import signal
import socket
import sys
import threading
from contextlib import suppress
from typing import Any

from fairmesh.control.worker import CANCEL, HELD, Channel
from fairmesh.model.plan import Plan
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.planning.planner import Planner, Progress, check_policy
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


class _Cancelled(BaseException):
    """No Exception, so that it passes through plugins and the planner."""


class _Desk:
    def __init__(self, channel: Channel, planner: Planner) -> None:
        self._channel = channel
        self._planner = planner
        self._held: Plan | None = None

    def answer(self, job: dict[str, Any]) -> None:
        try:
            if job["previous"] != HELD:
                self._held = Plan.from_dict(job["previous"]) if job["previous"] else None
            policy = Policy.model_validate(job["policy"])
            check_policy(policy)
            free = {node: frozenset(channels) for node, channels in job["free"].items()}
            on_plan = self._hand_over if job["early"] else None
            self._hand_over(self._planner.plan(policy, free, self._held, self._stop_if_cancelled, on_plan), final=True)
        except _Cancelled:
            self._channel.send(CANCEL)
        except FairmeshError as error:
            self._channel.send({"error": str(error), "bad_input": isinstance(error, InputError)})
        except Exception as error:
            self._channel.send({"error": f"planning failed: {error!r}", "bad_input": False})

    def _hand_over(self, plan: Plan, final: bool = False) -> None:
        self._channel.send({"plan": plan.to_bare_dict(), "final": final})
        self._held = plan

    def _stop_if_cancelled(self, _: Progress) -> None:
        if self._channel.receive(0) == CANCEL:
            raise _Cancelled


def main() -> None:
    _die_with_parent()
    configure_logging("warning")
    channel = Channel(socket.socket(fileno=int(sys.argv[1])))
    channel.stream.set_inheritable(False)
    with suppress(EOFError, ConnectionError):
        desk = _Desk(channel, Planner(Scenario.model_validate(channel.receive())))
        channel.send(True)
        while True:
            # A cancellation may have crossed its job's last answer.
            if (job := channel.receive()) != CANCEL:
                desk.answer(job)


if __name__ == "__main__":
    main()
