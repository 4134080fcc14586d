"""Runs `fairmesh` in a copy of an interpreter that has already imported the libraries, which takes most of its time.

Each command is still a process of its own, and imports Fairmesh afresh, so nothing passes from one to the next.
"""

import gc
import json
import os
import signal
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryFile

LIBRARIES = """
highspy msgpack networkx numpy pulp pydantic.main pydantic.type_adapter rich.console rich.progress rich.table
scipy.optimize scipy.sparse.csgraph scipy.spatial structlog typer zmq zmq.asyncio
"""
# An interpreter or a library reads these as it starts.
READ_AT_START = ("PYTHON", "LD_", "LC_", "LANG", "TZ", "OPENBLAS_")


def _read_at_start(env):
    return {name: value for name, value in env.items() if name.startswith(READ_AT_START)}


class WarmInterpreter:
    def __init__(self, env):
        self._env = env
        self._free = threading.Lock()
        self._socket, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            command = [sys.executable, "-P", __file__, str(theirs.fileno())]
            self._process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, env=env, pass_fds=[theirs.fileno()]
            )

    def run(self, command, env, timeout, cwd=None):
        """As `subprocess.run` with captured text, or None if this command needs an interpreter of its own."""
        if _read_at_start(env) != _read_at_start(self._env) or not self._free.acquire(blocking=False):
            return None
        try:
            return self._run(command, env, timeout, str(Path(cwd or ".").resolve()))
        finally:
            self._free.release()

    def close(self):
        self._socket.close()
        self._process.wait()

    def _run(self, command, env, timeout, cwd):
        ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with ours, TemporaryFile("a+") as stdout, TemporaryFile("a+") as stderr:
            with theirs:
                request = json.dumps([command, env, cwd]).encode()
                socket.send_fds(self._socket, [request], [theirs.fileno(), stdout.fileno(), stderr.fileno()])
            pid = int(ours.recv(16))
            ours.settimeout(timeout)
            try:
                exit_code = int(ours.recv(16))
            except BaseException:
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
                raise
            stdout.seek(0)
            stderr.seek(0)
            return subprocess.CompletedProcess(command, exit_code, stdout.read(), stderr.read())


def _serve(requests):
    """Return in each copy, once it is set up as its command. The original ends with the tests."""
    while True:
        request, fds, _, _ = socket.recv_fds(requests, 2**20, 3)
        if not request:
            sys.exit()
        if not (pid := os.fork()):
            break
        with socket.socket(fileno=fds[0]) as answers:
            with suppress(OSError):
                answers.send(b"%d" % pid)
            exit_code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
            with suppress(OSError):
                answers.send(b"%d" % exit_code)
        for fd in fds[1:]:
            os.close(fd)
    requests.close()
    os.dup2(fds[1], 1)
    os.dup2(fds[2], 2)
    for fd in fds:
        os.close(fd)
    sys.argv, env, cwd = json.loads(request)
    os.environ.clear()
    os.environ.update(env)
    os.chdir(cwd)


if __name__ == "__main__":
    for library in LIBRARIES.split():
        import_module(library)
    gc.freeze()
    _serve(socket.socket(fileno=int(sys.argv[1])))
    sys.exit(import_module("fairmesh.cli").main())
