"""A thread that runs slow calls for the controller's loop."""

import threading
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

import structlog

from fairmesh_agent.common.errors import FairmeshError

T = TypeVar("T")
_IDLE_GAP_S = 0.2


def as_failure(error: Exception) -> FairmeshError:
    """An error fit for an operator. One that we did not foresee names the line that raised it."""
    if isinstance(error, FairmeshError):
        return error
    place = traceback.extract_tb(error.__traceback__)[-1]
    return FairmeshError(f"unexpected {error!r:.500} in {Path(place.filename).name}, line {place.lineno}")


class BackgroundThread:
    """Runs calls in order, and `on_idle` five times a second between them. A stuck call does not hold up the exit.

    The queue has no bound of its own, so each caller limits how many calls it leaves open.
    """

    def __init__(self, name: str, on_idle: Callable[[], None] | None = None) -> None:
        self._calls: SimpleQueue[tuple[Callable[[], Any], Callable[[Any], None]] | None] = SimpleQueue()
        self._on_idle = on_idle
        self._busy_since_s: float | None = None
        self._last_failure: str | None = None
        self._thread = threading.Thread(target=self._serve, name=name, daemon=True)
        self._thread.start()

    @property
    def busy_s(self) -> float:
        """How long the present call has taken so far."""
        since_s = self._busy_since_s
        return 0.0 if since_s is None else time.monotonic() - since_s

    def submit(self, call: Callable[[], T], on_done: Callable[[T | FairmeshError], None]) -> None:
        """`on_done` is called on this thread, with the result or the failure."""
        self._calls.put((call, on_done))

    def close(self, wait_s: float) -> None:
        """Stop after the calls that are queued, and wait for that at most so long."""
        self._calls.put(None)
        self._thread.join(wait_s)

    def _serve(self) -> None:
        while True:
            try:
                item = self._calls.get(timeout=_IDLE_GAP_S if self._on_idle else None)
            except Empty:
                assert self._on_idle
                item = (self._on_idle, self._log_failure)
            if item is None:
                return
            self._run(*item)
            del item  # or a large plan would stay in memory until the next call

    def _run(self, call: Callable[[], Any], on_done: Callable[[Any], None]) -> None:
        self._busy_since_s = time.monotonic()
        try:
            outcome = call()
        except Exception as error:
            outcome = as_failure(error)
        self._busy_since_s = None
        on_done(outcome)

    def _log_failure(self, outcome: FairmeshError | None) -> None:
        if outcome and str(outcome) != self._last_failure:
            structlog.get_logger().error("controller.error", doing=self._thread.name, reason=str(outcome))
        self._last_failure = str(outcome) if outcome else None
