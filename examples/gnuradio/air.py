"""A simulated air, as wide as the sample rate, between the flowgraphs that share a folder.

A sender shifts its samples to its frequency, and everybody gets them with no word of where they lie. A receiver adds
up what overlaps, adds noise, and shifts back by its own frequency. Its channel filter does the rest.
"""

import os
import struct
import threading
import time

import numpy as np
import zmq
from radios import Feed, Radio

_START = struct.Struct("d")
_FLUSH_SAMPLES = 2048
"""The noise samples after a burst, which push its end through the receiver's filters."""


class Air(Radio):
    def __init__(self, folder, centre_hz, sample_rate, snr_db, error_hz):
        self.sample_rate = sample_rate
        self.range_hz = (centre_hz - 0.375 * sample_rate, centre_hz + 0.375 * sample_rate)
        self._centre_hz, self._error_hz = centre_hz, error_hz
        self._offset_hz, self._amplitude, self._tuned_s = 0.0, 0.0, time.monotonic()
        self._noise_amplitude = 10 ** (-snr_db / 20) / 2**0.5
        self._random = np.random.default_rng()
        self._feed = Feed()
        folder.mkdir(parents=True, exist_ok=True)
        self._own = folder / f"{os.getpid()}.air"
        self._out = zmq.Context.instance().socket(zmq.PUB)
        self._out.bind(f"ipc://{self._own}")
        threading.Thread(target=self._listen, name="the receiver", daemon=True).start()

    def attach(self, graph):
        return self._feed

    def tune(self, freq_hz, gain_db):
        freq_hz = min(max(freq_hz, self.range_hz[0]), self.range_hz[1])
        self._offset_hz, self._tuned_s = freq_hz + self._error_hz - self._centre_hz, time.monotonic()
        self._amplitude = 10 ** (gain_db / 20)
        return freq_hz, freq_hz, gain_db

    def transmit(self, burst, start_s, deadline_s):
        self._out.send(_START.pack(start_s) + self._shift(burst * self._amplitude, self._offset_hz).tobytes())

    def close(self):
        self._own.unlink(missing_ok=True)

    def _shift(self, samples, by_hz):
        turns = np.arange(len(samples)) * (by_hz / self.sample_rate)
        angle = (2 * np.pi * (turns - np.floor(turns))).astype(np.float32)
        return (samples * (np.cos(angle) + 1j * np.sin(angle))).astype(np.complex64)

    def _listen(self):
        others, known = zmq.Context.instance().socket(zmq.SUB), {self._own}
        others.subscribe(b"")
        bursts, end_s = [], 0.0
        while True:
            for path in set(self._own.parent.glob("*.air")) - known:
                others.connect(f"ipc://{path}")
                known.add(path)
            if not others.poll(max(0, int((end_s - time.monotonic()) * 1000) + 1) if bursts else 200):
                self._hear(bursts, end_s)
                continue
            data = others.recv()
            [start_s], samples = _START.unpack_from(data), np.frombuffer(data, np.complex64, offset=_START.size)
            if start_s >= end_s - 1 / self.sample_rate:
                self._hear(bursts, end_s)
            bursts.append((start_s, samples))
            end_s = max(end_s, start_s + len(samples) / self.sample_rate)

    def _hear(self, bursts, until_s):
        """Empties `bursts`, which overlap. What came before the last retune was not heard on this channel."""
        from_s = max(self._tuned_s, min((start_s for start_s, _ in bursts), default=until_s))
        if from_s < until_s:
            count = round((until_s - from_s) * self.sample_rate) + _FLUSH_SAMPLES
            heard = self._random.standard_normal(2 * count, np.float32).view(np.complex64) * self._noise_amplitude
            for start_s, samples in bursts:
                at = round((start_s - from_s) * self.sample_rate)
                part = samples[max(0, -at) :]
                heard[max(0, at) :][: len(part)] += part
            self._feed.put(self._shift(heard, -self._offset_hz))
        bursts.clear()
