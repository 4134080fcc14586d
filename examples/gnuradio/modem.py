"""GMSK bursts. On the air: preamble, sync word, length twice, the whitened frame with its CRC-32, and a tail."""

import math
import struct
import time
import zlib
from random import Random

import numpy as np
import pmt
from gnuradio import analog, blocks, digital, filter, gr, pdu

PREAMBLE, SYNC, TAIL = b"\x33" * 8 + b"\x55" * 16, bytes.fromhex("1acffc1d"), b"\x55" * 4
LENGTHS, CRC = struct.Struct("!HH"), struct.Struct("!I")
OVERHEAD_BYTES = len(PREAMBLE + SYNC + TAIL) + LENGTHS.size + CRC.size
MAX_FRAME_BYTES = 4000
WIDTH_IN_BIT_RATES = 2
"""The narrowest channel. It leaves room for the spectrum's skirts and for an oscillator's error."""

_WHITENING = np.frombuffer(Random(0).randbytes(MAX_FRAME_BYTES + CRC.size), np.uint8)
IN, OUT = pmt.intern("in"), pmt.intern("out")


def _whiten(data):
    """Whiten the data, since long runs of one bit would starve clock recovery. Doing it twice undoes it."""
    return (np.frombuffer(data, np.uint8) ^ _WHITENING[: len(data)]).tobytes()


def _vector(data):
    return pmt.init_u8vector(len(data), list(data))


class Framer(gr.basic_block):
    """Wraps each frame. Its deadline and frequency travel on in the stream tag `burst`."""

    def __init__(self):
        super().__init__("framer", None, None)
        self.message_port_register_in(IN)
        self.message_port_register_out(OUT)
        self.set_msg_handler(IN, self.wrap)

    def wrap(self, message):
        if not pmt.is_pdu(message) or not pmt.is_u8vector(pmt.cdr(message)):
            return
        frame = bytes(pmt.u8vector_elements(pmt.cdr(message)))
        if len(frame) <= MAX_FRAME_BYTES:
            body = _whiten(frame + CRC.pack(zlib.crc32(frame)))
            burst = PREAMBLE + SYNC + LENGTHS.pack(len(frame), len(frame) ^ 0xFFFF) + body + TAIL
            label = pmt.cons(pmt.from_long(8 * len(burst)), pmt.car(message))
            tags = pmt.dict_add(pmt.make_dict(), pmt.intern("burst"), label)
            self.message_port_pub(OUT, pmt.cons(tags, _vector(burst)))


class Deframer(gr.sync_block):
    """Takes bits, of which the first after a sync word has bit 1 set. Calls `heard(frame, latest start in s)`."""

    def __init__(self, bit_rate, heard):
        super().__init__("deframer", [np.uint8], None)
        self._bit_rate, self._heard = bit_rate, heard
        self._waiting = np.empty(0, np.uint8)

    def work(self, inputs, _):
        bits = np.concatenate([self._waiting, inputs[0]])
        # Each sync word is tried by itself, so a burst that was cut short does not take the next one with it.
        unfinished = []
        for start in np.flatnonzero(bits & 2):
            if self._finish(bits[start:]):
                bits[start] &= 1
            else:
                unfinished.append(start)
        self._waiting = bits[min(unfinished, default=len(bits)) :]
        return len(inputs[0])

    def _finish(self, bits):
        body_at = 8 * LENGTHS.size
        if len(bits) < body_at:
            return False
        size, inverse = LENGTHS.unpack(np.packbits(bits[:body_at] & 1))
        if size != inverse ^ 0xFFFF or size > MAX_FRAME_BYTES:
            return True
        end = body_at + 8 * (size + CRC.size)
        if len(bits) < end:
            return False
        body = _whiten(np.packbits(bits[body_at:end] & 1).tobytes())
        if body[size:] == CRC.pack(zlib.crc32(body[:size])):
            self._heard(body[:size], time.monotonic() - len(bits) / self._bit_rate)
        return True


def modulator(samples_per_bit):
    """A chain of blocks from PDUs to samples."""
    return [pdu.pdu_to_tagged_stream(gr.types.byte_t, "packet_len"), digital.gmsk_mod(samples_per_bit, bt=0.5)]


def demodulator(samples_per_bit):
    """A chain of blocks from samples to the bits that a Deframer takes."""
    decimation = samples_per_bit // 4
    kept_per_bit = samples_per_bit / decimation
    channel = filter.firdes.low_pass(1, samples_per_bit, 0.7, 0.4)
    return [
        filter.fir_filter_ccf(decimation, channel),
        analog.quadrature_demod_cf(kept_per_bit / (math.pi / 2)),
        # An oscillator's error is an offset by now, which this high-pass takes out within the preamble.
        filter.iir_filter_ffd([1, -1], [1, -(1 - 1 / (64 * kept_per_bit))], False),
        blocks.moving_average_ff(round(kept_per_bit * 0.75), 1 / round(kept_per_bit * 0.75)),
        digital.symbol_sync_ff(digital.TED_GARDNER, kept_per_bit, 0.03, 1.0, 1.0, 0.002 * kept_per_bit),
        digital.binary_slicer_fb(),
        digital.correlate_access_code_bb(f"{int.from_bytes(SYNC, 'big'):032b}", 2),
    ]
