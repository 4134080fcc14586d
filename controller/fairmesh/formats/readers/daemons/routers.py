"""Gather a daemon's addresses into routers."""

from collections import defaultdict
from collections.abc import Collection, Iterable

from fairmesh.formats.files.limits import MAX_ENTRIES, MAX_TABLE_ROWS
from fairmesh.formats.files.source import Source
from fairmesh.formats.readers import Hints
from fairmesh.formats.readers.graphs.collector import Collector
from fairmesh.formats.readers.graphs.entry import Entry
from fairmesh.formats.readers.graphs.values import as_id

_MAX_LINES = 2 * MAX_TABLE_ROWS


def numbered_lines(source: Source) -> Iterable[tuple[int, str]]:
    if source.text.count("\n") > _MAX_LINES:
        raise source.error(f"has more than the limit of {_MAX_LINES:,} lines")
    return enumerate(source.text.split("\n"), 1)


def collector_for(source: Source, hints: Hints) -> Collector:
    if hints != Hints(signals=hints.signals):
        source.notice("--columns, --link-columns, --decimal and --sheet are for tables, and do not apply to this file")
    return Collector(source)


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
    name = as_id(value)
    return name.lower() if name and ":" in name else name
