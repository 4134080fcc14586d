"""From what readers found to one scenario document. All mess is settled here, so that every format is treated alike."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from fairmesh.formats.files.document import Document
from fairmesh.formats.files.remarks import quoted
from fairmesh.formats.files.source import Source
from fairmesh.formats.files.validation import validated
from fairmesh.formats.importing.choices import Choices
from fairmesh.formats.importing.links import Links, assemble_links
from fairmesh.formats.importing.nodes import Listed, Roster, place_nodes
from fairmesh.formats.readers import FoundLink, FoundMesh, FoundNode
from fairmesh.formats.scenario import build_scenario, check_entries, default_channels, scenario_to_dict
from fairmesh.model.consistency import KeyPath, Place
from fairmesh.model.scenario import Scenario
from fairmesh_agent.common.errors import InputError

Found = Sequence[tuple[Source, FoundMesh]]


@dataclass(frozen=True)
class _Assembled(Document):
    listed: Sequence[Listed]

    def error(self, path: KeyPath, cause: str) -> InputError:
        """A node's place in its own file, since its place in the scenario means nothing to the user."""
        if path[:1] != ("nodes",) or len(path) < 2:
            return super().error(path, cause)
        one = self.listed[int(path[1])]
        return one.error(f"{Place(path[2:])} (node {quoted(one.node.id)})".lstrip(), cause)


def assemble(found: Found, choices: Choices) -> tuple[Document, list[str]]:
    """The scenario's document, and the gateways that the user named, by their ids."""
    first = next((source for source, mesh in found if mesh.nodes), found[0][0])
    fields = {key: value for _, mesh in reversed(found) for key, value in mesh.fields.items()}
    fields.pop("links_by_range", None)
    by_range = _ranges_decide(found, choices)
    settings = _settings(first, fields)

    roster = Roster(found)
    if not roster.nodes:
        raise first.error("holds no nodes, so there is no mesh to read")
    gateways = [roster.named(name) for name in choices.gateways]
    roster.leave_out_absent(choices.keep, gateways)
    origin = place_nodes(roster, settings.origin, exact=bool({"channels", "origin"} & fields.keys()))
    if by_range:
        roster.leave_out([one for one in roster.nodes.values() if one.node.x is None], "for want of a position")
        if not roster.nodes:
            raise first.error("has no links, and no node has a usable position; add a file of links with --links")
    else:
        for source, nodes in roster.by_source(one for one in roster.nodes.values() if one.node.x is None):
            source.assumed("nodes with no position disturb only those they are linked to or heard by", nodes)

    fastest_mbps = max(channel.capacity_mbps for channel in settings.channels or default_channels())
    links = assemble_links(found, roster, choices, fastest_mbps)
    _spread_uplinks(roster, links, gateways)

    data = fields | {"nodes": [_node(one) for one in roster.nodes.values()]}
    data |= {"links": None if by_range else links.usable, "hears": _hears(first, settings.hears, links, roster)}
    if origin:
        data["origin"] = origin.model_dump()
    return _Assembled(first, data, lambda path: None, list(roster.nodes.values())), gateways


def _settings(source: Source, fields: dict[str, Any]) -> Scenario:
    """The mesh-wide fields that the assembly needs, checked before it relies on them."""
    data: dict[str, Any] = {key: fields.get(key) or [] for key in ("channels", "hears")}
    data |= {"nodes": [], "origin": fields.get("origin")}
    document = Document(source, data, lambda path: None)
    check_entries(document)
    return validated(Scenario, document, data)


def _ranges_decide(found: Found, choices: Choices) -> bool:
    """An export of a scenario without listed links still draws them, and says `links_by_range`."""
    listing = [(s, mesh) for s, mesh in found if mesh.links is not None and not mesh.fields.get("links_by_range")]
    if choices.links_unknown or any(mesh.links or "channels" in mesh.fields for _, mesh in listing):
        return False
    if listing and not any(node.x is not None or node.lat is not None for _, mesh in found for node in mesh.nodes):
        return False
    for source, _ in listing:
        source.notice("lists no links, so the channels' ranges decide which nodes are linked")
    return True


def _hears(source: Source, stated: Sequence[tuple[str, str]], links: Links, roster: Roster) -> list[list[str]]:
    """The pairs in a scenario's own `hears`, and those of weak links."""
    lost = [pair for pair in stated if not roster.nodes.keys() >= set(pair)]
    source.skipped("pairs in `hears` of a node that is not kept", map(str, lost), of="links")
    kept = [list(pair) for pair in stated if roster.nodes.keys() >= set(pair)]
    known = set(map(frozenset, kept))
    again = [pair for pair in links.heard if frozenset(pair) in known]
    source.merged("weak links that `hears` lists too", map(str, again), of="links")
    return kept + [pair for pair in links.heard if frozenset(pair) not in known]


def _spread_uplinks(roster: Roster, links: Links, named: Sequence[str]) -> None:
    reached = [node_id for node_id, one in roster.nodes.items() if one.node.gateway or node_id in named]
    seen = set(reached)
    for node_id in reached:
        for other in links.wired.get(node_id, ()):
            if other not in seen:
                seen.add(other)
                reached.append(other)
                one = roster.nodes[other]
                one.node.gateway = True
                one.source.assumed("nodes with a tunnel or cable to a gateway are gateways", [quoted(other)])


def _node(one: Listed) -> dict[str, Any]:
    node = one.node
    label = node.label if node.label != node.id else None
    own = {"id": node.id, "label": label or None, "x": node.x, "y": node.y, "z": node.z, "gateway": node.gateway}
    return {key: value for key, value in (node.fields | own).items() if value is not None}


def found_in_scenario(document: Document) -> FoundMesh:
    """A scenario that is one of several files, and may leave positions, links and gateways to the others."""
    lists_links = document.data.get("links") is not None
    if not lists_links:
        document.data["links"] = []
    scenario = build_scenario(document, ())
    fields = scenario_to_dict(scenario)
    nodes = [
        FoundNode(
            node.id, f"nodes[{i}]", x=node.x, y=node.y, z=node.z, gateway=node.gateway, label=node.label, fields=own
        )
        for i, (node, own) in enumerate(zip(scenario.nodes, fields.pop("nodes"), strict=True))
    ]
    links = [
        FoundLink(link.a, link.b, f"links[{i}]", capacity_mbps=link.capacity_mbps)
        for i, link in enumerate(scenario.links or ())
    ]
    return FoundMesh(nodes, links if lists_links else None, fields=fields)
