"""Lossy links and slow radios, on a pretend clock."""

from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dataplane.mesh import DOWN, OUTSIDE, UP, Mesh, ath9k, scenario
from fairmesh.model.plan import Plan
from fairmesh.model.policy import Policy
from fairmesh.planning.planner import Planner


def slow(latency_us):
    return {"radios": 1, "abilities": [{"latency_us": latency_us}]}


def plan_for(latency_us, **policy):
    mesh = scenario("g-a", channels=1, a=slow(latency_us))
    return Planner(mesh).plan(Policy(slots=4, **policy), mesh.free_channels())


@pytest.mark.parametrize("flows", [[UP], [DOWN], [UP, DOWN]], ids=["up", "down", "both"])
@pytest.mark.parametrize("delivery", [0.6, 0.2])
def test_a_lossy_link_carries_its_delivery_times_its_rate(delivery, flows):
    mesh = Mesh(scenario("g-a", channels=1))
    assert mesh.carried_share(flows, 12, delivery) > 0.8
    assert (mesh.drops("not acknowledged"), set(mesh.air.lost)) == (0, {"lossy link"})


@settings(max_examples=10)
@given(st.integers(0, 2**32), st.floats(0.2, 1), st.floats(-0.0009, 0.0009), st.sampled_from([0, 500, 3000]))
def test_heavy_loss_costs_light_traffic_no_packet_no_order_and_no_collision(seed, delivery, skew_s, latency_us):
    radio = slow(latency_us)
    random, mesh = Random(seed), Mesh(scenario("g-a", channels=1, g=radio, a=radio), {"g": skew_s, "a": -skew_s / 2})
    mesh.medium.deliveries.change("g", "a", None, delivery)
    mesh.run(50 * mesh.plan.frame.slot_us / 1e6)
    for ends in (UP, DOWN):
        for count in range(40):
            mesh.air.timeline.at(mesh.now_s + count / 50, mesh.send, *ends, random.randrange(40, 1501))
    mesh.run(100 * mesh.plan.frame.slot_us / 1e6)
    assert mesh.numbers(*UP) == mesh.numbers(*DOWN) == list(range(1, 41))
    assert "collision" not in mesh.air.lost


def test_repeats_end_when_a_link_heals():
    mesh = Mesh(scenario("g-a", channels=1))
    mesh.medium.deliveries.change("g", "a", None, 0)
    mesh.run(1).medium.deliveries.change("g", "a", None, 1)
    (before,), _ = mesh.run(3).stations["g"].forwarder.counters()
    (after,), _ = mesh.run(1).stations["g"].forwarder.counters()
    assert after.sent - before.sent == after.turns - before.turns


def test_a_link_that_dies_drops_what_it_had_sent_and_counts_it():
    mesh = Mesh(scenario("g-a", channels=1)).run(0.1)
    mesh.medium.deliveries.change("g", "a", None, 0)
    mesh.send(*DOWN)
    _, (flow,) = mesh.run(2).stations["g"].forwarder.counters()
    assert (mesh.drops("not acknowledged"), flow.dropped_bytes) == (1, 1500)


def test_routers_share_a_lossy_link_by_their_weights():
    mesh = Mesh(scenario("g-a a-b", channels=2, a={"weight": 4}))
    mesh.medium.deliveries.change("g", "a", None, 0.25)
    for router in "ab":
        mesh.offer(router, OUTSIDE, 4, 8)
    mesh.run(8)
    planned = mesh.planned_mbps["a"] / mesh.planned_mbps["b"]
    assert mesh.mbps("a", OUTSIDE, 3, 8) / mesh.mbps("b", OUTSIDE, 3, 8) == pytest.approx(planned, rel=0.15)


@pytest.mark.parametrize("flow", [UP, DOWN], ids=["up", "down"])
@pytest.mark.parametrize(("mbps", "slow_ends"), [(6, "ga"), (54, "ga"), (6, "g"), (6, "a")])
def test_radios_with_latency_and_overhead_carry_their_plan(mbps, slow_ends, flow):
    mesh = Mesh(scenario("g-a", channels=1, mbps=mbps, **dict.fromkeys(slow_ends, ath9k(mbps))))
    assert 0.92 < mesh.carried_share([flow], 2.4) < 1.15
    assert not mesh.air.lost


def test_a_latency_longer_than_the_guard_does_not_carry_a_grant_into_the_next_slot():
    mesh = Mesh(scenario("g-a", channels=1, mbps=0.25, g=slow(30_000), a=slow(30_000)))
    assert (mesh.carried_share([UP], 20) > 0.9, dict(mesh.air.lost)) == (True, {})


@pytest.mark.parametrize(
    ("latency_us", "policy", "slot_us", "note"),
    [
        (0, {}, 20_000, None),
        (400, {}, 20_000, None),
        (2000, {}, 80_000, "so slots last 80 ms and not 20 ms"),
        (4000, {}, 100_000, "so slots last 100 ms"),
        (30_000, {}, 500_000, "12% of a slot; max_slot_us=600000 would carry more"),
        (2000, {"max_slot_us": 20_000}, 20_000, "20% of a slot; max_slot_us=80000"),
        (2000, {"slot_us": 25_000}, 25_000, "16% of a slot; slot_us=80000"),
        (2000, {"slot_us": 5000}, 10_000, "so slots last 10 ms and not 5 ms"),
        (2000, {"slot_us": 200_000}, 200_000, None),
    ],
)
def test_the_slot_suits_the_radios_latency_and_the_plan_pays_for_it(latency_us, policy, slot_us, note):
    plan = plan_for(latency_us, **policy)
    assert (plan.frame.slot_us, plan.frame.turnaround_us) == (slot_us, 2 * latency_us)
    assert plan.frame.bandwidth_mbps["a"] == pytest.approx(11 * (1 - (2000 + 2 * latency_us) / slot_us))
    assert note in " ".join(plan.notes) if note else not plan.notes
    assert Plan.from_dict(plan.to_dict()) == plan


def test_a_latency_that_no_allowed_slot_can_hold_is_explained():
    assert "all that the guard leaves" in plan_for(400_000).notes[-1]
