"""Carries out the core's writes on a thread, and watches that the store's file is still there."""

import threading
from collections.abc import Callable
from functools import partial

from fairmesh.control.actions import Action, StoreWasEmpty
from fairmesh.control.background.planners import Post
from fairmesh.control.background.thread import BackgroundThread
from fairmesh.control.core import ControllerCore
from fairmesh.control.storage.records import Save
from fairmesh.control.storage.store import Store
from fairmesh_agent.common.errors import FairmeshError

_SLOW_S = 1.0
_CLOSE_WAIT_S = 5.0


class StoreWriter:
    """The core keeps one write open at a time, and meanwhile gathers a bounded amount for the next."""

    def __init__(self, store: Store, core: ControllerCore, post: Post) -> None:
        self._store, self._core, self._post = store, core, post
        self._outcomes: list[FairmeshError | None] = []
        """The result of the last write, until the core has been told."""
        self._idle = threading.Event()
        self._idle.set()
        self._reported_loss: str | None = None
        self._file_error: str | None = None
        self._slow_write_s = 0.0
        self._thread = BackgroundThread("storing", self._check_file)

    def start(self, save: Save) -> None:
        self._idle.clear()
        self._thread.submit(partial(self._write, save), self._finish)

    def trouble(self) -> str | None:
        if (took_s := max(self._thread.busy_s, self._slow_write_s)) >= _SLOW_S:
            return f"the store is slow: a write has taken {took_s:.0f} s"
        return self._file_error or self._store.loss

    def flush(self, clock: Callable[[], float]) -> None:
        """Once the loop has ended: finish the open write, and start the last."""
        if self._idle.wait(_CLOSE_WAIT_S):
            saves = [action for action in self._tell_core(clock()) if isinstance(action, Save)]
            for save in saves or self._core.close(clock()):
                self.start(save)

    def close(self) -> None:
        self._thread.close(_CLOSE_WAIT_S if self._thread.busy_s < _CLOSE_WAIT_S else 0)

    def _write(self, save: Save) -> None:
        self._store.save(*save)
        if save.durable or self._thread.busy_s >= _SLOW_S:
            # Other writes seldom wait for the disk, so a quick one says nothing about it.
            self._slow_write_s = self._thread.busy_s

    def _finish(self, error: FairmeshError | None) -> None:
        self._outcomes.append(error)
        self._idle.set()
        self._post(self._tell_core)

    def _tell_core(self, now_s: float) -> list[Action]:
        return self._core.saved(self._outcomes.pop(), now_s) if self._outcomes else []

    def _check_file(self) -> None:
        try:
            self._store.restore_if_lost()
        except FairmeshError as error:
            self._file_error = str(error)
            raise
        self._file_error = None
        if (loss := self._store.loss) and loss != self._reported_loss:
            self._reported_loss = loss
            self._post(partial(self._core.publish, StoreWasEmpty(loss)))
