"""Planning where powers add up: against brute force and known answers, and with plugins that know nothing of it."""

import json
import math
import random
import runpy
from collections import Counter
from itertools import combinations, product

import numpy as np
import pytest
from scipy.optimize import linprog

from fairmesh.formats import read_scenario
from fairmesh.formats.scenario import scenario_to_dict
from fairmesh.interference.model import InterferenceModel
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Observed, Scenario, with_observed
from fairmesh.model.signals import Signal
from fairmesh.planning import tuning
from fairmesh.planning.explain.levels import explain_plan
from fairmesh.planning.modes import ModeFinder
from fairmesh.planning.planner import Planner
from fairmesh.planning.policies.loading import with_plugin
from fairmesh.verify.plans import plan_faults
from planning.outside_plugins import AllAtOnce, Guarantee, OneAtATime, Priced
from planning.small_meshes import check_every_policy, levels, near, verified_plan

FINDER = "column-generation"
RATES = [{"mbps": 6, "sinr_db": 5}, {"mbps": 24, "sinr_db": 14}, {"mbps": 54, "sinr_db": 23}]


def tiny(seed):
    """Five or six nodes, with a few strong pairs and many faint ones."""
    rng = random.Random(seed)
    ids = [f"n{number}" for number in range(rng.randint(5, 6))]
    channels = [{"id": number, "capacity_mbps": rng.choice([54, 54, 30])} for number in range(rng.randint(1, 3))]
    strong = {(rng.choice(ids[:number]), ids[number]) for number in range(2, len(ids))} | {(ids[1], ids[-1])}
    signals = []
    for a, b in combinations(ids, 2):
        dbm = rng.uniform(-86, -55) if (a, b) in strong else rng.uniform(-105, -86)
        signals += [{"from": a, "to": b, "dbm": dbm}, {"from": b, "to": a, "dbm": dbm + rng.uniform(-2, 2)}]
        if rng.random() < 0.1:
            signals.append({"from": a, "to": b, "dbm": dbm - 9, "channel": 0})
    nodes = [
        {"id": name, "gateway": number < 2, "radios": rng.randint(1, 2), "weight": rng.choice([1, 1, 2])}
        for number, name in enumerate(ids)
    ]
    radio = {"noise_dbm": -95, "rates": RATES, "carrier_sense_dbm": rng.choice([None, -88])}
    return Scenario(channels=channels, nodes=nodes, radio=radio, signals=signals)


def brute_force_level(scenario, routers):
    """The best lowest level, from every choice of links on every channel, straight from the definitions."""
    table = {(one.sender, one.receiver, one.channel): one.dbm for one in scenario.signals}
    radio, nodes = scenario.radio, {node.id: node for node in scenario.nodes}
    links = list(combinations(nodes, 2))

    def dbm(u, v, channel):
        return table.get((u, v, channel.id), table[u, v, None])

    def rate(link, others, channel):
        crossing = [pair for other in others for u in other for v in link for pair in ((u, v), (v, u))]
        if any(u == v or dbm(u, v, channel) >= (radio.carrier_sense_dbm or math.inf) for u, v in crossing):
            return 0
        spare_db = math.inf
        for sender, end in (link, link[::-1]):
            noise = [radio.noise_dbm, *(max(dbm(u, end, channel) for u in other) for other in others)]
            spare_db = min(spare_db, dbm(sender, end, channel) - 10 * math.log10(sum(10 ** (n / 10) for n in noise)))
        met = [one.mbps for one in radio.rates if one.sinr_db + radio.margin_db <= spare_db]
        return min(channel.capacity_mbps, max(met, default=0))

    def sets_on(channel):
        for chosen in (one for size in range(4) for one in combinations(links, size)):
            rates = {link: rate(link, set(chosen) - {link}, channel) for link in chosen}
            if all(rates.values()):
                yield rates

    supplies = []
    for mode in product(*(list(sets_on(channel)) for channel in scenario.channels)):
        used = Counter(end for rates in mode for link in rates for end in link)
        if all(count <= nodes[end].radios for end, count in used.items()):
            supplies.append([sum(rates.get(link, 0) for rates in mode) for link in links])
    # The variables are the level, each link's flow forwards and backwards, and each mode's share.
    shares, eye = np.array(supplies, float).T, np.eye(len(links))
    capacity = np.hstack([np.zeros((len(links), 1)), eye, eye, -shares])
    time = np.hstack([np.zeros(1 + 2 * len(links)), np.ones(len(supplies))])
    sent = np.array([[(a == router) - (b == router) for a, b in links] for router in routers])
    weights = [[-nodes[router].weight] for router in routers]
    balance = np.hstack([weights, sent, -sent, np.zeros((len(routers), len(supplies)))])
    limits = np.vstack([capacity, time]), [0] * len(links) + [1]
    return -linprog(-np.eye(len(time))[0], *limits, balance, np.zeros(len(routers))).fun


@pytest.mark.parametrize("seed", range(40))
def test_a_tiny_mesh_equals_brute_force(seed):
    scenario = tiny(seed)
    plan = verified_plan(scenario, "lmmba", FINDER, slots=20)
    best = brute_force_level(scenario, list(plan.ideal.bandwidth_mbps))
    assert plan.status == "optimal"
    assert (min(levels(scenario, plan.ideal.bandwidth_mbps)), plan.bound_mbps) == near((best, best))


@pytest.mark.parametrize("seed", [100, 101, 103, 105])
def test_every_policy_agrees_with_the_others(seed):
    check_every_policy(tiny(seed), slots=20)


def case(checkout, name):
    return read_scenario(checkout / f"benchmarks/cases/signal-{name}.json")


@pytest.mark.parametrize("name", ["12", "20", "20-table", "30-table", "40", "40-table"])
def test_the_known_optimum_is_proven_and_the_frame_keeps_it(checkout, name):
    known = json.loads((checkout / "benchmarks/cases/answers.json").read_text())[f"signal-{name}"]
    plan = verified_plan(case(checkout, name), "lmmba" if "lmmba_mbps" in known else "mmba", FINDER, time_limit_s=600)
    assert plan.status == "optimal"
    assert (min(plan.ideal.bandwidth_mbps.values()), plan.bound_mbps) == near((known["min_mbps"],) * 2)
    assert plan.ideal.bandwidth_mbps == near(known.get("lmmba_mbps", plan.ideal.bandwidth_mbps))
    assert min(plan.frame.bandwidth_mbps.values()) / plan.frame.airtime_fraction >= 0.95 * known["min_mbps"]


def test_the_outside_judge_passes_a_plan(checkout, shared):
    judge, scenario = runpy.run_path(str(shared / "check.py")), case(checkout, "20-table")
    plan = verified_plan(scenario, "mba", FINDER)
    assert list(judge["plan_faults"](judge["Mesh"](scenario_to_dict(scenario)), plan.to_dict())) == []
    assert sum(plan.ideal.bandwidth_mbps.values()) == near(120)


def triangle():
    """Three nodes with one radio each, which all want to pass traffic to each other. Only one link can run at a time.

    Each radio's total airtime would allow every link half the time.
    """
    signals = [{"from": a, "to": b, "dbm": dbm} for a, b, dbm in (("G", "a", -60), ("a", "b", -60), ("G", "b", -75))]
    return Scenario(
        channels=[{"id": number, "capacity_mbps": 54} for number in range(3)],
        nodes=[
            {"id": name, "gateway": name == "G", "radios": 1, "demand_mbps": 0 if name == "a" else None}
            for name in "Gab"
        ],
        radio={"noise_dbm": -95, "rates": RATES},
        signals=signals,
    )


def test_the_proof_holds_where_link_sets_alone_are_too_hopeful():
    plan = verified_plan(triangle(), "lmmba", FINDER)
    assert (plan.status, plan.ideal.bandwidth_mbps["b"], plan.bound_mbps) == ("optimal", near(27), near(27))


def test_a_mesh_whose_link_sets_cannot_be_listed_gets_early_plans_and_no_false_proof(checkout, monkeypatch):
    monkeypatch.setattr(tuning, "MAX_LISTED_SETS", 10)
    scenario, early = case(checkout, "20"), []
    plan = Planner(scenario).plan(Policy(time_limit_s=600), scenario.free_channels(), on_plan=early.append)
    assert early
    assert all(plan_faults(scenario, one, scenario.free_channels()) == [] for one in early)
    assert plan.status == "heuristic"
    assert 0.97 * 2.20034 <= min(plan.ideal.bandwidth_mbps.values()) <= 2.20035 <= plan.bound_mbps


@pytest.mark.parametrize("limit_s", [0.001, 0.01, 0.03, 0.1, 0.2])
def test_a_search_that_is_cut_short_serves_everybody_and_claims_nothing_false(checkout, limit_s):
    plan = verified_plan(case(checkout, "40"), "lmmba", FINDER, time_limit_s=limit_s)
    assert min(plan.frame.bandwidth_mbps.values()) > 0
    assert plan.bound_mbps is None or plan.bound_mbps >= 1.42135
    assert plan.status != "optimal" or min(plan.ideal.bandwidth_mbps.values()) == near(1.42136)


class FromTheConflictGraph(ModeFinder):
    """It knows only pairwise conflicts, and believes that its list is complete."""

    complete = True

    def initial_modes(self, mesh):
        graph = mesh.contention_graph()
        for start in graph:
            mode = [start]
            for a, b, channel in graph:
                has_radios = all(sum(end in one[:2] for one in mode) < 2 for end in (a, b))
                if has_radios and all((a, b, channel) not in (one, *graph[one]) for one in mode):
                    mode.append((a, b, channel))
            yield tuple(sorted(mesh.numbered(*pair) for pair in mode))


def plan_with(plugin, scenario, **changes):
    policy, name = with_plugin(Policy(**changes), plugin)
    policy = policy.changed({"allocator" if isinstance(plugin, Guarantee) else "mode_finder": name})
    plan = Planner(scenario).plan(policy, scenario.free_channels())
    assert plan_faults(scenario, plan, scenario.free_channels()) == []
    return plan


@pytest.mark.parametrize("finder", [FromTheConflictGraph, OneAtATime, AllAtOnce])
def test_a_mode_finder_that_knows_nothing_of_power_yields_a_valid_plan_and_no_proof(checkout, finder):
    plan = plan_with(finder, case(checkout, "12"))
    assert plan.status == "heuristic"
    assert min(plan.frame.bandwidth_mbps.values()) > 0


@pytest.mark.parametrize("seed", range(4))
def test_a_mode_finder_that_prices_by_lane_weights_gives_a_true_ceiling(seed):
    best = verified_plan(tiny(seed), "mmba", FINDER).bound_mbps
    assert plan_with(Priced, tiny(seed), allocator="mmba").bound_mbps >= best - 1e-4


def test_a_third_partys_allocator_gets_its_optimum(checkout):
    scenario = case(checkout, "12")
    plan = plan_with(Guarantee(floor_mbps=1.51578), scenario)
    assert plan.status == "optimal"
    assert sum(plan.ideal.bandwidth_mbps.values()) == pytest.approx(11 * 1.51579, rel=1e-3)


@pytest.mark.parametrize(
    ("ability", "rates"),
    [({"rates_mbps": [6]}, {6}), ({"rates_mbps": [6, 24]}, {24}), ({"rate_mbps": 20}, {20}), ({}, {54})],
)
def test_a_cell_has_a_rate_at_which_both_radios_can_send(ability, rates):
    data = scenario_to_dict(triangle())
    data["nodes"][1] |= {"abilities": [ability], "demand_mbps": 1}
    plan = verified_plan(Scenario(**data), "lmmba", FINDER)
    assert {cell.mbps for slot in plan.frame.slots for cell in slot if "a" in cell[:2]} == rates


def test_a_radio_that_cannot_slow_down_has_no_link_that_is_too_faint_for_its_rate():
    data = scenario_to_dict(triangle())
    data["nodes"][2] |= {"abilities": [{"rates_mbps": [54]}]}
    data["signals"][1]["dbm"] = -75
    assert verified_plan(Scenario(**data), "lmmba", FINDER).unreachable == ("b",)


def test_a_re_plan_keeps_most_cells_and_follows_changed_signals(checkout):
    scenario, policy = case(checkout, "20"), Policy()
    free = scenario.free_channels()
    first = Planner(scenario).plan(policy, free)
    assert Planner(scenario).plan(policy, free, first).frame.slots == first.frame.slots
    cell = max((cell for slot in first.frame.slots for cell in slot), key=lambda cell: cell.mbps)
    dbm = InterferenceModel(scenario).signal_dbm(*cell[:3]) - 6
    faded = with_observed(scenario, Observed(signals=(Signal(sender=cell.a, receiver=cell.b, dbm=dbm),)))
    assert plan_faults(faded, first, free)
    second, fresh = (Planner(faded).plan(policy, free, previous) for previous in (first, None))
    assert plan_faults(faded, second, free) == []
    assert min(second.frame.bandwidth_mbps.values()) >= 0.95 * min(fresh.frame.bandwidth_mbps.values())
    kept = sum(len({*old} & {*new}) for old, new in zip(first.frame.slots, second.frame.slots, strict=True))
    assert kept >= 0.4 * sum(map(len, first.frame.slots))


@pytest.mark.parametrize("seed", range(8))
def test_probes_cost_no_cell_its_rate(seed):
    data = scenario_to_dict(tiny(seed))
    dead = verified_plan(Scenario(**data), "lmmba", FINDER).frame.slots[0][0]
    data["measured_links"] = [{"a": dead.a, "b": dead.b, "delivery": 0, "probe_channel": dead.channel}]
    plan = verified_plan(Scenario(**data), "lmmba", FINDER)
    assert [cell.mbps >= dead.mbps for slot in plan.frame.slots for cell in slot if cell[:3] == dead[:3]] == [True]


def test_the_explanation_names_what_holds_every_router(checkout):
    scenario = case(checkout, "12")
    plan = verified_plan(scenario, "lmmba", FINDER)
    explanation = explain_plan(scenario, scenario.free_channels(), plan, Policy())
    (level,) = explanation.levels
    assert {router for group in level.groups for router in group.routers} == plan.ideal.bandwidth_mbps.keys()
    assert {cause.kind for group in level.groups for cause in group.causes} <= {"interference", "channels", "radios"}
