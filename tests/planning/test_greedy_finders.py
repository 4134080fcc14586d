from itertools import combinations

import pytest

from fairmesh.interference.mesh import Mesh
from fairmesh.interference.model import InterferenceModel
from fairmesh.planning.modes import MODE_FINDERS
from fairmesh.planning.planner import Planner
from planning.small_meshes import GREEDY_FINDERS, listed, near, random_scenario, verified_plan

pytestmark = pytest.mark.parametrize("name", GREEDY_FINDERS)

CHAIN = listed("G-a a-b b-c c-d d-e e-f", channels=3, radios=2)
ALL_FREE = CHAIN.free_channels()
ONE_LOST = ALL_FREE | {"f": frozenset({2, 3})}


def named_modes(finder, mesh):
    return [frozenset(map(mesh.named, mode)) for mode in finder.initial_modes(mesh)]


@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize("seed", [1, 2, 3, 5])
def test_each_pair_starts_p_modes_to_which_nothing_can_be_added(name, p, seed):
    scenario = random_scenario(seed)
    mesh = Mesh(InterferenceModel(scenario), scenario.free_channels())
    graph = mesh.contention_graph()

    def can_run(pairs):
        return not any(graph.has_edge(*two) for two in combinations(pairs, 2)) and all(
            sum(node.id in pair[:2] for pair in pairs) <= node.radios for node in scenario.nodes
        )

    modes = named_modes(MODE_FINDERS.load(name)(p=p), mesh)
    assert len(modes) == p * len(graph) > 0
    assert all(sum(pair in mode for mode in modes) >= p for pair in graph)
    for mode in modes:
        assert can_run(mode)
        assert not any(can_run(mode | {pair}) for pair in set(graph) - mode)


def test_modes_that_lost_no_pair_are_kept_and_a_new_pair_gets_one(name):
    interference, finder = InterferenceModel(CHAIN), MODE_FINDERS.load(name)()
    first, second, third = (
        set(named_modes(finder, Mesh(interference, free))) for free in (ALL_FREE, ONE_LOST, ALL_FREE)
    )
    lost = ("e", "f", 1)
    assert {mode for mode in first if lost not in mode} <= second
    assert not any(lost in mode for mode in second)
    assert second < third
    assert any(lost in mode for mode in third)


def test_after_much_change_the_search_starts_afresh(name):
    interference, finder = InterferenceModel(CHAIN), MODE_FINDERS.load(name)
    seasoned, mesh = finder(restart_after=0.01), Mesh(interference, ONE_LOST)
    named_modes(seasoned, Mesh(interference, ALL_FREE))
    assert named_modes(seasoned, mesh) == named_modes(finder(), mesh)


def test_one_planner_serves_everybody_as_channels_come_and_go(name):
    planner = Planner(CHAIN)
    before, during, after = (
        min(verified_plan(CHAIN, "lmmba", name, planner=planner, free=free).ideal.bandwidth_mbps.values())
        for free in (ALL_FREE, ONE_LOST, ALL_FREE)
    )
    assert min(before, during) > 0
    # The modes that were found while channels were scarce are all still there.
    assert after > during or after == near(during)


def test_hops_go_before_capacity_only_in_greedy_hops(name):
    # H-x runs beside either link of the chain, and the link nearer the gateway is the slower.
    scenario = listed("H-x G-a a-b")
    links = [link.model_copy(update={"capacity_mbps": 1}) if link.a == "G" else link for link in scenario.links]
    mesh = Mesh(InterferenceModel(scenario.model_copy(update={"links": tuple(links)})), scenario.free_channels())
    partner = ("G", "a", 1) if name == "greedy-hops" else ("a", "b", 1)
    assert named_modes(MODE_FINDERS.load(name)(), mesh)[0] == {("H", "x", 1), partner}
