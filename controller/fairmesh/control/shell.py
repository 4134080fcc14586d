"""The controller's socket, clock and planning worker."""

import secrets
import socket
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import structlog
import zmq

from fairmesh.control.actions import Action, CancelPlanning, ControllerEvent, KeyHolder, ReplayEvent, Send
from fairmesh.control.core import ControllerCore
from fairmesh.control.operators.inquiries import Inquiries
from fairmesh.control.operators.messages import Request
from fairmesh.control.operators.requests import reply
from fairmesh.control.replanner import Requester
from fairmesh.control.storage.records import Save
from fairmesh.control.storage.store import Store
from fairmesh.control.transport.keyring import Keyring
from fairmesh.control.transport.socket import SWEEP_GAP_S, ControlSocket
from fairmesh.model.plan import Plan
from fairmesh.planning.execution.executor import Executor
from fairmesh.planning.execution.processes import PLAN_MEMORY_MB
from fairmesh.planning.execution.request import PlanRequest
from fairmesh_agent.common.errors import FairmeshError


@dataclass(frozen=True)
class KeyRevoked(ControllerEvent):
    name = "key.revoked"
    level = "warning"
    role: str
    holder: str


def log_event(event: ControllerEvent) -> None:
    if not isinstance(event, ReplayEvent):
        getattr(structlog.get_logger(), event.level)(event.name, **event.details())


class ControllerShell:
    """Serves a core at `endpoint`. Run it with `run_shells`, and `close` it. Port 0 takes a free one."""

    def __init__(
        self,
        core: ControllerCore,
        endpoint: str,
        insecure: bool = False,
        subscribers: Iterable[Callable[[ControllerEvent], None]] = (log_event,),
        clock: Callable[[], float] = time.monotonic,
        keyring: Keyring | None = None,
        plan_memory_mb: int = PLAN_MEMORY_MB,
        store: Store | None = None,
    ) -> None:
        self.core = core
        self._subscribers = list(subscribers)
        self._clock = clock
        self._store = store
        self._carry_out([*core.start(clock())])
        nodes = len(core.scenario.nodes) + core.scenario.max_unlisted_nodes
        self._port = ControlSocket(endpoint, nodes, keyring, insecure, self._count_refusal)
        self._sweep_due_s = clock()
        self.endpoint = self._port.endpoint
        """The endpoint with the port that was really bound."""
        self._executor = Executor(core.scenario, "all", plan_memory_mb)
        self._planning_thread = ThreadPoolExecutor(1, "planning")
        self._inquiries = Inquiries(core.scenario, plan_memory_mb)
        self._cancelled = threading.Event()
        self._posted: deque[Callable[[float], list[Action]]] = deque()
        """Calls that other threads have queued for the core. Each takes the time."""
        self._wake_reader, self._wake_writer = socket.socketpair()
        self._planned_ahead: tuple[PlanRequest, Plan] | None = None
        self._callers: dict[bytes, Callable[[bytes], None]] = {}
        """Callers in this process that wait for a reply, each under a random address that no peer can guess."""

    def sockets(self) -> list[zmq.Socket[bytes] | int]:
        return [*self._port.sockets(), self._wake_reader.fileno()]

    def wait_s(self) -> float:
        return min(self.core.next_deadline_s, self._sweep_due_s) - self._clock()

    def on_readable(self) -> None:
        while self._posted:
            self._wake_reader.recv(1)
            self._carry_out(self._posted.popleft()(self._clock()))
        for address, data, sender in self._port.receive(self._clock()):
            key_holder = KeyHolder(sender.role, sender.name) if sender else None
            self._carry_out(self.core.receive(address, data, self._clock(), key_holder))
        self._start_inquiries()

    def on_deadline(self) -> None:
        if (now_s := self._clock()) >= self._sweep_due_s:
            self._sweep_due_s = now_s + SWEEP_GAP_S
            for entry in self._port.sweep(now_s):
                self._carry_out(self.core.publish(KeyRevoked(entry.role, entry.name), now_s))
                if entry.role == "node":
                    self._carry_out(self.core.drop_node(entry.name, "its key was revoked", now_s))
        if self._clock() >= self.core.next_deadline_s:
            self._carry_out(self.core.tick(self._clock()))

    def subscribe(self, subscriber: Callable[[ControllerEvent], None]) -> None:
        self._subscribers.append(subscriber)

    def set_policy(self, changes: Mapping[str, Any]) -> None:
        self._carry_out(self.core.set_policy(changes, self._clock()))

    def ask(self, request: Request, on_reply: Callable[[bytes], None]) -> None:
        """Serve an operator whom the caller has let in. `on_reply` gets one encoded `Reply`, now or later."""
        address = secrets.token_bytes(16)
        self._callers[address] = on_reply
        self._carry_out(self.core.operators.serve(address, request, self._clock()))
        self._start_inquiries()

    def plan_ahead(self, request: PlanRequest) -> None:
        """Before serving, work out a plan, which is used only if the agents' reports lead to this very request."""
        self._planned_ahead = (request, self._executor.plan(request))

    def flush_store(self) -> None:
        """Write what is left of the history, before an orderly stop."""
        self._carry_out([*self.core.close(self._clock())])

    def close(self) -> None:
        stopped = FairmeshError("the controller stopped before it answered")
        self._carry_out([reply(Requester(address, 0), stopped) for address in self._callers])
        self._port.close()
        self._executor.close()
        self._inquiries.close()
        self._planning_thread.shutdown()
        self._wake_reader.close()
        self._wake_writer.close()

    def _count_refusal(self, reason: str) -> None:
        self._carry_out(self.core.refuse(reason, self._clock()))

    def _start_inquiries(self) -> None:
        for requester, subject in self.core.operators.take_inquiries():
            self._inquiries.submit(subject).add_done_callback(partial(self._post, partial(self._answer, requester)))

    def _start(self, request: PlanRequest) -> None:
        ahead, self._planned_ahead = self._planned_ahead, None
        if ahead and ahead[0] == request:
            self._post(self.core.plan_ready, ahead[1])
            return
        self._cancelled.clear()
        on_plan = partial(self._post, self.core.plan_improved)
        job = self._planning_thread.submit(self._executor.plan_unless, self._cancelled.is_set, request, on_plan)
        job.add_done_callback(partial(self._post, self._finish))

    def _post(self, call: Callable[..., list[Action]], outcome: object) -> None:
        self._posted.append(partial(call, outcome))
        self._wake_writer.send(b".")

    def _finish(self, job: Future[Plan | None], now_s: float) -> list[Action]:
        try:
            plan = job.result()
        except FairmeshError as error:
            return self.core.plan_failed(error, now_s)
        return self.core.plan_ready(plan, now_s) if plan else self.core.plan_cancelled(now_s)

    def _answer(self, requester: Requester, job: Future[dict[str, Any]], _now_s: float) -> list[Action]:
        try:
            return self.core.operators.answer(requester, job.result())
        except FairmeshError as error:
            return self.core.operators.answer(requester, error)

    def _carry_out(self, actions: list[Action]) -> None:
        for action in actions:
            if isinstance(action, Send):
                if on_reply := self._callers.pop(action.address, None):
                    on_reply(action.data)
                else:
                    self._port.send(*action)
            elif isinstance(action, Save):
                assert self._store, "the core was told of a store"
                self._carry_out(self.core.saved(self._store.try_save(action), self._clock()))
            elif isinstance(action, PlanRequest):
                self._start(action)
            elif isinstance(action, CancelPlanning):
                self._cancelled.set()
            else:
                for subscriber in self._subscribers:
                    subscriber(action)
