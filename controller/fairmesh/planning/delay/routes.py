"""The routers' paths over a timetable, and their round trips."""

from collections import defaultdict
from collections.abc import Container
from functools import lru_cache

from fairmesh.model.round_trip import RouteGraph, Times, crossing_times
from fairmesh.planning.delay.flows import Flows
from fairmesh.planning.delay.table import Link

_crossing_times = lru_cache(maxsize=1024)(crossing_times)


class Routes:
    """It holds for one version of the flow, and follows changes of the cells."""

    def __init__(self, flows: Flows, urgent: Container[int], earlier: "Routes | None" = None) -> None:
        self._table, self.version = flows.table, flows.version
        self.urgent, self.paths = urgent, flows.paths(urgent)
        self.graphs: dict[int, RouteGraph[int]] = {
            router: earlier.graphs[router]
            if earlier and earlier.paths.get(router, {}).keys() == paths.keys()
            else RouteGraph(list(paths))
            for router, paths in self.paths.items()
        }
        self.routers: dict[Link, list[int]] = defaultdict(list)
        """Those that cross each link."""
        for router, graph in self.graphs.items():
            for hop in graph.hops:
                self.routers[self._table.links[hop]].append(router)

    def round_trips(self, router: int) -> Times:
        return self.round_trips_over(self.graphs[router])

    def round_trips_over(self, graph: RouteGraph[int]) -> Times:
        return graph.round_trips(self._crossing, self._table.count)

    def _crossing(self, a: int, b: int) -> Times:
        return _crossing_times(self._table.links[a, b].turns, self._table.count)

    def waits(self, router: int, slot: int) -> list[tuple[int, int, Link]]:
        """Follow the slowest packet that just misses a slot. Return each hop's length in slots, start, and link."""
        graph, count = self.graphs[router], self._table.count
        there, back = graph.arrivals(self._crossing, count)
        waits = []
        for hops, times in (([(b, a) for a, b in graph.hops], back), (graph.hops[::-1], there)):
            node = router if times is back else max(graph.gateways, key=lambda gateway: there[gateway][slot])
            for a, b in hops:
                if b == node:
                    ready = int(times[a][slot])
                    if (length := int(self._crossing(a, b)[ready % count])) == times[b][slot] - ready:
                        waits.append((length, ready % count, self._table.links[a, b]))
                        node = a
        return waits
