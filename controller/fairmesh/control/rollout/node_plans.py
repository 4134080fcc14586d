"""Cuts a plan into each node's part: its cells, and its routing, which is computed only for agents that forward.

Sets of slots are bit sets, so the work grows with the number of links and not of cells.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, partial
from ipaddress import IPv4Network
from itertools import pairwise
from typing import NamedTuple, cast

from fairmesh.interference.model import InterferenceModel
from fairmesh.model.addresses import addresses, backbone_endpoint
from fairmesh.model.bitsets import bitset, members
from fairmesh.model.plan import Cell, Plan, Route
from fairmesh.model.scenario import Scenario
from fairmesh_agent.protocol.messages import (
    Backbone,
    Band,
    Grid,
    Hop,
    Neighbour,
    NextHop,
    Rate,
    Routing,
    Split,
    Turns,
    to_words,
)

_MIN_HOLD_S = 0.5
_SPARE_HOPS = 4
_NextHops = defaultdict[str, defaultdict[tuple[str, str], float]]

CellEnd = tuple[int, str, float | None]
"""A channel, a peer, and the rate on the air if the scenario sums power. At another rate it is another cell."""
Cells = Mapping[CellEnd, int]
"""One node's ends of cells, each with a bit set of slots. No entry is 0."""


class NodePlan(NamedTuple):
    epoch: int
    grid: Grid
    cells: Cells
    radios: tuple[tuple[int, CellEnd, int], ...] = ()
    """Radio, end and slots, for at least all of `cells`. Radios do not affect interference."""
    forwarding: tuple[Hop, ...] = ()
    routing: Callable[[], Routing] | None = None
    quiet: tuple[int, ...] | None = None
    """The frame's quiet slots, as they are sent."""
    model: InterferenceModel | None = None
    """The interference model of the scenario that the plan was made for."""

    @property
    def cell_count(self) -> int:
        return sum(slots.bit_count() for slots in self.cells.values())

    def lacks(self, grid: Grid, cells: Cells) -> Cells:
        """Those of the given cells that this share does not have."""
        return without(cells, self.cells) if grid == self.grid else cells

    def turns(self) -> tuple[Turns, ...]:
        """As they are sent: where there is no rate, its field is left out."""
        turns = [
            Turns(radio, channel, peer, to_words(granted), mbps)
            for radio, (channel, peer, mbps), slots in self.radios
            if (granted := slots & self.cells.get((channel, peer, mbps), 0))
        ]
        return tuple(one if one.mbps else cast(Turns, one[:-1]) for one in turns)


def bands_of(scenario: Scenario) -> tuple[Band, ...] | None:
    """The frequency band of each channel that has one."""
    return tuple(channel.band for channel in scenario.channels if channel.band) or None


def without(cells: Cells, others: Cells) -> Cells:
    return {key: rest for key, slots in cells.items() if (rest := slots & ~others.get(key, 0))}


def node_plans(
    plan: Plan, epoch: int, interference: InterferenceModel, mesh: Scenario | None = None
) -> dict[str, NodePlan]:
    """`mesh` has the radios that the plan was made for, where they are not the scenario's."""
    slots_of: defaultdict[Cell, int] = defaultdict(int)
    for number, slot in enumerate(plan.frame.slots):
        bit = 1 << number
        for cell in slot:
            slots_of[cell] |= bit
    cells: defaultdict[str, dict[CellEnd, int]] = defaultdict(dict)
    radios: defaultdict[str, dict[tuple[int, CellEnd], int]] = defaultdict(dict)
    for cell, slots in slots_of.items():
        for node, radio, peer in ((cell.a, cell.radio_a, cell.b), (cell.b, cell.radio_b, cell.a)):
            end = cell.channel, peer, cell.mbps
            cells[node][end] = cells[node].get(end, 0) | slots
            radios[node][radio, end] = radios[node].get((radio, end), 0) | slots
    mbps: defaultdict[str, defaultdict[tuple[str, str], float]] = defaultdict(lambda: defaultdict(float))
    for origin, routes in plan.routes.items():
        for route in routes:
            for node, peer in pairwise(route.path):
                mbps[node][origin, peer] += max(route.mbps, 0.0)
    grid = Grid(plan.frame.slot_us, plan.frame.guard_us, len(plan.frame.slots))
    routing = PlanRouting(
        plan.routes, grid, interference, _rates_mbps(slots_of, interference, mesh or interference.scenario)
    )
    quiet = to_words(bitset(plan.frame.quiet)) or None
    return {
        node: NodePlan(
            epoch,
            grid,
            cells[node],
            tuple([(*key, slots) for key, slots in radios[node].items()]),
            tuple([Hop(*key, rate) for key, rate in mbps[node].items()]),
            partial(routing.of, node, cells[node]),
            quiet,
            interference,
        )
        for node in interference.index
    }


def _rates_mbps(cells: Iterable[Cell], model: InterferenceModel, mesh: Scenario) -> dict[tuple[str, str, int], float]:
    """By node, peer and channel: the rate of the link's slowest cell."""
    nodes = {node.id: node for node in mesh.nodes}
    rates: dict[tuple[str, str, int], float] = {}
    for cell in cells:
        (a, b, channel), mbps = cell[:3], model.cell_mbps(cell, nodes)
        rates[a, b, channel] = rates[b, a, channel] = min(mbps, rates.get((a, b, channel), mbps))
    return rates


class PlanRouting:
    def __init__(
        self,
        routes: Mapping[str, tuple[Route, ...]],
        grid: Grid,
        interference: InterferenceModel,
        rates_mbps: Mapping[tuple[str, str, int], float],
    ) -> None:
        self._rates_mbps = rates_mbps
        self._routes = routes
        self._grid = grid
        self._interference = interference

    def of(self, node: str, cells: Cells) -> Routing:
        """`cells` are all that the plan has for the node."""
        scenario = self._interference.scenario
        own = scenario.nodes[self._interference.index[node]]
        gateway = own.gateway
        up, down = self._next_hops
        return Routing(
            address=self._addresses[node],
            prefix_bits=IPv4Network(scenario.mesh_network).prefixlen,
            gateway=gateway,
            hop_limit=self._hop_limit,
            neighbours=self._neighbours(node, cells),
            up=self._addressed(up[node]),
            down=self._addressed(down[node]),
            entries=self._entries if gateway else (),
            backbone=self._backbone if gateway else (),
            splits=tuple(split for router, split in self._splits.items() if gateway or router == node),
            queue_bytes=round(own.queue_mbit * 1e6 / 8) if own.queue_mbit else None,
        )

    @cached_property
    def _addresses(self) -> dict[str, int]:
        return {node: int(address) for node, address in addresses(self._interference.scenario).items()}

    @cached_property
    def _hop_limit(self) -> int:
        """Between two routers, a packet goes up one route and down another."""
        longest = max((len(route.path) for routes in self._routes.values() for route in routes), default=0)
        return min(2 * longest + _SPARE_HOPS, 255)

    @cached_property
    def _next_hops(self) -> tuple[_NextHops, _NextHops]:
        up: _NextHops = defaultdict(lambda: defaultdict(float))
        down: _NextHops = defaultdict(lambda: defaultdict(float))
        for router, routes in self._routes.items():
            for path, mbps in routes:
                up[path[-1]][router, path[-1]] += mbps
                for lower, upper in pairwise(path):
                    up[lower][router, upper] += mbps
                    down[upper][router, lower] += mbps
        return up, down

    @cached_property
    def _entries(self) -> tuple[NextHop, ...]:
        exits = {hop: mbps for node, hops in self._next_hops[0].items() for hop, mbps in hops.items() if hop[1] == node}
        return self._addressed(exits)

    @cached_property
    def _backbone(self) -> tuple[Backbone, ...]:
        nodes = self._interference.scenario.nodes
        return tuple(Backbone(self._addresses[n.id], *backbone_endpoint(n.backbone)) for n in nodes if n.backbone)

    @cached_property
    def _splits(self) -> dict[str, Split]:
        """Routes to several gateways meet at the first of them, unless that could overfill its uplink."""
        interference, splits = self._interference, {}
        for router, routes in self._routes.items():
            if len(routes) > 1:
                ends = [
                    interference.scenario.nodes[n] for n in sorted({interference.index[path[-1]] for path, _ in routes})
                ]
                meet = len(ends) == 1 or all(end.backbone and not end.uplink_mbps for end in ends)
                splits[router] = Split(self._addresses[router], self._addresses[ends[0].id] if meet else None)
        return splits

    def _addressed(self, hops: Mapping[tuple[str, str], float]) -> tuple[NextHop, ...]:
        address = self._addresses
        return tuple(NextHop(address[router], address[via], max(mbps, 0.0)) for (router, via), mbps in hops.items())

    def _neighbours(self, node: str, cells: Cells) -> tuple[Neighbour, ...]:
        rates = defaultdict[str, dict[int, Rate]](dict)
        slot_mbps = defaultdict[str, list[float]](lambda: [0.0] * self._grid.frame_slots)
        for (channel, peer, own_mbps), slots in cells.items():
            slowest_mbps = self._rates_mbps[node, peer, channel]
            rates[peer][channel] = Rate(channel, slowest_mbps)
            for slot in members(slots):
                slot_mbps[peer][slot] += own_mbps or slowest_mbps
        lag_s = {peer: _lag_slots(mbps) * self._grid.slot_us / 1e6 for peer, mbps in slot_mbps.items()}
        # A packet may come early in the most uneven link's burst, and then meet this link's longest pause.
        worst_s = max(lag_s.values(), default=0.0)
        return tuple(
            Neighbour(peer, self._addresses[peer], max(_MIN_HOLD_S, 2 * (lag_s[peer] + worst_s)), (*its.values(),))
            for peer, its in rates.items()
        )


def _lag_slots(slot_mbps: list[float]) -> float:
    """The longest time, in slots, that a steady flow at the link's mean rate waits for the link's turns."""
    mean_mbps = sum(slot_mbps) / len(slot_mbps) or 1.0
    ahead = low = high = 0.0
    for mbps in slot_mbps:
        ahead += mbps / mean_mbps - 1
        low, high = min(low, ahead), max(high, ahead)
    return high - low + 1
