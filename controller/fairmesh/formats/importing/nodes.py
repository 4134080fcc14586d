"""The nodes of all files, each once, and the names by which links may call them.

From latitude and longitude to metres east and north of a mesh's middle, without the positions that are astray.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from statistics import median_low

from fairmesh.formats.files.remarks import examples, quoted
from fairmesh.formats.files.source import Source
from fairmesh.formats.readers import FoundMesh, FoundNode
from fairmesh.model.scenario import Origin
from fairmesh_agent.common.errors import InputError

_WHOLE_NUMBER = re.compile(r"0*([0-9]+?)(?:\.0+)?")
_MAC = re.compile(r"[0-9a-f]{2}(?:[:.-]?[0-9a-f]{2}){5,7}", re.IGNORECASE)
_IP = re.compile(r"([0-9]+(?:\.[0-9]+){3}|[0-9a-f]*:[0-9a-f]*:[0-9a-f:]*)(?:/[0-9]+)?", re.IGNORECASE)
_LONGEST_ADDRESS = 50
_LINE = re.compile(r"line (\d+)")
_STRAY_M = 100_000
_STRAY_TIMES_MEDIAN = 10
_LARGEST_STRAY_GROUP = 10
# The projection stretches distances by (d / 6371 km)^2 / 6 at d from its middle: 0.016 % at this distance.
_STRETCHED_M = 200_000
_TALLEST_MAST_M = 100
Point = tuple[float, float]


@dataclass(slots=True)
class Listed:
    source: Source
    node: FoundNode

    def error(self, place: str, cause: str) -> InputError:
        if line := _LINE.fullmatch(self.node.where):
            return self.source.error(cause, line=int(line[1]), place=place)
        return self.source.error(cause, place=f"{self.node.where}: {place}")

    def __str__(self) -> str:
        return f"{quoted(self.node.id)} ({self.node.where})"


class Roster:
    def __init__(self, found: Sequence[tuple[Source, FoundMesh]]) -> None:
        self.nodes: dict[str, Listed] = {}
        self.left_out: dict[str, str] = {}
        """The reason, for each node that is listed and not kept."""
        self._sources = [source for source, _ in found]
        for source, mesh in found:
            for node in mesh.nodes:
                self._add(Listed(source, replace(node)))
        self._ids = set(self.nodes)
        self._by_alias, self._by_spelling, self._by_label = (defaultdict[str, set[str]](set) for _ in range(3))
        for node_id, one in self.nodes.items():
            self._by_label[one.node.label or node_id].add(node_id)
            for name in (node_id, *one.node.aliases):
                self._by_alias[name].add(node_id)
                self._by_spelling[_plain(name)].add(node_id)
        for source, mesh in found:
            if not mesh.lists_nodes:
                self._add_ends(source, mesh)

    def meant_by(self, name: str) -> Collection[str]:
        """The nodes that a name may mean, kept or not: by id, else by address, else by spelling, else by label."""
        if name in self._ids:
            return (name,)
        return self._by_alias.get(name) or self._by_spelling.get(_plain(name)) or self._by_label.get(name) or ()

    def named(self, name: str) -> str:
        """The id of the node that the user means; the name itself if that is unclear."""
        meant = self.meant_by(name)
        return next(iter(meant)) if len(meant) == 1 else name

    def leave_out_absent(self, keep: Collection[str], gateways: Collection[str]) -> None:
        for state in ("offline", "planned"):
            absent = [one for one in self.nodes.values() if one.node.state == state]
            wanted = {one.node.id for one in absent if state in keep or one.node.id in gateways}
            for source, nodes in self.by_source(one for one in absent if one.node.id in wanted):
                source.assumed(f"{state} nodes are up, as asked", nodes)
            self.leave_out([one for one in absent if one.node.id not in wanted], f"as {state} (see --keep {state})")
        if not self.nodes:
            raise self._sources[0].error("all its nodes are offline or planned; pass --keep offline,planned")

    def leave_out(self, nodes: Sequence[Listed], reason: str) -> None:
        for source, ids in self.by_source(nodes):
            source.skipped(f"nodes left out {reason}", ids, of="nodes")
        for one in nodes:
            del self.nodes[one.node.id]
            self.left_out[one.node.id] = one.source.left_out[one.node.id] = reason

    def by_source(self, nodes: Iterable[Listed]) -> list[tuple[Source, list[str]]]:
        """The nodes' quoted ids, for each file's account."""
        nodes = list(nodes)
        return [(source, [quoted(one.node.id) for one in nodes if one.source is source]) for source in self._sources]

    def _add(self, one: Listed) -> None:
        if not one.node.id:
            one.source.skipped("nodes with no id", [one.node.where], of="nodes")
            return
        _drop_unusable_position(one)
        first = self.nodes.setdefault(one.node.id, one)
        if first is one:
            return
        # What a node says while it is up is newer than what is remembered of it.
        best, other = (one, first) if one.node.state == "up" != first.node.state else (first, one)
        kind = "nodes listed again"
        if _fill_in(best.node, other.node):
            kind += " with other values, where the first that is up holds"
        one.source.merged(kind, [str(one)], of="nodes")
        self.nodes[one.node.id] = best

    def _add_ends(self, source: Source, mesh: FoundMesh) -> None:
        some_are_listed = bool(self.nodes)
        for link in mesh.links or ():
            for name in (link.a, link.b):
                if name and not self.meant_by(name):
                    self.nodes[name] = Listed(source, FoundNode(name, link.where))
                    self._ids.add(name)
                    if some_are_listed:
                        source.assumed("ends of links that no file lists are nodes", [quoted(name)])
        source.check_count("nodes", len(self.nodes))


def _plain(name: str) -> str:
    """One spelling for a number or an address, however it was saved."""
    if len(name := name.strip()) > _LONGEST_ADDRESS:
        return name
    if _MAC.fullmatch(name) and not name.isdigit():
        name = re.sub("[:.-]", "", name).lower()
    if match := _WHOLE_NUMBER.fullmatch(name) or _IP.fullmatch(name):
        return match[1].lower()
    return name


def _drop_unusable_position(one: Listed) -> None:
    node = one.node
    if node.z is not None and not math.isfinite(node.z):
        one.source.skipped("heights that are no number", [str(one)])
        node.z = None
    for axes, limits in ((("lat", "lon"), (90, 180)), (("x", "y"), (math.inf, math.inf))):
        values = [getattr(node, axis) for axis in axes]
        if values == [None, None]:
            continue
        if None in values:
            kind = "positions with one coordinate of two"
        elif not all(math.isfinite(value) and abs(value) <= most for value, most in zip(values, limits, strict=True)):
            kind = "positions that are not on Earth"
        elif axes[0] == "lat" and values == [0, 0]:
            kind = "positions at latitude and longitude 0, 0"
        else:
            continue
        one.source.skipped(kind, [str(one)])
        for axis in axes:
            setattr(node, axis, None)


def _fill_in(node: FoundNode, again: FoundNode) -> bool:
    """Give `node` what only `again` says. True if they contradict each other."""
    differ = node.state != again.state or any(node.fields.get(k, v) != v for k, v in again.fields.items())
    for key in ("lat", "lon", "x", "y", "z", "label"):
        own, other = getattr(node, key), getattr(again, key)
        if own is None:
            setattr(node, key, other)
        else:
            differ |= other not in (None, own)
    node.gateway |= again.gateway
    node.aliases = tuple(dict.fromkeys(node.aliases + again.aliases))
    node.fields = again.fields | node.fields
    return differ


def place_nodes(roster: Roster, origin: Origin | None, exact: bool) -> Origin | None:
    """Set each node's x and y, to the millimetre, and give their origin. `exact` positions are a scenario's own."""
    nodes = list(roster.nodes.values())
    on_earth = [one for one in nodes if one.node.lat is not None and (one.node.x is None or not origin)]
    if on_earth:
        if not origin:
            for one in nodes:
                if one.node.lat is None and one.node.x is not None:
                    one.source.skipped("positions in metres, among others in degrees", [str(one)])
                    one.node.x = one.node.y = None
        origin = _project(on_earth, origin)
    if not exact:
        _drop_strays(_points(nodes), roster)
        _level_heights([one for one in on_earth if one.node.x is not None])

    at_spot = defaultdict(list)
    for node_id, point in _points(nodes).items():
        one = roster.nodes[node_id]
        at_spot[point, one.node.z or 0].append(one)
        if origin and math.hypot(*point) > _STRETCHED_M:
            kind = f"positions over {_STRETCHED_M // 1000} km from the middle are right; distances there are stretched"
            one.source.assumed(kind, [quoted(node_id)])
    for group in at_spot.values():
        if len(group) > 1:
            ids = examples([quoted(one.node.id) for one in group])
            group[0].source.assumed("nodes at one spot are separate nodes", [f"({ids})"])
    return origin


def _points(nodes: list[Listed]) -> dict[str, Point]:
    return {one.node.id: (one.node.x, one.node.y) for one in nodes if one.node.x is not None and one.node.y is not None}


def _project(nodes: list[Listed], origin: Origin | None) -> Origin:
    from pyproj import Proj

    lats, lons = [one.node.lat or 0.0 for one in nodes], [one.node.lon or 0.0 for one in nodes]
    # A median is not drawn off by a stray node, and the low one is a real longitude even across the date line.
    origin = origin or Origin(lat=median_low(lats), lon=median_low(lons))
    east, north = Proj(proj="aeqd", ellps="WGS84", lat_0=origin.lat, lon_0=origin.lon)(lons, lats)
    for one, x, y in zip(nodes, east, north, strict=True):
        one.node.x, one.node.y = round(x, 3), round(y, 3)
    return origin


def _drop_strays(points: dict[str, Point], roster: Roster) -> None:
    """A stray is far away both in kilometres and for this mesh, and is not part of a second town."""
    if len(points) < 3:
        return
    middle = [median_low(axis) for axis in zip(*points.values(), strict=True)]
    away_m = {node_id: math.dist(point, middle) for node_id, point in points.items()}
    far_m = max(_STRAY_M, _STRAY_TIMES_MEDIAN * median_low(away_m.values()))
    cells = {node_id: (x // _STRAY_M, y // _STRAY_M) for node_id, (x, y) in points.items() if away_m[node_id] > far_m}
    in_cell = Counter(cells.values())
    few = max(1, min(len(points) // 4, _LARGEST_STRAY_GROUP))
    for node_id, (column, row) in cells.items():
        if sum(in_cell[column + i, row + j] for i, j in product((-1, 0, 1), repeat=2)) <= few:
            one = roster.nodes[node_id]
            one.source.skipped(
                "positions far from all others", [f"{quoted(node_id)} ({away_m[node_id] / 1000:.5g} km)"]
            )
            one.node.x = one.node.y = None


def _level_heights(nodes: list[Listed]) -> None:
    """Where heights are above the sea, a node without one would otherwise lie deep under its neighbours."""
    heights_m = [one.node.z for one in nodes if one.node.z is not None]
    if heights_m and min(heights_m) > _TALLEST_MAST_M:
        usual_m = median_low(heights_m)
        for one in nodes:
            if one.node.z is None:
                one.node.z = usual_m
                one.source.assumed(f"nodes with no altitude are at the median, {usual_m:g} m", [quoted(one.node.id)])
