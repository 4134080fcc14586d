"""Alpha-fair bandwidths by other means than the planner's: the region's facets, then Newton's method in 150 digits."""

from decimal import Decimal, localcontext

import numpy as np
from scipy.optimize import linprog
from scipy.spatial import ConvexHull

from fairmesh.interference.model import InterferenceModel
from fairmesh.model.policy import Policy
from fairmesh.planning.groundwork import Groundwork
from fairmesh.planning.modes.exhaustive import Exhaustive


def region(scenario):
    """Return the routers that want anything, their weights, and the rows of `facets @ mbps <= 1`."""
    mesh = Groundwork(InterferenceModel(scenario), Policy(), scenario.free_channels()).mesh
    routers = [router for router in mesh.routers if mesh.demand_mbps[router] > 0]
    modes, count, links = list(Exhaustive().initial_modes(mesh)) if routers else [], len(routers), mesh.link_count
    names, weights = [mesh.node_ids[router] for router in routers], [mesh.weight[router] for router in routers]
    if count < 2:
        return names, weights, None
    # The columns are bandwidths, uplinks, flows each way and time shares.
    nodes, supply = np.eye(len(mesh.node_ids)), np.zeros((links, len(modes)))
    for column, mode in enumerate(modes):
        lanes = np.array(mode) // mesh.channel_count
        np.add.at(supply[:, column], mesh.lane_link[lanes], mesh.lane_mbps[lanes])
    arcs = nodes[:, mesh.link_b] - nodes[:, mesh.link_a]
    balance = np.hstack([nodes[:, routers], -nodes[:, mesh.gateways], arcs, -arcs, np.zeros((len(nodes), len(modes)))])
    capacity = np.hstack([np.zeros((links, count + len(mesh.gateways))), np.eye(links), np.eye(links), -supply])
    limits = np.vstack([capacity, np.arange(balance.shape[1]) >= balance.shape[1] - len(modes)])
    upper = [mesh.demand_mbps[router] for router in routers] + [mesh.uplink_mbps[node] for node in mesh.gateways]
    bounds = [(0, top) for top in upper] + [(0, None)] * (2 * links + len(modes))

    def furthest(direction):
        cost = np.pad(-direction, (0, len(bounds) - count))
        return linprog(cost, limits, [0] * links + [1], balance, np.zeros(len(nodes)), bounds).x[:count]

    points, known = [np.zeros(count), *(axis * furthest(axis) for axis in np.eye(count))], {}
    while True:
        size = len(points)
        facets = {tuple(row.round(8)): row for row in ConvexHull(points, qhull_options="Q12 Qt").equations}
        for key, row in facets.items():
            if key not in known and row[:-1] @ (point := furthest(row[:-1])) + row[-1] > 1e-8:
                points.append(point)
            known[key] = True
        if len(points) == size:
            rows = np.array([row[:-1] / -row[-1] for row in facets.values() if row[-1] < -1e-8])
            return names, weights, np.where(rows > 1e-9, rows, 0.0)
        points = list(np.unique(np.round(points, 12), axis=0))


def alpha_fair(weights, facets, alpha):
    exact = np.vectorize(lambda number: Decimal(float(number)), otypes=[object])
    with localcontext(prec=150):
        rows, weight, power = exact(facets), exact(weights), Decimal(alpha)
        mbps = weight / max(rows @ weight) / 2
        barrier = max(_slopes(weight, mbps, power) * mbps)
        while barrier > min(_slopes(weight, mbps, power) * np.maximum(mbps, Decimal("0.01"))) / 10**10:
            barrier /= 10
            for _ in range(200):
                slopes, scaled = _slopes(weight, mbps, power), rows / (1 - rows @ mbps)[:, None]
                gradient = slopes + barrier * (1 / mbps - scaled.sum(axis=0))
                step = _solve(
                    np.diag(power * slopes / mbps + barrier / mbps**2) + barrier * scaled.T @ scaled, gradient
                )
                reach = max(*(scaled @ step), *(abs(step) / mbps * max(power, 1)))
                mbps = mbps + step * (min(1, Decimal("0.7") / reach) if reach else 0)
                if gradient @ step < barrier / 100:
                    break
        return mbps.astype(float)


def _slopes(weight, mbps, power):
    halves = int(2 * power)  # Whole powers are far quicker.
    assert halves == 2 * power
    return np.sqrt(weight / mbps) ** halves


def _solve(matrix, vector):
    table = np.column_stack([matrix, vector])
    for place in range(len(table)):
        pivot = table[place] / table[place, place]
        table = table - np.outer(table[:, place], pivot)
        table[place] = pivot
    return table[:, -1]
