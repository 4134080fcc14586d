"""Builds the view that policies get, and keeps the history of channels for it."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType

from fairmesh.control.actions import ChannelsChanged, ControllerEvent, NodeJoined, NodeLost
from fairmesh.control.measuring.collector import Collector
from fairmesh.control.measuring.estimator import Ends, Estimator
from fairmesh.control.membership.roster import Roster
from fairmesh.model.view import ChannelView, LinkView, MeshView, QueueView, RouterView

_DIGITS = 6  # a bit, or a microsecond; more would only lengthen traces


@dataclass(slots=True)
class _Losses:
    times: int = 0
    lacked_s: float = 0.0
    changed_s: float = 0.0


@dataclass(slots=True)
class _NodeHistory:
    """Its sums reach up to `noted_s`, and leave out the time for which the node was down."""

    noted_s: float
    is_up: bool = False
    up_s: float = 0.0
    lacking: frozenset[int] = frozenset()
    losses: dict[int, _Losses] = field(default_factory=dict)


class ChannelHistory:
    """When each node lacked channels that the scenario allows it."""

    def __init__(self, roster: Roster, started_s: float) -> None:
        self.started_s = started_s
        self._roster = roster
        self._nodes: dict[str, _NodeHistory] = {}

    def note(self, events: list[ControllerEvent], now_s: float) -> list[ControllerEvent]:
        """Take events that the roster has just returned, and hand them back."""
        for event in events:
            if isinstance(event, NodeJoined | NodeLost | ChannelsChanged):
                self._note(event.node, now_s)
        return events

    def views(self, now_s: float) -> dict[int, ChannelView]:
        figures = defaultdict[int, tuple[dict[str, int], dict[str, float], dict[str, float]]](lambda: ({}, {}, {}))
        for node, history in self._nodes.items():
            since_s = now_s - history.noted_s if history.is_up else 0.0
            up_s = history.up_s + since_s
            for channel, losses in history.losses.items():
                times, share, changed_s = figures[channel]
                lacks = channel in history.lacking
                times[node], changed_s[node] = losses.times, round(losses.changed_s - self.started_s, _DIGITS)
                share[node] = round((losses.lacked_s + lacks * since_s) / up_s, _DIGITS) if up_s else float(lacks)
        return {
            channel: ChannelView(MappingProxyType(times), MappingProxyType(share), MappingProxyType(changed_s))
            for channel, (times, share, changed_s) in figures.items()
        }

    def _note(self, node: str, now_s: float) -> None:
        if node not in self._roster.allowed:
            self._nodes.pop(node, None)
            return
        history, free = self._nodes.setdefault(node, _NodeHistory(now_s)), self._roster.free.get(node)
        if history.is_up:
            history.up_s += now_s - history.noted_s
            for channel in history.lacking:
                history.losses[channel].lacked_s += now_s - history.noted_s
        history.noted_s, history.is_up = now_s, free is not None
        if free is not None:
            lacking = self._roster.allowed[node] - free
            for channel in lacking ^ history.lacking:
                losses = history.losses.setdefault(channel, _Losses())
                losses.times, losses.changed_s = losses.times + (channel in lacking), now_s
            history.lacking = lacking


def mesh_view(
    collector: Collector,
    estimator: Estimator,
    history: ChannelHistory,
    node_at: Mapping[int, str],
    window: tuple[int, int],
    now_s: float,
) -> MeshView:
    """`window` has the length of a frame and the time of the oldest counters that still count, in microseconds."""
    rates, queues = defaultdict[str, list[float]](lambda: [0.0] * 4), {}
    received_mbps: dict[Ends, float] = {}
    counted_us = 0
    for node, known in collector.nodes.items():
        if not collector.is_fresh(node, window[1]):
            continue
        first, last = collector.last_frame(node, window[0]), known.snapshots[-1]
        mbps_a_byte = 8 / (last.at_us - first.at_us) if first is not last else 0.0
        queued_bytes, counted_us = [0, 0], max(counted_us, last.at_us)
        for key, flow in last.flows.items():
            queued_bytes[flow.down] += flow.queued_bytes
            then = first.flows.get(key)
            if (flow is not then or flow.queued_bytes) and (router := node_at.get(flow.router)):
                total, (offered, delivered, dropped) = rates[router], then[2:5] if then else (0, 0, 0)
                total[0] += max(0, flow.offered_bytes - offered) * mbps_a_byte
                total[1] += max(0, flow.delivered_bytes - delivered) * mbps_a_byte
                total[2] += max(0, flow.dropped_bytes - dropped) * mbps_a_byte
                total[3] += flow.queued_bytes * 8 / 1e6
        if any(queued_bytes):
            queues[node] = QueueView(*(count * 8 / 1e6 for count in queued_bytes))
        for peer, count in last.received_bytes.items() if mbps_a_byte else ():
            received_mbps[node, peer] = max(0, count - first.received_bytes.get(peer, 0)) * mbps_a_byte
    links = {}
    for (a, b), records in sorted(estimator.links.items()):
        ways = [mbps for hop in ((a, b), (b, a)) if (mbps := received_mbps.get(hop)) is not None]
        counters = [*collector.counters_of(a, b), *collector.counters_of(b, a)]
        # A channel that the link has left keeps its last strength for ever.
        newest_s = max((one.sampled_s for one in records.values()), default=0.0)
        lately = {channel for channel, one in records.items() if one.sampled_s >= newest_s - window[0] / 1e6}
        links[a, b] = LinkView(
            round(sum(ways), _DIGITS) if len(ways) == 2 else None,
            MappingProxyType({channel: round(one.arrived / one.frames, 3) for channel, one in sorted(records.items())}),
            min((c.signal_dbm for c in counters if c.signal_dbm is not None and c.channel in lately), default=None),
        )
    routers = {router: RouterView(*(round(one, _DIGITS) for one in total)) for router, total in rates.items()}
    time_s = round(now_s - history.started_s, _DIGITS)
    counted_s = min(round(counted_us / 1e6 - history.started_s, _DIGITS), time_s) if counted_us else None
    return MeshView(time_s, routers, queues, links, history.views(now_s), counted_s)
