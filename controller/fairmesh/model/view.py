"""What a policy may know of a running mesh. All of it comes from the agents' reports."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any


def _empty() -> Any:
    return field(default_factory=lambda: MappingProxyType({}))


@dataclass(frozen=True, slots=True)
class RouterView:
    """One router's traffic over about the last frame, up and down together.

    Attributes:
        offered_mbps: What entered the mesh or was refused at its edge.
        delivered_mbps: What left the mesh.
        dropped_mbps: What was lost on the way.
        queued_mbit: What waits now, at any node.
    """

    offered_mbps: float = 0.0
    delivered_mbps: float = 0.0
    dropped_mbps: float = 0.0
    queued_mbit: float = 0.0


@dataclass(frozen=True, slots=True)
class QueueView:
    """What waits at one node, whoever's traffic it is.

    Attributes:
        up_mbit: On its way to a gateway.
        down_mbit: On its way to a router.
    """

    up_mbit: float = 0.0
    down_mbit: float = 0.0


@dataclass(frozen=True, slots=True)
class LinkView:
    """What a link was measured to do. A figure that is not known is None.

    Attributes:
        delivered_mbps: The traffic that crossed it lately, in both directions.
        delivery: By channel id, the share of its frames that arrive.
        signal_dbm: Its strength, in the weaker direction.
    """

    delivered_mbps: float | None = None
    delivery: Mapping[int, float] = _empty()
    signal_dbm: float | None = None


@dataclass(frozen=True, slots=True)
class ChannelView:
    """One channel's history at the nodes, since the controller started. A node that never lost it is left out.

    Attributes:
        times_taken: By node id, how often the node lost the channel.
        taken_share: By node id, the share of its time for which it lacked the channel.
        changed_s: By node id, when it last lost or regained the channel.
    """

    times_taken: Mapping[str, int] = _empty()
    taken_share: Mapping[str, float] = _empty()
    changed_s: Mapping[str, float] = _empty()


@dataclass(frozen=True, slots=True)
class MeshView:
    """A read-only view of the mesh when planning began. With no running mesh, every figure is 0 or None.

    Attributes:
        time_s: Seconds since the controller started.
        routers: By id, every router of the scenario.
        queues: By id, every node of the scenario.
        links: The links that were measured, by their ends in alphabetical order.
        channels: By id, every channel of the scenario.
        counted_s: When the agents read the newest counters, on which traffic, queues and links rest, or None.
    """

    time_s: float = 0.0
    routers: Mapping[str, RouterView] = _empty()
    queues: Mapping[str, QueueView] = _empty()
    links: Mapping[tuple[str, str], LinkView] = _empty()
    channels: Mapping[int, ChannelView] = _empty()
    counted_s: float | None = None


def view_to_rows(view: MeshView) -> dict[str, Any]:
    """Plain data for a trace or another process. Each row has an id, and then the figures in their order above."""
    return {
        "time_s": view.time_s,
        "counted_s": view.counted_s,
        "routers": [
            (node, one.offered_mbps, one.delivered_mbps, one.dropped_mbps, one.queued_mbit)
            for node, one in view.routers.items()
        ],
        "queues": [(node, one.up_mbit, one.down_mbit) for node, one in view.queues.items()],
        "links": [
            (*ends, one.delivered_mbps, list(one.delivery.items()), one.signal_dbm) for ends, one in view.links.items()
        ],
        "channels": [
            (channel, dict(one.times_taken), dict(one.taken_share), dict(one.changed_s))
            for channel, one in view.channels.items()
        ],
    }


def view_from_rows(rows: Mapping[str, Any]) -> MeshView:
    """Undo `view_to_rows`. The data's shape is trusted."""
    return MeshView(
        rows["time_s"],
        {node: RouterView(*figures) for node, *figures in rows["routers"]},
        {node: QueueView(*figures) for node, *figures in rows["queues"]},
        {(a, b): LinkView(mbps, MappingProxyType(dict(of)), dbm) for a, b, mbps, of, dbm in rows["links"]},
        {channel: ChannelView(*map(MappingProxyType, figures)) for channel, *figures in rows["channels"]},
        rows["counted_s"],
    )
