"""The web server's end in the controller's loop. It never blocks, and only answers the server process."""

import socket
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import msgpack

from fairmesh.control.actions import ControllerEvent, ReplayEvent
from fairmesh.control.core import ControllerCore
from fairmesh.control.operators.messages import Request
from fairmesh.control.shell import ControllerShell
from fairmesh.control.storage.records import StoredPlan, pack_plan
from fairmesh.model.plan import Plan
from fairmesh.model.scenario import Node, Scenario
from fairmesh.planning.execution.processes import kill, spawn
from fairmesh.results.trace import FREQUENT_SOURCES, TRACE_SOURCES
from fairmesh_agent.common.errors import FairmeshError, InputError

if TYPE_CHECKING:
    from fairmesh.run.console import Console

_MAX_RECORDS = 5000
_RETRY_S = 0.005
_CHECK_S = 1.0
_HIDDEN = (*FREQUENT_SOURCES, "run.", "planning.started", "planning.yielded")
"""Prefixes of the trace events that the dashboard does not show."""


class WebShell:
    """Starts the server on `listener`. Call `watch_controller` or `watch_emulation`, serve it, and `close` it."""

    def __init__(self, listener: socket.socket, token: str, on_death: Callable[[int], None]) -> None:
        self._stream, self._server_end = socket.socketpair()
        # We hold the server's end open too, so that ours does not stay readable for ever if the server dies.
        self._process = spawn(["fairmesh.web.server_main"], listener, self._server_end)
        self._stream.setblocking(False)
        self._on_death = on_death
        self._unpacker = msgpack.Unpacker()
        self._unsent = bytearray()
        self._records: deque[dict[str, Any]] = deque(maxlen=_MAX_RECORDS)
        self._due_s = time.monotonic()
        self._testbed: ControllerShell | None = None
        self._console: Console | None = None
        self._now_s: Callable[[], float] = time.monotonic
        self._sent_mesh: tuple[Scenario, tuple[Node, ...]] | None = None
        self._sent_plan: Plan | None = None
        self._send({"token": token})

    def watch_controller(self, controller: ControllerShell) -> None:
        self._testbed = controller
        controller.subscribe(self._note_event)

    def watch_emulation(self, console: "Console") -> None:
        self._console, self._now_s = console, console.now_s
        console.trace.subscribe(self._records.append, *(name for name in TRACE_SOURCES if not name.startswith(_HIDDEN)))
        console.host(self)

    def sockets(self) -> list[int]:
        return [self._stream.fileno()]

    def wait_s(self) -> float:
        return self._due_s - time.monotonic()

    def on_readable(self) -> None:
        self._unpacker.feed(self._stream.recv(2**16))
        for number, command, arguments in self._unpacker:
            try:
                self._execute(command, arguments, partial(self._answer, number))
            except FairmeshError as error:
                self._send({"id": number, "error": str(error), "bad_input": isinstance(error, InputError)})

    def on_deadline(self) -> None:
        if (exit_code := self._process.poll()) is None:
            self._flush()
        else:
            self._due_s = float("inf")
            self._on_death(exit_code)

    def close(self) -> None:
        kill(self._process)
        self._stream.close()
        self._server_end.close()

    @property
    def _controller(self) -> ControllerShell | None:
        return self._console.controller if self._console else self._testbed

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
        snapshot = {"now_s": self._now_s(), "read_s": time.monotonic(), "records": list(self._records)}
        self._records.clear()
        core = self._controller.core if self._controller else None
        if whole or self._sent_mesh is None:
            snapshot |= self._changes(core) if core else {}
            snapshot["status"] = core.status(self._now_s()) if core else None
            snapshot["emulation"] = self._console.describe() if self._console else None
        return snapshot | {"cost_s": time.thread_time() - began_s}

    def _changes(self, core: ControllerCore) -> dict[str, Any]:
        changes: dict[str, Any] = {}
        sent = self._sent_mesh
        if sent is None or sent[0] is not core.scenario or sent[1] != core.unlisted_nodes:
            self._sent_mesh = core.scenario, core.unlisted_nodes
            changes["scenario"] = core.scenario.model_dump_json(exclude={"events"})
            changes["unlisted_nodes"] = [node.model_dump_json() for node in core.unlisted_nodes]
        if core.plan is not self._sent_plan and core.plan and (job := core.plan_job):
            request = job.request
            self._sent_plan = core.plan
            changes["plan"] = {
                "stored": pack_plan(StoredPlan(0, core.plan, request.free, request.announced)),
                "policy": request.policy.model_dump(),
                "unlisted_nodes": [node.model_dump_json() for node in request.unlisted_nodes],
            }
        return changes

    def _note_event(self, event: ControllerEvent) -> None:
        if not isinstance(event, ReplayEvent):
            self._records.append({"t": self._now_s(), "event": event.name, **event.details()})

    def _answer(self, number: int, result: object) -> None:
        self._send({"id": number, "result": result})

    def _send(self, document: dict[str, Any]) -> None:
        """The backlog is bounded, since the server limits its open requests."""
        self._unsent += msgpack.packb(document, unicode_errors="backslashreplace")
        self._flush()

    def _flush(self) -> None:
        if self._unsent:
            with suppress(BlockingIOError):
                del self._unsent[: self._stream.send(self._unsent)]
        if self._process.returncode is None:
            self._due_s = time.monotonic() + (_RETRY_S if self._unsent else _CHECK_S)
