"""Planning in a process of its own, which is killed when a plugin hangs."""

import math
import os
import select
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import msgpack

from fairmesh.control.actions import PlanRequest
from fairmesh.model.plan import Plan
from fairmesh.model.scenario import Scenario
from fairmesh_agent.errors import FairmeshError, InputError

_START_LIMIT_S = 120.0
_GRACE_S = 5.0
_CANCEL_GRACE_S = 1.5  # about what a fresh worker takes to start
_GLANCE_S = 0.01

CANCEL = "cancel"
HELD = "held"
"""In place of a previous plan: the one that last passed between the two sides, in either direction."""


class Channel:
    """msgpack documents over a stream socket."""

    def __init__(self, stream: socket.socket) -> None:
        self.stream = stream
        self._unpacker = msgpack.Unpacker(max_buffer_size=2**30)
        self._poll = select.poll()
        self._poll.register(stream, select.POLLIN)

    def send(self, document: object) -> None:
        self.stream.sendall(msgpack.packb(document))

    def receive(self, wait_s: float | None = None) -> Any:
        """None if the stream is silent for `wait_s`."""
        while True:
            for document in self._unpacker:
                return document
            if wait_s is not None and not self._poll.poll(wait_s * 1000):
                return None
            if not (data := self.stream.recv(2**20)):
                raise EOFError
            self._unpacker.feed(data)


class PlanningWorker:
    """`plan` blocks, so a shell calls it from a thread. `close` may come from another thread at any time."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._lock = threading.Lock()
        self._closed = False
        self._ready: bool
        self._held: Plan | None
        self._spawn()

    def plan(
        self,
        request: PlanRequest,
        on_plan: Callable[[Plan], None] | None = None,
        unwanted: threading.Event | None = None,
    ) -> Plan | None:
        """A verified plan, or a FairmeshError that says why there is none, or None once `unwanted` has stopped it.

        `on_plan` gets the early plans.
        """
        policy = request.policy
        try:
            self._submit(request, early=on_plan is not None)
            return self._follow(1.5 * policy.time_limit_s + _GRACE_S, on_plan, unwanted or threading.Event())
        except (OSError, EOFError) as error:
            exit_code = self._replace()
            if isinstance(error, TimeoutError):
                cause = f"ran past its time limit of {policy.time_limit_s:g} s and was stopped"
            else:
                cause = "crashed " + (f"on signal {-exit_code}" if exit_code < 0 else f"with exit code {exit_code}")
            raise FairmeshError(f"planning with {policy.allocator} and {policy.mode_finder} {cause}") from None

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._kill()

    def _submit(self, request: PlanRequest, early: bool) -> None:
        channel = self._channel
        channel.stream.settimeout(_START_LIMIT_S)
        if not self._ready:
            channel.send(self._scenario.model_dump(mode="json"))
            self._ready = channel.receive()
        free = {node: sorted(channels) for node, channels in request.free.items()}
        previous = request.previous and (HELD if request.previous is self._held else request.previous.to_bare_dict())
        self._held = request.previous
        channel.send({"policy": request.policy.model_dump(), "free": free, "previous": previous, "early": early})

    def _follow(self, limit_s: float, on_plan: Callable[[Plan], None] | None, unwanted: threading.Event) -> Plan | None:
        overdue_s, kill_s = time.monotonic() + limit_s, math.inf
        while (now_s := time.monotonic()) < kill_s:
            if now_s > overdue_s:
                raise TimeoutError
            if unwanted.is_set() and kill_s == math.inf:
                self._channel.send(CANCEL)
                kill_s = now_s + _CANCEL_GRACE_S
            answer = self._channel.receive(_GLANCE_S)
            if answer is None:
                continue
            if answer == CANCEL:
                return None
            if "error" in answer:
                raise (InputError if answer["bad_input"] else FairmeshError)(answer["error"])
            self._held = Plan.from_dict(answer["plan"])
            if answer["final"]:
                return self._held
            if on_plan:
                on_plan(self._held)
        self._replace()
        return None

    def _spawn(self) -> None:
        ours, theirs = socket.socketpair()
        with theirs:
            # A session of its own keeps Ctrl-C from it, and lets one signal reach any solver that it starts.
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "fairmesh.control.worker_main", str(theirs.fileno())],
                stdin=subprocess.PIPE,
                stdout=2,
                pass_fds=[theirs.fileno()],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                start_new_session=True,
            )
        self._channel = Channel(ours)
        self._ready, self._held = False, None

    def _replace(self) -> int:
        with self._lock:
            exit_code = self._kill()
            if not self._closed:
                self._spawn()
            return exit_code

    def _kill(self) -> int:
        if self._process.returncode is None:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.communicate()
            self._channel.stream.close()
        return self._process.returncode
