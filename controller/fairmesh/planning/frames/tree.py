"""A quick, fair frame with no solver: every router sends along its fastest path to a gateway."""

import heapq
import math

import numpy as np

from fairmesh.interference.mesh import Floats, Mesh, Mode
from fairmesh.interference.power_table import PowerTable
from fairmesh.interference.slot_table import SlotTable
from fairmesh.model.policy import MAX_SLOTS
from fairmesh.planning import tuning
from fairmesh.planning.frames.builder import RawFrame
from fairmesh.planning.frames.packing import first_fit
from fairmesh.planning.programs.traffic import Traffic
from fairmesh_agent.common.errors import FairmeshError

_Branch = tuple[int, int, int]
"""A router, its next hop, and the lane between them."""


def doubled_slot_count(slot_count: int) -> int:
    if slot_count >= MAX_SLOTS:
        raise FairmeshError(f"even a frame of {MAX_SLOTS} slots is too short to give every router a turn")
    return min(2 * slot_count, MAX_SLOTS)


def tree_frame(mesh: Mesh, slot_count: int) -> RawFrame:
    """The frame is lengthened only if a router would otherwise get no turn."""
    branches = _fastest_paths(mesh)
    sourced = np.where(np.array(mesh.demand_mbps) > 0, mesh.weight, 0.0)
    sourced[mesh.gateways] = 0.0
    carried = _carried(branches, sourced)
    branches = [branch for branch in branches if carried[branch[0]]]
    routers, _, lanes = map(list, zip(*branches, strict=True))
    airtime = carried[routers] / mesh.lane_mbps[lanes]
    modes, given = (_fill_by_power if mesh.rates else _fill)(mesh, lanes, airtime, slot_count)

    level = [mesh.uplink_mbps[n] / carried[n] if carried[n] else math.inf for n in range(len(sourced))]
    for (router, parent, _), reachable in zip(branches, given / airtime, strict=True):
        level[router] = min(level[parent], reachable)
    mbps = np.zeros(len(sourced))
    mbps[routers] = np.minimum(np.array(level)[routers] * sourced[routers], np.array(mesh.demand_mbps)[routers])
    flow_mbps = np.zeros(mesh.link_count)
    flow_mbps[mesh.lane_link[lanes]] = _carried(branches, mbps)[routers] * np.where(
        mesh.lane_a[lanes] == routers, 1, -1
    )
    return RawFrame(modes, Traffic(mbps[mesh.routers], flow_mbps))


def _fill(mesh: Mesh, lanes: list[int], airtime: Floats, slot_count: int) -> tuple[list[Mode], Floats]:
    """Give the lanes slots in proportion to `airtime`. Return the slots, and each lane's share of them."""
    while True:
        table = SlotTable(mesh, slot_count)
        table.enrol(lanes)
        first_fit(table, np.ones(len(lanes), np.intp))
        if table.counts().all():
            break
        slot_count = doubled_slot_count(slot_count)

    # At this load a lane has room even if no two lanes that conflict with it share a slot.
    at_groups = np.bincount(table.ends.ravel(), np.repeat(airtime, 2), len(mesh.radio_groups)) / mesh.group_radios
    crowding = np.array([airtime[conflicts].sum() for conflicts in table.conflicts]) / table.allowed.sum(axis=1)
    busiest = np.maximum(at_groups[table.ends].max(axis=1), crowding)
    for load in (busiest.max(), busiest):
        first_fit(table, np.maximum(table.counts(), airtime / load * slot_count).astype(np.intp))
    return table.modes(), table.counts() / slot_count


def _fill_by_power(mesh: Mesh, lanes: list[int], airtime: Floats, slot_count: int) -> tuple[list[Mode], Floats]:
    rates = mesh.rates
    assert rates
    # A lane counts on the rate that it keeps if the others are as loud as the noise, or else on its slowest.
    every = np.arange(rates.nothing + 1)
    slowest_mbps = np.where(rates.supply_mbps > 0, rates.supply_mbps, rates.supply_mbps[:, -1:]).min(axis=1)
    floor_mbps = np.maximum(rates.supplied_mbps(every, np.full(2, rates.noise_mw)), slowest_mbps)
    while True:
        table = PowerTable(mesh, slot_count)
        for lane in lanes:
            table.fit(lane, 1, floor_mbps)
        if table.airtime()[lanes].all():
            break
        slot_count = doubled_slot_count(slot_count)

    # This load fits even if no two lanes share a slot. It grows until some lane finds no room.
    cells = airtime * mesh.lane_mbps[lanes] / floor_mbps[lanes]
    cells *= slot_count / cells.sum()
    has_room = True
    while has_room:
        counts = np.bincount(table.lanes.ravel())[lanes]
        for lane, missing in zip(lanes, np.floor(cells) - counts, strict=True):
            if missing > 0:
                table.fit(lane, int(missing), floor_mbps)
        has_room = bool((np.bincount(table.lanes.ravel())[lanes] >= np.floor(cells)).all())
        cells *= tuning.TREE_LOAD_GROWTH
    return table.modes(), table.airtime()[lanes]


def _carried(branches: list[_Branch], sourced: Floats) -> Floats:
    carried = sourced.copy()
    for router, parent, _ in reversed(branches):
        carried[parent] += carried[router]
    return carried


def _fastest_paths(mesh: Mesh) -> list[_Branch]:
    """Find the paths of least airtime to a gateway, nearest routers first. A next hop costs more for each child."""
    onward: list[list[tuple[int, int, float]]] = [[] for _ in mesh.radios]
    fastest_first = np.lexsort((-mesh.lane_mbps, mesh.lane_link))
    for lane in fastest_first[np.unique(mesh.lane_link[fastest_first], return_index=True)[1]].tolist():
        a, b = mesh.lane_ends[lane]
        cost = 1 / float(mesh.lane_mbps[lane])
        onward[a].append((b, lane, cost))
        onward[b].append((a, lane, cost))
    waiting = [(0.0, 0, gateway, -1, -1) for gateway in mesh.gateways]
    children = [0] * len(onward)
    reached: set[int] = set()
    branches = []
    while waiting:
        cost, siblings, node, parent, lane = heapq.heappop(waiting)
        if node in reached:
            continue
        if parent >= 0:
            if siblings < children[parent]:
                penalty = 0.1 * (children[parent] - siblings) / float(mesh.lane_mbps[lane])
                heapq.heappush(waiting, (cost + penalty, children[parent], node, parent, lane))
                continue
            children[parent] += 1
            branches.append((node, parent, lane))
        reached.add(node)
        for other, lane, step in onward[node]:
            if other not in reached:
                heapq.heappush(waiting, (cost + step, 0, other, node, lane))
    return branches
