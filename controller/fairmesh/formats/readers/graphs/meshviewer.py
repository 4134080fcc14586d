"""Freifunk's map data: meshviewer.json, the older nodes.json with its graph.json, nodelist.json and ffmap-d3's file."""

import re
from collections.abc import Iterable
from itertools import islice
from typing import Any

from fairmesh.formats.files.source import Source
from fairmesh.formats.readers import FoundMesh, FoundNode, Hints, Reader
from fairmesh.formats.readers.graphs.adjacency import NEIGHBOURS
from fairmesh.formats.readers.graphs.collector import Collector, Properties
from fairmesh.formats.readers.graphs.entry import Entry
from fairmesh.formats.readers.graphs.values import as_flag, as_id, as_ids, as_list, as_object, medium_named, shown

_FILE_MARKS = ("timestamp", "updated_at", "meta")
_NODE_MARKS = ("node_id", "nodeinfo", "flags", "is_online", "is_gateway")
_SAMPLE = 100
_NEXT_HOPS = ("gateway_nexthop", "nexthop")
_NO_HOP = re.compile(r"[-?]+|0+(?:[:.]0+)+|0{12}|none|null|unknown|n/a", re.IGNORECASE)


def is_meshviewer(data: Properties) -> bool:
    if "type" in data or "channels" in data:
        return False
    # No Freifunk map has links under another key or as pairs, and the reader of plain lists takes those.
    if any(isinstance(data.get(key), list) for key in ("edges", "connections")) or any(
        isinstance(link, list) for link in as_list(data.get("links"))[:1]
    ):
        return False
    nodes = data.get("nodes")
    sample = list(map(as_object, islice(nodes.values() if isinstance(nodes, dict) else as_list(nodes), _SAMPLE)))
    has_neighbours = "links" not in data and any(key in item for item in (data, *sample) for key in NEIGHBOURS)
    return (
        "batadv" in data
        or ("nodes" in data and any(mark in data for mark in _FILE_MARKS) and not has_neighbours)
        or any(mark in node for node in sample for mark in _NODE_MARKS)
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
        listed_links = collector.listed(graph, "links", "links", prefix)
        links = [collector.link_entry(*item) for item in listed_links]
        owners = _owners_of_interfaces(item for _, item in listed_links)
        copies_gateways = _copies_gateways([item for _, item in nodes], links)
        if copies_gateways:
            source.notice("every gateway_nexthop only repeats the node's gateway, so none is used")
        for where, item in nodes:
            if (node := _read_node(where, item, collector)) and not copies_gateways and (hop := _next_hop(item)):
                node.next_hop = owners.get(hop.lower(), hop)
        ends = [as_object(node) for node in as_list(graph.get("nodes"))]
        # Only the older layouts give a link's ends as places in the list of nodes.
        if "batadv" in data or any("flags" in node for node in ends):
            for entry in links:
                _name_ends(entry, ends)
        _read_links(links, collector)
        return collector.finish(lists_nodes="nodes" in data, has_link_list="links" in graph)


def _read_node(where: str, item: Properties, collector: Collector) -> FoundNode | None:
    info, flags = as_object(item.get("nodeinfo")), as_object(item.get("flags"))
    if flags.get("client") is True:
        collector.notes.skip("clients, which are no routers", where, "nodes")
        return None
    # A node's `gateway` is the one that it uses. Only `is_gateway` and `flags.gateway` say that it is one.
    members = {name: value for name, value in item.items() if name not in ("gateway", "nodeinfo", "flags", *_NEXT_HOPS)}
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
    return node


def _next_hop(item: Properties) -> str | None:
    """meshviewer.json has it on the node, and nodes.json among the node's statistics."""
    hops = (as_id(holder.get(key)) for holder in (item, as_object(item.get("statistics"))) for key in _NEXT_HOPS)
    return next((hop for hop in hops if hop and not _NO_HOP.fullmatch(hop)), None)


def _owners_of_interfaces(links: Iterable[Properties]) -> dict[str, str]:
    """A next hop that the map could not name is the address of a neighbour's interface, which its links give."""
    return {
        address.lower(): owner
        for link in links
        for end in ("source", "target")
        if isinstance(owner := link.get(end), str)
        and (address := as_id(link.get(f"{end}_addr") or link.get(f"{end}_mac")))
    }


def _copies_gateways(nodes: list[Properties], links: list[Entry]) -> bool:
    """Some converters give each node's gateway as its next hop, however many of the listed links lie between."""
    pairs = {frozenset(as_id(entry.values.get(end)) for end in "ab") for entry in links}
    linked = set[str | None]().union(*pairs)
    hops = [(item, hop) for item in nodes if (hop := _next_hop(item))]
    return all(hop == as_id(item.get("gateway")) and hop in linked for item, hop in hops) and any(
        frozenset((as_id(item.get("node_id")), hop)) not in pairs for item, hop in hops
    )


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
