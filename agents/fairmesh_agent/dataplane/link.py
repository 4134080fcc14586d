"""A link's turns, shared between its two directions.

The end with the lower address leads. It sends first, and each of its frames says from when the rest of the turn is the
follower's. A follower that hears none stays silent, so the two never send at once, whatever is lost.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from fairmesh_agent.dataplane import Packet
from fairmesh_agent.dataplane.framing import HEADER_BYTES, Header, header_bytes, pack_frame
from fairmesh_agent.dataplane.queues import FairQueue
from fairmesh_agent.dataplane.stream import LEAST_BODY_BYTES, MOST_BODY_BYTES, Receiver, Sender
from fairmesh_agent.hardware.drivers import FrameDriver

_REPLY_PART = 0.015
"""Of each turn, kept for a follower that has asked for nothing: its acknowledgement, and a few small packets."""
_MOST_EARLY_PART = 0.125
_PATIENCE_TURNS = 3
"""After so many with no answer, packets stay in the queue, from where a new plan can send them another way."""
_SMALL_BODY_BYTES = 2304
_MOST_FIELD = 2**32 - 1


@dataclass(slots=True)
class Turn:
    """One stretch of one radio."""

    link: "Link"
    radio: int
    channel: int
    start_s: float
    until_s: float
    bytes_per_s: float
    due_s: float = math.inf
    """When this end next has something to do."""
    own_from_s: float = math.inf
    own_until_s: float = -math.inf
    """With `own_from_s`, this end's part of the turn. The start moves on with each frame."""
    owes_header: bool = False
    begun: bool = False

    @property
    def size_bytes(self) -> float:
        return (self.until_s - self.start_s) * self.bytes_per_s


class Link:
    def __init__(
        self, own: int, peer: int, driver: FrameDriver, queue: FairQueue, sent: Callable[[int, Packet], None]
    ) -> None:
        self.own, self.peer = own, peer
        self.queue = queue
        self.mbps: dict[int, float] = {}
        """By channel."""
        self._leads = own < peer
        self._driver = driver
        self._tell_sent = sent
        self._sender, self._receiver = Sender(), Receiver()
        self._peer_owed_bytes = self._peer_queued_bytes = 0.0
        self._early_s = 0.0
        """By how much the follower's stretch ends before the leader's, as their clocks differ."""
        self._unanswered_turns = 0

    def open_turn(self, radio: int, channel: int, start_s: float, until_s: float, last: Turn | None) -> Turn | None:
        mbps = min(self.mbps.get(channel, 0.0), self._driver.rate_mbps(channel))
        if mbps <= 0:
            return None
        turn = Turn(self, radio, channel, start_s, until_s, mbps * 1e6 / 8)
        self.queue.credit(turn.size_bytes)
        if self._leads:
            turn.due_s = start_s
        elif last and last.link is self and last.channel == channel and last.own_until_s > start_s:
            # A long slot is cut into stretches as sensing goes stale, and at other places than the leader's.
            turn.own_from_s, turn.own_until_s, turn.owes_header = last.own_from_s, last.own_until_s, last.owes_header
            self.wake(turn)
        return turn

    def wake(self, turn: Turn) -> None:
        """There may be something new to send. A leader that has handed over waits for its next turn."""
        if not self._leads:
            turn.due_s = max(turn.own_from_s, turn.start_s)

    def hear(self, header: Header, body: bytes, turn: Turn | None, at_s: float) -> list[Packet]:
        self._unanswered_turns = 0
        self._sender.acknowledge(header, turn.start_s if turn and turn.start_s <= at_s else -math.inf)
        if self._leads:
            self._peer_owed_bytes, self._peer_queued_bytes = header.low, header.high
            self._early_s = header.early_us / 1e6
        elif turn:
            turn.own_from_s, turn.own_until_s = at_s + header.low / 1e6, at_s + header.high / 1e6
            turn.owes_header = True
            self._early_s = max(0.0, turn.own_until_s - turn.until_s)
            self.wake(turn)
        packets = self._receiver.take(header, body, at_s)
        for packet in packets:
            self.queue.charge(packet)
        return packets

    def serve(self, turn: Turn, now_s: float) -> None:
        """Send the next frame, at `turn.due_s` or later."""
        turn.due_s = math.inf
        if not turn.begun:
            turn.begun = True
            # A lost body is missed in the next turn and sent again in the one after, so it needs longer than a packet.
            self._sender.abandon_older_than(now_s - 2 * self.queue.hold_s)
            if self._leads:
                self._divide(turn, now_s)
        driver, sender, held = self._driver, self._sender, self._receiver.held
        start_s, last_s = max(now_s, turn.own_from_s), turn.until_s - driver.latency_s
        own_until_s = min(turn.own_until_s, last_s)
        header_s = driver.frame_overhead_s + header_bytes(held) / turn.bytes_per_s
        if start_s + header_s > (last_s if self._leads else own_until_s):
            return
        room_bytes = min(
            int((own_until_s - start_s - header_s) * turn.bytes_per_s), driver.max_frame_bytes - header_bytes(held)
        )
        seq = None
        if self._unanswered_turns <= _PATIENCE_TURNS:
            new_bytes = min(room_bytes, self._body_bytes(turn))
            seq = sender.next_body(room_bytes, new_bytes, lambda: self._take(now_s), now_s)
        if seq is None and not turn.owes_header:
            return
        body = b"" if seq is None else sender.body(seq)
        end_s = turn.own_from_s = start_s + header_s + len(body) / turn.bytes_per_s
        if seq is not None:
            sender.note_sent(seq, end_s + driver.latency_s)
        fits = (own_until_s - end_s - header_s) * turn.bytes_per_s >= LEAST_BODY_BYTES
        more = seq is not None and fits and bool(self.queue.queued_bytes or sender.unfinished_bytes)
        if more:
            turn.due_s = end_s - driver.lead_s
        turn.owes_header = self._leads and more
        driver.send(
            turn.radio, pack_frame(self._header(turn, sender.next_seq if seq is None else seq, held, more), body)
        )

    def _take(self, now_s: float) -> Packet | None:
        if packet := self.queue.take(now_s):
            self._tell_sent(self.peer, packet)
        return packet

    def _body_bytes(self, turn: Turn) -> int:
        """Small enough that a lost body fits into the part of a later turn that this end gets."""
        size_bytes = turn.size_bytes
        return int(min(MOST_BODY_BYTES, max(size_bytes / 3, min(size_bytes / 2, _SMALL_BODY_BYTES), LEAST_BODY_BYTES)))

    def _divide(self, turn: Turn, now_s: float) -> None:
        """Each direction gets what its routers are owed, and half of the rest if it can use that."""
        driver, length_s = self._driver, turn.until_s - turn.start_s
        reply_s = 2 * driver.latency_s + driver.frame_overhead_s + 2 * HEADER_BYTES / turn.bytes_per_s
        end_s = turn.until_s - min(self._early_s, length_s * _MOST_EARLY_PART) - reply_s
        size_bytes = max(0.0, (end_s - now_s) * turn.bytes_per_s)
        unfinished_bytes = self._sender.unfinished_bytes
        own_owed, peer_owed = self.queue.owed_bytes() + unfinished_bytes, self._peer_owed_bytes
        if own_owed + peer_owed > size_bytes:
            peer_bytes = size_bytes * peer_owed / (own_owed + peer_owed)
        else:
            fair_bytes = peer_owed + (size_bytes - own_owed - peer_owed) / 2
            peer_bytes = min(self._peer_queued_bytes, fair_bytes)
        # The link may have a turn on another radio before the follower speaks again.
        self._peer_owed_bytes = max(0.0, peer_owed - peer_bytes)
        self._peer_queued_bytes = max(0.0, self._peer_queued_bytes - peer_bytes)
        turn.own_from_s, turn.owes_header = now_s, True
        turn.own_until_s = end_s - max(peer_bytes / turn.bytes_per_s, length_s * _REPLY_PART)
        self._unanswered_turns += 1

    def _header(self, turn: Turn, seq: int, held: int, more: bool) -> Header:
        sender, receiver, end_s = self._sender, self._receiver, turn.own_from_s
        if self._leads:
            low = math.ceil((turn.own_until_s + self._driver.latency_s - end_s) * 1e6) if more else 0.0
            high, early_us = (turn.until_s - end_s) * 1e6 - 1, 0
        else:
            unfinished_bytes = sender.unfinished_bytes
            low = self.queue.owed_bytes(turn.size_bytes) + unfinished_bytes
            high, early_us = self.queue.queued_bytes + unfinished_bytes, min(math.ceil(self._early_s * 1e6), 0xFFFF)
        return Header(
            self.own,
            self.peer,
            sender.session,
            seq,
            seq - sender.oldest_seq,
            receiver.session,
            receiver.next_seq,
            min(int(low), _MOST_FIELD),
            min(max(int(high), 0), _MOST_FIELD),
            early_us,
            held,
        )
