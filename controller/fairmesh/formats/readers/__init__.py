"""Readers of other tools' files. They are plugins, in the entry point group `fairmesh.readers`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, Literal

from fairmesh.formats.files.cells import DecimalMark
from fairmesh.formats.files.source import Source
from fairmesh_agent.common.plugins import Registry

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


@dataclass(frozen=True)
class Hints:
    """What the user has said of a file that leaves it open."""

    columns: str | None = None
    link_columns: str | None = None
    decimal: DecimalMark | None = None
    sheet: str | None = None


class Reader(ABC):
    """Tell `source` of all that is skipped or assumed, and raise `source.error(...)` for what cannot be read."""

    title: str
    """The format, as people call it."""
    last_resort: bool = False
    """Asked only when no other reader knows the file."""

    @abstractmethod
    def recognises(self, source: Source) -> bool:
        """By the content. `source.json` and `source.xml` are parsed once, and are None for other kinds of file."""

    @abstractmethod
    def read(self, source: Source, hints: Hints) -> FoundMesh: ...


READERS = Registry[Reader]("fairmesh.readers", "reader", Reader)
