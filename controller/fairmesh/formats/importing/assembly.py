"""Assemble what the readers found into one scenario document, by the same rules for every format."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from fairmesh.formats.files.document import Document, validated
from fairmesh.formats.files.remarks import quoted
from fairmesh.formats.files.source import Source
from fairmesh.formats.importing.cables import Cable, merge_cabled
from fairmesh.formats.importing.choices import Choices
from fairmesh.formats.importing.links import Links, assemble_links
from fairmesh.formats.importing.next_hops import follow_next_hops
from fairmesh.formats.importing.nodes import ListedNode, NodeCatalog, place_nodes
from fairmesh.formats.importing.samples import Air
from fairmesh.formats.importing.settling import settle_media
from fairmesh.formats.importing.signals import add_signals, radio_fields
from fairmesh.formats.readers import FoundLink, FoundMesh, FoundNode
from fairmesh.formats.scenario import build_scenario, check_entries, default_channels, scenario_to_dict
from fairmesh.model.places import KeyPath, Place
from fairmesh.model.scenario import Scenario
from fairmesh.model.signals import Signal
from fairmesh_agent.common.errors import InputError

Found = Sequence[tuple[Source, FoundMesh]]


@dataclass(frozen=True)
class _Assembled(Document):
    listed: Sequence[ListedNode]

    def error(self, path: KeyPath, cause: str) -> InputError:
        """Name a node's place in its own file, since its place in the scenario means nothing to the user."""
        if path[:1] != ("nodes",) or len(path) < 2:
            return super().error(path, cause)
        item = self.listed[int(path[1])]
        return item.error(f"{Place(path[2:])} (node {quoted(item.node.id)})".lstrip(), cause)


def assemble(found: Found, choices: Choices) -> tuple[Document, list[str], Air | None, list[Cable]]:
    """Return the scenario's document, the gateways that the user named, the air to play, and the cables left out."""
    first = next((source for source, mesh in found if mesh.nodes), found[0][0])
    # A trace's channels are a guess at the radios, so a scenario's take their place.
    by_rank = sorted((mesh for _, mesh in found), key=is_trace)
    fields = {key: value for mesh in reversed(by_rank) for key, value in mesh.fields.items()}
    stated = {key for mesh in by_rank if not is_trace(mesh) for key in mesh.fields}
    fields.pop("links_by_range", None)
    if choices.signals:
        fields |= radio_fields(found, fields, choices)
    by_range = _ranges_decide(found, choices)
    settings = _settings(first, fields)

    catalog = NodeCatalog(sorted(found, key=lambda file: is_trace(file[1])))
    if not catalog.nodes:
        raise first.error("holds no nodes, so there is no mesh to read")
    gateways = [catalog.named(name) for name in choices.gateways]
    settle_media(found, catalog, choices.keep)
    catalog.leave_out_absent(choices.keep, gateways)
    origin = place_nodes(catalog, settings.origin, exact=bool({"channels", "origin"} & stated))
    if by_range and not settings.signals:
        catalog.leave_out([item for item in catalog.nodes.values() if item.node.x is None], "for want of a position")
        if not catalog.nodes:
            raise first.error("has no links, and no node has a usable position; add a file of links with --links")
    elif not fields.get("radio"):
        for source, nodes in catalog.by_source(item for item in catalog.nodes.values() if item.node.x is None):
            source.assumed("nodes with no position disturb only those they are linked to or heard by", nodes)

    by_radio = follow_next_hops(found, catalog)
    links = assemble_links(found, catalog, choices, settings.channels or default_channels(), by_radio)
    # The user may name a gateway that the mesh does not have yet, so today's next hops say nothing about it.
    marked = [node_id for node_id, item in catalog.nodes.items() if item.node.gateway]
    _spread_uplinks(catalog, links, marked, by_radio)
    _spread_uplinks(catalog, links, [name for name in gateways if name in catalog.nodes], ())

    data = fields | {"nodes": [_node(item) for item in catalog.nodes.values()]}
    if settings.signals:
        data["signals"] = _signals_of_kept_nodes(first, settings.signals, catalog)
    if choices.signals:
        add_signals(data, links, [channel.id for channel in settings.channels])
    data |= {"links": None if by_range else links.usable, "hears": _hears(first, settings.hears, links, catalog)}
    if choices.cables == "merge" and links.cables:
        if links.sampled:
            raise first.error("a trace's links cannot be merged; use --cables radio, or leave the cables out")
        renamed = merge_cabled(data, links.cables, catalog, first)
        data["nodes"] = [_node(item) for item in catalog.nodes.values()]
        gateways, links.cables = [renamed.get(name, name) for name in gateways], []
    _drop_mentions_of_lost_links(first, data, links, catalog)
    air = links.sampled.play(data) if links.sampled else None
    if origin:
        data["origin"] = origin.model_dump()
    return _Assembled(first, data, lambda path: None, list(catalog.nodes.values())), gateways, air, links.cables


def is_trace(mesh: FoundMesh) -> bool:
    return any(link.samples for link in mesh.links or ())


def _settings(source: Source, fields: dict[str, Any]) -> Scenario:
    """Check the mesh-wide fields before the assembly relies on them."""
    data: dict[str, Any] = {key: fields.get(key) or [] for key in ("channels", "hears", "signals")}
    data |= {"nodes": [], "origin": fields.get("origin"), "radio": fields.get("radio")}
    document = Document(source, data, lambda path: None)
    check_entries(document)
    return validated(Scenario, document, data)


def _ranges_decide(found: Found, choices: Choices) -> bool:
    """Decide whether ranges define the links. An export draws such links too, but says `links_by_range`."""
    listing = [(s, mesh) for s, mesh in found if mesh.links is not None and not mesh.fields.get("links_by_range")]
    if choices.links_unknown or any(mesh.links or "channels" in mesh.fields for _, mesh in listing):
        return False
    if listing and not any(node.x is not None or node.lat is not None for _, mesh in found for node in mesh.nodes):
        return False
    for source, _ in listing:
        source.notice("lists no links, so the channels' ranges decide which nodes are linked")
    return True


def _hears(source: Source, stated: Sequence[tuple[str, str]], links: Links, catalog: NodeCatalog) -> list[list[str]]:
    """Join the pairs in a scenario's `hears` with the weak links."""
    lost = [pair for pair in stated if not catalog.nodes.keys() >= set(pair)]
    source.skipped("pairs in `hears` of a node that is not kept", map(str, lost), of="links")
    kept = [list(pair) for pair in stated if catalog.nodes.keys() >= set(pair)]
    known = set(map(frozenset, kept))
    again = [pair for pair in links.heard if frozenset(pair) in known]
    source.merged("weak links that `hears` lists too", map(str, again), of="links")
    return kept + [pair for pair in links.heard if frozenset(pair) not in known]


def _signals_of_kept_nodes(source: Source, signals: Sequence[Signal], catalog: NodeCatalog) -> list[dict[str, Any]]:
    is_lost = [not {one.sender, one.receiver}.isdisjoint(catalog.left_out) for one in signals]
    source.skipped("signals of a node that is not kept", (f"signals[{n}]" for n, lost in enumerate(is_lost) if lost))
    return [one.model_dump() for one, lost in zip(signals, is_lost, strict=True) if not lost]


def _drop_mentions_of_lost_links(source: Source, data: dict[str, Any], links: Links, catalog: NodeCatalog) -> None:
    """A link that no file lists is left in, to be refused as a mistake."""
    weak = set(map(frozenset, links.heard)) | links.only_in_signals

    def is_lost(entry: Any) -> bool:
        ends = frozenset(str(entry.get(end)) for end in "ab") if isinstance(entry, dict) and "a" in entry else None
        return ends is not None and (ends in weak or not ends.isdisjoint(catalog.left_out))

    for key in ("measured_links", "events"):
        if isinstance(entries := data.get(key), list):
            lost = (f"{key}[{index}]" for index, entry in enumerate(entries) if is_lost(entry))
            source.skipped("measurements and events of links that are not kept", lost)
            data[key] = [entry for entry in entries if not is_lost(entry)]


def _spread_uplinks(catalog: NodeCatalog, links: Links, gateways: Iterable[str], by_radio: Collection[str]) -> None:
    """A node in `by_radio` says that its traffic leaves by radio, so its wires lead to no uplink that works."""
    reached = list(gateways)
    seen = {*reached, *by_radio}
    for node_id in reached:
        for other in links.wired.get(node_id, ()):
            if other not in seen:
                seen.add(other)
                reached.append(other)
                if not (item := catalog.nodes[other]).node.gateway:
                    item.node.gateway = True
                    item.source.assumed("nodes with a tunnel or cable to a gateway are gateways", [quoted(other)])


def _node(item: ListedNode) -> dict[str, Any]:
    node = item.node
    label = node.label if node.label != node.id else None
    given = {"id": node.id, "label": label or None, "x": node.x, "y": node.y, "z": node.z, "gateway": node.gateway}
    return {key: value for key, value in (node.fields | given).items() if value is not None}


def found_in_scenario(document: Document) -> FoundMesh:
    """Read a scenario that is one of several files, and may leave positions, links and gateways to the others."""
    lists_links = document.data.get("links") is not None
    later = {}
    if not lists_links:
        document.data["links"] = []
        # Entries that name a link can be checked only once the other files have listed it.
        for key in ("measured_links", "events"):
            entries = document.data.get(key)
            if isinstance(entries, list) and any(isinstance(entry, dict) and "a" in entry for entry in entries):
                later[key] = document.data.pop(key)
    scenario = build_scenario(document, ())
    fields = scenario_to_dict(scenario) | later
    nodes = [
        FoundNode(
            node.id, f"nodes[{i}]", x=node.x, y=node.y, z=node.z, gateway=node.gateway, label=node.label, fields=given
        )
        for i, (node, given) in enumerate(zip(scenario.nodes, fields.pop("nodes"), strict=True))
    ]
    links = [
        FoundLink(link.a, link.b, f"links[{i}]", capacity_mbps=link.capacity_mbps, fields=given)
        for i, (link, given) in enumerate(zip(scenario.links or (), fields.get("links", ()), strict=True))
    ]
    return FoundMesh(nodes, links if lists_links else None, fields=fields)
