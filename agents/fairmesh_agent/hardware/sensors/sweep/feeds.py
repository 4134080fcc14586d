"""Where live sweeps come from. A feed's `take` waits briefly, and gives the bytes that have come."""

import os
import select
import signal
import stat
import subprocess
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from fairmesh_agent.common.errors import FairmeshError, InputError
from fairmesh_agent.hardware.sensors.sweep.lines import MAX_LINE_BYTES

_CHUNK_BYTES = 2**16
_TAIL_BYTES = 2**22
_WAIT_S = 0.05
_GRACE_S = 1.0


class Tool:
    """A running command. One that ends, or prints nothing for `patience_s`, has failed."""

    def __init__(self, command: Sequence[str], patience_s: float) -> None:
        self._name = command[0]
        self._patience_s = patience_s
        self._heard_s = time.monotonic()
        self._complaint = b""
        self._process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.PIPE, start_new_session=True
        )
        assert self._process.stdout and self._process.stderr
        self._output = self._process.stdout.fileno()
        self._pipes = [self._process.stderr.fileno(), self._output]

    def take(self) -> bytes:
        for pipe in select.select(self._pipes, [], [], _WAIT_S)[0]:
            data = os.read(pipe, _CHUNK_BYTES)
            if pipe == self._output:
                if not data:
                    raise self._error("has ended")
                self._heard_s = time.monotonic()
                return data
            self._complaint = (self._complaint + data)[-1000:]
            if not data:
                self._pipes.remove(pipe)
        if time.monotonic() - self._heard_s > self._patience_s:
            raise self._error(f"has printed no sweep for {self._patience_s:g} s")
        return b""

    def close(self) -> None:
        """Ends its whole group, since it may be a script around the tool."""
        with self._process:
            for ending in (signal.SIGTERM, signal.SIGKILL):
                with suppress(ProcessLookupError, subprocess.TimeoutExpired):
                    os.killpg(self._process.pid, ending)
                    self._process.wait(_GRACE_S)

    def _error(self, what: str) -> FairmeshError:
        last_words = self._complaint.decode(errors="replace").strip().splitlines()[-1:]
        return FairmeshError(": ".join([f"{self._name} {what}", *(repr(words[:120]) for words in last_words)]))


class GrowingFile:
    """A file or a named pipe that a tool writes. It is followed when it is replaced or cut short."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._descriptor = self._open()

    def take(self) -> bytes:
        with suppress(BlockingIOError):
            if data := os.read(self._descriptor, _CHUNK_BYTES):
                return data
        time.sleep(_WAIT_S)
        now = self._path.stat()
        shortened = stat.S_ISREG(now.st_mode) and now.st_size < os.lseek(self._descriptor, 0, os.SEEK_CUR)
        if shortened or not os.path.samestat(now, os.fstat(self._descriptor)):
            old, self._descriptor = self._descriptor, self._open()
            os.close(old)
            return b"\n"
        return b""

    def close(self) -> None:
        os.close(self._descriptor)

    def _open(self) -> int:
        descriptor = os.open(self._path, os.O_RDONLY | os.O_NONBLOCK)
        if os.fstat(descriptor).st_size > _TAIL_BYTES:
            os.lseek(descriptor, -_TAIL_BYTES, os.SEEK_END)
        return descriptor


class Splitter:
    """Holds back a line until it is whole."""

    def __init__(self) -> None:
        self._rest = b""

    def lines(self, data: bytes) -> list[str]:
        *whole, self._rest = (self._rest + data).split(b"\n")
        if len(self._rest) > MAX_LINE_BYTES:
            raise InputError(f"a line of the sweep is longer than the limit of {MAX_LINE_BYTES >> 20} MB")
        return [line.decode("utf-8-sig", errors="replace") for line in whole]
