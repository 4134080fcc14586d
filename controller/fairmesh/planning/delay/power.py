"""Under summed power: where a further cell has its rate, and leaves all others theirs."""

from collections.abc import Iterable
from functools import cache

import numpy as np

from fairmesh.interference.mesh import Floats
from fairmesh.interference.power import SummedPower
from fairmesh.model.bitsets import from_flags, to_flags


class Headroom:
    """One channel's disturbance at each node in each slot, and the most that the node can bear then."""

    def __init__(
        self, power: SummedPower, channel: int, slot_count: int, cells: Iterable[tuple[int, int, float, int]]
    ) -> None:
        """Each of `cells` has its two ends, its rate on the air, and a bit set of slots."""
        self._mw, self._noise_mw, self._count = power.received_mw(channel), power.noise_mw, slot_count
        radio = power.radio
        self._needed = cache(
            lambda mbps: 10 ** ((min(r.sinr_db for r in radio.rates if r.mbps >= mbps) + radio.margin_db) / 10)
        )
        self._bearable_mw = np.full((slot_count, len(self._mw)), np.inf)
        self._heard_mw = np.zeros_like(self._bearable_mw)
        for a, b, mbps, slots in cells:
            self.change(a, b, mbps, slots, 1)

    def harmless(self, a: int, b: int, mbps: float, slots: int) -> int:
        """Narrow a bit set of slots to those in which the link can be added at this rate."""
        flags = to_flags(slots, self._count)
        at_a, at_b = self._bearable(a, b, mbps)
        flags &= (self._heard_mw[:, a] <= at_a) & (self._heard_mw[:, b] <= at_b)
        if not flags.any():
            return 0
        flags[flags] = (self._heard_mw[flags] + self.loud_mw(a, b) <= self._bearable_mw[flags]).all(axis=1)
        return from_flags(flags)

    def change(self, a: int, b: int, mbps: float, slots: int, sign: int) -> None:
        flags = to_flags(slots, self._count)
        self._heard_mw[flags] += sign * self.loud_mw(a, b)
        self._bearable_mw[flags, a], self._bearable_mw[flags, b] = (
            self._bearable(a, b, mbps) if sign > 0 else (np.inf,) * 2
        )

    def _bearable(self, a: int, b: int, mbps: float) -> tuple[float, float]:
        needed = self._needed(mbps)
        return max(self._mw[b, a] / needed - self._noise_mw, 0), max(self._mw[a, b] / needed - self._noise_mw, 0)

    def loud_mw(self, a: int, b: int) -> Floats:
        mw = np.maximum(self._mw[a], self._mw[b])
        mw[a] = mw[b] = 0
        return np.asarray(mw)
