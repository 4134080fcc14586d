"""The collision rule: what transmissions that overlap on a channel do to each other.

It judges both the transmit windows that carry fluid traffic and the frames that carry real packets.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, lru_cache
from operator import attrgetter
from typing import ClassVar, TypeVar

from fairmesh.interference.model import InterferenceModel, PairLike

_MAX_CACHED_LINK_SETS = 2**14


@dataclass(slots=True, eq=False)
class RadioTransmission:
    """A span of true time in which one radio sends to a peer."""

    TOUCH_S: ClassVar[float] = 1e-9
    """Overlaps this short are rounding errors between transmissions that only touch."""
    TWO_WAY: ClassVar[bool] = False
    """Whether the two ends of a link take turns within it, so that they do not disturb each other."""

    node: str
    radio: int
    channel: int
    peer: str
    start_s: float
    until_s: float
    host: str = ""
    """Tells apart two machines that use the same node id."""
    degraded: tuple[tuple[float, float, float], ...] = ()
    """The start, end and remaining Mb/s of each span of interference. Where spans overlap, the lowest rate holds."""
    mbps: float | None = None
    """The rate that the radio sends at. Only summed power goes by it."""
    overlaps: tuple[tuple[float, float, tuple[str, str]], ...] = ()
    """Under summed power: the start, end, node and peer of each other transmission that met it on its channel."""

    @property
    def pair(self) -> PairLike:
        a, b = self.node, self.peer
        return (a, b, self.channel) if a < b else (b, a, self.channel)

    def is_partner(self, other: "RadioTransmission") -> bool:
        return self.TWO_WAY and other.node == self.peer and other.peer == self.node


_T = TypeVar("_T", bound=RadioTransmission)


class CollisionRule:
    """Asks the interference model what rate each link keeps beside all the others that are on the air.

    It assumes only that taking a link off the air never harms another.
    """

    def __init__(self, model: InterferenceModel) -> None:
        self.capacity_mbps = cache(model.capacity_mbps)
        self._model = model
        self._degraded_mbps = lru_cache(_MAX_CACHED_LINK_SETS)(self._ask_model)
        self._undisturbed: dict[int, set[RadioTransmission]] = {}
        """By channel, the latest set that had no interference. Its subsets need no check."""

    def judge(self, ended: _T, others: Iterable[_T]) -> list[_T]:
        """Fill in `degraded` up to the end of `ended`, and return the transmissions that collided with it.

        Call it for each transmission in the order of ending. `others` are those on its channel that end later.
        """
        last_s = ended.until_s - ended.TOUCH_S
        overlapping = [other for other in others if other.start_s < last_s]
        together = [ended, *overlapping]
        if not overlapping or self._undisturbed.get(ended.channel, set()).issuperset(together):
            return []
        if not self._degraded_mbps(_pairs_on_air(together)):
            self._undisturbed[ended.channel] = set(together)
            return []
        self._degrade(sorted(together, key=attrgetter("start_s")), ended.until_s)
        conflict = self._model.conflict
        return [other for other in overlapping if not ended.is_partner(other) and conflict(ended.pair, other.pair)]

    def _degrade(self, by_start: list[_T], until_s: float) -> None:
        """Each transmission that starts may lower the rates of those that are already on the air."""
        lowest_mbps: dict[_T, float] = {}
        for count, newest in enumerate(by_start, 1):
            rates_mbps = self._degraded_mbps(_pairs_on_air(by_start[:count]))
            for sender in by_start[:count]:
                if (mbps := rates_mbps.get(sender.pair)) is not None and mbps != lowest_mbps.get(sender):
                    lowest_mbps[sender] = mbps
                    sender.degraded += ((newest.start_s, until_s, mbps),)

    def _ask_model(self, pairs: tuple[PairLike, ...]) -> dict[PairLike, float]:
        """Return the rates of the pairs that are disturbed. One that is out of range has no rate, yet can collide."""
        return {
            pair: mbps
            for n, (pair, mbps) in enumerate(zip(pairs, self._model.rates_mbps(pairs), strict=True))
            if mbps < self.capacity_mbps(*pair)
            or (not mbps and any(self._model.conflict(pair, other) for other in pairs[:n] + pairs[n + 1 :]))
        }


def _pairs_on_air(transmissions: Iterable[RadioTransmission]) -> tuple[PairLike, ...]:
    """Return a pair for each transmission, but only one for two partners."""
    pairs = []
    unmatched: list[tuple[str, str]] = []
    for one in transmissions:
        if one.TWO_WAY and (one.peer, one.node) in unmatched:
            unmatched.remove((one.peer, one.node))
        else:
            unmatched.append((one.node, one.peer))
            pairs.append(one.pair)
    return tuple(sorted(pairs))
