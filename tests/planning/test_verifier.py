"""One sound plan, written by hand, is broken in one way at a time."""

from dataclasses import replace
from math import nan

import pytest

from fairmesh.model.plan import Cell, Flow, Frame, Ideal, Pair, Plan, Route, TimeShare
from fairmesh.model.scenario import Scenario
from fairmesh.verify.plans import plan_faults
from planning.small_meshes import listed


def chain(**node_fields):
    return listed("G-a a-b", channels=2, z={}, **node_fields)


NEAR, FAR = Cell("G", "a", 1, 0, 0), Cell("a", "b", 1, 0, 0)
FLOWS = (Flow("a", "G", 8), Flow("b", "a", 4))
MODES = (TimeShare(2 / 3, (Pair("G", "a", 1),)), TimeShare(1 / 3, (Pair("a", "b", 1),)))
SOUND = Plan(
    allocator="lmmba",
    mode_finder="exhaustive",
    status="optimal",
    bound_mbps=4,
    solve_s=0,
    unreachable=("z",),
    ideal=Ideal({"a": 4, "b": 4}, FLOWS, MODES),
    frame=Frame({"a": 4, "b": 4}, FLOWS, 1000, 0, ((NEAR,), (NEAR,), (FAR,))),
    routes={"a": (Route(("a", "G"), 4),), "b": (Route(("b", "a", "G"), 4),)},
)


def changed(part, **fields):
    return replace(SOUND, **{part: replace(getattr(SOUND, part), **fields)})


def with_share(share):
    return changed("ideal", modes=(MODES[0]._replace(share=share), MODES[1]))


def with_cells(part, *cells):
    if part == "frame":
        return changed(part, slots=(cells, (NEAR,), (FAR,)))
    return changed(part, modes=(TimeShare(2 / 3, tuple(Pair(*cell[:3]) for cell in cells)), MODES[1]))


def with_routes(*routes):
    return replace(SOUND, routes=SOUND.routes | {"b": tuple(Route(tuple(path), mbps) for path, mbps in routes)})


def assert_refused(plan, place, cause, scenario=None, free=None):
    scenario = scenario or chain()
    faults = plan_faults(scenario, plan, free or scenario.free_channels())
    assert any(fault.startswith(place) and cause in fault for fault in faults), faults


def test_the_sound_plan_passes():
    assert plan_faults(chain(), SOUND, chain().free_channels()) == []


@pytest.mark.parametrize("part", ["ideal", "frame"])
@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ((NEAR, NEAR), "G-a on channel 1 twice"),
        ((NEAR, Cell("a", "G", 1, 0, 0)), "interfere"),
        ((NEAR, FAR), "interfere"),
        ((NEAR, FAR._replace(channel=2)), "more than the 1 radios of a"),
        ((NEAR._replace(channel=9),), "no such channel"),
        ((NEAR._replace(b="nobody"),), "no node nobody"),
        ((NEAR._replace(b="b"),), "no such link"),
        ((NEAR._replace(b="G"),), "no such link"),
        ((), "has time for"),
    ],
)
def test_a_turn_that_cannot_run(part, cells, cause):
    assert_refused(with_cells(part, *cells), part, cause)


@pytest.mark.parametrize("part", ["ideal", "frame"])
@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"flows": (*FLOWS, Flow("a", "b", -1))}, "flow from a to b is -1"),
        ({"flows": (*FLOWS, Flow("a", "b", nan))}, "flow from a to b is nan"),
        ({"flows": (*FLOWS, Flow("a", "b", 1), Flow("b", "a", 1))}, "a-b carries 6.0000"),
        ({"flows": (Flow("G", "a", 1),)}, "gateway G takes in -1"),
        ({"bandwidth_mbps": {"a": 4}}, "b has no bandwidth"),
        ({"bandwidth_mbps": {"a": 4, "b": 4.01}}, "its flows give 4.0000"),
        ({"bandwidth_mbps": {"a": 4, "b": nan}}, "b is promised nan"),
        ({"bandwidth_mbps": {"a": 4, "b": -1}}, "outside 0 to its demand"),
        *(({"bandwidth_mbps": {"a": 4, "b": 4, name: 0}}, f"{name} has a bandwidth") for name in ("G", "z", "nobody")),
    ],
)
def test_traffic_that_does_not_add_up(part, fields, cause):
    assert_refused(changed(part, **fields), part, cause)


@pytest.mark.parametrize("part", ["ideal", "frame"])
def test_limits_of_the_scenario_and_the_spectrum(part):
    assert_refused(SOUND, part, "outside 0 to its demand", chain(b={"demand_mbps": 3}))
    assert_refused(SOUND, part, "outside 0 to its uplink", chain(G={"uplink_mbps": 7}))
    assert_refused(SOUND, part, "not free at b", chain(b={"channels": [2]}), chain().free_channels())
    assert_refused(SOUND, part, "not free at b", free=chain().free_channels() | {"b": frozenset({2})})


@pytest.mark.parametrize(
    ("plan", "place", "cause"),
    [
        (changed("frame", slots=()), "frame", "at least one slot"),
        (changed("frame", guard_us=1000), "frame", "guard time"),
        (changed("frame", guard_us=-1), "frame", "guard time"),
        (changed("frame", guard_us=10), "frame", "has time for"),
        *((with_share(share), "ideal", "time shares") for share in (0.7, -0.1, nan)),
        (with_cells("frame", NEAR, FAR._replace(channel=2)), "frame", "radio 0 of a twice"),
        *((with_cells("frame", NEAR._replace(radio_b=n)), "frame", f"a has no radio {n}") for n in (1, -1)),
        (with_routes(), "routes", "do not add up"),
        *((with_routes((path, 4)), "routes", "no simple path") for path in ("", "ba", "aG", "babaG")),
        (with_routes(("baG", nan)), "routes", "carries nan"),
        (with_routes(("baG", 5), ("baG", -1)), "routes", "carries -1"),
        (with_routes(("bG", 4)), "routes", "more from b to G than its flow"),
        (replace(SOUND, unreachable=("z", "G")), "G", "is no router"),
        (replace(SOUND, unreachable=("z", "nobody")), "nobody", "is no router"),
        (replace(SOUND, unreachable=("z", "b")), "b", "has a usable link"),
    ],
)
def test_broken_frames_shares_routes_and_lists(plan, place, cause):
    assert_refused(plan, place, cause)


def test_distance_decides_links_and_interference():
    scenario = Scenario(
        channels=[{"id": 1, "capacity_mbps": 12, "range_m": 100, "interference_range_m": 200}],
        nodes=[
            {"id": n, "x": x, "y": 0, "gateway": n == "G"} for n, x in {"G": 0, "a": 100, "b": 300, "z": 400}.items()
        ],
    )
    assert_refused(SOUND, "frame", "no such link", scenario)
    assert_refused(with_cells("frame", NEAR, Cell("b", "z", 1, 0, 0)), "frame", "interfere", scenario)
    assert_refused(SOUND, "z", "has a usable link", scenario)
