"""The counters that emulated agents report of fluid traffic. Reading them moves no traffic across a link."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping

from fairmesh.emulation.fluid.queues import Buffers
from fairmesh.emulation.fluid.sources import TrafficSource
from fairmesh.emulation.fluid.traffic import FluidTraffic
from fairmesh.emulation.fluid.turns import BYTES_PER_MBIT, FluidLinks
from fairmesh.emulation.medium import Medium
from fairmesh_agent.protocol.messages import FlowCounters, LinkCounters

NodeCounters = tuple[list[LinkCounters], list[FlowCounters]]

_SAME_MOMENT_S = 0.05
"""Agents read at one slot boundary, but each by its own clock. This is half of the shortest period."""


class FluidCounters:
    """The first agent to read takes the whole mesh's counters, so that a link's two ends cover the same turns.

    They reach up to the last turn that the medium has judged, which is the one before the slot that is ending.

    Traffic is drawn from a source only when it has a turn. So `twins` has a copy of each source, by router and by
    whether it goes down, from which to count what has been offered since.
    """

    def __init__(
        self,
        traffic: FluidTraffic,
        links: FluidLinks,
        twins: Mapping[tuple[str, bool], TrafficSource],
        addresses: Callable[[], Mapping[str, int]],
        true_now_s: Callable[[], float],
        medium: Medium,
    ) -> None:
        self._traffic, self._links, self._twins = traffic, links, twins
        self._addresses, self._true_now_s, self._medium = addresses, true_now_s, medium
        self._taken_s, self._offered_until_s = -math.inf, 0.0
        self._taken: dict[str, NodeCounters] = {}
        self._offered_mbit = defaultdict[Buffers, dict[str, float]](lambda: defaultdict(float))

    def start_over(self, node: str) -> None:
        """An agent counts from its own start."""
        self._count_offers(self._true_now_s())
        self._links.start_over(node)
        self._taken[node] = [], []
        for buffers in self._traffic.buffers(node):
            self._offered_mbit.pop(buffers, None)
            buffers.counts.clear()

    def read(self, node: str) -> NodeCounters:
        if (now_s := self._true_now_s()) > self._taken_s + _SAME_MOMENT_S:
            self._taken_s, addresses = now_s, self._addresses()
            self._count_offers(now_s)
            self._medium.catch_up()
            self._traffic.run_sized_sources(self._medium.settled_s)
            self._taken = {one: (list(self._links.counters(one)), self._flows(one, addresses)) for one in self._taken}
        return self._taken[node]

    def _count_offers(self, now_s: float) -> None:
        from_s, self._offered_until_s = self._offered_until_s, now_s
        if now_s > from_s:
            for (router, down), twin in self._twins.items():
                if (mbit := twin.offer_mbit(from_s, now_s)) < math.inf:
                    for buffers, share in self._traffic.entries(router, down):
                        self._offered_mbit[buffers][router] += mbit * share

    def _flows(self, node: str, addresses: Mapping[str, int]) -> list[FlowCounters]:
        flows = []
        for down, buffers in enumerate(self._traffic.buffers(node)):
            offered_mbit, queued_mbit = self._offered_mbit[buffers], buffers.queued_mbit()
            for router in offered_mbit | queued_mbit | buffers.counts:
                if router in addresses:
                    counts = buffers.counts[router]
                    flows.append(
                        FlowCounters(
                            addresses[router],
                            down == 1,
                            round(offered_mbit.get(router, counts.offered_mbit) * BYTES_PER_MBIT),
                            round(counts.delivered_mbit * BYTES_PER_MBIT),
                            round(counts.lost_mbit * BYTES_PER_MBIT),
                            round(queued_mbit.get(router, 0.0) * BYTES_PER_MBIT),
                        )
                    )
        return flows
