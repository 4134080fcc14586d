"""From what was measured between two nodes to a capacity. docs/importing.md states the rule."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from statistics import fmean

from fairmesh.formats.files.source import Source
from fairmesh.formats.importing.found import FoundLink
from fairmesh.model.scenario import MAX_MBPS

_POSSIBLE = {
    "delivery": (0, 1),
    "reverse_delivery": (0, 1),
    "etx": (1, math.inf),
    "rate_mbps": (1e-6, MAX_MBPS),
    "capacity_mbps": (0, MAX_MBPS),
}


def checked(source: Source, link: FoundLink, shown: Callable[[FoundLink], str]) -> FoundLink:
    """The entry without the figures that cannot be true."""
    for key, (least, most) in _POSSIBLE.items():
        if (value := getattr(link, key)) is not None and not least <= value <= most:
            source.skipped("impossible qualities, whose links are kept", [f"{key} {value:g} of {shown(link)}"])
            link = replace(link, **{key: None})  # type: ignore[arg-type]
    return link


def measures_each_direction(pairs: Iterable[Sequence[FoundLink]]) -> bool:
    """Whether most pairs have an entry for each direction, so that a missing one means that nothing arrived."""
    senders = [len({sender for link in entries for sender, _ in _one_way(link)}) for entries in pairs]
    return senders.count(2) > senders.count(1)


def is_silent(entries: Sequence[FoundLink]) -> bool:
    """A survey lists every pair, also those out of earshot. A routing daemon, which gives both ways, does not."""
    return all([delivery for _, delivery in _one_way(link)] == [0] for link in entries)


def capacity_mbps(entries: Sequence[FoundLink], fastest_mbps: float, least: float, directed: bool) -> float | None:
    """0 for a pair that only interferes, and None where nothing limits the link but its channel."""
    if not (entries := [link for link in entries if not link.interference_only]):
        return 0
    at_rate = defaultdict(list)
    for link in entries:
        at_rate[link.rate_mbps].append(link)
    deliveries = {rate: _delivery(links, directed) for rate, links in at_rate.items()}
    measured = {rate: delivery for rate, delivery in deliveries.items() if delivery is not None}
    good = {rate: delivery for rate, delivery in measured.items() if round(delivery, 9) > least}
    if measured and not good:
        return 0
    if (stated := _worse_direction((link.a, link.capacity_mbps) for link in entries)) is not None:
        return stated
    if not measured:
        return _worse_direction((link.a, link.rate_mbps) for link in entries)
    if good.get(None) == 1:
        return None
    return float(f"{max((rate or fastest_mbps) * delivery for rate, delivery in good.items()):.6g}")


def _delivery(entries: Sequence[FoundLink], directed: bool) -> float | None:
    """The chance that a frame arrives and its acknowledgement returns."""
    if (both_ways := _worse_direction((link.a, _both_ways(link)) for link in entries)) is not None:
        return both_ways
    samples = defaultdict(list)
    for link in entries:
        for sender, delivery in _one_way(link):
            samples[sender].append(delivery)
    means = [fmean(deliveries) for deliveries in samples.values()]
    if len(means) == 1:
        means.append(0 if directed else means[0])
    return math.prod(means) if means else None


def _both_ways(link: FoundLink) -> float | None:
    if link.delivery is not None and link.reverse_delivery is not None:
        return link.delivery * link.reverse_delivery
    return 1 / link.etx if link.etx else None


def _one_way(link: FoundLink) -> Iterator[tuple[str, float]]:
    """The sender and its delivery, if that is all that the entry says."""
    if _both_ways(link) is None:
        for sender, delivery in ((link.a, link.delivery), (link.b, link.reverse_delivery)):
            if delivery is not None:
                yield sender, delivery


def _worse_direction(figures: Iterable[tuple[str, float | None]]) -> float | None:
    """Entries from one end are parallel radios, so the best counts. Where the ends disagree, the worse does."""
    best: dict[str, float] = {}
    for end, figure in figures:
        if figure is not None:
            best[end] = max(figure, best.get(end, 0))
    return min(best.values(), default=None)
