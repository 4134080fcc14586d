"""Turn a file's entries into found nodes and links, by the same rules for every format."""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from fairmesh.formats.files.remarks import Part
from fairmesh.formats.files.source import Source
from fairmesh.formats.readers import FoundLink, FoundMesh, FoundNode, Medium, State
from fairmesh.formats.readers.graphs.entry import Entry, Notes, position_of
from fairmesh.formats.readers.graphs.quality import not_negative, positive, read_qualities
from fairmesh.formats.readers.graphs.values import (
    LINK_WORDS,
    NODE_WORDS,
    as_flag,
    as_id,
    as_ids,
    as_number,
    as_object,
    shown,
    spelling,
)
from fairmesh.formats.readers.words import (
    has_dotted_ids,
    is_gateway_role,
    is_no_name,
    medium_named,
    state_named,
    stated_medium,
    whole_id,
)
from fairmesh.model.scenario import MAX_RADIOS
from fairmesh_agent.common.errors import InputError

Properties = Mapping[Any, Any]

_ADDRESSES = ("addresses", "other_addresses", "mac", "macs", "ip", "host")


class Collector:
    def __init__(self, source: Source, extras: object = None, name: object = None) -> None:
        """`extras` is what Fairmesh's exports keep under the key `fairmesh`."""
        self.source = source
        self.notes = Notes()
        self.nodes: list[FoundNode] = []
        self.links: list[FoundLink] = []
        self.is_export = extras is not None
        self.crs: object = None
        """The coordinate system that the file names for x and y."""
        self._in_metres = self.is_export
        self._unmeasured: list[tuple[FoundLink, Entry]] = []
        self._altitudes: list[tuple[FoundNode, float]] = []
        self._counts: Counter[Part] = Counter()
        self._fields = self._extras(extras, "fairmesh") if self.is_export else {}
        if not self.is_export and (title := as_id(name)):
            self._fields["name"] = title

    def expect(self, part: Part, count: int) -> None:
        """Call this before reading the entries, so that too many are refused at once."""
        self._counts[part] += count
        self.source.check_count(part, self._counts[part])

    def listed(self, holder: Properties, key: str, part: Part, prefix: str = "") -> list[tuple[str, Properties]]:
        """The objects of a JSON list, each with its place. An object of objects is a list whose keys are ids."""
        items = holder.get(key)
        if not isinstance(items, list | dict | None):
            raise self.source.error(f"must be a list, not {shown(items)}", place=prefix + key)
        self.expect(part, len(items or ()))
        objects: list[tuple[str, Properties]] = []
        for index, item in items.items() if isinstance(items, dict) else enumerate(items or ()):
            where = f"{prefix}{key}[{shown(index)}]"
            if isinstance(item, dict):
                objects.append((where, {"id": index} | item if isinstance(items, dict) else item))
            elif part == "nodes" and as_id(item):
                objects.append((where, {"id": item}))
            else:
                self.notes.skip(f"{part} that are not objects", where, part)
        return objects

    def node_entry(self, where: str, properties: Properties) -> Entry:
        entry = Entry(where, self.notes.meanings(properties, NODE_WORDS), self.notes)
        if (extras := entry.values.get("fairmesh")) is not None:
            entry.values["fairmesh"] = self._extras(extras, where)
        if "x" in entry.values and not self._in_metres:
            self._in_metres = any(isinstance(name, str) and spelling(name) == "xm" for name in properties)
        return entry

    def link_entry(self, where: str, properties: Properties) -> Entry:
        return Entry(where, self.notes.meanings(properties, LINK_WORDS), self.notes)

    def name(self, value: object) -> str | None:
        """An export's names are exact, and those of other files may have stray spaces around them."""
        return value or None if self.is_export and isinstance(value, str) else as_id(value)

    def add_node(self, entry: Entry) -> FoundNode | None:
        extras = dict(entry.values.get("fairmesh") or {})
        label = self.name(extras.pop("label", entry.values.get("label")))
        node_id = self.name(extras.pop("id", entry.values.get("id")))
        if node_id and label and is_no_name(label) and not self.is_export:
            label = None
        addresses = (address for meaning in ("host", "mac", "ip") for address in as_ids(entry.values.get(meaning)))
        if not (node_id := node_id or label or next(addresses, None)):
            self.notes.skip("nodes with no id", entry.where, "nodes")
            return None
        if isinstance(self.crs, str) and self.crs.lower().endswith("epsg:4326"):
            # As OSMnx and GeoPandas keep them.
            for axis, angle in (("x", "lon"), ("y", "lat")):
                entry.values.setdefault(angle, entry.values.pop(axis, None))
        lat, lon, altitude, x, y, z = position_of(entry)
        node = FoundNode(node_id, entry.where, lat, lon, x, y, z, state=_state(entry))
        node.label = label if label != node_id or self.is_export else None
        node.gateway = bool(entry.get("gateway", as_flag)) or is_gateway_role(entry.values.get("role"))
        aliases = (alias for meaning in _ADDRESSES for alias in as_ids(entry.values.get(meaning)))
        node.aliases = tuple(dict.fromkeys(alias for alias in aliases if alias != node_id))
        node.fields = _plain_fields(entry) | extras
        if altitude is not None and z is None:
            self._altitudes.append((node, altitude))
        self.nodes.append(node)
        return node

    def add_link(self, entry: Entry, unstated: Medium = "radio") -> FoundLink | None:
        a, b = self.name(entry.values.get("a")), self.name(entry.values.get("b"))
        if not (a and b):
            self.notes.skip("links that do not name both ends", entry.where, "links")
            return None
        link = FoundLink(a, b, entry.where, _medium(entry, unstated), _state(entry))
        is_marked = any(entry.values.get(meaning) is not None for meaning in ("medium", "vpn", "wireless"))
        link.is_untyped = not (self.is_export or is_marked or medium_named(entry.values.get("status")))
        link.interference_only = bool(entry.get("interference_only", as_flag))
        if (extras := entry.values.get("fairmesh")) is not None:
            link.fields = self._extras(extras, entry.where)
        self.links.append(link)
        self._unmeasured.append((link, entry))
        return link

    def measure(self, metric: object = None, protocol: object = None) -> None:
        """Give qualities to the links added since the last call, which share a metric."""
        if self.is_export:
            for _, entry in self._unmeasured:
                entry.values.pop("cost", None)
        read_qualities(self._unmeasured, as_id(metric) or "", as_id(protocol) or "")
        self._unmeasured = []

    def finish(self, *, lists_nodes: bool = True, has_link_list: bool = False) -> FoundMesh:
        self.measure()
        self._settle_altitudes()
        self._settle_whole_ids()
        self._labels_as_aliases()
        self.notes.tell(self.source)
        # With no links at all, ranges decide. Where no node has a position either, the file's empty list holds.
        is_placed = any(node.lat is not None or node.x is not None for node in self.nodes)
        has_links = bool(self._counts["links"] or self.is_export or (has_link_list and not is_placed))
        return FoundMesh(self.nodes, self.links if has_links else None, lists_nodes, self._fields, self._in_metres)

    def _extras(self, value: object, where: str) -> dict[str, Any]:
        """Read the `fairmesh` object. A format without objects holds it as JSON text."""
        fields = value
        if isinstance(value, str):
            with suppress(InputError):
                fields = Source(self.source.path, value.encode(errors="replace")).json
        if not isinstance(fields, dict):
            raise self.source.error(f"fairmesh must be a JSON object, not {shown(value)}", place=where)
        return dict(fields)

    def _settle_altitudes(self) -> None:
        """Use altitudes only if every placed node has one, since the others would lie at sea level."""
        placed = sum(node.z is None and (node.lat is not None or node.x is not None) for node in self.nodes)
        for node, altitude in self._altitudes:
            if len(self._altitudes) >= placed:
                node.z = altitude
            elif altitude:
                self.notes.skip("altitudes, since only some nodes have one", f"{altitude:g} at {node.where}")

    def _settle_whole_ids(self) -> None:
        ids = [node.id for node in self.nodes] + [end for link in self.links for end in (link.a, link.b)]
        if self.is_export or has_dotted_ids(ids):
            return
        for node in self.nodes:
            node.id = whole_id(node.id)
        for link in self.links:
            link.a, link.b = whole_id(link.a), whole_id(link.b)

    def _labels_as_aliases(self) -> None:
        """Let a link name a node by a label that no other node has."""
        ends = {end for link in self.links for end in (link.a, link.b)} - {node.id for node in self.nodes}
        label_counts = Counter(label for label, _ in {(node.label, node.id) for node in self.nodes})
        for node in self.nodes:
            if node.label in ends and node.label and label_counts[node.label] == 1:
                node.aliases += (node.label,)


def flattened(item: Properties) -> dict[Any, Any]:
    """Merge an entry's members with its `properties`. The members win."""
    members = {name: value for name, value in item.items() if name != "properties" and value is not None}
    return {**as_object(item.get("properties")), **members}


def _plain_fields(entry: Entry) -> dict[str, Any]:
    fields = {
        "radios": entry.get("radios", _radio_count),
        "weight": entry.get("weight", positive),
        "demand_mbps": entry.get("demand_mbps", not_negative),
        "uplink_mbps": entry.get("uplink_mbps", positive),
    }
    return {name: value for name, value in fields.items() if value is not None}


def _radio_count(value: object) -> int | None:
    count = float(len(value)) if isinstance(value, list) else as_number(value)
    return int(count) if count and count.is_integer() and 1 <= count <= MAX_RADIOS else None


def _state(entry: Entry) -> State:
    if entry.get("planned", as_flag):
        return "planned"
    status = entry.values.get("status")
    online = entry.get("online", as_flag)
    if isinstance(status, dict):
        status = status.get("online")
    if (named := state_named(status)) is None and status is not None:
        if (flag := as_flag(status)) is not None:
            named = "up" if flag else "offline"
        elif online is None and not medium_named(status):
            entry.notes.assume("an unknown status means up", f"{shown(status)} at {entry.where}")
    return "offline" if online is False and named != "planned" else named or "up"


def _medium(entry: Entry, unstated: Medium) -> Medium:
    kind = entry.values.get("medium")
    vpn, wireless = entry.get("vpn", as_flag), entry.get("wireless", as_flag)
    if stated := stated_medium(kind, entry.values.get("status"), vpn, wireless):
        return stated
    if kind is not None:
        entry.notes.assume(f"links of another type are {unstated} links", f"{shown(kind)} at {entry.where}")
    return unstated
