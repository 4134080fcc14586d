"""Keeps the HTTP server's process running. Starting it, killing it and talking to it all happen on one thread."""

import select
import socket
import subprocess
import threading
import time
from collections import deque
from contextlib import ExitStack, closing, suppress
from typing import Any, NamedTuple

import msgpack

from fairmesh.control.background.thread import as_failure
from fairmesh.planning.execution.processes import Restarts, fault_of, kill, spawn

HELPER = "HTTP server"
_START_LIMIT_S = 120.0
_SILENCE_LIMIT_S = 15.0  # longer than the solver may take over an explanation
_MAX_UNSENT_BYTES = 2**26
_CHECK_S = 0.2
_CLOSE_WAIT_S = 5.0


class Outbox:
    """The answers for one server process. Those for a process that has ended never reach its successor."""

    def __init__(self) -> None:
        self.answers: deque[bytes] = deque()
        self.is_open = True
        self._lock = threading.Lock()

    def put(self, answer: bytes) -> None:
        with self._lock:
            if self.is_open:
                self.answers.append(answer)

    def close(self) -> None:
        with self._lock:
            self.is_open = False
            self.answers.clear()


class ServerRequest(NamedTuple):
    outbox: Outbox
    number: int
    command: str
    arguments: dict[str, Any]


class Supervisor:
    """Each server is given the same `listener`, so the address stays ours between them.

    Only `close` blocks. `doorbell` is readable when `requests` or `failures` may have grown.
    """

    def __init__(self, listener: socket.socket, token: str) -> None:
        self.restarts = Restarts(HELPER)
        self.requests: deque[ServerRequest] = deque(maxlen=256)  # a server leaves far fewer open
        self.failures: deque[str] = deque(maxlen=16)
        self.doorbell, self._own_bell = socket.socketpair()
        self.doorbell.setblocking(False)
        self._own_bell.setblocking(False)
        self._listener, self._token = listener, token
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._keep_running, name=HELPER, daemon=True)
        self._thread.start()

    def answer(self, request: ServerRequest, **fields: object) -> None:
        request.outbox.put(msgpack.packb({"id": request.number, **fields}, unicode_errors="backslashreplace"))
        _ring(self.doorbell)

    def close(self) -> None:
        self._closed.set()
        _ring(self.doorbell)
        self._thread.join(_CLOSE_WAIT_S)
        self.doorbell.close()
        self._own_bell.close()

    def _keep_running(self) -> None:
        while not self._closed.wait(max(0.0, self.restarts.due_s - time.monotonic())):
            try:
                reason = self._run_once()
            except Exception as error:
                reason = f"was given up after an {as_failure(error)}"
            if reason and not self._closed.is_set():
                self.restarts.note(reason)
                self.failures.append(reason)
                _ring(self._own_bell)

    def _run_once(self) -> str | None:
        """Run one server until it fails, and return why."""
        with ExitStack() as stack:
            try:
                # We hold the server's end open too, so that its death shows as an exit status, not a broken stream.
                ours, theirs = map(stack.enter_context, socket.socketpair())
                process = spawn(["fairmesh.web.server_main"], self._listener, theirs)
            except (OSError, RuntimeError) as error:
                return f"could not be started ({getattr(error, 'strerror', None) or error})"
            stack.callback(kill, process)
            ours.setblocking(False)
            return self._relay(process, ours, stack.enter_context(closing(Outbox())))

    def _relay(self, process: subprocess.Popen[bytes], stream: socket.socket, outbox: Outbox) -> str | None:
        unpacker, unsent = msgpack.Unpacker(), bytearray(msgpack.packb({"token": self._token}))
        limit_s, heard_s = _START_LIMIT_S, time.monotonic()
        poll = select.poll()
        poll.register(self._own_bell, select.POLLIN)
        while not self._closed.is_set():
            poll.register(stream, select.POLLIN | (select.POLLOUT if unsent else 0))
            poll.poll(_CHECK_S * 1000)
            now_s = time.monotonic()  # before reading, so that a pause of our own is not taken for the server's
            with suppress(BlockingIOError):
                self._own_bell.recv(4096)
            with suppress(BlockingIOError):
                unpacker.feed(stream.recv(2**16))
                limit_s, heard_s = _SILENCE_LIMIT_S, now_s
            if requests := [ServerRequest(outbox, *document) for document in unpacker if document != "heartbeat"]:
                self.requests += requests
                _ring(self._own_bell)
            while outbox.answers:
                if len(unsent) > _MAX_UNSENT_BYTES:
                    return "stopped reading its answers"
                unsent += outbox.answers.popleft()
            if unsent:
                with suppress(BlockingIOError):
                    del unsent[: stream.send(unsent)]
            if reason := fault_of(process):
                return reason
            if now_s > heard_s + limit_s:
                return f"did not start within {limit_s:g} s" if limit_s == _START_LIMIT_S else "stopped answering"
        return None


def _ring(bell: socket.socket) -> None:
    with suppress(OSError):  # it has been rung already, or we have closed
        bell.send(b".")
