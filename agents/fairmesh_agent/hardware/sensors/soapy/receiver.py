"""Reads samples known to come from one frequency, within a quiet period."""

import math
import threading
import time

import numpy as np
from numpy.typing import NDArray

from fairmesh_agent.common.errors import FairmeshError
from fairmesh_agent.hardware.sensors.listening import QuietPeriods
from fairmesh_agent.hardware.sensors.soapy.library import Device
from fairmesh_agent.hardware.sensors.soapy.settings import SoapySettings

_BLOCK_S = 0.001
_IDLE_S = 0.005
_SETTLING_S = 0.005
_STARVED_S = 0.003
_STALL_S = 1.0
_TUNING_ERROR = 0.002  # of the sample rate


class SoapyReceiver:
    def __init__(self, device: Device, settings: SoapySettings, quiet: QuietPeriods, closed: threading.Event) -> None:
        # Samples of the channel before would be judged as this one's.
        if (held_us := math.ceil(device.buffer_samples() / settings.sample_rate_mhz)) > settings.buffer_us:
            raise FairmeshError(
                f"SoapySDR device {settings.device!r} holds samples for {held_us} us, longer than buffer_us: shorten"
                f" its buffers with stream_args, or try --set sensors.soapy.buffer_us={2 * held_us}"
            )
        self._device = device
        self._settings = settings
        self._quiet = quiet
        self._closed = closed
        self._block = max(64, round(settings.rate_hz * _BLOCK_S))
        self._waste = np.empty(self._block, np.complex64)
        self._settled_s = self._heard_s = time.monotonic()

    def tune(self, centre_hz: float) -> float | None:
        """Tune, and return the actual frequency in Hz, or None if it is too far off."""
        asked_s, retune_s = time.monotonic(), self._settings.retune_us / 1e6
        actual_hz = self._device.tune(centre_hz)
        # A call that was slow, or made late, must not use up the time for settling.
        self._settled_s = max(asked_s + retune_s, time.monotonic() + min(retune_s, _SETTLING_S))
        return actual_hz if abs(actual_hz - centre_hz) <= _TUNING_ERROR * self._settings.rate_hz else None

    def dwell(self) -> tuple[NDArray[np.complex64], float] | None:
        """Return one dwell's samples and their start time, or None, after a short wait, if none count."""
        now_s = time.monotonic()
        start_s = self._quiet.next_s(max(now_s, self._settled_s))
        if start_s > now_s:
            self.idle(start_s - now_s)
            return None
        self._drain()
        # Counted in samples and not by the clock, so that a stream which is held up cannot slip old ones in.
        stale = round(self._settings.buffer_us * self._settings.sample_rate_mhz) + self._block
        while stale > 0:
            stale -= self._read(self._waste[:stale], _BLOCK_S) or 0
        samples = np.empty(self._settings.samples, np.complex64)
        filled = 0
        while filled < len(samples):
            if (got := self._read(samples[filled : filled + self._block], _BLOCK_S)) is None:
                return None
            filled += got
        return (samples, start_s) if self._quiet.cover(start_s, time.monotonic()) else None

    def idle(self, max_s: float = _IDLE_S) -> None:
        """Wait briefly and discard the samples, so that no hidden backlog builds up."""
        self._closed.wait(min(max_s, _IDLE_S))
        self._drain()

    def _drain(self) -> None:
        deadline_s = time.monotonic() + _STALL_S
        while self._read(self._waste, 0) != 0:
            if time.monotonic() > deadline_s:
                raise FairmeshError("samples come faster than they can be read: lower sample_rate_mhz")

    def _read(self, into: NDArray[np.complex64], timeout_s: float) -> int | None:
        asked_s = time.monotonic()
        got = self._device.read(into.ctypes.data, len(into), round(timeout_s * 1e6))
        # Some modules return all that is asked or nothing, and a remainder in their socket can stall TCP.
        count = len(into) if asked_s - self._heard_s > _STARVED_S else 0
        while got == 0 and (count := count // 2):
            got = self._device.read(into.ctypes.data, count, 0)
        if got:
            self._heard_s = time.monotonic()
        elif asked_s - self._heard_s > _STALL_S + self._settings.buffer_us / 1e6:
            raise FairmeshError(f"SoapySDR device {self._settings.device!r} sends no samples")
        return got
