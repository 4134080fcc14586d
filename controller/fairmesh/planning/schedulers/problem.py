"""The empty frame that a scheduler fills, in the ids of nodes and channels."""

import heapq
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from numbers import Integral, Real

from fairmesh.interference.mesh import Mode
from fairmesh.interference.slot import Slot, SlotRules
from fairmesh.model.bitsets import members
from fairmesh.model.policy import MAX_SLOTS
from fairmesh.planning.deadline import Deadline
from fairmesh.planning.groundwork import Groundwork
from fairmesh.planning.policies.context import Observer
from fairmesh.planning.schedulers.routing import Link, RouteRequest, link_of
from fairmesh_agent.common.errors import FairmeshError


class SchedulingProblem(Observer):
    """The empty frame that a scheduler fills with cells. A cell serves both directions, so ends come in any order.

    Attributes:
        routers: The ids of the routers to serve: those that are reachable and have any demand.
        gateways: The ids of the gateways that are up.
        weight: By id, each reachable router's weight.
        demand_mbps: By id, each reachable router's demand in Mb/s, which may be infinite.
        queue_mbit: By id, the size of each reachable router's queues. None means two frames of what the plan gives it.
        links: By their ends in alphabetical order, the usable links, each with its Mb/s on its best channel.
    """

    def __init__(self, ground: Groundwork, deadline: Deadline | None = None) -> None:
        super().__init__(ground.context)
        self._ground, self._deadline = ground, deadline or Deadline()
        mesh, timing = self._mesh, self._timing = ground.mesh, ground.timing
        # Probes get their slots first, so that the scheduler is called only once.
        self._probe_slots = ground.probes.slots_needed(())
        self._rules = SlotRules(mesh)
        self._slots = [Slot(self._rules) for _ in range(timing.working_count - self._probe_slots)]
        self._routes: list[RouteRequest] = []
        names = mesh.node_ids
        self.routers = [names[router] for router in mesh.routers if mesh.demand_mbps[router] > 0]
        self.gateways = [names[gateway] for gateway in mesh.gateways]
        self.weight = {names[router]: mesh.weight[router] for router in mesh.routers}
        self.demand_mbps = {names[router]: mesh.demand_mbps[router] for router in mesh.routers}
        self.queue_mbit = {names[router]: ground.context.scenario.nodes[router].queue_mbit for router in mesh.routers}
        self._link_of = [link_of(names[a], names[b]) for a, b in mesh.lane_ends]
        self._lanes: dict[Link, list[int]] = {}
        alone_mbps = self._rules.alone_mbps
        for lane in sorted(range(mesh.lane_count), key=lambda lane: -alone_mbps[lane]):
            self._lanes.setdefault(self._link_of[lane], []).append(lane)
        self.links = {link: alone_mbps[self._lanes[link][0]] for link in sorted(self._lanes)}
        self._cells_mbps: dict[Link, float] = {}
        """The sum of the rates of each link's cells."""

    @property
    def slots(self) -> range:
        """The numbers of the slots to fill, in the order of time. Quiet slots and those for probes are added later."""
        return range(len(self._slots))

    @property
    def frame_s(self) -> float:
        """The length of the whole frame in seconds."""
        return self._timing.length(len(self._slots) + self._probe_slots) * self._timing.slot_us / 1e6

    @property
    def turn_s(self) -> float:
        """The seconds for which a cell sends: a slot, less its guard and turnaround time."""
        return (self._timing.slot_us - self._timing.guard_us - self._timing.turnaround_us) / 1e6

    def channels(self, a: str, b: str) -> dict[int, float]:
        """Find the channels that a link can use now.

        Args:
            a: The id of one end.
            b: The id of the other end.

        Returns:
            By channel id, fastest first, the link's Mb/s when it is alone there. It is empty if there is no such link.
        """
        ids, alone_mbps = self._mesh.channel_ids, self._rules.alone_mbps
        return {ids[c]: alone_mbps[lane] for lane in self._lanes_of(a, b) for c in self._channels_of[lane]}

    def shortest_paths(self, cost: Callable[[str, str], float] | None = None) -> dict[str, tuple[str, ...]]:
        """Find a tree of cheapest paths. Of equal ones a router takes the fastest.

        Args:
            cost: Gives the cost of a hop from one node to the next, or infinity to bar it. By default each costs 1.

        Returns:
            For each of `routers` that has a path, nearest first, the ids of the nodes from itself to a gateway.

        Raises:
            ValueError: A cost is negative or not a number.
        """
        neighbours: dict[str, list[tuple[str, float]]] = {node: [] for node in self._mesh.node_ids}
        for (a, b), mbps in self.links.items():
            neighbours[a].append((b, mbps))
            neighbours[b].append((a, mbps))
        paths: dict[str, tuple[str, ...]] = {}
        # The third figure counts the routers that already use a path's last link, so that ties spread the load.
        waiting: list[tuple[float, float, int, tuple[str, ...]]] = [(0.0, 0.0, 0, (one,)) for one in self.gateways]
        heapq.heapify(waiting)
        users: dict[tuple[str, ...], int] = {}
        while waiting:
            total, airtime, crowd, path = heapq.heappop(waiting)
            if path[0] in paths:
                continue
            if crowd < (now := users.get(path[-2:], 0)):
                heapq.heappush(waiting, (total, airtime, now, path))
                continue
            paths[path[0]], users[path[-2:]] = path, crowd + 1
            for node, mbps in neighbours[path[0]]:
                if node not in paths and node in self.weight:
                    if not (step := cost(node, path[0]) if cost else 1.0) >= 0:
                        raise ValueError(f"the cost from {node} to {path[0]} is {step}, and must be 0 or more")
                    if step < math.inf:
                        heapq.heappush(waiting, (total + step, airtime + 1 / mbps, 0, (node, *path)))
        return {node: path for node, path in paths.items() if self.demand_mbps.get(node)}

    def fits(self, slot: int, a: str, b: str) -> dict[int, float]:
        """Find the channels on which a link can join a slot, beside the cells that are there.

        Args:
            slot: One of `slots`.
            a: The id of one end.
            b: The id of the other end.

        Returns:
            By channel id, best first, the Mb/s that the slot would gain. It is empty if the link does not fit. Under
            summed power a cell may slow others, and a channel on which the slot would gain nothing is left out.
        """
        table, ids = self._slot(slot), self._mesh.channel_ids
        gains = {
            ids[channel]: mbps
            for lane in self._lanes_of(a, b)
            if table.has_radios(lane)
            for channel in self._channels_of[lane]
            if (mbps := table.gain_mbps(lane, channel)) and mbps > 0
        }
        return dict(sorted(gains.items(), key=lambda item: -item[1])) if self._mesh.rates else gains

    def add(self, slot: int, a: str, b: str, channel: int | None = None) -> int:
        """Give a link a turn. Its radios, and its rate under summed power, are chosen for it.

        Args:
            slot: One of `slots`.
            a: The id of one end.
            b: The id of the other end.
            channel: The channel's id. By default, the first that `fits` gives.

        Returns:
            The channel's id.

        Raises:
            FairmeshError: The cell breaks a rule. The message names both, and the frame stays as it was.
        """
        table, mesh = self._slot(slot), self._mesh
        if channel is None and (channel := next(iter(self.fits(slot, a, b)), None)) is None:
            rules = {self._broken_rule(table, a, b, one): one for one in reversed(self.channels(a, b))}
            why = "; ".join(f"on channel {one}, {rule}" for rule, one in list(rules.items())[:3])
            raise FairmeshError(f"slot {slot} cannot have {a}-{b} on any channel: {why or 'it is no usable link'}")
        position = mesh.interference.channel_index.get(channel)
        lane = next((lane for lane in self._lanes_of(a, b) if position in self._channels_of[lane]), None)
        if lane is None or position is None or table.gain_mbps(lane, position) is None:
            rule = self._broken_rule(table, a, b, channel)
            raise FairmeshError(f"slot {slot} cannot have {a}-{b} on channel {channel!r}: {rule}")
        for changed, mbps in table.add(lane, position):
            link = self._link_of[changed]
            self._cells_mbps[link] = self._cells_mbps.get(link, 0.0) + mbps
        return channel

    def supply_mbit(self, a: str, b: str) -> float:
        """Return the megabits that a link's cells so far carry in one frame.

        Args:
            a: The id of one end.
            b: The id of the other end.
        """
        self._lanes_of(a, b)
        return self._cells_mbps.get(link_of(a, b), 0.0) * self.turn_s

    def lengthen(self) -> None:
        """Double the frame, for a mesh in which some router would get no turn. The new slots are empty.

        Raises:
            FairmeshError: The frame would be longer than any may be.
        """
        if self._timing.length(2 * (len(self._slots) + self._probe_slots)) > MAX_SLOTS:
            raise FairmeshError(f"a frame cannot be lengthened beyond {MAX_SLOTS} slots")
        self._slots += [Slot(self._rules) for _ in self.slots]
        self._probe_slots *= 2

    def route(self, path: Sequence[str], mbps: float | None = None, weight: float | None = None) -> None:
        """Send a router's traffic along a path. A router may have several.

        If a scheduler gives any route, only those are used. If it gives none, the fairest over its cells are found.

        Args:
            path: The ids of the nodes from the router to a gateway.
            mbps: The rate to promise. Routes without one share what the cells have left, max-min fairly.
            weight: The route's weight in that sharing. By default, the router's.

        Raises:
            FairmeshError: It is no such path, it makes a loop with the router's others, or a figure is out of range.
        """
        path = tuple(path)
        if fault := self._route_fault(path, mbps, weight):
            raise FairmeshError(f"the route {' > '.join(map(str, path))} is refused: {fault}")
        weight = self.weight[path[0]] if weight is None else weight
        self._routes.append(RouteRequest(path, None if mbps is None else float(mbps), float(weight)))

    def _route_fault(self, path: tuple[str, ...], mbps: float | None, weight: float | None) -> str | None:
        mesh = self._mesh
        if not path or path[0] not in self.weight or path[-1] not in self.gateways:
            return "it must lead from a reachable router to a gateway that is up"
        for a, b in pairwise(path):
            if not self._lanes_of(a, b):
                return f"{a}-{b} is no usable link"
            if mesh.uplink_mbps[mesh.interference.index[a]] == math.inf:
                return f"it must end at {a}, a gateway that takes in all that reaches it"
        if mbps is not None and weight is not None:
            return "it takes mbps or weight, and not both"
        if mbps is not None and not (isinstance(mbps, Real) and 0 <= mbps < math.inf):
            return f"mbps is {mbps!r}, and must be finite and 0 or more"
        if weight is not None and not (isinstance(weight, Real) and 0 < weight < math.inf):
            return f"weight is {weight!r}, and must be finite and above 0"
        others = [route.path for route in self._routes if route.path[0] == path[0]]
        if others or len(set(path)) < len(path):
            # Nodes forward by router and not by path, so two simple paths can make a loop together.
            order = TopologicalSorter[str]()
            for a, b in (hop for one in (*others, path) for hop in pairwise(one)):
                order.add(b, a)
            try:
                order.prepare()
            except CycleError as error:
                return f"the traffic of {path[0]} could go round {' > '.join(error.args[1])}"
        return None

    @cached_property
    def _channels_of(self) -> list[list[int]]:
        listed = {channels: list(members(channels)) for channels in set(self._mesh.lane_channels)}
        return [listed[channels] for channels in self._mesh.lane_channels]

    def _lanes_of(self, a: str, b: str) -> Sequence[int]:
        if lanes := self._lanes.get((a, b)) or self._lanes.get((b, a)):
            return lanes
        for end in (a, b):
            if end not in self._mesh.interference.index:
                raise FairmeshError(f"{a}-{b} is no link: there is no node {end!r}")
        return ()

    def _slot(self, slot: int) -> Slot:
        self._deadline.check()
        if not ((type(slot) is int or isinstance(slot, Integral)) and 0 <= slot < len(self._slots)):
            raise FairmeshError(f"there is no slot {slot!r}: the slots to fill are 0 to {len(self._slots) - 1}")
        return self._slots[slot]

    def _broken_rule(self, table: Slot, a: str, b: str, channel: int) -> str:
        mesh, model = self._mesh, self._mesh.interference
        if (position := model.channel_index.get(channel)) is None:
            return "there is no such channel"
        if (pair := mesh.numbered(a, b, channel)) is not None:
            return table.broken_rule(pair // mesh.channel_count, position)
        for end in (a, b):
            if not mesh.free[model.index[end]] >> position & 1:
                return f"that channel is not free at {end}"
        if a == b or not model.capacity_mbps(a, b, channel):
            return "there is no such link"
        return "the link is of no use there: its radios cannot tune to it, it loses too much, or it serves no router"

    def _modes(self) -> list[Mode]:
        count = self._mesh.channel_count
        return [
            tuple(sorted(lane * count + channel for channel, lanes in slot.lanes.items() for lane in lanes))
            for slot in self._slots
        ]
