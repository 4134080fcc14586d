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
    """A node as the file gives it, even if it is repeated or has half a position. None means not stated.

    Attributes:
        id: Its id.
        where: Its place in the file, for messages, such as "line 12" or "nodes[3]".
        lat: Degrees north.
        lon: Degrees east.
        x: Metres east.
        y: Metres north.
        z: Height in metres.
        gateway: Whether it is a gateway.
        state: "up", "offline" or "planned".
        aliases: Its other addresses, by which a link may name it.
        label: Its display name.
        fields: Other fields of a scenario's node, such as `radios` or `weight`.
        next_hop: The id or an address of the neighbour to which it sends traffic for its gateway. One that no file
            lists means that it has an uplink.
    """

    id: str
    where: str
    lat: float | None = None
    lon: float | None = None
    x: float | None = None
    y: float | None = None
    z: float | None = None
    gateway: bool = False
    state: State = "up"
    aliases: tuple[str, ...] = ()
    label: str | None = None
    fields: dict[str, Any] = field(default_factory=dict)
    next_hop: str | None = None


@dataclass(slots=True)
class FoundLink:
    """One entry for a link. A file may have one for each direction, rate, interface or experiment.

    Attributes:
        a: The id or an alias of one end.
        b: The id or an alias of the other end.
        where: Its place in the file, for messages.
        medium: "radio", "cable" or "tunnel".
        state: "up", "offline" or "planned".
        delivery: The fraction of the frames from `a` that reach `b`.
        reverse_delivery: The same from `b` to `a`.
        etx: Expected transmissions: `1 / (delivery * reverse_delivery)`.
        rate_mbps: The bit rate at which the quality was measured, in Mb/s.
        capacity_mbps: Its capacity in Mb/s, if the file states one.
        interference_only: Whether the ends only interfere, and cannot exchange traffic.
        samples: A trace of the direction from `a` to `b`: by channel id, pairs of a time in seconds and a delivery.
            The mesh's `fields` must then name the channels.
        fields: Other fields of a scenario's link, such as its `delivery`.
        signal_dbm: The power that `b` receives from `a`, or that power by channel id.
        reverse_signal_dbm: The power that `a` receives from `b`.
        snr_db: How far the signal at `b` lies over the noise, for a file that has no `signal_dbm`.
        noise_dbm: The noise at `b`.
        channel: The id of the channel on which the entry was measured. These five count only with `--signals`.
        is_untyped: Whether the file says nothing of the medium, so that another entry for the same nodes may.
    """

    a: str
    b: str
    where: str
    medium: Medium = "radio"
    state: State = "up"
    delivery: float | None = None
    reverse_delivery: float | None = None
    etx: float | None = None
    rate_mbps: float | None = None
    capacity_mbps: float | None = None
    interference_only: bool = False
    samples: dict[int, list[tuple[float, float]]] | None = None
    fields: dict[str, Any] = field(default_factory=dict)
    signal_dbm: float | dict[int, float] | None = None
    reverse_signal_dbm: float | None = None
    snr_db: float | None = None
    noise_dbm: float | None = None
    channel: int | None = None
    is_untyped: bool = field(default=False, compare=False)


@dataclass(slots=True)
class FoundMesh:
    """All that a reader found in a file. Fairmesh then merges and checks the entries.

    Attributes:
        nodes: The nodes.
        links: The links, or None if the file says nothing of links. The channels' ranges then decide.
        lists_nodes: False for a file of links alone, whose ends then become nodes. Any `nodes` that it has are
            matched by their addresses to those of the other files.
        fields: Other fields of a scenario, such as `name` or `channels`.
        in_metres: Whether `x` and `y` are known to be metres. Otherwise numbers that look like degrees are refused.
    """

    nodes: list[FoundNode] = field(default_factory=list)
    links: list[FoundLink] | None = None
    lists_nodes: bool = True
    fields: dict[str, Any] = field(default_factory=dict)
    in_metres: bool = False


@dataclass(frozen=True)
class Hints:
    """The user's flags for reading a table. Each is None if it was not given.

    Attributes:
        columns: The names of a node table's columns, such as "id,lat,lon".
        link_columns: The names of a link table's columns, such as "from,to,delivery".
        decimal: The decimal mark, "point" or "comma".
        sheet: The sheets to read, separated by commas.
        signals: Whether the user asks for signal strengths. It is False, and never None, if not.
    """

    columns: str | None = None
    link_columns: str | None = None
    decimal: DecimalMark | None = None
    sheet: str | None = None
    signals: bool = False


class Reader(ABC):
    """The base class of a plugin that reads meshes in one file format.

    Attributes:
        title: The format's usual name.
        last_resort: Whether to ask this reader only if no other recognises the file.
    """

    title: str
    last_resort: bool = False

    @abstractmethod
    def recognises(self, source: Source) -> bool:
        """Recognise the format by the file's content.

        Args:
            source: The file.

        Returns:
            Whether this reader can read it.
        """

    @abstractmethod
    def read(self, source: Source, hints: Hints) -> FoundMesh:
        """Read the file, and tell `source` whatever is skipped, merged or assumed.

        Args:
            source: The file.
            hints: The user's flags for tables.

        Returns:
            The nodes and links, as listed.

        Raises:
            InputError: The file cannot be read. Make the error with `source.error`.
        """


READERS = Registry[Reader]("fairmesh.readers", "reader", Reader)
