"""Keeps the agents' cumulative counters, and turns them into samples of links and rates of traffic."""

from collections import defaultdict, deque
from dataclasses import dataclass, field
from functools import lru_cache
from operator import attrgetter
from typing import NamedTuple

from fairmesh.interference.model import PairLike
from fairmesh.model.links import ends_of
from fairmesh_agent.protocol.messages import Counters, FlowCounters, LinkCounters

_SPARE_SNAPSHOTS, _MAX_SNAPSHOTS = 6, 128
_MIN_WINDOW_US = 3_000_000
_MAX_ENTRIES = 8192  # for one node, whatever its agent sends
_AT_US, _TURNS = attrgetter("at_us"), attrgetter("turns")
_NO_FRAMES = LinkCounters("", 0, 0, 0, 0, 0, 0, 0)
_NO_TRAFFIC = FlowCounters(0, False, 0, 0, 0, 0)

FlowKey = tuple[int, bool]
"""A router's address, and whether the traffic goes down to it."""


class LinkSample(NamedTuple):
    """A pair's frames, in a time for which both its ends were tuned."""

    pair: PairLike
    turns: int
    sent: int
    received: float
    signals_dbm: tuple[float | None, float | None] = (None, None)
    """The strength of the first node's frames and of the second's, where some arrived and the driver can tell."""


@dataclass(slots=True)
class FlowRates:
    offered_mbps: float = 0.0
    delivered_mbps: float = 0.0
    dropped_mbps: float = 0.0
    queued_mbit: float = 0.0


class _Snapshot(NamedTuple):
    at_us: int
    flows: dict[FlowKey, FlowCounters]
    received_bytes: dict[str, int]


@dataclass(slots=True)
class NodeCounters:
    boot: int
    links: dict[tuple[str, int], LinkCounters] = field(default_factory=dict)
    """By peer and channel."""
    by_peer: dict[str, dict[int, LinkCounters]] = field(default_factory=dict)
    snapshots: deque[_Snapshot] = field(default_factory=deque)
    paired: dict[tuple[str, int], LinkCounters] = field(default_factory=dict)
    """Its counters when they were last paired with the peer's."""
    paired_at_us: dict[tuple[str, int], int] = field(default_factory=dict)
    out_of_step_until_us: int = 0
    """Until then it may have followed another plan than its peers, and have missed them on a good link."""

    @property
    def flows(self) -> dict[FlowKey, FlowCounters]:
        return self.snapshots[-1].flows


class Collector:
    """All agents read their counters at the same slot boundaries, so the two ends of a link can be compared exactly."""

    def __init__(self) -> None:
        self.nodes: dict[str, NodeCounters] = {}
        self.periods_a_frame = 2
        """Enough snapshots are kept to span a frame."""

    def take(self, node: str, boot: int, counters: Counters, out_of_step_until_us: int = 0) -> list[LinkSample]:
        """Returns a sample for each pair whose other end has reported the same moment."""
        known = self.nodes.get(node)
        if known is None or known.boot != boot or len(known.links) + len(known.flows) > _MAX_ENTRIES:
            known = self.nodes[node] = NodeCounters(boot)
        known.out_of_step_until_us = out_of_step_until_us
        last = known.snapshots[-1] if known.snapshots else _Snapshot(0, {}, {})
        if known.snapshots and counters.at_us <= last.at_us:
            return []
        samples, received_bytes = [], last.received_bytes.copy()
        at_us, links = counters.at_us, known.links
        for entry in counters.links:
            peer, channel = key = entry[:2]
            grown = entry.received_bytes - links.get(key, _NO_FRAMES).received_bytes
            received_bytes[peer], links[key] = received_bytes.get(peer, 0) + grown, entry
            known.by_peer.setdefault(peer, {})[channel] = entry
            other = self.nodes.get(peer)
            if other and other is not known and other.snapshots[-1].at_us == at_us:
                paired, since_us = _pair_up(node, known, other, entry), known.paired_at_us.get(key, 0)
                known.paired_at_us[key] = other.paired_at_us[node, channel] = at_us
                if since_us >= max(known.out_of_step_until_us, other.out_of_step_until_us):
                    samples += paired
        flows = last.flows | {flow[:2]: flow for flow in counters.flows}
        known.snapshots.append(_Snapshot(counters.at_us, flows, received_bytes))
        while len(known.snapshots) > min(self.periods_a_frame + _SPARE_SNAPSHOTS, _MAX_SNAPSHOTS):
            known.snapshots.popleft()
        return samples

    def flow_rates(self, frame_us: int, since_us: int) -> dict[int, FlowRates]:
        """By router's address, its recent rates in both directions, from the nodes that have reported since then."""
        rates = defaultdict[int, FlowRates](FlowRates)
        for node in self.nodes:
            if window := self._window(node, frame_us, since_us):
                first, last = window
                mbps_a_byte = 8 / (last.at_us - first.at_us)
                for key, now in last.flows.items():
                    then, total = first.flows.get(key, _NO_TRAFFIC), rates[now.router]
                    if (grown := now.offered_bytes - then.offered_bytes) > 0:
                        total.offered_mbps += grown * mbps_a_byte
                    if (grown := now.delivered_bytes - then.delivered_bytes) > 0:
                        total.delivered_mbps += grown * mbps_a_byte
                    if (grown := now.dropped_bytes - then.dropped_bytes) > 0:
                        total.dropped_mbps += grown * mbps_a_byte
                    total.queued_mbit += now.queued_bytes * 8 / 1e6
        return dict(rates)

    def received_mbps(self, node: str, peer: str, frame_us: int, since_us: int) -> float | None:
        """The recent rate of the packets that a node got from a peer, or None if the node does not count."""
        if not (window := self._window(node, frame_us, since_us)):
            return None
        first, last = window
        grown = last.received_bytes.get(peer, 0) - first.received_bytes.get(peer, 0)
        return max(0, grown) * 8 / (last.at_us - first.at_us)

    def last_frame(self, node: str, frame_us: int) -> _Snapshot:
        """The node's newest snapshot that is about a frame before its last, or else its oldest."""
        snapshots = self.nodes[node].snapshots
        latest_us = snapshots[-1].at_us - 0.95 * frame_us
        return next((one for one in reversed(snapshots) if one.at_us < latest_us), snapshots[0])

    def counters_of(self, node: str, peer: str) -> list[LinkCounters]:
        return list(self.nodes[node].by_peer.get(peer, {}).values()) if node in self.nodes else []

    def airless_links(self) -> set[tuple[str, str]]:
        """The nodes and peers that are scheduled and never had a turn, as emulated radios on two machines."""
        return {
            (node, peer)
            for node, known in self.nodes.items()
            for peer, by_channel in known.by_peer.items()
            if not any(map(_TURNS, by_channel.values()))
        }

    def is_fresh(self, node: str, since_us: int) -> bool:
        return node in self.nodes and self.nodes[node].snapshots[-1].at_us >= since_us

    def has_rates(self, node: str, since_us: int) -> bool:
        return self.is_fresh(node, since_us) and len(self.nodes[node].snapshots) > 1

    def _window(self, node: str, frame_us: int, since_us: int) -> tuple[_Snapshot, _Snapshot] | None:
        if not self.has_rates(node, since_us):
            return None
        snapshots = self.nodes[node].snapshots
        return snapshots[_best_start(tuple(map(_AT_US, snapshots)), frame_us)], snapshots[-1]


def _grown(now: LinkCounters, then: LinkCounters) -> tuple[int, int, int]:
    return now.turns - then.turns, now.sent - then.sent, now.received - then.received


def _pair_up(node: str, known: NodeCounters, other: NodeCounters, ours: LinkCounters) -> list[LinkSample]:
    peer, channel = our_key = ours[:2]
    if (theirs := other.links.get(their_key := (node, channel))) is None:
        return []
    ours_before, theirs_before = known.paired.get(our_key, _NO_FRAMES), other.paired.get(their_key, _NO_FRAMES)
    known.paired[our_key], other.paired[their_key] = ours, theirs
    if ours_before is _NO_FRAMES and not known.snapshots:
        return []  # after a restart of the controller, these may be the counts of days
    # Each end's turns, frames sent and frames received since then. The end with fewer turns comes first.
    here = _grown(ours, ours_before)
    there = _grown(theirs, theirs_before)
    (turns, sent, heard), (other_turns, other_sent, received) = (here, there) if here < there else (there, here)
    # What one end sent while the other was not tuned was not lost to the air, so only the other way may count.
    if turns == other_turns:
        sent, received = sent + other_sent, received + heard
    elif ours_before is _NO_FRAMES or theirs_before is _NO_FRAMES:
        return []  # one end may have restarted, and have lost its count of what it received
    if not (heard or received):
        # The leading end owes a frame in every turn, so a radio that sends nothing counts as losing those.
        sent = max(sent, turns)
    if turns <= 0 or sent <= 0:
        return []
    from_peer, from_node = ours.signal_dbm if here[2] > 0 else None, theirs.signal_dbm if there[2] > 0 else None
    signals_dbm = (from_node, from_peer) if node < peer else (from_peer, from_node)
    return [LinkSample((*ends_of(node, peer), channel), turns, sent, max(0, min(received, sent)), signals_dbm)]


@lru_cache(maxsize=1024)  # most nodes have the same times
def _best_start(times_us: tuple[int, ...], frame_us: int) -> int:
    """Traffic comes in bursts that repeat with the frame, so the best window spans whole frames."""

    def misfit(index: int) -> tuple[bool, float, int]:
        span_us = times_us[-1] - times_us[index]
        is_short = span_us < max(frame_us, _MIN_WINDOW_US)
        off_us = abs(span_us - max(1, round(span_us / frame_us)) * frame_us)
        return is_short, round(off_us / span_us, 2), -span_us if is_short else span_us

    return min(range(len(times_us) - 1), key=misfit)
