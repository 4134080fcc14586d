"""Puts a node's radios behind one driver, each under its own driver's supervisor."""

import math
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import structlog
import zmq

from fairmesh_agent.common.errors import InputError
from fairmesh_agent.hardware.drivers import FrameDriver, Received
from fairmesh_agent.hardware.drivers.emulated import EmulatedDriver
from fairmesh_agent.hardware.frequencies import Ranges
from fairmesh_agent.hardware.limits import OpenDriver
from fairmesh_agent.hardware.supervisor import DriverSupervisor
from fairmesh_agent.protocol.messages import Ability, Band

MAX_RADIOS = 64


def announced_costs(latency_s: float, overhead_s: float, max_frame_bytes: float) -> tuple[int, int, int]:
    """Return an `Ability`'s three costs of frames. An ideal radio's are all 0, so plans make no allowance for it."""
    latency_us, overhead_us = round(latency_s * 1e6), round(overhead_s * 1e6)
    return latency_us, overhead_us, int(max_frame_bytes) if latency_us or overhead_us else 0


def _measured(value: float | None, low: float, high: float) -> float | None:
    """A figure outside the protocol's bounds would make the controller refuse the whole report."""
    return float(value) if value is not None and low <= value <= high else None


class RadioBank(FrameDriver):
    """Numbers all drivers' radios consecutively, and lets each send only within its limits and `allowed`.

    A driver's exception affects only the radio concerned. The caller closes the drivers.
    """

    def __init__(
        self, opened: Sequence[OpenDriver], allowed: Ranges | None, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self.physical = any(one.driver.physical for one in opened)
        counted = self.physical or len(opened) != 1 or opened[0].limits.count or opened[0].driver.radio_count
        counts = [one.radio_count() for one in opened] if counted else [MAX_RADIOS]
        if sum(counts) > MAX_RADIOS:
            raise InputError(f"a node has at most {MAX_RADIOS} radios, not {sum(counts)}")
        self.radio_count = sum(counts) if counted else None
        self.abilities: tuple[Ability, ...] | None = None
        """Each radio's ability. None until the channels are known, or if the scenario sets the number of radios."""
        self.channels: frozenset[int] = frozenset()
        """The channels that at least one working radio may use."""
        self.fault: str | None = None
        self.tuners_only = [one.name for one in opened if not isinstance(one.driver, FrameDriver)]
        """The drivers that carry no frames."""
        self._supervisors = [
            DriverSupervisor(one, sum(counts[:n]), counts[n], allowed, clock) for n, one in enumerate(opened)
        ]
        self._radios = {radio.label: (s, radio) for s in self._supervisors for radio in s.radios}
        self._senders = {s: s.opened.driver for s in self._supervisors if isinstance(s.opened.driver, FrameDriver)}
        self._overrun_frames = Counter[tuple[str, int]]()
        self._update_frame_limits()
        if not counted and (self.latency_s or self.frame_overhead_s):
            reason = "plans will leave out the radios' latency and overhead; give the profile's radios a count"
            structlog.get_logger().warning("radio.costs_not_announced", reason=reason)

    @property
    def overruns(self) -> int:
        return sum(supervisor.overruns for supervisor in self._supervisors)

    def set_channels(self, channels: frozenset[int], bands: Mapping[int, Band]) -> frozenset[int]:
        """Silence the radios and configure them. Return the channels that are within any radio's limits."""
        for supervisor in self._supervisors:
            supervisor.configure(channels, bands)
        self._update_abilities()
        return frozenset().union(*(supervisor.permitted for supervisor in self._supervisors))

    def join(self, mesh: int) -> None:
        """Put emulated radios into the air of the mesh with this number."""
        for driver in self._senders.values():
            if isinstance(driver, EmulatedDriver):
                driver.join(mesh)

    def expect_guard(self, guard_s: float) -> None:
        """A radio that takes longer than `guard_s` to retune is not expected to hop."""
        for supervisor in self._supervisors:
            supervisor.guard_s = guard_s

    def poll(self, now_s: float) -> bool:
        """Check for faults and retry failed radios. Return whether their abilities changed since the last call."""
        for supervisor in self._supervisors:
            supervisor.poll(now_s)
        if changed := any(supervisor.changed for supervisor in self._supervisors):
            self._update_abilities()
        return changed

    def activate(self, radio: int, channel: int, peer: str, start_s: float, until_s: float) -> None:
        self.activate_at_rate(radio, channel, peer, start_s, until_s, None)

    def activate_at_rate(
        self, radio: int, channel: int, peer: str, start_s: float, until_s: float, mbps: float | None
    ) -> None:
        if radio in self._radios:
            supervisor, state = self._radios[radio]
            supervisor.activate(state, channel, peer, start_s, until_s, mbps)

    def silence(self, radio: int) -> None:
        if radio in self._radios:
            supervisor, state = self._radios[radio]
            supervisor.silence(state)

    def send(self, radio: int, frame: bytes) -> None:
        if radio not in self._radios:
            return
        supervisor, state = self._radios[radio]
        if state.sending and (driver := self._senders.get(supervisor)):
            try:
                driver.send(state.number, frame)
            except Exception as error:  # a driver is a plugin
                supervisor.silence(state)
                supervisor.blame(error, state)
        elif state.overran and state.channel is not None:
            self._overrun_frames[state.peer, state.channel] += 1

    def receive(self) -> list[Received]:
        heard: list[Received] = []
        for supervisor, driver in self._senders.items():
            try:
                for received in driver.receive():
                    number, frame, at_s = received  # a plain tuple will do
                    signal_dbm = _measured(getattr(received, "signal_dbm", None), -200, 100)
                    rate_mbps = _measured(getattr(received, "rate_mbps", None), 0, 1e6)
                    heard.append(Received(supervisor.radios[number].label, frame, at_s, signal_dbm, rate_mbps))
            except Exception as error:
                supervisor.blame(error)
        return heard

    def sockets(self) -> list[zmq.Socket[bytes] | int]:
        return [socket for driver in self._senders.values() for socket in driver.sockets()]

    def rate_mbps(self, channel: int) -> float:
        return min((one.top_mbps(channel) for one in self._senders if channel in one.channels), default=math.inf)

    def pace_at_rate(self, radio: int, channel: int, mbps: float) -> tuple[float, float]:
        if radio not in self._radios:
            return 0.0, 0.0
        supervisor, state = self._radios[radio]
        return supervisor.pace(state, channel, mbps)

    def proven_mbps(self, radio: int, channel: int) -> float:
        if radio in self._radios:
            supervisor, state = self._radios[radio]
            try:
                if driver := self._senders.get(supervisor):
                    return float(driver.proven_mbps(state.number, channel))
            except Exception as error:
                supervisor.blame(error, state)
        return math.inf

    def late_frames(self) -> Counter[tuple[str, int]]:
        late = self._overrun_frames.copy()
        for supervisor, driver in self._senders.items():
            try:
                late += Counter({link: int(count) for link, count in driver.late_frames().items()})
            except Exception as error:
                supervisor.blame(error)
        return late

    def reaches(self, peer: str) -> bool:
        for supervisor, driver in self._senders.items():
            try:
                if driver.reaches(peer):
                    return True
            except Exception as error:
                supervisor.blame(error)
        return False

    def _update_abilities(self) -> None:
        for supervisor in self._supervisors:
            supervisor.changed = False
        self._update_frame_limits()
        costs = announced_costs(self.latency_s, self.frame_overhead_s, self.max_frame_bytes)
        abilities = tuple(supervisor.ability(radio, costs) for supervisor, radio in self._radios.values())
        self.channels = frozenset().union(*(ability.channels for ability in abilities))
        self.fault = next((f"radio {n} failed: {one.fault}" for n, one in enumerate(abilities) if one.fault), None)
        if self.radio_count is not None:
            self.abilities = abilities
            return
        self.slot_rates_mbps = abilities[0].rates_mbps
        if self.fault:  # the controller cannot be told which radio to avoid
            self.channels = frozenset()

    def _update_frame_limits(self) -> None:
        """A link may move between radios, so its frames must suit them all."""
        if drivers := self._senders.values():
            self.max_frame_bytes = min(driver.max_frame_bytes for driver in drivers)
            self.frame_overhead_s = max(driver.frame_overhead_s for driver in drivers)
            self.lead_s = max(driver.lead_s for driver in drivers)
            self.latency_s = max(driver.latency_s for driver in drivers)
