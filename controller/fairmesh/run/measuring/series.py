"""Results over time: a row for each router and each link, in each interval."""

from collections import defaultdict

from fairmesh.emulation.fluid.traffic import FluidTraffic
from fairmesh.emulation.netns.counts import PacketCounts
from fairmesh.results.counters import TrafficCounters
from fairmesh.results.trace import Record, Trace

_Key = tuple[str, str]
_SECOND_KEY = {"node.sample": "direction", "link.sample": "peer"}
_OFFERED_AS = {"node.sample": "offered_mbps", "link.sample": "capacity_mbps"}


class Sampler:
    """Keeps only the counts at the last sample. The rows go to the trace, if anybody listens."""

    def __init__(self, traffic: FluidTraffic | PacketCounts, trace: Trace) -> None:
        self._traffic = traffic
        self._trace = trace
        self._sampled_s = 0.0
        self._before: dict[str, dict[_Key, TrafficCounters]] = {}

    def sample(self, at_s: float) -> None:
        if at_s <= self._sampled_s + 1e-9:
            return
        # Asked whether or not anybody listens, so that listening changes no figure.
        self._traffic.run_sources(at_s)
        for event, tallies in (("node.sample", self._flows()), ("link.sample", self._traffic.links())):
            if self._trace.wants(event):
                for row in self._rows(event, tallies, self._before.get(event, {}), at_s - self._sampled_s):
                    self._trace.emit(at_s, event, **row)
            self._before[event] = {key: tally.copy() for key, tally in tallies.items()}
        self._sampled_s = at_s

    def totals(self, end_s: float) -> tuple[Record, ...]:
        """The routers' rows, with the whole run for an interval."""
        return tuple({"t": end_s, **row} for row in self._rows("node.sample", self._flows(), {}, end_s))

    def _flows(self) -> dict[_Key, TrafficCounters]:
        directions = {"up": self._traffic.up, "down": self._traffic.down}
        return {(node, name): tally for name, tallies in directions.items() for node, tally in tallies.items()}

    def _rows(
        self, event: str, now: dict[_Key, TrafficCounters], before: dict[_Key, TrafficCounters], interval_s: float
    ) -> list[Record]:
        queued_mbit = defaultdict[_Key, float](float)
        for node, queue in self._traffic.queues():
            flow = (queue.router, "down" if queue.down else "up")
            queued_mbit[flow if event == "node.sample" else (node, queue.hop)] += queue.mbit
        return [
            {
                "interval_s": round(interval_s, 9),
                "node": key[0],
                _SECOND_KEY[event]: key[1],
                **tally.since(before.get(key) or TrafficCounters(), interval_s, _OFFERED_AS[event]),
                "queue_mbit": round(queued_mbit[key], 9),
            }
            for key, tally in now.items()
        ]
