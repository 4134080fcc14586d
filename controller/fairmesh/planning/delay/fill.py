"""Give idle radios to the links with the longest waits."""

from collections import defaultdict
from collections.abc import Iterable

from fairmesh.planning import tuning
from fairmesh.planning.delay.table import Link, Timetable
from fairmesh.planning.delay.turns import overdue, splitting
from fairmesh.planning.draft import Arcs, cancel_cycles


def fill(table: Timetable, finest: int) -> None:
    """Shorten all gaps in steps, down to `finest` slots. A link on a longer route gets shorter gaps in each step."""
    depth = _longest_routes(table)
    links = sorted(depth, key=lambda link: (-depth[link], link.turns.bit_count()))
    for total in tuning.FILL_LEVELS:
        for link in links:
            _split_gaps(table, link, max(finest, total // depth[link]))


def fill_links(table: Timetable, links: Iterable[Link], gap: int) -> None:
    for link in links:
        _split_gaps(table, link, gap)


def _split_gaps(table: Timetable, link: Link, gap: int) -> None:
    if gap < table.count and table.idle(link) and overdue(link.turns, gap, table.count):
        table.place(link, splitting(link.turns, table.room(link, ~link.turns), gap, table.count))


def _longest_routes(table: Timetable) -> dict[Link, int]:
    """Return the hops of the longest way through each link that the flow has."""
    arcs: Arcs = defaultdict(dict)
    links = table.in_use()
    for link in links:
        source, target = (link.a, link.b) if link.flow_mbps > 0 else (link.b, link.a)
        arcs[source][target] = link.load_mbps
    order = cancel_cycles(arcs)
    onward, behind = dict.fromkeys(order, 0), dict.fromkeys(order, 0)
    for node in order:
        onward[node] = max((onward[n] + 1 for n in arcs[node]), default=0)
    for node in reversed(order):
        for other in arcs[node]:
            behind[other] = max(behind[other], behind[node] + 1)
    return {
        link: 1 + (behind[link.a] + onward[link.b] if link.flow_mbps > 0 else behind[link.b] + onward[link.a])
        for link in links
    }
