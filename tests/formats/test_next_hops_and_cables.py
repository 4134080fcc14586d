"""What a Freifunk map says of its own routes, and devices that are cabled together."""

import json

import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fairmesh.formats.importing.mesh import import_files, import_graph

SERVER = "02:00:00:00:00:98"


def node(name, hop=None, **more):
    return {"node_id": name, "gateway_nexthop": hop, **more}


def link(a, b, kind="wifi", there=1, back=1, **more):
    return {"source": a, "target": b, "type": kind, "source_tq": there, "target_tq": back, **more}


def gateways(scenario):
    return {one.id for one in scenario.nodes if one.gateway}


def capacities(scenario):
    return {"-".join(sorted((one.a, one.b))): one.capacity_mbps for one in scenario.links}


@pytest.fixture
def read_map(read):
    return lambda nodes, links, **options: read(json.dumps({"nodes": nodes, "links": links}), **options)


@pytest.mark.parametrize(
    ("hop", "more_nodes", "more_links", "has_uplink"),
    [
        (SERVER, [], [], True),
        ("wg_c3", [], [], True),
        ("vpn", [node("vpn", is_gateway=True)], [], True),
        ("vpn", [node("vpn", is_gateway=True, is_online=False)], [], True),
        ("vpn", [node("vpn")], [link("shop", "vpn", "vpn")], True),
        ("-", [], [], False),
        ("00:00:00:00:00:00", [], [], False),
        ("shop", [], [], False),
        ("gone", [node("gone", is_online=False)], [], False),
        ("unlisted", [], [link("shop", "unlisted")], False),
        ("02AA00000001", [node("mill", mac="02:aa:00:00:00:01")], [link("shop", "mill")], False),
        (SERVER, [node("mill")], [link("shop", "mill", target_addr=SERVER)], False),
        ("hall", [], [link("shop", "hall"), link("shop", "farm", "other")], False),
    ],
)
def test_the_next_hop_shows_who_has_an_uplink(read_map, hop, more_nodes, more_links, has_uplink):
    nodes = [node("shop", hop), node("hall", is_gateway=True), node("farm", is_gateway=True), *more_nodes]
    assert ("shop" in gateways(read_map(nodes, [link("hall", "farm"), *more_links]))) == has_uplink


def test_next_hops_that_only_repeat_the_gateway_are_not_believed(read_map):
    nodes = [node("vpn", is_gateway=True), *(node(name, "vpn", gateway="vpn") for name in ("shop", "farm"))]
    assert gateways(read_map(nodes, [link("vpn", "shop", "vpn"), link("shop", "farm")])) == {"vpn", "shop"}


def test_next_hops_hold_across_nodes_json_and_graph_json(tmp_path):
    hops = {"shop": SERVER, "farm": "shop"}
    nodes = [{"nodeinfo": {"node_id": one}, "statistics": {"gateway_nexthop": hop}} for one, hop in hops.items()]
    graph = {"nodes": [{"node_id": one} for one in hops], "links": [{"source": 0, "target": 1, "tq": 1.25}]}
    (tmp_path / "nodes.json").write_text(json.dumps({"nodes": nodes}))
    (tmp_path / "graph.json").write_text(json.dumps({"batadv": graph}))
    scenario = import_files(sorted(tmp_path.iterdir())).scenario
    assert (gateways(scenario), capacities(scenario)) == ({"shop"}, {"farm-shop": pytest.approx(54 * 0.8**2)})


@pytest.mark.parametrize(
    ("qualities", "delivery"),
    [
        ([(0.8, 0)], 0.64),
        ([(0, 0.8)], 0.64),
        ([(0.9, 0), (0.5, 0.5)], 0.25),
        ([(0.8, 0), (0, 0.5)], 0.4),
        ([(0.2, 0.3)], 0.06),
    ],
)
def test_a_link_in_use_is_kept_and_one_like_it_only_interferes(read_map, qualities, delivery):
    nodes = [node("shop", SERVER), node("hall", "shop"), node("farm", "hall")]
    links = [link("shop", "hall"), link("shop", "farm", "wifi", *qualities[0])]
    scenario = read_map(nodes, links + [link("hall", "farm", "wifi", *pair) for pair in qualities])
    assert capacities(scenario) == {"hall-shop": None, "farm-hall": pytest.approx(54 * delivery)}
    assert scenario.hears == (("shop", "farm"),)


ROOF = [node("hall", is_gateway=True), node("roof-a", radios=1), node("roof-b", weight=2), node("farm")]
ROOF_LINKS = [link("hall", "roof-a", back=0.5), link("roof-a", "roof-b", "other"), link("roof-b", "farm")]


def test_a_merged_node_has_all_radios_and_weight_and_the_best_links(read_map, notices):
    scenario = read_map(ROOF, [*ROOF_LINKS, link("farm", "roof-a", back=0.2), link("roof-a", "roof-b")], cables="merge")
    assert [(one.id, one.radios, one.weight) for one in scenario.nodes] == [
        ("hall", 2, 1),
        ("roof-a", 3, 3),
        ("farm", 2, 1),
    ]
    assert capacities(scenario) == {"hall-roof-a": 27, "farm-roof-a": None}
    assert not any("unreachable" in notice for notice in notices)
    assert gateways(read_map(ROOF, ROOF_LINKS, cables="merge", gateways="roof-b")) == {"hall", "roof-a"}


@pytest.mark.parametrize(("named", "fate"), [((), "are unreachable"), ("auto", "depend on a gateway that auto picks")])
def test_routers_that_cables_cut_off_are_counted(read_map, notices, named, fate):
    read_map([*ROOF, node("alone")], ROOF_LINKS, gateways=named)
    assert any(f"2 of 4 routers {fate}" in notice and "--cables merge" in notice for notice in notices)


KINDS = st.sampled_from([{"type": "cable"}, {"type": "wifi"}, {"etx": 2}, {"etx": 50}])


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.dictionaries(st.frozensets(st.sampled_from("abcdef"), min_size=2, max_size=2), KINDS, min_size=1))
def test_merging_loses_no_radio_weight_path_or_entry(edges):
    graph = nx.Graph([(*sorted(ends), kind) for ends, kind in edges.items()])
    merged, as_radio = (import_graph(graph, gateways="auto", cables=way) for way in ("merge", "radio"))
    nodes, account = merged.scenario.nodes, merged.account()
    assert (sum(one.radios for one in nodes), sum(one.weight for one in nodes)) == (2 * len(graph), len(graph))
    assert (account.nodes.listed, account.links.listed) == (len(graph), len(edges))
    assert len(account.islands) == len(as_radio.account().islands)
