"""Believe each node's next hop towards its gateway: it shows who has an uplink, and which links are in use."""

from collections import defaultdict
from collections.abc import Sequence

from fairmesh.formats.files.remarks import quoted
from fairmesh.formats.files.source import Source
from fairmesh.formats.importing.nodes import NodeCatalog
from fairmesh.formats.readers import FoundLink, FoundMesh

_Entries = list[tuple[Source, FoundLink]]


def follow_next_hops(found: Sequence[tuple[Source, FoundMesh]], catalog: NodeCatalog) -> dict[str, str]:
    """Make gateways of the nodes with an uplink, and mend the links in use. Return the next hops over the air."""
    hops = {one: catalog.named(item.node.next_hop) for one, item in catalog.nodes.items() if item.node.next_hop}
    if not (hops := {one: hop for one, hop in hops.items() if hop != one}):
        return {}
    between: dict[frozenset[str], _Entries] = defaultdict(list)
    for source, mesh in found:
        for link in mesh.links or ():
            between[frozenset(map(catalog.named, (link.a, link.b)))].append((source, link))
    media = {one: {link.medium for _, link in between[frozenset((one, hop))]} for one, hop in hops.items()}
    by_radio = {one: hop for one, hop in hops.items() if media[one] == {"radio"}}
    # A server that does not answer the map's queries is shown as offline, though it carries traffic.
    marked = {node.id for _, mesh in found for node in mesh.nodes if node.gateway}

    for one, hop in hops.items():
        item = catalog.nodes[one]
        if "radio" in media[one]:
            _mend([entry for entry in between[frozenset((one, hop))] if entry[1].medium == "radio"], catalog)
        if item.node.gateway or one in by_radio:
            continue
        if not catalog.meant_by(hop):
            kind = "nodes whose next hop lies outside the mesh are gateways"
        elif (hop in marked and not media[one]) or ("tunnel" in media[one] and hop not in by_radio):
            kind = "nodes whose next hop is a server are gateways"
        else:
            continue
        item.node.gateway = True
        item.source.assumed(kind, [quoted(one)])
    return by_radio


def _mend(entries: _Entries, catalog: NodeCatalog) -> None:
    """Traffic crosses this link, so a direction with no quality was not reported. Maps write 0 for that."""
    heard = {
        catalog.named(sender)
        for _, link in entries
        for sender, delivery in ((link.a, link.delivery), (link.b, link.reverse_delivery))
        if delivery
    }
    for source, link in entries if heard else ():
        stated = (link.delivery, link.reverse_delivery)
        link.delivery, link.reverse_delivery = (delivery or None for delivery in stated)
        if len(heard) == 1:
            link.delivery = link.reverse_delivery = link.delivery or link.reverse_delivery
        if (link.delivery, link.reverse_delivery) != stated:
            kind = "where a link in use has no quality one way, the report is missing, and the others hold"
            source.assumed(kind, [f"{quoted(link.a)}-{quoted(link.b)} ({link.where})"])
