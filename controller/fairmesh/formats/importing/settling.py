"""Settle what a file leaves open, for every reader: the unit of x and y, and the medium of an entry with no type."""

from collections import defaultdict
from collections.abc import Collection, Sequence

from fairmesh.formats.files.remarks import quoted
from fairmesh.formats.files.source import Source
from fairmesh.formats.importing.nodes import NodeCatalog
from fairmesh.formats.readers import FoundLink, FoundMesh, Medium
from fairmesh.formats.readers.axes import doubt_about_xy, guess_unit_of_numbers

_AXES = (["x", "y"], ["lon", "lat"], ["lat", "lon"])


def settle_xy(source: Source, mesh: FoundMesh, columns: str | None) -> bool:
    """Read x and y as `--columns` says, or refuse them if they look like degrees. Return whether the flag was used."""
    nodes = [node for node in mesh.nodes if node.x is not None or node.y is not None]
    if mesh.in_metres or not nodes or any(node.lat is not None for node in mesh.nodes):
        return False
    axes = [name for name in (columns or "").lower().replace(" ", "").split(",") if name not in ("id", "z", "-")]
    if axes not in _AXES:
        if cause := doubt_about_xy(source, guess_unit_of_numbers((node.x, node.y) for node in nodes)):
            if not source.content:
                cause = "x and y look like degrees; if so call them lon and lat, and for metres x_m and y_m"
            raise source.error(cause, place=nodes[0].where)
        return False
    if "lat" in axes:
        source.notice(f"x is {axes[0]} and y is {axes[1]}, as --columns says")
        for node in nodes:
            node.lon, node.lat = (node.x, node.y) if axes[0] == "lon" else (node.y, node.x)
            node.x = node.y = None
    return True


def settle_media(found: Sequence[tuple[Source, FoundMesh]], catalog: NodeCatalog, keep: Collection[str]) -> None:
    """Give an entry with no type the medium of its pair's other entries, unless one of them is a radio link."""
    entries = [(source, link) for source, mesh in found for link in mesh.links or () if link.state in ("up", *keep)]
    if all(link.medium == "radio" for _, link in entries):
        return

    def ends(link: FoundLink) -> frozenset[str]:
        return frozenset((catalog.named(link.a), catalog.named(link.b)))

    stated: dict[frozenset[str], set[Medium]] = defaultdict(set)
    untyped = []
    for source, link in entries:
        # Only a radio has a signal, or merely interferes.
        is_on_air = link.interference_only or link.signal_dbm is not None or link.snr_db is not None
        if link.is_untyped and link.medium == "radio" and not is_on_air:
            untyped.append((source, link))
        else:
            stated[ends(link)].add(link.medium)
    for source, link in untyped:
        if (media := stated.get(ends(link))) and "radio" not in media:
            link.medium = "cable" if "cable" in media else "tunnel"
            kind = f"entries with no type are the {link.medium} that another entry lists for the same nodes"
            source.assumed(kind, [f"{quoted(link.a)}-{quoted(link.b)} ({link.where})"])
