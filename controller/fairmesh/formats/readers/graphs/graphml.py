"""Read GraphML, as networkx, igraph, Gephi and yEd write it, and networkx graphs in memory."""

from collections import defaultdict
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any
from xml.etree.ElementTree import Element

from fairmesh.formats.files.source import Source
from fairmesh.formats.files.xml_tree import where
from fairmesh.formats.readers import FoundMesh, Hints, Reader
from fairmesh.formats.readers.graphs.collector import Collector
from fairmesh.formats.readers.graphs.values import as_id, shown

if TYPE_CHECKING:
    import networkx as nx

_GEPHI_KEYS = {"r", "g", "b", "size"}


class GraphMlReader(Reader):
    """GraphML, from networkx, igraph, Gephi or yEd."""

    title = "GraphML"

    def recognises(self, source: Source) -> bool:
        return source.xml is not None and source.xml.tag.lower() == "graphml"

    def read(self, source: Source, hints: Hints) -> FoundMesh:
        root = source.xml
        if root is None or not self.recognises(source):
            raise source.error("is no GraphML: that is XML that begins with <graphml>")
        if (graph := root.find("graph")) is None:
            raise source.error("holds no <graph>")
        keys = _Keys(root)
        about = keys.defaults["graph"] | keys.data(root) | keys.data(graph)
        collector = Collector(source, about.get("fairmesh"), about.get("name") or about.get("label"))
        nodes, edges = list(root.iter("node")), list(root.iter("edge"))
        collector.expect("nodes", len(nodes))
        collector.expect("links", len(edges))
        collector.crs = about.get("crs")
        ids = _read_nodes(nodes, keys, collector)
        defaults = collector.link_entry("<default>", keys.defaults["edge"]).to_share()
        for edge in edges:
            a, b = edge.get("source"), edge.get("target")
            entry = collector.link_entry(where(edge), keys.data(edge))
            entry.values = defaults | entry.values | {"a": ids.get(a, a), "b": ids.get(b, b)}
            collector.add_link(entry)
        for hyperedge in root.iter("hyperedge"):
            collector.notes.skip("hyperedges", where(hyperedge), "links")
        for locator in root.iter("locator"):
            collector.notes.skip("graphs in other files, which are not fetched", where(locator))
        collector.measure(about.get("metric"), about.get("protocol"))
        return collector.finish(lists_nodes=bool(nodes) or not edges, has_link_list=True)


class _Keys:
    def __init__(self, root: Element) -> None:
        self.names: dict[str | None, str] = {}
        self.defaults: dict[str, dict[str, str]] = defaultdict(dict)
        for key in root.iterfind("key"):
            name = self.names[key.get("id")] = key.get("attr.name") or key.get("id") or ""
            if default := key.findtext("default"):
                owner = key.get("for", "all")
                for kind in ("graph", "node", "edge") if owner == "all" else (owner,):
                    self.defaults[kind][name] = default

    def data(self, element: Element) -> dict[str, str]:
        data: dict[str, str] = {}
        for item in element.findall("data"):
            if len(item):
                # yEd keeps a node's text inside its drawing.
                if element.tag == "node" and (
                    label := as_id(item.findtext(".//NodeLabel") or item.findtext(".//Text"))
                ):
                    data.setdefault("label", label)
            elif item.text:
                data[self.names.get(item.get("key")) or item.get("key", "")] = item.text
        return data


def _read_nodes(nodes: list[Element], keys: _Keys, collector: Collector) -> dict[str | None, str]:
    """Return each node's id by its id in the XML. They differ for a name that XML cannot hold."""
    ids = {}
    defaults = collector.node_entry("<default>", keys.defaults["node"]).to_share()
    is_drawing = not collector.is_export and set(keys.names.values()) >= _GEPHI_KEYS
    for element in nodes:
        if element.find("graph") is not None:
            collector.notes.skip("groups, whose members are read", where(element), "nodes")
            continue
        entry = collector.node_entry(where(element), keys.data(element))
        entry.values = defaults | entry.values
        entry.values.setdefault("label", entry.values.get("id"))
        entry.values["id"] = element.get("id")
        if is_drawing and [axis for axis in ("x", "y", "z") if entry.values.pop(axis, None) is not None]:
            entry.notes.skip("places in Gephi's drawing, which are not metres", entry.where)
        if node := collector.add_node(entry):
            ids[element.get("id")] = node.id
    return ids


def read_networkx(graph: "nx.Graph[Any]", source: Source) -> FoundMesh:
    """Read any kind of networkx graph. `source` names it in errors, and collects the remarks."""
    about = graph.graph
    collector = Collector(source, about.get("fairmesh"), about.get("name"))
    collector.crs = about.get("crs")
    collector.expect("nodes", graph.number_of_nodes())
    collector.expect("links", graph.number_of_edges())
    ids = {node: _node_id(node) for node in graph}
    for node, attributes in graph.nodes(data=True):
        entry = collector.node_entry(f"node {shown(ids[node])}", _plain(attributes))
        entry.values["id"] = ids[node]
        collector.add_node(entry)
    for a, b, attributes in graph.edges(data=True):
        entry = collector.link_entry(f"edge {shown(ids[a])} to {shown(ids[b])}", _plain(attributes))
        entry.values |= {"a": ids[a], "b": ids[b]}
        collector.add_link(entry)
    collector.measure(about.get("metric"), about.get("protocol"))
    return collector.finish(has_link_list=True)


def _node_id(node: object) -> str:
    """A grid's node (2, 3) is "2-3", which needs no quotes in a shell."""
    return "-".join(map(_node_id, node)) if isinstance(node, tuple) else as_id(node) or str(node)


def _plain(attributes: Mapping[Any, Any]) -> dict[Any, Any]:
    """Convert NumPy's arrays and scalars to Python's."""
    return {name: value.tolist() if hasattr(value, "tolist") else value for name, value in attributes.items()}
