"""Reception under summed power: the SINR among the radios that really are on the air, and what it costs in frames."""

import math
from collections.abc import Iterable, Iterator
from functools import cache, lru_cache
from hashlib import blake2b
from itertools import pairwise
from statistics import NormalDist
from typing import NamedTuple, TypeVar

from fairmesh.emulation.collisions import CollisionRule, RadioTransmission
from fairmesh.emulation.random_streams import Seed
from fairmesh.interference.model import InterferenceModel
from fairmesh.interference.power import DB_TOLERANCE
from fairmesh.model.links import ends_of

_ERRORS_AT_THRESHOLD = -math.log(0.99)
_SLOPE_PER_DB = math.log(math.log(0.9) / math.log(0.99)) / 0.7
_LOSSLESS_DB, _HOPELESS_DB = 2.75, -3.0
"""Beyond these, under one frame in a million is lost, or arrives."""
_MAX_CACHED = 2**15

_Senders = frozenset[tuple[str, str]]
"""Nodes that are on the air, each with its peer."""
_T = TypeVar("_T", bound=RadioTransmission)


def arrival_chance(spare_db: float) -> float:
    """Return the chance that a frame arrives, with this much more SINR than its rate needs.

    Bit errors fall exponentially with each dB, and one spoils a frame. The curve goes through two points of ns-3's
    NIST model for 1,500 bytes: 1 % is lost with nothing to spare, and 10 % at 0.7 dB less.
    """
    if spare_db >= _LOSSLESS_DB:
        return 1.0
    return math.exp(-_ERRORS_AT_THRESHOLD * math.exp(-_SLOPE_PER_DB * spare_db)) if spare_db > _HOPELESS_DB else 0.0


class Reception(NamedTuple):
    """How one radio's frames reach its peer."""

    chance: float
    signal_dbm: float
    mbps: float


class Shortfall(NamedTuple):
    """The worst moment of a transmit window that was below its rate."""

    start_s: float
    sinr_db: float
    beside: list[tuple[str, str]]


class PowerRule(CollisionRule):
    """Sums the power of whatever overlaps a transmission. A pairwise conflict leaves it no SINR at all."""

    def __init__(self, model: InterferenceModel, seed: Seed, is_known: bool) -> None:
        """`is_known` says whether the controller was given this air."""
        super().__init__(model)
        assert model.power
        self._power, self._seed = model.power, seed
        radio = model.power.radio
        self._fading = radio.fading
        self.fades = radio.fading is not None
        # The margin is there to be spent on what the controller cannot know. Otherwise it must stay whole.
        self._margin_db = radio.margin_db if is_known and not radio.fading else 0.0
        self._needed_db = cache(radio.needed_sinr_db)
        self._received_mw = lru_cache(_MAX_CACHED)(self._work_out_received_mw)
        self._sinr_db = lru_cache(_MAX_CACHED)(self._work_out_sinr_db)
        self._link_sinr_db = lru_cache(_MAX_CACHED)(self._work_out_link_sinr_db)

    def judge(self, ended: _T, others: Iterable[_T]) -> list[_T]:
        """Fill in `overlaps`. No single transmission is to blame for a sum, so none is returned."""
        node, peer, until_s = ended.node, ended.peer, ended.until_s
        start_s, last_s = ended.start_s, until_s - ended.TOUCH_S
        for other in others:
            if other.start_s < last_s and not (other.node == peer and ended.is_partner(other)):
                ended.overlaps += ((other.start_s, until_s, (other.node, other.peer)),)
                other.overlaps += ((start_s, until_s, (node, peer)),)
        return []

    def shortfall(self, window: RadioTransmission) -> Shortfall | None:
        """Test a judged window as a plan is tested: without fading, and with both ends of every link on the air."""
        needed_db = self._needed_db(window.mbps or 0.0) + self._margin_db - DB_TOLERANCE
        link = window.node, window.peer, window.channel
        if self._link_sinr_db(*link, _all_beside(window)) >= needed_db:
            return None
        spans = _spans(window, window.start_s, window.until_s)
        moments = [(self._link_sinr_db(*link, senders), start_s, senders) for start_s, _, senders in spans]
        sinr_db, start_s, senders = min(moments, key=lambda moment: moment[0], default=(math.inf, 0.0, ()))
        if sinr_db >= needed_db:
            return None
        return Shortfall(start_s, sinr_db, sorted({ends_of(*ends) for ends in senders}))

    def reception(self, sent: RadioTransmission, judged: RadioTransmission, start_s: float) -> Reception:
        """Return how `sent` is received from `start_s` to the end of `judged`, which is itself or its partner.

        A window holds many frames, so its chance is the mean over time. A single frame has that of its worst moment.
        """
        mbps, until_s = sent.mbps or 0.0, judged.until_s
        draw = int((start_s + until_s) / 2 / self._fading.coherence_s) if self._fading else None
        way, needed_db = (sent.node, sent.peer, sent.channel, draw), self._needed_db(mbps)
        chance = arrival_chance(self._sinr_db(*way, _all_beside(judged), sent.TWO_WAY) - needed_db)
        if chance < 1 and judged.overlaps:
            parts = [
                (b - a, arrival_chance(self._sinr_db(*way, senders, sent.TWO_WAY) - needed_db))
                for a, b, senders in _spans(judged, start_s, until_s)
            ]
            chance = min((part for _, part in parts), default=chance)
            if sent.TWO_WAY and chance < 1 and parts:
                chance = sum(length_s * part for length_s, part in parts) / sum(length_s for length_s, _ in parts)
        return Reception(chance, _db(self._received_mw(*way)), mbps)

    def chance_alone(self, sent: RadioTransmission) -> float:
        """Return the chance that a frame would have had with nothing else on the air."""
        signal_dbm = self.reception(sent, sent, sent.start_s).signal_dbm
        return arrival_chance(signal_dbm - self._power.radio.noise_dbm - self._needed_db(sent.mbps or 0.0))

    def hears(self, a: str, b: str, channel: int) -> bool:
        """A node also hears those that it has a link to, and whatever it receives above the noise."""
        is_loud = self._received_mw(a, b, channel, None) >= self._power.noise_mw
        return is_loud or self._model.hears(a, b, channel) or self._model.link_mbps(a, b, channel) > 0

    def _work_out_link_sinr_db(self, a: str, b: str, channel: int, senders: _Senders) -> float:
        senders |= {(peer, node) for node, peer in senders}
        return min(self._work_out_sinr_db(*ends, channel, None, senders, True) for ends in ((a, b), (b, a)))

    def _work_out_sinr_db(
        self, sender: str, receiver: str, channel: int, draw: int | None, senders: _Senders, take_turns: bool
    ) -> float:
        """Where the two ends of a link take turns, only the louder counts."""
        disturbances_mw = [self._power.noise_mw]
        for node, peer in senders:
            if self._model.conflict((sender, receiver, channel), (node, peer, channel)):
                return -math.inf
            mw = self._received_mw(node, receiver, channel, draw)
            if take_turns and (peer, node) in senders:
                mw = max(mw, self._received_mw(peer, receiver, channel, draw)) if node < peer else 0.0
            disturbances_mw.append(mw)
        # An exact sum does not depend on the order of a set, so a run repeats whatever Python's hash seed.
        return _db(self._received_mw(sender, receiver, channel, draw) / math.fsum(disturbances_mw))

    def _work_out_received_mw(self, sender: str, receiver: str, channel: int, draw: int | None) -> float:
        index = self._model.index
        mw: float = self._power.received_mw(channel).item(index[sender], index[receiver])
        if draw is None or not self._fading:
            return mw
        # A hash in place of a stream: the fade then depends on the time, and not on who sent before.
        name = repr((self._seed, "fading", ends_of(sender, receiver), channel, draw))
        share = (int.from_bytes(blake2b(name.encode(), digest_size=6).digest()) + 0.5) / 2**48
        return mw * math.pow(10, NormalDist(0, self._fading.sigma_db).inv_cdf(share) / 10)


def _db(ratio: float) -> float:
    return 10 * math.log10(ratio) if ratio else -math.inf


def _all_beside(judged: RadioTransmission) -> _Senders:
    """No moment is worse than all of these at once, so what survives them needs no closer look."""
    return frozenset([overlap[2] for overlap in judged.overlaps])


def _spans(judged: RadioTransmission, start_s: float, until_s: float) -> Iterator[tuple[float, float, _Senders]]:
    """Cut the time wherever another transmission begins or ends."""
    edges_s = {at_s for overlap in judged.overlaps for at_s in overlap[:2] if start_s < at_s < until_s}
    for a, b in pairwise([start_s, *sorted(edges_s), until_s]):
        if b - a > judged.TOUCH_S:
            yield a, b, frozenset([sender for from_s, to_s, sender in judged.overlaps if from_s <= a and b <= to_s])
