"""GeoJSON: points are nodes, and lines are links."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from fairmesh.formats.files.source import Source
from fairmesh.formats.readers import FoundMesh, Hints, Reader
from fairmesh.formats.readers.graphs.collector import Collector, Properties
from fairmesh.formats.readers.graphs.entry import Notes
from fairmesh.formats.readers.graphs.features import Map, as_vertex
from fairmesh.formats.readers.graphs.values import LINK_WORDS, as_id, as_list, as_object, shown, type_of

_TYPES = ("featurecollection", "feature", "geometrycollection", "point", "multipoint", "linestring", "multilinestring")
_EPSG_CODE = re.compile(r"EPSG[:/]+(?:[\d.]+[:/])?(\d{4,6})$", re.IGNORECASE)


@dataclass(slots=True)
class _Feature:
    where: str
    members: Properties
    points: list[list[Any]] = field(default_factory=list)
    lines: list[list[Any]] = field(default_factory=list)


class GeoJsonReader(Reader):
    """GeoJSON points and lines."""

    title = "GeoJSON"

    def recognises(self, source: Source) -> bool:
        data = _top(source)
        return type_of(data) in _TYPES or (isinstance(data.get("features"), list) and "spatialReference" not in data)

    def read(self, source: Source, hints: Hints) -> FoundMesh:
        if not self.recognises(source):
            raise source.error("is no GeoJSON: that is a JSON object with a type such as FeatureCollection")
        data = _top(source)
        collector = Collector(source, data.get("fairmesh"), data.get("name"))
        features = _features(data, collector)
        to_degrees = _projection(data.get("crs"), source)
        is_flat = not to_degrees and _is_flat(features, collector.notes)
        convert = to_degrees or as_list
        found = Map(collector, is_flat=is_flat)
        for feature in features:
            properties = as_object(feature.members.get("properties"))
            if feature.points:
                entry = collector.node_entry(feature.where, properties)
                # A GIS puts a row number in the feature's id, so an id among the properties wins.
                entry.values.setdefault("id", feature.members.get("id"))
                found.add_points(entry, [convert(point) for point in feature.points], feature.members.get("id"))
            if feature.lines:
                lines = [[convert(vertex) for vertex in line] for line in feature.lines]
                found.add_lines(collector.link_entry(feature.where, properties), lines)
        return found.finish()


def _top(source: Source) -> Properties:
    """A bare list of features is taken for a collection."""
    if any(type_of(as_object(item)) == "feature" for item in as_list(source.json)[:1]):
        return {"features": source.json}
    return as_object(source.json)


def _features(data: Properties, collector: Collector) -> list[_Feature]:
    items = data.get("features") if "features" in data or type_of(data) == "featurecollection" else [data]
    if not isinstance(items, list | None):
        raise collector.source.error(f"must be a list, not {shown(items)}", place="features")
    features = []
    for index, item in enumerate(items or ()):
        where = f"features[{index}]"
        if not isinstance(item, dict):
            collector.expect("nodes", 1)
            collector.notes.skip("features that are not objects", where, "nodes")
            continue
        features.append(feature := _Feature(where, item))
        geometry = item if "coordinates" in item or "geometries" in item else item.get("geometry")
        for kind, coordinates in _simple(as_object(geometry)):
            kind = kind or ("linestring" if geometry is None and _names_ends(item) else "point")
            if kind in ("point", "linestring"):
                collector.expect("nodes" if kind == "point" else "links", 1)
                (feature.points if kind == "point" else feature.lines).append(coordinates)
            else:
                collector.notes.skip("shapes that are neither points nor lines", f"{shown(kind)} at {where}")
    return features


def _names_ends(feature: Properties) -> bool:
    return Notes().meanings(as_object(feature.get("properties")), LINK_WORDS).keys() >= {"a", "b"}


def _simple(geometry: Properties) -> Iterator[tuple[str, list[Any]]]:
    kind, coordinates = type_of(geometry), as_list(geometry.get("coordinates"))
    if kind == "geometrycollection":
        for member in as_list(geometry.get("geometries")) or [None]:
            yield from _simple(as_object(member))
    elif kind in ("multipoint", "multilinestring"):
        for part in coordinates or [None]:
            yield kind.removeprefix("multi"), as_list(part)
    else:
        yield kind, coordinates


def _is_flat(features: list[_Feature], notes: Notes) -> bool:
    spots = [point for feature in features for point in feature.points]
    spots = spots or [line[0] for feature in features for line in feature.lines if line]
    beyond = [abs(vertex[0]) > 360 or abs(vertex[1]) > 180 for vertex in map(as_vertex, spots) if vertex]
    if is_flat := sum(beyond) > len(beyond) / 2:
        notes.assume("coordinates too large for degrees are metres", features[0].where)
    return is_flat


def _projection(crs: object, source: Source) -> Callable[[object], list[Any]] | None:
    """GeoJSON before 2016 could name its coordinate system, and GIS programs still do."""
    name = as_id(as_object(as_object(crs).get("properties")).get("name")) or ""
    if not name or name.upper().endswith(("CRS84", ":4326")):
        return None
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    unknown = source.error(f"{shown(name)} is no known EPSG code; save the file in WGS 84", place="crs")
    if not (code := _EPSG_CODE.search(name[-60:])):
        raise unknown
    try:
        transformer = Transformer.from_crs(int(code[1]), 4326, always_xy=True)
    except ProjError:
        raise unknown from None

    def to_degrees(coordinates: object) -> list[Any]:
        vertex = as_vertex(coordinates)
        return [*transformer.transform(*vertex), *as_list(coordinates)[2:]] if vertex else []

    return to_degrees
