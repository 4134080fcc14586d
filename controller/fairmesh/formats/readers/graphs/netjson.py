"""NetJSON NetworkGraph and NetworkCollection, and the plain node-link JSON of networkx and D3."""

from collections.abc import Iterator
from itertools import islice

from fairmesh.formats.files.source import Source
from fairmesh.formats.readers import FoundMesh, Hints, Reader
from fairmesh.formats.readers.graphs.collector import Collector, Properties, flattened
from fairmesh.formats.readers.graphs.meshviewer import is_meshviewer
from fairmesh.formats.readers.graphs.values import as_id, as_list, as_object, is_missing, shown, type_of
from fairmesh.formats.readers.words import medium_named, whole_id

_TYPES = ("networkgraph", "networkcollection", "networkroutes", "deviceconfiguration", "devicemonitoring")
_MAX_GRAPHS = 5_000
_ATTACHED = ("attached", "lan")
_DEFAULT_ROUTES = ("0.0.0.0/0", "::/0")


class NetJsonReader(Reader):
    """NetJSON NetworkGraph or NetworkCollection, or node-link JSON."""

    title = "NetJSON"

    def recognises(self, source: Source) -> bool:
        data = as_object(source.json)
        if type_of(data) in _TYPES:
            return True
        links = as_list(data.get("links") or data.get("edges"))
        names_ends = any(as_object(link).keys() & {"source", "from"} for link in links[:100]) or "multigraph" in data
        if "adjacency" in data and not links:
            return False
        # Links beside some other list than `nodes` are left to the reader of plain lists, which looks for that.
        lists = [key for key, value in data.items() if value and isinstance(value, list | dict) and key != "graph"]
        return names_ends and ("nodes" in data or len(lists) < 2) and "channels" not in data and not is_meshviewer(data)

    def read(self, source: Source, hints: Hints) -> FoundMesh:
        data = as_object(source.json)
        about = {**as_object(data.get("graph")), **flattened(data)}
        collector = Collector(source, about.get("fairmesh"), about.get("label") or about.get("name"))
        collector.crs = about.get("crs")
        graphs = list(islice(_graphs(data, "", collector), _MAX_GRAPHS + 1))
        if len(graphs) > _MAX_GRAPHS:
            raise source.error(f"holds more than the limit of {_MAX_GRAPHS:,} graphs")
        if not graphs:
            kind = f"its type is {shown(data['type'])}, and it" if "type" in data else "it"
            raise source.error(f"is no NetJSON NetworkGraph: {kind} holds no graph of nodes and links")
        for prefix, graph in graphs:
            _read_graph(graph, prefix, collector)
        return collector.finish(
            lists_nodes=any(graph.get("nodes") is not None for _, graph in graphs), has_link_list=True
        )


def _graphs(data: Properties, prefix: str, collector: Collector) -> Iterator[tuple[str, Properties]]:
    if type_of(data) == "networkgraph" or not data.keys().isdisjoint(("nodes", "links", "edges")):
        yield prefix, data
    elif isinstance(data.get("collection"), list):
        for index, member in enumerate(data["collection"]):
            yield from _graphs(as_object(member), f"{prefix}collection[{index}].", collector)
    else:
        collector.notes.skip("members that are no NetworkGraph", f"{shown(data.get('type'))} at {prefix[:-1]}")


def _counts_places(
    graph: Properties, links: list[tuple[str, Properties]], ids: list[str | None], collector: Collector
) -> bool:
    """D3 before version 4 and networkx before 2 give a link's ends as places, even where the nodes have ids."""
    ends = (link.get(end) for _, link in links for end in ("source", "target"))
    named = {as_id(end) for end in ends if not is_missing(end)}
    if not named or not named <= set(map(str, range(len(ids)))) or len(ids) != len(graph.get("nodes") or ()):
        return False
    nodes = collector.nodes[-len(ids) :]
    known = {
        whole_id(name).lstrip("0") or "0" for node in nodes for name in (node.id, node.label, *node.aliases) if name
    }
    # networkx writes no link to a node that it does not list, and only its old versions write `graph` as a list.
    return named.isdisjoint(known) or (
        "multigraph" in graph and (isinstance(graph.get("graph"), list) or not named <= known)
    )


def _read_graph(graph: Properties, prefix: str, collector: Collector) -> None:
    nodes = collector.listed(graph, "nodes", "nodes", prefix)
    links = collector.listed(graph, "links" if "links" in graph else "edges", "links", prefix)
    networks: dict[str | None, bool] = {}
    routers = {}
    ids: list[str | None] = []
    by_index = bool(nodes) and len(nodes) == len(graph["nodes"]) and not any("id" in item for _, item in nodes)
    for where, item in nodes:
        entry = collector.node_entry(where, flattened(item))
        if by_index and "label" not in entry.values:
            entry.values.setdefault("id", len(ids))
        names = f"{as_id(entry.values.get('id'))} {as_id(entry.values.get('label'))}"
        # olsrd2 lists each network that a router announces as a node.
        if entry.values.get("role") in _ATTACHED and "/" in names:
            networks[as_id(entry.values.get("id"))] = any(f" {route}" in f" {names}" for route in _DEFAULT_ROUTES)
            collector.notes.skip("announced networks, which are no routers", where, "nodes")
            ids.append(None)
        else:
            node = collector.add_node(entry)
            ids.append(node.id if node else None)
            routers[ids[-1]] = node
    networks.pop(None, None)
    places: dict[str | None, str | None] = {}
    if not by_index and _counts_places(graph, links, ids, collector):
        places = {str(place): name for place, name in enumerate(ids)}
        collector.notes.assume("the ends of links are places in the list of nodes, from 0", links[0][0])
    unstated = medium_named(graph.get("protocol")) or "radio"
    for where, item in links:
        entry = collector.link_entry(where, flattened(item))
        for end in ("a", "b"):
            named = entry.values.get(end)
            if isinstance(named, dict):
                entry.values[end] = named.get("id")
            elif by_index and type(named) is int and 0 <= named < len(ids):
                entry.values[end] = ids[named]
            elif places:
                entry.values[end] = places.get(as_id(named))
        if (target := as_id(entry.values.get("b"))) not in networks:
            collector.add_link(entry, unstated)
            continue
        collector.notes.skip("links to announced networks", where, "links")
        if networks[target] and (router := routers.get(as_id(entry.values.get("a")))):
            router.gateway = True
            collector.notes.assume("routers that announce a default route are gateways", shown(router.id))
    collector.measure(graph.get("metric"), graph.get("protocol"))
