"""The controller's loop: it owns the socket and the clock, and hands all that could block to threads."""

import math
import secrets
import socket
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import structlog
import zmq

from fairmesh.control.actions import (
    Action,
    CancelInquiry,
    CancelPlanning,
    ControllerEvent,
    Inquiry,
    KeyHolder,
    KeyRevoked,
    PlanningJob,
    ReadScenario,
    ReplayEvent,
    Requester,
    Send,
    UnexpectedError,
    reply,
)
from fairmesh.control.background.inquiries import Inquiries
from fairmesh.control.background.planners import Planners
from fairmesh.control.background.store_writer import StoreWriter
from fairmesh.control.background.thread import BackgroundThread, as_failure
from fairmesh.control.core import ControllerCore
from fairmesh.control.operators.messages import Request
from fairmesh.control.storage.records import Save
from fairmesh.control.storage.store import Store
from fairmesh.control.transport.keyring import Keyring
from fairmesh.control.transport.socket import SWEEP_GAP_S, ControlSocket
from fairmesh.model.scenario import Scenario
from fairmesh.planning.execution.processes import PLAN_MEMORY_MB
from fairmesh.planning.execution.request import PlanRequest
from fairmesh_agent.common.errors import FairmeshError, InputError
from fairmesh_agent.protocol.codec import Decoder, WireError
from fairmesh_agent.protocol.messages import MAX_BYTES_TO_CONTROLLER
from fairmesh_agent.runtime.slew import steady_s

ScenarioReader = Callable[[Callable[[str], None]], Scenario]
"""Reads the scenario's files again. It is given a function to call with each notice."""

_REQUESTS = Decoder[Request](Request, max_bytes=MAX_BYTES_TO_CONTROLLER)
_PAUSE_AFTER_ERROR_S = 0.02  # a tick that keeps failing must leave time for reports


def log_event(event: ControllerEvent) -> None:
    if not isinstance(event, ReplayEvent):
        getattr(structlog.get_logger(), event.level)(event.name, **event.details())


class ControllerShell:
    """Serves a core at `endpoint`. Run it with `run_shells`, and `close` it. Port 0 takes a free one.

    An unexpected error costs the message or call that raised it, and is published. With `subscribers_may_raise`, a
    subscriber's error ends the loop instead, as a script expects. Without `read_scenario`, a reload is refused.
    """

    def __init__(
        self,
        core: ControllerCore,
        endpoint: str,
        insecure: bool = False,
        subscribers: Iterable[Callable[[ControllerEvent], None]] = (log_event,),
        clock: Callable[[], float] = steady_s,
        keyring: Keyring | None = None,
        plan_memory_mb: int = PLAN_MEMORY_MB,
        store: Store | None = None,
        read_scenario: ScenarioReader | None = None,
        subscribers_may_raise: bool = False,
    ) -> None:
        self.core = core
        self._subscribers = list(subscribers)
        self._clock = clock
        self._read_scenario = read_scenario
        self._subscribers_may_raise = subscribers_may_raise
        for save in core.start(clock()):
            assert store, "the core was told of a store"
            core.saved(store.try_save(save), clock())
        self._socket = ControlSocket(endpoint, _node_limit(core.scenario), keyring, insecure, self._count_refusal)
        self.endpoint = self._socket.endpoint
        """The endpoint with the port that was really bound."""
        self._sweep_due_s = self._paused_until_s = clock()
        self._posted: deque[Callable[[float], list[Action]]] = deque()
        self._wake_reader, self._wake_writer = socket.socketpair()
        self._wake_reader.setblocking(False)
        self._wake_writer.setblocking(False)
        self._callers: dict[bytes, Callable[[bytes], None]] = {}
        """Callers in this process that wait for a reply, each under a random address that no peer can guess."""
        self._errors, self._error_logged_s = 0, -math.inf
        self._planners = Planners(core, plan_memory_mb, self.post)
        self._inquiries = Inquiries(plan_memory_mb)
        self._store_writer = store and StoreWriter(store, core, self.post)
        self._key_reader = BackgroundThread("reading keys", self._socket.read_keys if keyring else None)
        self._scenario_reader = BackgroundThread("reading the scenario")
        self._probes: dict[str, Callable[[], str | None]] = {"planner": self._planners.trouble}
        if self._store_writer:
            self.watch("store", self._store_writer.trouble)

    def sockets(self) -> list[zmq.Socket[bytes] | int]:
        return [*self._socket.sockets(), self._wake_reader.fileno()]

    def wait_s(self) -> float:
        return min(max(self.core.next_deadline_s, self._paused_until_s), self._sweep_due_s) - self._clock()

    def on_readable(self) -> None:
        with suppress(BlockingIOError):
            self._wake_reader.recv(4096)
        for _ in range(len(self._posted)):
            self._call("taking a result", self._posted.popleft())
        for address, data, sender in self._socket.receive(self._clock()):
            key_holder = KeyHolder(sender.role, sender.name) if sender else None
            if failure := self._call(
                "handling a message", partial(self.core.receive, address, data, key_holder=key_holder)
            ):
                with suppress(WireError):  # an agent needs no answer, since it reports again
                    self._act(reply(Requester(address, _REQUESTS.decode(data).id), failure))

    def on_deadline(self) -> None:
        if self._clock() >= self._sweep_due_s:
            self._sweep_due_s = self._clock() + SWEEP_GAP_S
            self._call("checking keys and helpers", self._sweep)
        is_due = self._clock() >= max(self.core.next_deadline_s, self._paused_until_s)
        if is_due and self._call("keeping time", self.core.tick):
            self._paused_until_s = self._clock() + _PAUSE_AFTER_ERROR_S

    def subscribe(self, subscriber: Callable[[ControllerEvent], None]) -> None:
        """The subscriber is called on the loop, so it must not block."""
        self._subscribers.append(subscriber)

    def watch(self, name: str, probe: Callable[[], str | None]) -> None:
        """Show in the status whatever trouble `probe` describes. It is called on the loop, so it must not block."""
        self._probes[name] = probe

    def post(self, call: Callable[[float], list[Action]]) -> None:
        """From any thread or a signal handler: have the loop make a call on the core, which is given the time."""
        self._posted.append(call)
        with suppress(OSError):  # the loop has been woken already, or has ended
            self._wake_writer.send(b".")

    def set_policy(self, changes: Mapping[str, Any]) -> None:
        self._call("changing the policy", partial(self.core.set_policy, changes))

    def reload(self) -> None:
        """Take in the edited scenario, as `fairmesh reload` does. It is safe in a signal handler."""
        self.post(lambda _: [ReadScenario(None)])

    def ask(self, request: Request, on_reply: Callable[[bytes], None]) -> None:
        """Serve an operator whom the caller has let in. `on_reply` gets one encoded `Reply`, now or later."""
        address = secrets.token_bytes(16)
        self._callers[address] = on_reply
        if failure := self._call("handling a request", partial(self.core.serve, address, request)):
            self._act(reply(Requester(address, request.id), failure))

    def plan_ahead(self, request: PlanRequest) -> None:
        self._planners.plan_ahead(request)

    def flush_store(self) -> None:
        """Write what is left, before an orderly stop."""
        if self._store_writer:
            self._store_writer.flush(self._clock)

    def close(self) -> None:
        stopped = FairmeshError("the controller stopped before it answered")
        self._carry_out([reply(Requester(address, 0), stopped) for address in self._callers])
        self._socket.close()
        self._planners.close()
        self._inquiries.close()
        if self._store_writer:
            self._store_writer.close()
        self._key_reader.close(0)
        self._scenario_reader.close(0)
        self._wake_reader.close()
        self._wake_writer.close()

    def _sweep(self, now_s: float) -> list[Action]:
        self.core.troubles = {name: text for name, probe in self._probes.items() if (text := probe())}
        actions: list[Action] = []
        for entry in self._socket.sweep(now_s):
            actions += self.core.publish(KeyRevoked(entry.role, entry.name), now_s)
            if entry.role == "node":
                actions += self.core.drop_node(entry.name, "its key was revoked", now_s)
        return actions

    def _count_refusal(self, reason: str) -> None:
        self._call("refusing a message", partial(self.core.refuse, reason))

    def _call(self, doing: str, call: Callable[[float], list[Action]]) -> FairmeshError | None:
        """Make a call on the core and carry out its actions, or return why it failed."""
        try:
            actions = call(self._clock())
        except Exception as error:
            self._note_error(doing, error)
            return as_failure(error)
        self._carry_out(actions)
        return None

    def _note_error(self, doing: str, error: Exception) -> None:
        self._errors += 1
        reason, count = str(as_failure(error)), self._errors
        self.watch("errors", lambda: f"unexpected errors so far: {count}; the last was in {doing}: {reason}")
        if self._clock() >= self._error_logged_s + 1:
            self._error_logged_s = self._clock()
            self._carry_out(self.core.publish(UnexpectedError(doing, reason, count), self._clock()))

    def _carry_out(self, actions: Sequence[Action]) -> None:
        for action in actions:
            if not isinstance(action, ControllerEvent):
                self._guarded("carrying out an action", self._act, action)
                continue
            for subscriber in self._subscribers:
                if self._subscribers_may_raise:
                    subscriber(action)
                else:
                    self._guarded("publishing an event", subscriber, action)

    def _guarded(self, doing: str, call: Callable[[Any], None], argument: object) -> None:
        try:
            call(argument)
        except Exception as error:
            self._note_error(doing, error)

    def _act(self, action: Action) -> None:
        match action:
            case Send(address, data):
                if on_reply := self._callers.pop(address, None):
                    on_reply(data)
                else:
                    self._socket.send(address, data)
            case Save():
                assert self._store_writer, "the core was told of a store"
                self._store_writer.start(action)
            case PlanningJob():
                self._planners.start(action)
            case CancelPlanning(job_id):
                self._planners.cancel(job_id)
            case Inquiry(inquirer):
                self._inquiries.start(
                    action, lambda outcome: self.post(lambda _: self.core.operators.answer(inquirer, outcome))
                )
            case CancelInquiry(requester):
                self._inquiries.cancel(requester)
            case ReadScenario(requester) if self._read_scenario is None:
                assert requester, "only a controller that can reload listens for SIGHUP"
                refusal = InputError("only `fairmesh controller` can reload; an emulation changes by its events")
                self._carry_out(self.core.operators.answer(requester, refusal))
            case ReadScenario():
                notes: list[str] = []
                self._scenario_reader.submit(
                    partial(self._read, notes.append),
                    lambda outcome: self.post(partial(self.core.reload, action, outcome, notes)),
                )

    def _read(self, on_notice: Callable[[str], None]) -> Scenario:
        assert self._read_scenario
        scenario = self._read_scenario(on_notice)
        self._socket.make_room(_node_limit(scenario))
        return scenario


def _node_limit(scenario: Scenario) -> int:
    return len(scenario.nodes) + scenario.max_unlisted_nodes
