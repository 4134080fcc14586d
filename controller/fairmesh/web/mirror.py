"""What the server knows of the mesh. However many clients ask, it polls the controller seldom, one poll at a time."""

import asyncio
import itertools
import math
import secrets
import socket
import time
from contextlib import suppress
from typing import Any

import structlog

from fairmesh.control.background.thread import as_failure
from fairmesh.control.operators.messages import Reply, Request, pack_request
from fairmesh.model.scenario import Node, Scenario
from fairmesh.planning.execution.processes import MessagePipe
from fairmesh.web.history import EventLog, SpectrumLog
from fairmesh.web.views import MeshView, PlanView
from fairmesh_agent.common.errors import FairmeshError, InputError
from fairmesh_agent.protocol.codec import Decoder
from fairmesh_agent.protocol.messages import MAX_BYTES_FROM_CONTROLLER

_MAX_OPEN = 32
_DECODER = Decoder[Reply](Reply, max_bytes=MAX_BYTES_FROM_CONTROLLER)
_MIN_GAP_S = 0.2
_MAX_LOAD = 0.02
"""The share of the controller's time that snapshots may take."""
_MAX_GAP_S = 2.0
_IDLE_GAP_S = 1.0
_TIMEOUT_S = 3.0
_HEARTBEAT_GAP_S = 1.0


class NoAnswerError(FairmeshError):
    """The controller is busy, stopped or not yet there."""


class InternalError(FairmeshError):
    """A fault of ours in the controller's process, which has logged it."""


_ERRORS = {"input": InputError, "refusal": FairmeshError, "unexpected": InternalError}


class ControllerPipe:
    """The server's connection to the `WebShell` in the controller's process."""

    def __init__(self, stream: socket.socket) -> None:
        self._channel = MessagePipe(stream)
        self.token: str = self._channel.receive()["token"]
        self._numbers = itertools.count()
        self._open: dict[int, asyncio.Future[dict[str, Any]]] = {}

    def start(self) -> None:
        asyncio.get_running_loop().add_reader(self._channel.stream, self._take_answers)

    async def send_heartbeats(self) -> None:
        """They come from the loop that serves clients, so they stop if it hangs."""
        while True:
            self._channel.send("heartbeat")
            await asyncio.sleep(_HEARTBEAT_GAP_S)

    async def operate(self, command: str, arguments: dict[str, Any]) -> dict[str, Any]:
        """Run a command of `fairmesh policy`, which the controller checks in the same way."""
        reply = _DECODER.decode(await self.ask(command, arguments))
        if reply.error is not None:
            raise (InputError if reply.bad_input else FairmeshError)(reply.error)
        return reply.result

    async def ask(self, command: str, arguments: dict[str, Any]) -> Any:
        pack_request(Request(0, command, arguments))  # refuses what is too long, or cannot be sent
        if len(self._open) >= _MAX_OPEN and command != "snapshot":
            raise NoAnswerError(f"{_MAX_OPEN} requests are waiting for the controller already")
        number = next(self._numbers)
        waiting = self._open[number] = asyncio.get_running_loop().create_future()
        self._channel.send([number, command, arguments])
        answer = await asyncio.shield(waiting)
        if "error" in answer:
            raise _ERRORS[answer["kind"]](answer["error"])
        return answer["result"]

    def _take_answers(self) -> None:
        while (answer := self._channel.receive(0)) is not None:
            self._open.pop(answer["id"]).set_result(answer)


class Mirror:
    """The server's copy of the controller's state. Its attributes exist once `refresh` has returned."""

    mesh: MeshView
    status: dict[str, Any]
    """The latest status, as `fairmesh status --json` gives it. It is kept while the controller is down."""
    status_s: float
    emulation: dict[str, Any] | None

    def __init__(self, pipe: ControllerPipe) -> None:
        self.plan: PlanView | None = None
        self.controller_up = False
        self.events, self.spectrum = EventLog(), SpectrumLog()
        self._pipe = pipe
        self._run = secrets.token_hex(4)
        self._changes = 0
        self._clock_offset_s = 0.0
        self._fresh_until_s = -math.inf
        self._lock = asyncio.Lock()

    def now_s(self) -> float:
        return time.monotonic() + self._clock_offset_s

    def revision(self, count: int) -> str:
        """Return a revision that no earlier server has used, so that a page notices a restart."""
        return f"{self._run}-{count}"

    async def refresh(self, after_change: bool = False) -> None:
        try:
            await asyncio.wait_for(self._refresh(after_change), _TIMEOUT_S)
        except TimeoutError:
            raise NoAnswerError(f"the controller has not answered for {_TIMEOUT_S:g} s") from None
        if not hasattr(self, "status"):
            raise NoAnswerError("the emulation has stopped its controller")

    async def follow_events(self) -> None:
        """Keep fetching events, so that the history is complete even with no client."""
        while True:
            async with self._lock:
                with suppress(InternalError):
                    self._apply(await self._pipe.ask("snapshot", {"whole": False}))
            await asyncio.sleep(_IDLE_GAP_S)

    async def _refresh(self, forced: bool) -> None:
        await self._lock.acquire()
        if forced or time.monotonic() >= self._fresh_until_s:
            # Each change is sent only once, so apply the answer even if the client has given up.
            await asyncio.shield(self._fetch_and_release())
        else:
            self._lock.release()

    async def _fetch_and_release(self) -> None:
        try:
            snapshot = await self._pipe.ask("snapshot", {"whole": True})
            self._apply(snapshot)
            gap_s = min(max(_MIN_GAP_S, snapshot["cost_s"] / _MAX_LOAD), _MAX_GAP_S)
            self._fresh_until_s = time.monotonic() + gap_s
        finally:
            self._lock.release()

    def _apply(self, snapshot: dict[str, Any]) -> None:
        self._clock_offset_s = snapshot["now_s"] - snapshot["read_s"]
        self._changes += 1
        if "scenario" in snapshot:
            self._listed = Scenario.model_validate_json(snapshot["scenario"])
            self.mesh = MeshView(self.revision(self._changes), _with_nodes(self._listed, snapshot["unlisted_nodes"]))
            self.spectrum.count += 1  # its document lists the mesh's nodes and their allowed channels
        for history in (self.events, self.spectrum):
            try:
                history.add(snapshot["records"])
            except Exception as error:  # each new server gets the same records, so a restart would not help
                structlog.get_logger().error("controller.error", doing="listing events", reason=str(as_failure(error)))
        if "status" not in snapshot:
            return
        self.emulation, self.controller_up = snapshot["emulation"], snapshot["status"] is not None
        if not self.controller_up:
            return
        self.status, self.status_s = snapshot["status"], snapshot["now_s"]
        self.spectrum.reconcile(self.status["nodes"], self.status_s)
        if not self.status["plan"]:
            self.plan = None
        elif plan := snapshot.get("plan"):
            listed = Scenario.model_validate_json(plan["scenario"]) if plan["scenario"] else self._listed
            mesh = _with_nodes(listed, plan["unlisted_nodes"])
            self.plan = PlanView(
                self.revision(self._changes), mesh, self.status["plan"], plan["stored"], plan["policy"]
            )


def _with_nodes(listed: Scenario, unlisted_nodes: list[str]) -> Scenario:
    return listed.with_nodes(tuple(map(Node.model_validate_json, unlisted_nodes)))
