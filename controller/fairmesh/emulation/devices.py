"""The radios and the sensor of an emulated node. They turn the node's time into true time."""

from collections.abc import Callable

from fairmesh.emulation.clocks import NodeClock
from fairmesh.emulation.medium import Medium, Stretch
from fairmesh.emulation.spectrum import Spectrum
from fairmesh_agent.drivers import RadioDriver
from fairmesh_agent.sensors import Reading, Sensor


class MediumRadios(RadioDriver):
    def __init__(self, medium: Medium, node: str, host: str, clock: NodeClock, true_now_s: Callable[[], float]) -> None:
        self._medium = medium
        self._node = node
        self._host = host
        self._clock = clock
        self._true_now_s = true_now_s

    def activate(self, radio: int, channel: int, peer: str, start_s: float, until_s: float) -> None:
        true_s = self._clock.true_s
        stretch = Stretch(self._node, radio, channel, peer, true_s(start_s), true_s(until_s), self._host)
        self._medium.tune(stretch, self._true_now_s())

    def silence(self, radio: int) -> None:
        self._medium.silence(self._node, radio, self._true_now_s(), self._host)


class MediumSensor(Sensor):
    """Never wrong and never stale: exposure comes only from how seldom the agent asks."""

    def __init__(self, spectrum: Spectrum, true_now_s: Callable[[], float]) -> None:
        self._spectrum = spectrum
        self._true_now_s = true_now_s

    def read(self, channels: frozenset[int], now_s: float) -> Reading:
        free = self._spectrum.free(self._true_now_s())
        return Reading(free if free <= channels else free & channels, now_s)
