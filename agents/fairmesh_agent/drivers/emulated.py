"""Radios that are not there, for trying out a deployment."""

import json
import time
from pathlib import Path

from fairmesh_agent.drivers import RadioDriver
from fairmesh_agent.errors import InputError


class EmulatedDriver(RadioDriver):
    """Sends nothing. With `trace_file`, appends each command to it, with times on the node's monotonic clock."""

    def __init__(self, trace_file: str | None = None) -> None:
        try:
            self._trace = None if trace_file is None else Path(trace_file).open("a", buffering=1)  # noqa: SIM115
        except (OSError, TypeError) as error:
            raise InputError(f"trace_file {trace_file!r} cannot be written: {error}") from None

    def activate(self, radio: int, channel: int, peer: str, start_s: float, until_s: float) -> None:
        self._record(event="radio.active", t=start_s, until=until_s, radio=radio, channel=channel, peer=peer)

    def silence(self, radio: int) -> None:
        self._record(event="radio.silenced", t=time.monotonic(), radio=radio)

    def close(self) -> None:
        if self._trace:
            self._trace.close()

    def _record(self, **fields: object) -> None:
        if self._trace:
            print(json.dumps({"version": 1, **fields}), file=self._trace)
