"""Records a real controller's events as a trace, for replay."""

import itertools
import json
import os
import time
from collections import deque
from pathlib import Path
from typing import Any

import structlog

from fairmesh.control.actions import ControllerEvent, PlanActive
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.results.trace import run_start
from fairmesh_agent.common.errors import InputError
from fairmesh_agent.common.writer import Writer

_REMEMBERED_JOBS = 10_000


class Recorder:
    """Writes from a thread. Lines that a full or slow disk loses are counted in a `trace.gap` line."""

    def __init__(self, path: Path, scenario: Scenario, policy: Policy) -> None:
        self._path = path
        self._started_s = time.monotonic()
        try:
            if path.is_file() and path.stat().st_size:  # a service that restarts must not wipe its last record
                spares = (path.with_name(f"{path.stem}.{number}{path.suffix}") for number in itertools.count(1))
                path.rename(next(spare for spare in spares if not spare.exists()))
            fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666)
        except OSError as error:
            raise InputError(f"{path}: cannot write the trace: {error.strerror}") from None
        self._writer = Writer(
            fd,
            lambda count, reason: self._line("trace.gap", lost_lines=count, reason=reason),
            lambda reason: structlog.get_logger().error("trace.failed", file=str(path), reason=reason),
        )
        self._lost_reload: dict[str, Any] | None = None
        self._recorded_jobs = deque[int | None](maxlen=_REMEMBERED_JOBS)
        self._write("run.start", **run_start(scenario, policy, "live"))

    def record(self, event: ControllerEvent) -> None:
        fields = event.details() | (event.figures() if isinstance(event, PlanActive) else {})
        # After a gap, replay still needs the scenario of each job, and the job of each plan.
        if self._lost_reload and self._write("scenario.loaded", **self._lost_reload):
            self._lost_reload = None
        if event.name in ("planning.yielded", "planning.viewed") and fields.get("job") not in self._recorded_jobs:
            return
        is_queued = self._write(event.name, **fields)
        if event.name == "scenario.loaded":
            self._lost_reload = None if is_queued else fields
        elif event.name == "planning.started" and is_queued:
            self._recorded_jobs.append(fields.get("job"))

    def trouble(self) -> str | None:
        return self._writer.trouble(f"the trace {self._path}")

    def close(self) -> None:
        self._write("run.end")
        self._writer.close()

    def _write(self, event: str, /, **fields: Any) -> bool:
        return self._writer.write(self._line(event, **fields))

    def _line(self, event: str, /, **fields: Any) -> bytes:
        record = {"t": round(time.monotonic() - self._started_s, 6), "event": event, **fields}
        return json.dumps(record, separators=(",", ":")).encode() + b"\n"
