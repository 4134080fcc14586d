"""The settings for interference by summed power: noise, rates, path loss and measured signals."""

from collections.abc import Iterable
from typing import Annotated

from pydantic import BeforeValidator, ConfigDict, Field

from fairmesh.model.fields import ChannelId, Dbm, Mbps, NodeId, PeriodSeconds, Record
from fairmesh_agent.common.errors import suggest

MAX_RATES = 64

USUAL_NOISE_DBM = -94.0
"""Thermal noise in 20 MHz, with a noise figure of 7 dB."""

_OFDM: dict[float, float] = {6: 4.6, 9: 7.5, 12: 7.6, 18: 10.5, 24: 14.2, 36: 17.3, 48: 22.1, 54: 23.4}
RATE_TABLES: dict[str, dict[float, float]] = {
    "802.11a": _OFDM,
    "802.11b": {1: -2.2, 2: 2.6, 5.5: 5.0, 11: 8.0},
    "802.11g": _OFDM,
    "802.15.4": {0.25: 1.1},
}
"""By name, the SINR in dB that each rate in Mb/s needs.

At that SINR ns-3.37 loses 1 % of frames: of 1,500 bytes by `NistErrorRateModel`, of 127 by `LrWpanErrorModel`.
"""


class PhyRate(Record):
    mbps: Mbps = Field(description="A rate on the air.")
    sinr_db: float = Field(ge=-100, le=100, description="The SINR that it needs.")


def _named_table(rates: object) -> object:
    if not isinstance(rates, str):
        # After this function, strict validation no longer takes a JSON list for a tuple.
        return tuple(rates) if isinstance(rates, list) else rates
    if rates not in RATE_TABLES:
        raise ValueError(f"there is no rate table {rates!r}; {suggest(rates, RATE_TABLES)}")
    return tuple(PhyRate(mbps=mbps, sinr_db=sinr_db) for mbps, sinr_db in RATE_TABLES[rates].items())


class PathLoss(Record):
    exponent: float = Field(gt=0, le=10, description="2 in free space, and 3 to 4 among buildings.")
    reference_db: float | None = Field(
        default=None, gt=0, le=200, description="The loss at 1 m. Unset: that of free space at the channel's frequency."
    )


class Fading(Record):
    """Log-normal fading of the emulated air, drawn for each pair and channel. The planner never sees it."""

    sigma_db: float = Field(gt=0, le=30, description="The standard deviation of each signal about its mean.")
    coherence_s: PeriodSeconds = Field(default=0.1, description="How long each draw holds.")


class RadioModel(Record):
    """What all the mesh's radios need of the air."""

    noise_dbm: Dbm = Field(description="The noise at every receiver.")
    margin_db: float = Field(default=3.0, ge=0, le=100, description="The SINR that plans keep to spare.")
    rates: Annotated[tuple[PhyRate, ...], Field(min_length=1, max_length=MAX_RATES), BeforeValidator(_named_table)] = (
        Field(description="The rates with the SINR that each needs, or a table's name.")
    )
    power_dbm: Dbm | None = Field(default=None, description="What each radio sends with. It goes with path_loss.")
    path_loss: PathLoss | None = Field(default=None, description="For pairs of nodes that signals leaves out.")
    carrier_sense_dbm: Dbm | None = Field(
        default=None, description="Links whose ends receive each other this loud never share a channel in a slot."
    )
    fading: Fading | None = None

    def fastest_mbps(self, spare_db: float) -> float:
        """Return the fastest rate that needs at most this SINR, or 0."""
        return max((rate.mbps for rate in self.rates if rate.sinr_db <= spare_db), default=0.0)

    def needed_sinr_db(self, mbps: float) -> float:
        """Return the least SINR at which a link can send this fast, margin aside. It is infinite past the table."""
        return min((rate.sinr_db for rate in self.rates if rate.mbps >= mbps), default=float("inf"))


class Signal(Record):
    model_config = ConfigDict(validate_by_name=True, serialize_by_alias=True)

    sender: NodeId = Field(alias="from", description="The node that sends.")
    receiver: NodeId = Field(alias="to", description="The node that receives.")
    dbm: Dbm = Field(description="The power that it receives.")
    channel: ChannelId | None = Field(default=None, description="The channel on which it holds. Unset: all.")


def replaced_signals(old: Iterable[Signal], new: Iterable[Signal]) -> tuple[Signal, ...]:
    """Join two tables. A new entry takes the place of an old one for the same sender, receiver and channel."""
    return tuple({(one.sender, one.receiver, one.channel): one for one in (*old, *new)}.values())
