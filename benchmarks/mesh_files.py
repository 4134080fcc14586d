"""One made-up mesh, mess and all, written as each of the tools that Fairmesh reads would write it.

A node is a dict of id and perhaps lat, lon, x, y, label, radios, gateway, state, address, or location="empty". A link
is a dict of a, b and perhaps quality (the delivery in each direction), medium and state. None is written as the
format's null, except that a format which types all its links has no type only for the medium "".
"""

import csv
import json
from xml.etree.ElementTree import Element, ElementTree, SubElement

_PLAIN = {key: key for key in ("x", "y", "label", "radios")}


def _json(path, document):
    path.write_text(json.dumps(document, indent=1))
    return [path]


def _xml(path, root):
    ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
    return [path]


def _renamed(entry, **names):
    return {name: entry[key] for key, name in names.items() if key in entry}


def _etx(link):
    return {"etx": link["quality"] and link["quality"] ** -2} if "quality" in link else {}


def _node_properties(node):
    return _renamed(node, gateway="gateway", state="status", address="ip", **_PLAIN)


def _link_properties(link):
    return _renamed(link, a="source", b="target", medium="type", state="status") | _etx(link)


def _location(node, **names):
    location = _renamed(node, **names)
    return {"location": location} if location or "location" in node else {}


def netjson(path, nodes, links):
    return _json(
        path,
        {
            "type": "NetworkGraph",
            "protocol": "OLSR",
            "version": "0.9",
            "metric": "ETX",
            "nodes": [
                {"id": node["id"], "properties": _renamed(node, gateway="gateway", state="status", **_PLAIN)}
                | ({"local_addresses": [node["address"]]} if "address" in node else {})
                | _location(node, lat="lat", lon="lng")
                for node in nodes
            ],
            "links": [
                _renamed(link, a="source", b="target")
                | {"cost": _etx(link).get("etx", 1), "properties": _renamed(link, medium="type", state="status")}
                for link in links
            ],
        },
    )


def meshviewer(path, nodes, links):
    types = {"cable": "other", "tunnel": "vpn", None: "wifi"}
    return _json(
        path,
        {
            "timestamp": "2020-01-01T00:00:00+0100",
            "nodes": [
                _renamed(node, id="node_id", gateway="is_gateway", address="mac", extra="statistics", **_PLAIN)
                | {"is_online": node.get("state") != "offline"}
                | _location(node, lat="latitude", lon="longitude")
                for node in nodes
            ],
            "links": [
                _renamed(link, a="source", b="target", quality="source_tq")
                | _renamed(link, quality="target_tq")
                | {"type": types.get(link.get("medium"), link.get("medium"))}
                for link in links
            ],
        },
    )


def lists(path, nodes, links):
    nodes = [_renamed(node, id="id", lat="lat", lon="lon") | _node_properties(node) for node in nodes]
    paths = _json(path.with_name(f"{path.name}-nodes"), nodes)
    return paths + (_json(path.with_name(f"{path.name}-links"), list(map(_link_properties, links))) if links else [])


def geojson(path, nodes, links):
    def point(node):
        coordinates = [node[axis] for axis in ("lon", "lat") if axis in node]
        return {"type": "Point", "coordinates": coordinates} if coordinates or "location" in node else None

    features = [{"id": node["id"], "geometry": point(node), "properties": _node_properties(node)} for node in nodes]
    features += [{"geometry": None, "properties": _link_properties(link)} for link in links]
    return _json(path, {"type": "FeatureCollection", "features": [{"type": "Feature"} | one for one in features]})


def _text(value):
    return "" if value is None else str(value)


def _texts(properties):
    return {key: _text(value) for key, value in properties.items()}


def kml(path, nodes, links):
    root = Element("kml", xmlns="http://www.opengis.net/kml/2.2")
    document = SubElement(root, "Document")

    def placemark(properties):
        mark = SubElement(document, "Placemark")
        extended = SubElement(mark, "ExtendedData")
        for key, value in _texts(properties).items():
            SubElement(SubElement(extended, "Data", name=key), "value").text = value
        return mark

    for node in nodes:
        mark = placemark(_node_properties(node))
        SubElement(mark, "name").text = str(node["id"])
        coordinates = ",".join(_text(node[axis]) for axis in ("lon", "lat") if axis in node)
        SubElement(SubElement(mark, "Point"), "coordinates").text = coordinates
    for link in links:
        SubElement(placemark(_link_properties(link)), "LineString")
    return _xml(path, root)


def graphml(path, nodes, links):
    root = Element("graphml", xmlns="http://graphml.graphdrawing.org/xmlns")
    for scope, names in (
        ("node", ("lat", "lon", "gateway", "status", "ip", *_PLAIN)),
        ("edge", ("type", "status", "etx")),
    ):
        for name in names:
            SubElement(root, "key", {"id": f"{scope}-{name}", "for": scope, "attr.name": name, "attr.type": "string"})
    graph = SubElement(root, "graph", edgedefault="undirected")
    entries = [("node", _renamed(node, id="id", lat="lat", lon="lon") | _node_properties(node)) for node in nodes]
    for scope, properties in entries + [("edge", _link_properties(link)) for link in links]:
        element = SubElement(graph, scope)
        for key, value in _texts(properties).items():
            if key in ("id", "source", "target"):
                element.set(key, value)
            else:
                SubElement(element, "data", key=f"{scope}-{key}").text = value
    return _xml(path, root)


def cnml(path, nodes, links):
    states = {"offline": "Inactive", "planned": "Planned"}
    root = Element("cnml", version="0.1")
    zone = SubElement(SubElement(root, "network"), "zone", id="1")
    interfaces = {}
    for node in nodes:
        attributes = _texts(_renamed(node, id="id", lat="lat", lon="lon", x="x", y="y", label="title"))
        element = SubElement(zone, "node", attributes, status=states.get(node.get("state"), "Working"))
        interface = SubElement(SubElement(element, "device"), "interface", _renamed(node, address="ipv4"))
        interfaces[str(node["id"])] = interface
    for link in links:
        kind, status = "wds" if link.get("medium") is None else link["medium"], states.get(link.get("state"), "Working")
        SubElement(
            interfaces[str(link["a"])], "link", linked_node_id=str(link["b"]), link_type=kind, link_status=status
        )
    return _xml(path, root)


def _tables(nodes, links):
    def rows(entries, **headings):
        used = {
            key: heading for key, heading in headings.items() if key in ("lat", "lon") or any(key in e for e in entries)
        }
        return [list(used.values()), *([entry.get(key) for key in used] for entry in entries)]

    headings = {"id": "id", "lat": "lat", "lon": "lon", "gateway": "gateway", "state": "status", "address": "ip"}
    tables = {"nodes": rows(nodes, **headings, **_PLAIN)}
    if links:
        links = [link | _etx(link) for link in links]
        tables["links"] = rows(links, a="from", b="to", etx="etx", medium="type", state="status")
    return tables


def separated(path, nodes, links):
    paths = []
    for name, rows in _tables(nodes, links).items():
        paths.append(path.with_name(f"{path.name}-{name}"))
        with paths[-1].open("w", newline="") as file:
            csv.writer(file).writerows(rows)
    return paths


def xlsx(path, nodes, links):
    from openpyxl import Workbook

    book = Workbook(write_only=True)
    for name, rows in _tables(nodes, links).items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return [path]


WRITERS = {writer.__name__: writer for writer in (netjson, meshviewer, lists, geojson, kml, graphml, cnml, xlsx)}
WRITERS["csv"] = separated
