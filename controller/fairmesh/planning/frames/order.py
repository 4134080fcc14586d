"""An order of the slots in which each link's turns come evenly."""

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float32]

_MOST_SLOTS = 500  # a round weighs every two slots against each other
_ROUNDS = 6
_MOST_ROUNDS = 60
_LINKS_A_ROUND = 25


def spread_turns(has_turn: NDArray[np.bool_]) -> list[int]:
    """`has_turn` is by slot and link. Returns the slots in their new order, which is never worse than the given one.

    The cost is the sum of the cubes of the gaps between a link's turns, so that the longest count most. Each round
    estimates what any swap of two slots would save, and makes several of the best at once.
    """
    count = len(has_turn)
    order = np.arange(count)
    turns = has_turn.sum(axis=0)
    has_turn = has_turn[:, (turns > 1) & (turns < count - 1)]
    if count > _MOST_SLOTS or not has_turn.size:
        return list(range(count))
    weight = has_turn.sum(axis=0, dtype=np.float32)
    cost, change = _assess(has_turn, weight)
    at_once = max(1, count // 12)
    for _ in range(min(_ROUNDS + len(weight) // _LINKS_A_ROUND, _MOST_ROUNDS)):
        tried = order.copy()
        for one, other in _best_swaps(change, at_once):
            tried[one], tried[other] = order[other], order[one]
            change[one, other] = change[other, one] = 0
        new_cost, new_change = _assess(has_turn[tried], weight)
        if new_cost < cost:
            order, cost, change = tried, new_cost, new_change
        elif at_once == 1 and change.min() >= 0:
            break
        else:
            at_once = max(1, at_once // 2)
    return [int(slot) for slot in order]


def _assess(has_turn: NDArray[np.bool_], weight: _Floats) -> tuple[float, _Floats]:
    """The cost, and for each two slots about how much a swap would change it."""
    since, until = _since_last_turn(has_turn), _since_last_turn(has_turn[::-1])[::-1]
    on = has_turn.astype(np.float32)
    # (a + b)³ less a³ and b³: what a turn between two others saves.
    saving = 3 * since * until * (since + until) * weight
    # Not a matrix product, whose threads can take longer to wake than all of this takes.
    saved_at = np.einsum("sl,tl->st", on, saving)
    one_way = saved_at.diagonal()[:, None] - saved_at
    return float((since * since * since * on).sum(axis=0) @ weight), one_way + one_way.T


def _since_last_turn(has_turn: NDArray[np.bool_]) -> _Floats:
    count = len(has_turn)
    time = np.arange(1, count + 1, dtype=np.int16)[:, None]
    last = np.maximum.accumulate(has_turn * time)
    last = np.where(last, last, last[-1] - count)
    return np.asarray(time - np.concatenate([last[-1:] - count, last[:-1]]), dtype=np.float32)


def _best_swaps(change: _Floats, most: int) -> list[tuple[int, int]]:
    """Swaps that are not side by side, since neighbouring ones tend to fill the same gap."""
    partner, best = change.argmin(axis=1).tolist(), change.min(axis=1)
    swaps: list[tuple[int, int]] = []
    near: set[int] = set()
    for one in np.argsort(best, kind="stable")[: np.count_nonzero(best < 0)].tolist():
        if len(swaps) < most and one not in near and partner[one] not in near:
            swaps.append((one, partner[one]))
            near.update(slot + step for slot in swaps[-1] for step in range(-2, 3))
    return swaps
