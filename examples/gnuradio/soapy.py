"""A HackRF, or another half-duplex radio, through SoapySDR. It has run only on a simulated Red Pitaya.

GNU Radio's own Soapy source never stops reading, and each read turns a HackRF back into a receiver. So this works the
streams itself, one at a time.
"""

import threading
import time

import numpy as np
import SoapySDR
from radios import Feed, Radio
from SoapySDR import SOAPY_SDR_CF32, SOAPY_SDR_OVERFLOW, SOAPY_SDR_RX, SOAPY_SDR_TIMEOUT, SOAPY_SDR_TX

_AMPLITUDE = 0.7
_BUFFERS_IN_FLIGHT = 4
"""The number of USB transfers queued between a HackRF's library and its antenna."""
_TURNING_S = 0.01
_DEAF_S = 5


class Soapy(Radio):
    def __init__(self, device, sample_rate, rx_gain_db):
        self._device = SoapySDR.Device(device)
        for direction in (SOAPY_SDR_RX, SOAPY_SDR_TX):
            self._device.setSampleRate(direction, 0, sample_rate)
            if abs((offered := self._device.getSampleRate(direction, 0)) - sample_rate) > 1:
                raise RuntimeError(f"the device offers {offered:g} samples a second, not {sample_rate:g}")
        self._device.setGain(SOAPY_SDR_RX, 0, rx_gain_db)
        ranges = self._device.getFrequencyRange(SOAPY_SDR_TX, 0)
        self.range_hz = (min(one.minimum() for one in ranges), max(one.maximum() for one in ranges))
        self._rx, self._tx = (
            self._device.setupStream(direction, SOAPY_SDR_CF32) for direction in (SOAPY_SDR_RX, SOAPY_SDR_TX)
        )
        self._buffer_samples = self._device.getStreamMTU(self._tx)
        self.sample_rate = sample_rate
        self.overhead_s = (1 + _BUFFERS_IN_FLIGHT) * self._buffer_samples / sample_rate + _TURNING_S
        self._feed = Feed()
        self._in_use, self._next_in_line = threading.Lock(), threading.Lock()
        self._activate(self._rx)
        threading.Thread(target=self._listen, daemon=True).start()

    def attach(self, graph):
        return self._feed

    def tune(self, freq_hz, gain_db):
        with self._next_in_line, self._in_use:
            self._device.setGain(SOAPY_SDR_TX, 0, gain_db)
            for direction in (SOAPY_SDR_TX, SOAPY_SDR_RX):
                self._device.setFrequency(direction, 0, freq_hz)
            read_back = (self._device.getFrequency(direction, 0) for direction in (SOAPY_SDR_TX, SOAPY_SDR_RX))
            return *read_back, self._device.getGain(SOAPY_SDR_TX, 0)

    def transmit(self, burst, start_s, deadline_s):
        # A buffer that is not full would stay behind, and go out with the next burst on whatever channel that has.
        padded = np.pad(burst * _AMPLITUDE, (0, -len(burst) % self._buffer_samples)).astype(np.complex64)
        length_s = (len(padded) + _BUFFERS_IN_FLIGHT * self._buffer_samples) / self.sample_rate
        with self._next_in_line, self._in_use:
            self._device.deactivateStream(self._rx)
            self._activate(self._tx)
            if (end_s := time.monotonic() + length_s) <= deadline_s:
                self._write(padded, end_s)
                time.sleep(max(0.0, end_s - time.monotonic()))
            self._device.deactivateStream(self._tx)
            self._activate(self._rx)

    def close(self):
        with self._next_in_line, self._in_use:
            self.error = "closed"
            for stream in (self._rx, self._tx):
                self._device.deactivateStream(stream)
                self._device.closeStream(stream)

    def _write(self, samples, until_s):
        while len(samples) and not self.error:
            count = self._device.writeStream(self._tx, [samples], len(samples)).ret
            if count < 0 or time.monotonic() > until_s + 1:
                self.error = f"the device takes no samples ({count}), and may hold old ones: restart the flowgraph"
            samples = samples[max(count, 0) :]

    def _listen(self):
        size, heard_s = self._device.getStreamMTU(self._rx), time.monotonic()  # some modules give no longer reads
        while True:
            samples = np.empty(size, np.complex64)
            with self._next_in_line:  # a plain lock would let this loop keep the device for ever
                self._in_use.acquire()
            try:
                if self.error:
                    return
                count = self._device.readStream(self._rx, [samples], len(samples), timeoutUs=20_000).ret
            finally:
                self._in_use.release()
            if count > 0:
                self._feed.put(samples[:count])
                heard_s = time.monotonic()
            elif count not in (0, SOAPY_SDR_TIMEOUT, SOAPY_SDR_OVERFLOW):
                self.error = f"cannot receive: {SoapySDR.errToStr(count)}"
            elif time.monotonic() > heard_s + _DEAF_S:
                self.error = f"the device has given no samples for {_DEAF_S} s: restart the flowgraph"

    def _activate(self, stream):
        if code := self._device.activateStream(stream):
            self.error = f"cannot start a stream: {SoapySDR.errToStr(code)}"
