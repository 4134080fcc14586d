"""Traffic counters, and the result rows that are made from their differences."""

from dataclasses import dataclass
from typing import Any


@dataclass(slots=True)
class TrafficCounters:
    """Counts one direction of a router's traffic or of a link, since the run began."""

    offered_mbit: float = 0.0
    """For a link, what its turns could have carried. Infinite for a saturating source."""
    delivered_mbit: float = 0.0
    lost_mbit: float = 0.0
    waited_mbit_s: float = 0.0
    """The delay of each megabit delivered, summed."""

    def copy(self) -> "TrafficCounters":
        return TrafficCounters(self.offered_mbit, self.delivered_mbit, self.lost_mbit, self.waited_mbit_s)

    def since(self, earlier: "TrafficCounters", interval_s: float, offered_as: str) -> dict[str, Any]:
        delivered_mbit, lost_mbit = self.delivered_mbit - earlier.delivered_mbit, self.lost_mbit - earlier.lost_mbit
        offered_mbps = (self.offered_mbit - earlier.offered_mbit) / interval_s
        waited_mbit_s = self.waited_mbit_s - earlier.waited_mbit_s
        delivered_mbit, lost_mbit = (mbit if mbit > 1e-7 else 0.0 for mbit in (delivered_mbit, lost_mbit))
        return {
            offered_as: None if self.offered_mbit == float("inf") else round(offered_mbps, 9),
            "throughput_mbps": round(delivered_mbit / interval_s, 9),
            "delay_s": round(max(0.0, waited_mbit_s / delivered_mbit), 9) if delivered_mbit else None,
            "loss": round(lost_mbit / (lost_mbit + delivered_mbit), 9) if lost_mbit else 0.0,
            "lost_mbit": round(lost_mbit, 9),
        }
