"""Frames on the air. Like the medium, it knows only what radios do, and never sees a plan.

Frames begin and end at exact times, on a timeline that follows the true time. So a frame costs its air time and no
more, however coarsely the machine wakes the emulator, and `lag_s` says how far behind that timeline has been.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass

from fairmesh.emulation.clocks import NodeClock, Timeline
from fairmesh.emulation.medium import Medium, TransmitWindow
from fairmesh_agent.common.settings import AgentSettings
from fairmesh_agent.dataplane.forwarder import Forwarder
from fairmesh_agent.hardware.drivers import FrameDriver, RadioDriver, Received
from fairmesh_agent.protocol.messages import Routing

_ROUNDING_S = 1e-7
_BEHIND_S = 0.02
"""A usual slot."""


@dataclass(slots=True, eq=False)
class _Transmission:
    stretch: TransmitWindow
    frame: bytes
    start_s: float
    end_s: float
    overlapped_by: list[str]
    """The nodes that sent on the channel meanwhile."""


class Air:
    """A shell, to be served after those of the agents."""

    def __init__(self, medium: Medium, true_now_s: Callable[[], float]) -> None:
        self.medium = medium
        self.timeline = Timeline()
        self.carried_bytes = 0
        """Of the frames that arrived."""
        self.lost = Counter[str]()
        """Frames, by cause."""
        self.lag_s = 0.0
        """The furthest that it has been behind."""
        self.behind_s = 0.0
        """For how long it has been more than a slot behind."""
        self._true_now_s = true_now_s
        self._stations: dict[str, Station] = {}
        self._commands: list[Callable[[], object]] = []
        self._on_air = defaultdict[int, list[_Transmission]](list)

    def attach(
        self,
        node: str,
        radios: RadioDriver,
        clock: NodeClock,
        deliver: Callable[[bytes], None],
        to_gateway: Callable[[int, bytes], None],
        settings: AgentSettings | None = None,
    ) -> "Station":
        """`radios` tune the node's radios in the medium."""
        self._stations[node] = Station(self, node, radios, clock, deliver, to_gateway, settings)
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
        # All at one time, or the first agent to be served would send to a peer that has not yet been tuned.
        commands, self._commands = self._commands, []
        for command in commands:
            command()

    def catch_up(self) -> None:
        now_s = self._true_now_s()
        lag_s = now_s - self.timeline.next_due_s()
        self.lag_s = max(self.lag_s, lag_s)
        self.behind_s += max(0.0, lag_s - _BEHIND_S)
        self.timeline.run_until(now_s)

    def defer(self, command: Callable[[], object]) -> None:
        """Until the frames that belong before it have been dealt with."""
        self._commands.append(command)

    def transmit(self, stretch: TransmitWindow, frame: bytes, start_s: float) -> float:
        """Returns when the frame ends."""
        mbps = self.medium.interference.capacity_mbps(stretch.node, stretch.peer, stretch.channel)
        if not mbps:
            self.lost["out of range"] += 1
            return start_s
        sent = _Transmission(stretch, frame, start_s, start_s + len(frame) * 8 / (mbps * 1e6), [])
        if start_s < stretch.start_s - _ROUNDING_S or start_s >= stretch.until_s:
            self.lost["outside the stretch"] += 1
            return start_s
        on_air = self._on_air[stretch.channel]
        for other in on_air:
            if other.start_s < sent.end_s - _ROUNDING_S and start_s < other.end_s - _ROUNDING_S:
                other.overlapped_by.append(stretch.node)
                sent.overlapped_by.append(other.stretch.node)
        on_air.append(sent)
        self.timeline.at(sent.end_s, self._land, sent)
        return sent.end_s

    def _land(self, sent: _Transmission) -> None:
        stretch = sent.stretch
        self._on_air[stretch.channel].remove(sent)
        peer, hears = self._stations.get(stretch.peer), self.medium.interference.hears
        radio = peer.radio_on(stretch.channel, stretch.node, sent.start_s) if peer else None
        if sent.end_s > stretch.until_s + _ROUNDING_S:
            self.lost["outside the stretch"] += 1
        elif peer is None or radio is None:
            self.lost["off channel"] += 1
        elif any(hears(stretch.peer, other, stretch.channel) for other in sent.overlapped_by):
            self.lost["collision"] += 1
        else:
            self.carried_bytes += len(sent.frame)
            peer.from_radio(radio, sent.frame)


@dataclass(slots=True)
class _Radio:
    stretch: TransmitWindow
    tuned_s: float
    """It listens from then on, until it is tuned to another channel."""
    busy_until_s: float


class _Transceivers(FrameDriver):
    """What an emulated node's forwarder works. `Station` has tuned them, and pushes in what they hear."""

    max_frame_bytes = 2**15
    lead_s = 0.0

    def __init__(self, air: Air) -> None:
        self.radios: dict[int, _Radio] = {}
        self._air = air

    def activate(self, radio: int, channel: int, peer: str, start_s: float, until_s: float) -> None:
        pass

    def silence(self, radio: int) -> None:
        pass

    def send(self, radio: int, frame: bytes) -> None:
        if own := self.radios.get(radio):
            own.busy_until_s = self._air.transmit(own.stretch, frame, max(self._air.timeline.now_s, own.busy_until_s))

    def receive(self) -> list[Received]:
        return []

    def sockets(self) -> list[int]:
        return []


class Station(RadioDriver):
    """One node's radios and its forwarder. It is the driver that the node's agent is given."""

    def __init__(
        self,
        air: Air,
        node: str,
        radios: RadioDriver,
        clock: NodeClock,
        deliver: Callable[[bytes], None],
        to_gateway: Callable[[int, bytes], None],
        settings: AgentSettings | None,
    ) -> None:
        self._transceivers = _Transceivers(air)
        self.forwarder = Forwarder(self._transceivers, deliver, to_gateway, settings)
        self.routing: Callable[[], Routing | None] = lambda: None
        self._air, self._timeline = air, air.timeline
        self._node = node
        self._radios = radios
        self._clock = clock
        self._wake_s = math.inf

    def activate(self, radio: int, channel: int, peer: str, start_s: float, until_s: float) -> None:
        self._radios.activate(radio, channel, peer, start_s, until_s)
        # As the medium has it, which differs if the radios have been fitted with a fault.
        stretch = self._air.medium.latest(self._node, radio)

        def begin() -> None:
            now_s, radios = self._timeline.now_s, self._transceivers.radios
            if stretch:
                last = radios.get(radio)
                stays = last and last.stretch.channel == stretch.channel
                radios[radio] = _Radio(stretch, last.tuned_s if last and stays else now_s, now_s)
            self.forwarder.activate(radio, channel, peer, start_s, until_s)
            self._now_s()
            self._arm()

        self._air.defer(begin)

    def silence(self, radio: int) -> None:
        self._radios.silence(radio)
        self._air.defer(lambda: self.forwarder.silence(radio))

    def from_host(self, *packets: bytes) -> None:
        self._air.catch_up()
        now_s = self._now_s()
        for packet in packets:
            self.forwarder.from_host(packet, now_s)
        self._arm()

    def from_backbone(self, datagram: bytes) -> None:
        self.forwarder.from_backbone(datagram, self._now_s())
        self._arm()

    def from_radio(self, radio: int, frame: bytes) -> None:
        self.forwarder.from_radio(radio, frame, self._now_s())
        self._arm()

    def radio_on(self, channel: int, sender: str, since_s: float) -> int | None:
        """A radio that has been listening on the channel since then; if there are several, the sender's partner."""
        listening = [
            (own.stretch.peer == sender, own.stretch.until_s, number)
            for number, own in self._transceivers.radios.items()
            if own.stretch.channel == channel and own.tuned_s <= since_s
        ]
        return max(listening)[-1] if listening else None

    def _now_s(self) -> float:
        """The node's time. Brings the routing up to date too."""
        now_s = self._clock.local_s(self._timeline.now_s)
        self.forwarder.route_by(self.routing(), now_s)
        return now_s

    def _arm(self) -> None:
        due_s = self.forwarder.next_deadline_s
        if due_s < self._wake_s:
            self._wake_s = due_s
            self._timeline.at(self._clock.true_s(due_s), self._wake, due_s)

    def _wake(self, due_s: float) -> None:
        if due_s == self._wake_s:
            self._wake_s = math.inf
            self.forwarder.tick(max(due_s, self._now_s()))
            self._arm()
