"""The traffic over a timetable, as one flow to the gateways that augmenting paths move from link to link."""

import heapq
import math
from collections import defaultdict
from collections.abc import Collection, Container, Mapping
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

from fairmesh.model.plan import Frame
from fairmesh.planning import tuning
from fairmesh.planning.delay.prices import Prices
from fairmesh.planning.delay.table import NOISE_MBPS, Link
from fairmesh.planning.draft import Arcs, cancel_cycles, take_along

Path = tuple[int, ...]
Paths = dict[int, dict[Path, float]]
"""Each router's paths, with their Mb/s."""


@dataclass(slots=True)
class Terminal:
    """What a node puts into the flow, which is negative at a gateway, and the least that this may fall to."""

    mbps: float = 0.0
    least_mbps: float = 0.0
    planned_mbps: float = 0.0
    """A router's bandwidth before any change."""

    def to_spare_mbps(self, kept_share: float) -> float:
        return self.mbps - max(self.least_mbps, self.planned_mbps * kept_share or -math.inf)


class Flows:
    """A change that returns False is left for the caller to undo."""

    def __init__(self, prices: Prices, frame: Frame, may_fill: bool) -> None:
        self.prices, self.table, self.may_fill = prices, prices.table, may_fill
        mesh = self.table.mesh
        index = mesh.interference.index
        self.terminals = [Terminal(0.0, -mbps) for mbps in mesh.uplink_mbps]
        self.held: Mapping[int, tuple[Path, float]] = {}
        """The routers whose traffic is held to one path."""
        self.version = object()
        """Another object after each change."""
        self.kept_shares: tuple[float, ...] = ()
        """For traffic that finds no other way, routers fall to each of these shares of their bandwidth in turn."""
        self._gateways = set(mesh.gateways)
        for source, target, mbps in frame.flows:
            a, b = index[source], index[target]
            self.table.link(a, b).flow_mbps += mbps if a < b else -mbps
            if a in self._gateways:
                self.terminals[a].mbps += mbps
            if b in self._gateways:
                self.terminals[b].mbps -= mbps
        for router, mbps in frame.bandwidth_mbps.items():
            self.terminals[index[router]] = Terminal(mbps, mbps, mbps)

    def give_up(self, link: Link, detours: bool = True) -> bool:
        """Move all the link's traffic to other links, which may have its cells. Without `detours`, none gets more."""
        return not link.held_mbps and self._divert(link, link.load_mbps, detours)

    def relieve(self, link: Link) -> bool:
        """Find the link the cells that it lacks, or move the traffic that it cannot carry."""
        if not link.load_mbps or self.prices.supply(link):
            return True
        if link.held_mbps and not (link.turns and link.supply_mbps >= link.held_mbps - NOISE_MBPS):
            return False
        return self._divert(link, min(link.load_mbps - link.supply_mbps, abs(link.flow_mbps)))

    def has_sibling(self, link: Link) -> bool:
        """Whether the link's sender also sends over another."""
        source = link.a if link.flow_mbps > 0 else link.b
        return sum(other.flow_from(source) > 0 for other in self.table.at_node[source]) > 1

    def is_thin(self, link: Link) -> bool:
        """Whether the link has few turns, and no room for enough."""
        table = self.table
        if link.turns.bit_count() * tuning.THIN_GAP >= table.count:
            return False
        return (
            not self.may_fill
            or (link.turns | table.room(link, ~link.turns)).bit_count() * tuning.THIN_GAP < table.count
        )

    def hold(self, router: int, path: Path, mbps: float) -> None:
        """Take a router out of the flow, and give it this much on one path, which may overload that."""
        table, own, gateway = self.table, self.terminals[router], self.terminals[path[-1]]
        more_mbps = mbps - (self.held[router][1] if router in self.held else 0.0)
        for link in (table.link(a, b) for a, b in pairwise(path)):
            table.assign(link, "held_mbps", link.held_mbps + more_mbps)
        self._withdraw(router, own.mbps)
        table.assign(own, "mbps", 0.0)
        table.assign(gateway, "least_mbps", gateway.least_mbps + more_mbps)
        table.assign(self, "held", {**self.held, router: (path, mbps)})
        table.assign(self, "version", object())

    def mbps_of(self, router: int) -> float:
        return self.terminals[router].mbps + (self.held[router][1] if router in self.held else 0.0)

    def regain(self, router: int, mbps: float) -> bool:
        """Give the router this much more, at no other's cost. A held router may so get further paths."""
        own, self.kept_shares = self.terminals[router], ()
        self.table.assign(own, "mbps", own.mbps + mbps)
        self.table.assign(self, "version", object())
        return self._send(router, mbps, ())

    def relieve_uplink(self, gateway: int) -> bool:
        terminal = self.terminals[gateway]
        if (excess_mbps := terminal.least_mbps - terminal.mbps) <= NOISE_MBPS:
            return True
        self.table.assign(terminal, "mbps", terminal.least_mbps)
        return terminal.mbps <= 0 and self._send(gateway, excess_mbps, ())

    def _divert(self, link: Link, mbps: float, detours: bool = True) -> bool:
        source, target = (link.a, link.b) if link.flow_mbps > 0 else (link.b, link.a)
        self.table.assign(self, "version", object())
        self._push(link, source, -mbps)
        self._withdraw(target, mbps)
        return self._send(source, mbps, [link], detours)

    def _push(self, link: Link, source: int, mbps: float) -> None:
        flow_mbps = link.flow_mbps + (mbps if source == link.a else -mbps)
        self.table.assign(link, "flow_mbps", flow_mbps if abs(flow_mbps) > NOISE_MBPS else 0.0)
        if not link.load_mbps:
            self.table.clear(link)

    def _withdraw(self, node: int, mbps: float) -> None:
        """Take back this much of the flow from the node to the gateways, from the thinnest links first."""
        waiting = [(node, mbps)]
        while waiting:
            node, mbps = waiting.pop()
            onward = [link for link in self.table.at_node[node] if link.flow_from(node) > 0]
            for link in sorted(onward, key=lambda link: link.load_mbps):
                if (less_mbps := min(mbps, link.flow_from(node))) > NOISE_MBPS:
                    self._push(link, node, -less_mbps)
                    waiting.append((link.a + link.b - node, less_mbps))
                    mbps -= less_mbps
            if node in self._gateways:
                self.table.assign(self.terminals[node], "mbps", self.terminals[node].mbps + mbps)

    def _send(self, node: int, mbps: float, avoided: Collection[Link], detours: bool = True) -> bool:
        """Take traffic from the node to a gateway, or else push it back to routers that can do without it."""
        for share in (1.0, *self.kept_shares)[not detours :]:
            banned = set(avoided)
            while mbps > NOISE_MBPS and len(banned) <= tuning.DETOURS_TRIED * (1 + (share < 1)):
                if not (path := self._augmenting_path(node, mbps, banned, share)):
                    break
                mbps -= self._augment(path, mbps, banned, share)
        return mbps <= NOISE_MBPS

    def _augment(self, path: Path, mbps: float, banned: set[Link], share: float) -> float:
        """Send as much of this along the path as fits, and return that. A link that holds it back is banned."""
        table, end = self.table, self.terminals[path[-1]]
        hops = [(table.link(a, b), a) for a, b in pairwise(path)]
        # Cancelled flow frees cells, so it goes first.
        hops.sort(key=lambda hop: hop[0].flow_from(hop[1]) >= 0)
        cancelled = [-flow_mbps for link, source in hops if (flow_mbps := link.flow_from(source)) < 0]
        unused = [link for link, _ in hops if not link.load_mbps]
        sent_mbps, mark = min(mbps, end.to_spare_mbps(share), *cancelled), len(table.journal)
        for _ in range(len(hops) + 1):
            for link, source in hops:
                self._push(link, source, sent_mbps)
            lacking = (link for link, _ in hops[len(cancelled) :] if link.surplus_mbps < 0 or not link.turns)
            full = next((link for link in lacking if share < 1 or not self.prices.supply(link)), None)
            thin = None if full else next(filter(self.is_thin, unused), None)
            if not (worst := full or thin):
                table.assign(end, "mbps", end.mbps - sent_mbps)
                return sent_mbps
            sent_mbps -= worst.load_mbps - worst.supply_mbps
            table.undo(mark)
            banned.add(worst)
            if thin or sent_mbps <= mbps * tuning.LEAST_DETOUR_SHARE:
                break
        return 0.0

    def _augmenting_path(self, start: int, mbps: float, banned: set[Link], share: float) -> Path:
        """Return the quickest path that seems to have room. With a `share` below 1 it may end at a router."""
        table, slack, hops = self.table, cache(self.prices.slack), self.table.mesh.hops
        waiting: list[tuple[float, float, Path]] = [(0.0, 0.0, (start,))]
        done, sheds = set[int](), share < 1
        while waiting and len(done) < tuning.DETOUR_NODES:
            _, wait, path = heapq.heappop(waiting)
            if (node := path[-1]) in done:
                continue
            done.add(node)
            if (sheds or node in self._gateways) and self.terminals[node].to_spare_mbps(share) > NOISE_MBPS:
                return path
            for other, _ in table.neighbours(node):
                if other in done:
                    continue
                link = table.links.get((node, other))
                if link and link.flow_from(node) < 0:
                    cost = 0.5
                elif link in banned:
                    continue
                else:
                    is_used = bool(link and link.load_mbps)
                    turns, room_mbps = (link.turns.bit_count(), link.surplus_mbps) if link and is_used else (0, 0.0)
                    cells = 0 if sheds else min(slack(node), slack(other))
                    turns = min(turns + cells // 3 * self.may_fill, table.count // 2 + 1)
                    is_thin = turns * tuning.THIN_GAP < table.count
                    if (not cells and room_mbps <= mbps * tuning.LEAST_DETOUR_SHARE + 2 * NOISE_MBPS) or (
                        is_thin and not (turns and is_used)
                    ):
                        continue
                    cost = table.count / turns + tuning.NEW_LINK_WAIT * ((not is_used) + (room_mbps < mbps))
                heapq.heappush(waiting, (wait + cost + (0 if sheds else 2 * hops[other]), wait + cost, (*path, other)))
        return ()

    def paths(self, urgent: Container[int]) -> Paths:
        """Split the flow into paths. Urgent routers and then those furthest out choose first, and take the quickest."""
        table = self.table
        arcs: Arcs = defaultdict(dict)
        wait: dict[tuple[int, int], float] = {}
        for (a, b), link in table.links.items():
            if (mbps := link.flow_from(a)) > 0:
                arcs[a][b], wait[a, b] = mbps, 1 + table.count / link.turns.bit_count()
        intake_mbps = {gateway: -self.terminals[gateway].mbps for gateway in self._gateways}
        quickest, slowest = dict[int, float](), dict[int, float]()
        for node in cancel_cycles(arcs):
            quickest[node] = min((wait[node, n] + quickest[n] for n in arcs[node]), default=0.0)
            slowest[node] = max((wait[node, n] + slowest[n] for n in arcs[node]), default=0.0)
        paths: Paths = {router: {path: mbps} for router, (path, mbps) in self.held.items()}
        for router in sorted(quickest.keys() - self._gateways, key=lambda n: (n not in urgent, -slowest[n], n)):
            left_mbps = self.terminals[router].mbps
            while left_mbps > NOISE_MBPS and arcs[router]:
                path, node, mbps = [router], router, left_mbps
                while intake_mbps.get(node, 0.0) <= NOISE_MBPS and (onward := arcs[node]):
                    if len(onward) == 1:
                        (step,) = onward
                    else:
                        # A hop that takes everything saves the router a second path.
                        step = min(
                            onward,
                            key=lambda n: (
                                (wait[node, n] + slowest[n]) * (1 + tuning.SPLIT_PENALTY * (onward[n] < mbps))
                            ),
                        )
                    path.append(node := step)
                    mbps = min(mbps, onward[step])
                if intake_mbps.get(node, 0.0) > NOISE_MBPS:
                    mbps = min(mbps, intake_mbps[node])
                    intake_mbps[node] -= mbps
                    left_mbps -= mbps
                    own = paths.setdefault(router, {})
                    own[tuple(path)] = own.get(tuple(path), 0.0) + mbps
                    take_along(arcs, path, mbps)
                else:
                    del arcs[path[-2]][node]
        return paths
