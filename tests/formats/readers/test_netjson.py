import networkx as nx
import pytest


def graph(nodes="ab", links=(), **about):
    nodes = [{"id": node} if isinstance(node, str) else node for node in nodes]
    links = [{"source": "a", "target": "b"} | link for link in links]
    return {"type": "NetworkGraph", "nodes": nodes, "links": links} | about


@pytest.mark.parametrize(
    ("protocol", "metric", "costs", "field", "expected"),
    [
        ("OLSR", "ETX", [1, "1.25", "2,5"], "etx", [1, 1.25, 2.5]),
        ("olsrv1", "", [1, 2], "etx", [1, 2]),
        ("OLSR", "etx_ff", [1024, 2048], "etx", [1, 2]),
        ("OLSR", "ETX", [4096], "etx", [4096]),
        ("OLSR", "ETX", [1, "INFINITE", None, -1, 0, 0.1], "etx", [1, 1e9, None, None, None, 1]),
        ("OLSR", "etx_ffeth", [1, 0.1], "medium", ["radio", "cable"]),
        ("batman-adv", "TQ", ["1.000", "1.250"], "delivery", [1, 0.8]),
        ("batman-adv", "TQ", [255, 51, 300], "delivery", [1, 0.2, None]),
        ("batman-adv", None, [1, 0.5], "delivery", [1, 0.5]),
        ("babel", "etx", [256, 512], "etx", [1, 2]),
        ("babeld", None, [96, 256], "medium", ["cable", "radio"]),
        ("OpenVPN Status Log", "static", [1], "medium", ["tunnel"]),
        ("static", None, [1, 1.5, 1.1], "etx", [1, 1.5, 1.1]),
        ("static", None, [1, 2, 3], "etx", [None] * 3),
        ("static", None, [120.5, 80.2], "etx", [None] * 2),
        ("BMX6", "hop", [1.5], "etx", [None]),
    ],
)
def test_cost_is_read_by_its_metric(find, protocol, metric, costs, field, expected):
    mesh = find(graph(links=[{"cost": cost} for cost in costs], protocol=protocol, metric=metric))
    assert [getattr(link, field) for link in mesh.links] == expected


@pytest.mark.parametrize(
    ("properties", "expected"),
    [
        ({"lq": 0.9, "nlq": 0.5}, {"delivery": 0.5, "reverse_delivery": 0.9}),
        ({"quality": 80}, {"delivery": 0.8}),
        ({"PDR": "80 %"}, {"delivery": 0.8}),
        ({"bandwidth": "1.5 Gbit/s"}, {"capacity_mbps": 1500}),
        ({"capacity_mbps": 0}, {"capacity_mbps": 0}),
        ({"type": "Fiber"}, {"medium": "cable"}),
        ({"type": "L2TP"}, {"medium": "tunnel"}),
        ({"link_type": "wireless_weak", "status": "down"}, {"medium": "radio", "state": "offline"}),
        ({"interference_only": True}, {"interference_only": True}),
    ],
)
def test_link_properties(find, properties, expected):
    (link,) = find(graph(links=[{"properties": properties}])).links
    assert {name: getattr(link, name) for name in expected} == expected


@pytest.mark.parametrize(
    "node",
    [
        {"location": {"lat": 48.5, "lng": -9.25}},
        {"properties": {"location": {"latitude": "48.5", "longitude": "-9.25"}}},
        {"properties": {"Lat": "48,5", "Long": "9°15'W"}},
        {"properties": {"location": "48.5,-9.25"}},
        {"properties": {"position": "48,5; -9,25"}},
        {"properties": {"location": "POINT (-9.25 48.5)"}},
        {"coordinates": [-9.25, 48.5]},
        {"geometry": {"type": "Point", "coordinates": [-9.25, 48.5]}, "location": "Town hall", "properties": None},
    ],
)
def test_positions(find, node):
    (found,) = find(graph([{"id": "a"} | node])).nodes
    assert (found.lat, found.lon) == (48.5, -9.25)


def test_ids_addresses_and_labels_name_a_node(read):
    nodes = [{"id": 5}, {"id": "007", "local_addresses": ["10.0.0.7"]}, {"id": "c", "label": "Roof"}]
    links = [{"source": "5", "target": "10.0.0.7"}, {"source": 5.0, "target": "Roof"}]
    scenario = read(graph(nodes, links), gateways="5")
    assert [(link.a, link.b) for link in scenario.links] == [("5", "007"), ("5", "c")]


def test_names_that_look_alike_are_one_name(find):
    mesh = find(graph([" Café Sud", "Cafe\N{COMBINING ACUTE ACCENT}\N{NO-BREAK SPACE}Sud"]))
    assert [node.id for node in mesh.nodes] == ["Café Sud"] * 2


def test_broken_entries_are_accounted(find):
    mesh = find(graph([{"id": "a", "location": {"lat": "north"}}, {"id": None}, None], [{"target": None}]))
    assert ([node.id for node in mesh.nodes], mesh.links) == (["a"], [])
    for told in ("no id (1): nodes[1]", "not objects (1): nodes[2]", "both ends (1): links[0]", "lat 'north'"):
        assert told in find.told


def test_each_graph_of_a_collection_has_its_own_metric(find):
    olsr = graph(links=[{"cost": 2}], metric="ETX")
    speeds = [{"cost": 9, "cost_text": "54Mbit/s"}, {"cost": 2105088, "cost_text": "1020  bit/s"}]
    members = [olsr, {"type": "NetworkRoutes"}, graph(links=speeds, metric="ff_dat_metric")]
    mesh = find({"type": "NetworkCollection", "collection": members})
    assert [(link.etx, link.capacity_mbps) for link in mesh.links] == [(2, None), (None, 54), (None, None)]
    assert "'NetworkRoutes' at collection[1]" in find.told


def test_an_announced_default_route_makes_a_gateway(find):
    network = {"id": "id_net", "label": "a - 0.0.0.0/0", "properties": {"type": "attached"}}
    mesh = find(graph(["a", "b", network], [{}, {"target": "id_net"}]))
    assert [(node.id, node.gateway) for node in mesh.nodes] == [("a", True), ("b", False)]
    assert len(mesh.links) == 1


def test_node_link_json(find):
    assert [(link.a, link.b) for link in find(nx.node_link_data(nx.path_graph(3))).links] == [("0", "1"), ("1", "2")]
    (link,) = find({"nodes": [{"name": "a"}, {"name": "b"}], "links": [{"source": 1, "target": 0}]}).links
    assert (link.a, link.b) == ("b", "a")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ({"type": "DeviceConfiguration"}, "its type is 'DeviceConfiguration'"),
        (graph() | {"links": "none"}, "links: must be a list"),
        ({"type": "NetworkCollection", "collection": [{"nodes": []}] * 5001}, "limit of 5,000 graphs"),
        (graph([]), "no nodes"),
    ],
)
def test_refusals(refusal, content, cause):
    assert cause in refusal(content)


@pytest.mark.parametrize(
    ("ids", "about", "ends"),
    [
        ("abc", {}, ["ab", "bc"]),
        ([2, 3, 1], {"multigraph": False, "graph": {}}, ["23", "31"]),
        ([2, 0, 1], {"multigraph": False, "graph": []}, ["20", "01"]),
        ([2, 0, 1], {"multigraph": False, "graph": {}}, ["01", "12"]),
        ([2, 3, 1], {}, ["01", "12"]),
    ],
)
def test_old_files_give_ends_as_places_though_the_nodes_have_ids(find, ids, about, ends):
    links = [{"source": 0, "target": 1}, {"source": "1", "target": 2}, {"source": None, "target": 2}]
    found = find({"nodes": [{"id": name} for name in ids], "links": links} | about)
    assert [link.a + link.b for link in found.links] == ends


def test_dead_links_of_weight_0_do_not_hide_that_the_weights_are_etx(find):
    links = [{"source": "a", "target": name, "weight": etx} for name, etx in zip("bcd", (0, 1.25, 2), strict=True)]
    assert [link.etx for link in find({"links": links}).links] == [None, 1.25, 2]
