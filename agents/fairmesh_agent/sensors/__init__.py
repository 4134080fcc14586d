"""Sensors: how a node learns which channels are free of primary users."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from fairmesh_agent.plugins import Registry


class Reading(NamedTuple):
    """The channels found free, and when (on the node's monotonic clock) the oldest of them was sensed."""

    free: frozenset[int]
    sensed_at_s: float


class Sensor(ABC):
    @abstractmethod
    def read(self, channels: frozenset[int], now_s: float) -> Reading:
        """The latest finding on `channels`, without blocking. One that was not sensed is not free."""

    def close(self) -> None:  # noqa: B027 - most sensors hold nothing
        """Give back what the sensor took."""


SENSORS = Registry[Sensor]("fairmesh.sensors", "sensor", Sensor)
