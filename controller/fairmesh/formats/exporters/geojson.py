"""A GeoJSON FeatureCollection. What has no place on Earth gets a null geometry, and never an invented one."""

import json
import math
from typing import Any

from fairmesh.formats.exporters import Export, Files
from fairmesh.formats.exporters.view import OWN_KEY, view_of
from fairmesh.formats.files.source import examples, quoted

_LonLat = tuple[float, float]


def render(export: Export) -> Files:
    view, scenario = view_of(export), export.scenario
    if scenario.origin is None and any(node.x is not None for node in scenario.nodes):
        export.on_notice(
            "the mesh has x and y but no place on Earth, so a map will show nothing; "
            "say where x = y = 0 lies with --origin LAT,LON"
        )
    elif unplaced := [quoted(node.id) for node in view.nodes if node.lon_lat is None]:
        export.on_notice(f"nodes with no position have no geometry, nor have their links: {examples(unplaced)}")

    place = {node.id: node.lon_lat for node in view.nodes}
    features: list[dict[str, Any]] = [
        {
            "type": "Feature",
            "id": node.id,
            "geometry": node.lon_lat and {"type": "Point", "coordinates": node.lon_lat},
            "properties": {"id": node.id, **node.properties},
        }
        for node in view.nodes
    ]
    features += [
        {"type": "Feature", "geometry": _line(place[a], place[b]), "properties": {"source": a, "target": b, **own}}
        for a, b, own in view.links
    ]
    collection = {"type": "FeatureCollection", OWN_KEY: view.fields, "features": features}
    return {export.path: json.dumps(collection, indent=1, allow_nan=False) + "\n"}


def _line(start: _LonLat | None, end: _LonLat | None) -> dict[str, Any] | None:
    if start is None or end is None:
        return None
    if abs(end[0] - start[0]) <= 180:
        return {"type": "LineString", "coordinates": [start, end]}
    # Uncut, a link across the date line would be drawn round the world.
    edge = math.copysign(180, start[0])
    before, after = 180 - abs(start[0]), 180 - abs(end[0])
    lat = start[1] + (end[1] - start[1]) * before / (before + after or 1)
    return {"type": "MultiLineString", "coordinates": [[start, (edge, lat)], [(-edge, lat), end]]}
