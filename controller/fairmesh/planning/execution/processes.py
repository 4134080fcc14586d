"""Helper processes that can be killed at any time, and never outlive the controller."""

import fcntl
import os
import select
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgpack

from fairmesh.model.scenario import Scenario

PLAN_MEMORY_MB = 4000
_START_LIMIT_S = 120.0


class MessagePipe:
    """Carries msgpack documents over a stream socket."""

    def __init__(self, stream: socket.socket) -> None:
        self.stream = stream
        self._unpacker = msgpack.Unpacker(max_buffer_size=2**28)
        self._poll = select.poll()
        self._poll.register(stream, select.POLLIN)

    def send(self, document: object) -> None:
        self.stream.sendall(msgpack.packb(document))

    def receive(self, wait_s: float | None = None) -> Any:
        """Return the next document, or None if the stream is silent for `wait_s`."""
        while True:
            for document in self._unpacker:
                return document
            if wait_s is not None and not self._poll.poll(wait_s * 1000):
                return None
            if not (data := self.stream.recv(2**20)):
                raise EOFError
            self._unpacker.feed(data)


class HelperProcess:
    """Runs a module that calls `serve`. `close` may come from another thread at any time."""

    def __init__(self, module: str, scenario: Scenario, *arguments: str) -> None:
        self._command = [module, *arguments]
        self._scenario = scenario
        self._lock = threading.Lock()
        self._closed = False
        self._ready = False
        self._spawn()

    def channel(self) -> MessagePipe:
        """Return the pipe to the process, waiting for a new process to be ready."""
        channel = self._channel
        if not self._ready:
            channel.send(self._scenario.model_dump(mode="json"))
            self._ready = channel.receive()
        return channel

    def resident_mb(self) -> float:
        """The process's resident memory, or 0 where the system does not tell."""
        try:
            return (
                int(Path(f"/proc/{self._process.pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 1e6
            )
        except OSError:
            return 0.0

    def is_outdated(self) -> bool:
        """Whether a package has been installed, upgraded or removed since the process began."""
        return self._packages != _installed_packages()

    def replace(self) -> int:
        """Returns the old process's exit code."""
        with self._lock:
            exit_code = self._kill()
            if not self._closed:
                self._spawn()
            return exit_code

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._kill()

    def _spawn(self) -> None:
        self._packages = _installed_packages()
        ours, theirs = socket.socketpair()
        with theirs:
            self._process = spawn(self._command, theirs)
        ours.settimeout(_START_LIMIT_S)
        self._channel, self._ready = MessagePipe(ours), False

    def _kill(self) -> int:
        if self._process.returncode is None:
            kill(self._process)
            self._channel.stream.close()
        return self._process.returncode


def spawn(command: list[str], *streams: socket.socket) -> subprocess.Popen[bytes]:
    """Run a module, which must call `die_with_parent`. The streams' numbers are its last arguments."""
    numbers = [stream.fileno() for stream in streams]
    # A session of its own keeps Ctrl-C from it, and lets one signal reach any solver that it starts.
    return subprocess.Popen(
        [sys.executable, "-P", "-m", *command, *map(str, numbers)],
        stdin=subprocess.PIPE,
        stdout=2,
        pass_fds=numbers,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        start_new_session=True,
    )


def kill(process: subprocess.Popen[bytes]) -> None:
    if process.returncode is None:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    process.communicate()


def _installed_packages() -> set[tuple[str, int]]:
    found = set()
    for folder in sys.path:
        with suppress(OSError), os.scandir(folder or ".") as entries:
            found |= {(e.path, e.stat().st_mtime_ns) for e in entries if e.name.endswith((".dist-info", ".egg-info"))}
    return found


def serve(prepare: Callable[[MessagePipe, Scenario], Callable[[Any], None]]) -> None:
    """The child's side: `prepare` returns what to call with each document, until the parent is gone."""
    die_with_parent()
    channel = MessagePipe(socket.socket(fileno=int(sys.argv[-1])))
    channel.stream.set_inheritable(False)
    with suppress(EOFError, ConnectionError):
        answer = prepare(channel, Scenario.model_validate(channel.receive()))
        channel.send(True)
        while True:
            answer(channel.receive())


def die_with_parent() -> None:
    """Standard input is a pipe that only the parent holds and never writes to, so it closes when the parent dies."""
    # On Linux the SIGIO that the closing raises is fatal, even to a plugin that never lets go of the interpreter.
    fcntl.fcntl(0, fcntl.F_SETOWN, -os.getpid())
    fcntl.fcntl(0, fcntl.F_SETFL, fcntl.fcntl(0, fcntl.F_GETFL) | os.O_ASYNC)

    def watch() -> None:
        os.read(0, 1)
        os.killpg(os.getpid(), signal.SIGKILL)

    threading.Thread(target=watch, daemon=True).start()
