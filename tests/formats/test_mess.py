"""Each kind of mess, in a small file of every format that can hold it. The files' names do not tell the format."""

import math

import networkx as nx
import pytest

from benchmarks.mesh_files import WRITERS
from fairmesh.formats.importing.mesh import import_files, import_graph
from fairmesh_agent.common.errors import InputError

HALL = {"id": "hall", "lat": 48.0, "lon": 11.0}
MILL = {"id": "mill", "lat": 48.001, "lon": 11.0}
FARM = {"id": "farm", "lat": 48.001, "lon": 11.002}
NODES = [HALL, MILL, FARM]
LINKS = [{"a": "hall", "b": "mill"}, {"a": "mill", "b": "farm"}]
CLEAN = {"hall-mill": None, "farm-mill": None}
FASTEST_MBPS = 54


def formats(*lacking):
    return pytest.mark.parametrize("form", [form for form in (*WRITERS, "networkx") if form not in lacking])


class Mesh:
    def __init__(self, imported):
        self.scenario, self.account = imported.scenario, imported.account()
        self.nodes = {node.id: node for node in self.scenario.nodes}
        self.links = {"-".join(sorted((one.a, one.b))): one.capacity_mbps for one in self.scenario.links or ()}
        self.gateways = {node.id for node in self.scenario.nodes if node.gateway}

    def told(self, *words):
        return any(all(word in str(remark) for word in words) for remark in self.account.remarks)

    def metres(self, a, b):
        return math.dist(*((self.nodes[end].x, self.nodes[end].y) for end in (a, b)))


@pytest.fixture
def read(form, tmp_path):
    def write_and_read(nodes=NODES, links=LINKS, gateways="hall", **options):
        if form == "networkx":
            graph = nx.MultiDiGraph()
            for node in nodes:
                graph.add_node(node["id"], ip=node.get("address"), **node)
            for link in links:
                etx = link.get("quality") and link["quality"] ** -2
                graph.add_edge(link["a"], link["b"], etx=etx, type=link.get("medium"), status=link.get("state"))
            return Mesh(import_graph(graph, gateways=gateways, **options))
        mesh = Mesh(import_files(WRITERS[form](tmp_path / "mesh", nodes, links), gateways=gateways, **options))
        made_of_ends = sum(remark.count for remark in mesh.account.remarks if "no file lists" in remark.kind)
        assert (mesh.account.nodes.listed - made_of_ends, mesh.account.links.listed) == (len(nodes), len(links))
        return mesh

    return write_and_read


@formats()
def test_a_clean_mesh(read):
    mesh = read()
    assert (list(mesh.nodes), mesh.links, mesh.account.islands) == (["hall", "mill", "farm"], CLEAN, [3])
    assert (mesh.metres("hall", "mill"), mesh.metres("mill", "farm")) == pytest.approx((111.19, 149.25), abs=0.01)
    assert (mesh.scenario.origin.lat, mesh.scenario.origin.lon) == (48.001, 11)


@formats("networkx")
def test_a_link_to_a_node_that_is_not_listed(read, form):
    mesh = read(links=[*LINKS, {"a": "farm", "b": "ghost"}])
    if form == "csv":
        assert mesh.nodes["ghost"].x is None
        assert mesh.links == CLEAN | {"farm-ghost": None}
        assert mesh.told("no file lists", "ghost")
    else:
        assert (len(mesh.nodes), mesh.links) == (3, CLEAN)
        assert mesh.told("not listed", "ghost")


@formats("networkx")
@pytest.mark.parametrize(
    ("listed", "used"), [("10.0.0.3", "10.0.0.3"), ("10.0.0.3/24", "10.0.0.3"), ("02:AB:00:00:00:03", "02ab00000003")]
)
def test_a_link_that_names_a_node_by_another_address(read, listed, used):
    mesh = read([HALL, MILL, FARM | {"address": listed}], [LINKS[0], {"a": "mill", "b": used}])
    assert (len(mesh.nodes), mesh.links) == (3, CLEAN)
    assert mesh.told(f"'{used}' is 'farm'")


@formats("networkx")
def test_an_address_that_two_nodes_have_names_neither(read):
    nodes = [HALL, MILL | {"address": "192.168.1.1"}, FARM | {"address": "192.168.1.1"}]
    mesh = read(nodes, [*LINKS, {"a": "hall", "b": "192.168.1.1"}])
    assert mesh.links == CLEAN
    assert mesh.told("several nodes", "192.168.1.1")


@formats("networkx")
def test_a_node_listed_twice(read):
    mesh = read([HALL, {"id": "farm"}, MILL, FARM, MILL | {"lat": 48.00101}])
    assert (len(mesh.nodes), mesh.account.nodes.merged, mesh.links) == (3, 2, CLEAN)
    assert mesh.metres("mill", "farm") == pytest.approx(149.25, abs=0.01)
    assert mesh.told("other values", "mill")


@formats("cnml")
def test_a_link_in_both_directions_with_different_qualities(read):
    mesh = read(links=[{"a": "hall", "b": "mill", "quality": 0.9}, {"a": "mill", "b": "hall", "quality": 0.5}])
    assert mesh.links == {"hall-mill": FASTEST_MBPS * 0.5**2}
    assert mesh.account.links.merged == 1


@formats("cnml")
def test_a_weak_link_only_interferes(read):
    links = [LINKS[0] | {"quality": 1}, LINKS[1] | {"quality": 0.2}]
    mesh = read(links=links)
    assert (mesh.links, mesh.scenario.hears) == ({"hall-mill": None}, (("mill", "farm"),))
    assert mesh.told("only interfere", "farm")
    assert read(links=links, min_delivery=0.01).links["farm-mill"] == pytest.approx(FASTEST_MBPS * 0.04)


@formats()
def test_a_link_from_a_node_to_itself(read):
    mesh = read(links=[*LINKS, {"a": "farm", "b": "farm"}])
    assert mesh.links == CLEAN
    assert mesh.told("itself", "farm")


@formats()
@pytest.mark.parametrize(
    ("position", "told"),
    [
        ({"lon": 11.001}, "position"),
        ({"location": "empty"}, "no position"),
        ({"lat": None, "lon": None}, "no position"),
        ({"lat": 0, "lon": 0}, "0, 0"),
        ({"lat": 11.0, "lon": 48.0}, "far from all others"),
    ],
    ids=["half", "empty", "null", "zero", "far"],
)
def test_a_position_of_no_use(read, position, told):
    nodes = [*NODES, {"id": "barn"} | position]
    linked = read(nodes, [*LINKS, {"a": "farm", "b": "barn"}])
    assert (linked.nodes["barn"].x, linked.nodes["barn"].y, len(linked.links)) == (None, None, 3)
    assert linked.told(told, "barn")
    by_range = read(nodes, [])
    assert (list(by_range.nodes), by_range.scenario.links) == (["hall", "mill", "farm"], None)
    assert by_range.told("left out", "barn")


@formats()
def test_two_nodes_at_one_spot(read):
    mesh = read([*NODES, FARM | {"id": "barn"}])
    assert mesh.metres("farm", "barn") == 0
    assert mesh.told("one spot", "farm", "barn")


@formats()
def test_leading_zeros_tell_ids_apart(read):
    mesh = read([HALL, MILL | {"id": "007"}, FARM | {"id": "7"}], [{"a": "hall", "b": "007"}, {"a": "007", "b": "7"}])
    assert set(mesh.links) == {"007-hall", "007-7"}


@formats("networkx")
def test_ids_that_are_numbers_in_one_place_and_text_in_another(read):
    nodes = [HALL | {"id": "1"}, MILL | {"id": 2}, FARM | {"id": "003"}]
    mesh = read(nodes, [{"a": 1, "b": "2"}, {"a": 2, "b": 3}], gateways="1")
    assert (list(mesh.nodes), set(mesh.links)) == (["1", "2", "003"], {"1-2", "003-2"})


@formats()
def test_null_optional_fields(read):
    nulls = {"gateway": None, "state": None}
    mesh = read([node | nulls for node in NODES], [link | {"quality": None, "medium": None} for link in LINKS])
    assert (len(mesh.nodes), mesh.links, mesh.gateways) == (3, CLEAN, {"hall"})


@formats()
@pytest.mark.parametrize("state", ["offline", "planned"])
def test_offline_and_planned_nodes(read, form, state):
    if form == "meshviewer":
        state = "offline"
    nodes = [HALL, MILL, FARM | {"state": state}]
    mesh = read(nodes)
    assert (list(mesh.nodes), mesh.links) == (["hall", "mill"], {"hall-mill": None})
    assert mesh.told(f"--keep {state}", "farm")
    assert read(nodes, keep=state).links == CLEAN
    assert read(nodes, gateways="farm").links == CLEAN


@formats("meshviewer")
def test_a_planned_link(read):
    links = [LINKS[0], LINKS[1] | {"state": "planned"}]
    assert read(links=links).links == {"hall-mill": None}
    assert read(links=links, keep="offline,planned").links == CLEAN


@formats()
@pytest.mark.parametrize("medium", ["tunnel", "cable"])
def test_a_wire_is_no_radio_link_and_gives_an_uplink(read, medium):
    links = [LINKS[0] | {"medium": medium}, LINKS[1]]
    mesh = read(links=links)
    assert (mesh.links, mesh.gateways) == ({"farm-mill": None}, {"hall", "mill"})
    assert ("hall-mill" in read(links=links, cables="radio").links) == (medium == "cable")


@formats()
def test_an_empty_graph(read):
    with pytest.raises(InputError, match="no nodes"):
        read([], [])
