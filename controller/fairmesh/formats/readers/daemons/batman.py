"""batman-adv's topology, as batadv-vis writes it in its formats jsondoc, json and dot."""

import re
from collections.abc import Iterator

from fairmesh.formats.files.source import Source
from fairmesh.formats.readers import FoundMesh, Hints, Reader
from fairmesh.formats.readers.daemons.routers import (
    Routers,
    collector_for,
    interface_of,
    numbered_lines,
    tell_unknown_media,
)
from fairmesh.formats.readers.graphs.collector import Properties
from fairmesh.formats.readers.graphs.entry import Entry
from fairmesh.formats.readers.graphs.values import as_ids, as_list, as_number, as_object, shown

_MAC = r'"([0-9a-fA-F]{2}(?::[0-9a-fA-F]{2}){5})"'
_DOT = re.compile(rf'digraph\b[^{{]{{0,80}}\{{\s*+(?:subgraph\s++"cluster_{_MAC[1:]}|{_MAC}\s*+->)')
_CLUSTER = re.compile(rf'\s*+subgraph\s++"cluster_{_MAC[1:]}')
_STATEMENT = re.compile(rf'\s*+{_MAC}(?:\s*+->\s*+{_MAC}\s*+(?:\[\s*+label\s*+=\s*+"([^"]*+)")?)?')
_HEAD_LENGTH, _SAMPLE = 2000, 20
_CLIENT = ("TT", "HNA")

Records = list[tuple[str, Properties]]


class BatadvVisReader(Reader):
    """The output of batadv-vis, in any of its formats."""

    title = "batadv-vis"

    def recognises(self, source: Source) -> bool:
        if source.is_binary or not source.is_structured:
            return not source.is_binary and bool(_DOT.search(source.text, 0, _HEAD_LENGTH))
        data = as_object(source.json)
        if isinstance(data.get("vis"), list) and "source_version" in data:
            return True
        sample = map(as_object, as_list(data.get("vis", source.json))[:_SAMPLE] or [data])
        marks = ({"primary", "neighbors"}, {"router", "neighbor", "label"}, {"secondary", "of"})
        return any(item.keys() == {"primary"} or any(item.keys() >= mark for mark in marks) for item in sample)

    def read(self, source: Source, hints: Hints) -> FoundMesh:
        collector = collector_for(source, hints)
        routers, links = Routers(collector), []
        records = list(_json_records(source) if source.is_structured else _dot_records(source))
        collector.expect("links", sum("neighbor" in record for _, record in records))
        for _, record in records:
            if "secondary" in record:
                routers.join(record.get("of", record.get("primary")), as_ids(record["secondary"]))
        for where, record in records:
            if "primary" in record:
                routers.add(record["primary"], where)
            elif "gateway" in record:
                collector.notes.skip("clients, which are no routers", shown(record["gateway"]))
            elif "neighbor" in record:
                links.append((where, record))
            elif "secondary" not in record:
                collector.notes.skip("entries that are neither a router nor a link", where)
        _read_links(links, routers)
        if not routers.places:
            raise source.error("lists no batman-adv routers; `batadv-vis -s` and alfred must run on each of them")
        routers.add_nodes()
        tell_unknown_media(collector)
        return collector.finish(lists_nodes=False, has_link_list=True)


def _json_records(source: Source) -> Iterator[tuple[str, Properties]]:
    """Flatten jsondoc into the records of the format json, where a client is called a `gateway`."""
    data = as_object(source.json)
    key = "vis" if "vis" in data else ""
    items = [as_object(item) for item in as_list(data.get("vis", source.json)) or [data] * (not key)]
    source.check_count("nodes", sum("primary" in item for item in items))
    source.check_count("links", sum(len(as_list(item.get("neighbors"))) + ("neighbor" in item) for item in items))
    for index, item in enumerate(items):
        yield (where := f"{key}[{index}]"), item
        for number, link in enumerate(as_list(item.get("neighbors"))):
            yield f"{where}.neighbors[{number}]", {"neighbor": None, **as_object(link), "router": item.get("primary")}
        yield from ((where, {"gateway": client}) for client in as_list(item.get("clients")))


def _dot_records(source: Source) -> Iterator[tuple[str, Properties]]:
    primary, lines = None, numbered_lines(source)
    source.check_count("nodes", source.text.count('"cluster_'))
    source.check_count("links", source.text.count("->") - sum(source.text.count(f'"{word}"') for word in _CLIENT))
    for number, line in lines:
        where = f"line {number}"
        if cluster := _CLUSTER.match(line):
            primary = cluster[1]
            yield where, {"primary": primary}
        elif not (statement := _STATEMENT.match(line)):
            if "->" in line:
                yield where, {}
        elif not statement[2]:
            yield where, {"secondary": statement[1], "of": primary}
        else:
            kind = "gateway" if statement[3] in _CLIENT else "neighbor"
            yield where, {"router": statement[1], kind: statement[2], "label": statement[3]}


def _read_links(links: Records, routers: Routers) -> None:
    collector, reporting = routers.collector, set(routers.places)
    ends = [(routers.add(link.get("router"), at), routers.add(link["neighbor"], at)) for at, link in links]
    for name in (name for name in routers.places if reporting and name not in reporting):
        collector.notes.assume("neighbours that do not report themselves are routers", shown(name))
    entries, best = [], dict[tuple[str | None, str | None], float]()
    for (where, link), (a, b) in zip(links, ends, strict=True):
        entry = Entry(where, {"a": a, "b": b, "metric": link.get("metric", link.get("label"))}, collector.notes)
        entry.values["medium"] = interface_of(link)
        if (delivery := entry.get("metric", _delivery)) is not None:
            entry.values["delivery"] = delivery
            best[a, b] = max(delivery, best.get((a, b), 0))
        entries.append(entry)
    for entry, (a, b) in zip(entries, ends, strict=True):
        if "delivery" in entry.values:
            # A router lists only the neighbours that it reaches best directly, so silence is not loss.
            entry.values["reverse_delivery"] = best.get((b, a), entry.values["delivery"])
            if (b, a) not in best:
                collector.notes.assume("links that only one end reports are as good the other way", entry.where)
        collector.add_link(entry)


def _delivery(metric: object) -> float | None:
    """The metric is 255 / TQ."""
    if str(metric).lower() == "inf":
        return 0.0
    return 1 / number if (number := as_number(metric)) and number >= 1 else None
