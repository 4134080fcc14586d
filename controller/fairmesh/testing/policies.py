"""The contracts of allocators and mode finders, and the meshes that they are tried on."""

import math
from collections.abc import Iterator
from typing import Any

from fairmesh.model.plan import Plan
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import FreeChannels, Scenario
from fairmesh.planning.modes import ModeFinder
from fairmesh.planning.planner import Planner
from fairmesh.planning.policies.allocators import Allocator
from fairmesh.planning.policies.loading import load_plugins, with_plugin
from fairmesh.testing.breach import require
from fairmesh_agent.common.errors import FairmeshError

_TOLERANCE = 1e-3


def check_allocator(allocator: Allocator | type[Allocator] | str, **settings: Any) -> None:
    """It must give a valid plan on each test mesh, proven optimal, and the same one when it is asked again."""
    policy = _policy("allocator", allocator, settings)
    for case, scenario, free in _cases():
        first, second = (_plan(case, Planner(scenario), policy, free) for _ in range(2))
        require(first.status == "optimal", case, f"the plan is {first.status}, not optimal")
        require(first.ideal.bandwidth_mbps == second.ideal.bandwidth_mbps, case, "a second call gave other bandwidths")
        _plan(case, Planner(scenario), policy.changed({"mode_finder": "exhaustive", **settings}), free)


def check_mode_finder(finder: ModeFinder | type[ModeFinder] | str, **settings: Any) -> None:
    """Its modes must be valid, also after channels and nodes have gone, and what it claims to prove must be true."""
    policy = _policy("mode_finder", finder, settings).changed({"allocator": "mmba", **settings})
    planners: dict[str, Planner] = {}
    for case, scenario, free in _cases():
        plan = _plan(case, planners.setdefault(scenario.name, Planner(scenario)), policy, free)
        best = _plan(case, Planner(scenario), Policy(allocator="mmba", mode_finder="exhaustive", slots=20), free)
        level, best_level = _level(scenario, plan), _level(scenario, best)
        least = best_level * (1 - _TOLERANCE)
        require(level > 0 or best_level == 0, case, "its modes leave a reachable router with nothing")
        require(plan.status != "optimal" or level >= least, case, f"it calls {level:g} optimal, not {best_level:g}")
        bound = math.inf if plan.bound_mbps is None else plan.bound_mbps
        require(bound >= least, case, f"its ceiling of {bound:g} is below the optimum of {best_level:g}")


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
    try:
        return planner.plan(policy, free)
    except FairmeshError as error:
        raise AssertionError(f"on {case}: {error}") from error


def _level(scenario: Scenario, plan: Plan) -> float:
    mbps = plan.ideal.bandwidth_mbps
    wanting = [node for node in scenario.nodes if node.id in mbps and node.demand_mbps != 0]
    return min((mbps[node.id] / node.weight for node in wanting), default=0.0)


def _cases() -> Iterator[tuple[str, Scenario, FreeChannels]]:
    ring = _mesh("a ring with two gateways", "Ga ab bH Hc cd dG", 2, G={"uplink_mbps": 8})
    for scenario in (
        _mesh("a single link", "Ga", 1),
        _mesh("a chain", "Ga ab bc cd", 1),
        _mesh(
            "a tree with weights and demands",
            "Ga ab Gc cd",
            2,
            a={"demand_mbps": 0},
            b={"weight": 2},
            d={"demand_mbps": 1},
        ),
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
