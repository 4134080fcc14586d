"""Contract tests for allocators, schedulers and mode finders."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from fairmesh.model.plan import Plan
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import FreeChannels, Scenario
from fairmesh.model.view import MeshView, QueueView, RouterView
from fairmesh.planning.modes import ModeFinder
from fairmesh.planning.planner import Planner
from fairmesh.planning.policies.allocators import Allocator, merit_of
from fairmesh.planning.policies.loading import load_plugins, with_plugin
from fairmesh.planning.schedulers.scheduler import Scheduler
from fairmesh.testing.complaints import no_error, require
from fairmesh_agent.common.errors import FairmeshError

_TOLERANCE = 1e-3


def check_allocator(allocator: Allocator | type[Allocator] | str, **settings: Any) -> None:
    """Check that an allocator gives a valid, optimal and repeatable plan on several small meshes.

    Args:
        allocator: The allocator, its class or its installed name.
        **settings: Its settings.

    Raises:
        AssertionError: A check failed.
    """
    policy = _policy("allocator", allocator, settings)
    plugin = load_plugins(policy)[0]
    require(not isinstance(plugin, Scheduler), "its class", "it is a scheduler, so call check_scheduler")
    for case, scenario, free in _cases():
        first, second = (_plan(case, Planner(scenario), policy, free) for _ in range(2))
        require(first.status == "optimal", case, "; ".join([f"the plan is {first.status}, not optimal", *first.notes]))
        require(first.ideal.bandwidth_mbps == second.ideal.bandwidth_mbps, case, "a second call gave other bandwidths")
        _plan(case, Planner(scenario), policy.changed({"mode_finder": "exhaustive", **settings}), free)
        _check_merit(f"{case}, in merit", plugin, scenario, first)


def _check_merit(case: str, allocator: Allocator, scenario: Scenario, plan: Plan) -> None:
    """The planner ranks unfinished frames, which may starve a router, and may pass only the busy routers' levels."""
    nodes = [
        node for node in scenario.nodes if node.id in plan.ideal.bandwidth_mbps and node.id not in plan.unreachable
    ]
    ideal = np.array([plan.ideal.bandwidth_mbps[node.id] for node in nodes])
    weight, wanting = np.array([node.weight for node in nodes]), [node.demand_mbps != 0 for node in nodes]
    merits = []
    for mbps, count in ((ideal, None), (ideal / 2, None), (np.append(ideal[:-1], 0.0), None), (ideal, 1)):
        with no_error(case), np.errstate(all="ignore"):
            merits.append(merit_of(allocator, mbps, (mbps / weight)[wanting][:count]))
    require(len(set(map(len, merits))) == 1, case, "it does not always give as many figures")
    require(not np.isnan(merits[:2]).any(), case, "a figure is NaN")


def check_scheduler(scheduler: Scheduler | type[Scheduler] | str, **settings: Any) -> None:
    """Check that a scheduler gives valid and repeatable plans on several small meshes, both idle and busy.

    Each mesh is planned three times in a row, with the state that the scheduler keeps. Some router must be served.

    Args:
        scheduler: The scheduler, its class or its installed name.
        **settings: Its settings.

    Raises:
        AssertionError: A check failed.
    """
    policy = _policy("allocator", scheduler, settings)
    require(isinstance(load_plugins(policy)[0], Scheduler), "its class", "it is no scheduler, so call check_allocator")
    for case, scenario, free in _cases():
        first, second = (_successive_plans(case, scenario, policy, free) for _ in range(2))
        require(all(plan.status != "time_limit" for plan in first), case, "it runs out of time")
        require(
            [plan.frame for plan in first] == [plan.frame for plan in second], case, "a second run gave other frames"
        )
        is_served = any(mbps > 0 for plan in first for mbps in plan.frame.bandwidth_mbps.values())
        require(is_served, case, "no router gets any bandwidth, even with full queues")


def _successive_plans(case: str, scenario: Scenario, policy: Policy, free: FreeChannels) -> list[Plan]:
    planner = Planner(scenario)
    plans = [_plan(f"{case}, before any traffic", planner, policy, free)]
    routers = [node.id for node in scenario.nodes if not node.gateway]
    for time_s in (1, 2):
        view = MeshView(
            time_s,
            routers={router: RouterView(offered_mbps=2.0, delivered_mbps=1.0) for router in routers},
            queues={router: QueueView(up_mbit=0.1 * place) for place, router in enumerate(routers, 1)},
        )
        with no_error(f"{case}, with traffic"):
            plans.append(planner.plan(policy, free, plans[-1], view=view))
    return plans


def check_mode_finder(finder: ModeFinder | type[ModeFinder] | str, **settings: Any) -> None:
    """Check that a finder's modes are valid, even after channels and nodes go, and that its proofs are true.

    Args:
        finder: The mode finder, its class or its installed name.
        **settings: Its settings.

    Raises:
        AssertionError: A check failed.
    """
    policy = _policy("mode_finder", finder, settings).changed({"allocator": "mmba", **settings})
    planners: dict[str, Planner] = {}
    for case, scenario, free in _cases():
        plan = _plan(case, planners.setdefault(scenario.name, Planner(scenario)), policy, free)
        best = _plan(case, Planner(scenario), Policy(allocator="mmba", mode_finder="exhaustive", slots=20), free)
        level, best_level = _level(scenario, plan), _level(scenario, best)
        lower_limit = best_level * (1 - _TOLERANCE)
        require(level > 0 or best_level == 0, case, "its modes leave a reachable router with nothing")
        require(
            plan.status != "optimal" or level >= lower_limit, case, f"it calls {level:g} optimal, not {best_level:g}"
        )
        bound = math.inf if plan.bound_mbps is None else plan.bound_mbps
        require(bound >= lower_limit, case, f"its ceiling of {bound:g} is below the optimum of {best_level:g}")


def _policy(field: str, plugin: object, settings: dict[str, Any]) -> Policy:
    policy = Policy(slots=20)
    policy, name = (policy, plugin) if isinstance(plugin, str) else with_plugin(policy, plugin)
    policy = policy.changed({field: name, **settings})
    try:
        load_plugins(policy)
    except FairmeshError as error:
        raise AssertionError(str(error)) from error
    return policy


def _plan(case: str, planner: Planner, policy: Policy, free: FreeChannels) -> Plan:
    """The planner verifies each plan."""
    with no_error(case):
        return planner.plan(policy, free)


def _level(scenario: Scenario, plan: Plan) -> float:
    mbps = plan.ideal.bandwidth_mbps
    wanting = [node for node in scenario.nodes if node.id in mbps and node.demand_mbps != 0]
    return min((mbps[node.id] / node.weight for node in wanting), default=0.0)


def _cases() -> Iterator[tuple[str, Scenario, FreeChannels]]:
    ring = _mesh("a ring with two gateways", "Ga ab bH Hc cd dG", 2, G={"uplink_mbps": 8})
    limits = {"a": {"demand_mbps": 0}, "b": {"weight": 2}, "d": {"demand_mbps": 1}}
    for scenario in (
        _mesh("a single link", "Ga", 1),
        _mesh("a chain", "Ga ab bc cd", 1),
        _mesh("a tree with weights and demands", "Ga ab Gc cd", 2, **limits),
        _mesh("a mesh with an island", "Ga bc", 1),
        ring,
    ):
        yield scenario.name, scenario, scenario.free_channels()
    free = dict(ring.free_channels())
    yield f"{ring.name}, after a channel was taken", ring, free | {"a": frozenset([2]), "G": frozenset([2])}
    yield f"{ring.name}, after a node was lost", ring, {node: free[node] for node in free if node != "c"}


def _mesh(name: str, links: str, channel_count: int, **fields: dict[str, Any]) -> Scenario:
    """Each letter is a node, and capitals are gateways."""
    ids = dict.fromkeys(links.replace(" ", ""))
    return Scenario.model_validate(
        {
            "name": name,
            "channels": [{"id": number + 1, "capacity_mbps": 12 * (number + 1)} for number in range(channel_count)],
            "nodes": [{"id": node, "gateway": node.isupper(), **fields.get(node, {})} for node in ids],
            "links": [{"a": link[0], "b": link[1]} for link in links.split()],
        }
    )
