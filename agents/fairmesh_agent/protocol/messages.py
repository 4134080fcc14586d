"""The messages between agents and the controller. docs/reference/protocol.md describes each field.

Every message carries state, not changes, so losing, repeating or reordering one is harmless.
"""

import struct
from typing import Annotated, NamedTuple

from fairmesh_agent.protocol.codec import Within

MAX_BYTES_TO_CONTROLLER = 64 * 1024
MAX_BYTES_FROM_CONTROLLER = 16 * 1024 * 1024

PROBING, LISTENING = "\0probing", "\0listening"
"""Peer names for link discovery: the radio broadcasts probes, or only listens."""

Count = Annotated[int, Within(0, 2**63 - 1)]
Positive = Annotated[int, Within(1, 2**63 - 1)]
Amount = Annotated[float, Within(0, 1e12)]
Address = Annotated[int, Within(0, 2**32 - 1)]
MAX_METRES = 1e8
"""This exceeds any map's coordinates, yet squared distances cannot overflow."""
Metres = Annotated[float, Within(-MAX_METRES, MAX_METRES)]
SlotWords = tuple[Annotated[int, Within(0, 2**64 - 1)], ...]
"""A set of slots. Slot n of the frame is bit `n % 64` of word `n // 64`."""


class Grid(NamedTuple):
    slot_us: Annotated[int, Within(100, 2**63 - 1)]
    guard_us: Count
    frame_slots: Positive


class Turns(NamedTuple):
    """The slots in which one of a node's radios is on one channel with one peer."""

    radio: Annotated[int, Within(0, 63)]
    channel: int
    peer: str
    slots: SlotWords
    mbps: Amount | None = None
    """The rate on the air, under summed power. Slots at another rate are in another entry."""


def to_words(slots: int) -> tuple[int, ...]:
    count = (slots.bit_length() + 63) // 64
    return struct.unpack(f"<{count}Q", slots.to_bytes(8 * count, "little"))


def from_words(words: tuple[int, ...]) -> int:
    return int.from_bytes(struct.pack(f"<{len(words)}Q", *words), "little")


class Site(NamedTuple):
    """The position and radio count that an unlisted node reports."""

    x: Metres
    y: Metres
    z: Metres
    radios: Annotated[int, Within(1, 64)]


class WallTime(NamedTuple):
    """A disciplined wall clock minus the same machine's steady clock, with an error bound."""

    offset_s: float
    error_s: Amount


class Hop(NamedTuple):
    """The node passes `mbps` of `origin`'s traffic to `peer`."""

    origin: str
    peer: str
    mbps: Amount


class NextHop(NamedTuple):
    """`mbps` of `router`'s traffic goes to the node `via`."""

    router: Address
    via: Address
    mbps: Amount


class Rate(NamedTuple):
    channel: int
    mbps: Amount


class Neighbour(NamedTuple):
    """A node with which this one has cells. `hold_s` is how long a packet may wait for them."""

    peer: str
    address: Address
    hold_s: Amount
    rates: tuple[Rate, ...]


class Backbone(NamedTuple):
    """A gateway's UDP endpoint on the wired network between gateways."""

    address: Address
    host: str
    port: Annotated[int, Within(1, 65535)]


class Split(NamedTuple):
    """A router with several routes, and the gateway, if any, where its traffic rejoins."""

    router: Address
    gateway: Address | None


class Routing(NamedTuple):
    """A node's routing tables under one plan."""

    address: Address
    prefix_bits: Annotated[int, Within(1, 30)]
    gateway: bool
    hop_limit: Annotated[int, Within(1, 255)]
    neighbours: tuple[Neighbour, ...]
    up: tuple[NextHop, ...]
    down: tuple[NextHop, ...]
    entries: tuple[NextHop, ...]
    backbone: tuple[Backbone, ...]
    splits: tuple[Split, ...]
    """For a gateway, all routers with several routes. For a router, itself if it is one."""
    queue_bytes: Count | None = None
    """How much the node holds of each router's traffic in each direction, with or without a route."""


class Band(NamedTuple):
    """Where a channel lies in the spectrum.

    Attributes:
        channel: The channel's id.
        centre_mhz: Its centre, in MHz.
        width_mhz: Its width, in MHz.
    """

    channel: int
    centre_mhz: Amount
    width_mhz: Amount

    @property
    def low_mhz(self) -> float:
        """The lower edge, in MHz."""
        return self.centre_mhz - self.width_mhz / 2

    @property
    def high_mhz(self) -> float:
        """The upper edge, in MHz."""
        return self.centre_mhz + self.width_mhz / 2


class Ability(NamedTuple):
    """What one radio can and may do. One that is out of service has a `fault` and no channels."""

    channels: tuple[int, ...]
    retune_us: Annotated[int, Within(0, 10**8)]
    min_slot_us: Annotated[int, Within(0, 10**8)]
    rate_mbps: Amount | None
    fault: str | None
    latency_us: Annotated[int, Within(0, 10**8)] = 0
    frame_overhead_us: Annotated[int, Within(0, 10**8)] = 0
    max_frame_bytes: Annotated[int, Within(0, 10**8)] = 0
    rates_mbps: tuple[Amount, ...] | None = None
    """The rates that it can switch between from slot to slot. Empty: any. None: it cannot change its rate."""
    overheads_us: tuple[Annotated[int, Within(0, 10**8)], ...] | None = None
    """Each frame's overhead at each of `rates_mbps`. None: it is `frame_overhead_us` at all."""


class QuietPeriod(NamedTuple):
    """A sensor's request that the whole mesh fall silent at regular times. `Hush` is its older name.

    Attributes:
        length_us: How long each silence must last, in microseconds.
        every_us: The longest time between the starts of consecutive silences, in microseconds.
    """

    length_us: Annotated[int, Within(1, 10**8)]
    every_us: Annotated[int, Within(1, 10**10)]


Hush = QuietPeriod
"""The name of `QuietPeriod` in release 0.1.0."""


class Probes(NamedTuple):
    """How many of `sender`'s probes the node has heard on a channel, or has sent if it is the sender itself."""

    sender: str
    channel: int
    number: Count
    signal_dbm: Annotated[float, Within(-200, 100)] | None = None
    """The mean, in dBm, over the probes heard, if the driver reports strength."""


class LinkCounters(NamedTuple):
    """Frames exchanged with one peer on one channel since the agent started.

    `turns` counts the slots in which a radio was tuned for them. `sent` and `received` count every frame, repeats and
    bare acknowledgements included, and `received_bytes` counts each packet once.
    """

    peer: str
    channel: int
    turns: Count
    sent: Count
    received: Count
    repeated: Count
    late: Count
    received_bytes: Count
    signal_dbm: Annotated[float, Within(-200, 100)] | None = None
    rate_mbps: Amount | None = None


class FlowCounters(NamedTuple):
    """What a node did with one router's traffic in one direction, since the agent started.

    Traffic is offered where it enters the mesh and delivered where it leaves. `queued_bytes` is the present backlog.
    """

    router: Address
    down: bool
    offered_bytes: Count
    delivered_bytes: Count
    dropped_bytes: Count
    queued_bytes: Count
    waited_byte_s: Annotated[float, Within(0, 1e18)] | None = None


class Counters(NamedTuple):
    """An agent's counters at a slot boundary in shared time. An entry that has not changed lately is left out."""

    at_us: int
    links: tuple[LinkCounters, ...]
    flows: tuple[FlowCounters, ...]


class TrafficOrder(NamedTuple):
    """Test traffic that a node generates: a router its own, and a gateway that which goes `down` to a router."""

    router: Address
    down: bool
    kind: str
    mbps: Amount
    packet_bytes: Positive
    mean_on_s: Amount
    mean_off_s: Amount
    seed: Count


class Report(NamedTuple):
    """An agent's state. It is also the heartbeat, the clock probe and the acknowledgement."""

    node: str
    boot: Positive
    seq: Positive
    sent_s: float
    incarnation: Count
    revision: Count
    epoch: Count
    free: tuple[int, ...] | None
    silent: str | None
    uncertainty_s: Amount | None
    leaving: bool
    lease_s: Annotated[float, Within(0, 3601)] | None = None
    site: Site | None = None
    forwards: bool | None = None
    radios: tuple[Ability, ...] | None = None
    hush: QuietPeriod | None = None
    overruns: Count | None = None
    probes: tuple[Probes, ...] | None = None
    counters: Counters | None = None
    rates_mbps: tuple[Amount, ...] | None = None
    """Without `radios`: as in `Ability`, for all the radios that the scenario gives the node."""


class Lease(NamedTuple):
    """The answer to a report: a clock sample, and permission to use one schedule revision for longer."""

    boot: Positive
    incarnation: Positive
    echo_s: float
    time_s: float
    revision: Positive
    until_us: int
    heartbeat_s: Annotated[float, Within(0.001, 3600)]
    min_delay_s: Amount
    timebase: Positive | None = None
    carry_from_us: int | None = None
    wait_s: Amount | None = None
    min_gap_s: Amount | None = None
    wall: WallTime | None = None
    count_every_us: Annotated[int, Within(100_000, 10**10)] | None = None
    traffic: tuple[TrafficOrder, ...] | None = None


class Schedule(NamedTuple):
    """All that a node may do from `start_us` on. It ends every earlier revision at that time."""

    boot: Positive
    incarnation: Positive
    revision: Positive
    phase: str
    epoch: Count
    start_us: int
    until_us: int
    channels: tuple[int, ...]
    grid: Grid
    turns: tuple[Turns, ...]
    forwarding: tuple[Hop, ...]
    routing: Routing | None = None
    bands: tuple[Band, ...] | None = None
    quiet: SlotWords | None = None


class Refusal(NamedTuple):
    reason: str
