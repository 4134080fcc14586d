"""Records a real controller's events as a trace, for replay."""

import itertools
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import structlog

from fairmesh.control.actions import ControllerEvent, PlanActive
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.results.trace import json_lines, run_start
from fairmesh_agent.common.errors import InputError


class Recorder:
    """Writes each line at once, so a crash loses nothing. A full disk ends the trace, and not the controller."""

    def __init__(self, path: Path, scenario: Scenario, policy: Policy) -> None:
        self._path = path
        self._started_s = time.monotonic()
        try:
            if path.is_file() and path.stat().st_size:  # a service that restarts must not wipe its last record
                spares = (path.with_name(f"{path.stem}.{number}{path.suffix}") for number in itertools.count(1))
                path.rename(next(spare for spare in spares if not spare.exists()))
            self._file = path.open("w", encoding="utf-8", buffering=1)
        except OSError as error:
            raise InputError(f"{path}: cannot write the trace: {error.strerror}") from None
        self._write_line = json_lines(self._file)
        self._write("run.start", **run_start(scenario, policy, "live"))

    def record(self, event: ControllerEvent) -> None:
        self._write(event.name, **event.details(), **(event.figures() if isinstance(event, PlanActive) else {}))

    def close(self) -> None:
        self._write("run.end")
        self._file.close()

    def _write(self, event: str, /, **fields: Any) -> None:
        if self._file.closed:
            return
        try:
            self._write_line({"t": round(time.monotonic() - self._started_s, 6), "event": event, **fields})
        except OSError as error:
            structlog.get_logger().error("trace.failed", file=str(self._path), reason=error.strerror)
            with suppress(OSError):
                self._file.close()
