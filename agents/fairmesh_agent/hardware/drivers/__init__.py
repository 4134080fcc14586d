"""Radio drivers: the code that turns an agent's few commands into a device's."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import zmq

from fairmesh_agent.common.errors import FairmeshError
from fairmesh_agent.common.plugins import Registry
from fairmesh_agent.protocol.messages import Band


class DriverError(FairmeshError):
    """A device has failed, or has not done as it was told. `radio` says which, where the call itself does not."""

    def __init__(self, message: str, radio: int | None = None) -> None:
        super().__init__(message)
        self.radio = radio


class OverrunError(DriverError):
    """A radio was not tuned by the start of its stretch, and stays silent for it."""


class RadioDriver(ABC):
    """Works radios of one kind, numbered from 0. Times are seconds on the node's monotonic clock."""

    physical: bool = True
    """Whether it may reach the air. It is then kept to the channels that the operator has listed."""
    capabilities: tuple[str, ...] = ()
    """Which of CAP_NET_ADMIN and CAP_NET_RAW its process needs."""
    radio_count: int | None = None
    """How many radios it has, if its device decides that."""

    def configure(self, bands: Mapping[int, Band], power_dbm: float | None) -> frozenset[int] | None:
        """Learn where the channels lie, and the most power to send with. Called with the radios silent.

        Returns the channels that the device and its regulatory rules allow, or None for all. Only those are activated.
        It is also how a radio that has failed is tried again.
        """
        return None

    def time_retune(self, radio: int, channel: int) -> float | None:
        """Tune without sending, wait for the device, and return the seconds that it took. None if it cannot tell."""
        return None

    @abstractmethod
    def activate(self, radio: int, channel: int, peer: str, start_s: float, until_s: float) -> None:
        """Tune `radio` to `channel` now, and let it talk to `peer` from `start_s` to `until_s`.

        The driver ends the stretch by itself, so an agent that wakes late cannot overrun its slot.
        """

    @abstractmethod
    def silence(self, radio: int) -> None:
        """End the radio's stretch at once, or cancel it if it has not begun."""

    def check(self) -> None:  # noqa: B027 - most drivers fail in the call itself
        """Raise what has gone wrong in the background since the last call. It comes before each `activate`."""

    def close(self) -> None:  # noqa: B027 - most drivers hold nothing
        """Give back what the driver took. Its radios are already silent."""


class Received(NamedTuple):
    """`at_s` is when the frame ended on the air. A driver that cannot tell gives a later time, never an earlier one."""

    radio: int
    frame: bytes
    at_s: float


class FrameDriver(RadioDriver):
    """A driver whose radios carry frames. A frame may be lost, but does not arrive damaged."""

    max_frame_bytes: int = 2304
    frame_overhead_s: float = 0.0
    """The air time of a frame besides that of its bytes."""
    lead_s: float = 0.002
    """How long before the last frame ends the next is handed over. That much may still go out after `silence`."""
    latency_s: float = 0.0
    """The longest from `send` to the air on an idle radio, with the time that the peer needs to wake for the frame."""

    @abstractmethod
    def send(self, radio: int, frame: bytes) -> None:
        """Send the frame after those already handed over, without blocking. Outside the radio's stretch, drop it."""

    @abstractmethod
    def receive(self) -> list[Received]:
        """What the radios have heard on the channels that they are tuned to, without blocking."""

    @abstractmethod
    def sockets(self) -> Sequence[zmq.Socket[bytes] | int]:
        """What becomes readable when there is something to receive, the same for the driver's whole life."""

    def rate_mbps(self, channel: int) -> float:
        """The fastest that the radios send on the channel. The agent keeps to the planned capacity if that is less."""
        return math.inf


DRIVERS = Registry[RadioDriver]("fairmesh.drivers", "radio driver", RadioDriver)
