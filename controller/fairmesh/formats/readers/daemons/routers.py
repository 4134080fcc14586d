"""Gather a daemon's addresses into routers."""

from collections import defaultdict
from collections.abc import Collection, Iterable

from fairmesh.formats.files.limits import MAX_ENTRIES, MAX_TABLE_ROWS
from fairmesh.formats.files.source import Source
from fairmesh.formats.readers import Hints
from fairmesh.formats.readers.graphs.collector import Collector, Properties
from fairmesh.formats.readers.graphs.entry import Entry
from fairmesh.formats.readers.graphs.values import as_id, is_missing
from fairmesh.formats.readers.words import is_no_name

_MAX_LINES = 2 * MAX_TABLE_ROWS
_INTERFACE = ("linkType", "type", "olsrInterface", "ifName", "ifname", "interface")


def numbered_lines(source: Source) -> Iterable[tuple[int, str]]:
    if source.text.count("\n") > _MAX_LINES:
        raise source.error(f"has more than the limit of {_MAX_LINES:,} lines")
    return enumerate(source.text.split("\n"), 1)


def collector_for(source: Source, hints: Hints) -> Collector:
    if hints != Hints(signals=hints.signals):
        source.notice("--columns, --link-columns, --decimal and --sheet are for tables, and do not apply to this file")
    return Collector(source)


def interface_of(link: Properties) -> str | None:
    """olsrd names a link's interface, and so do scripts that add to a daemon's output, or they give its type."""
    return next(filter(None, (as_id(link.get(key)) for key in _INTERFACE if not is_missing(link.get(key)))), None)


def tell_unknown_media(collector: Collector) -> None:
    if count := sum(link.is_untyped and link.medium == "radio" for link in collector.links):
        collector.source.notice(
            f"gives no medium for {count:,} of its links, so they count as radio;"
            " to mark tunnels and cables, add a table with from,to,type"
        )


class Routers:
    """A router has a main address, which becomes its id, and one more for each further interface."""

    def __init__(self, collector: Collector) -> None:
        self.collector = collector
        self.places: dict[str, str] = {}
        """Where each router is first named."""
        self._main: dict[str, str] = {}

    def join(self, main: object, others: Iterable[object]) -> None:
        if name := self.main(main):
            for other in filter(None, map(_address, others)):
                self._main.setdefault(other, name)

    def main(self, address: object) -> str | None:
        name = _address(address)
        return name and self._main.get(name, name)

    def add(self, address: object, where: str) -> str | None:
        if (name := self.main(address)) and name not in self.places:
            self.places[name] = where
            if len(self.places) > MAX_ENTRIES["nodes"]:
                raise self.collector.source.error(f"names more than the limit of {MAX_ENTRIES['nodes']:,} nodes")
        return name

    def add_nodes(self, gateways: Collection[str] = ()) -> None:
        aliases = defaultdict(list)
        for address, name in self._main.items():
            aliases[name].append(address)
        for name, where in self.places.items():
            values = {"id": name, "addresses": aliases[name], "gateway": name in gateways}
            self.collector.add_node(Entry(where, values, self.collector.notes))


def _address(value: object) -> str | None:
    if not (name := as_id(value)) or is_no_name(name):
        return None
    return name.lower() if ":" in name else name
