"""Fill in what a survey leaves out. Its nodes broadcast in turn, and a receiver that hears nothing writes no row."""

import math
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Mapping
from itertools import chain, pairwise

from fairmesh.formats.files.limits import MAX_TRACE_SAMPLES
from fairmesh.formats.files.remarks import quoted
from fairmesh.formats.files.source import Source

Series = list[tuple[float, float]]
"""Times in seconds, in order, each with the delivery from then on."""
Sent = dict[tuple[str, int], dict[str, Series]]
"""By sender and channel, then by receiver."""
Spans = list[tuple[float, float]]

_MIN_SOURCES = 8
"""A node that hears fewer pairs of a sender and a channel may well lose them all to the air."""


def fill_in_rounds(source: Source, sent: Sent, round_s: float) -> None:
    """Add a sample for each round in which a receiver has none. A trace without rounds may list only changes."""
    if not round_s:
        return
    bursts = {key: _burst_times(heard, round_s) for key, heard in sent.items()}
    counts, busy = sorted(map(len, bursts.values())), sorted(chain.from_iterable(bursts.values()))
    rounds = (busy[-1] - busy[0]) / round_s
    is_regular = counts[len(counts) // 4] >= 0.75 * counts[-1] and rounds <= 4 * counts[-1]
    if not is_regular or rounds * sum(map(len, sent.values())) > 2 * MAX_TRACE_SAMPLES:
        source.notice("has no regular rounds, so each sample holds until the next of its direction and channel")
        return
    outages = _logging_outages(sent, bursts, round_s)
    added = 0
    for key, heard in sent.items():
        starts = sorted(bursts[key] + _unheard_bursts(bursts[key], busy, round_s))
        for receiver, series in heard.items():
            times = [at_s for at_s, _ in series]
            for start_s, end_s in pairwise([*starts, math.inf]):
                is_missing = bisect_left(times, start_s) == bisect_left(times, end_s)
                if is_missing and not _is_within(start_s, outages.get(receiver, [])):
                    series.append((start_s, 0.0))
            added += len(series) - len(times)
    mirrored = [
        (series, [sample for sample in back if _is_within(sample[0], outages[receiver])])
        for (sender, channel), heard in sent.items()
        for receiver, series in heard.items()
        if receiver in outages and (back := sent.get((receiver, channel), {}).get(sender))
    ]
    for series, samples in mirrored:
        series += samples
    for heard in sent.values():
        for series in heard.values():
            series.sort()
    if added:
        source.notice(f"lists only what was heard, so {added:,} samples that its rounds lack count as 0")
    kind = "nodes that are heard, but hear nobody for over a round, stopped logging, and the other direction stands in"
    source.assumed(kind, map(quoted, outages))


def _logging_outages(sent: Sent, bursts: Mapping[tuple[str, int], list[float]], round_s: float) -> dict[str, Spans]:
    """By node, when it logged nothing from any sender on any channel, although the others went on hearing it."""
    logged, sending, sources = defaultdict[str, list[float]](list), defaultdict[str, list[float]](list), Counter[str]()
    for key, heard in sent.items():
        sending[key[0]] += bursts[key]
        sources.update(heard.keys())
        for receiver, series in heard.items():
            logged[receiver] += (at_s for at_s, _ in series)
    outages = defaultdict[str, Spans](list)
    for node, times in logged.items():
        if sources[node] >= _MIN_SOURCES and (own := sorted(sending[node])):
            edges = pairwise([own[0] - round_s / 2, *sorted(times), own[-1] + round_s / 2])
            for start_s, end_s in ((start_s, end_s) for start_s, end_s in edges if end_s - start_s > 1.25 * round_s):
                # A node that was switched off is not heard either, in the middle of the gap.
                middle_s, half_s = (start_s + end_s) / 2, min(round_s, (end_s - start_s) / 4)
                if bisect_left(own, middle_s - half_s) < bisect_left(own, middle_s + half_s):
                    outages[node].append((start_s, end_s))
    return dict(outages)


def _is_within(at_s: float, spans: Spans) -> bool:
    return any(start_s < at_s < end_s for start_s, end_s in spans)


def _burst_times(heard: Mapping[str, Series], round_s: float) -> list[float]:
    """The rows of one broadcast are some seconds apart, since each has the time of its first frame."""
    starts: list[float] = []
    for at_s in sorted(at_s for series in heard.values() for at_s, _ in series):
        if not starts or at_s > starts[-1] + round_s / 2:
            starts.append(at_s)
    return starts


def _unheard_bursts(starts: list[float], busy: list[float], round_s: float) -> list[float]:
    """When a sender's turn came and nobody heard it, unless the whole survey had paused."""
    before = (starts[0] - n * round_s for n in range(1, int((starts[0] - busy[0]) / round_s) + 1))
    between = (
        earlier + n * round_s
        for earlier, later in pairwise(starts)
        for n in range(1, round((later - earlier) / round_s))
    )
    after = (starts[-1] + n * round_s for n in range(1, int((busy[-1] - starts[-1]) / round_s) + 1))
    return [
        at_s
        for at_s in chain(before, between, after)
        if bisect_left(busy, at_s - round_s / 2) < bisect_left(busy, at_s + round_s / 2)
    ]
