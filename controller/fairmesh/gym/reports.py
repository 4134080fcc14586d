"""Makes a `MeshView` from what the nodes of a stepped mesh would report: their channels and their counters."""

import math
from collections import Counter, defaultdict
from types import MappingProxyType

from fairmesh.gym.air import SteppedMesh
from fairmesh.model.links import ends_of
from fairmesh.model.view import ChannelView, LinkView, MeshView, QueueView, RouterView

_KEPT_FRAMES = 500
"""A link's delivery is judged by about this many of its latest frames on a channel."""


class Reports:
    def __init__(self, mesh: SteppedMesh) -> None:
        self._mesh = mesh
        self._read_s = 0.0
        self._allowed = {node.id: mesh.scenario.allowed_channels(node) for node in mesh.scenario.nodes}
        self._routers = {node.id: (0.0, 0.0, 0.0) for node in mesh.scenario.nodes if not node.gateway}
        """The megabits offered, delivered and dropped, at the last reading."""
        self._counted: dict[tuple[str, str, int], tuple[int, int, int]] = {}
        self._frames = defaultdict[tuple[str, str], dict[int, tuple[float, float]]](dict)
        """By link and channel, the frames that were sent and that arrived."""
        self._signals = defaultdict[tuple[str, str], dict[str, float]](dict)
        self._lacking = {node: frozenset[int]() for node in self._allowed}
        self._times_taken = defaultdict[int, Counter[str]](Counter)
        self._taken_s = defaultdict[int, dict[str, float]](dict)
        self._changed_s = defaultdict[int, dict[str, float]](dict)

    def view(self) -> MeshView:
        """Rates cover the time since the last call."""
        now_s = self._mesh.now_s
        span_s, self._read_s = now_s - self._read_s or 1.0, now_s
        queued_mbit, queues = defaultdict[str, float](float), {node: [0.0, 0.0] for node in self._allowed}
        for node, queue in self._mesh.traffic.queues():
            queued_mbit[queue.router] += queue.mbit
            queues[node][queue.down] += queue.mbit
        routers = {}
        for router, before in self._routers.items():
            totals = self._routers[router] = self._totals_mbit(router)
            offered, delivered, dropped = (max(a - b, 0.0) / span_s for a, b in zip(totals, before, strict=True))
            routers[router] = RouterView(offered, delivered, dropped, queued_mbit[router])
        return MeshView(
            now_s,
            MappingProxyType(routers),
            MappingProxyType({node: QueueView(*mbit) for node, mbit in queues.items()}),
            MappingProxyType(self._links(span_s)),
            MappingProxyType(self._channels(now_s)),
        )

    def _totals_mbit(self, router: str) -> tuple[float, float, float]:
        traffic = self._mesh.traffic
        offered = delivered = dropped = 0.0
        for down, flows in enumerate((traffic.up, traffic.down)):
            if flow := flows.get(router):
                delivered += flow.delivered_mbit
                dropped += flow.lost_mbit
                if flow.offered_mbit < math.inf:
                    offered += flow.offered_mbit
                else:  # A saturating source offers what finds room.
                    entries = (traffic.buffers(node)[down].counts for node in (self._allowed if down else [router]))
                    offered += sum(counts[router].offered_mbit for counts in entries if router in counts)
        return offered, delivered, dropped

    def _links(self, span_s: float) -> dict[tuple[str, str], LinkView]:
        news = defaultdict[tuple[tuple[str, str], int], list[int]](lambda: [0, 0, 0])
        for node in self._allowed:
            for end in self._mesh.links.counters(node):
                key, counts = (node, end.peer, end.channel), (end.sent, end.received, end.received_bytes)
                if counts != (before := self._counted.get(key, (0, 0, 0))):
                    self._counted[key], ends = counts, ends_of(node, end.peer)
                    new = news[ends, end.channel]
                    new[:] = (total + a - b for total, a, b in zip(new, counts, before, strict=True))
                    if end.signal_dbm is not None:
                        self._signals[ends][node] = end.signal_dbm
        mbps = defaultdict[tuple[str, str], float](float)
        for (ends, channel), (sent, arrived, received_bytes) in news.items():
            mbps[ends] += received_bytes * 8e-6 / span_s
            if sent:
                old_sent, old_arrived = self._frames[ends].get(channel, (0.0, 0.0))
                kept = math.exp(-sent / _KEPT_FRAMES)
                self._frames[ends][channel] = old_sent * kept + sent, old_arrived * kept + arrived
        return {
            ends: LinkView(
                mbps[ends],
                MappingProxyType({channel: arrived / sent for channel, (sent, arrived) in frames.items()}),
                min(self._signals[ends].values(), default=None),
            )
            for ends, frames in self._frames.items()
        }

    def _channels(self, now_s: float) -> dict[int, ChannelView]:
        for at_s, node, usable in self._mesh.changes:
            lacking = frozenset[int]() if usable is None else self._allowed[node] - usable
            for channel in lacking ^ self._lacking[node]:
                if channel in lacking:
                    self._times_taken[channel][node] += 1
                    self._taken_s[channel].setdefault(node, 0.0)
                else:
                    self._taken_s[channel][node] += at_s - self._changed_s[channel][node]
                self._changed_s[channel][node] = at_s
            self._lacking[node] = lacking
        self._mesh.changes.clear()
        views = {}
        for channel in (one.id for one in self._mesh.scenario.channels):
            changed_s, shares = self._changed_s[channel], {}
            for node, taken_s in self._taken_s[channel].items():
                lacks = channel in self._lacking[node]
                shares[node] = (taken_s + lacks * (now_s - changed_s[node])) / now_s if now_s else float(lacks)
            times = MappingProxyType(dict(self._times_taken[channel]))
            views[channel] = ChannelView(times, MappingProxyType(shares), MappingProxyType(dict(changed_s)))
        return views
