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
    # Room only shrinks here, so a link is asked again only while it has long gaps and some room.
    room = dict.fromkeys(links, -1)
    for total in tuning.FILL_LEVELS:
        for link, slots in room.items():
            if slots:
                room[link] = _split_gaps(table, link, max(finest, total // depth[link]), slots)


def fill_links(table: Timetable, links: Iterable[Link], gap: int) -> None:
    for link in links:
        _split_gaps(table, link, gap, -1)


def _split_gaps(table: Timetable, link: Link, gap: int, room: int) -> int:
    """`room` has all the slots that may still take a cell of the link. Return it, narrowed."""
    count = table.count
    if not (room := room & table.idle(link) & ~link.turns) or gap >= count or not overdue(link.turns, gap, count):
        return room
    # One channel mostly has room enough, which saves retunes and the look at the others.
    on_one = table.room(link, room, 1)
    if on_one != room and overdue(link.turns | on_one, gap, count):
        on_one = room = table.room(link, room)
    table.place(link, splitting(link.turns, on_one, gap, count))
    return room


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
