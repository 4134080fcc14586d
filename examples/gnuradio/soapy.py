"""A HackRF, or another half-duplex radio, through SoapySDR. It has run only on simulated devices.

GNU Radio's own Soapy source never stops reading, and each read turns a HackRF back into a receiver. So this works the
streams itself, one at a time.
"""

import math
import threading
import time

import numpy as np
import SoapySDR
from radios import SILENCE_S, Feed, Radio
from SoapySDR import SOAPY_SDR_CF32, SOAPY_SDR_OVERFLOW, SOAPY_SDR_RX, SOAPY_SDR_TIMEOUT, SOAPY_SDR_TX

_AMPLITUDE = 0.7
_BUFFERS_IN_FLIGHT = 4
"""The number of USB transfers queued between a HackRF's library and its antenna."""
_TURNING_S = 0.01
_READ_S = 0.02


class Soapy(Radio):
    def __init__(self, device, sample_rate, rx_gain_db, rx_antenna=None):
        self._device = SoapySDR.Device(device)
        for direction in (SOAPY_SDR_RX, SOAPY_SDR_TX):
            self._device.setSampleRate(direction, 0, sample_rate)
            if abs((offered := self._device.getSampleRate(direction, 0)) - sample_rate) > 1:
                raise RuntimeError(f"the device offers {offered:g} samples a second, not {sample_rate:g}")
        if rx_antenna:
            if rx_antenna not in (offered := self._device.listAntennas(SOAPY_SDR_RX, 0)):
                choices = ", ".join(offered)
                raise RuntimeError(f"the device has no antenna {rx_antenna!r}: choose --rx-antenna from {choices}")
            self._device.setAntenna(SOAPY_SDR_RX, 0, rx_antenna)
        self._gains_db = {SOAPY_SDR_RX: rx_gain_db, SOAPY_SDR_TX: None}
        ranges = self._device.getFrequencyRange(SOAPY_SDR_TX, 0)
        self.range_hz = (min(one.minimum() for one in ranges), max(one.maximum() for one in ranges))
        self._streams = {way: self._device.setupStream(way, SOAPY_SDR_CF32) for way in (SOAPY_SDR_RX, SOAPY_SDR_TX)}
        self._buffer_samples = self._device.getStreamMTU(self._streams[SOAPY_SDR_TX])
        self.sample_rate = sample_rate
        self.overhead_s = (1 + _BUFFERS_IN_FLIGHT) * self._buffer_samples / sample_rate + _TURNING_S
        self._feed = Feed()
        self._in_use, self._next_in_line = threading.Lock(), threading.Lock()
        self._activate(SOAPY_SDR_RX)
        threading.Thread(target=self._listen, name="the receiver", daemon=True).start()

    def attach(self, graph):
        return self._feed

    def tune(self, freq_hz, gain_db):
        with self._next_in_line, self._in_use:
            if gain_db != self._gains_db[SOAPY_SDR_TX]:
                self._deactivate(SOAPY_SDR_RX)
                self._device.setGain(SOAPY_SDR_TX, 0, gain_db)
                self._gains_db[SOAPY_SDR_TX] = gain_db
                self._activate(SOAPY_SDR_RX)
            for direction in (SOAPY_SDR_TX, SOAPY_SDR_RX):
                self._device.setFrequency(direction, 0, freq_hz)
            read_back = (self._device.getFrequency(direction, 0) for direction in (SOAPY_SDR_TX, SOAPY_SDR_RX))
            return *read_back, self._device.getGain(SOAPY_SDR_TX, 0)

    def transmit(self, burst, start_s, deadline_s):
        # A buffer that is not full would stay behind, and go out with the next burst on whatever channel that has.
        padded = np.pad(burst * _AMPLITUDE, (0, -len(burst) % self._buffer_samples)).astype(np.complex64)
        in_flight_s = _BUFFERS_IN_FLIGHT * self._buffer_samples / self.sample_rate
        with self._next_in_line, self._in_use:
            if self.error:
                return
            self._deactivate(SOAPY_SDR_RX)
            self._activate(SOAPY_SDR_TX)
            end_s = time.monotonic() + len(padded) / self.sample_rate + in_flight_s
            if end_s <= deadline_s:
                end_s = self._write(padded, deadline_s) + in_flight_s
                time.sleep(0.0 if self.error else max(0.0, min(end_s, deadline_s) - time.monotonic()))
            self._deactivate(SOAPY_SDR_TX)
            if end_s > deadline_s:
                # Only closing the stream empties it.
                self._device.closeStream(self._streams[SOAPY_SDR_TX])
                self._streams[SOAPY_SDR_TX] = self._device.setupStream(SOAPY_SDR_TX, SOAPY_SDR_CF32)
                self.on_late(start_s)
            self._activate(SOAPY_SDR_RX)

    def close(self):
        with self._next_in_line, self._in_use:
            self.error = "closed"
            for stream in self._streams.values():
                self._device.deactivateStream(stream)
                self._device.closeStream(stream)

    def _write(self, samples, deadline_s):
        """Return when the module will have passed on the last sample: never, if the deadline comes first."""
        taken_s = drained_s = time.monotonic()
        while len(samples):
            if self.error or time.monotonic() > deadline_s:
                return math.inf
            count = self._device.writeStream(self._streams[SOAPY_SDR_TX], [samples], len(samples)).ret
            if count > 0:
                taken_s = time.monotonic()
                samples, drained_s = samples[count:], max(drained_s, taken_s) + count / self.sample_rate
            elif count not in (0, SOAPY_SDR_TIMEOUT) or time.monotonic() > taken_s + SILENCE_S:
                self.error = f"the device takes no samples ({SoapySDR.errToStr(count)}): restart the flowgraph"
        return drained_s

    def _listen(self):
        stream = self._streams[SOAPY_SDR_RX]
        size, silent_s = self._device.getStreamMTU(stream), 0.0  # some modules give no longer reads
        while True:
            samples = np.empty(size, np.complex64)
            with self._next_in_line:  # a plain lock would let this loop keep the device for ever
                self._in_use.acquire()
            try:
                if self.error:
                    return
                asked_s = time.monotonic()
                count = self._device.readStream(stream, [samples], size, timeoutUs=int(_READ_S * 1e6)).ret
            finally:
                self._in_use.release()
            # Only time spent waiting for the device counts, and not sending or a stall of this process.
            silent_s = 0.0 if count > 0 else silent_s + min(time.monotonic() - asked_s, _READ_S)
            if count > 0:
                self._feed.put(samples[:count])
            elif count not in (0, SOAPY_SDR_TIMEOUT, SOAPY_SDR_OVERFLOW):
                self.error = f"cannot receive: {SoapySDR.errToStr(count)}"
            elif silent_s > SILENCE_S + size / self.sample_rate:
                self.error = "the device gives no samples: restart the flowgraph"

    def _activate(self, direction):
        # One switch works both of a HackRF's amplifiers, and its module leaves it as the last gain of either direction
        # set it. The receiving one is easily burnt out, and the sending one adds 14 dB that no read-back shows.
        self._device.setGain(direction, 0, self._gains_db[direction])
        if code := self._device.activateStream(self._streams[direction]):
            self.error = f"cannot start a stream: {SoapySDR.errToStr(code)}"

    def _deactivate(self, direction):
        self._device.deactivateStream(self._streams[direction])
