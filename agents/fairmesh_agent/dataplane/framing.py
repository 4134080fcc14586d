"""Packs radio frames and backbone datagrams. docs/reference/protocol.md describes each field."""

import struct
from typing import NamedTuple

from fairmesh_agent.dataplane import Packet, ipv4_target

FRAME_VERSION = 1

_FRAME = struct.Struct("!BIIHIHHIIIHB")
_PACKET = struct.Struct("!HB?I")
_BACKBONE = struct.Struct("!BI")

HEADER_BYTES = _FRAME.size
PACKET_HEADER_BYTES = _PACKET.size


class Header(NamedTuple):
    sender: int
    receiver: int
    session: int
    seq: int
    behind: int
    acked_session: int
    acked: int
    low: int
    """From the leader, when the follower's time begins, in µs after this frame. From the follower, its owed bytes."""
    high: int
    """From the leader, when that time ends. From the follower, all its queued bytes."""
    early_us: int
    held: int


def header_bytes(held: int) -> int:
    return HEADER_BYTES + (held.bit_length() + 7) // 8


def pack_frame(header: Header, segment: bytes) -> bytes:
    held = header.held.to_bytes((header.held.bit_length() + 7) // 8)
    return _FRAME.pack(FRAME_VERSION, *header[:-1], len(held)) + held + segment


def unpack_frame(frame: bytes) -> tuple[Header, bytes] | None:
    if len(frame) < HEADER_BYTES or frame[0] != FRAME_VERSION:
        return None
    _, *fields, held_bytes = _FRAME.unpack_from(frame)
    segment_at = HEADER_BYTES + held_bytes
    return Header._make([*fields, int.from_bytes(frame[HEADER_BYTES:segment_at])]), frame[segment_at:]


def pack_packet(packet: Packet) -> bytes:
    return _PACKET.pack(len(packet.data), packet.hops_left, packet.downward, packet.origin) + packet.data


def unpack_packets(stream: bytes, now_s: float) -> tuple[list[Packet], bytes]:
    """Split the stream into its leading whole IPv4 packets and the rest."""
    packets, at = [], 0
    while (data_at := at + PACKET_HEADER_BYTES) <= len(stream):
        size, hops_left, downward, origin = _PACKET.unpack_from(stream, at)
        if data_at + size > len(stream):
            break
        at = data_at + size
        data = stream[data_at:at]
        if (target := ipv4_target(data)) is not None:
            packets.append(Packet(origin, target, hops_left, data, now_s, downward))
    return packets, stream[at:]


def missing_bytes(start: bytes) -> int:
    """Return what a packet lacks that has come so far in the stream. Until its length is known, it seems a full one."""
    return PACKET_HEADER_BYTES + (int.from_bytes(start[:2]) if len(start) > 1 else 1500) - len(start)


def pack_datagram(sender: int, packet: Packet) -> bytes:
    return _BACKBONE.pack(FRAME_VERSION, sender) + pack_packet(packet)


def unpack_datagram(datagram: bytes, now_s: float) -> tuple[int, list[Packet]]:
    if len(datagram) < _BACKBONE.size or datagram[0] != FRAME_VERSION:
        return 0, []
    return _BACKBONE.unpack_from(datagram)[1], unpack_packets(datagram[_BACKBONE.size :], now_s)[0]
