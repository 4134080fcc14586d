"""How a link's leader divides each turn between the two directions."""

from fairmesh_agent.dataplane.queues import SMALL_PACKET_BYTES, FairQueue

_REPLY_FRACTION = 0.015
"""The part of each turn kept for a follower that asked for nothing, to acknowledge and send a few small packets."""
_MAX_RESERVE_FRACTION = 0.25
_MAX_LENT_TURNS = 2
"""So reserves delay the leader's packets by at most this many turns, and cost a link that stays full nothing."""
_FADING = 0.99


class Division:
    """Each direction gets what its routers are owed, and half of the rest if it can use that. Sparse flows come first.

    The follower's figures are a turn old, so time is reserved for small packets that it may have been given since.
    That time may go unused. It is only lent, and a leader that cannot empty its queue soon stops lending.
    """

    def __init__(self, queue: FairQueue) -> None:
        self.peer_owed_bytes = self.peer_queued_bytes = 0.0
        self.heard_sparse_bytes = 0
        """Since the last turn began."""
        self._queue = queue
        self._peak_bytes = 0.0
        """The most of that in any recent turn."""
        self._lent_bytes = 0.0

    def peer_bytes(
        self, turn_bytes: float, free_bytes: float, header_bytes: float, unfinished_bytes: int, awaited_bytes: int
    ) -> float:
        """Return the follower's part of the `free_bytes` that a turn has left after its two shortest frames.

        Nothing overtakes a packet that has begun to cross: this end's `unfinished_bytes`, and the `awaited_bytes`.
        """
        queue, reply_bytes = self._queue, turn_bytes * _REPLY_FRACTION
        self._peak_bytes, self.heard_sparse_bytes = max(self._peak_bytes * _FADING, self.heard_sparse_bytes), 0
        small_bytes = min(self._peak_bytes + SMALL_PACKET_BYTES + reply_bytes, free_bytes * _MAX_RESERVE_FRACTION)
        fair_bytes = self._fair_bytes(free_bytes, queue.owed_bytes() + unfinished_bytes)
        peer_bytes = fair_bytes = max(fair_bytes, min(self.peer_owed_bytes, small_bytes))
        if queue.queued_bytes + unfinished_bytes + fair_bytes <= free_bytes:
            self._lent_bytes = 0.0
        if self._lent_bytes < _MAX_LENT_TURNS * turn_bytes:
            reserve_bytes = small_bytes + (awaited_bytes + header_bytes if awaited_bytes else 0.0)
            peer_bytes = max(peer_bytes, min(reserve_bytes, free_bytes))
        if sparse_bytes := queue.sparse_bytes():
            peer_bytes = min(peer_bytes, max(0.0, free_bytes - unfinished_bytes - sparse_bytes - 2 * header_bytes))
        self._lent_bytes += max(0.0, peer_bytes - max(fair_bytes, reply_bytes))
        # The link may have a turn on another radio before the follower speaks again.
        self.peer_owed_bytes = max(0.0, self.peer_owed_bytes - peer_bytes)
        self.peer_queued_bytes = max(0.0, self.peer_queued_bytes - peer_bytes)
        return max(peer_bytes, reply_bytes)

    def _fair_bytes(self, free_bytes: float, owed_bytes: float) -> float:
        peer_owed_bytes = self.peer_owed_bytes
        if owed_bytes + peer_owed_bytes > free_bytes:
            return free_bytes * peer_owed_bytes / (owed_bytes + peer_owed_bytes)
        return min(self.peer_queued_bytes, peer_owed_bytes + (free_bytes - owed_bytes - peer_owed_bytes) / 2)
