"""The heaviest mode under given prices, exactly: the step that proves a plan optimal."""

import networkx
import numpy as np

from fairmesh.model.bitsets import members
from fairmesh.model.mesh import Mesh
from fairmesh.planning.finders import Offer, Prices
from fairmesh.planning.lp.solver import Entries, LinearProgram


def heaviest_mode(mesh: Mesh, prices: Prices) -> Offer:
    weight = prices.lane_weight
    lanes = np.flatnonzero(weight > 0).tolist()
    pairs = [(lane, channel) for lane in lanes for channel in members(mesh.lane_channels[lane])]
    column = {pair: n for n, pair in enumerate(pairs)}
    scale = 1000 / weight.max()
    lp = LinearProgram(prices.solver)
    columns = lp.add_columns(np.ones(len(pairs)), gain=[weight[lane] * scale for lane, _ in pairs])
    lp.make_integer(columns)
    lp.set_option("mip_rel_gap", 1e-8)
    rows, limits = [], []
    at = {}
    for n, (lane, _) in enumerate(pairs):
        for end in mesh.lane_ends[lane]:
            at.setdefault(end, []).append(n)
    for node, cols in at.items():
        rows.append(cols)
        limits.append(mesh.radios[node])
    for kind, spec in enumerate(mesh.topology.kinds):
        own = [lane for lane in lanes if mesh.lane_kind[lane] == kind]
        if not own:
            continue
        nodes = {e for lane in own for e in mesh.lane_ends[lane]}
        graph = networkx.Graph(
            [(u, v) for u in nodes for v in members(spec.hearing[u]) if v in nodes and u < v]
            + [mesh.lane_ends[l] for l in own]
        )
        for clique in networkx.find_cliques(graph):
            inside = set(clique)
            touching = [lane for lane in own if inside.intersection(mesh.lane_ends[lane])]
            for channel in members(spec.channels):
                rows.append([column[lane, channel] for lane in touching if (lane, channel) in column])
                limits.append(1)
    lp.add_rows(np.full(len(rows), -np.inf), limits, Entries.of([(r, [1.0] * len(r)) for r in rows]))
    solution = lp.solve(prices.deadline)
    mode = tuple(lane * mesh.channel_count + channel for (lane, channel), v in zip(pairs, solution.values) if v > 0.5)
    return Offer([mode] if solution.objective / scale > prices.time_price else [], solution.ceiling / scale)
