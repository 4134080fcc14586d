"""A run's throughput, delay and loss after its warm-up, summed from the `node.sample` records that a script gets."""

import math
from array import array
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from fairmesh.results.counters import TrafficCounters
from fairmesh.results.trace import Record
from fairmesh.run.emulation import Emulation

Figures = dict[str, float | None]
"""None stands for what cannot be told, such as the delay when nothing arrived."""

_PERCENTILES = (50, 95, 99)
_SAME_MOMENT_S = 1e-7


class TrafficSums:
    """Listens to an emulation that has yet to run. A router's traffic counts up and down together."""

    def __init__(self, emulation: Emulation, warm_up_s: float, slot_s: float) -> None:
        self._emulation, self._slot_s = emulation, slot_s
        self._from_s = self._until_s = self._whole_slots(warm_up_s)
        self._started_s = math.inf
        self._routers = defaultdict[str, TrafficCounters](TrafficCounters)
        self._queued_mbit: dict[tuple[str, str], float] = {}
        self._delays_s, self._weights_mbit = array("d"), array("d")
        emulation.end_interval_at(self._from_s)
        emulation.trace.subscribe(self._note_plan, "plan.active")
        emulation.trace.subscribe(self._add, "node.sample")

    def throughput_mbps(self) -> dict[str, float]:
        return {node: sums.delivered_mbit / (self._until_s - self._from_s) for node, sums in self._routers.items()}

    def by_router(self) -> dict[str, Figures]:
        return {node: _delay_and_loss([sums]) for node, sums in self._routers.items()}

    def overall(self) -> Figures:
        offered_mbit = sum(sums.offered_mbit for sums in self._routers.values())
        length_s = self._until_s - self._from_s
        return {
            "offered_total_mbps": offered_mbit / length_s if length_s and offered_mbit < math.inf else None,
            **_delay_and_loss(self._routers.values()),
            **{f"p{percent}_interval_delay_s": self._delay_percentile_s(percent) for percent in _PERCENTILES},
            "queued_mbit": math.fsum(self._queued_mbit.values()),
        }

    def _delay_percentile_s(self, percent: int) -> float | None:
        if not self._delays_s:
            return None
        order = np.argsort(self._delays_s)
        arrived_mbit = np.asarray(self._weights_mbit)[order].cumsum()
        return self._delays_s[int(order[np.searchsorted(arrived_mbit, arrived_mbit[-1] * percent / 100)])]

    def _whole_slots(self, time_s: float) -> float:
        return round(math.floor(time_s / self._slot_s + 1e-6) * self._slot_s, 9)

    def _note_plan(self, record: Record) -> None:
        """Until the first plan no router has a route. What they drop meanwhile says nothing of the policy."""
        if self._started_s == math.inf:
            self._started_s = self._whole_slots(record["t"] + self._slot_s)
            if self._started_s > self._from_s:
                self._emulation.end_interval_at(self._started_s)

    def _add(self, row: Record) -> None:
        if row["t"] <= self._from_s + _SAME_MOMENT_S:
            return
        self._until_s, sums = row["t"], self._routers[row["node"]]
        self._queued_mbit[row["node"], row["direction"]] = row["queue_mbit"]
        sums.offered_mbit += math.inf if row["offered_mbps"] is None else row["offered_mbps"] * row["interval_s"]
        if row["t"] > self._started_s + _SAME_MOMENT_S:
            sums.lost_mbit += row["lost_mbit"]
        if mbit := row["throughput_mbps"] * row["interval_s"]:
            sums.delivered_mbit += mbit
            sums.waited_mbit_s += mbit * row["delay_s"]
            self._delays_s.append(row["delay_s"])
            self._weights_mbit.append(mbit)


def _delay_and_loss(routers: Iterable[TrafficCounters]) -> Figures:
    """Traffic that is still queued has no delay yet, and is neither lost nor delivered."""
    delivered_mbit = lost_mbit = waited_mbit_s = 0.0
    for sums in routers:
        delivered_mbit += sums.delivered_mbit
        lost_mbit += sums.lost_mbit
        waited_mbit_s += sums.waited_mbit_s
    return {
        "mean_delay_s": waited_mbit_s / delivered_mbit if delivered_mbit else None,
        "loss": lost_mbit / (lost_mbit + delivered_mbit) if lost_mbit else 0.0,
    }
