"""Radio drivers: the code that turns an agent's few commands into a device's."""

from abc import ABC, abstractmethod

from fairmesh_agent.plugins import Registry


class RadioDriver(ABC):
    """Works all the radios of one node. Times are seconds on the node's monotonic clock."""

    @abstractmethod
    def activate(self, radio: int, channel: int, peer: str, start_s: float, until_s: float) -> None:
        """Tune `radio` to `channel` now, and let it talk to `peer` from `start_s` to `until_s`.

        The driver ends the stretch by itself, so an agent that wakes late cannot overrun its slot.
        """

    @abstractmethod
    def silence(self, radio: int) -> None:
        """End the radio's stretch at once, or cancel it if it has not begun."""

    def close(self) -> None:  # noqa: B027 - most drivers hold nothing
        """Give back what the driver took. Its radios are already silent."""


DRIVERS = Registry[RadioDriver]("fairmesh.drivers", "radio driver", RadioDriver)
