"""A scenario: channels, nodes, primary users and events, and the hardware that agents may announce in its place."""

import math
from collections.abc import Callable, Mapping, Set
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, model_validator

from fairmesh.model.bounds import MAX_TEXT_LENGTH, checked_delivery
from fairmesh.model.emulated import Sensing as Sensing
from fairmesh.model.emulated import TrafficModel as TrafficModel
from fairmesh.model.events import Event as Event
from fairmesh.model.events import NetworkFaults as NetworkFaults
from fairmesh.model.fields import (
    MAX_LIMIT_MBPS,
    MAX_RATIO,
    MAX_WEIGHT,
    MIN_MBPS,
    MIN_WEIGHT,
    ChannelId,
    Instant,
    Mbps,
    Megahertz,
    Metres,
    Name,
    NodeId,
    PeriodSeconds,
    Probability,
    RangeMetres,
    Record,
    Text,
)
from fairmesh.model.signals import MAX_RATES, RadioModel, Signal, replaced_signals
from fairmesh_agent.protocol.messages import Band

_Chance = Annotated[float, Field(gt=0, le=1)]
_Rates = Annotated[tuple[Mbps, ...], Field(max_length=MAX_RATES)]
_BY_CHANNEL = Field(min_length=1, json_schema_extra={"propertyNames": {"pattern": "^(0|-?[1-9][0-9]*)$"}})
_Delivery = Annotated[
    _Chance | Annotated[dict[ChannelId, _Chance], _BY_CHANNEL],
    BeforeValidator(lambda value: checked_delivery(value, may_be_zero=False)),
]
_MeasuredDelivery = Annotated[
    Probability | Annotated[dict[ChannelId, Probability], _BY_CHANNEL],
    BeforeValidator(lambda value: checked_delivery(value, may_be_zero=True)),
]

MAX_RADIOS = 64
MIN_DELIVERY = 1e-3
"""Plans count a lower measured delivery as 0, since the solver could not tell its traffic from rounding."""
_PACKET_BYTES = 1500

FreeChannels = Mapping[str, frozenset[int]]
"""The channels that each node may send on. A node that is left out is down."""


class Channel(Record):
    """A radio channel. It takes its attributes as keywords, and is immutable.

    Attributes:
        id: The channel's number.
        capacity_mbps: What a link on it carries, in Mb/s.
        range_m: How far a link reaches, in metres. Both ranges are needed unless the scenario lists its links.
        interference_range_m: How far a link disturbs others, in metres.
        frequency_mhz: The centre frequency in MHz, for hardware and profiles.
        width_mhz: The width in MHz, for hardware and profiles.

    Raises:
        ValueError: A keyword is missing or unknown, or its value is out of range.
    """

    # The docstring is for the API reference, so it stays out of the JSON schema.
    model_config = ConfigDict(json_schema_extra=lambda schema: schema.pop("description", None))

    id: ChannelId = Field(description="Its number.")
    capacity_mbps: Mbps = Field(description="What a link on it carries.")
    range_m: RangeMetres | None = Field(default=None, description="How far a link reaches.")
    interference_range_m: RangeMetres | None = Field(default=None, description="How far a link disturbs others.")
    frequency_mhz: Megahertz | None = Field(default=None, description="Its centre, for hardware and profiles.")
    width_mhz: Megahertz | None = Field(default=None, description="Its width, for hardware and profiles.")

    @property
    def band(self) -> Band | None:
        """Where the channel lies in the spectrum, or None if its frequency or width is unset."""
        return Band(self.id, self.frequency_mhz, self.width_mhz) if self.frequency_mhz and self.width_mhz else None


class Radio(Record):
    """What one radio can do."""

    channels: tuple[ChannelId, ...] | None = Field(
        default=None, description="The channels that it can use. Unset: all."
    )
    retune_us: int = Field(default=0, ge=0, le=10**8, description="How long it takes to change channel.")
    min_slot_us: int = Field(default=0, ge=0, le=10**8, description="The shortest slot that it can follow.")
    rate_mbps: Mbps | None = Field(default=None, description="Caps the capacity of its links.")
    latency_us: int = Field(default=0, ge=0, le=10**8, description="How long a frame takes to pass through its driver.")
    frame_overhead_us: int = Field(default=0, ge=0, le=10**8, description="The air time that each frame costs besides.")
    max_frame_bytes: int = Field(default=0, ge=0, le=10**8, description="Its longest frame. 0: not known.")
    rates_mbps: _Rates | None = Field(
        default=None,
        exclude_if=lambda rates: rates is None,
        description="Under summed power, its only rates. Unset: any.",
    )
    overheads_us: tuple[Annotated[int, Field(ge=0, le=10**8)], ...] | None = Field(
        default=None,
        exclude_if=lambda overheads: overheads is None,
        description="Each frame's overhead at each of `rates_mbps`. Unset: `frame_overhead_us` at all.",
    )

    @model_validator(mode="after")
    def _check_overheads(self) -> Self:
        if self.overheads_us is not None and len(self.overheads_us) != len(self.rates_mbps or ()):
            raise ValueError("overheads_us must have one figure for each of rates_mbps")
        return self

    def overhead_us_at(self, mbps: float) -> int:
        """Each frame's overhead at this rate on the air, in microseconds."""
        if self.overheads_us and self.rates_mbps and mbps in self.rates_mbps:
            return self.overheads_us[self.rates_mbps.index(mbps)]
        return self.frame_overhead_us

    def carried_mbps(self, link_mbps: float) -> float:
        """What the radio carries on a link of this capacity, within a turn."""
        mbps = min(link_mbps, self.rate_mbps or link_mbps)
        if not (self.frame_overhead_us and mbps):
            return mbps
        frame_bits = 8 * min(self.max_frame_bytes or _PACKET_BYTES, _PACKET_BYTES)
        return frame_bits / (frame_bits / mbps + self.overhead_us_at(mbps))

    def can_use(self, channel: int) -> bool:
        return self.channels is None or channel in self.channels


class QuietPeriodSpec(Record):
    """The silence that a node's sensors need of the whole mesh."""

    length_us: int = Field(ge=1, le=10**8, description="How long each quiet period lasts.")
    every_us: int = Field(ge=1, le=10**10, description="The longest time from one period's start to the next's.")


class Origin(Record):
    """Where x = y = 0 lies on Earth (WGS 84): the centre of an azimuthal equidistant projection."""

    lat: float = Field(ge=-90, le=90, description="Degrees north.")
    lon: float = Field(ge=-180, le=180, description="Degrees east.")


class Node(Record):
    id: NodeId = Field(description="Its name.")
    label: Text | None = Field(default=None, description="What people call it, where that is not its id.")
    x: Metres | None = Field(default=None, description="Metres east.")
    y: Metres | None = Field(default=None, description="Metres north.")
    z: Metres = Field(default=0.0, description="Metres up.")
    radios: Annotated[int, Field(ge=1, le=MAX_RADIOS)] = Field(default=2, description="How many radios it has.")
    gateway: bool = Field(default=False, description="Whether it joins the mesh to the outside.")
    channels: tuple[ChannelId, ...] | None = Field(
        default=None, description="The channels that it may use. Unset: all."
    )
    weight: float = Field(default=1.0, ge=MIN_WEIGHT, le=MAX_WEIGHT, description="Fairness is over bandwidth / weight.")
    demand_mbps: float | None = Field(default=None, ge=0, le=MAX_LIMIT_MBPS, description="The most that plans give it.")
    uplink_mbps: float | None = Field(
        default=None, ge=MIN_MBPS, le=MAX_LIMIT_MBPS, description="The most that a gateway takes in."
    )
    queue_mbit: float | None = Field(
        default=None,
        ge=0.012,
        le=1e6,
        exclude_if=lambda mbit: mbit is None,
        description="What it holds of each router's traffic each way, even with no route. Unset: by the planned rate.",
    )
    max_round_trip_s: PeriodSeconds | None = Field(
        default=None, exclude_if=lambda limit_s: limit_s is None, description="The longest that a ping may take."
    )
    address: Name | None = Field(default=None, description="Its IPv4 address in the mesh. Unset: the next unused one.")
    backbone: Name | None = Field(default=None, description="A gateway's IP or IP:PORT on the wire between gateways.")
    up: TrafficModel = Field(default=TrafficModel(), description="A router's traffic to the gateways.")
    down: TrafficModel = Field(default=TrafficModel(), description="The gateways' traffic to a router.")
    sensing: Sensing = Sensing()
    abilities: tuple[Radio, ...] | None = Field(default=None, max_length=MAX_RADIOS, description="One for each radio.")
    profile: Annotated[str, Field(min_length=1, max_length=MAX_TEXT_LENGTH)] | None = Field(
        default=None, description="The firmware profile that says what its radios can do."
    )
    hush: QuietPeriodSpec | None = None

    @model_validator(mode="after")
    def _count_radios(self) -> Self:
        if self.abilities and "radios" not in self.model_fields_set:
            object.__setattr__(self, "radios", len(self.abilities))
        return self


class _Between(Record):
    a: NodeId = Field(description="One end.")
    b: NodeId = Field(description="The other end.")

    def __hash__(self) -> int:
        return hash((self.a, self.b))  # A table of deliveries has no hash.


class Link(_Between):
    capacity_mbps: Mbps | None = Field(default=None, description="Caps the channel's capacity on this link.")
    delivery: _Delivery = Field(
        default=1.0, description="The chance that a frame arrives. By channel, a channel that is left out has no link."
    )


class MeasuredLink(_Between):
    """What a listed or geometric link was seen to deliver. Which nodes hear each other stays as it is."""

    delivery: _MeasuredDelivery = Field(
        description="Replaces the link's delivery. By channel, a channel that is left out keeps its own."
    )
    probe_channel: ChannelId | None = Field(
        default=None, description="A channel on which plans give the link a turn even if no route needs it."
    )

    def within(self, channels: Set[int]) -> Self | None:
        """Return what it says of these channels, if anything."""
        delivery = self.delivery
        if isinstance(delivery, dict):
            delivery = {channel: one for channel, one in delivery.items() if channel in channels}
        kept = {"delivery": delivery, "probe_channel": self.probe_channel if self.probe_channel in channels else None}
        return self.model_copy(update=kept) if channels and delivery != {} else None


SET_BY_DUTY_CYCLE = ("active_s", "repeat_s", "mean_off_s")
"""The keys of a primary user whose place `duty_cycle` takes."""


class PrimaryUser(Record):
    x: Metres = Field(description="Metres east.")
    y: Metres = Field(description="Metres north.")
    z: Metres = Field(default=0.0, description="Metres up.")
    channel: ChannelId = Field(description="The channel that it takes.")
    range_m: RangeMetres | None = Field(default=None, description="How far it reaches. Unset: as the channel disturbs.")
    active_s: tuple[tuple[Instant, Instant], ...] | None = Field(
        default=None, description="The [start, end] times at which it is on. Unset: always."
    )
    repeat_s: PeriodSeconds | None = Field(default=None, description="Play active_s again and again, with this period.")
    mean_on_s: PeriodSeconds | None = Field(default=None, description="The mean of its exponential on times.")
    mean_off_s: PeriodSeconds | None = Field(
        default=None, description="The mean of its exponential off times. It starts off."
    )
    id: NodeId | None = Field(default=None, description="Names its random stream. Unset: its place and channel do.")
    duty_cycle: Probability | None = Field(
        default=None, description="The share of time that it is on, in random spells of mean_on_s (unset: 1 s)."
    )

    def is_active(self, at_s: float) -> bool:
        """A user with random times counts as off, as at time 0. Only an emulation draws those times."""
        if self.duty_cycle is not None:
            return self.duty_cycle == 1
        if self.mean_on_s:
            return False
        at_s = at_s % self.repeat_s if self.repeat_s else at_s
        return self.active_s is None or any(start <= at_s < end for start, end in self.active_s)


class Scenario(Record):
    version: Literal[1] = 1
    name: Text = Field(default="", description="Shown in results.")
    origin: Origin | None = None
    channels: tuple[Channel, ...]
    nodes: tuple[Node, ...]
    links: tuple[Link, ...] | None = None
    measured_links: tuple[MeasuredLink, ...] = ()
    hears: tuple[tuple[NodeId, NodeId], ...] = ()
    radio: RadioModel | None = None
    signals: tuple[Signal, ...] = ()
    primary_users: tuple[PrimaryUser, ...] = ()
    events: tuple[Event, ...] = ()
    network: NetworkFaults = NetworkFaults()
    mesh_network: Name = Field(default="10.77.0.0/16", description="The IPv4 network in which nodes have addresses.")
    max_unlisted_nodes: Annotated[int, Field(ge=0, le=1000)] = Field(
        default=0, description="How many nodes that are not listed may join."
    )

    def with_nodes(self, unlisted: tuple[Node, ...]) -> "Scenario":
        """Return a copy with the unlisted nodes that a controller has admitted."""
        return self.model_copy(update={"nodes": self.nodes + unlisted}) if unlisted else self

    def moved(self, move: Event) -> "Scenario":
        place = move.model_dump(include={"x", "y", "z"}, exclude_none=True)
        nodes = tuple(node.model_copy(update=place) if node.id == move.node else node for node in self.nodes)
        return self.model_copy(update={"nodes": nodes})

    def allowed_channels(self, node: Node) -> frozenset[int]:
        """The channels that the node may use when no primary user is near."""
        return frozenset(channel.id for channel in self.channels) if node.channels is None else frozenset(node.channels)

    def nodes_near(self, user: PrimaryUser) -> list[str]:
        """The nodes that lose the user's channel while it is active."""
        reach_m = user.range_m or next(c.interference_range_m for c in self.channels if c.id == user.channel) or 0.0
        # Most nodes of a large mesh are ruled out by one coordinate, which is ten times quicker.
        west, east = user.x - reach_m - 1, user.x + reach_m + 1
        return [n.id for n in self.nodes if n.x is not None and west <= n.x <= east and distance_m(user, n) <= reach_m]

    def free_channels(self, at_s: float = 0.0) -> dict[str, frozenset[int]]:
        """Return the truly free channels, for offline planning and the medium. A controller knows only reports."""
        free = {node.id: self.allowed_channels(node) for node in self.nodes}
        for user in self.primary_users:
            if user.is_active(at_s):
                for node_id in self.nodes_near(user):
                    free[node_id] -= {user.channel}
        return free


def distance_m(one: Node | PrimaryUser, other: Node | PrimaryUser) -> float:
    """The distance is infinite if either has no position."""
    if one.x is None or one.y is None or other.x is None or other.y is None:
        return math.inf
    return math.dist((one.x, one.y, one.z), (other.x, other.y, other.z))


def link_channels(scenario: Scenario) -> Callable[[str, str], Set[int]]:
    """Return a look-up of the channels on which two nodes have a link, whichever of them the nodes may use."""
    nodes, ids = {node.id: node for node in scenario.nodes}, {channel.id for channel in scenario.channels}
    listed = {frozenset((link.a, link.b)): link.delivery for link in scenario.links or ()}

    def channels_of(a: str, b: str) -> Set[int]:
        if scenario.links is None and a != b and a in nodes and b in nodes:
            if scenario.radio:
                return ids  # Signals change with measurements, so any pair may have a link.
            apart_m = distance_m(nodes[a], nodes[b])
            return {channel.id for channel in scenario.channels if apart_m <= (channel.range_m or 0)}
        delivery = listed.get(frozenset((a, b)), {})
        return delivery.keys() if isinstance(delivery, dict) else ids

    return channels_of


class AnnouncedHardware(Record):
    """One node's hardware. For a field that is None, the scenario's value holds."""

    abilities: tuple[Radio, ...] | None = None
    hush: QuietPeriodSpec | None = None


Announced = Mapping[str, AnnouncedHardware]
"""The keys are node ids."""


def with_announced(scenario: Scenario, announced: Announced) -> Scenario:
    if not announced:
        return scenario
    nodes = []
    for node in scenario.nodes:
        if hardware := announced.get(node.id):
            radios = {"abilities": hardware.abilities, "radios": len(hardware.abilities)} if hardware.abilities else {}
            node = node.model_copy(update=radios | {"hush": hardware.hush or node.hush})
        nodes.append(node)
    return scenario.model_copy(update={"nodes": tuple(nodes)})


class Observed(Record):
    """What a controller has measured, and its plans go by."""

    links: tuple[MeasuredLink, ...] = ()
    """If a frame has no room for all their probes, the first go first."""
    demands_mbps: dict[NodeId, Annotated[float, Field(ge=0, le=MAX_LIMIT_MBPS)]] = Field(default={})
    signals: tuple[Signal, ...] = ()
    """Each replaces the scenario's entry for the same sender, receiver and channel."""


NOTHING_OBSERVED = Observed()


def with_observed(scenario: Scenario, observed: Observed) -> Scenario:
    if observed == NOTHING_OBSERVED:
        return scenario
    seen = {frozenset((link.a, link.b)) for link in observed.links}
    # A reload or a move may have removed what was measured, and a plan must not be refused for that.
    channels_of = link_channels(scenario)
    links = [kept for link in observed.links if (kept := link.within(channels_of(link.a, link.b)))]
    min_mbps = max(MIN_MBPS, max((channel.capacity_mbps for channel in scenario.channels), default=0) / MAX_RATIO)
    links += [link for link in scenario.measured_links if frozenset((link.a, link.b)) not in seen]
    nodes = []
    for node in scenario.nodes:
        if (mbps := observed.demands_mbps.get(node.id)) is not None and not node.gateway:
            limit_mbps = math.inf if node.demand_mbps is None else node.demand_mbps
            node = node.model_copy(update={"demand_mbps": min(mbps and max(mbps, min_mbps), limit_mbps)})
        nodes.append(node)
    ids, channels = {node.id for node in nodes} if scenario.radio else set(), {None, *(c.id for c in scenario.channels)}
    heard = [one for one in observed.signals if len({one.sender, one.receiver} & ids) == 2 and one.channel in channels]
    signals = replaced_signals(scenario.signals, heard)
    return scenario.model_copy(update={"nodes": tuple(nodes), "measured_links": tuple(links), "signals": signals})


def announced_to_dict(announced: Announced) -> dict[str, Any]:
    return {node: hardware.model_dump(mode="json") for node, hardware in announced.items()}


def announced_from_dict(data: Mapping[str, Any]) -> Announced:
    return {node: AnnouncedHardware.model_validate(hardware) for node, hardware in data.items()}
