"""From latitude and longitude to metres east and north of a mesh's middle, without the positions that are astray."""

import math
from collections import Counter, defaultdict
from itertools import product
from statistics import median_low

from fairmesh.formats.files.source import examples, quoted
from fairmesh.formats.importing.assembly.nodes import Listed, Roster
from fairmesh.model.scenario import Origin

_STRAY_M = 100_000
_STRAY_TIMES_MEDIAN = 10
_LARGEST_STRAY_GROUP = 10
# The projection stretches distances by (d / 6371 km)^2 / 6 at d from its middle: 0.016 % at this distance.
_STRETCHED_M = 200_000
_TALLEST_MAST_M = 100

Point = tuple[float, float]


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
