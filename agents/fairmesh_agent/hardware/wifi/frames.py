"""Wraps Fairmesh frames in 802.11 broadcast frames with a radiotap header, and sends them on a packet socket."""

import errno
import secrets
import socket
import struct
import time
from array import array
from collections.abc import Iterator
from typing import NamedTuple

RATES_MBPS = (6, 9, 12, 18, 24, 36, 48, 54)
BSSID = b"\x02FMSH\x01"
"""Marks the mesh's frames. Its last byte is the version of this layout."""
BSSID_AT = 16

_DATA_TO_ALL = b"\x08\x00\x00\x00" + b"\xff" * 6
_EXPERIMENTAL_ETHERTYPE = b"\xaa\xaa\x03\x00\x00\x00\x88\xb5"
_HEADER = struct.Struct("!10s6s6s2x8sHH")
_INJECTION = struct.Struct("<BxHIBxH")
_RECEIPT = struct.Struct("!c6sHB")
_RECEIPT_MARK = b"R"
_STATES_RATE = b"\x06"
"""Begins a local address whose last byte is the rate asked of the card. Release 0.1.0's addresses begin with 2."""
_DSSS_RATES_MBPS = (1, 2, 5.5, 11)
_HAS_FLAGS, _HAS_RATE, _HAS_SIGNAL, _HAS_SEND_FLAGS, _HAS_MORE = 1 << 1, 1 << 2, 1 << 5, 1 << 15, 1 << 31
_FIELDS = ((8, 8), (1, 1), (1, 1), (2, 4), (2, 2), (1, 1))
"""The alignment and size of radiotap's first fields: time, flags, rate, channel, hopping and signal."""
_NO_ACK, _BAD_FCS = 0x0008, 0x40

MAX_FRAME_BYTES = 1500 - _INJECTION.size - _HEADER.size
"""The longest frame that fits an interface's usual MTU."""

_ALL_PROTOCOLS = 3
_SO_ATTACH_FILTER, _SO_TIMESTAMPNS = 26, 35
_STAMP = struct.Struct("@ll")
_MAX_AT_ONCE = 64
_BUFFER_BYTES = 4096
_CLOCK_STEP_S = 1e-3

# Classic BPF, so that a busy band's other frames never wake the agent.
_FILTER = (
    (0x30, 0, 0, 3),  # X = the radiotap header's length, which is little-endian
    (0x64, 0, 0, 8),
    (0x07, 0, 0, 0),
    (0x30, 0, 0, 2),
    (0x4C, 0, 0, 0),
    (0x07, 0, 0, 0),
    (0x40, 0, 0, BSSID_AT),  # keep the frame if its BSSID begins as ours
    (0x15, 0, 1, int.from_bytes(BSSID[:4])),
    (0x06, 0, 0, _BUFFER_BYTES),
    (0x06, 0, 0, 0),
)


class Heard(NamedTuple):
    sender: bytes
    mhz: int
    frame: bytes
    signal_dbm: int | None
    rate_mbps: float | None
    is_status: bool
    """Whether this is the kernel's report that a card has sent the frame."""


class Receipt(NamedTuple):
    """Tells a frame's sender at what rate it was heard. It follows a frame's bytes, where older agents ignore it."""

    sender: bytes
    mhz: int
    rate_mbps: float


def new_card_id() -> bytes:
    """Return the first five bytes of a local address, since cheap cards may share their MAC."""
    return _STATES_RATE + secrets.token_bytes(4)


def address(card_id: bytes, asked_mbps: float) -> bytes:
    return card_id + bytes([round(2 * asked_mbps)])


def split_address(sender: bytes) -> tuple[bytes, float]:
    """Return the card's id, and the rate that was asked of it."""
    return sender[:-1], sender[-1] / 2


def receipt_for(heard: Heard) -> Receipt | None:
    if heard.rate_mbps and heard.sender.startswith(_STATES_RATE):
        return Receipt(heard.sender, heard.mhz, heard.rate_mbps)
    return None


def has_room_for_receipt(frame: bytes) -> bool:
    return len(frame) + _RECEIPT.size <= MAX_FRAME_BYTES


def pack_receipt(receipt: Receipt) -> bytes:
    return _RECEIPT.pack(_RECEIPT_MARK, receipt.sender, receipt.mhz, round(2 * receipt.rate_mbps))


def receipt_in(data: bytes, heard: Heard) -> Receipt | None:
    """`heard` is what `unwrap` made of `data`. A checksum may follow, but is shorter than a receipt."""
    at = int.from_bytes(data[2:4], "little") + _HEADER.size + len(heard.frame)
    if len(data) < at + _RECEIPT.size:
        return None
    mark, sender, mhz, half_mbps = _RECEIPT.unpack_from(data, at)
    return Receipt(sender, mhz, half_mbps / 2) if mark == _RECEIPT_MARK else None


def overhead_s(rate_mbps: float) -> float:
    """Add up DIFS, the mean back-off, preamble, one padding symbol, and the header, FCS, service and tail bits."""
    if rate_mbps in _DSSS_RATES_MBPS:  # never asked for, but some cards use them anyway
        return (50 + 310 + 192 + 8 * (_HEADER.size + 4) / rate_mbps) * 1e-6
    return (34 + 68 + 20 + 4 + (8 * (_HEADER.size + 4) + 22) / rate_mbps) * 1e-6


def wrap(frame: bytes, sender: bytes, mhz: int, rate_mbps: float) -> bytes:
    radiotap = _INJECTION.pack(0, _INJECTION.size, _HAS_RATE | _HAS_SEND_FLAGS, round(2 * rate_mbps), _NO_ACK)
    return radiotap + _HEADER.pack(_DATA_TO_ALL, sender, BSSID, _EXPERIMENTAL_ETHERTYPE, mhz, len(frame)) + frame


def unwrap(data: bytes) -> Heard | None:
    """Return None if the frame is damaged or foreign."""
    header_at = int.from_bytes(data[2:4], "little")
    frame_at = header_at + _HEADER.size
    if header_at < 8 or len(data) < frame_at:
        return None
    start, sender, bssid, ethertype, mhz, size = _HEADER.unpack_from(data, header_at)
    ours = start[0] == _DATA_TO_ALL[0] and bssid == BSSID and ethertype == _EXPERIMENTAL_ETHERTYPE
    present, fields = _radiotap_fields(data[:header_at])
    if not ours or len(data) < frame_at + size or fields.get(_HAS_FLAGS, 0) & _BAD_FCS:
        return None
    signal_dbm, rate_mbps = fields.get(_HAS_SIGNAL), fields.get(_HAS_RATE, 0) % 256 / 2
    frame = data[frame_at : frame_at + size]
    # A card that has no figure gives 0.
    return Heard(sender, mhz, frame, signal_dbm or None, rate_mbps or None, bool(present & _HAS_SEND_FLAGS))


def _radiotap_fields(radiotap: bytes) -> tuple[int, dict[int, int]]:
    """Return the first presence word, and by its bit each field's first byte. Later words describe single antennas."""
    present = word = int.from_bytes(radiotap[4:8], "little")
    at, fields = 8, {}
    while word & _HAS_MORE:
        word, at = int.from_bytes(radiotap[at : at + 4], "little"), at + 4
    for bit, (alignment, size) in enumerate(_FIELDS):
        if present >> bit & 1:
            at += -at % alignment
            fields[1 << bit] = int.from_bytes(radiotap[at : at + 1], signed=True)
            at += size
    return present, fields


class PacketSocket:
    def __init__(self) -> None:
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0)
        program = array("B", b"".join(struct.pack("=HBBI", *step) for step in _FILTER))
        pointer = struct.pack("@HP", len(_FILTER), program.buffer_info()[0])
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, pointer)
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        self._wall_offset_s = time.time() - time.monotonic()

    def attach(self, name: str) -> None:
        self._socket.bind((name, _ALL_PROTOCOLS))
        self.has_failed()

    def has_failed(self) -> bool:
        """Whether the interface has gone down. The kernel tells that once, here or in `send` or `read`."""
        return bool(self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR))

    def send(self, data: bytes) -> None:
        """Send a frame, or drop it if the queue is full."""
        try:
            self._socket.send(data)
        except OSError as error:
            if error.errno not in (errno.EAGAIN, errno.ENOBUFS):
                raise

    def read(self) -> Iterator[tuple[bytes, float, bool]]:
        """Yield each packet with its arrival time on the monotonic clock, and whether that is exact or only a bound."""
        for _ in range(_MAX_AT_ONCE):
            try:
                data, extras, _, _ = self._socket.recvmsg(_BUFFER_BYTES, socket.CMSG_SPACE(_STAMP.size))
            except BlockingIOError:
                self._wall_offset_s = time.time() - time.monotonic()
                return
            offset_s = time.time() - (at_s := time.monotonic())
            # The kernel stamps by the wall clock, which is of no use if that has been stepped since.
            if is_exact := bool(extras) and abs(offset_s - self._wall_offset_s) < _CLOCK_STEP_S:
                seconds, nanoseconds = _STAMP.unpack(extras[0][2])
                at_s = min(at_s, seconds + nanoseconds / 1e9 - min(offset_s, self._wall_offset_s))
            yield data, at_s, is_exact

    def fileno(self) -> int:
        return self._socket.fileno()

    def close(self) -> None:
        self._socket.close()
