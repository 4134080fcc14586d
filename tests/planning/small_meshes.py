"""Meshes small enough to work out by hand or to enumerate, and what must hold on any of them."""

import random
from itertools import combinations

import pytest

from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.planning.planner import Planner
from fairmesh.verify.plans import plan_faults

FAIR_ALLOCATORS = ("mmba", "lmmba", "lmmba-paper")
ALLOCATORS = ("mba", *FAIR_ALLOCATORS)
EXACT_FINDERS = ("exhaustive", "column-generation")
GREEDY_FINDERS = ("greedy-weight", "greedy-hops")


def listed(links, channels=1, radios=1, hears="", **node_fields):
    """`listed("G-a a-b", b={"weight": 2})`: nodes in capitals are gateways, and every channel carries 12 Mb/s."""
    ends = [link.split("-") for link in links.split()]
    names = dict.fromkeys([*(name for pair in ends for name in pair), *node_fields])
    return Scenario(
        channels=[{"id": number, "capacity_mbps": 12} for number in range(1, channels + 1)],
        nodes=[{"id": name, "gateway": name.isupper(), "radios": radios} | node_fields.get(name, {}) for name in names],
        links=[{"a": a, "b": b} for a, b in ends],
        hears=[pair.split("-") for pair in hears.split()],
    )


def verified_plan(scenario, allocator="lmmba", mode_finder="exhaustive", *, planner=None, free=None, **changes):
    free = scenario.free_channels() if free is None else free
    policy = Policy(allocator=allocator, mode_finder=mode_finder).changed(changes)
    plan = (planner or Planner(scenario)).plan(policy, free)
    assert plan_faults(scenario, plan, free) == []
    return plan


def near(expected):
    return pytest.approx(expected, rel=2e-4, abs=2e-4)


def random_scenario(seed):
    """Odd seeds list their links and even ones place their nodes. Either kind may have islands."""
    rng = random.Random(seed)
    channel_ids = range(1, rng.randint(1, 4) + 1)
    kinds = [rng.choice([(11, 300), (36, 200), (54, 120)]) for _ in channel_ids]
    channels = [
        {"id": number, "capacity_mbps": mbps, "range_m": reach_m, "interference_range_m": reach_m * rng.choice([1, 2])}
        for number, (mbps, reach_m) in zip(channel_ids, kinds, strict=True)
    ]
    gateway_count, limited = rng.randint(1, 2), rng.random() < 0.5
    nodes = [
        {"id": f"n{number}", "gateway": number < gateway_count, "radios": rng.randint(1, 3)}
        for number in range(rng.randint(4, 7))
    ]
    for node in nodes:
        if rng.random() < 0.3:
            node["channels"] = rng.sample(channel_ids, rng.randint(1, len(channel_ids)))
        if limited and node["gateway"]:
            node["uplink_mbps"] = rng.choice([None, 2, 15])
        elif limited:
            node |= {"weight": rng.choice([1, 1, 0.5, 3]), "demand_mbps": rng.choice([None, None, None, 0, 0.5, 6])}
    fields = {"channels": channels, "nodes": nodes}
    if seed % 2:
        ends = list(combinations([node["id"] for node in nodes], 2))
        chosen = rng.sample(ends, len(nodes) + rng.randint(-1, 2))
        fields["links"] = [{"a": a, "b": b, "capacity_mbps": rng.choice([None, None, 5, 20])} for a, b in chosen]
        fields["hears"] = rng.sample(ends, rng.randint(0, 2))
    else:
        for node in nodes:
            node |= {"x": rng.randint(0, 600), "y": rng.randint(0, 150)}
        fields["primary_users"] = [{"x": rng.randint(0, 600), "y": 0, "channel": 1, "range_m": 100}]
    return Scenario(**fields)


def levels(scenario, bandwidth_mbps):
    """Bandwidth over weight, of the reachable routers that want any."""
    return [bandwidth_mbps[n.id] / n.weight for n in scenario.nodes if n.id in bandwidth_mbps and n.demand_mbps != 0]


def check_every_policy(scenario, slots):
    planner = Planner(scenario)
    best = {}
    for finder in EXACT_FINDERS + GREEDY_FINDERS:
        plans = {name: verified_plan(scenario, name, finder, planner=planner, slots=slots) for name in ALLOCATORS}
        ideal = {name: plan.ideal.bandwidth_mbps for name, plan in plans.items()}
        total = {name: sum(mbps.values()) for name, mbps in ideal.items()}
        lowest = {name: min(levels(scenario, mbps), default=0) for name, mbps in ideal.items()}
        assert total["mba"] + 1e-4 >= total["mmba"] >= total["lmmba"] - 1e-4, finder
        assert lowest["mmba"] == near(lowest["lmmba"]), finder
        assert ideal["lmmba-paper"] == near(ideal["lmmba"]), finder
        for name in FAIR_ALLOCATORS:
            assert all(level > 0 for level in levels(scenario, plans[name].frame.bandwidth_mbps)), (finder, name)
        best = best or {"total": total, "lowest": lowest["lmmba"], "lmmba": ideal["lmmba"]}
        if finder in EXACT_FINDERS:
            assert {plan.status for plan in plans.values()} == {"optimal"}, finder
            assert total == near(best["total"]), finder
            assert ideal["lmmba"] == near(best["lmmba"]), finder
        else:
            assert total["mba"] <= best["total"]["mba"] + 1e-4, finder
            assert lowest["lmmba"] <= best["lowest"] + 1e-4, finder
        for name, plan in plans.items():
            optimum = best["total"]["mba"] if name == "mba" else best["lowest"]
            assert plan.bound_mbps is None or plan.bound_mbps >= optimum - 1e-4, (finder, name)
