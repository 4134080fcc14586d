"""Keeps an unexpected error in one step of the agent's loop from ending the agent."""

import math
import time
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path

import structlog
import zmq

from fairmesh_agent.common.errors import FairmeshError, cause_of
from fairmesh_agent.runtime.loop import Shell

_LOG_GAP_S = 1.0
_PAUSE_S = 0.02  # a deadline that keeps failing must not take a whole core


class GuardedShell:
    """Logs an unexpected error in `shell`, and calls `recover` with the time. A FairmeshError still ends the loop."""

    def __init__(self, shell: Shell, recover: Callable[[float], None] = lambda _: None) -> None:
        self._shell = shell
        self._recover = recover
        self._errors = 0
        self._logged_s = self._paused_until_s = -math.inf

    def sockets(self) -> Sequence[zmq.Socket[bytes] | int]:
        return self._shell.sockets()

    def wait_s(self) -> float:
        return max(self._shell.wait_s(), self._paused_until_s - time.monotonic())

    def on_readable(self) -> None:
        self._call("handling a message", self._shell.on_readable)

    def on_deadline(self) -> None:
        if not self._call("keeping time", self._shell.on_deadline):
            self._paused_until_s = time.monotonic() + _PAUSE_S

    def _call(self, doing: str, step: Callable[[], None]) -> bool:
        try:
            step()
        except FairmeshError:
            raise
        except Exception as error:
            self._recover(now_s := time.monotonic())
            self._errors += 1
            if now_s >= self._logged_s + _LOG_GAP_S:
                self._logged_s = now_s
                *_, (frame, line) = traceback.walk_tb(error.__traceback__)  # which reads no source from the disk
                reason = f"{type(error).__name__}: {cause_of(error)}"
                place = f"{Path(frame.f_code.co_filename).name}:{line}"
                structlog.get_logger().error("agent.error", doing=doing, reason=reason, at=place, count=self._errors)
            return False
        return True
