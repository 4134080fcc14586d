"""A USRP, through GNU Radio's UHD blocks. This has run only with stand-ins for those two blocks, never on a device."""

import time
from collections import deque

import pmt
from gnuradio import gr, uhd
from radios import SILENCE_S, Feed, Radio

_AMPLITUDE = 0.7  # clear of clipping in the device's own filters
_BUFFER_S = 0.5
"""The sink gets a burst in one piece. GNU Radio's usual 4,096 samples would run dry whenever Python is busy."""
_AD9361_MAX_GAIN_DB, _AD9361_CALIBRATED_HZ = 89.75, 100e6
"""The B200 series' chip, known by its gain range, recalibrates when tuned this far from where it last did."""
_LATE_EVENTS = ("time_error", "underflow", "underflow_in_packet")
IN = pmt.intern("in")


class Usrp(Radio):
    """Bursts are timed on the device's clock, so that the device itself refuses one that reaches it late."""

    overhead_s = 0.001  # the device must have ended one burst before the next is due

    def __init__(self, device, sample_rate, rx_gain_db, rx_antenna=None, lead_s=0.01):
        stream = uhd.stream_args(cpu_format="fc32", channels=[0])
        self._source, self._sink = uhd.usrp_source(device, stream), uhd.usrp_sink(device, stream, "packet_len")
        for block in (self._source, self._sink):
            block.set_samp_rate(sample_rate)
        for block in (self._source, self._sink):  # only now, since a B210's two rates share one clock
            if abs(block.get_samp_rate() - sample_rate) > 1:
                raise RuntimeError(f"the device offers {block.get_samp_rate():g} samples a second, not {sample_rate:g}")
        self._choose_antenna(rx_antenna)
        self._source.set_gain(rx_gain_db, 0)
        self.sample_rate, self.lead_s = sample_rate, lead_s
        ranges = [block.get_freq_range(0) for block in (self._source, self._sink)]
        self.range_hz = (max(one.start() for one in ranges), min(one.stop() for one in ranges))
        self.max_gain_db = self._sink.get_gain_range(0).stop()
        if self.max_gain_db == _AD9361_MAX_GAIN_DB:
            self.hop_span_hz = _AD9361_CALIBRATED_HZ
        self._bursts, self._events = Feed("bursts"), Events(lambda start_s: self.on_late(start_s))
        self._bursts.set_min_output_buffer(int(_BUFFER_S * sample_rate))
        self._free_at = 0.0
        """When the last burst ends, on the device's clock."""
        self._handed = 0
        self._receiving, self._sending = Progress(), Progress()

    @property
    def error(self):
        """The blocks of a device that has gone keep running, and merely time out."""
        if self._receiving.has_stalled(self._source.nitems_written(0), True):
            return "the device gives no samples"
        taken = self._sink.nitems_read(0)
        return "the device takes no samples" if self._sending.has_stalled(taken, taken < self._handed) else None

    def attach(self, graph):
        graph.connect(self._bursts, self._sink)
        graph.msg_connect(self._sink, "async_msgs", self._events, "in")
        return self._source

    def tune(self, freq_hz, gain_db):
        began_s = time.monotonic()
        for block in (self._source, self._sink):
            block.set_center_freq(uhd.tune_request(freq_hz), 0)
        self._sink.set_gain(gain_db, 0)
        for block in (self._source, self._sink):
            locked_by_s = time.monotonic() + 0.1
            while "lo_locked" in block.get_sensor_names(0) and not block.get_sensor("lo_locked", 0).to_bool():
                if time.monotonic() > locked_by_s:
                    raise RuntimeError("the oscillator does not lock")
        self._receiving.since_s += time.monotonic() - began_s  # a recalibration may hold up the samples
        return self._sink.get_center_freq(0), self._source.get_center_freq(0), self._sink.get_gain(0)

    def transmit(self, burst, start_s, deadline_s):
        # The device's clock is read first, so any delay here makes the burst early or refused, and never late.
        due = max(self._sink.get_time_now().get_real_secs() + start_s - time.monotonic(), self._free_at)
        self._free_at = due + len(burst) / self.sample_rate + self.overhead_s
        when = pmt.make_tuple(pmt.from_uint64(int(due)), pmt.from_double(due % 1))
        self._events.expect(due, start_s)
        self._handed += len(burst)
        self._bursts.put(burst * _AMPLITUDE, {"packet_len": pmt.from_long(len(burst)), "tx_time": when})

    def _choose_antenna(self, wanted):
        """UHD receives on RX2 unless told, and a radio with one antenna has it on TX/RX."""
        offered = self._source.get_antennas(0)
        if wanted and wanted not in offered:
            raise RuntimeError(f"the device has no antenna {wanted!r}: choose --rx-antenna from {', '.join(offered)}")
        if wanted or "TX/RX" in offered:
            self._source.set_antenna(wanted or "TX/RX", 0)


class Progress:
    """Tells when a count of samples that should grow has stood still for too long."""

    def __init__(self):
        self._count, self.since_s = None, 0.0

    def has_stalled(self, count, should_grow):
        if count != self._count or not should_grow:
            self._count, self.since_s = count if should_grow else None, time.monotonic()
        return time.monotonic() > self.since_s + SILENCE_S


class Events(gr.basic_block):
    """Matches the sink's messages to bursts. A late burst brings one for each of its packets, and counts once."""

    def __init__(self, on_late):
        super().__init__("events", None, None)
        self._on_late, self._expected = on_late, deque(maxlen=64)
        self.message_port_register_in(IN)
        self.set_msg_handler(IN, self.take)

    def expect(self, due, start_s):
        self._expected.append((due, start_s))

    def take(self, message):
        codes, stamp = (pmt.dict_ref(pmt.cdr(message), pmt.intern(k), pmt.PMT_NIL) for k in ("event_code", "time_spec"))
        late = any(pmt.list_has(codes, pmt.intern(code)) for code in _LATE_EVENTS)
        if not self._expected or not (late or pmt.list_has(codes, pmt.intern("burst_ack"))):
            return
        at = sum(pmt.to_python(stamp)) if pmt.is_pair(stamp) else self._expected[0][0]
        while self._expected and self._expected[0][0] <= at:
            _, start_s = self._expected.popleft()
            if late:
                self._on_late(start_s)
