"""From latitude and longitude to metres east and north of a mesh's middle."""

import math
from statistics import median_low
from typing import Any

from fairmesh.formats.source import Source, examples, quoted

# The projection stretches distances by (d / 6371 km)^2 / 6 at d from its middle: 0.016 % at this distance.
_FAR_M = 200_000


def place_nodes(source: Source, nodes: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The nodes with `x` and `y` in place of `lat` and `lon` (WGS 84), to the millimetre."""
    from pyproj import Proj

    located = [node for node in nodes if node["lat"] or node["lon"]]
    if not located:
        raise source.error("no node has a position other than 0, 0")
    # A median is not drawn off by a stray node, and the low one is a real longitude even across the date line.
    middle = {f"{axis}_0": median_low(node[axis] for node in located) for axis in ("lat", "lon")}
    project = Proj(proj="aeqd", ellps="WGS84", **middle)

    placed, unset, far = [], [], []
    for node in nodes:
        x, y = project(node["lon"], node["lat"])
        if math.hypot(x, y) > _FAR_M:
            if not (node["lat"] or node["lon"]):
                unset.append(node["id"])
                continue
            far.append(quoted(node["id"]))
        kept = {key: value for key, value in node.items() if key not in ("lat", "lon")}
        placed.append(kept | {"x": round(x, 3), "y": round(y, 3)})
    source.leave_out(unset, "because latitude and longitude 0, 0 mean no position")
    if far:
        source.notice(f"over {_FAR_M // 1000} km from the mesh's middle, so check their positions: {examples(far)}")
    return placed
