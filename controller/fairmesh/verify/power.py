"""Checks rates under summed power. It shares no code with the planner, so that one mistake cannot fool both."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from fairmesh.model.plan import Cell, Pair
from fairmesh.model.scenario import Scenario
from fairmesh.model.signals import RadioModel, Signal

_SLACK_DB = 5e-7

_Floats = NDArray[np.float64]


def describe(use: Pair | Cell | tuple[str, str, int]) -> str:
    return f"{use[0]}-{use[1]} on channel {use[2]}"


class PowerVerifier:
    def __init__(self, scenario: Scenario, radio: RadioModel) -> None:
        self._radio = radio
        self._number = {node.id: number for number, node in enumerate(scenario.nodes)}
        self._places = np.array([(node.x, node.y, node.z) for node in scenario.nodes], dtype=float)
        self._mhz = {channel.id: channel.frequency_mhz for channel in scenario.channels}
        self._signals: dict[int | None, list[Signal]] = defaultdict(list)
        for signal in scenario.signals:
            self._signals[signal.channel].append(signal)
        self._listed_as_heard = np.zeros((len(self._number),) * 2, dtype=bool)
        for a, b in scenario.hears:
            u, v = self._number[a], self._number[b]
            self._listed_as_heard[u, v] = self._listed_as_heard[v, u] = True
        self._tables: dict[tuple[float, int | None], _Floats] = {}

    def alone_mbps(self, a: str, b: str, channel: int) -> float:
        """Return the link's fastest rate with no disturbance, or 0."""
        dbm, u, v = self._received_dbm(channel), self._number[a], self._number[b]
        return self._fastest_mbps(float(min(dbm[u, v], dbm[v, u])) - self._radio.noise_dbm)

    def faults(self, uses: Sequence[Pair | Cell]) -> Iterator[str]:
        """Yield what is wrong with these usable links, which are on one channel at one time."""
        radio, count = self._radio, len(uses)
        ids = [end for use in uses for end in (use.a, use.b)]
        ends = np.array([self._number[end] for end in ids])
        among = np.ix_(ends, ends)
        dbm = self._received_dbm(uses[0].channel)[among]
        link_of = np.arange(2 * count) // 2
        foreign = link_of[:, None] != link_of

        sensed = dbm >= (math.inf if radio.carrier_sense_dbm is None else radio.carrier_sense_dbm)
        shared, listed = ends[:, None] == ends, self._listed_as_heard[among]
        if (clashes := foreign & (shared | listed | sensed)).any():
            u, v = np.argwhere(clashes)[0].tolist()
            if shared[u, v]:
                why = f"they share {ids[u]}"
            elif listed[u, v]:
                why = f"hears lists {ids[u]} and {ids[v]}"
            else:
                why = f"{ids[v]} receives {ids[u]} at {dbm[u, v]:.2f} dBm, which is carrier_sense_dbm or more"
            yield f"{describe(uses[u // 2])} and {uses[v // 2].a}-{uses[v // 2].b}, which interfere: {why}"
            return

        # A row for each link, a column for each end: the power of that link's louder end.
        disturbing_mw = np.where(foreign, 10 ** (dbm / 10), 0).reshape(count, 2, -1).max(axis=1)
        receivers = np.arange(2 * count)
        total_dbm = 10 * np.log10(10 ** (radio.noise_dbm / 10) + disturbing_mw.sum(axis=0))
        sinr_db = (dbm[receivers ^ 1, receivers] - total_dbm).tolist()
        for number, use in enumerate(uses):
            end = min(2 * number, 2 * number + 1, key=sinr_db.__getitem__)
            if use.mbps and use.mbps > (mbps := self._fastest_mbps(sinr_db[end])):
                loudest = uses[int(disturbing_mw[:, end].argmax())]
                fault = f"{describe(use)} at {use.mbps:g} Mb/s, but its SINR at {ids[end]} is {sinr_db[end]:.2f} dB"
                fault += f", which with the margin of {radio.margin_db:g} dB allows "
                fault += f"{mbps:g} Mb/s" if mbps else "no rate"
                yield fault + (f"; {loudest.a}-{loudest.b} disturbs it most" if disturbing_mw[:, end].any() else "")

    def _fastest_mbps(self, sinr_db: float) -> float:
        spare_db = sinr_db - self._radio.margin_db + _SLACK_DB
        return max((rate.mbps for rate in self._radio.rates if rate.sinr_db <= spare_db), default=0.0)

    def _received_dbm(self, channel: int) -> _Floats:
        """Return the power from each sender (row) at each receiver (column)."""
        loss, reference_db = self._radio.path_loss, 0.0
        if loss:
            reference_db = loss.reference_db or 20 * math.log10(self._mhz[channel] or 1) - 27.55
        key = reference_db, channel if channel in self._signals else None
        if key not in self._tables:
            dbm = self._measured_dbm(key[1])
            dbm = np.where(np.isnan(dbm), dbm.T, dbm)
            if loss and self._radio.power_dbm is not None:
                metres = np.array([np.linalg.norm(self._places - place, axis=1) for place in self._places])
                modelled_dbm = self._radio.power_dbm - reference_db - 10 * loss.exponent * np.log10(metres.clip(min=1))
                dbm = np.where(np.isnan(dbm), modelled_dbm, dbm)
            self._tables[key] = np.where(np.isnan(dbm), -np.inf, dbm)
        return self._tables[key]

    def _measured_dbm(self, channel: int | None) -> _Floats:
        """Return each direction's own entry, and NaN where it has none."""
        dbm = np.full((len(self._number),) * 2, np.nan)
        for signal in (*self._signals.get(None, ()), *self._signals.get(channel, ())):
            dbm[self._number[signal.sender], self._number[signal.receiver]] = signal.dbm
        return dbm
