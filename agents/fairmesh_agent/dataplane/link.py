"""The link layer: divides each turn between a link's two directions, and resends what is lost.

The end with the lower address leads. It sends first, and each of its frames says when the follower's part of the turn
begins. A follower that hears none stays silent, so the two never send at once, whatever is lost.

Each direction runs selective-repeat ARQ: packets form a stream of numbered segments, delivered in order or not at all.
So a packet may span turns, and a link on two channels reorders nothing.
"""

import math
import secrets
from collections.abc import Callable
from dataclasses import dataclass

from fairmesh_agent.dataplane import Packet
from fairmesh_agent.dataplane.counters import LinkTally
from fairmesh_agent.dataplane.framing import HEADER_BYTES, Header, header_bytes, pack_frame, pack_packet, unpack_packets
from fairmesh_agent.dataplane.queues import FairQueue
from fairmesh_agent.hardware.drivers import FrameDriver

_POINTER_BYTES = 2
_NO_START = 0xFFFF
"""A segment opens with the offset of the first packet that starts in it, or this. Reading resumes there after a gap."""
_MIN_SEGMENT_BYTES, _SMALL_SEGMENT_BYTES, _MAX_SEGMENT_BYTES = 16, 2304, _NO_START - 1
_MAX_UNACKNOWLEDGED = 1024
_LAST_SEQ = _MAX_UINT32 = 2**32 - 1

_REPLY_FRACTION = 0.015
"""The part of each turn kept for a follower that asked for nothing, to acknowledge and send a few small packets."""
_MAX_EARLY_FRACTION = 0.125
_MAX_UNANSWERED_TURNS = 3
"""After this many, packets stay queued, so that a new plan can reroute them."""


@dataclass(slots=True)
class _Unacknowledged:
    segment: bytes
    first_sent_s: float
    packets: list[Packet]
    """Those with any bytes in it."""
    ended_s: float = math.inf
    """When its last transmission ended."""


class _ArqSender:
    def __init__(self, drop: Callable[[Packet], None]) -> None:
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

    @property
    def oldest_seq(self) -> int:
        return next(iter(self.in_flight), self.next_seq)

    @property
    def unfinished_bytes(self) -> int:
        """The dequeued bytes that must still be sent or resent."""
        return len(self._rest) + sum(len(lost.segment) for lost in self._lost.values())

    def next_segment(
        self, room_bytes: int, new_bytes: int, take: Callable[[], Packet | None], now_s: float
    ) -> int | None:
        """Return the number of a lost segment that fits `room_bytes`, or else of a new one of at most `new_bytes`."""
        for seq, lost in self._lost.items():
            if len(lost.segment) <= room_bytes:
                del self._lost[seq]
                return seq
        if self.next_seq == _LAST_SEQ:
            self._start_session()
        if new_bytes < _MIN_SEGMENT_BYTES or self.next_seq - self.oldest_seq >= _MAX_UNACKNOWLEDGED:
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
        self.in_flight[self.next_seq] = _Unacknowledged(segment, now_s, packets)
        self.next_seq += 1
        return self.next_seq - 1

    def acknowledge(self, header: Header, turn_began_s: float) -> None:
        """A segment that the peer lacks in a later turn is lost. Within its own turn, it may still be in flight."""
        ours = header.acked_session == self.session and header.acked <= self.next_seq
        for seq, sent in list(self.in_flight.items()):
            if ours and (seq < header.acked or header.held >> (seq - header.acked) & 1):
                del self.in_flight[seq]
                self._lost.pop(seq, None)
            elif sent.ended_s < turn_began_s:
                self._lost[seq] = sent

    def abandon_older_than(self, at_s: float) -> None:
        while self.in_flight and self.in_flight[seq := self.oldest_seq].first_sent_s < at_s:
            self._lost.pop(seq, None)
            self._give_up(self.in_flight.pop(seq).packets)

    def close(self) -> None:
        """Drop what is known not to have arrived."""
        for seq in sorted(self._lost):
            self._give_up(self._lost[seq].packets)
        self._give_up(self._unfinished)

    def _give_up(self, packets: list[Packet]) -> None:
        for packet in packets:
            if packet is not self._last_dropped:
                self._last_dropped = packet
                self._drop(packet)


class _ArqReceiver:
    def __init__(self) -> None:
        self.session = 0
        self.next_seq = 0
        self._out_of_order: dict[int, bytes] = {}
        self._rest: bytes | None = None
        """The start of a packet that is not yet whole. None after a gap."""

    @property
    def held(self) -> int:
        return sum(1 << (seq - self.next_seq) for seq in self._out_of_order)

    def take(self, header: Header, segment: bytes, now_s: float) -> list[Packet]:
        oldest_seq = header.seq - header.behind
        if not 0 <= header.behind <= min(_MAX_UNACKNOWLEDGED, header.seq) or header.seq == _LAST_SEQ:
            return []
        # A peer that has restarted may draw the same session number, but then its segments are far behind.
        if header.session != self.session or header.seq < self.next_seq - 2 * _MAX_UNACKNOWLEDGED:
            self.session, self.next_seq, self._out_of_order, self._rest = header.session, oldest_seq, {}, None
        if segment and header.seq >= self.next_seq:
            self._out_of_order[header.seq] = segment
        packets: list[Packet] = []
        while True:
            if segment := self._out_of_order.pop(self.next_seq, b""):
                packets += self._read(segment, now_s)
                self.next_seq += 1
            elif self.next_seq < oldest_seq:
                self.next_seq, self._rest = min([oldest_seq, *self._out_of_order]), None
            else:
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


@dataclass(slots=True)
class Turn:
    """One transmit window of one radio."""

    link: "PeerLink"
    radio: int
    channel: int
    start_s: float
    until_s: float
    bytes_per_s: float
    tally: LinkTally
    due_s: float = math.inf
    """When this end next has something to do."""
    send_from_s: float = math.inf
    send_until_s: float = -math.inf
    """This end may send from `send_from_s`, which advances with each frame, until this time."""
    owes_header: bool = False
    begun: bool = False

    @property
    def size_bytes(self) -> float:
        return (self.until_s - self.start_s) * self.bytes_per_s


class PeerLink:
    def __init__(
        self,
        address: int,
        peer: int,
        driver: FrameDriver,
        queue: FairQueue,
        sent: Callable[[int, Packet, float], None],
        lost: Callable[[Packet], None],
    ) -> None:
        self.address, self.peer = address, peer
        self.queue = queue
        self.mbps: dict[int, float] = {}
        """The planned rate on each channel."""
        self.tally = LinkTally()
        """That of the latest turn."""
        self._leads = address < peer
        self._driver = driver
        self._on_sent = sent
        self._sender, self._receiver = _ArqSender(lost), _ArqReceiver()
        self._peer_owed_bytes = self._peer_queued_bytes = 0.0
        self._early_s = 0.0
        """How much earlier the follower's window ends than the leader's, because their clocks differ."""
        self._unanswered_turns = 0

    def open_turn(
        self, radio: int, channel: int, start_s: float, until_s: float, tally: LinkTally, last: Turn | None
    ) -> Turn | None:
        mbps = min(self.mbps.get(channel, 0.0), self._driver.rate_mbps(channel))
        if mbps <= 0:
            return None
        turn = Turn(self, radio, channel, start_s, until_s, mbps * 1e6 / 8, tally)
        tally.turns += 1
        tally.radio, tally.radio_since_s, self.tally = radio, start_s, tally
        self.queue.credit(turn.size_bytes)
        if self._leads:
            turn.due_s = start_s
        elif last and last.link is self and last.channel == channel and last.send_until_s > start_s:
            # A long slot is cut into windows as sensing goes stale, at different times at each end.
            turn.send_from_s, turn.send_until_s = last.send_from_s, last.send_until_s
            turn.owes_header = last.owes_header
            self.wake(turn)
        return turn

    def close(self) -> None:
        self._sender.close()

    def wake(self, turn: Turn) -> None:
        """Make a follower look for something to send. A leader that has handed over waits for its next turn."""
        if not self._leads:
            turn.due_s = max(turn.send_from_s, turn.start_s)

    def hear(self, header: Header, segment: bytes, turn: Turn | None, at_s: float) -> list[Packet]:
        self._unanswered_turns = 0
        self._sender.acknowledge(header, turn.start_s if turn and turn.start_s <= at_s else -math.inf)
        if self._leads:
            self._peer_owed_bytes, self._peer_queued_bytes = header.low, header.high
            self._early_s = header.early_us / 1e6
        elif turn:
            turn.send_from_s, turn.send_until_s = at_s + header.low / 1e6, at_s + header.high / 1e6
            turn.owes_header = True
            self._early_s = max(0.0, turn.send_until_s - turn.until_s)
            self.wake(turn)
        packets = self._receiver.take(header, segment, at_s)
        for packet in packets:
            self.queue.charge(packet)
        return packets

    def serve(self, turn: Turn, now_s: float) -> None:
        """Send the next frame, at `turn.due_s` or later."""
        turn.due_s = math.inf
        if not turn.begun:
            turn.begun = True
            # A loss is noticed in the next turn and repaired in the one after, so segments wait longer than packets.
            self._sender.abandon_older_than(now_s - 2 * self.queue.hold_s)
            if self._leads:
                self._divide(turn, now_s)
        driver, sender, held = self._driver, self._sender, self._receiver.held
        start_s, last_s = max(now_s, turn.send_from_s), turn.until_s - driver.latency_s
        send_until_s = min(turn.send_until_s, last_s)
        header_s = driver.frame_overhead_s + header_bytes(held) / turn.bytes_per_s
        if start_s + header_s > (last_s if self._leads else send_until_s):
            turn.tally.late += turn.owes_header and (self._leads or turn.send_from_s + header_s <= send_until_s)
            return
        room_bytes = min(
            int((send_until_s - start_s - header_s) * turn.bytes_per_s), driver.max_frame_bytes - header_bytes(held)
        )
        seq = None
        if self._unanswered_turns <= _MAX_UNANSWERED_TURNS:
            new_bytes = min(room_bytes, self._segment_bytes(turn))
            seq = sender.next_segment(room_bytes, new_bytes, lambda: self._take(now_s), now_s)
        if seq is None and not turn.owes_header:
            return
        segment = b"" if seq is None else sender.in_flight[seq].segment
        end_s = turn.send_from_s = start_s + header_s + len(segment) / turn.bytes_per_s
        if seq is not None:
            turn.tally.repeated += sender.in_flight[seq].ended_s < math.inf
            sender.in_flight[seq].ended_s = end_s + driver.latency_s
        fits = (send_until_s - end_s - header_s) * turn.bytes_per_s >= _MIN_SEGMENT_BYTES
        more = seq is not None and fits and bool(self.queue.queued_bytes or sender.unfinished_bytes)
        if more:
            turn.due_s = end_s - driver.lead_s
        turn.owes_header = self._leads and more
        header = self._header(turn, sender.next_seq if seq is None else seq, held, more)
        turn.tally.sent += 1
        driver.send(turn.radio, pack_frame(header, segment))

    def _take(self, now_s: float) -> Packet | None:
        if packet := self.queue.take(now_s):
            self._on_sent(self.peer, packet, now_s)
        return packet

    def _segment_bytes(self, turn: Turn) -> int:
        """Keep segments small enough that a lost one fits this end's part of a later turn."""
        wanted = max(turn.size_bytes / 3, min(turn.size_bytes / 2, _SMALL_SEGMENT_BYTES), _MIN_SEGMENT_BYTES)
        return int(min(wanted, _MAX_SEGMENT_BYTES))

    def _divide(self, turn: Turn, now_s: float) -> None:
        """Each direction gets what its routers are owed, and half of the rest if it can use that."""
        driver, length_s = self._driver, turn.until_s - turn.start_s
        reply_s = 2 * driver.latency_s + driver.frame_overhead_s + 2 * HEADER_BYTES / turn.bytes_per_s
        end_s = turn.until_s - min(self._early_s, length_s * _MAX_EARLY_FRACTION) - reply_s
        size_bytes = max(0.0, (end_s - now_s) * turn.bytes_per_s)
        unfinished_bytes = self._sender.unfinished_bytes
        local_owed, peer_owed = self.queue.owed_bytes() + unfinished_bytes, self._peer_owed_bytes
        if local_owed + peer_owed > size_bytes:
            peer_bytes = size_bytes * peer_owed / (local_owed + peer_owed)
        else:
            fair_bytes = peer_owed + (size_bytes - local_owed - peer_owed) / 2
            peer_bytes = min(self._peer_queued_bytes, fair_bytes)
        # The link may have a turn on another radio before the follower speaks again.
        self._peer_owed_bytes = max(0.0, peer_owed - peer_bytes)
        self._peer_queued_bytes = max(0.0, self._peer_queued_bytes - peer_bytes)
        turn.send_from_s, turn.owes_header = now_s, True
        turn.send_until_s = end_s - max(peer_bytes / turn.bytes_per_s, length_s * _REPLY_FRACTION)
        self._unanswered_turns += 1

    def _header(self, turn: Turn, seq: int, held: int, more: bool) -> Header:
        sender, receiver, end_s = self._sender, self._receiver, turn.send_from_s
        if self._leads:
            low = math.ceil((turn.send_until_s + self._driver.latency_s - end_s) * 1e6) if more else 0.0
            high, early_us = (turn.until_s - end_s) * 1e6 - 1, 0
        else:
            unfinished_bytes = sender.unfinished_bytes
            low = self.queue.owed_bytes(turn.size_bytes) + unfinished_bytes
            high, early_us = self.queue.queued_bytes + unfinished_bytes, min(math.ceil(self._early_s * 1e6), 0xFFFF)
        return Header(
            self.address,
            self.peer,
            sender.session,
            seq,
            seq - sender.oldest_seq,
            receiver.session,
            receiver.next_seq,
            min(int(low), _MAX_UINT32),
            min(max(int(high), 0), _MAX_UINT32),
            early_us,
            held,
        )
