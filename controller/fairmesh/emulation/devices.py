"""The radios and the sensor of an emulated node. They turn the node's time into true time."""

from collections.abc import Callable

from fairmesh.emulation.clocks import NodeClock
from fairmesh.emulation.draws import Seed, random_stream
from fairmesh.emulation.medium import Medium, TransmitWindow
from fairmesh.emulation.spectrum import SpectrumTruth
from fairmesh.model.scenario import Sensing
from fairmesh_agent.hardware.drivers import RadioDriver
from fairmesh_agent.hardware.sensors import Reading, Sensor


class MediumRadios(RadioDriver):
    def __init__(self, medium: Medium, node: str, host: str, clock: NodeClock, true_now_s: Callable[[], float]) -> None:
        self._medium = medium
        self._node = node
        self._host = host
        self._clock = clock
        self._true_now_s = true_now_s

    def activate(self, radio: int, channel: int, peer: str, start_s: float, until_s: float) -> None:
        true_s = self._clock.true_s
        stretch = TransmitWindow(self._node, radio, channel, peer, true_s(start_s), true_s(until_s), self._host)
        self._medium.tune(stretch, self._true_now_s())

    def silence(self, radio: int) -> None:
        self._medium.silence(self._node, radio, self._true_now_s(), self._host)


class MediumSensor(Sensor):
    """A perfect sensor. Any exposure comes from the time between the agent's readings."""

    def __init__(self, spectrum: SpectrumTruth, true_now_s: Callable[[], float]) -> None:
        self._spectrum = spectrum
        self._true_now_s = true_now_s
        self._free = self._channels = self._found = frozenset[int]()

    def read(self, channels: frozenset[int], now_s: float) -> Reading:
        free = self._spectrum.free(self._true_now_s())
        # Returning the same object saves the agent a comparison.
        if free is not self._free or channels is not self._channels:
            self._free, self._channels, self._found = free, channels, free & channels
        return Reading(self._found, now_s)


class ErringSensor(MediumSensor):
    """A sensor with misses and false alarms, drawn per channel and period so that all policies meet the same."""

    def __init__(
        self, spectrum: SpectrumTruth, true_now_s: Callable[[], float], errors: Sensing, seed: Seed, node: str
    ) -> None:
        super().__init__(spectrum, true_now_s)
        self._errors = errors
        self._streams = {channel: random_stream(seed, "sensing", node, str(channel)) for channel in spectrum.allowed}
        self._periods = 0
        self._missed = self._alarmed = frozenset[int]()

    def read(self, channels: frozenset[int], now_s: float) -> Reading:
        true_s = self._true_now_s()
        while self._periods * self._errors.period_s <= true_s:
            self._periods += 1
            draws = {channel: stream.random() for channel, stream in self._streams.items()}
            self._missed = frozenset(channel for channel, draw in draws.items() if draw < self._errors.miss)
            self._alarmed = frozenset(c for c, draw in draws.items() if 1 - draw <= self._errors.false_alarm)
        free = self._spectrum.free(true_s)
        return Reading(((free - self._alarmed) | (self._missed - free)) & channels, now_s)
