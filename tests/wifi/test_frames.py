"""What real cards put around a frame, and simulated ones do not."""

import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fairmesh_agent.hardware.wifi.frames import MAX_FRAME_BYTES, RATES_MBPS, unwrap, wrap

SENDER = b"\x02sendr"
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
    assert unwrap(as_heard(sent, FCS_AT_END, words, timed)) == (SENDER, 5180, frame, None, None, False)
    assert unwrap(as_heard(sent, FCS_AT_END | BAD_FCS, words, timed)) is None


@pytest.mark.parametrize(
    ("radiotap", "expected"),
    [
        # Time, flags, rate, channel, signal and receive flags, then a signal for each of two antennas.
        ("00002600 2f4000a0 200800a0 20080000 0102030405060708 10 6c 3c144001 c4 00 0000 c000 be01", (-60, 54, False)),
        # An 802.11n rate is in another field, so the channel is padded.
        ("00001200 2a000800 00 00 3c144001 b5 070007", (-75, None, False)),
        # A transmit status: rate, transmit flags and retries.
        ("00000d00 04800200 0c 00 0000 00", (None, 6, True)),
    ],
)
def test_the_signal_and_the_rate_on_the_air_are_read(radiotap, expected):
    sent = wrap(b"hello", SENDER, 5180, 24)
    assert unwrap(bytes.fromhex(radiotap) + sent[sent[2] :]) == (SENDER, 5180, b"hello", *expected)


def test_frames_cut_short_are_dropped():
    sent = wrap(b"hello", SENDER, 2412, 6)
    assert not any(unwrap(sent[:size]) for size in range(len(sent)))


@pytest.mark.parametrize("start", [b"", b"\0\0\x08\0\xff\xff\xff\xff"])
@given(noise=st.binary(max_size=200))
def test_foreign_frames_are_dropped(start, noise):
    assert unwrap(start + noise) is None
