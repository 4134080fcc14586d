"""The base class of schedulers, and how a scheduler's cells become a plan."""

from abc import abstractmethod
from collections import Counter

from fairmesh.model.plan import Plan, Status
from fairmesh.model.policy import Policy
from fairmesh.planning.deadline import OutOfTime
from fairmesh.planning.draft import ideal_along, timed_frame
from fairmesh.planning.frames.layout import lay_out_in_order
from fairmesh.planning.policies.allocators import Allocator
from fairmesh.planning.policies.problem import AllocationProblem
from fairmesh.planning.schedulers.problem import SchedulingProblem
from fairmesh.planning.schedulers.routing import Routes, fairest_routes, rate_routes
from fairmesh_agent.common.errors import FairmeshError
from fairmesh_agent.common.text import listed

_MAX_NAMES = 8


class Scheduler(Allocator):
    """Base class of policies that give the schedule itself. One is named and set like any other allocator."""

    @abstractmethod
    def schedule(self, problem: SchedulingProblem) -> None:
        """Fill the frame with `problem.add`, and give routes with `problem.route` if they matter.

        Args:
            problem: The empty frame. Each plan takes one call.
        """

    def allocate(self, problem: AllocationProblem) -> None:
        """Raise TypeError, since a scheduler has no linear program.

        Args:
            problem: Not used.
        """
        raise TypeError(f"{type(self).__name__} is a scheduler, and has no linear program")


def run_scheduler(scheduler: Scheduler, problem: SchedulingProblem) -> Plan:
    """If the time runs out, the cells so far are the plan."""
    status: Status = "heuristic"
    try:
        if (returned := scheduler.schedule(problem)) is not None:
            kind = type(returned).__name__
            raise FairmeshError(f"schedule() returned a {kind}; it must add cells with problem.add(), and return None")
    except OutOfTime:
        status = "time_limit"
        if not problem._cells_mbps:
            raise FairmeshError("time_limit_s passed before the scheduler added a cell") from None
    return plan_of(problem, status, _unused_settings(problem._ground.policy, scheduler))


def plan_of(problem: SchedulingProblem, status: Status = "heuristic", notes: tuple[str, ...] = ()) -> Plan:
    """Turn a filled frame into a verified plan."""
    ground, mesh, modes = problem._ground, problem._mesh, problem._modes()

    def routes_at(slot_share: float) -> Routes:
        supply_mbps = {link: mbps * slot_share for link, mbps in problem._cells_mbps.items()}
        return rate_routes(mesh, supply_mbps, problem._routes) if problem._routes else fairest_routes(mesh, supply_mbps)

    routes = routes_at(problem.turn_s / problem.frame_s)
    slots = lay_out_in_order(mesh, modes, ground.previous.frame.working_slots if ground.previous else ())
    frame = timed_frame(routes, ground.timing, ground.probes.added(slots, problem._probe_slots))
    shares = [(count / len(modes), mode) for mode, count in Counter(modes).items() if mode]
    ideal = ideal_along(mesh, routes_at(1 / len(modes)), shares)
    return ground.verified(status, ideal, frame, routes, notes=notes + _notes(problem, routes))


def _unused_settings(policy: Policy, scheduler: Scheduler) -> tuple[str, ...]:
    """These are no error, since they stay in the policy when a scheduler is swapped in and out."""
    fields = {key: getattr(policy, key) for key in ("mode_finder", "solver", "save_energy")}
    unused = {key: value for key, value in fields.items() if value != Policy.model_fields[key].default}
    unused |= {key: value for key, value in policy.settings.items() if key not in type(scheduler).model_fields}
    settings = ", ".join(f"{key}={value}" for key, value in unused.items())
    return (f"{policy.allocator} gives the schedule itself, so it makes no use of {settings}",) if unused else ()


def _notes(problem: SchedulingProblem, routes: Routes) -> tuple[str, ...]:
    mesh = problem._mesh
    wanting = (mesh.node_ids[router] for router in mesh.routers if mesh.demand_mbps[router] > 0)
    if not (starved := [router for router in wanting if not routes[router]]):
        return ()
    lacking = "route with a turn on every hop" if problem._routes else "path of cells to a gateway"
    return (f"the schedule has no {lacking} for {listed(starved, _MAX_NAMES)}",)
