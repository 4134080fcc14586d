"""Merge the files' entries into one link for each pair of nodes, with a capacity. See docs/how-to/import-a-mesh.md."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from statistics import fmean
from typing import Any, NamedTuple

from fairmesh.formats.files.remarks import quoted
from fairmesh.formats.files.source import Source
from fairmesh.formats.importing.choices import MIN_DELIVERY, Choices
from fairmesh.formats.importing.nodes import NodeCatalog
from fairmesh.formats.importing.samples import SampledLinks
from fairmesh.formats.readers import FoundLink, FoundMesh
from fairmesh.formats.readers.words import is_no_name
from fairmesh.model.fields import MAX_MBPS, MAX_RATIO, MIN_MBPS
from fairmesh.model.scenario import Channel

_POSSIBLE = {
    "delivery": (0, 1),
    "reverse_delivery": (0, 1),
    "etx": (1, math.inf),
    "rate_mbps": (1e-6, MAX_MBPS),
    "capacity_mbps": (0, MAX_MBPS),
}


@dataclass
class Links:
    usable: list[dict[str, Any]] = field(default_factory=list)
    heard: list[list[str]] = field(default_factory=list)
    wired: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    """Each node's neighbours by cable or tunnel."""
    cables: list[tuple[str, str]] = field(default_factory=list)
    sampled: SampledLinks | None = None
    entries: dict[frozenset[str], list[tuple[Source, FoundLink]]] = field(default_factory=lambda: defaultdict(list))
    """Each pair's entries for radio links, with their files."""
    only_in_signals: set[frozenset[str]] = field(default_factory=set)
    """The pairs that have a signal, and are too poor for a link."""


class _Survey(NamedTuple):
    """What any link of the files was measured on, and at."""

    channels: set[int | None]
    fastest_mbps: float


def assemble_links(
    found: Sequence[tuple[Source, FoundMesh]],
    catalog: NodeCatalog,
    choices: Choices,
    channels: Sequence[Channel],
    next_hops: Mapping[str, str],
) -> Links:
    links, fastest_mbps = Links(), max(channel.capacity_mbps for channel in channels)
    min_mbps = max(MIN_MBPS, fastest_mbps / MAX_RATIO)
    pairs = links.entries
    set_aside: list[tuple[Source, str, FoundLink]] = []
    for source, mesh in found:
        for entry in mesh.links or ():
            if not (link := _between_kept_nodes(source, entry, catalog)):
                continue
            if link.state != "up" and link.state not in choices.keep:
                set_aside.append((source, f"{link.state} links (see --keep {link.state})", link))
            elif link.medium == "tunnel" or (link.medium == "cable" and choices.cables != "radio"):
                if link.medium == "cable":
                    links.cables.append((link.a, link.b))
                if link.medium == "cable" and choices.cables == "merge":
                    source.merged("cables, whose ends are one node", [_shown(link)], of="links")
                else:
                    kind = "tunnels" if link.medium == "tunnel" else "cables (see --cables merge, or --cables radio)"
                    set_aside.append((source, kind, link))
                links.wired[link.a].append(link.b)
                links.wired[link.b].append(link.a)
            elif mesh.fields.get("links_by_range") and not link.interference_only:
                source.skipped("links that follow from the channels' ranges", [_shown(link)], of="links")
            else:
                if link.medium == "cable":
                    source.assumed("cables are radio links, as asked", [_shown(link)])
                link = _on_known_channels(source, _without_impossible(source, link), channels)
                pairs[frozenset((link.a, link.b))].append((source, link))

    if traced := [(source, link) for listed in pairs.values() for source, link in listed if link.samples is not None]:
        least = max(choices.min_delivery, min_mbps / min(channel.capacity_mbps for channel in channels))
        links.sampled = SampledLinks(traced[0][0], [link for _, link in traced], choices, least)

    entries_of = [[link for _, link in listed] for listed in pairs.values()]
    directed = _measures_each_direction(entries_of)
    every = [link for entries in entries_of for link in entries]
    surveyed = _Survey({link.channel for link in every}, max((link.rate_mbps or 0 for link in every), default=0))
    for listed, entries in zip(pairs.values(), entries_of, strict=True):
        source, first = listed[0]
        sampled = links.sampled if any(link.samples is not None for link in entries) else None
        if not sampled.was_heard(first.a, first.b) if sampled else _is_silent(entries):
            has_signal = choices.signals and any(link.signal_dbm or link.snr_db is not None for link in entries)
            for source, link in listed:
                if has_signal:
                    source.merged("pairs that only interfere are in `signals`", [_shown(link)], of="links")
                else:
                    source.skipped("links on which nothing arrived", [_shown(link)], of="links")
            continue
        for other, link in listed[1:]:
            other.merged("links listed again, or for another direction, rate or radio", [_shown(link)], of="links")
        fields = {key: value for link in reversed(entries) for key, value in link.fields.items()}
        if sampled:
            rated = [
                (s, link) for s, link in listed if _delivery([link], directed) is not None or "delivery" in link.fields
            ]
            for other, link in rated:
                other.skipped("qualities of links that a trace has samples of", [_shown(link)])
            fields["delivery"] = sampled.link(first.a, first.b, _shown(first))
            mbps = _worse_direction((link.a, link.capacity_mbps) for link in entries) if fields["delivery"] else 0
        elif choices.signals:
            mbps, delivery = _limits_beside_signals(entries, channels, surveyed, choices.min_delivery, directed)
            fields = {"delivery": delivery} | fields
        else:
            mbps = _capacity_mbps(entries, fastest_mbps, choices.min_delivery, directed)
            in_use = next_hops.get(first.a) == first.b or next_hops.get(first.b) == first.a
            if mbps == 0 and in_use and choices.min_delivery == MIN_DELIVERY:
                mbps = _capacity_mbps(entries, fastest_mbps, 0, directed)
                source.assumed("poor links that are in use are kept", [_shown(first)] if mbps else [])
        if mbps and mbps < min_mbps:
            links.heard.append([first.a, first.b])
            source.assumed(f"links slower than {min_mbps:g} Mb/s only interfere", [_shown(first)])
        elif mbps == 0:
            links.heard.append([first.a, first.b])
            if not first.interference_only:
                kind = f"links that deliver {choices.min_delivery:g} or less only interfere (see --min-delivery)"
                source.assumed(kind, [_shown(first)])
        else:
            links.usable.append(fields | {"a": first.a, "b": first.b, "capacity_mbps": mbps})
    _tell_set_aside(set_aside, links)
    return links


def _tell_set_aside(entries: Iterable[tuple[Source, str, FoundLink]], links: Links) -> None:
    """An entry counts as skipped only if the scenario has nothing between its nodes."""
    kept = {frozenset((link["a"], link["b"])) for link in links.usable} | set(map(frozenset, links.heard))
    for source, kind, link in entries:
        if frozenset((link.a, link.b)) in kept:
            source.merged(f"{kind.partition(' (')[0]} beside a radio link, which is kept", [_shown(link)], of="links")
        else:
            source.skipped(kind, [_shown(link)], of="links")


def _between_kept_nodes(source: Source, entry: FoundLink, catalog: NodeCatalog) -> FoundLink | None:
    """Return the entry with node ids as its ends, or None if it is skipped."""
    ends = catalog.meant_by(entry.a), catalog.meant_by(entry.b)
    if not all(ends):
        is_open = any(is_no_name(name) for name, meant in zip((entry.a, entry.b), ends, strict=True) if not meant)
        kind = "links with an end missing" if is_open else "links to a node that is not listed"
    elif len(ends[0]) > 1 or len(ends[1]) > 1:
        kind = "links to a name that several nodes have"
    else:
        (a,), (b,) = ends
        if a == b:
            kind = "links from a node to itself"
        elif reason := catalog.left_out.get(a) or catalog.left_out.get(b):
            kind = f"links of nodes left out {reason}"
        elif (a, b) == (entry.a, entry.b):
            return entry
        else:
            names = ((entry.a, a), (entry.b, b))
            renamed = (f"{quoted(name)} is {quoted(node_id)}" for name, node_id in names if name != node_id)
            source.assumed("ends of links name a node by another address or spelling", renamed)
            return replace(entry, a=a, b=b)
    source.skipped(kind, [_shown(entry)], of="links")
    return None


def _shown(link: FoundLink) -> str:
    return f"{quoted(link.a)}-{quoted(link.b)} ({link.where})"


def _without_impossible(source: Source, link: FoundLink) -> FoundLink:
    for key, (low, high) in _POSSIBLE.items():
        if (value := getattr(link, key)) is not None and not low <= value <= high:
            source.skipped("impossible qualities, whose links are kept", [f"{key} {value:g} of {_shown(link)}"])
            link = replace(link, **{key: None})  # type: ignore[arg-type]
    return link


def _on_known_channels(source: Source, link: FoundLink, channels: Sequence[Channel]) -> FoundLink:
    if not link.samples or not (unknown := link.samples.keys() - {channel.id for channel in channels}):
        return link
    source.skipped("a direction's samples on channels that the scenario lacks", [_shown(link)])
    return replace(link, samples={channel: of for channel, of in link.samples.items() if channel not in unknown})


def _measures_each_direction(pairs: Iterable[Sequence[FoundLink]]) -> bool:
    """Whether most pairs have an entry for each direction, so that a missing one means that nothing arrived."""
    senders = [len({sender for link in entries for sender, _ in _one_way(link)}) for entries in pairs]
    return senders.count(2) > senders.count(1)


def _is_silent(entries: Sequence[FoundLink]) -> bool:
    """Whether nothing arrived. Only a survey lists such pairs; a routing daemon gives both directions at once."""
    return all([delivery for _, delivery in _one_way(link)] == [0] for link in entries)


def _capacity_mbps(
    entries: Sequence[FoundLink], fastest_mbps: float, min_delivery: float, directed: bool
) -> float | None:
    """Return 0 for a pair that only interferes, and None if only the channel limits the link."""
    if not (entries := [link for link in entries if not link.interference_only]):
        return 0
    at_rate = defaultdict(list)
    for link in entries:
        at_rate[link.rate_mbps].append(link)
    deliveries = {rate: _delivery(links, directed) for rate, links in at_rate.items()}
    measured = {rate: delivery for rate, delivery in deliveries.items() if delivery is not None}
    good = {rate: delivery for rate, delivery in measured.items() if round(delivery, 9) > min_delivery}
    if measured and not good:
        return 0
    if (stated := _worse_direction((link.a, link.capacity_mbps) for link in entries)) is not None:
        return stated
    if not measured:
        return _worse_direction((link.a, link.rate_mbps) for link in entries)
    if good.get(None) == 1:
        return None
    return float(f"{max((rate or fastest_mbps) * delivery for rate, delivery in good.items()):.6g}")


def _limits_beside_signals(
    entries: Sequence[FoundLink], channels: Sequence[Channel], survey: _Survey, min_delivery: float, directed: bool
) -> tuple[float | None, float | dict[int, float]]:
    """Return the link's capacity, as `_capacity_mbps` does, and its delivery.

    The signal decides the rate. A measured rate caps it only where the survey shows that a faster one was possible.
    """
    entries = [link for link in entries if not link.interference_only]

    def delivery_of(links: Sequence[FoundLink]) -> float:
        delivery = _delivery(links, directed) if links else 0
        return 1.0 if delivery is None else round(delivery, 6) * (round(delivery, 9) > min_delivery)

    def by_channel(rate_mbps: float | None) -> dict[int, float]:
        links = [link for link in entries if link.rate_mbps == rate_mbps]
        elsewhere = delivery_of(links)
        if survey.channels == {None}:
            return dict.fromkeys((channel.id for channel in channels), elsewhere)
        return {
            c.id: delivery_of([link for link in links if link.channel in (c.id, None)])
            if c.id in survey.channels
            else elsewhere
            for c in channels
        }

    at_rate = {rate: by_channel(rate) for rate in dict.fromkeys(link.rate_mbps for link in entries)}
    best = max(at_rate, key=lambda rate: (rate or survey.fastest_mbps or 1) * sum(at_rate[rate].values()), default=None)
    if not (delivery := {channel: share for channel, share in at_rate.get(best, {}).items() if share}):
        return 0, 1.0
    is_uniform = len(delivery) == len(channels) and len(set(delivery.values())) == 1
    if (stated := _worse_direction((link.a, link.capacity_mbps) for link in entries)) is not None:
        # What a link is stated to carry already allows for its losses.
        return stated, 1.0 if len(delivery) == len(channels) else dict.fromkeys(delivery, 1.0)
    return best if best and best < survey.fastest_mbps else None, delivery[channels[0].id] if is_uniform else delivery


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
    """Yield the sender and its delivery ratio, if the entry gives only one direction."""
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
