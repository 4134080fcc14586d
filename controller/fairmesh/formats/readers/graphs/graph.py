"""A networkx graph, with the attributes that GraphML would hold."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from fairmesh.formats.files.source import Source
from fairmesh.formats.importing.found import FoundMesh
from fairmesh.formats.readers.graphs.collector import Collector
from fairmesh.formats.readers.graphs.entry import Entry
from fairmesh.formats.readers.graphs.values import as_id, shown

if TYPE_CHECKING:
    import networkx as nx


def read_networkx(graph: "nx.Graph[Any]", source: Source) -> FoundMesh:
    """Takes any of the four kinds of graph. `source` gives errors their name, and keeps the account."""
    about = graph.graph
    collector = Collector(source, about.get("fairmesh"), about.get("name"))
    collector.expect("nodes", graph.number_of_nodes())
    collector.expect("links", graph.number_of_edges())
    ids = {node: _node_id(node) for node in graph}
    for node, attributes in graph.nodes(data=True):
        entry = collector.node_entry(f"node {shown(ids[node])}", _plain(attributes))
        entry.values["id"] = ids[node]
        read_degrees_in_xy(entry, about.get("crs"))
        collector.add_node(entry)
    for a, b, attributes in graph.edges(data=True):
        entry = collector.link_entry(f"edge {shown(ids[a])} to {shown(ids[b])}", _plain(attributes))
        entry.values |= {"a": ids[a], "b": ids[b]}
        collector.add_link(entry)
    collector.measure(about.get("metric"), about.get("protocol"))
    return collector.finish(has_link_list=True)


def read_degrees_in_xy(entry: Entry, crs: object) -> None:
    """OSMnx and GeoPandas keep longitude and latitude in x and y, and say so in the graph's `crs`."""
    if isinstance(crs, str) and crs.lower().endswith("epsg:4326"):
        for axis, angle in (("x", "lon"), ("y", "lat")):
            entry.values.setdefault(angle, entry.values.pop(axis, None))


def _node_id(node: object) -> str:
    """A grid's node (2, 3) is "2-3", which needs no quotes in a shell."""
    return "-".join(map(_node_id, node)) if isinstance(node, tuple) else as_id(node) or str(node)


def _plain(attributes: Mapping[Any, Any]) -> dict[Any, Any]:
    """With NumPy's arrays and scalars as Python's."""
    return {name: value.tolist() if hasattr(value, "tolist") else value for name, value in attributes.items()}
