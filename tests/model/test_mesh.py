import networkx
import pytest

from fairmesh.interference.mesh import Mesh
from fairmesh.interference.model import InterferenceModel
from fairmesh.model.plan import jain_index
from fairmesh.model.scenario import Scenario
from fairmesh.planning.modes import MODE_FINDERS

SHORT = {"id": 1, "capacity_mbps": 54, "range_m": 100, "interference_range_m": 200}
LONG = {"id": 2, "capacity_mbps": 11, "range_m": 250, "interference_range_m": 500}


def scenario(nodes, channels=(SHORT,), links=None, **fields):
    """Nodes in capitals are gateways. Each maps to its x, or to its fields."""
    described = {name: given if isinstance(given, dict) else {"x": given, "y": 0} for name, given in nodes.items()}
    return Scenario(
        channels=channels,
        nodes=[{"id": name, "gateway": name.isupper(), **given} for name, given in described.items()],
        links=links and [link if isinstance(link, dict) else {"a": link[0], "b": link[1]} for link in links],
        **fields,
    )


def mesh_of(scenario, free=None):
    return Mesh(InterferenceModel(scenario), free or scenario.free_channels())


def label(pair):
    return "".join(map(str, pair))


def pairs(mesh):
    return {label(mesh.named(pair)) for pair in mesh.pairs}


def conflicts(mesh):
    return {" ".join(sorted(map(label, edge))) for edge in mesh.contention_graph().edges}


@pytest.mark.parametrize(
    ("place", "expected"),
    [
        ({"x": 60, "y": 80}, {"Ga1", "Ga2"}),
        ({"x": 100.000001, "y": 0}, {"Ga2"}),
        ({"x": 60, "y": 0, "z": 80}, {"Ga1", "Ga2"}),
        ({"x": 60, "y": 0, "z": 81}, {"Ga2"}),
        ({"x": 250, "y": 0}, {"Ga2"}),
        ({"x": 251, "y": 0}, set()),
    ],
)
def test_each_channel_reaches_to_the_very_edge_of_its_range(place, expected):
    assert pairs(mesh_of(scenario({"G": 0, "a": place}, (SHORT, LONG)))) == expected


@pytest.mark.parametrize(("gap_m", "expected"), [(200, {"Ga1 bH1"}), (200.001, set())])
def test_the_nearest_ends_decide_interference(gap_m, expected):
    assert conflicts(mesh_of(scenario({"G": 0, "a": 90, "b": 90 + gap_m, "H": 180 + gap_m}))) == expected


def test_listed_links_replace_distance_and_cap_capacity():
    links = [{"a": "a", "b": "G", "capacity_mbps": 20}]
    interference = InterferenceModel(scenario({"G": 0, "a": 9000, "b": 1}, (SHORT, LONG), links))
    assert [interference.capacity_mbps("G", "a", channel) for channel in (1, 2)] == [20, 11]
    assert interference.capacity_mbps("G", "b", 1) == 0
    assert interference.hears("G", "b", 1)
    assert interference.hears("G", "a", 1)
    assert not interference.hears("a", "b", 1)


def test_without_positions_links_interfere_within_two_hops_or_where_ends_hear_each_other():
    nodes, links = {name: {} for name in "Gabcd"}, ["Ga", "ab", "bc", "cd"]
    two_hops = {"Ga1 ab1", "Ga1 bc1", "ab1 bc1", "ab1 cd1", "bc1 cd1"}
    assert conflicts(mesh_of(scenario(nodes, links=links))) == two_hops
    hearing = mesh_of(scenario(nodes, links=links, hears=[("d", "G")]))
    assert conflicts(hearing) == two_hops | {"Ga1 cd1"}
    assert pairs(hearing) == {"Ga1", "ab1", "bc1", "cd1"}


def test_a_pair_needs_its_channel_allowed_at_both_ends_whatever_is_reported():
    limited = scenario({"G": {}, "a": {}, "b": {"channels": [2]}}, (SHORT, LONG), ["Ga", "ab"])
    assert pairs(mesh_of(limited, dict.fromkeys("Gab", frozenset({1, 2, 99})))) == {"Ga1", "Ga2", "ab2"}


@pytest.mark.parametrize(
    ("user", "at_s", "losers"),
    [
        ({}, 0, {"a", "b"}),
        ({"range_m": 100}, 0, {"b"}),
        ({"z": 1}, 0, {"b"}),
        ({"active_s": [(5, 9)]}, 4.9, set()),
        ({"active_s": [(5, 9)]}, 5, {"a", "b"}),
        ({"active_s": [(5, 9)]}, 9, set()),
    ],
)
def test_a_primary_user_takes_its_channel_from_nodes_near_it_while_active(user, at_s, losers):
    users = [{"x": 300, "y": 0, "channel": 1} | user]
    free = scenario({"G": 0, "a": 100, "b": 200}, (SHORT, LONG), primary_users=users).free_channels(at_s)
    assert free == {name: {2} if name in losers else {1, 2} for name in "Gab"}


@pytest.mark.parametrize(("down", "cut_off"), [("", "yz"), ("b", "byz"), ("a", "abyz"), ("G", "abyz")])
def test_islands_and_nodes_behind_one_that_is_down_are_unreachable(down, cut_off):
    chain = scenario({"G": 0, "a": 100, "b": 200, "y": 900, "z": 950})
    mesh = mesh_of(chain, {name: free for name, free in chain.free_channels().items() if name != down})
    assert {mesh.node_ids[node] for node in mesh.unreachable} == set(cut_off)
    assert not set("".join(pairs(mesh))) & set(cut_off)


@pytest.mark.parametrize("radios", [1, 2, 3])
def test_an_independent_set_is_a_mode_only_with_radios_enough(radios):
    channels = [SHORT | {"id": number} for number in (1, 2, 3)]
    mesh = mesh_of(scenario({"G": {"radios": 3}, "a": {"radios": radios}}, channels, ["Ga"]))
    graph = mesh.contention_graph()
    assert len(graph) == 3
    assert networkx.is_empty(graph)
    assert {len(mode) for mode in MODE_FINDERS.load("exhaustive")().initial_modes(mesh)} == {radios}


@pytest.mark.parametrize(("mbps", "index"), [([3, 3], 1), ([8, 0, 0, 0], 0.25), ([1, 3], 0.8), ([0], 0), ([], 0)])
def test_jain_index(mbps, index):
    assert jain_index(mbps) == pytest.approx(index)
