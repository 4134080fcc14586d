"""Helper processes that are watched, can be killed at any time, and never outlive the process that started them."""

import fcntl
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
from pathlib import Path
from typing import IO, Any

import msgpack

from fairmesh.model.scenario import Scenario
from fairmesh_agent.common.errors import FairmeshError

PLAN_MEMORY_MB = 4000
_START_LIMIT_S = 120.0
_IDLE_LIMIT_S = 1.5  # a helper that owes an answer and uses no processor time for this long is stuck
_POLL_S = 0.05
_RESTART_WAITS_S = (0.0, 1.0, 2.0, 4.0, 8.0, 16.0, 30.0)
_STEADY_S = 60.0
_SHOWN_S = 600.0
_OUTPUT_GAP_S = 0.02  # so that a plugin that prints without end cannot keep the parent busy


class HelperError(FairmeshError):
    """A helper process failed, through no fault of the job that it was given."""


class Restarts:
    """A helper's failures: when it may be started again, and what the status says about it."""

    def __init__(self, helper: str) -> None:
        self.due_s = -math.inf
        self._helper = helper
        self._count = self._in_a_row = 0
        self._last_s, self._reason = -math.inf, ""

    def note(self, reason: str) -> None:
        """Each failure that comes within a minute of the last restart doubles the wait, up to 30 s."""
        now_s = time.monotonic()
        self._in_a_row = self._in_a_row + 1 if now_s < self.due_s + _STEADY_S else 0
        self.due_s = now_s + _RESTART_WAITS_S[min(self._in_a_row, len(_RESTART_WAITS_S) - 1)]
        self._count, self._last_s, self._reason = self._count + 1, now_s, reason

    def trouble(self) -> str | None:
        """The last failure, for ten minutes."""
        ago_s = time.monotonic() - self._last_s
        if ago_s > _SHOWN_S:
            return None
        return f"{ago_s:.0f} s ago the {self._helper} {self._reason} (failure {self._count}); it restarts by itself"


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
    """Runs a module that calls `serve`, from the first need on. Another thread may call `close` at any time.

    `on_failure` is given the helper's name and the reason, each time that it ends, sticks or cannot start.
    """

    def __init__(self, name: str, command: list[str], on_failure: Callable[[str, str], None]) -> None:
        self.restarts = Restarts(name)
        self.has_scenario: Scenario | None = None
        """The scenario that the process has been sent. It is None for a new process."""
        self._name, self._command, self._on_failure = name, command, on_failure
        self._lock = threading.Lock()
        self._closed = self._ready = False
        self._process: subprocess.Popen[bytes] | None = None
        self._progress = (0, 0.0)
        """The processor time that the process had used when it was last seen to grow, and when that was."""

    def start(self) -> None:
        """Start the process unless it runs. Raises HelperError if the system refuses."""
        with self._lock:
            if self._closed:
                raise FairmeshError("planning was stopped")
            if self._process:
                return
            try:
                ours, theirs = socket.socketpair()
                with theirs:
                    self._pipe = MessagePipe(ours)
                    self._packages = _installed_packages()
                    self._process = spawn(self._command, theirs)
                ours.settimeout(_POLL_S)
                return
            except (OSError, RuntimeError) as error:
                reason = f"could not be started ({getattr(error, 'strerror', None) or error})"
        raise self._fail(reason)

    def keep_ready(self) -> None:
        """Between jobs: replace a process that has ended or been stopped, and start one, with back-off."""
        if (process := self._process) and (reason := fault_of(process)):
            self._fail(reason)
        if time.monotonic() >= self.restarts.due_s:
            with suppress(FairmeshError):
                self.start()

    def ask(self, scenario: Scenario, document: dict[str, Any]) -> Any:
        """Send a document, and return the first answer. Raises HelperError if the process ends or sticks first."""
        self.start()
        try:
            give_up_s = time.monotonic() + _START_LIMIT_S
            while not self._ready:
                self._ready = bool(self.receive(_POLL_S))
                if time.monotonic() > give_up_s:
                    raise self._fail(f"did not start within {_START_LIMIT_S:g} s")
            if scenario is not self.has_scenario:
                document, self.has_scenario = document | {"scenario": scenario.model_dump(mode="json")}, scenario
            self.send(document)
            while (answer := self.receive(_POLL_S)) is None:
                self._check_progress()
        except (OSError, EOFError):
            raise self._fail(describe_exit(self.stop())) from None
        return answer

    def send(self, document: object) -> None:
        self._progress = (-1, time.monotonic())
        unsent = memoryview(msgpack.packb(document))
        while unsent:
            try:
                unsent = unsent[self._pipe.stream.send(unsent) :]
            except TimeoutError:
                self._check_progress()

    def receive(self, wait_s: float) -> Any:
        """The next document, or None. Raises EOFError if the process has ended, and HelperError if it is stopped."""
        document = self._pipe.receive(wait_s)
        if document is None and (process := self._process) and fault_of(process) == _STOPPED:
            raise self._fail(_STOPPED)
        return document

    def resident_mb(self) -> float:
        """The process's resident memory, or 0 where the system does not tell."""
        fields = self._stat()
        return int(fields[21]) * os.sysconf("SC_PAGESIZE") / 1e6 if fields else 0.0

    def stop_if_outdated(self) -> None:
        """Stop the process if a package has been installed, upgraded or removed since it began."""
        if self._process and self._packages != _installed_packages():
            self.stop()

    def stop(self) -> int:
        """Kill the process, and return its exit code. The next need starts another."""
        with self._lock:
            process, self._process, self._ready, self.has_scenario = self._process, None, False, None
            if process is None:
                return 0
            kill(process)
            self._pipe.stream.close()
            return process.returncode

    def close(self) -> None:
        self._closed = True
        self.stop()

    def _check_progress(self) -> None:
        fields, now_s = self._stat(), time.monotonic()
        if fields and (ticks := int(fields[11]) + int(fields[12])) != self._progress[0]:
            self._progress = (ticks, now_s)
        elif now_s > self._progress[1] + (_IDLE_LIMIT_S if fields else _START_LIMIT_S):
            raise self._fail("stopped answering")

    def _stat(self) -> list[str]:
        """The fields of Linux's /proc/PID/stat from the third on, or none."""
        with suppress(OSError):
            if process := self._process:
                return Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
        return []

    def _fail(self, reason: str) -> HelperError:
        self.stop()
        if not self._closed:
            self.restarts.note(reason)
            self._on_failure(self._name, reason)
        return HelperError(f"the {self._name} {reason}")


_STOPPED = "was stopped by a signal"


def fault_of(process: subprocess.Popen[bytes]) -> str | None:
    """Why a helper does not run, or None if it does. It never blocks, and leaves the process for `kill`."""
    if not hasattr(os, "waitid"):  # macOS before Python 3.13
        return None if process.poll() is None else describe_exit(process.returncode)
    try:
        state = os.waitid(os.P_PID, process.pid, os.WEXITED | os.WSTOPPED | os.WNOHANG | os.WNOWAIT)
    except ChildProcessError:
        return "has ended"
    if state is None or state.si_code in (os.CLD_STOPPED, os.CLD_TRAPPED):
        return state and _STOPPED
    return describe_exit(state.si_status if state.si_code == os.CLD_EXITED else -state.si_status)


def describe_exit(exit_code: int) -> str:
    return f"crashed on signal {-exit_code}" if exit_code < 0 else f"crashed with exit code {exit_code}"


def spawn(command: list[str], *streams: socket.socket) -> subprocess.Popen[bytes]:
    """Run a module, which must call `die_with_parent`. The streams' numbers are its last arguments.

    What it prints goes unbuffered to this process's `sys.stderr`, so it blocks only if that does.
    """
    numbers = [stream.fileno() for stream in streams]
    # A session of its own keeps Ctrl-C from it, and lets one signal reach any solver that it starts.
    process = subprocess.Popen(
        [sys.executable, "-P", "-u", "-m", *command, *map(str, numbers)],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        pass_fds=numbers,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        start_new_session=True,
    )
    try:
        threading.Thread(target=_pass_on, args=[process.stdout], name=f"output of {process.pid}", daemon=True).start()
    except RuntimeError:
        kill(process)
        raise
    return process


def kill(process: subprocess.Popen[bytes]) -> None:
    if process.returncode is None:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    if process.stdin:
        process.stdin.close()
    process.wait()
    for thread in threading.enumerate():
        if thread.name == f"output of {process.pid}":
            thread.join(0.5)  # its last words often say why it failed


def _pass_on(output: IO[bytes]) -> None:
    """Copy whole lines, so that none is mixed with a line of the log."""
    rest = b""
    with output:
        while (data := output.read(2**16)) or rest:
            lines, _, rest = (rest + data).rpartition(b"\n")
            if not data or len(rest) > 2**16:
                lines, rest = lines + rest, b""
            with suppress(OSError, ValueError, AttributeError):  # standard error may be broken, closed or None
                sys.stderr.write(lines.decode(errors="replace") + "\n" if lines else "")
                sys.stderr.flush()
            time.sleep(_OUTPUT_GAP_S)


def _installed_packages() -> set[tuple[str, int]]:
    found = set()
    for folder in sys.path:
        with suppress(OSError), os.scandir(folder or ".") as entries:
            found |= {(e.path, e.stat().st_mtime_ns) for e in entries if e.name.endswith((".dist-info", ".egg-info"))}
    return found


def serve(prepare: Callable[[MessagePipe, Scenario], Callable[[Any], None]]) -> None:
    """The helper's side. For each scenario, `prepare` returns what to call with each document."""
    die_with_parent()
    pipe = MessagePipe(socket.socket(fileno=int(sys.argv[-1])))
    pipe.stream.set_inheritable(False)
    with suppress(EOFError, ConnectionError):
        pipe.send(True)
        while True:
            if "scenario" in (document := pipe.receive()):
                answer = prepare(pipe, Scenario.model_validate(document.pop("scenario")))
            answer(document)


def die_with_parent() -> None:
    """Standard input is a pipe that only the parent holds and never writes to, so it closes when the parent dies."""
    # On Linux the SIGIO that the closing raises is fatal, even to a plugin that never lets go of the interpreter.
    fcntl.fcntl(0, fcntl.F_SETOWN, -os.getpid())
    fcntl.fcntl(0, fcntl.F_SETFL, fcntl.fcntl(0, fcntl.F_GETFL) | os.O_ASYNC)

    def watch() -> None:
        os.read(0, 1)
        os.killpg(os.getpid(), signal.SIGKILL)

    threading.Thread(target=watch, daemon=True).start()
