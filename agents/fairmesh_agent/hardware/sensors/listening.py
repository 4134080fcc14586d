"""The base of the sensors that measure energy: a thread, findings that expire, and the mesh's quiet periods."""

import math
import threading
from abc import abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

from fairmesh_agent.common.errors import FairmeshError
from fairmesh_agent.hardware.sensors import Reading, Sensor
from fairmesh_agent.protocol.messages import Band

MISSED_VISITS = 2.5
"""A finding holds for this multiple of `revisit_s`, so that one visit may fail."""

_REMEMBERED_PERIODS = 256
_UNSENSED = "unsensed"
_RETRY_S = 1.0
_CLOSING_S = 3.0


class EnergyFinding(NamedTuple):
    free: bool
    sensed_at_s: float
    reason: str


def unsensed(reason: str) -> EnergyFinding:
    return EnergyFinding(False, math.inf, f"{_UNSENSED}: {reason}")


def decibels(power: float) -> float:
    return 10 * math.log10(power)


class QuietPeriods:
    """The known quiet periods. One thread adds to them, and any thread may read them."""

    def __init__(self) -> None:
        self.periods: list[tuple[float, float]] = []

    def add(self, start_s: float, until_s: float) -> None:
        if start_s >= until_s or self.cover(start_s, until_s):
            return
        apart = []
        for begins_s, ends_s in self.periods:
            if begins_s <= until_s and start_s <= ends_s:
                start_s, until_s = min(start_s, begins_s), max(until_s, ends_s)
            else:
                apart.append((begins_s, ends_s))
        self.periods = sorted([*apart, (start_s, until_s)])[-_REMEMBERED_PERIODS:]

    def cover(self, start_s: float, until_s: float) -> bool:
        return any(begins_s <= start_s and until_s <= ends_s for begins_s, ends_s in reversed(self.periods))

    def next_s(self, now_s: float) -> float:
        """Return the first known quiet time from `now_s` on."""
        return next((max(begins_s, now_s) for begins_s, ends_s in self.periods if now_s < ends_s), math.inf)


class ListeningSensor(Sensor):
    """Runs `_listen` in a thread from the first `configure` on, and again whenever it fails."""

    max_age_s: float

    def __init__(self) -> None:
        self._bands: Mapping[int, Band] = {}
        self._findings: Mapping[int, EnergyFinding] = {}
        self._quiet = QuietPeriods()
        self._fault: str | None = None
        self._read_s = -math.inf
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._keep_listening, name=type(self).__name__, daemon=True)

    @abstractmethod
    def _listen(self) -> None:
        """Call `_publish` as findings come, until `_closed` is set."""

    def configure(self, bands: Mapping[int, Band]) -> None:
        with self._lock:
            self._bands, self._findings = dict(bands), {}
        if self._thread.ident is None:
            self._thread.start()

    def quiet(self, start_s: float, until_s: float) -> None:
        self._quiet.add(start_s, until_s)

    def read(self, channels: frozenset[int], now_s: float) -> Reading:
        self._read_s = now_s
        if fault := self._fault:
            raise FairmeshError(fault)
        findings = self._findings  # the thread may replace them meanwhile
        current = {channel: self._current(findings.get(channel)) for channel in sorted(channels)}
        gaps = (f"channel {c} is {found.reason}" for c, found in current.items() if found.reason.startswith(_UNSENSED))
        self.trouble = next(gaps, None)
        free = {channel: found.sensed_at_s for channel, found in current.items() if found.free}
        return Reading(frozenset(free), min([now_s, *free.values()]))

    def explain(self) -> Mapping[int, str]:
        return {channel: self._current(self._findings.get(channel)).reason for channel in self._bands}

    def close(self) -> None:
        self._closed.set()
        if self._thread.is_alive():
            self._thread.join(_CLOSING_S)

    def _current(self, found: EnergyFinding | None) -> EnergyFinding:
        if found is None:
            return unsensed(self._fault or "nothing has been measured yet")
        if self._read_s - found.sensed_at_s >= self.max_age_s:
            return unsensed(f"nothing that counts has been measured for {self.max_age_s:g} s")
        return found

    def _publish(self, bands: Mapping[int, Band], findings: Mapping[int, EnergyFinding]) -> None:
        with self._lock:
            if bands is self._bands:  # else the ids may mean other frequencies by now
                self._findings, self._fault = findings, None

    def _fail(self, error: Exception) -> None:
        self._findings, self._fault = {}, str(error) or repr(error)

    def _keep_listening(self) -> None:
        while not self._closed.is_set():
            try:
                self._listen()
            except Exception as error:  # whatever it was, nothing is known to be free any more
                self._fail(error)
                self._closed.wait(_RETRY_S)
