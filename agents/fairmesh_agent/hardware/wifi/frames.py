"""Fairmesh frames inside 802.11 broadcast frames, behind the radiotap header that monitors use."""

import secrets
import struct

RATES_MBPS = (6, 9, 12, 18, 24, 36, 48, 54)
BSSID = b"\x02FMSH\x01"
"""Marks the mesh's frames. Its last byte is the version of this layout."""
BSSID_AT = 16

_DATA_TO_ALL = b"\x08\x00\x00\x00" + b"\xff" * 6
_EXPERIMENTAL_ETHERTYPE = b"\xaa\xaa\x03\x00\x00\x00\x88\xb5"
_HEADER = struct.Struct("!10s6s6s2x8sHH")
_INJECTION = struct.Struct("<BxHIBxH")
_HAS_TIME, _HAS_FLAGS, _HAS_RATE, _HAS_SEND_FLAGS, _HAS_MORE = 1, 1 << 1, 1 << 2, 1 << 15, 1 << 31
_NO_ACK, _BAD_FCS = 0x0008, 0x40

MAX_FRAME_BYTES = 1500 - _INJECTION.size - _HEADER.size
"""What fits an interface's usual MTU."""


def new_address() -> bytes:
    """Random and locally administered, since cheap cards may share theirs."""
    return b"\x02" + secrets.token_bytes(5)


def overhead_s(rate_mbps: float) -> float:
    """DIFS, the mean back-off, the preamble and a symbol of padding; then the header, FCS, service and tail bits."""
    return (34 + 68 + 20 + 4 + (8 * (_HEADER.size + 4) + 22) / rate_mbps) * 1e-6


def wrap(frame: bytes, sender: bytes, mhz: int, rate_mbps: float) -> bytes:
    radiotap = _INJECTION.pack(0, _INJECTION.size, _HAS_RATE | _HAS_SEND_FLAGS, round(2 * rate_mbps), _NO_ACK)
    return radiotap + _HEADER.pack(_DATA_TO_ALL, sender, BSSID, _EXPERIMENTAL_ETHERTYPE, mhz, len(frame)) + frame


def unwrap(data: bytes, own: bytes) -> tuple[int, bytes] | None:
    """The channel that it was sent on, and the frame. None if it is damaged, foreign or the receiver's own."""
    header_at = int.from_bytes(data[2:4], "little")
    frame_at = header_at + _HEADER.size
    if header_at < 8 or len(data) < frame_at or _flags(data[:header_at]) & _BAD_FCS:
        return None
    start, sender, bssid, ethertype, mhz, size = _HEADER.unpack_from(data, header_at)
    ours = start[0] == _DATA_TO_ALL[0] and bssid == BSSID and ethertype == _EXPERIMENTAL_ETHERTYPE
    if not ours or sender == own or len(data) < frame_at + size:
        return None
    return mhz, data[frame_at : frame_at + size]


def _flags(radiotap: bytes) -> int:
    present = word = int.from_bytes(radiotap[4:8], "little")
    at = 8
    while word & _HAS_MORE:
        word, at = int.from_bytes(radiotap[at : at + 4], "little"), at + 4
    if present & _HAS_TIME:
        at += -at % 8 + 8
    return int.from_bytes(radiotap[at : at + 1]) if present & _HAS_FLAGS else 0
