"""Answers worked out on paper. Every channel carries 12 Mb/s, and a, b, c stand for those routers' bandwidths."""

import pytest

from fairmesh.model.policy import Policy
from fairmesh.model.random_mesh import paper_scenario
from fairmesh.run.emulation import Emulation
from fairmesh_agent.common.errors import InputError
from planning.small_meshes import ALLOCATORS, EXACT_FINDERS, FAIR_ALLOCATORS, listed, near, verified_plan

RELAYING_GATEWAY = listed("a-G G-H", G={"uplink_mbps": 2})

# Each case: the mesh, MBA's total, MMBA's level and total, and LMMBA's bandwidths.
CASES = {
    # The links take turns: (a + b) + b <= 12. MBA gives it all to a; a = b gives 4.
    "chain": (listed("G-a a-b"), 12, 4, 8, {"a": 4, "b": 4}),
    # A second channel is no use to a single radio.
    "chain, two channels": (listed("G-a a-b", channels=2), 12, 4, 8, {"a": 4, "b": 4}),
    # Now two pairs run at once: a + 2b <= 24.
    "chain, two radios": (listed("G-a a-b", channels=2, radios=2), 24, 8, 16, {"a": 8, "b": 8}),
    # At x each the links carry 4x, 3x, 2x and x. Only the first and last can run together: 9x <= 12.
    "reuse": (listed("G-a a-b b-c c-d"), 12, 4 / 3, 16 / 3, dict.fromkeys("abcd", 4 / 3)),
    # Once a hears c they cannot: 10x <= 12.
    "no reuse": (listed("G-a a-b b-c c-d", hears="a-c"), 12, 1.2, 4.8, dict.fromkeys("abcd", 1.2)),
    # The chain holds the level at 4, while c, out of its hearing, gets all 12. Nothing reaches z.
    "islands": (listed("G-a a-b H-c", z={}), 24, 4, 20, {"a": 4, "b": 4, "c": 12}),
    # G's chain: a + 2b + 3c <= 12, level 2. H's: d + 2e <= 12. MMBA holds e at 2, so d = 8; LMMBA evens them at 4.
    "two levels": (listed("G-a a-b b-c H-d d-e"), 24, 2, 16, {"a": 2, "b": 2, "c": 2, "d": 4, "e": 4}),
    # b = 2a in a + 2b <= 12.
    "weight": (listed("G-a a-b", b={"weight": 2}), 12, 2.4, 7.2, {"a": 2.4, "b": 4.8}),
    # b stops at 1, which caps MMBA's level, and a gets 12 - 2.
    "demand": (listed("G-a a-b", b={"demand_mbps": 1}), 12, 1, 11, {"a": 10, "b": 1}),
    # a only relays, and has no say in the level: 2b <= 12.
    "pure relay": (listed("G-a a-b", a={"demand_mbps": 0}), 6, 6, 6, {"a": 0, "b": 6}),
    # a + b <= 5 binds before the air does.
    "uplink": (listed("G-a a-b", G={"uplink_mbps": 5}), 5, 2.5, 5, {"a": 2.5, "b": 2.5}),
    # G takes 2 and hands the rest to H: a + (a - 2) <= 12.
    "relaying gateway": (RELAYING_GATEWAY, 7, 7, 7, {"a": 7}),
}


@pytest.mark.parametrize("finder", EXACT_FINDERS)
@pytest.mark.parametrize("allocator", ALLOCATORS)
@pytest.mark.parametrize("case", CASES)
def test_exact_finders_give_the_worked_answer(case, allocator, finder):
    scenario, mba_total, level, mmba_total, lmmba = CASES[case]
    plan = verified_plan(scenario, allocator, finder, slots=20)
    mbps = plan.ideal.bandwidth_mbps
    assert plan.status == "optimal"
    assert plan.bound_mbps == near(mba_total if allocator == "mba" else level)
    if allocator == "mba":
        assert sum(mbps.values()) == near(mba_total)
    elif allocator == "mmba":
        assert min(mbps[n.id] / n.weight for n in scenario.nodes if lmmba.get(n.id)) == near(level)
        assert sum(mbps.values()) == near(mmba_total)
    else:
        assert mbps == near(lmmba)


def test_a_frame_that_fits_the_shares_loses_only_its_guard_time():
    plan = verified_plan(listed("G-a a-b"), slots=3, slot_us=4000, guard_us=1000)
    assert plan.frame.bandwidth_mbps == near({"a": 3, "b": 3})
    assert plan.notes == ()


@pytest.mark.parametrize("finder", [*EXACT_FINDERS, "greedy-hops"])
@pytest.mark.parametrize("allocator", FAIR_ALLOCATORS)
def test_a_frame_too_short_for_every_router_is_lengthened_with_a_note(allocator, finder):
    plan = verified_plan(listed("G-a G-b G-c G-d G-e"), allocator, finder, slots=2)
    assert min(plan.frame.bandwidth_mbps.values()) > 0
    assert f"{len(plan.frame.slots)} slots" in plan.notes[0]


def test_with_the_gateway_down_everybody_is_unreachable():
    plan = verified_plan(listed("G-a a-b"), free={"a": frozenset({1}), "b": frozenset({1})})
    assert set(plan.unreachable) == {"a", "b"}
    assert not any(plan.frame.slots)


def test_exhaustive_refuses_a_large_mesh():
    with pytest.raises(InputError, match=r"too many modes.*--mode-finder"):
        verified_plan(paper_scenario(3, seed=1))


@pytest.mark.parametrize(
    "scenario",
    [RELAYING_GATEWAY, listed("b-a a-G G-H H-I", G={"uplink_mbps": 1}, H={"uplink_mbps": 1})],
    ids=["once", "twice"],
)
def test_traffic_that_a_gateway_relays_is_delivered(scenario):
    result = Emulation(scenario, Policy(slots=20), 20).run()
    plan = result.reported.plan
    assert any("G" in route.path[:-1] for routes in plan.routes.values() for route in routes)
    assert result.window.mbps == pytest.approx(plan.frame.bandwidth_mbps, rel=0.05)
