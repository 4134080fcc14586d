"""What real cards put around a frame, and simulated ones do not."""

import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fairmesh_agent.hardware.wifi.frames import MAX_FRAME_BYTES, RATES_MBPS, unwrap, wrap

SENDER, LISTENER = b"\x02sendr", b"\x02hears"
FCS_AT_END, BAD_FCS = 0x10, 0x40


def as_heard(sent, flags, words, timed):
    """Behind a radiotap header with that many presence words, and with a checksum after it."""
    present = [0b10 | timed, *[0] * (words - 1)]
    fields = struct.pack(f"<{words}I", *(word | 1 << 31 for word in present[:-1]), present[-1])
    if timed:
        fields += bytes(-(4 + len(fields)) % 8) + b"\xff" * 8
    fields += bytes([flags])
    return struct.pack("<xxH", 4 + len(fields)) + fields + sent[sent[2] :] + b"\xfc" * 4


@given(st.binary(max_size=MAX_FRAME_BYTES), st.sampled_from(RATES_MBPS), st.integers(1, 4), st.booleans())
def test_a_frame_arrives_whole_unless_its_checksum_failed(frame, rate_mbps, words, timed):
    sent = wrap(frame, SENDER, 5180, rate_mbps)
    assert unwrap(as_heard(sent, FCS_AT_END, words, timed), LISTENER) == (5180, frame)
    assert unwrap(as_heard(sent, FCS_AT_END | BAD_FCS, words, timed), LISTENER) is None


def test_a_cards_own_frames_and_those_cut_short_are_dropped():
    sent = wrap(b"hello", SENDER, 2412, 6)
    assert unwrap(sent, SENDER) is None
    assert not any(unwrap(sent[:size], LISTENER) for size in range(len(sent)))


@pytest.mark.parametrize("start", [b"", b"\0\0\x08\0\xff\xff\xff\xff"])
@given(noise=st.binary(max_size=200))
def test_foreign_frames_are_dropped(start, noise):
    assert unwrap(start + noise, LISTENER) is None
