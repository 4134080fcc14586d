"""What cards are seen to do with injected frames, since neither they nor the kernel refuse what they will not do.

There are two witnesses. The kernel echoes each frame that a card reports as sent, and a peer says at what rate it heard
one. The peer is believed first: an echo's rate may be missing, wrong, or only a copy of what was asked.
"""

import math
from collections import Counter

_SLOWEST_MBPS = {False: 1.0, True: 6.0}
"""By band: 2.4 GHz, and those above."""
_TURNS_WITHOUT_RECEIPT = 8
_UNECHOED_FRAMES, _ECHO_WAIT_S = 16, 1.0
_BAND_EDGE_MHZ = 3000


class CardEvidence:
    """One card's record. A card that was too slow once is taken never to be faster in that band."""

    def __init__(self) -> None:
        self._echoed_mbps: dict[bool, float] = {}
        self._heard_mbps: dict[bool, float] = {}
        """By band, the slowest rate that fell short of the one asked for, or infinity if none has."""
        self._proven_mbps = dict(_SLOWEST_MBPS)
        self._unreceipted = Counter[bool]()
        self._awaits_answer = self._echoes = False
        self._carrying_mhz: set[int] = set()
        self._unechoed = Counter[int]()
        self._mute_from_s: dict[int, float] = {}

    def sent(self, mhz: int, now_s: float) -> None:
        self._awaits_answer = True
        if mhz not in self._carrying_mhz:
            self._unechoed[mhz] += 1
            if self._unechoed[mhz] == _UNECHOED_FRAMES:
                self._mute_from_s[mhz] = now_s + _ECHO_WAIT_S

    def echoed(self, mhz: int, asked_mbps: float, mbps: float | None) -> None:
        self._echoes = True
        self._witness(self._echoed_mbps, mhz, asked_mbps, mbps)

    def heard(self, mhz: int, asked_mbps: float, mbps: float) -> None:
        self._witness(self._heard_mbps, mhz, asked_mbps, mbps)
        band = mhz > _BAND_EDGE_MHZ
        self._proven_mbps[band], self._unreceipted[band] = max(self._proven_mbps[band], mbps), 0

    def answered(self, mhz: int) -> None:
        self._unreceipted[mhz > _BAND_EDGE_MHZ] += self._awaits_answer
        self._awaits_answer = False

    def proven_mbps(self, mhz: float) -> float:
        """Where peers give no receipts, being older or having cards that tell no rate, the card has to be trusted."""
        band = mhz > _BAND_EDGE_MHZ
        return math.inf if self._unreceipted[band] >= _TURNS_WITHOUT_RECEIPT else self._proven_mbps[band]

    def top_mbps(self, mhz: float) -> float:
        band = mhz > _BAND_EDGE_MHZ
        return self._heard_mbps.get(band) or self._echoed_mbps.get(band, math.inf)

    @property
    def slowest_mbps(self) -> float:
        return min((self._echoed_mbps | self._heard_mbps).values(), default=math.inf)

    def mute_mhz(self, now_s: float) -> list[int]:
        """Return the channels on which nothing has left the card. Of a card that never echoes, that is not known."""
        return [mhz for mhz, from_s in self._mute_from_s.items() if from_s <= now_s] if self._echoes else []

    def _witness(self, by_band: dict[bool, float], mhz: int, asked_mbps: float, mbps: float | None) -> None:
        self._carrying_mhz.add(mhz)
        self._mute_from_s.pop(mhz, None)
        band = mhz > _BAND_EDGE_MHZ
        if mbps and mbps >= _SLOWEST_MBPS[band]:
            by_band[band] = min(by_band.get(band, math.inf), mbps if mbps < asked_mbps else math.inf)
