"""CNML, as guifi.net publishes its zones."""

from xml.etree.ElementTree import Element

from fairmesh.formats.files.source import Source
from fairmesh.formats.files.xml_tree import where
from fairmesh.formats.readers import FoundMesh, Hints, Reader
from fairmesh.formats.readers.graphs.collector import Collector
from fairmesh.formats.readers.graphs.values import as_id, shown
from fairmesh.model.scenario import MAX_RADIOS


class CnmlReader(Reader):
    """CNML, from guifi.net."""

    title = "CNML"

    def recognises(self, source: Source) -> bool:
        return source.xml is not None and source.xml.tag.lower() == "cnml"

    def read(self, source: Source, hints: Hints) -> FoundMesh:
        if source.xml is None or not self.recognises(source):
            raise source.error("is no CNML: that is XML that begins with <cnml>")
        zone = source.xml.find(".//zone")
        collector = Collector(source, name=None if zone is None else zone.get("title"))
        nodes = list(source.xml.iter("node"))
        collector.expect("nodes", len(nodes))
        collector.expect("links", sum(1 for _ in source.xml.iter("link")))
        owners = {
            (part.tag, part.get("id")): node.get("id")
            for node in nodes
            for part in node.iter()
            if part.tag in ("device", "interface") and part.get("id")
        }
        seen = set()
        for node in nodes:
            _read_node(node, collector)
            for link in node.iter("link"):
                entry = collector.link_entry(where(link), {key: link.get(key) for key in ("link_type", "link_status")})
                entry.values["a"] = node.get("id")
                entry.values["b"] = (
                    as_id(link.get("linked_node_id"))
                    or owners.get(("device", link.get("linked_device_id")))
                    or owners.get(("interface", link.get("linked_interface_id")))
                )
                # Without this, the account would count a skipped link once for each end.
                ends = frozenset((entry.values["a"], entry.values["b"]))
                key = link.get("id"), ends, link.get("link_type"), link.get("link_status")
                if link.get("id") and key in seen:
                    source.merged("links listed at both ends", [f"{shown(link.get('id'))} at {where(link)}"], "links")
                else:
                    seen.add(key)
                    collector.add_link(entry)
        return collector.finish()


def _read_node(element: Element, collector: Collector) -> None:
    properties: dict[str, object] = {key: value for key, value in element.items() if key != "radios"}
    properties["addresses"] = [part.get(key) for part in element.iter() for key in ("mainipv4", "ipv4", "mac")]
    node = collector.add_node(collector.node_entry(where(element), properties))
    if node and (radios := sum(1 for _ in element.iter("radio"))):
        node.fields["radios"] = min(radios, MAX_RADIOS)
        collector.notes.assume("nodes have as many radios as their devices list", f"{shown(node.id)} has {radios}")
