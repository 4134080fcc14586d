"""Plain JSON lists, and how they are told from a scenario with a mistake."""

import json

import pytest

from fairmesh.formats import read_scenario

NODES = [{"id": 1, "name": "roof", "x": 0, "y": 0}, {"id": 2, "x": "300", "y": "40"}]
LINKS = [{"from": 1, "to": 2}]
SHAPES = {
    "two bare lists": [NODES, LINKS],
    "links first": [LINKS, NODES],
    "under other keys": [{"routers": NODES, "links": LINKS}],
    "under unknown keys": [{"boxes": NODES, "hops": LINKS}],
    "wrapped": [{"status": "ok", "data": {"nodes": NODES, "edges": LINKS}}],
    "a page of results": [{"count": 2, "results": NODES}, {"items": LINKS}],
    "keyed by id": [{str(node["id"]): node for node in NODES}, LINKS],
    "pairs": [{"nodes": NODES, "links": [[1, 2]]}],
    "bare pairs": [NODES, [[1, 2, {"type": "wifi"}]]],
    "ends as objects": [NODES, [{"source": {"id": 1}, "target": {"id": 2}}]],
    "as neighbours": [[NODES[0] | {"neighbors": [2]}, NODES[1] | {"neighbors": [{"id": 1, "type": "wifi"}]}]],
    "an adjacency object": [NODES, {"1": [2], "2": []}],
    "an adjacency object by label": [NODES, {"roof": ["2"]}],
    "an adjacency object under a key": [{"nodes": NODES, "links": {"1": {"2": {"type": "wifi"}}}}],
    "networkx's adjacency": [{"multigraph": False, "nodes": NODES, "adjacency": [[{"id": 2}], [{"id": 1}]]}],
    "neighbours with a timestamp": [{"timestamp": 1, "nodes": [NODES[0] | {"neighbors": {"2": {}}}, NODES[1]]}],
    "ends called u and v": [{"nodes": NODES, "edges": [{"u": 1, "v": 2}]}],
    "beside a list of names": [{"owners": ["ann"], "boxes": NODES}, LINKS],
    "in groups": [[{"floor": n, "nodes": [node]} for n, node in enumerate(NODES)], LINKS],
    "under data": [{"elements": {"nodes": [{"data": node} for node in NODES], "edges": [{"data": LINKS[0]}]}}],
    "our ends": [{"nodes": NODES, "links": [{"a": 1, "b": 2}]}],
    "beside other lists": [{"sites": [{"id": "town", "x": 5, "y": 5}], "nodes": NODES, "connections": LINKS}],
    "with channel numbers": [{"channels": [1, 6], "network": "town", "nodes": NODES, "links": LINKS}],
}


@pytest.mark.parametrize("files", SHAPES.values(), ids=SHAPES)
def test_lists_give_one_mesh_wherever_they_stand(tmp_path, notices, files):
    paths = [tmp_path / f"{number}.json" for number in range(len(files))]
    for path, content in zip(paths, files, strict=True):
        path.write_text(json.dumps(content))
    scenario = read_scenario(*paths, gateways="roof", on_notice=notices.append)
    assert [(node.id, node.x, node.y, node.gateway) for node in scenario.nodes] == [
        ("1", 0, 0, True),
        ("2", 300, 40, False),
    ]
    assert [(link.a, link.b) for link in scenario.links] == [("1", "2")]


def test_a_testbeds_nodes_are_named_by_their_addresses(find):
    board = {"archi": "m3", "uid": " ", "state": "Alive", "x": "1.5", "y": "2", "z": "0.5"}
    items = [board | {"network_address": f"m3-1.{site}.example", "site": site} for site in ("east", "west")]
    mesh = find({"items": [*items, board | {"network_address": "robot", "x": " ", "y": " ", "z": " "}]})
    assert [(node.id, node.x, node.z) for node in mesh.nodes] == [
        ("m3-1.east.example", 1.5, 0.5),
        ("m3-1.west.example", 1.5, 0.5),
        ("robot", None, None),
    ]
    assert mesh.links is None
    assert "share one origin; if not, list one site (2): 'east', 'west'" in find.told


A, B = {"id": "a", "x": 0, "y": 0, "gateway": True}, {"id": "b", "x": 90, "y": 0}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ({"nodes": [A, B | {"gatway": True}]}, "did you mean 'gateway'?"),
        ({"nodes": [A, B | {"demand": 5}]}, "did you mean 'demand_mbps'?"),
        ({"nodes": [A] * 300 + [B | {"radio": 3}]}, "did you mean 'radios'?"),
        ({"nodes": [A, B | {"radios": 0}]}, "must be at least 1"),
        ({"nodes": [A, B], "link": [{"a": "a", "b": "b"}]}, "did you mean 'links'?"),
        ({"nodes": [A, B], "links": [{"a": "a", "b": "b", "delivry": 0.5}]}, "did you mean 'delivery'?"),
        ({"nodes": [A, B], "chanels": [{"id": 1, "capacity_mbps": 11}]}, "did you mean 'channels'?"),
        (json.dumps({"nodes": [A, B]})[:-1] + ",}", "a comma must not follow the last item"),
        ({"node": [A, B]}, "did you mean 'nodes'?"),
        ({"version": 1, "nodes": [A, B | {"colour": "red"}]}, "unknown key"),
        ({"channels": [{"id": 1, "capacity_mbps": 11}], "nodes": [A, B | {"lat": 48}]}, "unknown key"),
    ],
)
def test_a_scenario_with_a_mistake_is_not_taken_for_a_list(refusal, content, cause):
    assert cause in refusal(content)


@pytest.mark.parametrize("more", [{"colour": "red"}, {"radio": "cc2420"}, {"channel": 11}])
def test_other_tools_keys_are_noted_and_not_refused(read, notices, more):
    assert len(read({"nodes": [A, B | more]}).nodes) == 2
    assert any(repr(*more) in notice for notice in notices)


@pytest.mark.parametrize(
    "graph",
    [
        {"a": ["b", "c"], "d": []},
        {"a": ["b", "c"], "b": ["a"], "c": ["a"], "d": None},
        {"a": {"b": {"etx": 1}, "c": {}}, "d": {}},
        {"b": {"a": 1}, "c": {"a": 1}, "a": {}, "d": {}},
        {"graph": {"a": [["b", 1], {"id": "c"}], "b": [], "c": [], "d": []}},
        {"a": {"neighbors": ["b", "c"]}, "b": {}, "c": {}, "d": {}},
    ],
)
def test_each_nodes_neighbours_make_a_mesh(read, graph):
    scenario = read(graph, gateways="a")
    assert sorted(node.id for node in scenario.nodes) == ["a", "b", "c", "d"]
    assert sorted("".join(sorted((link.a, link.b))) for link in scenario.links) == ["ab", "ac"]


def test_a_neighbours_properties_are_its_links(find):
    links = find({"a": {"b": {"etx": 2}, "c": {"type": "vpn"}}}).links
    assert [(link.b, link.etx, link.medium) for link in links] == [("b", 2, "radio"), ("c", None, "tunnel")]


@pytest.mark.parametrize("links", [{"links": [{"left": 1, "right": 2}]}, {"adjacency": [[0, 1], [1, 0]]}])
def test_links_that_cannot_be_read_are_not_replaced_by_ranges(refusal, links):
    assert "no link names both its ends" in refusal({"nodes": NODES} | links)
