"""Unlike radios, slow radios and quiet periods, on meshes small enough to work out by hand."""

import re
from dataclasses import replace

import pytest

from fairmesh.interference.mesh import Mesh
from fairmesh.interference.model import InterferenceModel
from fairmesh.model.plan import Ideal, Pair, TimeShare
from fairmesh.model.policy import LocalPlugins, Policy
from fairmesh.planning.explain.levels import explain_plan
from fairmesh.planning.modes import ModeFinder
from fairmesh.planning.planner import Planner
from fairmesh.verify.plans import plan_faults
from planning.small_meshes import EXACT_FINDERS, GREEDY_FINDERS, listed, near, verified_plan

SLOW = {"retune_us": 124_000}
HUSH = {"length_us": 30_000, "every_us": 500_000}


def having(*radios, **fields):
    return {"radios": len(radios), "abilities": radios, **fields}


def two_bands():
    """G has one radio for channels 1 and 2, and a slower one for 3 and 4."""
    return listed("G-a G-b", 4, 2, G=having({"channels": [1, 2]}, {"channels": [3, 4], "rate_mbps": 6}))


@pytest.mark.parametrize("finder", EXACT_FINDERS + GREEDY_FINDERS)
def test_each_band_has_its_own_radio_and_rate(finder):
    plan = verified_plan(two_bands(), mode_finder=finder)
    assert plan.ideal.bandwidth_mbps == near({"a": 9, "b": 9})
    assert (plan.status == "optimal") == (finder in EXACT_FINDERS)
    tuned = plan.frame.channels_by_radio()
    assert tuned["G", 0] <= {1, 2}
    assert tuned["G", 1] <= {3, 4}


def test_the_explanation_names_the_node_whose_radios_are_full():
    scenario = two_bands()
    level = explain_plan(scenario, scenario.free_channels(), verified_plan(scenario), Policy()).levels[0]
    assert {(cause.kind, cause.nodes) for cause in level.groups[0].causes} == {("radios", ("G",))}


def test_a_finder_that_knows_nothing_of_radio_groups_gives_a_valid_plan_and_no_proof():
    class CountsRadios(ModeFinder):
        complete = True

        def initial_modes(self, mesh: Mesh):
            return [(mesh.numbered("G", "a", 1), mesh.numbered("G", "b", 2))]

    scenario = two_bands()
    policy = Policy(mode_finder="counts").with_local_plugins(LocalPlugins(objects=(("counts", CountsRadios),)))
    plan = Planner(scenario).plan(policy, scenario.free_channels())
    assert (plan.status, plan.bound_mbps, plan.ideal.bandwidth_mbps) == ("heuristic", None, near({"a": 6, "b": 6}))


def test_sharing_out_overlapping_channels_proves_nothing():
    plan = verified_plan(listed("G-a", 3, 2, G=having({"channels": [1, 2]}, {"channels": [2, 3]})))
    assert (plan.status, plan.bound_mbps, plan.ideal.bandwidth_mbps) == ("heuristic", None, near({"a": 24}))


@pytest.mark.parametrize(
    ("radio", "grid"),
    [
        ({"retune_us": 5000}, (20_000, 7000)),
        ({"retune_us": 15_000}, (34_000, 17_000)),
        ({"retune_us": 1000, "min_slot_us": 50_000}, (50_000, 3000)),
        ({"retune_us": 5000, "channels": [1]}, (20_000, 2000)),
        (SLOW | {"min_slot_us": 40_000}, (40_000, 2000)),
    ],
)
def test_slot_and_guard_come_from_the_slowest_radio_in_use(radio, grid):
    island = having({"retune_us": 19_000, "min_slot_us": 400_000})
    frame = verified_plan(listed("G-a", 2, a=having(radio), island=island)).frame
    assert (frame.slot_us, frame.guard_us) == grid
    assert frame.bandwidth_mbps == near({"a": 12 * (1 - grid[1] / grid[0])})


def test_a_radio_that_needs_too_long_a_slot_is_left_out():
    plan = verified_plan(listed("G-a G-b", b=having({"min_slot_us": 10**8})))
    assert (plan.unreachable, plan.frame.slot_us) == (("b",), 20_000)
    assert "radio 0 of b is left out" in plan.notes[0]


@pytest.mark.parametrize(
    ("retune_us", "settings", "needed"),
    [
        (15_000, {"max_slot_us": 30_000}, {"max_slot_us": 34_000}),
        (124_000, {}, {"max_retune_us": 124_000}),
        (300_000, {}, {"max_retune_us": 300_000, "max_slot_us": 604_000}),
    ],
)
def test_the_note_on_pinned_radios_names_the_settings_that_let_them_hop(retune_us, settings, needed):
    scenario = listed("G-a", 2, a=having({"retune_us": retune_us}))
    note = verified_plan(scenario, **settings).notes[0]
    assert {name: int(value) for name, value in re.findall(r"(\w+)=(\d+)", note)} == needed
    assert "keep one channel" not in str(verified_plan(scenario, **needed).notes)


def test_slow_radios_spread_over_the_channels():
    plan = verified_plan(listed("G-a a-b b-c", 4, G=having(SLOW), **dict.fromkeys("abc", having(SLOW, SLOW))))
    assert (plan.status, plan.bound_mbps) == ("heuristic", None)
    assert plan.ideal.bandwidth_mbps == near(dict.fromkeys("abc", 4))  # all that G's one radio can take in


def test_single_slow_radios_agree_on_the_channel_that_reaches_everybody():
    nodes = dict.fromkeys("Gab", having(SLOW)) | {"c": having(SLOW, channels=[3])}
    plan = verified_plan(listed("G-a a-b b-c", 3, **nodes))
    assert plan.unreachable == ()
    assert {cell.channel for slot in plan.frame.slots for cell in slot} == {3}


def test_slow_radios_keep_their_channel_unless_that_cuts_a_router_off():
    scenario = listed("G-a a-b", 3, **dict.fromkeys("Gab", having(SLOW)))
    planner, plan, channels = Planner(scenario), None, []
    for at_b in ({2}, {1, 2, 3}, {3}):
        plan = planner.plan(Policy(slots=10), scenario.free_channels() | {"b": frozenset(at_b)}, plan)
        channels.append(plan.frame.channels_by_radio()["G", 0])
    assert channels == [{2}, {2}, {3}]


def test_quiet_slots_are_charged_to_the_frame_and_stay_where_they_are():
    scenario = listed("G-a", a={"hush": HUSH})
    plan = verified_plan(scenario)
    assert plan.frame.quiet == (0, 1, 25, 26, 50, 51, 75, 76)
    assert (plan.ideal.bandwidth_mbps, plan.frame.bandwidth_mbps) == (near({"a": 12}), near({"a": 12 * 0.9 * 0.92}))
    assert verified_plan(scenario, free={"G": {1}, "a": set()}).frame.quiet == plan.frame.quiet
    assert verified_plan(scenario, free={"G": {1}}).frame.quiet == ()


@pytest.mark.parametrize("slots", [1, 2, 3])
def test_a_short_frame_grows_to_hold_quiet_slots_and_every_router(slots):
    star = " ".join(f"G-r{n}" for n in range(30))
    frame = verified_plan(listed(star, r0={"hush": HUSH}), mode_finder="column-generation", slots=slots).frame
    assert 0 < len(frame.quiet) < 0.2 * len(frame.slots)
    assert min(frame.bandwidth_mbps.values()) > 0


@pytest.mark.parametrize(("length_us", "every_us"), [(10**6, 1000), (60_000, 100_000), (10**8, 10**10)])
def test_a_greedy_sensor_is_refused_and_costs_the_others_nothing(length_us, every_us):
    plan = verified_plan(
        listed("G-a G-b", a={"hush": HUSH}, b={"hush": {"length_us": length_us, "every_us": every_us}})
    )
    assert len(plan.frame.quiet) == 8
    assert plan.notes[0].startswith("b does not get the quiet")


def recelled(frame, change):
    return replace(frame, slots=tuple(tuple(map(change, slot)) for slot in frame.slots))


@pytest.mark.parametrize(
    ("tamper", "fault"),
    [
        (lambda f: recelled(f, lambda c: c._replace(radio_a=1 - c.radio_a)), "radio 0 of G cannot use channel 3"),
        (lambda f: replace(f, guard_us=4000), "too short for its retune of 5000"),
        (lambda f: replace(f, slot_us=29_000), "needs slots of at least 30000"),
        (lambda f: replace(f, quiet=(*f.quiet, f.slots.index(max(f.slots)))), "no empty slot"),
        (lambda f: replace(f, quiet=(*f.quiet, 100)), "no empty slot"),
        (lambda f: replace(f, quiet=f.quiet[2:]), "a needs 2 quiet slots in a row in every 16"),
        (lambda f: replace(f, quiet=f.quiet[::2]), "a needs 2 quiet slots"),
    ],
)
def test_the_verifier_refuses_a_tampered_frame(tamper, fault):
    gateway = having({"channels": [1, 2], "retune_us": 5000, "min_slot_us": 30_000}, {"channels": [3]})
    scenario = listed(
        "G-a G-b", 3, 2, G=gateway, a={"channels": [1], "hush": HUSH}, b={"channels": [2, 3], "weight": 9}
    )
    plan = verified_plan(scenario)
    faults = plan_faults(scenario, replace(plan, frame=tamper(plan.frame)), scenario.free_channels())
    assert fault in "\n".join(faults)


def test_the_verifier_holds_a_plan_to_rates_pins_and_bands():
    free, fields = two_bands().free_channels(), {"a": {"channels": [1]}, "b": {"channels": [2]}}
    plain = verified_plan(listed("G-a G-b", 2, **fields))

    def faults(radio, plan=plain, policy=None):
        return "\n".join(plan_faults(listed("G-a G-b", 2, G=having(radio), **fields), plan, free, policy))

    assert faults({"retune_us": 1000}) == ""
    assert "too short for its retune" in faults({"retune_us": 1000}, policy=Policy())
    assert "too slow for that" in faults({"retune_us": 1000}, policy=Policy(guard_us=1000, max_retune_us=0))
    assert "frame: G-a carries" in faults({"rate_mbps": 11})
    assert "ideal: G-a carries" in faults({"rate_mbps": 11})
    plan = verified_plan(two_bands())
    both = Ideal(dict.fromkeys("ab", 0.0), (), (TimeShare(1.0, (Pair("G", "a", 1), Pair("G", "b", 2))),))
    assert "the radios of G cannot" in plan_faults(two_bands(), replace(plan, ideal=both), free)[0]


def test_a_mesh_tells_conflicts_and_radio_groups_by_their_new_and_released_names():
    scenario = listed("G-a a-b b-c c-d", radios=2)
    mesh = Mesh(InterferenceModel(scenario), scenario.free_channels())
    assert [mesh.conflicts(lane) for lane in range(4)] == [0b0111, 0b1111, 0b1111, 0b1110]
    assert all(mesh.rivals(lane) == mesh.conflicts(lane) for lane in range(4))
    assert mesh.lane_ports == mesh.lane_radio_groups == mesh.lane_ends
    assert mesh.port_radios == mesh.group_radios == [2] * 5
