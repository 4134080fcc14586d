"""Sensors: how a node learns which channels are free of primary users."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

from fairmesh_agent.common.plugins import Registry
from fairmesh_agent.protocol.messages import Band, QuietPeriod


class Reading(NamedTuple):
    """What a sensor has found.

    Attributes:
        free: The ids of channels free of primary users.
        sensed_at_s: When the oldest of them was sensed, in seconds on the node's monotonic clock.
    """

    free: frozenset[int]
    sensed_at_s: float


class Sensor(ABC):
    """The base class of plugins that find free channels. Times are seconds on the node's monotonic clock.

    Attributes:
        quiet_period: The silence needed, if the sensor would mistake the mesh's traffic for a primary user.
        hush: The older name of `quiet_period`, used if that is None.
        max_age_s: How many seconds a reading holds, or None for the agent's `max_sensing_age_s`. It may change in
            `configure`.
        trouble: Why some channels went unsensed in the last reading, if the sensor knows.
    """

    quiet_period: QuietPeriod | None = None
    hush: QuietPeriod | None = None
    max_age_s: float | None = None
    trouble: str | None = None

    def configure(self, bands: Mapping[int, Band]) -> None:  # noqa: B027 - some need only channel ids
        """Learn the channels' frequencies. The agent calls this before the first `read`.

        Args:
            bands: Each channel's frequency, by channel id. Omitted channels have none.
        """

    def quiet(self, start_s: float, until_s: float) -> None:  # noqa: B027 - only some need quiet periods
        """Learn of a mesh-wide quiet period, before or as it begins.

        Args:
            start_s: When the period starts. Periods may touch or overlap.
            until_s: When it ends.
        """

    def explain(self) -> Mapping[int, str]:
        """Give the reasons for the last reading, which `fairmesh-agent sense` shows.

        Returns:
            A short text for each channel id.
        """
        return {}

    @abstractmethod
    def read(self, channels: frozenset[int], now_s: float) -> Reading:
        """Report the latest findings, without blocking. If this raises, no channel is free.

        Args:
            channels: The channel ids to report on.
            now_s: The present time.

        Returns:
            The free channels. An unsensed channel is not free.
        """

    def close(self) -> None:  # noqa: B027 - most sensors hold nothing
        """Release the device."""


def reading_fault(sensed_at_s: float, max_age_s: float, now_s: float) -> str | None:
    """Return why a reading does not count, or None if it does."""
    if sensed_at_s > now_s + 1:  # on some other clock, by which it would never go stale
        return "the sensor dates its readings in the future"
    return None if now_s < min(sensed_at_s, now_s) + max_age_s else "sensing is stale"


SENSORS = Registry[Sensor]("fairmesh.sensors", "sensor", Sensor)
