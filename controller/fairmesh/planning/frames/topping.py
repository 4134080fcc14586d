"""Hand out a frame's spare airtime step by step, moving no cell that is in use, so that nobody loses."""

from collections.abc import Iterator

import numpy as np

from fairmesh.interference.cliques import Cliques
from fairmesh.interference.mesh import Mesh
from fairmesh.planning.deadline import Deadline
from fairmesh.planning.frames.builder import Framed
from fairmesh.planning.frames.packing import first_fit
from fairmesh.planning.frames.table import SlotTable
from fairmesh.planning.programs.airtime import AIRTIME_COST, AirtimeProgram
from fairmesh.planning.programs.outcome import Floats
from fairmesh.planning.programs.traffic import LpModel

_GROWTH = 0.2
_SLIGHT_AIRTIME_COST = AIRTIME_COST / 10
_WORTHWHILE_GAIN = 0.002
_PATIENCE_ROUNDS = 3


def top_up(
    mesh: Mesh, framed: Framed, exponent: float, cliques: Cliques, solver: str, usable: float, deadline: Deadline
) -> Iterator[Framed]:
    """Ever better frames. A router's next Mb/s is worth its level to the power of `exponent`."""
    slot_count = len(framed.modes)
    table = SlotTable(mesh, slot_count)
    table.load(framed.modes)
    planner = AirtimeProgram(mesh, solver, cliques)
    router = AirtimeProgram(mesh, solver, Cliques(mesh), closed=True)
    for program in (planner, router):
        program.scale_uplinks(1 / usable)
        program.charge_airtime(_SLIGHT_AIRTIME_COST)
    mbps = framed.traffic.bandwidth_mbps
    full = np.zeros(mesh.lane_count, bool)
    idle_rounds = 0
    while idle_rounds < _PATIENCE_ROUNDS:
        step = _next_step(mesh, mbps, exponent, usable)
        planner.follow(step)
        planner.reserve(np.array(table.lanes, np.intp), table.counts() / slot_count)
        planner.close(full)
        planner.solve(deadline, find_cliques=False)
        extra = np.ceil(planner.airtime() * slot_count - 1e-6)
        wanted = table.trim_to(np.rint(table.airtime() * slot_count + extra).astype(np.int64))
        first_fit(table, wanted)
        full[table.lanes] |= table.counts() < wanted

        router.follow(step)
        router.reserve(np.array(table.lanes, np.intp), table.counts() / slot_count)
        router.solve_as_it_stands(deadline)
        traffic = router.traffic()
        table.trim_to(np.ceil(router.airtime_in_use() * slot_count - 1e-6).astype(np.int64))
        gained = traffic.bandwidth_mbps.sum() > mbps.sum() * (1 + _WORTHWHILE_GAIN)
        idle_rounds = 0 if gained else idle_rounds + 1
        mbps = traffic.bandwidth_mbps
        yield Framed(table.modes(), traffic)


def _next_step(mesh: Mesh, mbps: Floats, exponent: float, usable: float) -> LpModel:
    """Everybody keeps what they have, and may grow a little: to the same level, if the worst off matter most."""
    weight = np.array(mesh.weight)[mesh.routers]
    level = mbps / weight
    typical = max(float(level.mean()), 1e-6)
    most = np.maximum(level, typical) * (1 + _GROWTH) if exponent == 0 else level * (1 + _GROWTH)
    upper = np.minimum(most * weight, np.array(mesh.demand_mbps)[mesh.routers] / usable)
    statement = LpModel(list(zip(np.minimum(mbps * (1 - 1e-7), upper).tolist(), upper.tolist(), strict=True)))
    statement.objective = dict(enumerate((np.clip(level / typical, 0.2, 5) ** exponent).tolist()))
    return statement
