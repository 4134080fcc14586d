"""The heaviest mode under given prices, exactly: the step that proves a plan optimal."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from fairmesh.interference.mesh import Mesh
from fairmesh.model.bitsets import bitset, from_table, members
from fairmesh.planning.deadline import Deadline
from fairmesh.planning.modes import Prices, PricingResult
from fairmesh.planning.programs.solver import Entries, LinearProgram

# The solver's tolerances are absolute, and prices can be tiny.
_HEAVIEST_PAIR = 1000.0


def heaviest_mode(mesh: Mesh, prices: Prices) -> PricingResult:
    """An integer program with one variable for each pair that has a price."""
    lanes = np.flatnonzero(prices.lane_weight > 0).tolist()
    pairs = [(lane, channel) for lane in lanes for channel in members(mesh.lane_channels[lane])]
    column_of = {pair: number for number, pair in enumerate(pairs)}
    at_port = defaultdict(list)
    for column, (lane, _) in enumerate(pairs):
        for end in mesh.lane_ports[lane]:
            at_port[end].append(column)
    limits = {tuple(columns): mesh.port_radios[port] for port, columns in at_port.items()}
    for kind, spec in enumerate(mesh.interference.kinds):
        for clique in _cliques(mesh, [lane for lane in lanes if mesh.lane_kind[lane] == kind], prices.deadline):
            for channel in members(spec.channels):
                columns = tuple(column_of[lane, channel] for lane in clique if (lane, channel) in column_of)
                if len(columns) > 1:
                    limits[columns] = 1
    # Two ports may be the ends of the very same pairs; the one with fewer radios decides.
    for port, at in at_port.items():
        limits[tuple(at)] = min(limits[tuple(at)], mesh.port_radios[port])

    scale = _HEAVIEST_PAIR / prices.lane_weight.max()
    program = LinearProgram(prices.solver)
    gains = prices.lane_weight[[lane for lane, _ in pairs]] * scale
    program.make_integer(program.add_columns(np.ones(len(pairs)), gain=gains))
    entries = Entries.of([(list(columns), [1.0] * len(columns)) for columns in limits])
    program.add_rows(np.full(len(limits), -np.inf), list(limits.values()), entries)
    program.set_option("mip_rel_gap", 1e-8)
    # A clearly heavier mode is all that is needed; only the last call has to prove anything.
    program.set_option("objective_target", -1.002 * prices.time_price * scale)
    solution = program.solve(prices.deadline)
    chosen = [pairs[column] for column in np.flatnonzero(solution.values > 0.5).tolist()]
    mode = tuple(lane * mesh.channel_count + channel for lane, channel in chosen)
    return PricingResult([mode] if solution.objective / scale > prices.time_price else [], solution.ceiling / scale)


def _cliques(mesh: Mesh, lanes: list[int], deadline: Deadline) -> Iterator[list[int]]:
    """Sets of these lanes, all of one kind, that interfere with each other, and that cover every such two."""
    if not lanes:
        return
    rivals = [row & ~(1 << n) for n, row in enumerate(from_table(mesh.rivals_among(lanes)))]
    uncovered = rivals.copy()
    for first in range(len(lanes)):
        while uncovered[first]:
            clique, candidates, wanted = [first], rivals[first], uncovered[first]
            while candidates:
                deadline.check()
                # Prefer a lane that covers something new, and then one that leaves most room to grow.
                choice = max(
                    members(candidates & wanted or candidates), key=lambda n: (rivals[n] & candidates).bit_count()
                )
                clique.append(choice)
                candidates &= rivals[choice]
                wanted |= uncovered[choice]
            inside = bitset(clique)
            for member in clique:
                uncovered[member] &= ~inside
            yield [lanes[n] for n in sorted(clique)]
