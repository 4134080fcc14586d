"""Each kind of mess, in a small file of every format that can hold it. The files' names do not tell the format."""

import json
import math
import random
import re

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
    return pytest.mark.parametrize("form", [form for form in (*WRITERS, *DAEMONS, "networkx") if form not in lacking])


def _jsoninfo(links):
    """Each router's answer, which names the interface of its links."""
    return [
        {"links": [{"localIP": a, "remoteIP": b, "ifName": medium, "linkCost": quality and quality**-2}]}
        for a, b, quality, medium in links
    ] or None


def _jsondoc(links):
    neighbours = [(a, {"router": a, "neighbor": b, "metric": quality and 1 / quality}) for a, b, quality, _ in links]
    return {"vis": [{"primary": a, "neighbors": [one]} for a, one in neighbours]} if links else None


DAEMONS = {"olsr": _jsoninfo, "batadv-vis": _jsondoc}


def _daemon_files(form, path, nodes, links):
    """A daemon knows no more than links, so a table gives the nodes. Another gives batadv-vis the media."""
    typed = [{key: link[key] for key in ("a", "b", "medium")} for link in links if link.get("medium")]
    paths = WRITERS["csv"](path, nodes, typed if form == "batadv-vis" else [])
    if answer := DAEMONS[form]([[link.get(key) for key in ("a", "b", "quality", "medium")] for link in links]):
        path.write_text(json.dumps(answer))
        paths.append(path)
    return paths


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
        if form in DAEMONS:
            return Mesh(
                import_files(_daemon_files(form, tmp_path / "mesh", nodes, links), gateways=gateways, **options)
            )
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
    if form in ("csv", "lists", *DAEMONS):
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


# To a daemon, whatever has that address is a router of its own.
@formats("networkx", *DAEMONS)
def test_an_address_that_two_nodes_have_names_neither(read):
    nodes = [HALL, MILL | {"address": "192.168.1.1"}, FARM | {"address": "192.168.1.1"}]
    mesh = read(nodes, [*LINKS, {"a": "hall", "b": "192.168.1.1"}])
    assert mesh.links == CLEAN
    assert mesh.told("several nodes", "192.168.1.1")


@formats("networkx")
def test_a_node_listed_twice(read, form):
    mesh = read([HALL, {"id": "farm"}, MILL, FARM, MILL | {"lat": 48.00101}])
    assert (len(mesh.nodes), mesh.account.nodes.merged, mesh.links) == (3, 2 + 3 * (form in DAEMONS), CLEAN)
    assert mesh.metres("mill", "farm") == pytest.approx(149.25, abs=0.01)
    assert mesh.told("other values", "mill")


@formats("cnml")
def test_a_link_in_both_directions_with_different_qualities(read, form):
    mesh = read(links=[{"a": "hall", "b": "mill", "quality": 0.9}, {"a": "mill", "b": "hall", "quality": 0.5}])
    # An entry of batadv-vis rates one direction, and the others rate both.
    assert mesh.links == {"hall-mill": FASTEST_MBPS * (0.9 if form == "batadv-vis" else 0.5) * 0.5}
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


@formats("meshviewer", *DAEMONS)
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


def _tidy(mesh):
    """The scenario, less what a format's name or order of entries decides."""
    links = {frozenset((link.a, link.b)): link.capacity_mbps for link in mesh.scenario.links}
    return mesh.scenario.model_dump(exclude={"name", "links"}), links


SITE = [node | {"id": str(n)} for n, node in enumerate([*NODES, {}, {"lat": 48.002, "lon": 11.001}], 1)]
WIRING = [
    {"a": "1", "b": "2", "medium": "wifi"},
    {"a": "2", "b": "3", "medium": "wifi"},
    {"a": "3", "b": "4", "medium": "ethernet"},
    {"a": "1", "b": "5", "medium": "vpn"},
]


def _typed(*media):
    return SITE, [link | {"medium": medium} for link, medium in zip(WIRING, media, strict=True)]


def _without_values(*words):
    fields = ("label", "address", "gateway", "state", "radios", "lat", "lon")
    nodes = [dict.fromkeys(fields, word) | node for node, word in zip(SITE, words, strict=True)]
    open_ends = [{"a": "3", "b": word, "medium": "wifi"} for word in words]
    return nodes, [link | {"state": word} for link, word in zip(WIRING, words, strict=False)] + open_ends


def _again(link, **changes):
    return link | {"a": link["b"], "b": link["a"]} | changes


MESSES = {
    "AREDN's types": _typed("RF", "RF", "DTD", "TUN"),
    "phrases": _typed("Wireless LAN", "Wi-Fi 802.11ac", "mesh on LAN", "VPN over wifi"),
    "interfaces": _typed("wlan0", "mesh1", "eth0.2", "wg0"),
    "other words": _typed("Funk", "ad-hoc", "Kabel", "L2TP"),
    "no value, by people": _without_values("-", "n/a", "?", "unknown", "\N{EN DASH}"),
    "no value, by programs": _without_values("null", "None", "undefined", "NaN", "nan"),
    "an entry with no type": (SITE, [_again(WIRING[2], medium=""), *WIRING, _again(WIRING[3], medium="n/a")]),
    "a cable beside a radio link": (SITE, [*WIRING, _again(WIRING[1], medium="fibre")]),
    "whole numbers with a point": (
        [node | {"id": f"{node['id']}.0", "gateway": "0.00", "radios": "2.0"} for node in SITE],
        [link | {"a": float(link["a"]), "b": f"{link['b']}.00"} for link in WIRING],
    ),
}


@pytest.fixture(scope="module")
def tidy_scenario(tmp_path_factory):
    paths = WRITERS["netjson"](tmp_path_factory.mktemp("tidy") / "mesh", SITE, WIRING)
    mesh = Mesh(import_files(paths, gateways="1"))
    assert (set(mesh.links), mesh.gateways, len(mesh.nodes)) == ({"1-2", "2-3"}, {"1", "5"}, 5)
    return _tidy(mesh)


@formats()
@pytest.mark.parametrize("mess", MESSES)
def test_each_mess_gives_the_same_scenario_in_every_format(read, form, mess, tidy_scenario):
    nodes, links = MESSES[mess]
    if form == "networkx":
        # In a graph each end is a node, by its Python value.
        nodes = [node | {"id": float(node["id"])} for node in nodes]
        links = [link | {end: float(link[end]) for end in "ab"} for link in links if link["b"][0].isdigit()]
    mesh = read(nodes, links, gateways="1")
    assert _tidy(mesh) == tidy_scenario
    assert not mesh.told("cannot be read")
    assert not mesh.told("an unknown")


@formats("cnml")
def test_a_flag_and_a_count_with_a_point(read):
    mesh = read([HALL, MILL | {"gateway": "1.00", "radios": "3.0"}, FARM | {"gateway": 1.0, "radios": 1.0}])
    assert (mesh.gateways, [node.radios for node in mesh.nodes.values()]) == ({"hall", "mill", "farm"}, [2, 3, 1])


@formats()
def test_degrees_in_x_and_y_are_refused_until_the_user_says_which(read, form):
    nodes = [{"id": node["id"], "x": node["lon"], "y": node["lat"]} for node in NODES]
    with pytest.raises(InputError, match="x and y look like degrees") as refused:
        read(nodes)
    if form == "networkx":
        assert "x_m" in str(refused.value)
        return
    as_degrees, swapped, as_metres = re.findall(r"--columns ([\w,-]*[\w-])", str(refused.value))
    assert _tidy(read(nodes, columns=as_degrees)) == _tidy(read())
    assert read(nodes, columns=swapped).scenario.origin.lat == 11
    assert read(nodes, columns=as_metres).metres("hall", "mill") == pytest.approx(0.001)


@formats()
def test_metres_in_x_and_y(read):
    mesh = read([{"id": node["id"], "x": 20.125 + 3 * n, "y": 11.5} for n, node in enumerate(NODES)])
    assert (mesh.metres("hall", "farm"), mesh.told("degrees")) == (6, False)


@formats()
@pytest.mark.parametrize(("x", "y"), [(-118.24371, 34.05223), (-118.25, 34.05)])
def test_x_and_y_that_could_be_a_region_in_degrees_get_a_remark(read, x, y):
    mesh = read([{"id": node["id"], "x": x + n, "y": y} for n, node in enumerate(NODES)])
    assert mesh.told("could be degrees")


@formats("networkx")
def test_an_end_in_another_case(read):
    mesh = read(links=[LINKS[0], {"a": "farm", "b": "Mill"}])
    assert (len(mesh.nodes), mesh.links, mesh.told("'Mill' is 'mill'")) == (3, CLEAN, True)


@formats()
def test_nodes_whose_names_differ_only_in_case(read):
    mesh = read([*NODES, {"id": "Mill", "lat": 48.002, "lon": 11.0}])
    assert (len(mesh.nodes), mesh.links, mesh.told("differ only in case", "'mill', 'Mill'")) == (4, CLEAN, True)


@formats("networkx", "xlsx")
def test_no_link_that_the_account_calls_skipped_is_in_the_scenario(read):
    draw, checked = random.Random(1), 0
    for _ in range(6):
        links = [
            dict(zip("ab", draw.choices("12345", k=2), strict=True))
            | {"medium": draw.choice(["wifi", "", "DTD", "vpn"]), "state": draw.choice([None, None, "planned"])}
            | {"quality": draw.choice([None, 0.1, 0.9])}
            for _ in range(9)
        ]
        mesh = read(SITE, links, gateways="1")
        kept = {*mesh.links, *("-".join(sorted(pair)) for pair in mesh.scenario.hears)}
        skipped = [r for r in mesh.account.remarks if (r.action, r.of) == ("skipped", "links")]
        pairs = {"-".join(sorted(pair)) for r in skipped for pair in re.findall(r"'(\d)'-'(\d)'", str(r))}
        assert not pairs & kept
        checked += len(pairs)
    assert checked
