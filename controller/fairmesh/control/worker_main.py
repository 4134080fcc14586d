"""The planning worker's own side: it answers jobs until its parent is gone."""

import gc
import os
import resource
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import msgpack

from fairmesh.control.child import Channel, serve
from fairmesh.control.worker import CANCEL, HELD, OUT_OF_MEMORY
from fairmesh.model.plan import Plan
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Node, Scenario
from fairmesh.planning.planner import Planner, Progress, check_policy
from fairmesh_agent.errors import FairmeshError, InputError
from fairmesh_agent.logs import configure_logging


def _limit_memory(cap_mb: int) -> None:
    """The parent holds resident memory to the cap. This stops what would exhaust the machine between its glances.

    numpy and HiGHS reserve far more than they touch, and more with each core, so the limit leaves room for that.
    """
    limit = (2 * cap_mb + 1000 + 100 * (os.cpu_count() or 1)) * 10**6
    with suppress(ValueError, OSError):  # a lower limit is in force already
        resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))


class _Cancelled(BaseException):
    """No Exception, so that it passes through plugins and the planner."""


class _Desk:
    def __init__(self, channel: Channel, scenario: Scenario) -> None:
        self._channel = channel
        self._scenario = scenario
        self._planner = Planner(scenario)
        self._guests: tuple[Node, ...] = ()
        self._held: Plan | None = None

    def answer(self, job: Any) -> None:
        if job == CANCEL:  # it crossed its job's last answer
            return
        try:
            if job["previous"] != HELD:
                self._held = Plan.from_dict(job["previous"]) if job["previous"] else None
            if (guests := tuple(map(Node.model_validate, job["guests"]))) != self._guests:
                self._planner, self._guests = Planner(self._scenario.joined_by(guests)), guests
            policy = Policy.model_validate(job["policy"])
            check_policy(policy)
            free = {node: frozenset(channels) for node, channels in job["free"].items()}
            on_plan = self._hand_over if job["early"] else None
            self._hand_over(self._planner.plan(policy, free, self._held, self._stop_if_cancelled, on_plan), final=True)
        except _Cancelled:
            self._channel.send(CANCEL)
        except Exception as error:
            if isinstance(error.__cause__ or error, MemoryError):
                self._channel.send(OUT_OF_MEMORY)
                return
            reason = str(error) if isinstance(error, FairmeshError) else f"planning failed: {error!r}"
            reason = reason[:4000].encode(errors="backslashreplace").decode()
            self._channel.send({"error": reason, "bad_input": isinstance(error, InputError)})

    def _hand_over(self, plan: Plan, final: bool = False) -> None:
        self._channel.send({"plan": msgpack.packb(plan.to_bare_dict()), "final": final})
        self._held = plan

    def _stop_if_cancelled(self, _: Progress) -> None:
        if self._channel.receive(0) == CANCEL:
            raise _Cancelled


def _prepare(channel: Channel, scenario: Scenario) -> Callable[[Any], None]:
    desk = _Desk(channel, scenario)
    gc.freeze()  # or a full collection walks every imported module, in the middle of a re-plan
    return desk.answer


if __name__ == "__main__":
    configure_logging("warning")
    _limit_memory(int(sys.argv[1]))
    serve(_prepare)
