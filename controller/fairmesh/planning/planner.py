"""From a scenario, its free channels and a policy to a verified plan."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fairmesh.model.mesh import Mesh
from fairmesh.model.plan import Frame, Ideal, Plan, TimeShare
from fairmesh.model.policy import MAX_SLOTS, Policy
from fairmesh.model.scenario import FreeChannels, Scenario
from fairmesh.model.topology import Topology
from fairmesh.planning.deadline import Deadline
from fairmesh.planning.frames.builder import build_frame
from fairmesh.planning.loading import load_plugins
from fairmesh.planning.lp.cliques import Cliques
from fairmesh.planning.lp.modes import ModeProgram
from fairmesh.planning.lp.traffic import Answer, Statement
from fairmesh.planning.problem import AllocationProblem
from fairmesh.planning.routes import flows_along, flows_of, routes_of
from fairmesh.planning.verify import plan_faults
from fairmesh_agent.errors import FairmeshError


class Progress(NamedTuple):
    stage: str
    elapsed_s: float
    gap: float | None


def check_policy(policy: Policy) -> None:
    """Raises InputError for an unknown plugin, setting or solver."""
    load_plugins(policy)


class Planner:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._topology = Topology(scenario)

    def plan(
        self,
        policy: Policy,
        free: FreeChannels,
        previous: Plan | None = None,
        on_progress: Callable[[Progress], None] | None = None,
        on_plan: Callable[[Plan], None] | None = None,
    ) -> Plan:
        allocator, finder = load_plugins(policy)
        started_s = time.perf_counter()
        deadline = Deadline()
        mesh = Mesh(self._topology, free)
        names = [mesh.node_ids[router] for router in mesh.routers]
        unreachable = tuple(mesh.node_ids[node] for node in mesh.unreachable)
        if not any(mesh.demand_mbps[router] for router in mesh.routers):
            nothing = dict.fromkeys(names, 0.0)
            frame = Frame(nothing, (), policy.slot_us, policy.guard_us, ((),) * policy.slots)
            return Plan(
                policy.allocator,
                policy.mode_finder,
                "optimal",
                0.0,
                0.0,
                unreachable,
                Ideal(nothing, (), ()),
                frame,
                {},
            )
        program = ModeProgram(mesh, policy.solver)
        program.add_modes(finder.initial_modes(mesh))

        def solve(statement: Statement) -> Answer:
            program.follow(statement)
            program.solve(deadline)
            return program.answer()

        allocator.allocate(AllocationProblem(mesh, solve))
        traffic, schedule = program.traffic(), program.schedule()
        airtime = np.zeros(mesh.lane_count)
        for share, mode in schedule:
            np.add.at(airtime, np.array(mode) // mesh.channel_count, share)
        slot_count = policy.slots
        while True:
            framed = build_frame(
                mesh, traffic.bandwidth_mbps, airtime, slot_count, Cliques(mesh), policy.solver, deadline
            )
            if (
                slot_count >= MAX_SLOTS
                or traffic.bandwidth_mbps.min() < 1e-7
                or framed.traffic.bandwidth_mbps.min() > 1e-7
            ):
                break
            slot_count *= 2
        usable = 1 - policy.guard_us / policy.slot_us
        routes = routes_of(mesh, type(traffic)(*(part * usable for part in framed.traffic)))
        plan = Plan(
            policy.allocator,
            policy.mode_finder,
            "optimal" if finder.complete else "heuristic",
            None,
            time.perf_counter() - started_s,
            unreachable,
            Ideal(
                dict(zip(names, traffic.bandwidth_mbps.tolist(), strict=True)),
                flows_of(mesh, traffic),
                tuple(TimeShare(share, tuple(map(mesh.named, mode))) for share, mode in schedule),
            ),
            Frame(
                {name: sum(route.mbps for route in routes[name]) for name in names},
                flows_along(routes),
                policy.slot_us,
                policy.guard_us,
                framed.slots,
            ),
            routes,
        )
        if faults := plan_faults(self._scenario, plan, free):
            raise FairmeshError(f"the verifier refused the plan: {faults[0]}")
        return plan
