"""From the files' entries to one link for each pair of nodes that radios join."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from fairmesh.formats.files.source import Source, quoted
from fairmesh.formats.importing.assembly.nodes import Roster
from fairmesh.formats.importing.assembly.quality import capacity_mbps, checked, is_silent, measures_each_direction
from fairmesh.formats.importing.choices import Choices
from fairmesh.formats.importing.found import FoundLink, FoundMesh


@dataclass
class Links:
    usable: list[dict[str, Any]] = field(default_factory=list)
    heard: list[list[str]] = field(default_factory=list)
    wired: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    """Each node's neighbours by cable or tunnel."""


def assemble_links(
    found: Sequence[tuple[Source, FoundMesh]], roster: Roster, choices: Choices, fastest_mbps: float
) -> Links:
    links = Links()
    pairs: dict[frozenset[str], list[tuple[Source, FoundLink]]] = defaultdict(list)
    for source, mesh in found:
        for entry in mesh.links or ():
            if not (link := _between_kept_nodes(source, entry, roster)):
                continue
            if link.state != "up" and link.state not in choices.keep:
                source.skipped(f"{link.state} links (see --keep {link.state})", [_shown(link)], of="links")
            elif link.medium == "tunnel" or (link.medium == "cable" and choices.cables == "wire"):
                kind = "tunnels" if link.medium == "tunnel" else "cables (see --cables radio)"
                source.skipped(kind, [_shown(link)], of="links")
                links.wired[link.a].append(link.b)
                links.wired[link.b].append(link.a)
            elif mesh.fields.get("links_by_range") and not link.interference_only:
                source.skipped("links that follow from the channels' ranges", [_shown(link)], of="links")
            else:
                if link.medium == "cable":
                    source.assumed("cables are radio links, as asked", [_shown(link)])
                pairs[frozenset((link.a, link.b))].append((source, checked(source, link, _shown)))

    entries_of = [[link for _, link in listed] for listed in pairs.values()]
    directed = measures_each_direction(entries_of)
    for listed, entries in zip(pairs.values(), entries_of, strict=True):
        source, first = listed[0]
        if is_silent(entries):
            for source, link in listed:
                source.skipped("links on which nothing arrived", [_shown(link)], of="links")
            continue
        for other, link in listed[1:]:
            other.merged("links listed again, or for another direction, rate or radio", [_shown(link)], of="links")
        mbps = capacity_mbps(entries, fastest_mbps, choices.min_delivery, directed)
        if mbps == 0:
            links.heard.append([first.a, first.b])
            if not first.interference_only:
                kind = f"links that deliver {choices.min_delivery:g} or less only interfere (see --min-delivery)"
                source.assumed(kind, [_shown(first)])
        else:
            links.usable.append({"a": first.a, "b": first.b, "capacity_mbps": mbps})
    return links


def _between_kept_nodes(source: Source, entry: FoundLink, roster: Roster) -> FoundLink | None:
    """The entry with ids for its ends, or None if it is skipped."""
    ends = roster.meant_by(entry.a), roster.meant_by(entry.b)
    if not all(ends):
        kind = "links to a node that is not listed"
    elif len(ends[0]) > 1 or len(ends[1]) > 1:
        kind = "links to a name that several nodes have"
    else:
        (a,), (b,) = ends
        if a == b:
            kind = "links from a node to itself"
        elif reason := roster.left_out.get(a) or roster.left_out.get(b):
            kind = f"links of nodes left out {reason}"
        elif (a, b) == (entry.a, entry.b):
            return entry
        else:
            names = ((entry.a, a), (entry.b, b))
            renamed = (f"{quoted(name)} is {quoted(node_id)}" for name, node_id in names if name != node_id)
            source.assumed("ends of links name a node by another address or spelling", renamed)
            return replace(entry, a=a, b=b)
    source.skipped(kind, [_shown(entry)], of="links")
    return None


def _shown(link: FoundLink) -> str:
    return f"{quoted(link.a)}-{quoted(link.b)} ({link.where})"
