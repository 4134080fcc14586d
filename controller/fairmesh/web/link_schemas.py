"""The HTTP API's document on links."""

from fairmesh.web.schemas import Document


class ChannelDelivery(Document):
    channel: int
    delivery: float


class LinkRate(Document):
    """A link's cells on one channel at one rate. Its figures are like the link's, over these cells only."""

    channel: int
    mbps: float
    cells: int
    signal_dbm: float
    sinr_db: float
    margin_db: float


class MeasuredLink(Document):
    """Both directions together. What is not measured is null."""

    a: str
    b: str
    alarm: str | None
    planned_mbps: float
    delivered_mbps: float | None
    planned_delivery: float | None
    """The share of frames that the plan expects to arrive. Null if the link has no cell."""
    delivery: float | None
    """The share that did arrive, on the channels in use."""
    channels: list[ChannelDelivery]
    sent: int | None
    """Frames since the agents started, like the next three."""
    received: int | None
    repeated: int | None
    late: int | None
    signal_dbm: float | None
    """The weakest that a driver reports."""
    rate_mbps: float | None
    """The slowest that a driver has seen on the air."""
    planned_signal_dbm: float | None
    """The weakest that the plan counts on. Null, like the next three, if the link has no cell or the mesh no radio."""
    planned_rate_mbps: float | None
    """The rate on the air, averaged over the link's cells."""
    sinr_db: float | None
    """The least that the plan expects in any slot."""
    margin_db: float | None
    """The least by which a cell's planned SINR is above what its rate needs."""
    rates: list[LinkRate]
    """Fastest first, and then by channel."""


class Links(Document):
    revision: str
    links: list[MeasuredLink]
    """Those that have cells or were measured unlike the scenario. Alarms come first, then the lowest delivery."""
