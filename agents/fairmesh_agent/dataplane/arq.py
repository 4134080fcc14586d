"""Selective-repeat ARQ for one direction of a link.

Packets form a stream of numbered segments, delivered in order or not at all. So a packet may span turns, and a link on
two channels reorders nothing.
"""

import math
import secrets
from collections.abc import Callable
from dataclasses import dataclass

from fairmesh_agent.dataplane import Packet
from fairmesh_agent.dataplane.framing import Header, missing_bytes, pack_packet, unpack_packets

_POINTER_BYTES = 2
_NO_START = 0xFFFF
"""A segment opens with the offset of the first packet that starts in it, or this. Reading resumes there after a gap."""
MIN_SEGMENT_BYTES, MAX_SEGMENT_BYTES = 16, _NO_START - 1
_MAX_UNACKNOWLEDGED = 1024
_LAST_SEQ = 2**32 - 1


@dataclass(slots=True)
class _Unacknowledged:
    segment: bytes
    first_sent_s: float
    first_turn: int
    packets: list[Packet]
    """Those with any bytes in it."""
    ended_s: float = math.inf
    """When its last transmission ended."""
    radio: int = -1


class ArqSender:
    def __init__(self, drop: Callable[[Packet], None]) -> None:
        self.turns = 0
        """The turns in which this end could send."""
        self._drop = drop
        self._last_dropped: Packet | None = None
        self._start_session()

    def _start_session(self) -> None:
        self.session = secrets.randbelow(2**16 - 1) + 1
        self.next_seq = 0
        self._rest = b""
        self._unfinished: list[Packet] = []
        """The packet that `_rest` ends, if any."""
        self.in_flight: dict[int, _Unacknowledged] = {}
        self._lost: dict[int, _Unacknowledged] = {}
        self._lost_bytes = 0
        self._last_news: tuple[object, ...] = ()

    @property
    def oldest_seq(self) -> int:
        return next(iter(self.in_flight), self.next_seq)

    @property
    def span(self) -> int:
        """The number of segments from the oldest unacknowledged one on."""
        return self.next_seq - self.oldest_seq

    @property
    def unfinished_bytes(self) -> int:
        """The dequeued bytes that must still be sent or resent."""
        return len(self._rest) + self._lost_bytes

    def next_segment(
        self, room_bytes: int, new_bytes: int, take: Callable[[], Packet | None], now_s: float
    ) -> int | None:
        """Return the number of a lost segment that fits `room_bytes`, or else of a new one of at most `new_bytes`."""
        for seq, lost in self._lost.items():
            if len(lost.segment) <= room_bytes:
                self._lost_bytes -= len(self._lost.pop(seq).segment)
                return seq
        if self.next_seq == _LAST_SEQ:
            self._start_session()
        if new_bytes < MIN_SEGMENT_BYTES or self.span >= _MAX_UNACKNOWLEDGED:
            return None
        room_bytes = new_bytes - _POINTER_BYTES
        parts, size, packets = [self._rest], len(self._rest), self._unfinished
        start = size if size < room_bytes else _NO_START
        while size < room_bytes and (packet := take()):
            parts.append(pack_packet(packet))
            packets.append(packet)
            size += len(parts[-1])
        if not size:
            return None
        data = b"".join(parts)
        self._rest = data[room_bytes:]
        self._unfinished = packets[-1:] if self._rest else []
        segment = start.to_bytes(_POINTER_BYTES) + data[:room_bytes]
        self.in_flight[self.next_seq] = _Unacknowledged(segment, now_s, self.turns, packets)
        self.next_seq += 1
        return self.next_seq - 1

    def acknowledge(self, header: Header, turn_began_s: float, answered_on: int | None) -> None:
        """A segment that the peer lacks in a later turn is lost. Within its own turn, it may still be in flight.

        That is not so on the radio `answered_on`, where the peer has waited for this end to finish.
        """
        news = (header.acked_session, header.acked, header.held, turn_began_s, answered_on)
        if news == self._last_news:  # as in most frames of a turn, and what follows is costly
            return
        self._last_news = news
        ours = header.acked_session == self.session and header.acked <= self.next_seq
        known_lost, self._lost = self._lost, {}
        for seq, sent in list(self.in_flight.items()):
            if ours and (seq < header.acked or header.held >> (seq - header.acked) & 1):
                del self.in_flight[seq]
            elif sent.ended_s < turn_began_s or sent.radio == answered_on or seq in known_lost:
                self._lost[seq] = sent
        self._lost_bytes = sum(len(lost.segment) for lost in self._lost.values())

    def begin_turn(self, oldest_s: float, min_turns: int) -> None:
        """Give up the segments from before `oldest_s`, once they have had `min_turns`."""
        self.turns += 1
        while sent := self.in_flight.get(seq := self.oldest_seq):
            if sent.first_sent_s >= oldest_s or self.turns - sent.first_turn <= min_turns:
                return
            if self._lost.pop(seq, None):
                self._lost_bytes -= len(sent.segment)
            self._give_up(self.in_flight.pop(seq).packets)

    def close(self) -> None:
        """Drop what is known not to have arrived."""
        for lost in self._lost.values():
            self._give_up(lost.packets)
        self._give_up(self._unfinished)

    def _give_up(self, packets: list[Packet]) -> None:
        for packet in packets:
            if packet is not self._last_dropped:
                self._last_dropped = packet
                self._drop(packet)


class ArqReceiver:
    def __init__(self) -> None:
        self.session = 0
        self.next_seq = 0
        self.held = 0
        """Bit i is set if segment `next_seq + i` has arrived."""
        self._out_of_order: dict[int, bytes] = {}
        self._rest: bytes | None = None
        """The start of a packet that is not yet whole. None after a gap."""

    def take(self, header: Header, segment: bytes, now_s: float) -> list[Packet]:
        oldest_seq = header.seq - header.behind
        if not 0 <= header.behind <= min(_MAX_UNACKNOWLEDGED, header.seq) or header.seq == _LAST_SEQ:
            return []
        # A peer that has restarted may draw the same session number, but then its segments are far behind.
        if header.session != self.session or header.seq < self.next_seq - 2 * _MAX_UNACKNOWLEDGED:
            self.session, self.next_seq, self._out_of_order, self._rest = header.session, oldest_seq, {}, None
            self.held = 0
        packets = self._advance(oldest_seq, now_s)
        if segment and header.seq >= self.next_seq:
            self._out_of_order[header.seq] = segment
            self.held |= 1 << header.seq - self.next_seq
            packets += self._advance(oldest_seq, now_s)
        return packets

    @property
    def awaited_bytes(self) -> int:
        """The rest of the packet that has begun to arrive. Nothing can overtake it."""
        return missing_bytes(self._rest) if self._rest else 0

    def flush(self, now_s: float) -> list[Packet]:
        """Stop waiting for what is missing, and return the packets behind it."""
        return self._advance(self.next_seq + self.held.bit_length(), now_s)

    def _advance(self, oldest_seq: int, now_s: float) -> list[Packet]:
        """Read on to the first missing segment that may still come."""
        packets: list[Packet] = []
        first_seq = self.next_seq
        while True:
            if segment := self._out_of_order.pop(self.next_seq, b""):
                packets += self._read(segment, now_s)
                self.next_seq += 1
            elif self.next_seq < oldest_seq:
                self.next_seq, self._rest = min([oldest_seq, *self._out_of_order]), None
            else:
                self.held >>= self.next_seq - first_seq
                return packets

    def _read(self, segment: bytes, now_s: float) -> list[Packet]:
        if self._rest is not None:
            stream = self._rest + segment[_POINTER_BYTES:]
        elif (start := int.from_bytes(segment[:_POINTER_BYTES])) != _NO_START:
            stream = segment[_POINTER_BYTES + start :]
        else:
            return []
        packets, self._rest = unpack_packets(stream, now_s)
        return packets
