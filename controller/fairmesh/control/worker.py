"""Planning in a process of its own, which is killed when a plugin hangs."""

import os
import signal
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from typing import Any

import msgpack

from fairmesh.control.actions import PlanRequest
from fairmesh.model.plan import Plan
from fairmesh.model.scenario import Scenario
from fairmesh_agent.errors import FairmeshError, InputError

_START_LIMIT_S = 120.0
_GRACE_S = 5.0


class Channel:
    """msgpack documents over a stream socket."""

    def __init__(self, stream: socket.socket) -> None:
        self.stream = stream
        self._unpacker = msgpack.Unpacker(max_buffer_size=2**30)

    def send(self, document: object) -> None:
        self.stream.sendall(msgpack.packb(document))

    def receive(self) -> Any:
        while True:
            for document in self._unpacker:
                return document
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
        self._spawn()

    def plan(self, request: PlanRequest) -> Plan:
        """A verified plan, or a FairmeshError that says why there is none."""
        policy = request.policy
        try:
            answer = self._exchange(request)
        except (OSError, EOFError) as error:
            exit_code = self._replace()
            if isinstance(error, TimeoutError):
                cause = f"ran past its time limit of {policy.time_limit_s:g} s and was stopped"
            else:
                cause = "crashed " + (f"on signal {-exit_code}" if exit_code < 0 else f"with exit code {exit_code}")
            raise FairmeshError(f"planning with {policy.allocator} and {policy.mode_finder} {cause}") from None
        if "error" in answer:
            raise (InputError if answer["bad_input"] else FairmeshError)(answer["error"])
        return Plan.from_dict(answer["plan"])

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._kill()

    def _exchange(self, request: PlanRequest) -> Any:
        channel = self._channel
        channel.stream.settimeout(_START_LIMIT_S)
        if not self._ready:
            channel.send(self._scenario.model_dump(mode="json"))
            self._ready = channel.receive()
        free = {node: sorted(channels) for node, channels in request.free.items()}
        previous = request.previous.to_dict() if request.previous else None
        channel.send({"policy": request.policy.model_dump(), "free": free, "previous": previous})
        channel.stream.settimeout(min(1.5 * request.policy.time_limit_s + _GRACE_S, 1e6))
        return channel.receive()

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
        self._ready = False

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
