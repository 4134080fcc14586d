"""Sensors: how a node learns which channels are free of primary users."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

from fairmesh_agent.common.plugins import Registry
from fairmesh_agent.protocol.messages import Band, QuietPeriod


class Reading(NamedTuple):
    """The channels found free, and when (on the node's monotonic clock) the oldest of them was sensed."""

    free: frozenset[int]
    sensed_at_s: float


class Sensor(ABC):
    quiet_period: QuietPeriod | None = None
    """The silence that the sensor needs, if it would mistake the mesh's own traffic for a primary user."""
    hush: QuietPeriod | None = None
    """The older name of `quiet_period`. It is used if `quiet_period` is None."""
    max_age_s: float | None = None
    """How long its readings hold, if not for the agent's `max_sensing_age_s`. It may change in `configure`."""
    trouble: str | None = None
    """Why some channels went unsensed in the last reading, if it knows."""

    def configure(self, bands: Mapping[int, Band]) -> None:  # noqa: B027 - some go by ids alone
        """Learn where the channels lie. Comes before the first `read`; a channel that is left out has no frequency."""

    def quiet(self, start_s: float, until_s: float) -> None:  # noqa: B027 - only for those that ask for a hush
        """No radio of the mesh sends between these times. Told ahead or as it begins; periods may touch or overlap."""

    def explain(self) -> Mapping[int, str]:
        """For people: what the last reading of each channel rests on."""
        return {}

    @abstractmethod
    def read(self, channels: frozenset[int], now_s: float) -> Reading:
        """The latest finding on `channels`, without blocking. One that was not sensed is not free."""

    def close(self) -> None:  # noqa: B027 - most sensors hold nothing
        """Give back what the sensor took."""


def reading_fault(sensed_at_s: float, max_age_s: float, now_s: float) -> str | None:
    """Why a reading does not count, or None."""
    if sensed_at_s > now_s + 1:  # on some other clock, by which it would never go stale
        return "the sensor dates its readings in the future"
    return None if now_s < min(sensed_at_s, now_s) + max_age_s else "sensing is stale"


SENSORS = Registry[Sensor]("fairmesh.sensors", "sensor", Sensor)
