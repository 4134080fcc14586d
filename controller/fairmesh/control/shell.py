"""The controller's socket, clock and planning worker."""

import socket
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

import structlog
import zmq

from fairmesh.control.actions import Action, CancelPlanning, Event, PlanRequest, Send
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
        self._unwanted = threading.Event()
        self._news: deque[Callable[[float], list[Action]]] = deque()
        """From the planning thread: calls to make on the core, given the time."""
        self._bell, self._ring = socket.socketpair()
        self._planned_ahead: tuple[PlanRequest, Plan] | None = None

    def sockets(self) -> list[zmq.Socket[bytes] | int]:
        return [self._router, self._bell.fileno()]

    def wait_s(self) -> float:
        return self.core.next_deadline_s - self._clock()

    def on_readable(self) -> None:
        while self._news:
            self._bell.recv(1)
            self._carry_out(self._news.popleft()(self._clock()))
        with suppress(zmq.Again):
            for _ in range(_MESSAGES_A_TURN):
                address, *_, data = self._router.recv_multipart(zmq.NOBLOCK)
                self._carry_out(self.core.receive(address, data, self._clock()))

    def on_deadline(self) -> None:
        self._carry_out(self.core.tick(self._clock()))

    def set_policy(self, changes: Mapping[str, Any]) -> None:
        self._carry_out(self.core.set_policy(changes, self._clock()))

    def plan_ahead(self, request: PlanRequest) -> None:
        """Before serving, work out a plan, which is used only if the agents' reports lead to this very request."""
        if plan := self._worker.plan(request):
            self._planned_ahead = (request, plan)

    def close(self) -> None:
        self._router.close()
        self._worker.close()
        self._planning_thread.shutdown()
        self._bell.close()
        self._ring.close()

    def _start(self, request: PlanRequest) -> None:
        ahead, self._planned_ahead = self._planned_ahead, None
        if ahead and ahead[0] == request:
            self._post(self.core.plan_ready, ahead[1])
            return
        self._unwanted.clear()
        on_plan = partial(self._post, self.core.plan_improved)
        job = self._planning_thread.submit(self._worker.plan, request, on_plan, self._unwanted)
        job.add_done_callback(partial(self._post, self._finish))

    def _post(self, call: Callable[..., list[Action]], outcome: object) -> None:
        self._news.append(partial(call, outcome))
        self._ring.send(b".")

    def _finish(self, job: Future[Plan | None], now_s: float) -> list[Action]:
        try:
            plan = job.result()
        except FairmeshError as error:
            return self.core.plan_failed(error, now_s)
        return self.core.plan_ready(plan, now_s) if plan else self.core.plan_cancelled(now_s)

    def _carry_out(self, actions: list[Action]) -> None:
        for action in actions:
            if isinstance(action, Send):
                self._router.send_multipart(action)  # a ROUTER never blocks: it drops, and the core sends again
            elif isinstance(action, PlanRequest):
                self._start(action)
            elif isinstance(action, CancelPlanning):
                self._unwanted.set()
            else:
                for subscriber in self._subscribers:
                    subscriber(action)
