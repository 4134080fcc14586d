"""Policies that give the schedule themselves."""

import json
import random
import runpy
from collections import Counter
from itertools import chain, pairwise

import pytest

from fairmesh import FairmeshError, Scheduler
from fairmesh.formats import read_scenario
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.model.view import ChannelView, MeshView, QueueView, RouterView
from fairmesh.planning.explain.levels import explain_plan
from fairmesh.planning.planner import Planner
from fairmesh.planning.policies.loading import with_files, with_plugin
from fairmesh.verify.plans import plan_faults
from planning.small_meshes import listed, near, random_scenario, verified_plan
from planning.test_lossy import measured, randomly_measured, turns
from planning.test_mixed_radios import random_mesh
from planning.test_summed_power import RATES, tiny

BUILT_IN = ("round-robin", "max-weight")


def scheduled(scenario, fill, free=None, **changes):
    class Own(Scheduler):
        def schedule(self, problem):
            return fill(problem)

    policy, name = with_plugin(Policy(slots=10, guard_us=0), Own)
    return Planner(scenario).plan(policy.changed({"allocator": name, **changes}), free or scenario.free_channels())


def any_mesh(seed, folder):
    """In turn: plain, lossy and probed, summed power, and unlike radios with quiet periods."""
    rng, plain = random.Random(seed), random_scenario(seed // 4)
    return (plain, randomly_measured(plain, rng, 0.5), tiny(seed), random_mesh(rng, folder)[0])[seed % 4]


@pytest.mark.parametrize("seed", range(40))
def test_whatever_is_added_passes_the_verifier_and_a_refusal_changes_nothing(seed, tmp_path):
    scenario, rng, added = any_mesh(seed, tmp_path), random.Random(seed), {}

    def fill(problem):
        for _ in range(150 if problem.links else 0):
            slot, ends = rng.choice(problem.slots), rng.choice(list(problem.links))
            channel = rng.choice(scenario.channels).id
            fits = channel in problem.fits(slot, *ends)
            try:
                problem.add(slot, *ends, channel)
            except FairmeshError:
                assert not fits
            else:
                assert fits or scenario.radio
                added.setdefault(slot, set()).add((frozenset(ends), channel))

    plan = scheduled(scenario, fill, guard_us=2000, slots=30)
    assert plan_faults(scenario, plan, scenario.free_channels()) == []
    for number, slot in enumerate(plan.frame.working_slots):
        cells = {(frozenset(cell[:2]), cell.channel) for cell in slot}
        assert cells >= added.get(number, set()) if scenario.measured_links else cells == added.get(number, set())


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.parametrize("name", BUILT_IN)
def test_the_built_in_ones_serve_every_router_whatever_is_queued(name, seed, tmp_path):
    scenario, rng = any_mesh(seed, tmp_path), random.Random(seed)
    view = MeshView(routers={node.id: RouterView(queued_mbit=rng.choice([0, 0.1, 500])) for node in scenario.nodes})
    policy = Policy(allocator=name, slots=rng.choice([1, 7, 30]))
    plan = Planner(scenario).plan(policy, scenario.free_channels(), view=view)
    wanting = {node.id for node in scenario.nodes if not node.gateway and node.demand_mbps != 0}
    assert {router for router, mbps in plan.frame.bandwidth_mbps.items() if mbps} == wanting - {*plan.unreachable}
    assert (plan.status, plan.bound_mbps, plan.mode_finder) == ("heuristic", None, "none")


@pytest.mark.parametrize("seed", range(12))
def test_routes_found_over_an_optimal_frame_are_as_fair_as_the_allocators(seed):
    scenario = random_scenario(seed)
    frame = verified_plan(scenario, slots=10, guard_us=0).frame

    def copy(problem):
        for number, slot in enumerate(frame.slots):
            for cell in slot:
                problem.add(number, *cell[:3])

    def levels(bandwidth_mbps):
        weight = {node.id: node.weight for node in scenario.nodes}
        return sorted(round(mbps / weight[router], 4) for router, mbps in bandwidth_mbps.items())

    found = scheduled(scenario, copy, slots=len(frame.slots)).frame
    assert levels(found.bandwidth_mbps) >= levels(frame.bandwidth_mbps)


def test_the_outside_judge_passes_the_built_in_ones_on_every_case(shared):
    judge = runpy.run_path(str(shared / "check.py"))
    paths = [*shared.glob("cases/paper-*.json"), *shared.glob("cases/signal-*.json")]
    assert len(paths) > 16
    for path in paths:
        scenario, mesh = read_scenario(path), judge["Mesh"](json.loads(path.read_text()))
        for name in BUILT_IN:
            plan = Planner(scenario).plan(Policy(allocator=name, slots=20), scenario.free_channels())
            assert list(judge["plan_faults"](mesh, plan.to_dict())) == [], (path.name, name)


def test_round_robin_gives_equal_turns_on_shortest_paths_and_explains_them():
    scenario, policy = listed("G-a a-b b-c a-c"), Policy(allocator="round-robin", slots=30, guard_us=0)
    plan = Planner(scenario).plan(policy, scenario.free_channels())
    assert Counter(cell.a + cell.b for cell in chain(*plan.frame.slots)) == {"Ga": 10, "ab": 10, "ac": 10}
    assert plan.frame.bandwidth_mbps == near(dict.fromkeys("abc", 4 / 3))
    [level] = explain_plan(scenario, scenario.free_channels(), plan, policy).levels
    assert {(cause.kind, cause.links) for group in level.groups for cause in group.causes} == {
        ("schedule", (("a", "G"),))
    }


def test_max_weight_shares_evenly_until_a_queue_grows():
    scenario = listed("G-a G-b", a={"queue_mbit": 50}, b={"queue_mbit": 50})
    policy = Policy(allocator="max-weight", slots=10, guard_us=0)
    idle = Planner(scenario).plan(policy, scenario.free_channels())
    assert (idle.frame.bandwidth_mbps, idle.again_s) == (near({"a": 6, "b": 6}), near(0.2))
    view = MeshView(routers={"a": RouterView(queued_mbit=1), "b": RouterView(queued_mbit=40)})
    busy = Planner(scenario).plan(policy, scenario.free_channels(), idle, view=view)
    assert busy.frame.bandwidth_mbps == near({"a": 1.2, "b": 10.8})


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ((0, "b", "c", 1), "slot 0 cannot have b-c on channel 1: it interferes with G-a"),
        ((0, "a", "b", 2), "slot 0 cannot have a-b on channel 2: a has no radio left"),
        ((0, "a", "G", 1), "slot 0 cannot have a-G on channel 1: the slot has that cell already"),
        ((1, "b", "c", 2), "slot 1 cannot have b-c on channel 2: that channel is not free at c"),
        ((1, "G", "b", 1), "slot 1 cannot have G-b on channel 1: there is no such link"),
        ((1, "G", "a", 7), "slot 1 cannot have G-a on channel 7: there is no such channel"),
        ((0, "b", "c"), "slot 0 cannot have b-c on any channel: on channel 1, it interferes with G-a"),
        ((1, "G", "z"), "G-z is no link: there is no node 'z'"),
        ((-1, "G", "a"), "there is no slot -1: the slots to fill are 0 to 9"),
    ],
)
def test_a_refusal_names_the_cell_and_the_rule(cell, message):
    def fill(problem):
        problem.add(0, "G", "a", 1)
        problem.add(*cell)

    with pytest.raises(FairmeshError, match=message):
        scheduled(listed("G-a a-b b-c", channels=2, c={"channels": [1]}), fill)


def test_under_summed_power_a_cell_slows_its_neighbours_and_may_not_drown_them():
    def plan_beside(dbm):
        signals = [{"from": a, "to": b, "dbm": x} for a, b, x in (("G", "a", -60), ("H", "b", -60), ("G", "H", dbm))]
        nodes = [{"id": name, "gateway": name.isupper()} for name in "GHab"]
        radio, channels = {"noise_dbm": -95, "rates": RATES}, [{"id": 1, "capacity_mbps": 54}]

        def fill(problem):
            for cell in ((0, "G", "a"), (1, "G", "a"), (1, "H", "b")):
                problem.add(*cell, 1)

        return scheduled(Scenario(channels=channels, nodes=nodes, radio=radio, signals=signals), fill)

    alone, shared = plan_beside(-78).frame.slots[:2]
    assert alone[0].mbps > shared[0].mbps > 0
    with pytest.raises(FairmeshError, match="slot 1 cannot have H-b on channel 1: beside G-a, the SINR of G-a would"):
        plan_beside(-61)


def routed(*routes):
    def fill(problem):
        for slot, hop in enumerate(["Ga", "ab", "Gb", "Gc", "ac", "bc"]):
            problem.add(slot, *hop)
        for path, options in routes:
            problem.route(path, **options)

    return scheduled(listed("G-a a-b G-b G-c a-c b-c"), fill)


def test_given_routes_are_the_only_ones_and_share_what_fixed_rates_leave():
    plan = routed(("baG", {"mbps": 0.3}), ("aG", {}), ("baG", {"weight": 2}))
    assert plan.frame.bandwidth_mbps == near({"a": 0.3, "b": 0.9, "c": 0})
    assert plan.notes == ("the schedule has no route with a turn on every hop for c",)


@pytest.mark.parametrize(
    ("routes", "message"),
    [
        ([("aG", {"mbps": 2})], "the verifier refused the plan: .*G-a carries 2.0000 Mb/s but has time for 1.2000"),
        ([("ab", {})], "the route a > b is refused: it must lead from a reachable router to a gateway"),
        ([("aGbG", {})], "it must end at G"),
        ([("aG", {"weight": float("nan")})], "weight is nan"),
        ([("cabG", {}), ("cbaG", {})], "the traffic of c could go round"),
    ],
)
def test_a_bad_route_is_refused(routes, message):
    with pytest.raises(FairmeshError, match=message):
        routed(*routes)


def test_a_probe_gets_a_turn_in_a_full_frame():
    scenario = measured(listed("G-a G-b a-b"), ("ab", 0.5, 1))
    assert turns(verified_plan(scenario, "round-robin", slots=50), "ab", 1) == 1


def test_settings_that_a_scheduler_cannot_use_are_named():
    plan = verified_plan(listed("G-a"), "round-robin", "greedy-hops", p=2)
    assert plan.notes == ("round-robin gives the schedule itself, so it makes no use of mode_finder=greedy-hops, p=2",)


def test_a_returned_schedule_is_not_ignored():
    with pytest.raises(FairmeshError, match="returned a list; it must add cells"):
        scheduled(listed("G-a"), lambda problem: [[("G", "a", 1)]])


def test_the_time_limit_ends_a_search_and_keeps_its_cells():
    def fill(problem):
        problem.add(0, "G", "a")
        while problem.fits(1, "G", "a"):
            pass

    plan = scheduled(listed("G-a"), fill, time_limit_s=0.3)
    assert (plan.status, plan.frame.bandwidth_mbps) == ("time_limit", near({"a": 1.2}))


def test_the_examples_do_what_they_say(checkout):
    scenario = listed("G-a G-b", channels=2)
    files = with_files(Policy(slots=10), (checkout / "examples/policies").glob("*.py"))
    view = MeshView(queues={"b": QueueView(up_mbit=30)}, channels={1: ChannelView(times_taken={"G": 3})})

    def cells(name):
        plan = Planner(scenario).plan(files.changed({"allocator": name}), scenario.free_channels(), view=view)
        return list(chain(*plan.frame.slots))

    assert all(one.b != other.b for one, other in pairwise(cells("tdma")))
    assert Counter(cell.b for cell in cells("backpressure")) == {"a": 1, "b": 9}
    assert [cell.channel for cell in cells("stable-channels")] == [2] * 10
