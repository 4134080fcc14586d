"""Radio drivers, which turn the agent's commands into a device's."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import zmq

from fairmesh_agent.common.errors import FairmeshError
from fairmesh_agent.common.plugins import Registry
from fairmesh_agent.protocol.messages import Band


class DriverError(FairmeshError):
    """A device has failed or disobeyed a command. The agent takes the radio out of service and retries later.

    Args:
        message: What went wrong.
        radio: The failed radio's number.

    Attributes:
        radio: The failed radio's number. None means the radio that the call was about, or else all of them.
    """

    def __init__(self, message: str, radio: int | None = None) -> None:
        super().__init__(message)
        self.radio = radio


class OverrunError(DriverError):
    """A radio was not tuned by the start of its transmit window, and stays silent for that window."""


class RadioDriver(ABC):
    """The base class of plugins that tune radios of one kind.

    Radios are numbered from 0, and times are seconds on the node's monotonic clock. A method called in a slot
    must not block. Any exception takes the radio out of service, but an `OverrunError` costs it only one window.

    Attributes:
        physical: Whether the radios may reach the air. If so, they get only the operator's listed channels.
        capabilities: Which of `CAP_NET_ADMIN` and `CAP_NET_RAW` the process needs.
        radio_count: The number of radios, or None if the device does not decide that.
        slot_rates_mbps: The rates in Mbit/s that `activate_at_rate` can choose from, or an empty tuple for any. None,
            the default, means that the radios cannot change their rate, so they are planned at the one that they have.
    """

    physical: bool = True
    capabilities: tuple[str, ...] = ()
    radio_count: int | None = None
    slot_rates_mbps: tuple[float, ...] | None = None

    def configure(self, bands: Mapping[int, Band], power_dbm: float | None) -> frozenset[int] | None:
        """Set up the channels and the power. It is called with the radios silent, also to retry a failed radio.

        Args:
            bands: Each channel's frequency, by channel id.
            power_dbm: The highest transmit power in dBm, or None for no limit.

        Returns:
            The channels that the device and regulation allow, or None for all. Only those are activated.
        """
        return None

    def time_retune(self, radio: int, channel: int) -> float | None:
        """Tune without sending, and wait for the device. `fairmesh-agent doctor` calls this.

        Args:
            radio: The radio's number.
            channel: The channel's id.

        Returns:
            The seconds taken, or None if the driver cannot tell.
        """
        return None

    def measured_retune_s(self, radio: int) -> float | None:
        """Tell how long retunes have lately taken. A radio that keeps overrunning is then planned by that.

        Args:
            radio: The radio's number.

        Returns:
            The shortest of several, in seconds, or None if the driver cannot tell.
        """
        return None

    @abstractmethod
    def activate(self, radio: int, channel: int, peer: str, start_s: float, until_s: float) -> None:
        """Tune a radio now, and let it send during a transmit window, which may be empty.

        The driver ends the window by itself, so an agent that wakes late cannot overrun its slot.

        Args:
            radio: The radio's number.
            channel: The channel's id.
            peer: The other node's id. In discovery it is `PROBING` (send to all) or `LISTENING` (hear anyone).
            start_s: When the window starts.
            until_s: When the window ends.

        Raises:
            OverrunError: The radio was not tuned by `start_s`.
            DriverError: The device has failed.
        """

    def activate_at_rate(
        self, radio: int, channel: int, peer: str, start_s: float, until_s: float, mbps: float
    ) -> None:
        """Like `activate`, for a cell that has a rate. The rate holds for this transmit window only.

        By default it calls `activate`. A driver that overrides it also sets `slot_rates_mbps`.

        Args:
            radio: The radio's number.
            channel: The channel's id.
            peer: The other node's id.
            start_s: When the window starts.
            until_s: When the window ends.
            mbps: The rate on the air in Mbit/s at which to send. Frames are still received at any rate.
        """
        self.activate(radio, channel, peer, start_s, until_s)

    @abstractmethod
    def silence(self, radio: int) -> None:
        """End a radio's transmit window at once, or cancel it if it has not begun.

        Args:
            radio: The radio's number.
        """

    def check(self) -> None:  # noqa: B027 - most drivers fail in the call itself
        """Report background failures. The agent calls this before each `activate`.

        Raises:
            DriverError: Something has gone wrong since the last call.
        """

    def close(self) -> None:  # noqa: B027 - most drivers hold nothing
        """Release the device. Its radios are already silent."""


class _Arrival(NamedTuple):
    radio: int
    frame: bytes
    at_s: float


class Received(_Arrival):
    """A frame that a radio has received. It unpacks as `radio, frame, at_s`.

    Attributes:
        radio: The radio's number.
        frame: The bytes that the peer passed to `send`.
        at_s: When the frame ended on the air, in monotonic seconds. If unsure, give a later time, never an earlier one.
        signal_dbm: Its signal strength in dBm, or None if the driver cannot tell.
        rate_mbps: The rate at which it crossed the air in Mbit/s, or None if the driver cannot tell.
    """

    signal_dbm: float | None = None
    rate_mbps: float | None = None

    def __new__(
        cls, radio: int, frame: bytes, at_s: float, signal_dbm: float | None = None, rate_mbps: float | None = None
    ) -> Self:
        received = super().__new__(cls, radio, frame, at_s)
        received.signal_dbm, received.rate_mbps = signal_dbm, rate_mbps
        return received


class FrameDriver(RadioDriver):
    """The base class of drivers whose radios carry frames. A frame may be lost, but must not arrive damaged.

    Attributes:
        max_frame_bytes: The longest frame's length.
        frame_overhead_s: A frame's air time in seconds, besides that of its bytes.
        lead_s: How many seconds before one frame ends the agent hands over the next. That much may still go out
            after `silence`.
        latency_s: The most seconds from `send` to the air on an idle radio, plus the peer's time to wake for the frame.
    """

    max_frame_bytes: int = 2304
    frame_overhead_s: float = 0.0
    lead_s: float = 0.002
    latency_s: float = 0.0

    @abstractmethod
    def send(self, radio: int, frame: bytes) -> None:
        """Send a frame after those already handed over, without blocking. Outside the transmit window, drop it.

        Args:
            radio: The radio's number.
            frame: At most `max_frame_bytes` bytes.
        """

    @abstractmethod
    def receive(self) -> list[Received]:
        """Collect received frames, without blocking.

        Returns:
            The frames heard on the radios' channels since the last call.
        """

    @abstractmethod
    def sockets(self) -> Sequence[zmq.Socket[bytes] | int]:
        """Tell the agent what to wait on. The answer must never change.

        Returns:
            ZeroMQ sockets or file descriptors that become readable when a frame is waiting.
        """

    def rate_mbps(self, channel: int) -> float:
        """Return the radios' top rate. The agent keeps to the planned capacity if that is lower.

        Args:
            channel: The channel's id.

        Returns:
            The rate in Mbit/s, infinite by default.
        """
        return math.inf

    def pace_at_rate(self, radio: int, channel: int, mbps: float) -> tuple[float, float]:
        """Tell the agent how fast to hand over the frames of a cell that has a rate.

        Args:
            radio: The radio's number.
            channel: The channel's id.
            mbps: The cell's rate in Mbit/s.

        Returns:
            The rate in Mbit/s and each frame's overhead in seconds. By default they are `mbps` and `frame_overhead_s`,
            and radios that cannot change their rate keep to `rate_mbps` if that is lower.
        """
        if self.slot_rates_mbps is None:
            mbps = min(mbps, self.rate_mbps(channel))
        return mbps, self.frame_overhead_s

    def late_frames(self) -> Mapping[tuple[str, int], int]:
        """Count the frames that left after their transmit window, or were dropped because they would have.

        Returns:
            The counts since the driver was opened, by peer id and channel id. None are known by default.
        """
        return {}

    def proven_mbps(self, radio: int, channel: int) -> float:
        """Tell how fast a radio that might ignore its rate is known to send. Frames are handed over no faster.

        Args:
            radio: The radio's number.
            channel: The channel's id.

        Returns:
            The rate in Mbit/s. By default it is infinite: the radio is trusted.
        """
        return math.inf

    def slowed_mbps(self) -> Mapping[tuple[int, int], float]:
        """Tell where radios were seen to send more slowly than asked. The agent warns, and announces the true rate.

        `rate_mbps` and `pace_at_rate` must keep to it too. This is called often, and must be quick.

        Returns:
            The true top rates in Mbit/s, by radio number and channel id. None are known by default.
        """
        return {}

    def mute_channels(self) -> Mapping[int, str]:
        """Tell on which channels frames are silently dropped. The agent warns, and no longer offers them.

        This is called often, and must be quick.

        Returns:
            What shows it, by channel id. None are known by default.
        """
        return {}

    def reaches(self, peer: str) -> bool:
        """Tell whether frames could arrive at all. A driver of real radios cannot know, and leaves this alone.

        Args:
            peer: The other node's id.

        Returns:
            False if there is no air between the two, so that the link is unmeasured and not dead.
        """
        return True


DRIVERS = Registry[RadioDriver]("fairmesh.drivers", "radio driver", RadioDriver)
