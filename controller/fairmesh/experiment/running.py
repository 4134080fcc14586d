"""Takes what a script's callbacks ask for to the run that called them, and to no other."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.run.request import Running
from fairmesh_agent.common.errors import InputError

_MAX_CALLS_AT_ONCE = 100_000


@dataclass(eq=False)
class ActiveRun:
    scenario: Scenario
    """With the moves that callbacks have added, since they decide which links may exist."""
    plugins: Policy
    backend: Running | None = None
    """None for an experiment that only lends its air to the run."""
    thread: int = field(default_factory=threading.get_ident)
    _called: tuple[float, int] = (0.0, 0)

    def attach(self, backend: Running) -> None:
        self.backend = backend

    @property
    def running(self) -> Running:
        if self.backend is None:
            raise InputError("this experiment is the air of one that is running; schedule the event on that one")
        return self.backend

    def call(self, at_s: float, callback: Callable[[], object]) -> None:
        now_s, (last_s, count) = self.running.now_s, self._called
        if at_s <= now_s:
            self._called = now_s, count + 1 if now_s == last_s else 0
            if self._called[1] > _MAX_CALLS_AT_ONCE:
                raise InputError("calls keep scheduling calls for a time that has passed; use at(experiment.now_s + S)")
        self.running.at(max(at_s, now_s), callback)


class ActiveRuns:
    """An experiment's runs that are under way. Each calls back in the thread that started it."""

    def __init__(self) -> None:
        self._runs: list[ActiveRun] = []

    @contextmanager
    def during(self, run: ActiveRun) -> Iterator[ActiveRun]:
        self._runs.append(run)
        try:
            yield run
        finally:
            self._runs.remove(run)

    def current(self) -> ActiveRun | None:
        """Return the run whose callback this is, or None if nothing runs."""
        runs, thread = self._runs[::-1], threading.get_ident()
        run = next((run for run in runs if run.thread == thread), None)
        if runs and not run:
            raise InputError("the experiment is running in another thread; act on it from one of its callbacks")
        return run
