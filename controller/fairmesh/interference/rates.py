"""Under summed power: the rate of each lane beside the others on its channel, for many sets of lanes at once."""

from collections.abc import Sequence
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from fairmesh.interference.power import DB_TOLERANCE, Floats, SummedPower
from fairmesh.model.bitsets import lowest, to_matrix
from fairmesh.model.scenario import Radio

if TYPE_CHECKING:
    from fairmesh.interference.mesh import Mesh, Mode

Indexes = NDArray[np.intp]

_DROWNING_MW = 1e40
"""Stands for a node that hears a link's end. No signal is decoded beside it."""
_ENTRIES_AT_ONCE = 2**20


def common_rate_mbps(mbps: float, one: Radio, other: Radio) -> float:
    """Return the fastest rate up to `mbps` at which both radios can send, or 0."""
    mbps = min(mbps, one.rate_mbps or mbps, other.rate_mbps or mbps)
    listed = [set(radio.rates_mbps) for radio in (one, other) if radio.rates_mbps]
    return max((rate for rate in set.intersection(*listed) if rate <= mbps), default=0.0) if listed else mbps


class LaneRates:
    """A *link set* is a row of lanes on one channel, padded with `nothing`.

    A lane's *step* is the number of the table's thresholds that its SINR meets, margin included.

    Attributes:
        nothing: The number of a lane that is silent and carries nothing.
        ends: Each lane's two nodes.
        radio_groups: Each lane's two radio groups. Those of `nothing` are -1.
        signal_mw: The power that each lane's two ends receive from each other.
        loud_mw: The power of each lane's louder end at each node.
        air_mbps: The rate on the air, by lane and step.
        supply_mbps: What that supplies, less overheads and losses.
    """

    def __init__(self, mesh: "Mesh", power: SummedPower, alone_mbps: Sequence[float]) -> None:
        count, radio = mesh.lane_count, power.radio
        self.nothing = count
        self.noise_mw = power.noise_mw
        self._channel_count = mesh.channel_count
        self._classes = np.array([*mesh.lane_class, -1])
        self.ends = np.array([*mesh.lane_ends, (0, 0)], np.intp)
        self.radio_groups = np.array([*mesh.lane_radio_groups, (-1, -1)], np.intp)
        self.signal_mw = np.ones((count + 1, 2))
        self.loud_mw = np.zeros((count + 1, len(mesh.node_ids)))
        for number, channel_class in enumerate(mesh.interference.channel_classes):
            lanes = np.flatnonzero(self._classes == number)
            a, b = self.ends[lanes].T
            mw = power.received_mw(mesh.channel_ids[lowest(channel_class.channels)])
            self.signal_mw[lanes] = np.column_stack([mw[b, a], mw[a, b]])
            mw = np.where(to_matrix(channel_class.hearing, len(mw)), _DROWNING_MW, mw)
            self.loud_mw[lanes] = np.maximum(mw[a], mw[b])

        needed_db = sorted({rate.sinr_db for rate in radio.rates})
        self._thresholds = 10 ** ((np.array(needed_db) + radio.margin_db - DB_TOLERANCE) / 10)
        table_mbps = [0.0, *map(radio.fastest_mbps, needed_db)]
        self.air_mbps, self.supply_mbps = np.zeros((2, count + 1, len(table_mbps)))
        alike: dict[tuple[float, int, int], list[int]] = {}
        kinds = {group.ability: number for number, group in enumerate(mesh.radio_groups)}
        kind_of = [kinds[group.ability] for group in mesh.radio_groups]
        for lane, (mbps, (u, v)) in enumerate(zip(alone_mbps, mesh.lane_radio_groups, strict=True)):
            alike.setdefault((mbps, kind_of[u], kind_of[v]), []).append(lane)
        for (limit_mbps, u, v), same in alike.items():
            one, other = mesh.radio_groups[u].ability, mesh.radio_groups[v].ability
            air = [common_rate_mbps(min(mbps, limit_mbps), one, other) for mbps in table_mbps]
            self.air_mbps[same] = air
            self.supply_mbps[same] = [min(one.carried_mbps(mbps), other.carried_mbps(mbps)) for mbps in air]
        self.supply_mbps[:count] *= mesh.lane_delivery[:, None]

    def steps(self, lanes: Indexes | int, disturbance_mw: Floats) -> Indexes:
        """Return each lane's step. The last axis of `disturbance_mw` is the lane's two ends."""
        sinr = self.signal_mw[lanes] / (disturbance_mw + self.noise_mw)
        return np.asarray(self._thresholds.searchsorted(np.minimum(sinr[..., 0], sinr[..., 1]), "right"))

    def supplied_mbps(self, lanes: Indexes | int, disturbance_mw: Floats) -> Floats:
        return np.asarray(self.supply_mbps[lanes, self.steps(lanes, disturbance_mw)])

    def disturbance_mw(self, sets: Indexes) -> Floats:
        """Return what the others in its set add up to, by set, member and end."""
        size = sets.shape[1]
        others = 1 - np.eye(size)
        found = np.zeros((*sets.shape, 2))
        at_once = max(1, _ENTRIES_AT_ONCE // max(size * size, 1))
        for start in range(0, len(sets), at_once):
            part = sets[start : start + at_once]
            each_mw = self.loud_mw[part[:, :, None, None], self.ends[part][:, None]]
            found[start : start + at_once] = np.einsum("sjke,jk->ske", each_mw, others)
        return found

    def set_mbps(self, sets: Indexes) -> Floats:
        """Return what each member of each link set supplies."""
        return self.supplied_mbps(sets, self.disturbance_mw(sets))

    def conflict_matrix(self, lanes: Indexes, others: Indexes) -> NDArray[np.bool_]:
        """Flag the lanes (rows) and others (columns) that cannot share a channel at any rate."""

        def drowned(victims: Indexes, senders: Indexes) -> NDArray[np.bool_]:
            return np.asarray(
                self.supplied_mbps(victims, self.loud_mw[senders[:, None, None], self.ends[victims]]) == 0
            )

        same_class = self._classes[lanes, None] == self._classes[others]
        return np.asarray((drowned(lanes, others).T | drowned(others, lanes)) & same_class)

    def of_modes(self, modes: Sequence["Mode"]) -> tuple[Floats, Floats]:
        """Return the rate on the air and the supply of each pair of these modes, in one row."""
        lanes, channels = np.divmod(np.fromiter(chain.from_iterable(modes), np.intp), self._channel_count)
        place = np.repeat(np.arange(len(modes)), [len(mode) for mode in modes]) * self._channel_count + channels
        _, row, sizes = np.unique(place, return_inverse=True, return_counts=True)
        column = np.zeros(len(lanes), np.intp)
        column[np.argsort(row, kind="stable")] = np.arange(len(lanes)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        sets = np.full((len(sizes), sizes.max(initial=0)), self.nothing)
        sets[row, column] = lanes
        steps = self.steps(sets, self.disturbance_mw(sets))[row, column]
        return self.air_mbps[lanes, steps], self.supply_mbps[lanes, steps]

    def without_drowned(self, modes: Sequence["Mode"]) -> list["Mode"]:
        """Leave out each pair that has no rate in its mode."""
        has_rate = iter(self.of_modes(modes)[1].tolist())
        return [tuple(pair for pair in mode if next(has_rate)) for mode in modes]

    def split_to_share(self, mode: "Mode") -> list["Mode"]:
        """Split a set of pairs into modes in which each pair adds to what its channel carries."""
        pieces: list[tuple[int, ...]] = []
        totals_mbps: list[float] = []
        for pair in mode:
            tried = [(*piece, pair) for piece in (*pieces, ())]
            parts = np.split(self.of_modes(tried)[1], np.cumsum([len(one) for one in tried])[:-1])
            for number, total_mbps in enumerate(totals_mbps):
                if parts[number].all() and parts[number].sum() > total_mbps:
                    pieces[number], totals_mbps[number] = tried[number], parts[number].sum()
                    break
            else:
                pieces.append(tried[-1])
                totals_mbps.append(parts[-1].sum())
        return [tuple(sorted(piece)) for piece in pieces]
