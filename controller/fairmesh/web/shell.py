"""The web server's end in the controller's loop. It never blocks, and only answers the server process."""

import itertools
import math
import socket
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from fairmesh.control.actions import ControllerEvent, HelperFailed, ReplayEvent, UnexpectedError
from fairmesh.control.background.thread import as_failure
from fairmesh.control.core import ControllerCore
from fairmesh.control.operators.messages import Request
from fairmesh.control.shell import ControllerShell
from fairmesh.control.storage.records import StoredPlan, pack_plan
from fairmesh.model.plan import Plan
from fairmesh.model.scenario import Node, Scenario
from fairmesh.results.trace import FREQUENT_SOURCES, TRACE_SOURCES
from fairmesh.web.supervisor import HELPER, Outbox, ServerRequest, Supervisor
from fairmesh_agent.common.errors import FairmeshError, InputError
from fairmesh_agent.runtime.slew import steady_s

if TYPE_CHECKING:
    from fairmesh.run.console import Console

_MAX_RECORDS = 5000
_HIDDEN = (*FREQUENT_SOURCES, "run.", "mesh.measured", "planning.started", "planning.viewed", "planning.yielded")
"""Prefixes of the trace events that the dashboard does not show."""


@dataclass
class _Sent:
    """What one server process has been sent."""

    outbox: Outbox | None = None
    record_count: int = 0
    mesh: tuple[Scenario, tuple[Node, ...]] | None = None
    plan: Plan | None = None


class WebShell:
    """Keeps a server on `listener`. Call `watch_controller` or `watch_emulation`, serve it, and `close` it."""

    def __init__(self, listener: socket.socket, token: str) -> None:
        self._server = Supervisor(listener, token)
        self._records: deque[dict[str, Any]] = deque(maxlen=_MAX_RECORDS)
        """They are kept after they are sent, so that a new server has the history too."""
        self._record_count = 0
        self._testbed: ControllerShell | None = None
        self._console: Console | None = None
        self._now_s: Callable[[], float] = steady_s
        self._watched: ControllerShell | None = None
        self._sent = _Sent()
        self._errors, self._error_logged_s = 0, -math.inf

    def watch_controller(self, controller: ControllerShell) -> None:
        self._testbed = controller
        controller.subscribe(self._note_event)

    def watch_emulation(self, console: "Console") -> None:
        self._console, self._now_s = console, console.now_s
        console.trace.subscribe(self._keep, *(name for name in TRACE_SOURCES if not name.startswith(_HIDDEN)))
        console.host(self)

    def sockets(self) -> list[int]:
        return [self._server.doorbell.fileno()]

    def wait_s(self) -> float:
        return math.inf if self._controller is self._watched else 0.0

    def on_readable(self) -> None:
        with suppress(BlockingIOError):
            self._server.doorbell.recv(4096)
        while self._server.failures:
            self._publish(HelperFailed(HELPER, self._server.failures.popleft()))
        for _ in range(len(self._server.requests)):
            if (request := self._server.requests.popleft()).outbox.is_open:
                self._serve(request)

    def on_deadline(self) -> None:
        """Enter the server's troubles in the status of each controller, since an emulation may start several."""
        self._watched = self._controller
        if self._watched:
            self._watched.watch("http", self._server.restarts.trouble)

    def close(self) -> None:
        self._server.close()

    @property
    def _controller(self) -> ControllerShell | None:
        return self._console.controller if self._console else self._testbed

    def _serve(self, request: ServerRequest) -> None:
        if request.outbox is not self._sent.outbox:
            self._sent = _Sent(request.outbox)
        try:
            self._execute(
                request.command, request.arguments, lambda result: self._server.answer(request, result=result)
            )
        except Exception as error:
            if request.command == "snapshot":
                self._sent.mesh = self._sent.plan = None  # they may have been in the answer that was lost
            reason, kind = str(as_failure(error)), "input" if isinstance(error, InputError) else "refusal"
            if not isinstance(error, FairmeshError):
                kind = "unexpected"
                self._note_error(reason)
            self._server.answer(request, error=reason, kind=kind)

    def _note_error(self, reason: str) -> None:
        self._errors += 1
        trouble = f"unexpected errors in serving HTTP so far: {self._errors}; the last was: {reason}"
        if self._controller:
            self._controller.watch("http_errors", lambda: trouble)
        if time.monotonic() >= self._error_logged_s + 1:
            self._error_logged_s = time.monotonic()
            self._publish(UnexpectedError("serving an HTTP request", reason, self._errors))

    def _publish(self, event: ControllerEvent) -> None:
        if controller := self._controller:
            controller.post(partial(controller.core.publish, event))
        elif self._console:
            self._console.trace.emit(self._now_s(), event.name, **event.details())

    def _execute(self, command: str, arguments: dict[str, Any], answer: Callable[[object], None]) -> None:
        match command, self._console:
            case "snapshot", _:
                answer(self._snapshot(**arguments))
            case "place_user", console if console:
                answer(console.place_user(**arguments))
            case "remove_user", console if console:
                answer(console.remove_user(**arguments))
            case "switch_node", console if console:
                console.switch_node(**arguments)
                answer(None)
            case _:
                if not self._controller:
                    raise FairmeshError("the emulation has stopped its controller")
                self._controller.ask(Request(0, command, arguments), answer)

    def _snapshot(self, whole: bool) -> dict[str, Any]:
        """Return the new events. If `whole`, add the state, and the mesh and plan if they changed."""
        began_s = time.thread_time()
        unsent = min(self._record_count - self._sent.record_count, len(self._records))
        records = list(itertools.islice(self._records, len(self._records) - unsent, None))
        self._sent.record_count = self._record_count
        snapshot = {"now_s": self._now_s(), "read_s": time.monotonic(), "records": records}
        core = self._controller.core if self._controller else None
        if whole or self._sent.mesh is None:
            snapshot |= self._changes(core) if core else {}
            snapshot["status"] = core.status(self._now_s()) if core else None
            snapshot["emulation"] = self._console.describe() if self._console else None
        return snapshot | {"cost_s": time.thread_time() - began_s}

    def _changes(self, core: ControllerCore) -> dict[str, Any]:
        changes: dict[str, Any] = {}
        sent = self._sent.mesh
        if sent is None or sent[0] is not core.scenario or sent[1] != core.unlisted_nodes:
            self._sent.mesh = core.scenario, core.unlisted_nodes
            changes["scenario"] = core.scenario.model_dump_json(exclude={"events"})
            changes["unlisted_nodes"] = [node.model_dump_json() for node in core.unlisted_nodes]
        if core.plan is not self._sent.plan and core.plan and (job := core.plan_job):
            request = job.request
            self._sent.plan = core.plan
            changes["plan"] = {
                "stored": pack_plan(StoredPlan(0, core.plan, request.free, request.announced, request.observed)),
                # Just after a reload, the plan in force is still one for the scenario before.
                "scenario": None if job.scenario is core.scenario else job.scenario.model_dump_json(exclude={"events"}),
                "policy": request.policy.model_dump(),
                "unlisted_nodes": [node.model_dump_json() for node in request.unlisted_nodes],
            }
        return changes

    def _note_event(self, event: ControllerEvent) -> None:
        if not isinstance(event, ReplayEvent):
            self._keep({"t": self._now_s(), "event": event.name, **event.details()})

    def _keep(self, record: dict[str, Any]) -> None:
        self._records.append(record)
        self._record_count += 1
