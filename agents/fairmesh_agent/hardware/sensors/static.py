"""A sensor that reads the taken channels from its settings or a file."""

import math
import os
import threading
import time
from collections.abc import Sequence
from queue import SimpleQueue

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.hardware.sensors import Reading, Sensor

MAX_FILE_BYTES = 4096

_PATIENCE_S = 0.05


class StaticSensor(Sensor):
    """Finds every channel free except those in `taken` and those now listed in `taken_file`.

    The file holds channel ids separated by spaces, commas or lines, and `#` starts a comment. A missing file takes no
    channel, and a malformed one takes all. So does one whose disk is too slow for the reading to be fresh.
    """

    def __init__(self, taken: Sequence[int] = (), taken_file: str | None = None) -> None:
        if not isinstance(taken, list | tuple) or any(type(channel) is not int for channel in taken):
            raise InputError(f"taken must be a list of channel ids, not {taken!r}")
        if not isinstance(taken_file, str | None):
            raise InputError(f"taken_file must be a path, not {taken_file!r}")
        self._taken = frozenset(taken)
        self._file = _TakenFile(taken_file) if taken_file else None

    def read(self, channels: frozenset[int], now_s: float) -> Reading:
        listed, read_at_s = self._file.read(now_s) if self._file else ([], now_s)
        self.trouble = f"{self._file.path} is slow to read" if self._file and read_at_s < now_s else None
        return Reading(channels.difference(self._taken, listed), read_at_s)

    def close(self) -> None:
        if self._file:
            self._file.close()


class _TakenFile:
    """Reads in a thread, since a disk or a file server can hang. The answer is waited for only while it is prompt."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._found: tuple[list[int] | Exception, float] = ([], -math.inf)
        self._is_prompt = True
        self._requests = SimpleQueue[float | None]()
        self._idle = threading.Event()
        self._idle.set()
        threading.Thread(target=self._serve, name="reader of taken_file", daemon=True).start()

    def read(self, now_s: float) -> tuple[list[int], float]:
        """Return the channels last found in the file, and when that read began."""
        if self._idle.is_set():
            self._idle.clear()
            self._requests.put(now_s)
            if self._is_prompt:
                self._idle.wait(_PATIENCE_S)
        listed, read_at_s = self._found
        if isinstance(listed, Exception):
            raise listed.with_traceback(None)
        return listed, read_at_s

    def close(self) -> None:
        self._requests.put(None)

    def _serve(self) -> None:
        while (asked_s := self._requests.get()) is not None:
            began_s = time.monotonic()
            try:
                self._found = (_listed_in(self.path), asked_s)
            except Exception as error:
                self._found = (error, asked_s)
            self._is_prompt = time.monotonic() - began_s < _PATIENCE_S
            self._idle.set()


def _listed_in(path: str) -> list[int]:
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    except FileNotFoundError:
        return []
    try:
        data = os.read(descriptor, MAX_FILE_BYTES + 1)
    finally:
        os.close(descriptor)
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_FILE_BYTES} bytes")
    lines = data.decode("utf-8-sig", errors="replace").replace(",", " ").splitlines()
    try:
        return [int(word) for line in lines for word in line.partition("#")[0].split()]
    except ValueError:
        raise InputError(f"{path} must hold only channel ids") from None
