"""Freifunk's map data: meshviewer.json, the older nodes.json with its graph.json, nodelist.json and ffmap-d3's file."""

from itertools import islice
from typing import Any

from fairmesh.formats.files.source import Source
from fairmesh.formats.readers import FoundMesh, Hints, Reader
from fairmesh.formats.readers.graphs.collector import Collector, Properties
from fairmesh.formats.readers.graphs.entry import Entry
from fairmesh.formats.readers.graphs.values import as_flag, as_id, as_ids, as_list, as_object, medium_named, shown

_FILE_MARKS = ("timestamp", "updated_at", "meta")
_NODE_MARKS = ("node_id", "nodeinfo", "flags", "is_online", "is_gateway")
_SAMPLE = 100


def is_meshviewer(data: Properties) -> bool:
    if "type" in data or "channels" in data:
        return False
    nodes = data.get("nodes")
    sample = islice(nodes.values() if isinstance(nodes, dict) else as_list(nodes), _SAMPLE)
    return (
        "batadv" in data
        or ("nodes" in data and any(mark in data for mark in _FILE_MARKS))
        or any(mark in as_object(node) for node in sample for mark in _NODE_MARKS)
    )


class MeshviewerReader(Reader):
    """Freifunk's meshviewer.json, nodes.json, graph.json or nodelist.json."""

    title = "Freifunk meshviewer JSON"

    def recognises(self, source: Source) -> bool:
        return is_meshviewer(as_object(source.json))

    def read(self, source: Source, hints: Hints) -> FoundMesh:
        data = as_object(source.json)
        if "nodes" not in data and "batadv" not in data:
            raise source.error("is no meshviewer JSON: it has neither nodes nor batadv")
        collector = Collector(source)
        graph, prefix = (as_object(data["batadv"]), "batadv.") if "batadv" in data else (data, "")
        nodes = collector.listed(data, "nodes", "nodes")
        links = [collector.link_entry(*item) for item in collector.listed(graph, "links", "links", prefix)]
        for where, item in nodes:
            _read_node(where, item, collector)
        ends = [as_object(node) for node in as_list(graph.get("nodes"))]
        # Only the older layouts give a link's ends as places in the list of nodes.
        if "batadv" in data or any("flags" in node for node in ends):
            for entry in links:
                _name_ends(entry, ends)
        _read_links(links, collector)
        return collector.finish(lists_nodes="nodes" in data, has_link_list="links" in graph)


def _read_node(where: str, item: Properties, collector: Collector) -> None:
    info, flags = as_object(item.get("nodeinfo")), as_object(item.get("flags"))
    if flags.get("client") is True:
        collector.notes.skip("clients, which are no routers", where, "nodes")
        return
    # A node's `gateway` is the one that it uses. Only `is_gateway` and `flags.gateway` say that it is one.
    members = {name: value for name, value in item.items() if name not in ("gateway", "nodeinfo", "flags")}
    network = as_object(info.get("network"))
    properties = {**members, **flags, **{name: value for name, value in info.items() if name != "network"}}
    properties["local_addresses"] = _addresses(network)
    properties["id"] = properties.get("node_id") or item.get("id") or item.get("mac") or network.get("mac")
    if isinstance(geo := properties.get("geo"), list) and len(geo) == 2:
        properties["geo"] = {"lat": geo[0], "lon": geo[1]}
    if isinstance(item.get("gateway"), bool):
        properties.setdefault("gateway", item["gateway"])
    properties.pop("uplink", None)
    node = collector.add_node(collector.node_entry(where, properties))
    if node and not node.gateway and as_flag(flags.get("uplink")):
        node.gateway = True
        collector.notes.assume("nodes that are flagged as having an uplink are gateways", shown(node.id))


def _addresses(network: Properties) -> list[Any]:
    addresses = [address for key in ("mac", "addresses", "mesh_interfaces") for address in as_ids(network.get(key))]
    for mesh in as_object(network.get("mesh")).values():
        for macs in as_object(as_object(mesh).get("interfaces")).values():
            addresses += as_ids(macs)
    return addresses


def _name_ends(entry: Entry, nodes: list[Properties]) -> None:
    for end in ("a", "b"):
        if type(index := entry.values.get(end)) is int:
            node = nodes[index] if 0 <= index < len(nodes) else {}
            entry.values[end] = as_id(node.get("node_id")) or as_id(node.get("id"))


def _read_links(links: list[Entry], collector: Collector) -> None:
    marks_radio_links = any(medium_named(entry.values.get("medium")) == "radio" for entry in links)
    for entry in links:
        kind = entry.values.get("medium")
        if kind == "client":
            collector.notes.skip("links to clients", entry.where, "links")
            continue
        if isinstance(quality := entry.values.get("lq"), str):
            _read_ffmap_quality(entry, quality)
        collector.add_link(entry, "cable" if marks_radio_links and kind == "other" else "radio")


def _read_ffmap_quality(entry: Entry, quality: str) -> None:
    """ffmap writes 255 / TQ for each direction, as in "1.016, 1.250"."""
    try:
        inverses = [max(1.0, float(part)) for part in quality.split(",", 1)]
    except ValueError:
        return
    del entry.values["lq"]
    entry.values |= {"delivery": 1 / inverses[0], "reverse_delivery": 1 / inverses[-1]}
