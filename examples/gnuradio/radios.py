"""The interface between the gate and a radio. air.py, usrp.py and soapy.py each implement it."""

import queue

import numpy as np
import pmt
from gnuradio import gr

SILENCE_S = 0.5
"""A device that moves no samples for this long has failed."""


class Radio:
    sample_rate: float
    range_hz: tuple[float, float]
    lead_s = 0.0
    """How long before its start a burst must be handed over."""
    overhead_s = 0.0
    """The time that a burst takes besides its samples."""
    error = None
    """Why the radio has stopped working."""
    max_gain_db = None
    hop_span_hz = None
    """How far apart frequencies may lie for a retune between them to be quick, if there is such a limit."""
    on_late = None
    """The gate sets this. Call it, from any thread, with the `start_s` of a burst that did not go out whole in time."""

    def attach(self, graph):
        """Connect the radio's blocks. Returns the one that gives the received samples."""
        raise NotImplementedError

    def tune(self, freq_hz, gain_db):
        """Returns what the device reads back: transmit frequency, receive frequency and transmit gain."""
        raise NotImplementedError

    def transmit(self, burst, start_s, deadline_s):
        """Send the samples from `start_s` on the monotonic clock, or not at all if they cannot end by the deadline."""
        raise NotImplementedError

    def close(self):
        pass


class Feed(gr.sync_block):
    """A source of the samples that are put to it. It costs nothing while there are none."""

    def __init__(self, name="feed"):
        super().__init__(name, None, [np.complex64])
        # The scheduler rests a source that gave nothing for 250 ms, which would hold back the burst after a pause.
        if hasattr(self, "set_blkd_input_timer_value"):  # early releases of 3.10 lack it
            self.set_blkd_input_timer_value(1)
        self._queue = queue.Queue(256)
        self._rest = np.empty(0, np.complex64)

    def put(self, samples, tags=None):
        """A receiver that falls behind loses samples, as a device's does. `tags` go on the first sample."""
        if not self._queue.full():
            self._queue.put((samples, tags or {}))

    def work(self, _, outputs):
        if not len(self._rest):
            try:
                self._rest, tags = self._queue.get(timeout=0.2)
            except queue.Empty:
                return 0
            for key, value in tags.items():
                self.add_item_tag(0, self.nitems_written(0), pmt.intern(key), value)
        count = min(len(self._rest), len(outputs[0]))
        outputs[0][:count], self._rest = self._rest[:count], self._rest[count:]
        return count
