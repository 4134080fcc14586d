"""All of a node's radios behind one driver."""

import math
import time
from collections.abc import Callable, Mapping, Sequence

import zmq

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.hardware.drivers import FrameDriver, Received
from fairmesh_agent.hardware.frequencies import Ranges
from fairmesh_agent.hardware.radios.group import Group
from fairmesh_agent.hardware.radios.limits import MAX_RADIOS, Fitted
from fairmesh_agent.protocol.messages import Ability, Band


class RadioBank(FrameDriver):
    """Numbers the drivers' radios in a row, and lets none send but where its limits and `allowed` permit.

    What a driver raises costs only the radio concerned. Whoever opened the drivers closes them.
    """

    def __init__(
        self, fitted: Sequence[Fitted], allowed: Ranges | None, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self.physical = any(one.driver.physical for one in fitted)
        counted = self.physical or len(fitted) != 1 or fitted[0].limits.count or fitted[0].driver.radio_count
        counts = [one.radio_count() for one in fitted] if counted else [MAX_RADIOS]
        if sum(counts) > MAX_RADIOS:
            raise InputError(f"a node has at most {MAX_RADIOS} radios, not {sum(counts)}")
        self.radio_count = sum(counts) if counted else None
        self.abilities: tuple[Ability, ...] | None = None
        """None until the channels are known, and where the scenario decides how many radios there are."""
        self.channels: frozenset[int] = frozenset()
        """Those that some radio in service may use."""
        self.fault: str | None = None
        self.tuners_only = [one.name for one in fitted if not isinstance(one.driver, FrameDriver)]
        """The drivers that carry no frames."""
        self._groups = [Group(one, sum(counts[:n]), counts[n], allowed, clock) for n, one in enumerate(fitted)]
        self._radios = {radio.label: (group, radio) for group in self._groups for radio in group.radios}
        self._carriers = {g: g.fitted.driver for g in self._groups if isinstance(g.fitted.driver, FrameDriver)}
        self._take_frame_figures()

    @property
    def overruns(self) -> int:
        return sum(group.overruns for group in self._groups)

    def fit_to(self, channels: frozenset[int], bands: Mapping[int, Band]) -> frozenset[int]:
        """Silence the radios and set them up for the mesh's channels. Returns those within the limits of any."""
        for group in self._groups:
            group.configure(channels, bands)
        self._take_stock()
        return frozenset().union(*(group.permitted for group in self._groups))

    def expect_guard(self, guard_s: float) -> None:
        """A radio that needs longer than this to retune is not meant to hop."""
        for group in self._groups:
            group.guard_s = guard_s

    def poll(self, now_s: float) -> bool:
        """Notice faults and try failed radios again. Tells whether a radio has gone or come since the last call."""
        for group in self._groups:
            group.poll(now_s)
        if changed := any(group.changed for group in self._groups):
            self._take_stock()
        return changed

    def activate(self, radio: int, channel: int, peer: str, start_s: float, until_s: float) -> None:
        if radio in self._radios:
            group, own = self._radios[radio]
            group.activate(own, channel, peer, start_s, until_s)

    def silence(self, radio: int) -> None:
        if radio in self._radios:
            group, own = self._radios[radio]
            group.silence(own)

    def send(self, radio: int, frame: bytes) -> None:
        if radio not in self._radios:
            return
        group, own = self._radios[radio]
        if own.sending and (driver := self._carriers.get(group)):
            try:
                driver.send(own.number, frame)
            except Exception as error:  # a driver is a plugin
                group.silence(own)
                group.blame(error, own)

    def receive(self) -> list[Received]:
        heard: list[Received] = []
        for group, driver in self._carriers.items():
            try:
                heard += [Received(group.radios[radio].label, frame, at_s) for radio, frame, at_s in driver.receive()]
            except Exception as error:
                group.blame(error)
        return heard

    def sockets(self) -> list[zmq.Socket[bytes] | int]:
        return [socket for driver in self._carriers.values() for socket in driver.sockets()]

    def rate_mbps(self, channel: int) -> float:
        rates_mbps = []
        for group, driver in self._carriers.items():
            if channel in group.channels:
                try:
                    rates_mbps.append(min(driver.rate_mbps(channel), group.fitted.limits.rate_mbps or math.inf))
                except Exception as error:
                    group.blame(error)
        return min(rates_mbps, default=math.inf)

    def _take_stock(self) -> None:
        for group in self._groups:
            group.changed = False
        abilities = tuple(group.ability(radio) for group, radio in self._radios.values())
        self.channels = frozenset().union(*(ability.channels for ability in abilities))
        self.fault = next((f"radio {n} failed: {one.fault}" for n, one in enumerate(abilities) if one.fault), None)
        if self.radio_count is not None:
            self.abilities = abilities
        elif self.fault:  # the controller cannot be told which radio to avoid
            self.channels = frozenset()
        self._take_frame_figures()

    def _take_frame_figures(self) -> None:
        """A link may move between radios, so its frames must suit them all."""
        if drivers := self._carriers.values():
            self.max_frame_bytes = min(driver.max_frame_bytes for driver in drivers)
            self.frame_overhead_s = max(driver.frame_overhead_s for driver in drivers)
            self.lead_s = max(driver.lead_s for driver in drivers)
            self.latency_s = max(driver.latency_s for driver in drivers)
