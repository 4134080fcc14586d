"""Plain JSON lists of nodes and of links, bare or under any key, as testbeds and community maps publish them."""

import re
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

from fairmesh.formats.files.remarks import Part, quoted
from fairmesh.formats.files.source import Source
from fairmesh.formats.readers import FoundMesh, Hints, Reader
from fairmesh.formats.readers.graphs.adjacency import NEIGHBOURS, is_adjacency, links_to
from fairmesh.formats.readers.graphs.collector import Collector, Properties, flattened
from fairmesh.formats.readers.graphs.entry import Notes
from fairmesh.formats.readers.graphs.values import (
    LINK_WORDS,
    NODE_WORDS,
    as_id,
    as_list,
    as_number,
    as_object,
    spelling,
)

_ADJACENCY = ("adjacency", "adjacencylist", "adj", "neighbors", "neighbours")
_KEYS: dict[Part, tuple[str, ...]] = {
    "nodes": ("nodes", "nodelist", "routers", "vertices", "devices", "motes", "stations", "hosts", "aps", "sites"),
    "links": ("links", "linklist", "edges", "connections", *_ADJACENCY),
}
_CONTAINERS = {*_KEYS["nodes"], *_KEYS["links"], "items", "data", "results"}
_OTHER_IDS = ("networkaddress", "node", "mac", "macaddress", "eui64", "address", "ip", "ipaddress", "uid", "uuid")
_POSITIONS = {"lat", "x", "location", "coordinates", "pos"}
_SAMPLE, _MAX_DEPTH, _MAX_MEMBERS = 20, 3, 200


class _List(NamedTuple):
    part: Part
    prefix: str
    key: str
    items: list[Any] | dict[str, Any]
    is_adjacency: bool = False

    @property
    def rank(self) -> int:
        """A list that is called `nodes` wins over one of `sites`, and that over one that only looks the part."""
        keys = _KEYS[self.part]
        return keys.index(spelling(self.key)) if spelling(self.key) in keys else len(keys)


class JsonListReader(Reader):
    """Plain JSON lists of nodes and of links, bare or under a key."""

    title = "JSON lists"
    last_resort = True

    def recognises(self, source: Source) -> bool:
        return source.json == [] or any(found.items for found in _lists(source.json))

    def read(self, source: Source, hints: Hints) -> FoundMesh:
        if not self.recognises(source):
            raise source.error("holds no JSON list of nodes, with an id or a position, or of links, with two ends")
        lists = list(_lists(source.json))
        best = {part: min((one.rank for one in lists if one.part == part and one.items), default=0) for part in _KEYS}
        others = (quoted(one.prefix + one.key) for one in lists if one.items and one.rank > best[one.part])
        source.skipped("other lists", others)
        lists = [one for one in lists if one.rank <= best[one.part]]
        name = as_object(source.json).get("name")
        collector = Collector(source, name=name if isinstance(name, str) else None)
        neighbours = _read_nodes([one for one in lists if one.part == "nodes"], collector)
        parts = {one.part for one in lists if one.items}
        link_lists = [one for one in lists if one.part == "links"]
        for one in link_lists + neighbours:
            if one.is_adjacency:
                _read_adjacency(one, collector, with_nodes="nodes" not in parts)
            else:
                _read_links(one, collector)
        places = [one.prefix + one.key for one in link_lists if one.items and not one.is_adjacency]
        if places and not collector.links:
            raise source.error("no link names both its ends; call them source and target", place=places[0])
        if isinstance(data := source.json, dict) and all(one.key for one in lists):
            used = {"name", "metric", "protocol"} | {re.split(r"[.\[]", one.prefix + one.key)[0] for one in lists}
            collector.notes.unused |= dict.fromkeys(key for key in data if key not in used)
            collector.measure(data.get("metric"), data.get("protocol"))
        return collector.finish(lists_nodes="nodes" in parts, has_link_list=bool(link_lists))


def _lists(value: object, prefix: str = "", key: str = "", depth: int = 0) -> Iterator[_List]:
    if not isinstance(value, list | dict):
        return
    if isinstance(value, list) and _are_groups(value):
        for index, group in enumerate(value):
            yield from _lists(group, prefix, f"{key}[{index}]", depth + 1)
    elif isinstance(value, dict) and _holds_neighbours(key, value):
        yield _List("links", prefix, key, value, is_adjacency=True)
    elif part := _part(key, value):
        yield _List(part, prefix, key, value)
    elif isinstance(value, dict) and depth < _MAX_DEPTH:
        inner = f"{prefix}{key}." if key else ""
        for name, member in islice(value.items(), _MAX_MEMBERS):
            if name == "adjacency" and (rows := _rows_by_node(as_list(value.get("nodes")), as_list(member))):
                yield _List("links", inner, name, rows, is_adjacency=True)
            else:
                yield from _lists(member, inner, name, depth + 1)


def _holds_neighbours(key: str, items: dict[str, Any]) -> bool:
    if spelling(key) in _KEYS["nodes"] or any(spelling(name) in _CONTAINERS for name in islice(items, _MAX_MEMBERS)):
        return False
    return is_adjacency(items, spelling(key) in ("", "graph", "topology", *_KEYS["links"]))


def _rows_by_node(nodes: list[Any], rows: list[Any]) -> dict[str, Any]:
    """networkx's adjacency_data lists the neighbours, as objects, in the order of the nodes."""
    if len(rows) != len(nodes) or not all(isinstance(item, dict) for row in rows for item in as_list(row)[:1]):
        return {}
    by_id = {as_id(as_object(node).get("id")) or "": row for node, row in zip(nodes, rows, strict=True)}
    return by_id if len(by_id) == len(rows) and all(isinstance(row, list) for row in rows) else {}


def _are_groups(items: list[Any]) -> bool:
    """Whether each item, such as a site, has its own list of nodes."""
    return 0 < len(items) <= _MAX_MEMBERS and all(isinstance(as_object(item).get("nodes"), list) for item in items)


def _part(key: str, items: list[Any] | dict[str, Any]) -> Part | None:
    """Tell what a list holds, by its entries or else by its key. An object of objects is a list whose keys are ids."""
    named = next((part for part, keys in _KEYS.items() if spelling(key) in keys), None)
    is_keyed = isinstance(items, dict)
    if isinstance(items, dict) and any(spelling(name) in ("nodes", "links", "edges", "items") for name in items):
        return None
    sample = list(islice(items.values() if isinstance(items, dict) else items, _SAMPLE))
    objects = [_members(item) for item in sample if isinstance(item, dict)]
    if not objects:
        if is_keyed:
            return "nodes" if sample and named != "links" and all(map(_is_point, sample)) else None
        if sample and all(map(_is_pair, sample)):
            return "links" if named == "links" or (not key and not any(map(_is_point, sample))) else None
        return named if named == "nodes" or all(isinstance(item, list) for item in sample) else None
    if any(Notes().meanings(item, LINK_WORDS).keys() >= {"a", "b"} for item in objects) and named != "nodes":
        return "links"
    meanings = {meaning for item in objects for meaning in Notes().meanings(item, NODE_WORDS)}
    if named == "links":
        # A web API's `links` lead to other pages.
        return None if is_keyed or any(item.keys() & {"href", "rel", "url"} for item in objects) else "links"
    if is_keyed and len(objects) < len(sample) and not named:
        return None
    has_ids = bool(meanings & {"id", "label"}) or any(map(_other_id, objects))
    is_main = not is_keyed and spelling(key) in ("", "items", "data", "results")
    if is_keyed and any(isinstance(item.get(name), list | dict) for item in objects for name in NEIGHBOURS[:2]):
        return "nodes"
    return "nodes" if meanings & _POSITIONS or (named and (has_ids or is_keyed)) or (is_main and has_ids) else None


def _is_pair(item: object) -> bool:
    return isinstance(item, list) and len(item) in (2, 3) and all(map(as_id, item[:2]))


def _is_point(item: object) -> bool:
    """Whole numbers in a bare list may as well be the ends of a link, so a point needs a fraction to show it."""
    if not (isinstance(item, list) and len(item) in (2, 3)):
        return False
    return all(as_number(part) is not None for part in item) and any(isinstance(part, float) for part in item[:2])


def _other_id(item: Properties) -> str | None:
    """The key of an address that can serve as the id."""
    keys = {spelling(key): key for key, value in item.items() if isinstance(value, str | int) and as_id(value)}
    return next((keys[word] for word in _OTHER_IDS if word in keys), None)


def _members(item: Properties) -> dict[Any, Any]:
    """Cytoscape keeps an entry's properties under `data`."""
    if isinstance(data := item.get("data"), dict) and not item.keys() & {"id", "name", "source", "from"}:
        return {**data, **{key: value for key, value in item.items() if key != "data"}}
    return flattened(item)


def _read_nodes(lists: list[_List], collector: Collector) -> list[_List]:
    """Return the links that the nodes list as their neighbours."""
    listed, neighbours, sites = [], [], dict[str, None]()
    for found in lists:
        items = found.items
        if isinstance(items, dict):
            items = {name: {"pos": item} if isinstance(item, list) else item for name, item in items.items()}
        for where, item in collector.listed({found.key: items}, found.key, "nodes", found.prefix):
            members = _members(item)
            if not Notes().meanings(members, NODE_WORDS).keys() & {"id", "label"} and (key := _other_id(members)):
                members["id"] = members.pop(key)
            others = {key: members.pop(key) for key in NEIGHBOURS if _are_neighbours(members.get(key))}
            site = as_id(members.get("site")) or found.prefix.rstrip(".") or found.key
            listed.append((collector.node_entry(where, members), others, site))
    if not any(entry.values.keys() & {"id", "label"} for entry, _, _ in listed):
        for index, (entry, _, _) in enumerate(listed):
            entry.values["id"] = index
            collector.notes.assume("nodes with no id are numbered from 0", entry.where)
    for entry, others, site in listed:
        if node := collector.add_node(entry):
            sites |= {site: None} if node.x is not None else {}
            for key, ends in others.items():
                neighbours.append(_List("links", f"{entry.where}.", key, links_to(node.id, ends)))
    # IoT-LAB lists all its sites in one file, each with x and y from a corner of its own.
    for site in sites if len(sites) > 1 else ():
        collector.notes.assume("the x and y of all sites share one origin; if not, list one site", quoted(site))
    return neighbours


def _are_neighbours(value: object) -> bool:
    """A web API's `links` lead to other pages."""
    if isinstance(value, dict):
        return not value.keys() & {"self", "href"}
    return isinstance(value, list) and not any("href" in as_object(item) for item in value)


def _read_adjacency(found: _List, collector: Collector, with_nodes: bool) -> None:
    source, items = collector.source, as_object(found.items)
    source.check_count("nodes", len(items))
    source.check_count("links", sum(len(ends) for ends in items.values() if isinstance(ends, list | dict)))
    for name, ends in items.items():
        key = f"{found.key}[{quoted(name)}]"
        if not isinstance(ends, list | dict | None):
            raise source.error("must be a list of neighbours", place=found.prefix + key)
        if with_nodes:
            collector.add_node(collector.node_entry(found.prefix + key, {"id": name}))
        _read_links(_List("links", found.prefix, key, links_to(name, ends or [])), collector)


def _read_links(found: _List, collector: Collector) -> None:
    items = found.items
    if isinstance(items, list):
        collector.source.check_count("links", len(items))
        # The rows of a small adjacency matrix look like pairs.
        has_pairs = spelling(found.key) not in _ADJACENCY
        items = [_from_pair(item) if has_pairs and _is_pair(item) else item for item in items]
    for where, item in collector.listed({found.key: items}, found.key, "links", found.prefix):
        entry = collector.link_entry(where, _members(item))
        for end in ("a", "b"):
            if isinstance(named := entry.values.get(end), dict):
                meanings = Notes().meanings(named, NODE_WORDS)
                entry.values[end] = meanings.get("id", meanings.get("label"))
        collector.add_link(entry)


def _from_pair(pair: list[Any]) -> dict[str, Any]:
    """As in networkx's edge lists, a third item is the link's properties or its weight."""
    more = pair[2] if len(pair) > 2 else {}
    return {"source": pair[0], "target": pair[1]} | (more if isinstance(more, dict) else {"weight": more})
