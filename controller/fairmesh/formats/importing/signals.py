"""Turn measured strengths into a scenario's `radio` and `signals`. See docs/how-to/import-a-mesh.md."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from statistics import fmean, median
from typing import Any

from fairmesh.formats.files.limits import MAX_ENTRIES
from fairmesh.formats.files.remarks import quoted
from fairmesh.formats.files.source import Source
from fairmesh.formats.importing.choices import Choices
from fairmesh.formats.importing.links import Links
from fairmesh.formats.readers import FoundLink, FoundMesh
from fairmesh.model.signals import RATE_TABLES, USUAL_NOISE_DBM

_USUAL_CHANNELS = {"802.11a": (36, 40, 44, 48), "802.11b": (1, 6, 11), "802.11g": (1, 6, 11), "802.15.4": range(11, 27)}

_Strengths = dict[tuple[str, str], dict[int | None, float]]
"""In dBm, by sender and receiver, then by channel."""


def radio_fields(found: Sequence[tuple[Source, FoundMesh]], fields: dict[str, Any], choices: Choices) -> dict[str, Any]:
    """Return the scenario's `radio`, and its `channels` if no file has any. Flags win over files."""
    measured = [(source, link) for source, mesh in found for link in mesh.links or () if any(_strengths(link, 0))]
    if not measured:
        raise found[-1][0].error("has no signal strengths for --signals; a table of links or a k7 trace can have them")
    source, links = measured[0][0], [link for _, link in measured]
    radio = dict(fields["radio"]) if isinstance(fields.get("radio"), dict) else {}
    numbers = sorted({on for link in links for _, on, _ in _strengths(link, 0) if on is not None})
    is_trace = any(link.samples for link in links)
    name = choices.rates or _standard(numbers, is_trace)
    if choices.rates or "rates" not in radio:
        radio["rates"] = name
        if not choices.rates:
            source.notice(f"the radios are taken to have the rates of {name} (see --rates)")
    if choices.noise_dbm is not None:
        radio["noise_dbm"] = choices.noise_dbm
    elif "noise_dbm" not in radio:
        levels = [link.noise_dbm for link in links if link.noise_dbm is not None]
        radio["noise_dbm"] = round(median(levels), 2) if levels else USUAL_NOISE_DBM
        basis = f", the median of readings from {min(levels):g} to {max(levels):g}" if levels else ""
        source.notice(f"the noise at every node is taken to be {radio['noise_dbm']:g} dBm{basis} (see --noise)")
    if any(link.snr_db is not None for link in links):
        source.notice(f"gives signals in dB over the noise, so each is that much over {radio['noise_dbm']:g} dBm")
    if fields.get("channels"):
        return {"radio": radio}
    if not numbers:
        numbers = list(_USUAL_CHANNELS[name])
        source.notice(f"names no channels, so it gets {', '.join(map(str, numbers))} of {name}")
    if len(numbers) > (limit := MAX_ENTRIES["channels"]):
        raise source.error(f"has {len(numbers):,} channels, and the limit is {limit:,}")
    channels = [{"id": n, "capacity_mbps": max(RATE_TABLES[name])} | _band(name, n) for n in numbers]
    unknown = (str(channel["id"]) for channel in channels if "frequency_mhz" not in channel)
    source.assumed(f"channels that {name} lacks have no known frequency", unknown)
    return {"radio": radio, "channels": channels}


def _standard(channels: list[int], is_trace: bool) -> str:
    if is_trace or (channels and channels[0] >= 11 and 14 < channels[-1] <= 26):
        return "802.15.4"
    return "802.11g" if channels and channels[-1] <= 14 else "802.11a"


def _band(standard: str, channel: int) -> dict[str, int]:
    if standard == "802.15.4":
        return {"frequency_mhz": 2350 + 5 * channel, "width_mhz": 2} if 11 <= channel <= 26 else {}
    if standard == "802.11a":
        return {"frequency_mhz": 5000 + 5 * channel, "width_mhz": 20} if 32 <= channel <= 177 else {}
    return {"frequency_mhz": 2407 + 5 * channel, "width_mhz": 20} if 1 <= channel <= 13 else {}


def add_signals(data: dict[str, Any], links: Links, channels: Sequence[int]) -> None:
    """Add `signals` to a scenario's `data`. A pair that has them needs no entry in `hears` to interfere."""
    radio, signals = data["radio"], list(data.get("signals", ()))
    given = {frozenset((signal["from"], signal["to"])) for signal in signals}
    known, source = set(given), None
    for ends, listed in links.entries.items():
        if not (strengths := _means([link for _, link in listed], radio["noise_dbm"])):
            continue
        source, first = listed[0]
        shown = [f"{quoted(first.a)}-{quoted(first.b)} ({first.where})"]
        if ends in given:
            source.skipped("strengths of pairs that the scenario has signals for", shown)
            continue
        known.add(ends)
        if len(strengths) == 1:
            source.assumed("where a pair has strengths of one direction, the other is the same", shown)
        named = {channel for by_channel in strengths.values() for channel in by_channel}
        if missing := [] if None in named else [channel for channel in channels if channel not in named]:
            source.assumed("on channels where a pair has no strength, its mean on the others holds", shown)
        for (sender, receiver), by_channel in strengths.items():
            for channel, dbm in (by_channel | dict.fromkeys(missing, fmean(by_channel.values()))).items():
                if channel is None or channel in channels:
                    signals.append({"from": sender, "to": receiver, "dbm": round(dbm, 2), "channel": channel})
    data["signals"] = signals
    if source:
        source.notice("each signal is the mean, in dB, of all readings for its direction and channel")
        if not radio.get("path_loss") and (unheard := len(data["nodes"]) * (len(data["nodes"]) - 1) // 2 - len(known)):
            source.notice(
                f"pairs with no strength ({unheard:,}) add no power to each other; "
                "only the margin covers signals that were too faint to decode"
            )
    _settle_hears(data, links, known)


def _settle_hears(data: dict[str, Any], links: Links, known: set[frozenset[str]]) -> None:
    def tell(pair: Sequence[str]) -> tuple[Source, list[str]]:
        return links.entries[frozenset(pair)][0][0], [f"{quoted(pair[0])}-{quoted(pair[1])}"]

    heard = []
    for pair in links.heard:
        if frozenset(pair) in known and not any(link.interference_only for _, link in links.entries[frozenset(pair)]):
            links.only_in_signals.add(frozenset(pair))
            source, shown = tell(pair)
            source.merged("pairs that only interfere are in `signals`", shown, of="links")
        else:
            heard.append(pair)
    usable = []
    for link in links.usable:
        if frozenset(pair := [link["a"], link["b"]]) in known or data["radio"].get("path_loss"):
            usable.append(link)
        else:
            heard.append(pair)
            source, shown = tell(pair)
            source.assumed("links with no strength only interfere", shown)
    links.usable, links.heard = usable, heard


def _means(entries: Sequence[FoundLink], noise_dbm: float) -> _Strengths:
    """Where nothing arrived, a strength is often a placeholder, so it counts only for want of others."""
    readings = defaultdict[tuple[tuple[str, str], int | None], list[tuple[bool, float]]](list)
    for link in entries:
        for way, channel, dbm in _strengths(link, noise_dbm):
            readings[way, channel].append(((link.delivery if way[0] == link.a else link.reverse_delivery) != 0, dbm))
    means: _Strengths = defaultdict(dict)
    for (way, channel), values in readings.items():
        means[way][channel] = fmean([dbm for arrived, dbm in values if arrived] or [dbm for _, dbm in values])
    return means


def _strengths(link: FoundLink, noise_dbm: float) -> Iterator[tuple[tuple[str, str], int | None, float]]:
    if isinstance(link.signal_dbm, dict):
        yield from (((link.a, link.b), channel, dbm) for channel, dbm in link.signal_dbm.items())
    elif link.signal_dbm is not None:
        yield (link.a, link.b), link.channel, link.signal_dbm
    elif link.snr_db is not None:
        yield (link.a, link.b), link.channel, noise_dbm + link.snr_db
    if link.reverse_signal_dbm is not None:
        yield (link.b, link.a), link.channel, link.reverse_signal_dbm
