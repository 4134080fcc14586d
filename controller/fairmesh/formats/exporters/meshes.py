"""Write a mesh as NetJSON, GeoJSON, GraphML or CSV."""

import csv
import io
import json
import math
import re
from collections.abc import Sequence
from typing import Any
from xml.etree import ElementTree

from fairmesh.formats.exporters.view import EXTRAS_KEY, Export, Files, Properties, ShownNode, view_of
from fairmesh.formats.files.cells import is_formula, name_cell
from fairmesh.formats.files.remarks import examples, quoted

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_LonLat = tuple[float, float]
_NAMESPACE = "http://graphml.graphdrawing.org/xmlns"
_TYPES = {bool: "boolean", int: "int", float: "double", str: "string", dict: "string"}


def _escaped(text: str) -> str:
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def _escaped_ids(export: Export) -> dict[str, str]:
    """Escape the ids' control characters, which XML and CSV readers refuse or change. The ids stay distinct."""
    ids = {node.id: node.id for node in export.scenario.nodes}
    taken = set(ids)
    changed = list(filter(_CONTROL.search, ids))
    for name in changed:
        plain = _escaped(name)
        while plain in taken:
            plain += "_"
        taken.add(plain)
        ids[name] = plain
    if changed:
        export.on_notice(f"control characters are spelled out in: {examples([quoted(name) for name in changed])}")
    return ids


def render_netjson(export: Export) -> Files:
    view = view_of(export)
    graph = {
        "type": "NetworkGraph",
        "protocol": "static",
        # NetJSON's text allows null for these under "static", but its schema wants strings.
        "version": "",
        "metric": "hop",
        "label": export.scenario.name or "",
        "nodes": [_netjson_node(node) for node in view.nodes],
        "links": [{"source": a, "target": b, "cost": 1, "properties": properties} for a, b, properties in view.links],
        EXTRAS_KEY: view.fields,
    }
    return {export.path: json.dumps(graph, indent=1, allow_nan=False) + "\n"}


def _netjson_node(node: ShownNode) -> dict[str, Any]:
    properties = dict(node.properties)
    label = {"label": properties.pop("label")} if "label" in properties else {}
    if node.lon_lat:
        properties["location"] = {"lat": node.lon_lat[1], "lng": node.lon_lat[0]}
    return {"id": node.id, **label, "properties": properties}


def render_geojson(export: Export) -> Files:
    """A node with no place on Earth gets a null geometry, never an invented one."""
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
        {
            "type": "Feature",
            "geometry": _line(place[a], place[b]),
            "properties": {"source": a, "target": b, **properties},
        }
        for a, b, properties in view.links
    ]
    collection = {"type": "FeatureCollection", EXTRAS_KEY: view.fields, "features": features}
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


def render_graphml(export: Export) -> Files:
    """A name that XML cannot hold is escaped, and the exact name goes into the node's JSON."""
    view = view_of(export)
    ids = _escaped_ids(export)
    root = ElementTree.Element("graphml", xmlns=_NAMESPACE)
    graph = ElementTree.Element("graph", edgedefault="undirected")
    keys: dict[str, ElementTree.Element] = {}

    def describe(element: ElementTree.Element, properties: Properties) -> None:
        for name, value in properties.items():
            if (key := f"{element.tag}_{name}") not in keys:
                kind = "double" if name.endswith("_mbps") and not isinstance(value, str) else _TYPES[type(value)]
                declared = {"id": key, "for": element.tag, "attr.name": name, "attr.type": kind}
                keys[key] = ElementTree.SubElement(root, "key", declared)
            text = _escaped(value) if isinstance(value, str) else json.dumps(value)
            ElementTree.SubElement(element, "data", key=key).text = text

    describe(graph, {"name": export.scenario.name, EXTRAS_KEY: view.fields})
    for node in view.nodes:
        describe(ElementTree.SubElement(graph, "node", id=ids[node.id]), _graphml_properties(node, ids[node.id]))
    for a, b, properties in view.links:
        describe(ElementTree.SubElement(graph, "edge", source=ids[a], target=ids[b]), properties)
    root.append(graph)
    ElementTree.indent(root)
    return {export.path: f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(root, "unicode")}\n'}


def _graphml_properties(node: ShownNode, xml_id: str) -> Properties:
    properties = dict(node.properties)
    if node.lon_lat:
        properties["lon"], properties["lat"] = node.lon_lat
    exact = {"id": node.id} if node.id != xml_id else {}
    if (label := properties.get("label", "")) != _escaped(label):
        exact["label"] = label
    if exact:
        properties[EXTRAS_KEY] = properties.get(EXTRAS_KEY, {}) | exact
    return properties


def render_csv(export: Export) -> Files:
    view, ids = view_of(export), _escaped_ids(export)
    export.notice_lost_delivery("these tables have no place for it; NetJSON, GeoJSON and GraphML keep it")
    export.notice_lost_signals("these tables have no place for them; NetJSON, GeoJSON and GraphML keep them")
    nodes = [
        {"id": ids[node.id], **dict(zip(("lon", "lat"), node.lon_lat or (), strict=False)), **node.properties}
        for node in view.nodes
    ]
    links = [{"source": ids[a], "target": ids[b], **properties} for a, b, properties in view.links]
    linked = {frozenset(link[:2]) for link in view.links}
    heard = (pair for pair in export.scenario.hears if frozenset(pair) not in linked)
    links += [{"source": ids[a], "target": ids[b], "interference_only": True} for a, b in heard]
    return {export.path: _table(nodes, ["id"]), export.beside(".links.csv"): _table(links, ["source", "target"])}


def _table(rows: Sequence[Properties], first_columns: list[str]) -> str:
    columns = [
        name for name in dict.fromkeys(first_columns + [key for row in rows for key in row]) if name != EXTRAS_KEY
    ]
    columns.sort(key=lambda name: name.startswith("plan_"))
    table = io.StringIO()
    writer = csv.writer(table, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    table.write(",".join(columns) + "\n")
    writer.writerows([_cell(row.get(column), column) for column in columns] for row in rows)
    text = table.getvalue()
    # Without a byte-order mark Excel takes UTF-8 for a local code page; with one, careless scripts miss a heading.
    return text if text.isascii() else f"\ufeff{text}"


def _cell(value: object, column: str) -> object:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, str) and (column not in ("plan_channels", "plan_rates_mbps") or is_formula(value)):
        return name_cell(_escaped(value))
    return value
