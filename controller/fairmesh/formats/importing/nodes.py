"""Merge the nodes of all files, resolve the names that links give them, and place them in metres."""

import math
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from statistics import median_low

from fairmesh.formats.files.cells import is_blank
from fairmesh.formats.files.remarks import examples, quoted
from fairmesh.formats.files.source import Source
from fairmesh.formats.readers import FoundMesh, FoundNode
from fairmesh.formats.readers.words import is_no_name
from fairmesh.formats.scenario import AUTO
from fairmesh.model.scenario import Origin
from fairmesh_agent.common.errors import InputError

_WHOLE_NUMBER = re.compile(r"0*([0-9]+?)(?:\.0+)?")
_MAC = re.compile(r"[0-9a-f]{2}(?:[:.-]?[0-9a-f]{2}){5,7}", re.IGNORECASE)
_IP = re.compile(r"([0-9]+(?:\.[0-9]+){3}|[0-9a-f]*:[0-9a-f]*:[0-9a-f:]*)(?:/[0-9]+)?", re.IGNORECASE)
_MAX_ADDRESS_LENGTH = 50
# Between digits a mark tells numbers apart, as in 1-11 and 11-1.
_SPACING = re.compile(r"(?<![\d\s_-])[\s_-]++|(?<=\d)[\s_-]++(?!\d)")
_LINE = re.compile(r"line (\d+)")
_STRAY_M = 100_000
_STRAY_TIMES_MEDIAN = 10
_MAX_STRAY_GROUP = 10
# The projection stretches distances by (d / 6371 km)^2 / 6 at d from its middle: 0.016 % at this distance.
_DISTORTED_M = 200_000
_MAX_MAST_M = 100
_Owners = dict[tuple[bool, str], set[str]]
"""The listed nodes that have a name: exactly (True), or as a label or in another letter case (False)."""
_UNLISTED = "ends of links that no file lists are nodes"
Point = tuple[float, float]


@dataclass(slots=True)
class ListedNode:
    source: Source
    node: FoundNode

    def error(self, place: str, cause: str) -> InputError:
        if line := _LINE.fullmatch(self.node.where):
            return self.source.error(cause, line=int(line[1]), place=place)
        return self.source.error(cause, place=f"{self.node.where}: {place}")

    def __str__(self) -> str:
        return f"{quoted(self.node.id)} ({self.node.where})"


class NodeCatalog:
    def __init__(self, found: Sequence[tuple[Source, FoundMesh]]) -> None:
        self.nodes: dict[str, ListedNode] = {}
        self.left_out: dict[str, str] = {}
        """The reason why a listed node is not kept, by node id."""
        self._sources = [source for source, _ in found]
        owners = _address_owners(found)
        for source, mesh in sorted(found, key=lambda file: not file[1].lists_nodes):
            for node in mesh.nodes:
                own = replace(node) if mesh.lists_nodes else _as_listed(node, owners)
                if owners and not mesh.lists_nodes:
                    if listed := self.nodes.get(own.id):
                        own.state = listed.node.state
                    else:
                        source.assumed(_UNLISTED, [quoted(own.id)])
                self._add(ListedNode(source, own))
        self._ids = set(self.nodes)
        self._by_alias, self._by_spelling, self._by_label, self._by_letters = (
            defaultdict[str, set[str]](set) for _ in range(4)
        )
        for node_id, item in self.nodes.items():
            self._by_label[item.node.label or node_id].add(node_id)
            for name in (node_id, *item.node.aliases):
                self._by_alias[name].add(node_id)
                self._by_spelling[_plain(name)].add(node_id)
                self._by_letters[name.casefold()].add(node_id)
        for source, mesh in found:
            if not mesh.lists_nodes:
                self._add_ends(source, mesh)
        self._tell_namesakes()

    def meant_by(self, name: str) -> Collection[str]:
        """Find the nodes that a name may mean, kept or not: by id, address, spelling, label, or in any case."""
        if name in self._ids:
            return (name,)
        meant = self._by_alias.get(name) or self._by_spelling.get(_plain(name)) or self._by_label.get(name)
        return meant or (() if is_no_name(name) else self._by_letters.get(name.casefold(), ()))

    def named(self, name: str) -> str:
        """Return the id of the node that the user means, or the name itself if that is unclear."""
        meant = () if name == AUTO else self.meant_by(name)
        return next(iter(meant)) if len(meant) == 1 else name

    def leave_out_absent(self, keep: Collection[str], gateways: Collection[str]) -> None:
        for state in ("offline", "planned"):
            absent = [item for item in self.nodes.values() if item.node.state == state]
            wanted = {item.node.id for item in absent if state in keep or item.node.id in gateways}
            for source, nodes in self.by_source(item for item in absent if item.node.id in wanted):
                source.assumed(f"{state} nodes are up, as asked", nodes)
            self.leave_out([item for item in absent if item.node.id not in wanted], f"as {state} (see --keep {state})")
        if not self.nodes:
            raise self._sources[0].error("all its nodes are offline or planned; pass --keep offline,planned")

    def leave_out(self, nodes: Sequence[ListedNode], reason: str) -> None:
        for source, ids in self.by_source(nodes):
            source.skipped(f"nodes left out {reason}", ids, of="nodes")
        for item in nodes:
            del self.nodes[item.node.id]
            self.left_out[item.node.id] = item.source.left_out[item.node.id] = reason

    def by_source(self, nodes: Iterable[ListedNode]) -> list[tuple[Source, list[str]]]:
        """Group the nodes' quoted ids by file."""
        nodes = list(nodes)
        return [(source, [quoted(item.node.id) for item in nodes if item.source is source]) for source in self._sources]

    def _add(self, item: ListedNode) -> None:
        if not item.node.id:
            item.source.skipped("nodes with no id", [item.node.where], of="nodes")
            return
        _drop_unusable_position(item)
        first = self.nodes.setdefault(item.node.id, item)
        if first is item:
            return
        # An entry for a node that is up is newer than one for the node while offline.
        best, other = (item, first) if item.node.state == "up" != first.node.state else (first, item)
        kind = "nodes listed again"
        if _fill_in(best.node, other.node):
            kind += " with other values, where the first that is up holds"
        item.source.merged(kind, [str(item)], of="nodes")
        self.nodes[item.node.id] = best

    def _add_ends(self, source: Source, mesh: FoundMesh) -> None:
        some_are_listed = bool(self.nodes)
        for link in mesh.links or ():
            if any(is_no_name(name) and not self.meant_by(name) for name in (link.a, link.b)):
                continue
            for name in (link.a, link.b):
                if not self.meant_by(name):
                    self.nodes[name] = ListedNode(source, FoundNode(name, link.where))
                    self._ids.add(name)
                    if _MAC.fullmatch(name) and not name.isdigit():
                        self._by_spelling[_plain(name)].add(name)
                    if is_blank(name):
                        source.assumed('ends that could mean "no value" are nodes', [quoted(name)])
                    if some_are_listed:
                        source.assumed(_UNLISTED, [quoted(name)])
        source.check_count("nodes", len(self.nodes))

    def _tell_namesakes(self) -> None:
        """Nothing shows whether `School` is a slip for `school`, so both are kept, and the user is told."""
        alike = defaultdict(list)
        for node_id, item in self.nodes.items():
            alike[_SPACING.sub("", unicodedata.normalize("NFKC", node_id).casefold().rstrip("."))].append(item)
        for group in alike.values():
            if len(group) > 1:
                kind = "names that differ only in case or spacing are different nodes"
                group[-1].source.assumed(kind, [f"({examples([quoted(item.node.id) for item in group])})"])


def _address_owners(found: Sequence[tuple[Source, FoundMesh]]) -> _Owners:
    owners: _Owners = defaultdict(set)
    if any(mesh.nodes and not mesh.lists_nodes for _, mesh in found):
        for node in (node for _, mesh in found if mesh.lists_nodes for node in mesh.nodes):
            for name in (node.id, *node.aliases):
                owners[True, _plain(name)].add(node.id)
            for name in (node.id, node.label or node.id):
                owners[False, name.casefold()].add(node.id)
    return owners


def _as_listed(node: FoundNode, owners: _Owners) -> FoundNode:
    """A routing daemon knows a router only by its addresses, so it takes the id that a list of nodes gives it."""
    names = (node.id, *node.aliases)
    ids = {owner for name in names for owner in owners.get((True, _plain(name)), ())}
    ids = ids or set(owners.get((False, node.id.casefold()), ()))
    return replace(node, id=ids.pop(), aliases=names) if len(ids) == 1 else replace(node)


def _plain(name: str) -> str:
    """Normalise the spelling of a number or an address."""
    if len(name := name.strip()) > _MAX_ADDRESS_LENGTH:
        return name
    if _MAC.fullmatch(name) and not name.isdigit():
        name = re.sub("[:.-]", "", name).lower()
    if match := _WHOLE_NUMBER.fullmatch(name) or _IP.fullmatch(name):
        return match[1].lower()
    return name


def _drop_unusable_position(item: ListedNode) -> None:
    node = item.node
    if node.z is not None and not math.isfinite(node.z):
        item.source.skipped("heights that are no number", [str(item)])
        node.z = None
    for axes, limits in ((("lat", "lon"), (90, 180)), (("x", "y"), (math.inf, math.inf))):
        values = [getattr(node, axis) for axis in axes]
        if values == [None, None]:
            continue
        if None in values:
            kind = "positions with one coordinate of two"
        elif not all(math.isfinite(value) and abs(value) <= limit for value, limit in zip(values, limits, strict=True)):
            kind = "positions that are not on Earth"
        elif axes[0] == "lat" and values == [0, 0]:
            kind = "positions at latitude and longitude 0, 0"
        else:
            continue
        item.source.skipped(kind, [str(item)])
        for axis in axes:
            setattr(node, axis, None)


def _fill_in(node: FoundNode, again: FoundNode) -> bool:
    """Copy to `node` what only `again` states. Return whether they contradict each other."""
    differ = node.state != again.state or any(node.fields.get(k, v) != v for k, v in again.fields.items())
    for key in ("lat", "lon", "x", "y", "z", "label"):
        value, other = getattr(node, key), getattr(again, key)
        if value is None:
            setattr(node, key, other)
        else:
            differ |= other not in (None, value)
    node.gateway |= again.gateway
    node.next_hop = node.next_hop or (again.next_hop if again.state == node.state else None)
    node.aliases = tuple(dict.fromkeys(node.aliases + again.aliases))
    node.fields = again.fields | node.fields
    return differ


def place_nodes(catalog: NodeCatalog, origin: Origin | None, exact: bool) -> Origin | None:
    """Set x and y, to the millimetre, and return their origin. `exact` positions come from a scenario, and stay."""
    nodes = list(catalog.nodes.values())
    on_earth = [item for item in nodes if item.node.lat is not None and (item.node.x is None or not origin)]
    if on_earth:
        if not origin:
            for item in nodes:
                if item.node.lat is None and item.node.x is not None:
                    item.source.skipped("positions in metres, among others in degrees", [str(item)])
                    item.node.x = item.node.y = None
        origin = _project(on_earth, origin)
    if not exact:
        _drop_strays(_points(nodes), catalog)
        _level_heights([item for item in on_earth if item.node.x is not None])

    at_spot = defaultdict(list)
    for node_id, point in _points(nodes).items():
        item = catalog.nodes[node_id]
        at_spot[point, item.node.z or 0].append(item)
        if origin and math.hypot(*point) > _DISTORTED_M:
            kind = f"positions over {_DISTORTED_M // 1000} km from the middle are right; distances there are stretched"
            item.source.assumed(kind, [quoted(node_id)])
    for group in at_spot.values():
        if len(group) > 1:
            ids = examples([quoted(item.node.id) for item in group])
            group[0].source.assumed("nodes at one spot are separate nodes", [f"({ids})"])
    return origin


def _points(nodes: list[ListedNode]) -> dict[str, Point]:
    return {
        item.node.id: (item.node.x, item.node.y)
        for item in nodes
        if item.node.x is not None and item.node.y is not None
    }


def _project(nodes: list[ListedNode], origin: Origin | None) -> Origin:
    from pyproj import Proj

    lats, lons = [item.node.lat or 0.0 for item in nodes], [item.node.lon or 0.0 for item in nodes]
    # A median is not drawn off by a stray node, and the low one is a real longitude even across the date line.
    origin = origin or Origin(lat=median_low(lats), lon=median_low(lons))
    east, north = Proj(proj="aeqd", ellps="WGS84", lat_0=origin.lat, lon_0=origin.lon)(lons, lats)
    for item, x, y in zip(nodes, east, north, strict=True):
        item.node.x, item.node.y = round(x, 3), round(y, 3)
    return origin


def _drop_strays(points: dict[str, Point], catalog: NodeCatalog) -> None:
    """Drop positions that are far off, both in kilometres and for this mesh, unless they form a second town."""
    if len(points) < 3:
        return
    middle = [median_low(axis) for axis in zip(*points.values(), strict=True)]
    away_m = {node_id: math.dist(point, middle) for node_id, point in points.items()}
    far_m = max(_STRAY_M, _STRAY_TIMES_MEDIAN * median_low(away_m.values()))
    cells = {node_id: (x // _STRAY_M, y // _STRAY_M) for node_id, (x, y) in points.items() if away_m[node_id] > far_m}
    in_cell = Counter(cells.values())
    few = max(1, min(len(points) // 4, _MAX_STRAY_GROUP))
    for node_id, (column, row) in cells.items():
        if sum(in_cell[column + i, row + j] for i, j in product((-1, 0, 1), repeat=2)) <= few:
            item = catalog.nodes[node_id]
            item.source.skipped(
                "positions far from all others", [f"{quoted(node_id)} ({away_m[node_id] / 1000:.5g} km)"]
            )
            item.node.x = item.node.y = None


def _level_heights(nodes: list[ListedNode]) -> None:
    """Where heights are above the sea, a node without one would otherwise lie deep under its neighbours."""
    heights_m = [item.node.z for item in nodes if item.node.z is not None]
    if heights_m and min(heights_m) > _MAX_MAST_M:
        usual_m = median_low(heights_m)
        for item in nodes:
            if item.node.z is None:
                item.node.z = usual_m
                item.source.assumed(f"nodes with no altitude are at the median, {usual_m:g} m", [quoted(item.node.id)])
