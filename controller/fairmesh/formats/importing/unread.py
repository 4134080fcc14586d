"""Name the files that Fairmesh recognises and does not read, with the way to a format that it does."""

import re

from fairmesh.formats.files.source import Source
from fairmesh.formats.readers.graphs.values import as_list, as_object

_HEAD_LENGTH = 4000
_HTML = re.compile(r"\s*+<(?:!doctype )?html\b", re.IGNORECASE)
_LINKS = "list the links in a CSV file with the columns from,to"
_NETDIFF = "convert it to NetJSON with {} of the Python package netdiff"
_GIS = "convert it with `ogr2ogr -f GeoJSON -t_srs EPSG:4326 mesh.geojson FILE`"
_NETWORKX = "read it with networkx's {}, and save it with write_graphml"
_BATMAN = "batctl's view from one router; save the whole mesh with `batadv-vis -f jsondoc`"
_OLSR = "save the answer of olsrd's jsoninfo or txtinfo plugin to /all"
_OLSR2 = "olsrd2's telnet output; save NetJSON with `echo /netjsoninfo graph | nc localhost 2009`"
_BMX = f"BMX6's or BMX7's status; {_LINKS}, or convert b6m's topology to NetJSON with netdiff's Bmx6Parser"
_ROUTES = f"a routing table, which does not show the mesh's links; save the routing daemon's topology, or {_LINKS}"
_EMANE = "an EMANE file, which holds no mesh; import the scenario that it was made from"

_TEXTS = {
    r"^\[B\.A\.T\.M\.A\.N\. adv |^\s*Originator\s+last-seen": _BATMAN,
    r"^BABEL \d\.\d$|^add (?:neighbour|route|xroute|interface) \S+ |^My id \S+ seqno ": (
        f"babeld's dump, which shows one router's neighbours; gather those of all routers, and {_LINKS},etx"
    ),
    r"^BIRD \d[\d.]+ ready": f"BIRD's output; {_LINKS}",
    r"^OpenVPN CLIENT LIST|^TITLE[,\t]OpenVPN": f"OpenVPN's status; {_NETDIFF.format('OpenvpnParser')}",
    r"^interface: \S+\n\s+public key: |^\S+\t[\w+/]{43}=\t[\w+/]{43}=\t\d+\t": (
        f"WireGuard's status; save `wg show all dump`, and {_NETDIFF.format('WireguardParser')}"
    ),
    r"^Station (?:[0-9a-f]{2}:){5}[0-9a-f]{2} \(on |^DEST ADDR\s+NEXT HOP\s+IFACE": (
        f"iw's view from one router; gather those of all routers, and {_LINKS},signal"
    ),
    r"^Kernel IP(?:v6)? routing table|^default via \S+ dev ": _ROUTES,
    r"^--- [\d:.]+ -+ (?:LINKS|TOPOLOGY|NEIGHBORS)|\*\*\* olsr\.org": f"olsrd's debug output; {_OLSR}",
    r"^digraph topology\s*\{": f"the output of olsrd's dot_draw plugin; {_OLSR}",
    r"^(?:Self|Node|P?Link)\('?[\d.]+'?,": f"the latlon.js of olsrd's nameservice plugin; {_OLSR}",
    r"^(?:STATUS|LINKS|ORIGINATORS|status|links|originators):? *\n.*\b(?:shortId|globalId|llocalIp)\b": _BMX,
    r"^\s*(?:strict\s+)?(?:di)?graph\b[^{\[\n,;]*\s*\{": "a Graphviz graph; " + _NETWORKX.format("nx_pydot.read_dot"),
    r"^\s*graph\s*\[": "a GML graph; " + _NETWORKX.format("read_gml"),
    r"^\*[Vv]ertices\s+\d": "a Pajek graph; " + _NETWORKX.format("read_pajek"),
    r"^\$node_\(\d+\) set [XYZ]_ ": "an ns-2 mobility file; list the nodes in a CSV file with the columns id,x,y",
    r"\A(?:---\n|#.*\n)*+(?:nodes|links|routers): *\n *(?:- |\w+:)": "YAML; convert it to JSON, as with `yq -o json`",
    r"\A(?:(?:var|let|const) +)?[\w.]+ *(?:= *\[?\s*\{\s*\"\w+\" *:|\( *[\[{])": (
        "JavaScript; keep only the JSON, from the first bracket to the last"
    ),
}
_ROOTS = {
    "gexf": "a GEXF graph; export it from Gephi as GraphML, or " + _NETWORKX.format("read_gexf"),
    "gpx": f"a GPX file; {_GIS[:-1]} waypoints`",
    "osm": f"OpenStreetMap data; {_GIS[:-1]} points`",
    "rspec": "a testbed's RSpec; list the nodes in a CSV file with the columns id,x,y",
    "simconf": "a Cooja simulation; list the motes in a CSV file with the columns id,x,y",
    "Workbook": "a spreadsheet in XML; save it as XLSX or CSV",
    "html": "a web page; save the data that it shows, such as a map's meshviewer.json, or its table as CSV",
    "emane-tdma-schedule": _EMANE,
    "schema": "an XML schema, which describes a format and holds no mesh",
}
_OF_A_MESH = {"source", "from", "src", "nodes"}
"""A plain list with these is read, whatever other keys it has."""
_KEYS = {
    ("orig_address", "neigh_address"): _BATMAN,
    ("hard_ifname", "neigh_address"): _BATMAN,
    ("rxRate", "txRate"): f"BMX6's topology; {_NETDIFF.format('Bmx6Parser')}",
    ("shortId",): _BMX,
    ("llocalIp",): _BMX,
    ("neighbor_originator",): _OLSR2,
    ("edge", "node", "domain_metric_out"): _OLSR2,
    ("link_bindto",): _OLSR2,
    ("address", "latency", "paths"): f"ZeroTier's list of peers; {_NETDIFF.format('ZeroTierParser')}",
    ("dst", "dev", "flags"): _ROUTES,
    ("arcs", "objects"): f"TopoJSON; {_GIS}",
    ("geometryType", "spatialReference"): f"Esri JSON; {_GIS}",
    ("api_version", "node_details"): f"an AREDN node's sysinfo.json; {_OLSR}, or {_LINKS}",
    ("nodeMaps",): "a Freifunk community's API file; import the meshviewer.json or nodelist.json of its nodeMaps",
}


def unread_kind(source: Source) -> str | None:
    """Return what the file is and what to do with it, in words that follow "is"."""
    head = source.text[:_HEAD_LENGTH]
    # Few web pages are valid XML.
    if _HTML.match(head):
        return _ROOTS["html"]
    if source.xml is not None:
        return _ROOTS.get(source.xml.tag)
    if source.json is not None:
        keys = _keys(source.json, 3)
        if keys & _OF_A_MESH:
            return None
        return next((kind for marks, kind in _KEYS.items() if keys.issuperset(marks)), None)
    return next((kind for mark, kind in _TEXTS.items() if re.search(mark, head, re.MULTILINE)), None)


def _keys(value: object, depth: int) -> set[str]:
    """The keys near the top of the file."""
    members = as_object(value)
    inner = [*as_list(value)[:2], *list(members.values())[:12]] if depth else []
    return set(members).union(*(_keys(item, depth - 1) for item in inner))
