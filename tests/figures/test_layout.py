import math
import statistics
from itertools import combinations

import networkx as nx
import pytest

from fairmesh.figures.layout import lay_out
from fairmesh.model.scenario import Scenario

GRAPHS = {
    "one node": nx.empty_graph(1),
    "no links": nx.empty_graph(5),
    "line": nx.path_graph(9),
    "star": nx.star_graph(20),
    "clique": nx.complete_graph(6),
    "islands": nx.random_geometric_graph(60, 0.15, seed=1),
}


def mesh_of(graph, placed=0):
    nodes = [{"id": str(n)} | ({"x": 100.0 * n, "y": 7.0} if n < placed else {}) for n in graph]
    return Scenario(channels=(), nodes=nodes, links=[{"a": str(a), "b": str(b)} for a, b in graph.edges])


@pytest.mark.parametrize("placed", [0, 1, 3])
@pytest.mark.parametrize("shape", GRAPHS)
def test_positions_are_kept_and_every_other_node_gets_a_place_of_its_own(shape, placed):
    mesh = mesh_of(GRAPHS[shape], placed)
    points, guessed = lay_out(mesh)
    assert all(points[node.id] == (node.x, node.y) for node in mesh.nodes[:placed])
    assert guessed == {node.id for node in mesh.nodes[placed:]}
    assert all(math.dist(a, b) > 0.1 for a, b in combinations(points.values(), 2))
    assert lay_out(mesh).points == points


def test_distances_follow_hops():
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(7, 7))
    points, hops = lay_out(mesh_of(graph)).points, dict(nx.shortest_path_length(graph))
    pairs = [(math.dist(points[str(a)], points[str(b)]), hops[a][b]) for a, b in combinations(graph, 2)]
    assert statistics.correlation(*zip(*pairs, strict=True)) > 0.95
