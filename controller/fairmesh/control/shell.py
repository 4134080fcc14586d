"""The controller's socket, clock and planning worker."""

import socket
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import structlog
import zmq

from fairmesh.control.actions import Action, Event, PlanRequest, Send
from fairmesh.control.core import ControllerCore
from fairmesh.control.listener import listen
from fairmesh.control.worker import PlanningWorker
from fairmesh.model.plan import Plan
from fairmesh_agent.errors import FairmeshError

_MESSAGES_A_TURN = 16  # so that a flood cannot keep deadlines waiting


def log_event(event: Event) -> None:
    getattr(structlog.get_logger(), event.level)(event.name, **event.details())


class ControllerShell:
    """Serves a core at `endpoint`. Run it with `run_shells`, and `close` it. Port 0 takes a free one."""

    def __init__(
        self,
        core: ControllerCore,
        endpoint: str,
        insecure: bool = False,
        subscribers: Iterable[Callable[[Event], None]] = (log_event,),
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.core = core
        self._subscribers = list(subscribers)
        self._clock = clock
        self._router = listen(endpoint, insecure)
        self.endpoint = self._router.getsockopt_string(zmq.LAST_ENDPOINT)
        """Where it really listens."""
        self._worker = PlanningWorker(core.scenario)
        self._planning_thread = ThreadPoolExecutor(1, "planning")
        self._job: Future[Plan] | None = None
        self._job_done, self._ring = socket.socketpair()

    def sockets(self) -> list[zmq.Socket[bytes] | int]:
        return [self._router, self._job_done.fileno()]

    def wait_s(self) -> float:
        return self.core.next_deadline_s - self._clock()

    def on_readable(self) -> None:
        if self._job and self._job.done():
            self._finish(self._job)
        with suppress(zmq.Again):
            for _ in range(_MESSAGES_A_TURN):
                address, *_, data = self._router.recv_multipart(zmq.NOBLOCK)
                self._carry_out(self.core.receive(address, data, self._clock()))

    def on_deadline(self) -> None:
        self._carry_out(self.core.tick(self._clock()))

    def set_policy(self, changes: Mapping[str, Any]) -> None:
        self._carry_out(self.core.set_policy(changes, self._clock()))

    def close(self) -> None:
        self._router.close()
        self._worker.close()
        self._planning_thread.shutdown()
        self._job_done.close()
        self._ring.close()

    def _finish(self, job: Future[Plan]) -> None:
        self._job = None
        self._job_done.recv(1)
        try:
            plan = job.result()
        except FairmeshError as error:
            self._carry_out(self.core.plan_failed(error, self._clock()))
        else:
            self._carry_out(self.core.plan_ready(plan, self._clock()))

    def _carry_out(self, actions: list[Action]) -> None:
        for action in actions:
            if isinstance(action, Send):
                self._router.send_multipart(action)  # a ROUTER never blocks: it drops, and the core sends again
            elif isinstance(action, PlanRequest):
                self._job = self._planning_thread.submit(self._worker.plan, action)
                self._job.add_done_callback(lambda _: self._ring.send(b"."))
            else:
                for subscriber in self._subscribers:
                    subscriber(action)
