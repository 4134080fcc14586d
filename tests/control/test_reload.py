"""An edited scenario, taken in by a running core."""

from random import Random

import msgpack
import pytest

from control.rig import OPERATOR, Rig, chain, plan_of
from control.test_safety import longest_gap_s
from fairmesh.control.actions import ReadScenario, Requester
from fairmesh.control.operators.messages import Request
from fairmesh.control.reload import compare
from fairmesh.control.storage.store import Store
from fairmesh.interference import handover
from fairmesh.model.addresses import addresses
from fairmesh.model.plan import Cell
from fairmesh.model.policy import Policy
from fairmesh.model.random_mesh import paper_scenario
from fairmesh.model.scenario import Link, Node
from fairmesh.planning.execution.executor import Executor
from fairmesh.planning.execution.request import PlanRequest
from fairmesh_agent.common.errors import InputError
from fairmesh_agent.protocol.codec import encode


def edited(scenario, nodes=None, mhz=None, **of_nodes):
    """With only the named nodes, with channels at these frequencies by id, and with fields of single nodes."""
    kept = [node for node in scenario.nodes if nodes is None or node.id in nodes]
    fields = {"nodes": tuple(node.model_copy(update=of_nodes.get(f"n{node.id}", {})) for node in kept)}
    if mhz:
        like = scenario.channels[0]
        fields["channels"] = tuple(
            like.model_copy(update={"id": n, "frequency_mhz": at, "width_mhz": 20.0}) for n, at in mhz.items()
        )
    return scenario.model_copy(update=fields)


def really_planned(length, listed):
    rig = Rig(length=length, store=Store())
    rig.scenario, rig.flags = edited(rig.scenario, listed), Policy(slots=12)
    rig.planner = lambda request: Executor(rig.planning_for).plan(request)
    rig.restart_controller()
    return rig.run(2)


def ask_to_reload(rig, scenario, dry_run=False):
    rig.to_controller(OPERATOR, encode(Request(1, "reload", {"dry_run": dry_run})))
    asked = ReadScenario(Requester(OPERATOR, 1), dry_run)
    rig.carry_out(rig.controller.reload(asked, scenario, ["a note"], rig.shared_s))
    rig.run(2)
    return msgpack.unpackb(rig.replies.pop())


def test_a_node_is_added_and_another_removed_while_the_rest_stay_on_the_air():
    rig = really_planned(4, "012")
    assert "`fairmesh reload`" in rig.stations["3"].core.silent
    result = ask_to_reload(rig, edited(chain(4), "0123"))["result"]
    assert result["changes"] == [{"kind": "node", "id": "3", "change": "added", "details": ""}]
    assert rig.on_air("3", rig.now_s - 0.5)
    result = ask_to_reload(rig, edited(chain(4), "01"))["result"]
    assert list(result["status"]["plan"]["bandwidth_mbps"]) == ["1"]
    assert not rig.on_air("2", rig.now_s - 1.9)
    assert "lists no node '2'" in rig.run(4).stations["2"].core.silent
    assert longest_gap_s(rig.on_air("1", 1)) < 12 * 0.02
    assert not rig.collisions()


@pytest.mark.parametrize("away_s", [0.01, 1, 10])
def test_a_removed_node_can_come_back_with_the_same_agent(away_s):
    rig = really_planned(3, "012")
    rig.reload(edited(chain(3), "01"))
    rig.run(away_s).reload(edited(chain(3), "01", n1={"weight": 2}))
    rig.reload(chain(3))
    assert rig.run(2).on_air("2", rig.now_s - 0.5)


def test_a_dry_run_and_a_bad_file_change_nothing():
    rig = really_planned(3, "012")
    epoch = rig.controller.epoch
    result = ask_to_reload(rig, edited(chain(3), n2={"weight": 3}), dry_run=True)["result"]
    assert (result["applied"], result["notes"], result["changes"][0]["details"]) == (
        False,
        ["a note"],
        "weight 1.0 → 3.0",
    )
    refusal = ask_to_reload(rig, InputError("chain.json, line 3: no"))
    assert (refusal["bad_input"], rig.controller.status(rig.shared_s)["reload_error"]) == (True, refusal["error"])
    assert ask_to_reload(rig, chain(3))["result"]["changes"] == []
    assert (rig.controller.epoch, rig.controller.status(rig.shared_s)["reload_error"]) == (epoch, None)


def test_weights_demands_and_channels_reach_the_plan_and_the_agents():
    rig = really_planned(3, "012")
    mbps = ask_to_reload(rig, edited(chain(3), n1={"weight": 3}))["result"]["status"]["plan"]["ideal_mbps"]
    assert mbps["1"] == pytest.approx(3 * mbps["2"])
    mbps = ask_to_reload(rig, edited(chain(3), n2={"demand_mbps": 1}))["result"]["status"]["plan"]["ideal_mbps"]
    assert mbps["2"] == pytest.approx(1)
    ask_to_reload(rig, edited(chain(3), mhz={2: 2437.0, 7: 2462.0}))
    assert {window.channel for window in rig.run(3).on_air("1", rig.now_s - 0.5)} == {2, 7}


def test_nodes_keep_their_addresses_through_a_reload_and_a_restart():
    rig = really_planned(4, "013")
    before = addresses(rig.controller.scenario)
    rig.reload(edited(chain(4), "023"))
    after = addresses(rig.run(1).controller.scenario)
    assert (after["0"], after["3"]) == (before["0"], before["3"])
    assert after["2"] not in before.values()
    rig.restart_controller(same_clock=True)
    assert addresses(rig.controller.scenario) == after


def test_a_trial_starts_again_for_the_new_scenario():
    rig = really_planned(3, "012")
    rig.planning_s = 0.5
    rig.set_policy(allocator="mmba")
    rig.run(0.3).reload(edited(chain(3), "01"))
    assert (rig.run(2).controller.plan.allocator, list(rig.controller.plan.frame.bandwidth_mbps)) == ("mmba", ["1"])
    assert len(rig.named("policy.changed")) == 1


def test_the_order_of_lists_is_no_change_and_all_else_is():
    old = chain(3).model_copy(update={"links": (Link(a="0", b="1"), Link(a="1", b="2")), "hears": (("0", "2"),)})
    same = old.model_copy(update={"nodes": old.nodes[::-1], "links": (Link(a="2", b="1"), Link(a="0", b="1"))})
    assert compare(old, same) == []
    new = old.model_copy(update={"links": (Link(a="0", b="1", capacity_mbps=2),), "hears": (), "name": "x"})
    assert list(map(str, compare(old, new))) == [
        "changed link 0 - 1: capacity_mbps unset → 2.0",
        "removed link 1 - 2",
        "removed hears 0 - 2",
        'changed name: "chain" → "x"',
    ]


@pytest.mark.parametrize("seed", range(8))
def test_a_plan_for_any_earlier_version_can_be_built_on(seed):
    random, whole, plan = Random(seed), paper_scenario(1 + seed % 2 * 4, seed, scale=0.5), None
    finder = random.choice(["column-generation", "greedy-hops"])
    executor = Executor(whole)
    for _ in range(4):
        channels = tuple(random.sample(whole.channels, 4))
        slow = {"abilities": [{"retune_us": 10**6}, {}]} if seed % 4 == 3 else {"radios": random.randint(1, 3)}
        nodes = [Node(**node.model_dump(exclude_defaults=True), **slow) for node in whole.nodes]
        nodes = tuple(node for node in nodes if node.gateway or random.random() < 0.8)
        executor.scenario = mesh = whole.model_copy(update={"nodes": nodes, "channels": channels, "primary_users": ()})
        plan = executor.plan(PlanRequest(Policy(slots=20, mode_finder=finder), mesh.free_channels(), plan))
        assert {*plan.frame.bandwidth_mbps, *plan.unreachable} == {node.id for node in nodes if not node.gateway}


def stormy_reloads(seed):
    """Nodes come and go, and channels change their ids and frequencies, on a network that loses and delays."""
    rig = Rig(length=6, seed=seed)
    draw = rig.random
    rig.scenario = edited(chain(6), mhz={1: 2412.0, 2: 2437.0})
    rig.restart_controller()
    rig.run(1).loss = rig.late = 0.2
    for _ in range(20):
        rig.deaf = set(draw.sample("012345", draw.choice([0, 1, 2])))
        mhz = dict(zip(draw.sample([1, 2, 3], 2), draw.sample([2412.0, 2437.0], 2), strict=True))
        keeps = {channel.id: channel.frequency_mhz for channel in rig.scenario.channels}
        rig.reload(edited(chain(6), ["0", *draw.sample("12345", draw.choice([3, 4, 5]))], draw.choice([mhz, keeps])))
        rig.run(draw.choice([0.03, 0.3, 1.5]))
    return rig


@pytest.mark.parametrize("seed", range(8))
def test_no_reload_causes_a_collision_and_the_mesh_recovers(seed):
    rig = stormy_reloads(seed)
    rig.loss, rig.late, rig.deaf = 0, 0, set()
    assert rig.run(12).collisions() == []
    for node in rig.controller.status(rig.shared_s)["nodes"]:
        assert (node["silent"], node["epoch"], node["withheld_cells"]) == (None, rig.controller.epoch, 0)
        assert bool(rig.on_air(node["id"], rig.now_s - 0.5)) == bool(node["cells"])


def test_the_same_reloads_do_collide_if_only_the_new_scenario_is_asked(monkeypatch):
    monkeypatch.setattr(handover._EarlierCells, "blocked_slots", lambda *_: 0)
    assert any(stormy_reloads(seed).collisions() for seed in range(8))


def test_a_new_node_waits_for_a_deaf_removed_one_that_no_version_says_it_hears():
    def using(a, b):
        rig.planner = lambda request: plan_of([[Cell(a, b, 1, 0, 0)]] * request.policy.slots, request.policy)

    rig = Rig()
    rig.scenario = edited(chain(4), "01")
    rig.restart_controller()
    using("0", "1")
    rig.run(1).deaf = {"0", "1"}
    using("2", "3")
    rig.reload(edited(chain(4), "23"))
    assert rig.run(5).on_air("2", 0)[0].start_s > 3.5
    assert not rig.collisions()
