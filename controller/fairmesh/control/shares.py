"""A plan, cut into each node's own share of it."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from fairmesh.model.plan import Plan
from fairmesh_agent.messages import Assignment, Grid, Hop


class Share(NamedTuple):
    epoch: int
    grid: Grid
    cells: tuple[Assignment, ...] = ()
    forwarding: tuple[Hop, ...] = ()

    def split(self, grid: Grid, cells: Iterable[Assignment]) -> tuple[list[Assignment], list[Assignment]]:
        """The given cells that this share has too, and the rest. Which radio serves one makes no odds on the air."""
        own = {(cell.slot, cell.channel, cell.peer) for cell in self.cells} if grid == self.grid else set()
        common: list[Assignment] = []
        rest: list[Assignment] = []
        for cell in cells:
            (common if (cell.slot, cell.channel, cell.peer) in own else rest).append(cell)
        return common, rest


def share_out(plan: Plan, epoch: int, nodes: Iterable[str]) -> dict[str, Share]:
    cells: defaultdict[str, list[Assignment]] = defaultdict(list)
    for slot, slot_cells in enumerate(plan.frame.slots):
        for cell in slot_cells:
            cells[cell.a].append(Assignment(slot, cell.radio_a, cell.channel, cell.b))
            cells[cell.b].append(Assignment(slot, cell.radio_b, cell.channel, cell.a))
    mbps: defaultdict[str, defaultdict[tuple[str, str], float]] = defaultdict(lambda: defaultdict(float))
    for origin, routes in plan.routes.items():
        for route in routes:
            for node, peer in zip(route.path, route.path[1:], strict=False):
                mbps[node][origin, peer] += max(route.mbps, 0.0)
    grid = Grid(plan.frame.slot_us, plan.frame.guard_us, len(plan.frame.slots))
    return {
        node: Share(epoch, grid, tuple(cells[node]), tuple(Hop(*key, rate) for key, rate in mbps[node].items()))
        for node in nodes
    }
