"""Keeps a program running whatever becomes of its standard input, output and error."""

import atexit
import io
import os
import sys
import threading
from datetime import UTC, datetime
from typing import Any

from fairmesh_agent.common.writer import Writer

_MAX_QUEUED_BYTES = 2**20
_MAX_LINE_BYTES = 2**16

_writers: dict[str, Writer] = {}


def open_closed_streams() -> None:
    """Put /dev/null on each standard descriptor that is closed, or a socket or store would take it and be logged to."""
    for fd, name in enumerate(("stdin", "stdout", "stderr")):
        try:
            os.fstat(fd)
        except OSError:
            os.set_inheritable(os.open(os.devnull, os.O_RDWR), True)  # it gets the lowest free number
        if getattr(sys, name) is None:
            stream = os.fdopen(fd, "w" if fd else "r", errors="backslashreplace", closefd=False)
            setattr(sys, name, stream)
            setattr(sys, f"__{name}__", stream)


def queue_streams() -> None:
    """From now until the process ends, writing to `sys.stdout` or `sys.stderr` neither blocks nor fails."""
    encoding = sys.stdout.encoding
    if sys.stderr is not sys.__stderr__:  # a caller in this process has redirected them
        return
    log = output = _writers["the log"] = _writer(2)
    if not os.path.sameopenfile(1, 2):  # else one queue keeps their lines in order
        output = _writers["standard output"] = _writer(1)
    sys.stdout, sys.stderr = (
        io.TextIOWrapper(_Lines(fd, writer), encoding, "backslashreplace", write_through=True)
        for fd, writer in ((1, output), (2, log))
    )
    for stream in (sys.stdout, sys.stderr):
        atexit.register(stream.flush)


def streams_trouble() -> str | None:
    return "; ".join(filter(None, (writer.trouble(name) for name, writer in _writers.items()))) or None


def _writer(fd: int) -> Writer:
    writer = Writer(fd, _gap_note, owned=False, max_queued_bytes=_MAX_QUEUED_BYTES)
    atexit.register(writer.close)  # which comes after the traceback of a crash
    return writer


def _gap_note(count: int, reason: str) -> bytes:
    stamp = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%S.%fZ}"
    return f"{stamp} [warning  ] {'log.gap':<30} lost_lines={count} reason={reason!r}\n".encode()


class _Lines(io.RawIOBase):
    """Gathers each thread's writes into whole lines."""

    def __init__(self, fd: int, writer: Writer) -> None:
        self.name = self._fd = fd
        self._writer = writer
        self._thread = threading.local()

    def write(self, data: Any) -> int:
        *lines, self._thread.rest = (getattr(self._thread, "rest", b"") + data).split(b"\n")
        for line in lines:
            self._writer.write(line + b"\n")
        if len(self._thread.rest) > _MAX_LINE_BYTES:
            self.flush()
        return len(data)

    def flush(self) -> None:
        if rest := vars(self._thread).pop("rest", b""):
            self._writer.write(rest)

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._fd

    def isatty(self) -> bool:
        return os.isatty(self._fd)
