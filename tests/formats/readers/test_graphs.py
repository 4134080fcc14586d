"""GraphML, networkx graphs and CNML."""

import networkx as nx
import numpy as np
import pytest

from fairmesh.formats.importing.mesh import import_graph


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
def test_a_graph_and_its_graphml_are_one_mesh(read, kind):
    graph = kind(name="hill")
    graph.add_node(1, gateway=True, Latitude=48.0, Longitude=9.0)
    graph.add_node("02", radios=3, Latitude=48.001, Longitude=9.0)
    graph.add_edge(1, "02", weight=1.25)
    graph.add_edge("02", 1, weight=2.0)
    scenario = import_graph(graph).scenario
    assert read("\n".join(nx.generate_graphml(graph))) == scenario
    assert [(node.id, node.gateway, node.radios) for node in scenario.nodes] == [("1", True, 2), ("02", False, 3)]
    assert scenario.nodes[1].y - scenario.nodes[0].y == pytest.approx(111.2, abs=0.1)
    assert len(scenario.links) == 1


def test_tuples_as_nodes_and_numpy_as_values():
    graph = nx.grid_2d_graph(1, 2)
    for node in graph:
        graph.nodes[node].update(pos=np.array(node) * 100.0 + 5, gateway=np.bool_(node == (0, 0)))
    graph.edges[(0, 0), (0, 1)]["capacity_mbps"] = np.float32(6)
    scenario = import_graph(graph).scenario
    assert [(node.id, node.y, node.gateway) for node in scenario.nodes] == [("0-0", 5, True), ("0-1", 105, False)]
    assert scenario.links[0].capacity_mbps == 6


def test_yed_labels_and_groups(find):
    mesh = find(
        """<graphml><key id="d6" for="node" yfiles.type="nodegraphics"/><graph>
        <node id="n0"><graph><node id="n0::n0"><data key="d6"><y:ShapeNode><y:Geometry x="5" y="7"/>
          <y:NodeLabel>Roof<y:LabelModel/></y:NodeLabel></y:ShapeNode></data></node></graph></node>
        <node id="n1"/><edge source="n0::n0" target="n1"/><hyperedge/></graph></graphml>"""
    )
    assert [(node.id, node.label, node.x) for node in mesh.nodes] == [("n0::n0", "Roof", None), ("n1", None, None)]
    assert "groups, whose members are read (1): line 2" in find.told
    assert "hyperedges (1): line 4" in find.told


@pytest.mark.parametrize(("more_keys", "x"), [([], 5), (["r", "g", "b", "size"], None)])
def test_gephis_layout_is_no_position(find, more_keys, x):
    keys = "".join(f'<key id="{name}" attr.name="{name}" for="node"/>' for name in ["x", "y", *more_keys])
    node = '<node id="a"><data key="x">5</data><data key="y">6</data></node>'
    assert find(f"<graphml>{keys}<graph>{node}</graph></graphml>").nodes[0].x == x


def test_igraphs_names_and_the_keys_defaults(find):
    mesh = find(
        """<graphml><key id="v_name" for="node" attr.name="name"/><key id="v_lat" for="node" attr.name="lat"/>
        <key id="e_t" for="edge" attr.name="type"><default>vpn</default></key><graph>
        <node id="n0"><data key="v_name">Roof</data><data key="v_lat">NaN</data></node><node id="n1"/>
        <edge source="n0" target="n1"/><edge source="n0" target="n1"><data key="e_t">wifi</data></edge>
        </graph></graphml>"""
    )
    assert (mesh.nodes[0].label, mesh.nodes[0].lat) == ("Roof", None)
    assert [link.medium for link in mesh.links] == ["tunnel", "radio"]


def test_a_cnml_link_at_both_its_ends_is_one_link(find):
    nodes = "".join(f'<node id="{a}"><link id="9" linked_node_id="{b}"/></node>' for a, b in ("12", "21"))
    assert len(find(f"<cnml>{nodes}</cnml>").links) == 1
    assert "merged, links listed at both ends (1)" in find.told


def test_cnml(find):
    mesh = find(
        """<cnml><network><zone title="Valley"><zone>
        <node id="1" title="Church" lat="43.2" lon="-2.0" status="Testing"><device id="2" mainipv4="10.0.0.1">
          <radio><interface><link linked_node_id="2" link_type="ap/client" link_status="Building"/></interface></radio>
          <interface><link linked_device_id="1" link_type="cable" link_status="Working"/></interface></device></node>
        </zone><node id="2" lat="" status="Dropped"><device id="1"/></node></zone></network></cnml>"""
    )
    assert [(n.id, n.label, n.lat, n.state, n.aliases, n.fields) for n in mesh.nodes] == [
        ("1", "Church", 43.2, "up", ("10.0.0.1",), {"radios": 1}),
        ("2", None, None, "offline", (), {}),
    ]
    assert [(link.a, link.b, link.medium, link.state) for link in mesh.links] == [
        ("1", "2", "radio", "planned"),
        ("1", "2", "cable", "up"),
    ]
    assert mesh.fields == {"name": "Valley"}
