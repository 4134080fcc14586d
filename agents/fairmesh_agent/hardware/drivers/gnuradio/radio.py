"""One radio's stretches: it sends only once its flowgraph has read back the channel, and did so in time."""

import math
import time

from fairmesh_agent.hardware.drivers import DriverError, OverrunError
from fairmesh_agent.hardware.drivers.gnuradio.flowgraph import Flowgraph, Status
from fairmesh_agent.protocol.messages import Band

_TOLERANCE_HZ = 1000
_TOLERANCE_DB = 0.01


def reaches(status: Status, band: Band) -> bool:
    return status.min_freq <= band.centre_mhz * 1e6 <= status.max_freq and status.width <= band.width_mhz * 1e6


class Radio:
    def __init__(self, number: int, flowgraph: Flowgraph, gain_db: float) -> None:
        self.flowgraph = flowgraph
        self._number = number
        self._gain_db = gain_db
        self._band: Band | None = None
        self._retuned_s = math.inf
        """When the flowgraph was first told of `_band`. Answers to earlier questions say nothing of it."""
        self._start_s, self._until_s = math.inf, -math.inf
        self._busy_until_s = -math.inf
        self._fault_told = False

    def reset(self) -> None:
        self.silence()
        self._band, self._fault_told = None, False

    def silence(self) -> None:
        self._start_s, self._until_s = math.inf, -math.inf

    def tune(self, band: Band) -> float:
        """The command goes out even for the same channel, since the flowgraph may have been restarted."""
        self.silence()
        if fault := self.flowgraph.fault():
            raise DriverError(fault, self._number)
        asked_s = self.flowgraph.ask({"freq": band.centre_mhz * 1e6, "gain": self._gain_db})
        if band != self._band:
            self._band, self._retuned_s = band, asked_s
        return asked_s

    def activate(self, band: Band, start_s: float, until_s: float) -> None:
        self.tune(band)
        self._start_s, self._until_s, self._fault_told = start_s, until_s, False

    def fault(self) -> str | None:
        if fault := self.flowgraph.fault():
            self._band = None
            return fault
        if not (status := self._read_back()) or not (band := self._band):
            return None
        name, wanted = self.flowgraph.name, f"{band.centre_mhz:.9g} MHz"
        for freq_hz in (status.freq, status.rx_freq):
            if not self.is_on(freq_hz):
                return f"{name} was told {wanted}, and reads back {freq_hz / 1e6:.9g} MHz"
        if status.gain > self._gain_db + _TOLERANCE_DB:
            return f"{name} was told a gain of {self._gain_db:g} dB, and reads back {status.gain:g} dB"
        if status.width > band.width_mhz * 1e6:
            return f"{name} sends {status.width / 1e6:g} MHz wide, more than the channel at {wanted}"
        return None

    def check(self) -> None:
        """Each fault is raised once, so that it does not hide those of other radios."""
        now_s, told = time.monotonic(), self._fault_told
        fault = self.fault()
        self._fault_told = fault is not None
        if fault:
            self.silence()
            if not told:
                raise DriverError(fault, self._number)
        elif now_s >= self._start_s and not self._tuned_in_time():
            self.silence()
            raise OverrunError(f"{self.flowgraph.name} was not tuned by the start of its stretch", self._number)

    def is_on(self, freq_hz: float) -> bool:
        return self._band is not None and abs(freq_hz - self._band.centre_mhz * 1e6) <= _TOLERANCE_HZ

    def send(self, frame: bytes, latency_s: float) -> None:
        now_s = time.monotonic()
        if now_s < self._start_s or self.fault() or not (status := self._tuned_in_time()):
            return
        end_s = max(now_s, self._busy_until_s) + status.overhead + 8 * len(frame) / status.bit_rate
        if end_s <= self._until_s:
            self._busy_until_s = end_s
            # Sooner than the stretch's end: by then the turn may be the peer's, or the channel taken.
            self.flowgraph.send(frame, status.freq, min(end_s + latency_s, self._until_s))

    def _read_back(self) -> Status | None:
        status = self.flowgraph.status
        return status if status and status.asked >= self._retuned_s else None

    def _tuned_in_time(self) -> Status | None:
        status = self._read_back()
        return status if status and status.since <= self._start_s else None
