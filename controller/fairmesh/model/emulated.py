"""The parts of a node that plans never see: its traffic, and its sensor's errors."""

from typing import Literal

from pydantic import Field

from fairmesh.model.fields import PeriodSeconds, Probability, Record


class TrafficModel(Record):
    """What an emulated router sends or is sent. The planner never sees it."""

    kind: Literal["none", "saturating", "constant", "poisson", "on_off"] | None = Field(
        default=None, description="Unset: constant if mbps is given, else the node's demand up and nothing down."
    )
    mbps: float | None = Field(default=None, ge=0, le=1e6, description="The mean rate; for on_off, the rate while on.")
    packet_bytes: int = Field(default=1500, ge=1, le=10**9, description="The size of each Poisson arrival.")
    mean_on_s: PeriodSeconds = Field(default=1.0, description="The mean of on_off's exponential on times.")
    mean_off_s: PeriodSeconds = Field(default=1.0, description="The mean of on_off's exponential off times.")


class Sensing(Record):
    """The errors of an emulated sensor, drawn for each channel and period."""

    miss: Probability = Field(default=0.0, description="The chance that a taken channel seems free.")
    false_alarm: Probability = Field(default=0.0, description="The chance that a free channel seems taken.")
    period_s: PeriodSeconds = Field(default=1.0, description="How long each draw holds.")
