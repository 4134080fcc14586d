"""A sensor that reads the taken channels from its settings or a file."""

import os
from collections.abc import Sequence

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.hardware.sensors import Reading, Sensor

MAX_FILE_BYTES = 4096


class StaticSensor(Sensor):
    """Finds every channel free except those in `taken` and those now listed in `taken_file`.

    The file holds channel ids separated by spaces, commas or lines, and `#` starts a comment. A missing file takes no
    channel, and a malformed one takes all.
    """

    def __init__(self, taken: Sequence[int] = (), taken_file: str | None = None) -> None:
        if not isinstance(taken, list | tuple) or any(type(channel) is not int for channel in taken):
            raise InputError(f"taken must be a list of channel ids, not {taken!r}")
        if not isinstance(taken_file, str | None):
            raise InputError(f"taken_file must be a path, not {taken_file!r}")
        self._taken = frozenset(taken)
        self._path = taken_file

    def read(self, channels: frozenset[int], now_s: float) -> Reading:
        return Reading(channels.difference(self._taken, _listed_in(self._path) if self._path else ()), now_s)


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
