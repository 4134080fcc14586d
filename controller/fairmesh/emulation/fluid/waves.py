"""Carries the turns of a repeating frame with arrays, many at a time, to the same effect as one by one.

Queues seldom repeat with the frame: a link with 1 % to spare fills the next queue for hundreds of frames. So traffic
is still moved in every slot, but in *waves* of turns that share no router, and the counting is done afterwards.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from fairmesh.emulation.fluid.queues import EPSILON_MBIT

Floats = NDArray[np.float64]

# NumPy would convert a plain number anew in each of its many small operations.
_EPSILON_MBIT, _BOTH_STAMPS = np.array(EPSILON_MBIT), np.array(1 + 1j)
_TINY = np.array(1e-30)
"""Keeps 0 / 0 at 0."""
_SLACK_MBIT = 1e-13
"""Lets a turn that exactly empties its queues do so, whatever the rounding."""


class QueueArrays(NamedTuple):
    mbit: Floats
    stamps_s: NDArray[np.complex128]
    """`created_s` is the real part and `entered_s` the imaginary one, so that one operation mixes both."""
    polled_s: Floats
    """For a router's own queues, up to when its source has been polled."""

    def add(self, queues: NDArray[np.intp], held_mbit: Floats, mbit: Floats, stamps_s: NDArray[Any]) -> None:
        self.mbit[queues] = total_mbit = held_mbit + mbit
        before_s = self.stamps_s[queues]
        self.stamps_s[queues] = before_s + (stamps_s - before_s) * (mbit / (total_mbit + _TINY))


class Moved(NamedTuple):
    """What a wave did, by its sources, its senders and its relays."""

    offered_mbit: Floats
    room_mbit: Floats
    admitted_mbit: Floats
    sent_mbit: Floats
    stamps_s: NDArray[np.complex128]
    dropped_mbit: Floats


def _unless_negligible(mbit: Floats) -> Floats:
    kept_mbit = mbit.copy()
    kept_mbit[mbit <= _EPSILON_MBIT] = 0.0
    return kept_mbit


def _columns(rows: Sequence[tuple[float, ...]], indices: int, numbers: int) -> list[NDArray[Any]]:
    table = np.array(rows, float).reshape(-1, indices + numbers).T
    return [column.astype(np.intp if n < indices else float) for n, column in enumerate(table)]


class Wave:
    """Does for each of its turns what `share_out` and the `admit`, `wanted_mbit` and `relay` of `Buffers` do."""

    def __init__(
        self,
        budgets_mbit: Sequence[float],
        sources: Sequence[tuple[int, int, float, float]],
        senders: Sequence[tuple[int, int, float]],
        relays: Sequence[tuple[int, int, int, float, float, float]],
    ) -> None:
        """Queues are given by number.

        A source is a router's own queue, the slot, its size and the Mb/s offered to it. A sender is a queue, its turn
        and its rate. A relay is a queue, the slot, the sender that feeds it, its share of that, its size, and
        how much it wants to hold.
        """
        self._budgets_mbit = np.array(budgets_mbit) + _SLACK_MBIT
        self._own, self._own_slots, self._own_size_mbit, mbps = _columns(sources, 2, 2)
        saturates = mbps == math.inf
        self._offer_mbps, self._offer_mbit = np.where(saturates, 0, mbps), np.where(saturates, math.inf, _TINY)
        self._all_saturate = bool(saturates.all())
        self._senders, self._turns, self._mbps = _columns(senders, 2, 1)
        self._relays, self._relay_slots, self._feeders, *amounts = _columns(relays, 3, 3)
        self._shares, self._relay_size_mbit, self._wanted_mbit = amounts
        self._feeding, self._first_relays = np.unique(self._feeders, return_index=True)
        self._has_splits = len(self._feeding) < len(relays)
        self._most_mbit = np.full(len(senders), math.inf)
        self._expect_emptied(np.zeros(len(senders), bool))

    def run(self, queues: QueueArrays, ends_s: Floats) -> Moved:
        """`ends_s` has the time at which each slot's turns end."""
        created_s = queues.polled_s[self._own]
        queues.polled_s[self._own] = until_s = np.maximum(created_s, ends_s[self._own_slots])
        held_mbit, offered_mbit = queues.mbit[self._own], self._offer_mbit
        room_mbit = self._own_size_mbit - held_mbit
        admitted_mbit = _unless_negligible(room_mbit)
        if not self._all_saturate:
            passed_s = until_s - created_s
            offered_mbit = offered_mbit + self._offer_mbps * passed_s
            admitted_mbit = np.minimum(_unless_negligible(offered_mbit), admitted_mbit)
            created_s += passed_s * admitted_mbit / (2 * offered_mbit)
        queues.add(self._own, held_mbit, admitted_mbit, created_s * _BOTH_STAMPS)

        held_mbit, stamps_s = queues.mbit[self._senders], queues.stamps_s[self._senders]
        relayed_mbit = queues.mbit[self._relays]
        wanted_mbit = self._wanted_mbit - relayed_mbit
        if self._has_splits:
            wanted_mbit = np.maximum.reduceat(wanted_mbit / self._shares, self._first_relays)
        self._most_mbit[self._feeding] = wanted_mbit
        ready_mbit = np.minimum(held_mbit, self._most_mbit)
        ready_mbit[ready_mbit <= _EPSILON_MBIT] = 0.0
        sent_mbit = self._share_out(ready_mbit)
        queues.mbit[self._senders] = held_mbit - sent_mbit

        held_mbit, came_mbit = relayed_mbit, sent_mbit[self._feeders] * self._shares
        kept_mbit, came_s = np.minimum(came_mbit, self._relay_size_mbit - held_mbit), stamps_s[self._feeders]
        came_s.imag = ends_s[self._relay_slots]
        queues.add(self._relays, held_mbit, kept_mbit, came_s)
        return Moved(offered_mbit, room_mbit, admitted_mbit, sent_mbit, stamps_s, came_mbit - kept_mbit)

    def _share_out(self, waiting_mbit: Floats) -> Floats:
        """Guess that the same queues run empty as a frame ago. A wrong guess gives too little, so it can be grown."""
        is_guess = True
        while True:
            used_mbit = np.bincount(self._turns, waiting_mbit * self._emptied_weights, len(self._budgets_mbit))
            allowed_mbit = ((self._budgets_mbit - used_mbit) / self._busy_mbps)[self._turns] * self._mbps
            emptied = waiting_mbit <= allowed_mbit
            if not is_guess:
                emptied |= self._emptied
            if emptied.tobytes() == self._emptied.tobytes():
                np.putmask(allowed_mbit, emptied, waiting_mbit)
                return cast(Floats, allowed_mbit)
            self._expect_emptied(emptied)
            is_guess = False

    def _expect_emptied(self, emptied: NDArray[np.bool_]) -> None:
        self._emptied, self._emptied_weights = emptied, emptied.astype(float)
        self._busy_mbps = np.bincount(self._turns, self._mbps * ~emptied, len(self._budgets_mbit)) + _TINY
