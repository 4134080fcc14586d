"""The tables of olsrd, as its jsoninfo and txtinfo plugins give them."""

import math
import re
from collections import defaultdict
from statistics import median
from typing import Any

from fairmesh.formats.files.source import Source
from fairmesh.formats.readers import FoundMesh, Hints, Reader
from fairmesh.formats.readers.daemons.routers import Routers, collector_for, interface_of, tell_unknown_media
from fairmesh.formats.readers.daemons.txtinfo import Row, is_txtinfo, txtinfo_tables
from fairmesh.formats.readers.graphs.collector import Collector, Properties
from fairmesh.formats.readers.graphs.entry import Entry
from fairmesh.formats.readers.graphs.values import as_flag, as_id, as_list, as_number, as_object, is_missing, shown
from fairmesh.formats.readers.words import medium_named

_MARKS = {"topology": "lastHopIP", "links": "remoteIP", "mid": "aliases", "hna": "genmask"}
_ENDS = {"links": ("localIP", "remoteIP"), "topology": ("lastHopIP", "destinationIP")}
_UNIT, _BROKEN = 1024, 2**22
_MIN_FIXED_POINT = 100
"""In 1024ths, the best cost is an Ethernet link's 102. No mesh has such a median ETX."""
_DEFAULT_ROUTE = re.compile(r"(0\.0\.0\.0|::)/(0|0\.0\.0\.0)|2000::/3|::ffff:0(\.0\.0\.0|:0)/96")

Tables = dict[str, list[Row]]


class OlsrReader(Reader):
    """olsrd's jsoninfo or txtinfo."""

    title = "olsrd jsoninfo or txtinfo"

    def recognises(self, source: Source) -> bool:
        if source.is_binary or not source.is_structured:
            return is_txtinfo(source)
        return any(
            ("systemTime" in answer and "timeSinceStartup" in answer)
            or any(mark in as_object(row) for key, mark in _MARKS.items() for row in as_list(answer.get(key))[:5])
            for _, answer in _answers(source)
        )

    def read(self, source: Source, hints: Hints) -> FoundMesh:
        collector = collector_for(source, hints)
        tables = _jsoninfo_tables(collector) if source.is_structured else txtinfo_tables(collector)
        routers = Routers(collector)
        for row in tables["mid"]:
            routers.join(_ip(row.cells.get("main") or row.cells), map(_ip, as_list(row.cells.get("aliases"))))
        _join_own_interfaces(tables, routers)
        _read_links(tables, routers)
        gateways = _gateways(tables)
        has_links = bool(routers.places)
        named = [(_ip(row.cells.get("main") or row.cells), row.where) for row in tables["mid"]] + gateways
        for address, where in named:
            if not has_links:
                routers.add(address, where)
            elif routers.main(address) not in routers.places:
                collector.notes.skip("addresses and routes of routers with no link", f"{shown(address)} at {where}")
        if not routers.places:
            raise source.error(
                "is from olsrd, but lists no links; ask its plugin for /all, on a router with neighbours"
            )
        if has_links and not tables["topology"]:
            source.notice("has no topology, so it shows one router's neighbours only; ask olsrd's plugin for /all")
        announcing = [name for name in dict.fromkeys(routers.main(address) for address, _ in gateways) if name]
        for name in filter(routers.places.__contains__, announcing):
            collector.notes.assume("routers that announce a default route are gateways", shown(name))
        routers.add_nodes(set(announcing))
        tell_unknown_media(collector)
        return collector.finish(lists_nodes=False)


def _answers(source: Source) -> list[tuple[str, Properties]]:
    """The first jsoninfo wraps its tables in `data`, and a script may save several answers in a list."""
    wrapped = as_object(source.json).get("data")
    key, value = ("data", wrapped) if isinstance(wrapped, list | dict) else ("", source.json)
    if isinstance(value, list):
        return [(f"{key}[{index}].", item) for index, item in enumerate(value) if isinstance(item, dict)]
    return [(key and f"{key}.", as_object(value))]


def _jsoninfo_tables(collector: Collector) -> Tables:
    tables: Tables = defaultdict(list)
    for number, (prefix, answer) in enumerate(_answers(collector.source)):
        config = as_object(answer.get("config"))
        own = {"own": config.get("mainIp") or config.get("mainIpAddress")}
        for key in _ENDS:
            listed = collector.listed(answer, key, "links", prefix)
            tables[key] += [Row(at, {**cells, **own} if key == "links" else cells, number) for at, cells in listed]
        for key, holder, place in (("mid", answer, ""), ("hna", answer, ""), ("hna", config, "config.")):
            collector.source.check_count("links" if key == "hna" else "nodes", len(rows := as_list(holder.get(key))))
            tables[key] += [Row(f"{prefix}{place}{key}[{i}]", as_object(row), number) for i, row in enumerate(rows)]
        for key in ("interfaces", "routes"):
            # Later versions nest what the kernel says of an interface.
            items = ({**as_object(row.get("olsrInterface")), **row} for row in map(as_object, as_list(answer.get(key))))
            tables[key] += [Row(prefix + key, item, number) for item in items]
    return tables


def _ip(value: object) -> object:
    return value.get("ipAddress") if isinstance(value, dict) else value


def _join_own_interfaces(tables: Tables, routers: Routers) -> None:
    """The router that was asked is missing from its own MID table, but all the local ends of its links are its own."""
    if not tables["links"]:
        return
    known = {routers.main(row.cells.get(end)) for row in tables["topology"] for end in _ENDS["topology"]}
    by_answer = defaultdict(list)
    for row in tables["links"]:
        by_answer[row.answer].append(row.cells)
    for rows in by_answer.values():
        local = [name for name in dict.fromkeys(routers.main(cells.get("localIP")) for cells in rows) if name]
        remote = {routers.main(cells.get("remoteIP")) for cells in rows}
        mains = [name for name in local if name in known]
        # Otherwise somebody has put the tables of several routers together.
        if local and len(mains) < 2 and remote.isdisjoint(local):
            main = as_id(rows[0].get("own")) or (mains or local)[0]
            routers.join(main, local)
            for name in (name for name in local if name != main):
                routers.collector.notes.assume("the local ends of links are one router", f"{name!r} is {main!r}")


def _read_links(tables: Tables, routers: Routers) -> None:
    collector = routers.collector
    rows = [(row, ends) for key, ends in _ENDS.items() for row in tables[key]]
    ends = [[routers.add(row.cells.get(end), row.where) for end in names] for row, names in rows]
    costs = [row.cells.get("tcEdgeCost", row.cells.get("linkCost")) for row, _ in rows]
    # jsoninfo gave costs in 1024ths at first, and later as ETX.
    usable = [cost for cost in map(as_number, costs) if cost and cost < _BROKEN]
    unit = _UNIT if median(usable or [1]) >= _MIN_FIXED_POINT and all(cost.is_integer() for cost in usable) else 1
    own_media = _own_media(tables)
    cheapest: dict[frozenset[str | None], tuple[float, str | None]] = {}
    for index, ((row, _), (a, b), cost) in enumerate(zip(rows, ends, costs, strict=True)):
        if (number := as_number(cost)) is not None:
            cost = "INFINITE" if number >= _BROKEN else number / unit or None
        etx, pair = as_number(cost) or math.inf, frozenset((a, b))
        if index < len(own_media):
            medium = own_media[index] if medium_named(own_media[index]) or etx >= 1 else None
            cheapest[pair] = min(cheapest.get(pair, (etx, medium)), (etx, medium), key=lambda link: link[0])
        else:
            # Topology repeats the best of two routers' links, without its interface.
            medium = interface_of(row.cells) or cheapest.get(pair, (etx, None))[1]
        values: dict[str, Any] = {"cost": cost, "medium": medium, "delivery": row.cells.get("neighborLinkQuality")}
        values["reverse_delivery"] = row.cells.get("linkQuality")
        values = {key: value for key, value in values.items() if not is_missing(value)}
        collector.add_link(Entry(row.where, values | {"a": a, "b": b}, collector.notes))
    # Only this metric has costs below 1, and gives them to Ethernet.
    collector.measure("etx_ffeth")


def _own_media(tables: Tables) -> list[str | None]:
    """For each row of Links, a word for its medium, or else the name of its interface."""
    addresses = ("ipAddress", "ipv4Address", "ipv6Address")
    by_address = {as_id(row.cells.get(key)): row.cells for row in tables["interfaces"] for key in addresses}
    routed = {as_id(row.cells.get("gateway")): as_id(row.cells.get("networkInterface")) for row in tables["routes"]}
    # Each router has its own way to a neighbour, so the routes of several cannot be told apart.
    is_one_router = len({row.answer for row in tables["links"]}) == 1
    media = []
    for row in tables["links"]:
        interface = by_address.get(as_id(row.cells.get("localIP")) or "", {})
        listed, name = as_id(interface.get("name")), interface_of(row.cells)
        if name and listed and name != listed:
            # Several interfaces may share one address.
            interface = {}
        name = name or (is_one_router and routed.get(as_id(row.cells.get("remoteIP")) or "")) or listed
        # Only a yes counts: olsrd asks through the wireless extensions, which a kernel may lack.
        if as_flag(interface.get("wireless")) and name == listed:
            name = "wireless"
        elif not medium_named(name) and (interface.get("mode") == "ether" or interface.get("interfaceMode") == 1):
            name = "ethernet"
        media.append(name)
    return media


def _gateways(tables: Tables) -> list[tuple[object, str]]:
    def network(cells: Properties) -> str:
        destination = as_id(cells.get("destination")) or ""
        return destination if "/" in destination else f"{destination}/{as_id(cells.get('genmask'))}"

    return [
        (row.cells.get("gateway"), row.where) for row in tables["hna"] if _DEFAULT_ROUTE.fullmatch(network(row.cells))
    ]
