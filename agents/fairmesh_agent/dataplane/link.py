"""The link layer: divides each turn between a link's two directions, and resends what is lost.

The end with the lower address leads. It sends first, and each of its frames says when the follower's part of the turn
begins. A follower that hears none stays silent, so the two never send at once, whatever is lost. Grants are in time
and not in bytes, so that also holds while a change of plan leaves the two ends with different rates.

A lost grant would so waste a turn, and a lost acknowledgement would delay every repair. On a channel where turns go
unanswered, both ends therefore send enough frames in each turn that one is likely to arrive.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, repeat

from fairmesh_agent.dataplane import Packet
from fairmesh_agent.dataplane.arq import MAX_SEGMENT_BYTES, MIN_SEGMENT_BYTES, ArqReceiver, ArqSender
from fairmesh_agent.dataplane.counters import LinkTally
from fairmesh_agent.dataplane.division import Division
from fairmesh_agent.dataplane.framing import HEADER_BYTES, Header, header_bytes, pack_frame
from fairmesh_agent.dataplane.queues import FairQueue
from fairmesh_agent.hardware.drivers import FrameDriver

_SMALL_SEGMENT_BYTES = 2304
_SEGMENTS_PER_TURN, _SEGMENTS_PER_RATED_TURN = 3, 12
"""A cell's rate may fall, ninefold in 802.11a, and a lost segment that fits no later turn holds up all behind it."""
_MAX_UINT32 = 2**32 - 1
_ROUNDING_S = 1e-7

_UNPROVEN_FRACTION = 0.8
"""A radio that turns out slower than asked also has more overhead for each frame."""
_MAX_EARLY_FRACTION = 0.125
_PATIENCE = 3
"""In turns for each try that a frame needs. After so many with no answer, packets stay queued, so that a new plan can
reroute them. A segment is not given up sooner either."""

_MAX_TRIES = 32
_GROWTH, _DECAY, _QUICK_DECAY = 1.5, 0.992, 0.75
"""These settle where one turn in fifty goes unanswered."""


@dataclass(slots=True)
class _Redundancy:
    """How many frames it takes on one channel for one to arrive, as the leader learns it from the answers."""

    tries: float = 1.0
    asked: int = 0
    """The frames that the follower was to send in the latest turn, or 0 if it had no chance."""
    heard: int = 0
    saw_gap: bool = False

    def next_turn(self) -> int:
        if self.asked and not self.heard:
            self.tries = min(self.tries * _GROWTH, _MAX_TRIES)
        elif self.asked:
            # A turn also goes unanswered when an agent is late. Then all the repeats arrive, which shows them needless.
            needless = self.heard >= self.asked > 2 and not self.saw_gap
            self.tries = max(1.0, self.tries * (_QUICK_DECAY if needless else _DECAY))
        self.asked, self.heard, self.saw_gap = 0, 0, False
        return math.ceil(self.tries)


@dataclass(slots=True)
class Turn:
    """One transmit window of one radio."""

    link: "PeerLink"
    radio: int
    channel: int
    start_s: float
    until_s: float
    bytes_per_s: float
    overhead_s: float
    """Each frame's air time besides that of its bytes."""
    tally: LinkTally
    is_rated: bool
    due_s: float = math.inf
    """When this end next has something to do."""
    send_from_s: float = math.inf
    send_until_s: float = -math.inf
    """This end may send from `send_from_s`, which advances with each frame, until this time."""
    owed_frames: int = 0
    """The frames that this end still has to send, with or without a segment."""
    tries: int = 1
    grants: int = 1
    replies: int = 1
    """The frames that it takes for one to arrive, and the fewest that the leader and the follower have time for."""
    spares: Iterator[int] | None = None
    """The segments to send once more in time that would go unused. None until there is such time."""
    begun: bool = False
    spoken: bool = False
    handing_over: bool = False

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
        """The rate on the air on each channel: where cells have rates of their own, that of the slowest."""
        self.tally = LinkTally()
        """That of the latest turn."""
        self._leads = address < peer
        self._driver = driver
        self._on_sent = sent
        self._sender, self._receiver = ArqSender(lost), ArqReceiver()
        self._division = Division(queue)
        self._early_s = 0.0
        """How long before the end of the leader's window the follower must stop, for its clock and its latency."""
        self._redundancy = defaultdict[int, _Redundancy](_Redundancy)
        self._patience_turns = _PATIENCE
        self._unanswered_turns = 0
        self._peer_waits = False
        """Whether the follower had packets queued as the latest turn began."""

    def open_turn(
        self,
        radio: int,
        channel: int,
        start_s: float,
        until_s: float,
        cell_mbps: float | None,
        tally: LinkTally,
        last: Turn | None,
    ) -> Turn | None:
        driver = self._driver
        if cell_mbps is None:
            mbps, overhead_s = min(self.mbps.get(channel, 0.0), driver.rate_mbps(channel)), driver.frame_overhead_s
        else:
            mbps, overhead_s = driver.pace_at_rate(radio, channel, cell_mbps)
        if (proven_mbps := driver.proven_mbps(radio, channel)) < mbps:
            mbps = proven_mbps * _UNPROVEN_FRACTION
        if mbps <= 0:
            return None
        turn = Turn(self, radio, channel, start_s, until_s, mbps * 1e6 / 8, overhead_s, tally, cell_mbps is not None)
        tally.turns += 1
        tally.radio, tally.radio_since_s, self.tally = radio, start_s, tally
        self.queue.credit(turn.size_bytes)
        if self._leads:
            turn.due_s = start_s
        elif last and last.link is self and last.channel == channel:
            # A long slot is cut into windows as sensing goes stale, at different times at each end. The grant came
            # late and frames leave late, and without that allowance it would reach into the leader's next turn.
            granted_until_s = last.send_until_s - 2 * self._driver.latency_s
            if granted_until_s > start_s:
                turn.send_from_s, turn.send_until_s = last.send_from_s, granted_until_s
                turn.owed_frames, turn.tries = last.owed_frames, last.tries
                self.wake(turn)
        return turn

    def close(self, now_s: float) -> list[Packet]:
        """Return the packets that have arrived, and were waiting for earlier ones."""
        self._sender.close()
        return self._receiver.flush(now_s)

    def wake(self, turn: Turn) -> None:
        """Make a follower look for something to send. A leader that has handed over waits for its next turn."""
        if not self._leads:
            turn.due_s = max(turn.send_from_s, turn.start_s)

    def hear(
        self, header: Header, segment: bytes, turn: Turn | None, sent_in: Turn | None, at_s: float
    ) -> list[Packet]:
        """`turn` is the radio's present turn. A frame that is read late was `sent_in` the one before."""
        self._unanswered_turns = 0
        packets = self._receiver.take(header, segment, at_s)
        current = turn if turn and turn.start_s <= at_s else None
        answered_on = current.radio if current and self._leads and current.due_s == math.inf else None
        self._sender.acknowledge(header, current.start_s if current else -math.inf, answered_on)
        if self._leads:
            self._division.peer_owed_bytes, self._division.peer_queued_bytes = header.low, header.high
            self._early_s = header.early_us / 1e6
            if sent_in:
                redundancy = self._redundancy[sent_in.channel]
                redundancy.heard += 1
                redundancy.saw_gap |= bool(self._receiver.held)
                self._learn_patience(sent_in)
        elif turn:
            turn.send_from_s, turn.send_until_s = at_s + header.low / 1e6, at_s + header.high / 1e6
            turn.tries, turn.owed_frames = (min(max(count, 1), _MAX_TRIES) for count in divmod(header.early_us, 256))
            self._learn_patience(turn)
            # A leader that asks for no replies is an older one, which adds the latency by itself.
            latency_s = self._driver.latency_s if header.early_us else 0.0
            self._early_s = max(0.0, turn.send_until_s - turn.until_s + latency_s)
            self.wake(turn)
        for packet in packets:
            self._division.heard_sparse_bytes += self.queue.charge(packet)
        return packets

    def serve(self, turn: Turn, now_s: float) -> None:
        """Send the next frame, at `turn.due_s` or later."""
        turn.due_s = math.inf
        driver, sender, held = self._driver, self._sender, self._receiver.held
        header_s = turn.overhead_s + header_bytes(held) / turn.bytes_per_s
        if not turn.begun:
            turn.begun = True
            # A loss is noticed in the next turn and repaired in the one after, so segments wait longer than packets.
            # Turns count as tries only if they bring news of what is lost, or once the peer seems to have gone.
            if not 0 < self._unanswered_turns <= self._patience_turns:
                sender.begin_turn(now_s - 2 * self.queue.hold_s, self._patience_turns)
            if self._leads:
                self._divide(turn, header_s, now_s)
        start_s, last_s = max(now_s, turn.send_from_s), turn.until_s - driver.latency_s
        send_until_s = min(turn.send_until_s, last_s)
        limit_s = last_s if self._leads and not turn.spoken else send_until_s
        if start_s + header_s > limit_s:
            missed = not turn.spoken and (self._leads or turn.send_from_s + header_s <= limit_s)
            turn.tally.late += missed and turn.owed_frames > 0
            turn.owed_frames = 0
            return
        seq = None
        if self._unanswered_turns <= self._patience_turns and not turn.handing_over:
            seq = self._next_segment(turn, send_until_s - start_s, header_s, held, now_s)
        if seq is None and not turn.owed_frames:
            return
        segment = b"" if seq is None else sender.in_flight[seq].segment
        end_s = turn.send_from_s = start_s + header_s + len(segment) / turn.bytes_per_s
        if seq is not None:
            sent = sender.in_flight[seq]
            turn.tally.repeated += sent.ended_s < math.inf
            sent.ended_s, sent.radio = end_s + driver.latency_s, turn.radio
        more = self._plan_next_frame(turn, seq is not None, send_until_s - end_s, header_s)
        if more:
            turn.due_s = end_s - driver.lead_s
        turn.spoken = True
        turn.tally.sent += 1
        header = self._header(turn, sender.next_seq if seq is None else seq, held, more)
        driver.send(turn.radio, pack_frame(header, segment))

    def _learn_patience(self, turn: Turn) -> None:
        """The worst channel in use decides, so patience grows at once and shrinks slowly."""
        self._patience_turns = max(_PATIENCE * turn.tries, self._patience_turns - (not turn.tally.received % 16))

    def _next_segment(self, turn: Turn, left_s: float, header_s: float, held: int, now_s: float) -> int | None:
        sender, max_bytes = self._sender, self._driver.max_frame_bytes - header_bytes(held)
        room_bytes = min(int((left_s - header_s) * turn.bytes_per_s), max_bytes)
        free_bytes = int((left_s - max(turn.owed_frames, 1) * header_s) * turn.bytes_per_s)
        new_bytes = min(room_bytes, free_bytes, self._segment_bytes(turn))
        seq = sender.next_segment(room_bytes, new_bytes, lambda: self._take(now_s), now_s)
        if seq is not None or not self._may_repeat(turn):
            return seq
        if turn.spares is None:
            turn.spares = chain.from_iterable(repeat(list(sender.in_flight), turn.tries - 1))
        for seq in turn.spares:
            if (sent := sender.in_flight.get(seq)) and len(sent.segment) <= min(room_bytes, free_bytes):
                return seq
        return None

    def _may_repeat(self, turn: Turn) -> bool:
        """On a lossy channel, time that nobody wants is better spent on unacknowledged segments than in silence."""
        return turn.tries > 1 and bool(self._sender.in_flight) and not self._peer_waits

    def _plan_next_frame(self, turn: Turn, had_segment: bool, left_s: float, header_s: float) -> bool:
        """Return whether another frame follows the one that ends at `turn.send_from_s`."""
        turn.owed_frames = max(0, turn.owed_frames - 1)
        waiting = self.queue.queued_bytes or self._sender.unfinished_bytes or self._may_repeat(turn)
        if had_segment and waiting and (left_s - header_s) * turn.bytes_per_s >= MIN_SEGMENT_BYTES:
            turn.owed_frames = max(turn.owed_frames, self._leads)
            return True
        if self._leads and not turn.handing_over:
            turn.handing_over = True
            if left_s > 2 * turn.grants * header_s:  # the earlier frames have told the follower of a later time
                turn.owed_frames = turn.grants - 1
            turn.send_until_s = min(turn.send_until_s, turn.send_from_s + turn.owed_frames * header_s + _ROUNDING_S)
        return turn.owed_frames > 0 and left_s >= header_s

    def _take(self, now_s: float) -> Packet | None:
        if packet := self.queue.take(now_s):
            self._on_sent(self.peer, packet, now_s)
        return packet

    def _segment_bytes(self, turn: Turn) -> int:
        """Keep segments small enough that a lost one fits this end's part of a later turn."""
        count = _SEGMENTS_PER_RATED_TURN if turn.is_rated else _SEGMENTS_PER_TURN
        wanted = max(turn.size_bytes / count, min(turn.size_bytes / 2, _SMALL_SEGMENT_BYTES), MIN_SEGMENT_BYTES)
        return int(min(wanted, MAX_SEGMENT_BYTES))

    def _divide(self, turn: Turn, header_s: float, now_s: float) -> None:
        """Set the end of the leader's part of the turn, and how many frames each end is to send."""
        driver, length_s, redundancy = self._driver, turn.until_s - turn.start_s, self._redundancy[turn.channel]
        unfinished_bytes, self._peer_waits = self._sender.unfinished_bytes, self._division.peer_queued_bytes > 0
        turn.tries = redundancy.next_turn()
        grants_matter = self._peer_waits or not (self.queue.queued_bytes or unfinished_bytes)
        # After a loss, a reply lists the later segments, one bit each.
        listed_bytes = math.ceil(self._sender.span / 8) if turn.tries > 1 else 0
        reply_s = turn.overhead_s + (HEADER_BYTES + listed_bytes) / turn.bytes_per_s
        # More repeats than about the root of the number that would fill the turn cost more time than they save.
        worthwhile = math.sqrt(length_s / header_s)
        turn.grants = max(1, min(turn.tries, round(worthwhile * (1.1 if grants_matter else 0.5))))
        turn.replies = max(1, min(turn.tries, round(worthwhile * 0.5)))
        # The last frame reaches the follower one latency late, and the reply takes another. A follower that misses
        # that frame waits a third, which is worth allowing for only where that happens often.
        early_s = min(self._early_s, 2 * driver.latency_s + length_s * _MAX_EARLY_FRACTION)
        turnaround_s = max(2 * driver.latency_s, early_s) + (driver.latency_s if turn.tries > 2 else 0.0)
        end_s = turn.until_s - turnaround_s - reply_s - HEADER_BYTES / turn.bytes_per_s
        size_bytes = max(0.0, (end_s - now_s) * turn.bytes_per_s)
        peer_bytes = self._division.peer_bytes(
            turn.size_bytes, size_bytes, header_s * turn.bytes_per_s, unfinished_bytes, self._receiver.awaited_bytes
        )
        peer_s = max(peer_bytes / turn.bytes_per_s, (turn.replies - 1) * reply_s)
        turn.send_from_s, turn.owed_frames = now_s, turn.grants
        turn.send_until_s = max(end_s - peer_s, now_s + turn.grants * header_s + _ROUNDING_S)
        if end_s > now_s + header_s:
            redundancy.asked = turn.replies
        self._unanswered_turns += 1

    def _header(self, turn: Turn, seq: int, held: int, more: bool) -> Header:
        sender, receiver, end_s = self._sender, self._receiver, turn.send_from_s
        if self._leads:
            low = math.ceil((turn.send_until_s + self._driver.latency_s - end_s) * 1e6) if more else 0.0
            high, early_us = (turn.until_s - end_s) * 1e6 - 1, 256 * turn.tries + turn.replies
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
