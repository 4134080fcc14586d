"""Interference by summed power: what each node receives, and each link's SINR beside others."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fairmesh.model.scenario import Scenario
from fairmesh.model.signals import RadioModel

DB_TOLERANCE = 1e-7
"""An SINR this close to a threshold meets it, whatever the order in which the powers were added."""
_FREE_SPACE_DB = -27.55
"""The loss of free space at 1 m and 1 MHz."""

Ends = tuple[int, int]
"""Two nodes, by their position in the scenario."""
Floats = NDArray[np.float64]


class SummedPower:
    """Both ends of a link send within a slot, so it disturbs each other node with its louder end."""

    def __init__(self, scenario: Scenario, radio: RadioModel) -> None:
        self.radio = radio
        self.noise_mw = 10 ** (radio.noise_dbm / 10)
        self._scenario = scenario
        loss = radio.path_loss
        listed = {signal.channel for signal in scenario.signals}
        self._keys: dict[int, tuple[float, int | None]] = {}
        for channel in scenario.channels:
            free_space_db = 20 * math.log10(channel.frequency_mhz or 1) + _FREE_SPACE_DB
            reference_db = (loss.reference_db or free_space_db) if loss else 0.0
            self._keys[channel.id] = reference_db, channel.id if channel.id in listed else None
        self._dbm: dict[object, Floats] = {}
        self._mw: dict[object, Floats] = {}

    def table_key(self, channel: int) -> object:
        """Channels with equal keys have the same signals."""
        return self._keys[channel]

    def received_dbm(self, channel: int) -> Floats:
        """Return the power at each receiver (column) from each sender (row), on the channel with this id."""
        if (key := self._keys[channel]) not in self._dbm:
            self._dbm[key] = self._table(*key)
        return self._dbm[key]

    def received_mw(self, channel: int) -> Floats:
        if (key := self._keys[channel]) not in self._mw:
            self._mw[key] = 10 ** (self.received_dbm(channel) / 10)
        return self._mw[key]

    def sinr_db(self, links: Sequence[Ends], channel: int) -> Floats:
        """Return each link's SINR at its worse end, while all are on the channel. Shared nodes are not looked for."""
        a, b = np.array(links, np.intp).reshape(-1, 2).T
        mw = self.received_mw(channel)
        others = ~np.eye(len(a), dtype=bool)

        def at(end: NDArray[np.intp], sender: NDArray[np.intp]) -> Floats:
            disturbance_mw = (np.maximum(mw[a[:, None], end], mw[b[:, None], end]) * others).sum(axis=0)
            return np.asarray(mw[sender, end] / (self.noise_mw + disturbance_mw))

        with np.errstate(divide="ignore"):
            return 10 * np.log10(np.minimum(at(a, b), at(b, a)))

    def rate_mbps(self, sinr_db: float) -> float:
        """Return the fastest rate that keeps the margin at this SINR, or 0."""
        return self.radio.fastest_mbps(sinr_db - self.radio.margin_db + DB_TOLERANCE)

    def links(self, channel: int) -> dict[Ends, float]:
        """Return the rate of each pair of nodes that has one with no disturbance."""
        snr_db = self.received_dbm(channel) - self.radio.noise_dbm
        snr_db = np.minimum(snr_db, snr_db.T)
        least_db = min(rate.sinr_db for rate in self.radio.rates) + self.radio.margin_db - DB_TOLERANCE
        found = np.argwhere(np.triu(snr_db >= least_db, 1)).tolist()
        return {(u, v): mbps for u, v in found if (mbps := self.rate_mbps(snr_db[u, v]))}

    def sensing_each_other(self, channel: int) -> NDArray[np.intp]:
        """Return the pairs of nodes of which one receives the other at the level of carrier sense or more."""
        level_dbm = self.radio.carrier_sense_dbm
        return np.argwhere(self.received_dbm(channel) >= (math.inf if level_dbm is None else level_dbm))

    def _table(self, reference_db: float, channel: int | None) -> Floats:
        nodes, radio = self._scenario.nodes, self.radio
        dbm = np.full((len(nodes), len(nodes)), -np.inf)
        if radio.path_loss and radio.power_dbm is not None:
            points = np.array([(node.x, node.y, node.z) for node in nodes], dtype=float)
            metres = np.sqrt(sum((axis[:, None] - axis) ** 2 for axis in points.T))
            loss_db = reference_db + 10 * radio.path_loss.exponent * np.log10(np.maximum(metres, 1))
            dbm = np.where(np.isnan(metres), -np.inf, radio.power_dbm - loss_db)
        index = {node.id: number for number, node in enumerate(nodes)}
        # Later entries win: a direction's own over the reverse one's, then a channel's own over a general one.
        for reverse in (True, False):
            for on in dict.fromkeys((None, channel)):
                for signal in self._scenario.signals:
                    if signal.channel == on:
                        u, v = index[signal.sender], index[signal.receiver]
                        dbm[(v, u) if reverse else (u, v)] = signal.dbm
        np.fill_diagonal(dbm, -np.inf)
        return dbm
