"""Carries real frames between the emulated nodes' forwarders.

Frames begin and end at exact times, on a timeline that follows the true time. So a frame costs only its airtime,
however coarsely the machine wakes the emulator.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from fairmesh.emulation.clocks import NodeClock, Timeline
from fairmesh.emulation.collisions import RadioTransmission
from fairmesh.emulation.medium import Medium, TransmitWindow
from fairmesh.model.scenario import Radio
from fairmesh_agent.common.settings import AgentSettings
from fairmesh_agent.dataplane.forwarder import Forwarder
from fairmesh_agent.hardware.drivers import FrameDriver, RadioDriver, Received
from fairmesh_agent.protocol.messages import FlowCounters, LinkCounters, Routing

_USUAL_SLOT_S = 0.02
_OUTSIDE_WINDOW = "outside the stretch"
"""A released key of a result's `lost_frames`."""


@dataclass(slots=True, eq=False, kw_only=True)
class _FrameOnAir(RadioTransmission):
    TOUCH_S = 1e-7

    window: TransmitWindow
    frame: bytes


class Air:
    """A shell of the event loop, which must be served after the agents' shells."""

    def __init__(self, medium: Medium, true_now_s: Callable[[], float]) -> None:
        self.medium = medium
        self.timeline = Timeline()
        self.carried_bytes = 0
        """The total size of the frames that arrived."""
        self.lost = Counter[str]()
        """The number of lost frames, by cause."""
        self.lag_s = 0.0
        """The furthest that the timeline has been behind the true time."""
        self.behind_s = 0.0
        """How long the timeline has been more than a slot behind."""
        self._true_now_s = true_now_s
        self._stations: dict[str, Station] = {}
        self._commands: list[Callable[[], object]] = []
        self._on_air = defaultdict[int, list[_FrameOnAir]](list)

    def attach(
        self,
        node: str,
        radios: RadioDriver,
        clock: NodeClock,
        deliver: Callable[[bytes], None],
        to_gateway: Callable[[int, bytes], None],
        settings: AgentSettings | None = None,
    ) -> "Station":
        model = self.medium.interference
        transceivers = _Transceivers(self, model.scenario.nodes[model.index[node]].abilities or ())
        forwarder = Forwarder(transceivers, deliver, to_gateway, settings)
        self._stations[node] = Station(self, node, radios, clock, forwarder, transceivers)
        return self._stations[node]

    def detach(self, node: str) -> None:
        self._stations.pop(node, None)

    def sockets(self) -> list[int]:
        return []

    def wait_s(self) -> float:
        return 0.0 if self._commands else self.timeline.next_due_s() - self._true_now_s()

    def on_readable(self) -> None:
        pass

    def on_deadline(self) -> None:
        self.catch_up()
        # Run them together, or the first agent would send to a peer that is not yet tuned.
        commands, self._commands = self._commands, []
        for command in commands:
            command()

    def catch_up(self) -> None:
        now_s = self._true_now_s()
        lag_s = now_s - self.timeline.next_due_s()
        self.lag_s = max(self.lag_s, lag_s)
        self.behind_s += max(0.0, lag_s - _USUAL_SLOT_S)
        self.timeline.run_until(now_s)

    def defer(self, command: Callable[[], object]) -> None:
        """Run the command once all earlier frames have been handled."""
        self._commands.append(command)

    def transmit(self, window: TransmitWindow, frame: bytes, start_s: float, overhead_s: float = 0.0) -> float:
        """Put a frame on the air, and return the time at which it ends."""
        mbps = self.medium.rate_mbps(window)
        if not mbps:
            self.lost["out of range"] += 1
            return start_s
        if start_s < window.start_s - _FrameOnAir.TOUCH_S or start_s >= window.until_s:
            self._lose_late(window)
            return start_s
        until_s = start_s + overhead_s + len(frame) * 8 / (mbps * 1e6)
        place = (window.node, window.radio, window.channel, window.peer)
        sent = _FrameOnAir(*place, start_s, until_s, window=window, frame=frame, mbps=mbps)
        self._on_air[sent.channel].append(sent)
        self.timeline.at(until_s, self._receive, sent)
        return until_s

    def _receive(self, sent: _FrameOnAir) -> None:
        others = self._on_air[sent.channel]
        others.remove(sent)
        self.medium.rule.judge(sent, others)
        peer = self._stations.get(sent.peer)
        radio = peer.radio_on(sent.channel, sent.node, sent.start_s) if peer else None
        if sent.until_s > sent.window.until_s + sent.TOUCH_S:
            self._lose_late(sent.window)
        elif peer is None or radio is None:
            self.lost["off channel"] += 1
        elif (fate := self.medium.fate(sent)).lost:
            self.lost[fate.lost] += 1
        else:
            self.carried_bytes += len(sent.frame)
            peer.from_radio(radio, sent.frame, sent.mbps, fate.signal_dbm)

    def _lose_late(self, window: TransmitWindow) -> None:
        self.lost[_OUTSIDE_WINDOW] += 1
        if station := self._stations.get(window.node):
            station.late[window.peer, window.channel] += 1


@dataclass(slots=True)
class _TunedRadio:
    window: TransmitWindow
    tuned_s: float
    """When the radio began to listen on this channel."""
    busy_until_s: float


class _Transceivers(FrameDriver):
    """The forwarder's driver. It only sends: `Station` tunes the radios and delivers what they receive.

    Like an agent's bank of radios, it has the latency, overhead and frame size of the worst of them.
    """

    max_frame_bytes = 2**15
    lead_s = 0.0
    slot_rates_mbps = ()

    def __init__(self, air: Air, abilities: Sequence[Radio]) -> None:
        self.radios: dict[int, _TunedRadio] = {}
        self.late = Counter[tuple[str, int]]()
        for radio in abilities:
            self.latency_s = max(self.latency_s, radio.latency_us / 1e6)
            self.frame_overhead_s = max(self.frame_overhead_s, radio.frame_overhead_us / 1e6)
            self.max_frame_bytes = min(self.max_frame_bytes, radio.max_frame_bytes or self.max_frame_bytes)
        self._air, self._abilities = air, abilities

    def activate(self, radio: int, channel: int, peer: str, start_s: float, until_s: float) -> None:
        pass

    def pace_at_rate(self, radio: int, channel: int, mbps: float) -> tuple[float, float]:
        return mbps, self._overhead_s(radio, mbps)

    def _overhead_s(self, radio: int, mbps: float | None) -> float:
        if mbps and radio < len(self._abilities) and self._abilities[radio].overheads_us:
            return self._abilities[radio].overhead_us_at(mbps) / 1e6
        return self.frame_overhead_s

    def silence(self, radio: int) -> None:
        pass

    def send(self, radio: int, frame: bytes) -> None:
        if tuned := self.radios.get(radio):
            start_s = max(self._air.timeline.now_s + self.latency_s, tuned.busy_until_s)
            overhead_s = self._overhead_s(radio, tuned.window.mbps)
            tuned.busy_until_s = self._air.transmit(tuned.window, frame, start_s, overhead_s)

    def receive(self) -> list[Received]:
        return []

    def sockets(self) -> list[int]:
        return []

    def late_frames(self) -> Counter[tuple[str, int]]:
        return self.late


class Station(RadioDriver):
    """One node's radios and forwarder, which its agent uses as its driver."""

    def __init__(
        self,
        air: Air,
        node: str,
        radios: RadioDriver,
        clock: NodeClock,
        forwarder: Forwarder,
        transceivers: _Transceivers,
    ) -> None:
        self.forwarder = forwarder
        self._transceivers = transceivers
        self.late = transceivers.late
        self.routing: Callable[[], Routing | None] = lambda: None
        self._air, self._timeline = air, air.timeline
        self._node = node
        self._radios = radios
        self._clock = clock
        self._wake_s = math.inf

    def activate(self, radio: int, channel: int, peer: str, start_s: float, until_s: float) -> None:
        self.activate_at_rate(radio, channel, peer, start_s, until_s, None)

    def activate_at_rate(
        self, radio: int, channel: int, peer: str, start_s: float, until_s: float, mbps: float | None
    ) -> None:
        def tune(driver: RadioDriver) -> None:
            if mbps is None:
                driver.activate(radio, channel, peer, start_s, until_s)
            else:
                driver.activate_at_rate(radio, channel, peer, start_s, until_s, mbps)

        tune(self._radios)
        # An injected fault can make the medium's window differ from the one asked for.
        window = self._air.medium.latest(self._node, radio)

        def begin() -> None:
            now_s, radios = self._timeline.now_s, self._transceivers.radios
            if window:
                last = radios.get(radio)
                tuned_s = last.tuned_s if last and last.window.channel == window.channel else now_s
                radios[radio] = _TunedRadio(window, tuned_s, now_s)
            tune(self.forwarder)
            self._now_s()
            self._schedule_wake()

        self._air.defer(begin)

    def silence(self, radio: int) -> None:
        self._radios.silence(radio)
        self._air.defer(lambda: self.forwarder.silence(radio))

    def from_host(self, *packets: bytes) -> None:
        self._air.catch_up()
        now_s = self._now_s()
        for packet in packets:
            self.forwarder.from_host(packet, now_s)
        self._schedule_wake()

    def from_backbone(self, datagram: bytes) -> None:
        self.forwarder.from_backbone(datagram, self._now_s())
        self._schedule_wake()

    def from_radio(
        self, radio: int, frame: bytes, rate_mbps: float | None = None, signal_dbm: float | None = None
    ) -> None:
        self.forwarder.from_radio(radio, frame, self._now_s(), signal_dbm, rate_mbps)
        self._schedule_wake()

    def counters(self) -> tuple[Iterable[LinkCounters], Iterable[FlowCounters]] | None:
        self._air.catch_up()  # or a late emulator would count a slot's frames at one end only
        self._now_s()  # a node that has lost all its cells gets no other call
        return self.forwarder.counters()

    def radio_on(self, channel: int, sender: str, since_s: float) -> int | None:
        """Return a radio that has listened on the channel since `since_s`, preferring the sender's partner."""
        listening = [
            (tuned.window.peer == sender, tuned.window.until_s, number)
            for number, tuned in self._transceivers.radios.items()
            if tuned.window.channel == channel and tuned.tuned_s <= since_s
        ]
        return max(listening)[-1] if listening else None

    def _now_s(self) -> float:
        """Update the forwarder's routing, and return the node's local time."""
        now_s = self._clock.local_s(self._timeline.now_s)
        self.forwarder.route_by(self.routing(), now_s)
        return now_s

    def _schedule_wake(self) -> None:
        due_s = self.forwarder.next_deadline_s
        if due_s < self._wake_s:
            self._wake_s = due_s
            self._timeline.at(self._clock.true_s(due_s), self._wake, due_s)

    def _wake(self, due_s: float) -> None:
        if due_s == self._wake_s:
            self._wake_s = math.inf
            self.forwarder.tick(max(due_s, self._now_s()))
            self._schedule_wake()
