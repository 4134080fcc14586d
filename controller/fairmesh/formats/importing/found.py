"""What a reader finds in a file, mess and all. It is tidied in one place, so that every format is treated alike."""

from dataclasses import dataclass, field
from typing import Any, Literal

State = Literal["up", "offline", "planned"]
Medium = Literal["radio", "cable", "tunnel"]


@dataclass(slots=True)
class FoundNode:
    """Give what the file gives, also half a position or the same node again. None is what it does not say."""

    id: str
    where: str
    """For messages, such as "line 12" or "nodes[3]"."""
    lat: float | None = None
    lon: float | None = None
    x: float | None = None
    y: float | None = None
    z: float | None = None
    gateway: bool = False
    state: State = "up"
    aliases: tuple[str, ...] = ()
    """Its other addresses, by which a link may name it."""
    label: str | None = None
    """What people call it, where that is not its id."""
    fields: dict[str, Any] = field(default_factory=dict)
    """More of a scenario's node, such as `radios` or `weight`."""


@dataclass(slots=True)
class FoundLink:
    """One entry of the file. A link may have many: one for each direction, rate, interface or experiment."""

    a: str
    b: str
    where: str
    medium: Medium = "radio"
    state: State = "up"
    delivery: float | None = None
    """The part of the frames from `a` that reach `b`."""
    reverse_delivery: float | None = None
    etx: float | None = None
    """Expected transmissions: 1 / (delivery * reverse_delivery)."""
    rate_mbps: float | None = None
    """The bit rate at which the quality was measured."""
    capacity_mbps: float | None = None
    """What it carries, where the file says so outright."""
    interference_only: bool = False


@dataclass(slots=True)
class FoundMesh:
    nodes: list[FoundNode] = field(default_factory=list)
    links: list[FoundLink] | None = None
    """None where the file does not speak of links, so that ranges decide."""
    lists_nodes: bool = True
    """False for a file of links alone, whose ends are then its nodes."""
    fields: dict[str, Any] = field(default_factory=dict)
    """More of a scenario, such as `name` or `channels`."""
