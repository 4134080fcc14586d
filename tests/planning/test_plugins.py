import pytest

from fairmesh.planning.modes import MODE_FINDERS
from fairmesh.planning.planner import Planner
from fairmesh.planning.policies.allocators import ALLOCATORS
from fairmesh_agent.common.errors import FairmeshError, InputError
from planning.small_meshes import EXACT_FINDERS, listed, near, verified_plan

# a + 2b + 3c + 3d <= 12 when the first and last link share their time, and a + 2b + 3c + 4d <= 12 when they do not.
CHAIN = listed("G-a a-b b-c c-d")

ENTRY_POINTS = """
[fairmesh.allocators]
guarantee = planning.outside_plugins:Guarantee
raises = planning.outside_plugins:Raises
exits = planning.outside_plugins:Exits
never-solves = planning.outside_plugins:NeverSolves
unbounded = planning.outside_plugins:Unbounded
missing = no_such_module:Nothing
stranger = planning.outside_plugins:Priced
twin = planning.outside_plugins:Guarantee

[fairmesh.mode_finders]
priced = planning.outside_plugins:Priced
one-at-a-time = planning.outside_plugins:OneAtATime
learns = planning.outside_plugins:Learns
all-at-once = planning.outside_plugins:AllAtOnce
invents = planning.outside_plugins:Invents
lost = planning.outside_plugins:Lost
"""


@pytest.fixture(autouse=True)
def _installed(tmp_path, monkeypatch):
    duplicate = "[fairmesh.allocators]\ntwin = planning.outside_plugins:Raises\n"
    for name, entry_points in {"outside": ENTRY_POINTS, "duplicate": duplicate}.items():
        folder = tmp_path / f"{name}-1.0.dist-info"
        folder.mkdir()
        (folder / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
        (folder / "entry_points.txt").write_text(entry_points)
    monkeypatch.syspath_prepend(tmp_path)


def test_outside_plugins_are_listed_beside_the_built_in_ones():
    assert {"guarantee", "lmmba"} <= set(ALLOCATORS.names())
    assert {"priced", "greedy-hops"} <= set(MODE_FINDERS.names())


@pytest.mark.parametrize("finder", [*EXACT_FINDERS, "priced"])
@pytest.mark.parametrize("floor_mbps", [1.0, 1.3])
def test_an_outside_allocator_gets_the_modes_that_it_needs_to_be_feasible_and_optimal(finder, floor_mbps):
    plan = verified_plan(CHAIN, "guarantee", finder, floor_mbps=floor_mbps)
    assert plan.ideal.bandwidth_mbps == near(dict.fromkeys("bcd", floor_mbps) | {"a": 12 - 8 * floor_mbps})
    assert plan.status == "optimal"


@pytest.mark.parametrize(
    ("finder", "mbps", "status"), [("priced", 4 / 3, "optimal"), ("one-at-a-time", 1.2, "heuristic")]
)
def test_an_outside_finder_serves_a_built_in_allocator(finder, mbps, status):
    plan = verified_plan(CHAIN, "lmmba", finder)
    assert plan.ideal.bandwidth_mbps == near(dict.fromkeys("abcd", mbps))
    assert plan.status == status


@pytest.mark.parametrize(
    ("allocator", "finder", "settings", "message"),
    [
        ("raises", "column-generation", {}, "raises.*ZeroDivisionError: oops"),
        ("exits", "exhaustive", {}, "exits.*SystemExit"),
        ("never-solves", "column-generation", {}, "never called maximize"),
        ("unbounded", "exhaustive", {}, "planning by unbounded.*nothing limits the objective"),
        *(("guarantee", f, {"floor_mbps": 2}, "planning by guarantee") for f in (*EXACT_FINDERS, "priced")),
        ("lmmba", "all-at-once", {}, "all-at-once"),
        ("lmmba", "invents", {}, "invents"),
        ("lmmba", "lost", {}, "lost.*KeyError"),
    ],
)
def test_a_failing_plugin_is_named_and_the_planner_goes_on(allocator, finder, settings, message):
    planner = Planner(CHAIN)
    with pytest.raises(FairmeshError, match=message) as failure:
        verified_plan(CHAIN, allocator, finder, planner=planner, **settings)
    assert failure.value.exit_code == 1
    assert verified_plan(CHAIN, planner=planner).ideal.bandwidth_mbps["d"] == near(4 / 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"allocator": "nothing"}, "unknown allocator 'nothing'.*lmmba"),
        ({"mode_finder": "nothing"}, "unknown mode finder 'nothing'.*exhaustive"),
        ({"allocator": "twin"}, "two allocators are called 'twin'"),
        ({"allocator": "missing"}, "does not load.*no_such_module"),
        ({"allocator": "stranger"}, "is not a subclass of Allocator"),
        ({"allocator": "guarantee", "flor_mbps": 1}, "did you mean 'floor_mbps'"),
        ({"allocator": "guarantee", "floor_mbps": "much"}, "floor_mbps=much"),
        ({"mode_finder": "greedy-hops", "p": 0}, "p=0"),
    ],
)
def test_wrong_names_and_settings_are_input_errors(arguments, message):
    with pytest.raises(InputError, match=message):
        verified_plan(CHAIN, **arguments)


def test_a_planner_keeps_its_finder_from_plan_to_plan_even_under_another_allocator():
    planner = Planner(CHAIN)
    plans = [verified_plan(CHAIN, allocator, "learns", planner=planner) for allocator in ("mmba", "lmmba")]
    assert [plan.ideal.bandwidth_mbps["d"] for plan in plans] == near([1.2, 4 / 3])
