"""Turn a map's points into nodes and its lines into links, for GeoJSON and KML."""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from fairmesh.formats.readers import FoundMesh, FoundNode
from fairmesh.formats.readers.graphs.collector import Collector
from fairmesh.formats.readers.graphs.entry import Entry
from fairmesh.formats.readers.graphs.values import as_degrees, as_id, is_missing, shown

SNAP_M = 30.0
"""How far from its node a line that was drawn by hand may end."""
_THROUGH_M = 1.0
_EARTH_RADIUS_M = 6_371_000.0

Spot = tuple[float, float, float]
"""Metres from the Earth's centre, or on a flat map from its origin."""
Vertex = tuple[float, float]
"""Longitude and latitude, or on a flat map x and y."""
_Nearest = dict[Vertex | None, tuple[float, list[FoundNode]]]


def as_vertex(coordinates: object) -> Vertex | None:
    if not isinstance(coordinates, list) or len(coordinates) < 2:
        return None
    east, north = as_degrees(coordinates[0], "EW"), as_degrees(coordinates[1], "NS")
    return None if east is None or north is None or max(abs(east), abs(north)) > 1e12 else (east, north)


class _MapLine(NamedTuple):
    entry: Entry
    vertices: list[Vertex | None]


class Map:
    def __init__(self, collector: Collector, *, is_flat: bool = False) -> None:
        self._collector = collector
        self._is_flat = is_flat
        self._lines: list[_MapLine] = []
        self._at: dict[Vertex, list[FoundNode]] = {}
        self._first_named: dict[str, Vertex | None] = {}
        self._namesakes: Counter[str] = Counter()
        self._id_of_namesake: dict[tuple[str, Vertex], str] = {}

    def add_points(self, entry: Entry, points: Sequence[list[Any]], other_id: object = None) -> None:
        """Add one feature's points. `other_id` is the file's name for the feature, which a line may use."""
        if len(points) > 1:
            values = entry.to_share()
            values["label"] = as_id(values.pop("id", None)) or values.get("label")
            for coordinates in points:
                self._add_point(Entry(entry.where, dict(values), entry.notes), coordinates)
        elif (node := self._add_point(entry, points[0])) and (alias := as_id(other_id)) and alias != node.id:
            node.aliases += (alias,)

    def add_lines(self, entry: Entry, lines: Sequence[list[Any]]) -> None:
        """Add one feature's lines, each as the coordinates of its vertices."""
        # An export's line is a single link, so its extras are not shared.
        extras = entry.values.pop("fairmesh", None) if len(lines) == 1 and len(lines[0]) <= 2 else None
        entry.to_share()
        if extras is not None:
            entry.values["fairmesh"] = extras
        self._lines += [_MapLine(entry, [as_vertex(vertex) for vertex in line]) for line in lines]

    def finish(self) -> FoundMesh:
        nodes = self._collector.nodes
        if not nodes:
            self._make_nodes_of_ends()
        names = {name for node in nodes for name in (node.id, node.label, *node.aliases) if name}
        drawn = []
        named = None
        for line in self._lines:
            ends = [self._collector.name(line.entry.values.get(end)) for end in ("a", "b")]
            if names.issuperset(ends) or len(line.vertices) < 2:
                # The parts of one feature share its entry, and are one link if that names its ends.
                if line.entry is not named:
                    self._collector.add_link(named := line.entry)
            else:
                drawn.append(line)
        nearest = self._nearest({vertex for line in drawn for vertex in line.vertices if vertex})
        for line in drawn:
            self._add_drawn(line, nearest, names)
        return self._collector.finish(lists_nodes=bool(nodes) or not self._lines)

    def _add_point(self, entry: Entry, coordinates: list[Any]) -> FoundNode | None:
        axes = ("x", "y", "z") if self._is_flat else ("lon", "lat", "altitude")
        entry.values |= {axis: value for axis, value in zip(axes, coordinates, strict=False) if not is_missing(value)}
        vertex = as_vertex(coordinates)
        if vertex:
            entry.values.pop("location", None)
        if not self._collector.name(entry.values.get("id")):
            entry.values["id"] = self._id_from_name(entry, vertex)
        if node := self._collector.add_node(entry):
            east, north = (node.x, node.y) if self._is_flat else (node.lon, node.lat)
            if vertex := as_vertex([east, north]):
                self._at.setdefault(vertex, []).append(node)
        return node

    def _id_from_name(self, entry: Entry, vertex: Vertex | None) -> str:
        """Derive a unique id, since many points may share a name such as "Untitled placemark"."""
        if not (name := as_id(entry.values.get("label"))):
            node_id = f"point-{len(self._collector.nodes) + 1}"
            entry.notes.assume("points with no id or name are numbered", f"{node_id} at {entry.where}")
            return node_id
        first = self._first_named[name] = self._first_named.get(name) or vertex
        if not first or not vertex or math.dist(self._spot(first), self._spot(vertex)) <= SNAP_M:
            return name
        if (name, vertex) not in self._id_of_namesake:
            self._namesakes[name] += 1
            node_id = self._id_of_namesake[name, vertex] = f"{name} ({self._namesakes[name] + 1})"
            entry.notes.assume("points of one name at different places are different nodes", shown(node_id))
        return self._id_of_namesake[name, vertex]

    def _make_nodes_of_ends(self) -> None:
        made: set[object] = set()
        for line in self._lines:
            for end, vertex in zip(("a", "b"), line.vertices[:1] + line.vertices[1:][-1:], strict=False):
                name = as_id(line.entry.values.get(end))
                if vertex and (name or vertex) not in made:
                    made.add(name or vertex)
                    self._collector.expect("nodes", 1)
                    line.entry.notes.assume("the ends of lines are nodes, as there are no points", line.entry.where)
                    self._add_point(Entry(line.entry.where, {"id": name}, line.entry.notes), list(vertex))

    def _spot(self, vertex: Vertex) -> Spot:
        if self._is_flat:
            return (*vertex, 0.0)
        lon, lat = map(math.radians, vertex)
        ring_m = _EARTH_RADIUS_M * math.cos(lat)
        return ring_m * math.cos(lon), ring_m * math.sin(lon), _EARTH_RADIUS_M * math.sin(lat)

    def _nearest(self, vertices: set[Vertex]) -> _Nearest:
        """For each vertex near a node, return the distance and the nodes at that spot."""
        for nodes in self._at.values():
            nodes.sort(key=lambda node: node.state != "up")
        nearest: _Nearest = {vertex: (0.0, self._at[vertex]) for vertex in vertices if vertex in self._at}
        if self._at and (rest := [vertex for vertex in vertices if vertex not in self._at]):
            from scipy.spatial import KDTree  # Slow to load, and most maps do without.

            places = list(self._at)
            tree = KDTree([self._spot(place) for place in places])
            distances_m, indexes = tree.query([self._spot(vertex) for vertex in rest], distance_upper_bound=SNAP_M)
            for vertex, distance_m, index in zip(rest, distances_m, indexes, strict=True):
                if index < len(places):
                    nearest[vertex] = (distance_m, self._at[places[index]])
        return nearest

    def _add_drawn(self, line: _MapLine, nearest: _Nearest, names: set[str]) -> None:
        entry, notes = line.entry, line.entry.notes
        ends = []
        for end, vertex in (("a", line.vertices[0]), ("b", line.vertices[-1])):
            name = as_id(entry.values.get(end))
            if name in names or vertex not in nearest:
                ends.append(name)
                continue
            distance_m, nodes = nearest[vertex]
            ends.append(nodes[0].id)
            if name:
                notes.assume("ends that name no node are the node at that spot", f"{shown(name)} at {entry.where}")
            if distance_m > _THROUGH_M:
                notes.assume("lines that end near a node end at it", f"{distance_m:.0f} m at {entry.where}")
            if nodes[0].id != nodes[-1].id:
                notes.assume("lines that end where several nodes stand end at the first", entry.where)
        if None in ends:
            notes.skip(f"lines with no node within {SNAP_M:g} m of an end", entry.where, "links")
            return
        passed = [nearest[v][1][0].id for v in line.vertices[1:-1] if v in nearest and nearest[v][0] <= _THROUGH_M]
        hops = [(a, b) for a, b in pairwise([ends[0], *passed, ends[1]]) if a != b] or [(ends[0], ends[1])]
        if len(hops) > 1:
            self._collector.expect("links", len(hops) - 1)
            notes.assume("lines through several nodes are a link for each hop", entry.where)
        for a, b in hops:
            self._collector.add_link(Entry(entry.where, entry.values | {"a": a, "b": b}, notes))
