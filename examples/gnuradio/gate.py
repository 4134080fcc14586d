"""The last block before the radio. It obeys and answers the agent, and drops each burst that is late or astray.

Tuning and sending both happen in this block's thread, so neither can come between the other's check and its act.
"""

import time
from collections import Counter, deque

import numpy as np
import pmt
from gnuradio import gr

VERSION = 1
IN, OUT, BURST = pmt.intern("in"), pmt.intern("out"), pmt.intern("burst")


class Gate(gr.sync_block):
    """Takes modulated bursts, each with a tag `burst` on its first sample: (length in bits . the frame's metadata).

    `modem` has the status fields `width`, `bit_rate` and `overhead`. radios.py says what a `radio` does.
    """

    def __init__(self, radio, samples_per_bit, modem):
        super().__init__("gate", [np.complex64], None)
        self._radio, self._samples_per_bit, self._modem = radio, samples_per_bit, modem
        self._command, self._error = None, None
        self._tuning = {"freq": 0.0, "rx_freq": 0.0, "gain": 0.0, "since": 0.0}
        self._busy_until_s = 0.0
        self._label, self._pieces, self._missing = None, [], 0
        self.death = None
        """Why the flowgraph is ending. Nothing more is sent then."""
        self._recent, self._late = deque(maxlen=256), deque(maxlen=4096)
        radio.on_late = self._count_late
        self.message_port_register_in(IN)
        self.message_port_register_out(OUT)
        self.set_msg_handler(IN, self.answer)

    def answer(self, message):
        asked = _dictionary(message)
        if "asked" not in asked:
            return
        if asked.get("version") == VERSION and (command := asked.get("command")) and command != self._command:
            self._tune(command)
        low_hz, high_hz = self._radio.range_hz
        status = {"version": VERSION, "asked": asked["asked"], "min_freq": low_hz, "max_freq": high_hz}
        status |= self._tuning | self._modem | {"error": self.death or self._error or self._radio.error}
        status |= {"max_gain": self._radio.max_gain_db, "hop_span": self._radio.hop_span_hz, "time": time.monotonic()}
        status["late"] = dict(Counter(self._late.popleft() for _ in range(len(self._late))))
        status["overhead"] += self._radio.overhead_s
        self._error = None
        self.message_port_pub(OUT, pmt.to_pmt(status))

    def heard(self, frame, start_s):
        """Samples from before a retune are still on their way after it, and belong to the old channel."""
        tuning = self._tuning
        if self._command and start_s >= tuning["since"]:
            vector = pmt.init_u8vector(len(frame), list(frame))
            self.message_port_pub(OUT, pmt.cons(pmt.to_pmt({"freq": tuning["rx_freq"]}), vector))

    def work(self, inputs, _):
        samples = inputs[0]
        if not self._missing:
            [tag] = self.get_tags_in_window(0, 0, 1, BURST)
            self._missing = pmt.to_long(pmt.car(tag.value)) * self._samples_per_bit
            self._label, self._pieces = _dictionary(pmt.cdr(tag.value)), []
        piece = samples[: self._missing].copy()
        self._pieces.append(piece)
        self._missing -= len(piece)
        if not self._missing:
            self._release(np.concatenate(self._pieces), self._label)
        return len(piece)

    def _release(self, burst, label):
        deadline_s, link = label.get("deadline"), str(label.get("link"))
        if self.death or not self._command or not isinstance(deadline_s, float):
            return
        if label.get("freq") != self._tuning["freq"]:  # the next window's command has overtaken it
            self._late.append(link)
            return
        length_s = len(burst) / self._radio.sample_rate + self._radio.overhead_s
        # Bursts wait here, where they can still be dropped, and not in the device.
        self._sleep_until(self._busy_until_s - self._radio.lead_s)
        start_s = max(time.monotonic() + self._radio.lead_s, self._busy_until_s)
        if start_s + length_s <= deadline_s:
            self._busy_until_s = start_s + length_s
            self._recent.append((start_s, link))
            self._radio.transmit(burst, start_s, deadline_s)
        else:
            self._late.append(link)

    def _count_late(self, start_s):
        self._late.extend(link for began_s, link in self._recent.copy() if began_s == start_s)

    def _tune(self, command):
        self._command = None
        self._sleep_until(self._busy_until_s)  # or the end of a burst would go out on the new channel
        try:
            freq_hz, rx_freq_hz, gain_db = self._radio.tune(command["freq"], command["gain"])
        except Exception as error:  # the agent is to hear of whatever a device throws
            self._error = f"cannot tune: {error!r}"
            return
        self._tuning = {"freq": freq_hz, "rx_freq": rx_freq_hz, "gain": gain_db, "since": time.monotonic()}
        self._command = command

    @staticmethod
    def _sleep_until(when_s):
        time.sleep(max(0.0, when_s - time.monotonic()))


def _dictionary(message):
    """Return a PMT dictionary's items, or none for any other message."""
    try:
        value = None if pmt.is_pdu(message) else pmt.to_python(message)
    except (ValueError, TypeError, RuntimeError):
        return {}
    return value if isinstance(value, dict) else {}
