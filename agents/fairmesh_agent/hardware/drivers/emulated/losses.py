"""Loses frames as a file of deliveries says. The file may change while the agent runs."""

import os
import shlex
import threading
from contextlib import suppress
from random import Random

import structlog

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.hardware.drivers.emulated.pipes import node_hash

_MAX_FILE_BYTES = 1024 * 1024
_REREAD_S = 0.2

_Table = dict[bytes, dict[int | None, float]]
"""By a peer's `node_hash`, and then by channel or None for the rest."""


class Losses:
    """Each line is `NODE NODE DELIVERY [CHANNEL]`, and overrides earlier ones. A thread reads the file again."""

    def __init__(self, path: str, node: str, seed: int) -> None:
        self._path, self._node, self._seed = path, node, seed
        self._text = _read(path)
        self._table = self._parse(self._text)
        self._streams: dict[tuple[bytes, int], Random] = {}
        self._closed = threading.Event()
        threading.Thread(target=self._follow, name="reader of delivery_file", daemon=True).start()

    def arrives(self, sender: bytes, channel: int) -> bool:
        """Each sender and channel has its own draws, so the same frames are lost however others interleave."""
        if (deliveries := self._table.get(sender)) is None:
            return True
        if (sender, channel) not in self._streams:
            self._streams[sender, channel] = Random(repr((self._seed, self._node, sender, channel)))
        return self._streams[sender, channel].random() < deliveries.get(channel, deliveries.get(None, 1.0))

    def close(self) -> None:
        self._closed.set()

    def _follow(self) -> None:
        complaint = None
        while not self._closed.wait(_REREAD_S):
            try:
                if (text := _read(self._path)) != self._text:
                    self._table, self._text = self._parse(text), text
                complaint = None
            except InputError as error:
                if complaint != (complaint := str(error)):
                    structlog.get_logger().error("air.deliveries_kept", reason=complaint)

    def _parse(self, text: str) -> _Table:
        table: _Table = {}
        for number, line in enumerate(text.splitlines(), 1):
            if not line.strip() or line.lstrip().startswith("#"):
                continue
            if (entry := _entry(line)) is None:
                raise InputError(
                    f"{self._path}, line {number}: expected two nodes, a delivery from 0 to 1, and perhaps a channel"
                )
            a, b, delivery, channel = entry
            if self._node in (a, b):
                deliveries = table.setdefault(node_hash(b if a == self._node else a), {})
                if channel is None:
                    deliveries.clear()
                deliveries[channel] = delivery
        return table


def _entry(line: str) -> tuple[str, str, float, int | None] | None:
    with suppress(ValueError):
        a, b, delivery, *channel = shlex.split(line, comments=True)
        if a != b and 0 <= float(delivery) <= 1 and len(channel) <= 1:
            return a, b, float(delivery), int(channel[0]) if channel else None
    return None


def _read(path: str) -> str:
    try:
        with open(path, "rb", opener=lambda name, flags: os.open(name, flags | os.O_NONBLOCK)) as file:
            data = file.read(_MAX_FILE_BYTES + 1) or b""
    except OSError as error:
        raise InputError(f"delivery_file {path} cannot be read: {error.strerror}") from None
    if len(data) > _MAX_FILE_BYTES:
        raise InputError(f"{path} is larger than the limit of {_MAX_FILE_BYTES} bytes")
    return data.decode("utf-8-sig", errors="replace")
