"""The emulated air, and each node's radios and sensor on it. It knows only what radios did, and never sees a plan."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import NamedTuple, Protocol

from fairmesh.emulation.clocks import NodeClock
from fairmesh.emulation.collisions import CollisionRule, RadioTransmission
from fairmesh.emulation.deliveries import Deliveries
from fairmesh.emulation.random_streams import Seed, random_stream
from fairmesh.emulation.reception import PowerRule, Reception, Shortfall
from fairmesh.emulation.spectrum import SpectrumTruth, merged, spectrum_by_node
from fairmesh.interference.model import InterferenceModel
from fairmesh.model.round_trip import turnaround_us
from fairmesh.model.scenario import Event, Scenario, Sensing
from fairmesh.model.signals import Signal
from fairmesh.results.trace import Trace
from fairmesh_agent.hardware.drivers import RadioDriver
from fairmesh_agent.hardware.sensors import Reading, Sensor


class Carrier(Protocol):
    def __call__(self, a: str, b: str, channel: int, mbit: float, at_s: float, /, *ways: Reception) -> object:
        """Take a link's turn, which could send `mbit` and ended at `at_s`.

        Under summed power, `ways` has the reception at `b` and that at `a`.
        """


class Turn(NamedTuple):
    """What a `Carrier` is given, but for the time."""

    a: str
    b: str
    channel: int
    mbit: float
    ways: Sequence[Reception]


class Fate(NamedTuple):
    lost: str | None
    """Why the frame was lost, or None if it arrived."""
    signal_dbm: float | None = None


def _ignore(*_: object) -> None:
    pass


@dataclass(slots=True, eq=False)
class TransmitWindow(RadioTransmission):
    """The time for which a radio is tuned to its peer and free to send."""

    TWO_WAY = True

    has_carried: bool = False
    carried: tuple[float, Sequence[Reception]] | None = None
    """The megabits and the ways of its turn. Only the end that was judged first has them."""


def _order_of_ending(window: TransmitWindow) -> tuple[int, int, str]:
    """Windows that end together have a fixed order, whichever agent happened to be woken first."""
    return round(window.until_s / window.TOUCH_S), window.radio, window.node


class Medium:
    """A window can be cut short until it ends, so `settle` judges it only once it lies in the past."""

    def __init__(
        self, scenario: Scenario, trace: Trace, carry: Carrier = _ignore, seed: Seed = 0, air: Scenario | None = None
    ) -> None:
        """With `air`, frames arrive as that scenario's signals and links allow. The radios stay those of the first."""
        self._seed = seed
        self.spectrum = spectrum_by_node(scenario, seed)
        self.collisions = 0
        self.on_air_s = self.settled_s = 0.0
        """Summed over all radios."""
        self.longest_exposure_s = 0.0
        self.interference = InterferenceModel(scenario)
        self.deliveries = Deliveries(self._follow(air), seed)
        self.carry = carry
        self.unanswered: Callable[[str, str, int], object] = _ignore
        """Called with the node, peer and channel of each window in which nothing could cross."""
        self._trace = trace
        self._troubled_s = -math.inf
        """The end of the last window that collided, or was exposed to a primary user."""
        self._abilities = {node.id: node.abilities for node in scenario.nodes if node.abilities}
        self._has_costs = any(map(turnaround_us, self._abilities.values()))
        self._costs = cache(self._work_out_costs)
        self._latest: dict[tuple[str, str, int], TransmitWindow] = {}
        self._unsettled: list[TransmitWindow] = []
        self._watchers: list[Callable[[TransmitWindow, float], object]] = []

    def watch(self, watcher: Callable[[TransmitWindow, float], object]) -> None:
        """Call `watcher` with each window that overlapped a primary user, and its exposure in seconds."""
        self._watchers.append(watcher)

    def rearrange(self, scenario: Scenario, now_s: float, move: Event) -> None:
        """Use the nodes' new positions from now on. `spectrum` already allows for every move."""
        self.settle(now_s)
        self.interference = InterferenceModel(scenario)
        self.deliveries.follow(self._follow(self._air and self._air.moved(move)))

    def change_signal(self, a: str, b: str, channel: int | None, dbm: float, now_s: float) -> None:
        """Set the signal between two nodes, both ways, on one channel or on all."""
        self.settle(now_s)
        air = self._air or self.interference.scenario
        kept = [
            one for one in air.signals if {one.sender, one.receiver} != {a, b} or channel not in (None, one.channel)
        ]
        new = [Signal.model_validate({"from": u, "to": v, "dbm": dbm, "channel": channel}) for u, v in ((a, b), (b, a))]
        self.deliveries.follow(self._follow(air.model_copy(update={"signals": (*kept, *new)})))

    def _follow(self, air: Scenario | None) -> InterferenceModel:
        """Judge by this air from now on, or by the scenario for None. Return its model."""
        self._air = air
        model = InterferenceModel(air) if air else self.interference
        self._power = PowerRule(model, self._seed, is_known=air is None) if model.power else None
        self.rule = self._power or CollisionRule(model)
        self._own_mbps = cache(self._work_out_own_mbps)
        return model

    def hears(self, a: str, b: str, channel: int) -> bool:
        return (self._power or self.interference).hears(a, b, channel)

    def rate_mbps(self, window: RadioTransmission) -> float:
        """Return the rate that a radio sends at, or 0 if its peer is out of range."""
        if self._power:
            return window.mbps or self._own_mbps(window.node, window.radio, window.peer, window.channel)
        return self.rule.capacity_mbps(window.node, window.peer, window.channel)

    def fate(self, sent: RadioTransmission) -> Fate:
        """Draw the fate of a frame that `rule` has judged, and that its peer was listening for."""
        link = sent.node, sent.peer, sent.channel
        if not self._power:
            if sent.degraded:  # it was sent at the link's full rate
                return Fate("collision")
            return Fate(None if self.deliveries.arrives(*link) else "lossy link")
        chance, signal_dbm, _ = self._power.reception(sent, sent, sent.start_s)
        if self.deliveries.arrives(*link, chance):
            return Fate(None, signal_dbm)
        alone = self._power.chance_alone(sent)
        odds = {"weak signal": 1 - alone, "collision": alone - chance}
        odds["lossy link"] = chance * (1 - self.deliveries.of(*link))
        return Fate(max(odds, key=odds.__getitem__))

    def tune(self, window: TransmitWindow, now_s: float) -> None:
        """Begin a window, which ends the radio's previous one. Any part of it that has already passed is lost."""
        self.silence(window.node, window.radio, now_s, window.host)
        if window.start_s < now_s:
            window.start_s = now_s
        if self._power and not window.mbps:
            window.mbps = self.rate_mbps(window)
        self._latest[window.node, window.host, window.radio] = window
        self._unsettled.append(window)

    def latest(self, node: str, radio: int) -> TransmitWindow | None:
        """Return the radio's latest window, ignoring any other machine that uses the node's id."""
        return self._latest.get((node, node, radio))

    def silence(self, node: str, radio: int, now_s: float, host: str = "") -> None:
        window = self._latest.get((node, host, radio))
        if window and window.until_s > now_s:
            window.until_s = now_s

    def silence_all(self, now_s: float) -> None:
        for node, host, radio in self._latest:
            self.silence(node, radio, now_s, host)

    def settle(self, now_s: float) -> None:
        """Judge every window that has ended, and carry its traffic."""
        self._judge(now_s)

    def advance(self, now_s: float) -> None:
        """Settle, but the traffic may wait for `catch_up`."""
        self._judge(now_s)

    def catch_up(self) -> None:
        """Carry the traffic of all that has been judged."""

    def carry_uncounted(self) -> float:
        """Carry it, but counting may wait for `catch_up`. Return the delivered megabits that are not counted yet."""
        return 0.0

    def _judge(self, now_s: float) -> list[TransmitWindow]:
        """Return the windows that have ended, in the order of ending."""
        on_air: dict[int, list[TransmitWindow]] = defaultdict(list)
        ended: list[TransmitWindow] = []
        unsettled: list[TransmitWindow] = []
        for window in self._unsettled:
            if window.until_s - window.start_s > window.TOUCH_S:
                (ended if window.until_s <= now_s else unsettled).append(window)
                if window.start_s < now_s:
                    on_air[window.channel].append(window)
        self._unsettled, self.settled_s = unsettled, now_s
        ended.sort(key=_order_of_ending)
        traced = self._trace.wants("radio.active")
        for window in ended:
            others = on_air[window.channel]
            others.remove(window)
            if others:
                for other in self.rule.judge(window, others):
                    self._note_collision(window, other)
                for other in reversed(others):
                    if other.node == window.peer and other.peer == window.node and self._carry_turn(window, other):
                        break
            if self._power and (shortfall := self._power.shortfall(window)):
                self._note_shortfall(window, shortfall)
            if not window.has_carried and window.host == window.node:
                self.unanswered(window.node, window.peer, window.channel)
            self.on_air_s += window.until_s - window.start_s
            if window.channel in self.spectrum[window.node].contested:
                self._note_exposure(window)
            if traced:
                self._trace_window(window)
        return ended

    def _trace_window(self, window: TransmitWindow) -> None:
        radio = {"node": window.node, "radio": window.radio, "peer": window.peer, "channel": window.channel}
        if self._power:
            radio["mbps"] = window.mbps
        self._trace.emit(window.start_s, "radio.active", until=round(window.until_s, 9), **radio)

    def _carry_turn(self, window: TransmitWindow, partner: TransmitWindow) -> bool:
        """Carry traffic for the time in which both ends were tuned, and return whether there was any such time."""
        start_s, until_s = max(window.start_s, partner.start_s), window.until_s
        if partner.start_s >= until_s - window.TOUCH_S:
            return False
        if power := self._power:
            capacity_mbps = min(window.mbps or 0.0, partner.mbps or 0.0)
        else:
            capacity_mbps = self.rule.capacity_mbps(window.node, window.peer, window.channel)
        if capacity_mbps:
            full_rate_s = until_s - start_s
            if degraded := window.degraded + partner.degraded:
                # Each step down in rate costs its share of the time that is spent at or below that step.
                for low_mbps, high_mbps in pairwise([*sorted({mbps for _, _, mbps in degraded}), capacity_mbps]):
                    spans = merged((max(a, start_s), min(b, until_s)) for a, b, mbps in degraded if mbps <= low_mbps)
                    full_rate_s -= sum(b - a for a, b in spans) * ((high_mbps - low_mbps) / capacity_mbps)
            if self._has_costs:
                ends = ((window.node, window.radio), (partner.node, partner.radio))
                turnaround_s, capacity_mbps = self._costs(ends, capacity_mbps)
                full_rate_s -= turnaround_s
            if full_rate_s > window.TOUCH_S:
                window.has_carried = partner.has_carried = True
                ways = [power.reception(end, window, start_s) for end in (window, partner)] if power else ()
                window.carried = full_rate_s * capacity_mbps, ways
                self.carry(window.node, window.peer, window.channel, full_rate_s * capacity_mbps, until_s, *ways)
        return True

    def _work_out_own_mbps(self, node: str, radio: int, peer: str, channel: int) -> float:
        """Return the rate of a radio that is told none: the capacity in a scenario of ranges, or else its slowest."""
        model = self.interference
        if not model.power:
            return model.capacity_mbps(node, peer, channel)
        own = [mbps for one in self._abilities.get(node, ())[radio : radio + 1] for mbps in one.rates_mbps or ()]
        slowest_mbps = min(own or [rate.mbps for rate in model.power.radio.rates])
        return min(slowest_mbps, model.capacity_mbps(node, peer, channel) or math.inf)

    def _work_out_costs(self, ends: tuple[tuple[str, int], ...], capacity_mbps: float) -> tuple[float, float]:
        """Return the seconds that these nodes' radios lose in a turn, and what they carry in the rest."""
        radios = [one for node, number in ends for one in self._abilities.get(node, ())[number : number + 1]]
        carried_mbps = min((one.carried_mbps(capacity_mbps) for one in radios), default=capacity_mbps)
        return turnaround_us(radios) / 1e6, carried_mbps

    def _note_collision(self, window: TransmitWindow, other: TransmitWindow) -> None:
        self.collisions += 1
        self._troubled_s = window.until_s
        start_s, links = max(window.start_s, other.start_s), [[window.node, window.peer], [other.node, other.peer]]
        self._trace.emit(
            start_s, "radio.collision", until=round(window.until_s, 9), channel=window.channel, links=links
        )

    def _note_shortfall(self, window: TransmitWindow, shortfall: Shortfall) -> None:
        self.collisions += 1
        self._troubled_s = window.until_s
        self._trace.emit(
            shortfall.start_s,
            "radio.collision",
            until=round(window.until_s, 9),
            channel=window.channel,
            links=[[window.node, window.peer], *map(list, shortfall.beside)],
            mbps=window.mbps,
            sinr_db=round(shortfall.sinr_db, 3) if shortfall.sinr_db > -math.inf else None,
        )

    def _note_exposure(self, window: TransmitWindow) -> None:
        if exposure_s := self.spectrum[window.node].exposure_s(window.channel, window.start_s, window.until_s):
            self._troubled_s = window.until_s
            self.longest_exposure_s = max(self.longest_exposure_s, exposure_s)
            for watcher in self._watchers:
                watcher(window, exposure_s)


class MediumRadios(RadioDriver):
    slot_rates_mbps = ()

    def __init__(self, medium: Medium, node: str, host: str, clock: NodeClock, true_now_s: Callable[[], float]) -> None:
        self._medium = medium
        self._node = node
        self._host = host
        self._clock = clock
        self._true_now_s = true_now_s

    def activate(self, radio: int, channel: int, peer: str, start_s: float, until_s: float) -> None:
        true_s = self._clock.true_s
        window = TransmitWindow(self._node, radio, channel, peer, true_s(start_s), true_s(until_s), self._host)
        self._medium.tune(window, self._true_now_s())

    def activate_at_rate(
        self, radio: int, channel: int, peer: str, start_s: float, until_s: float, mbps: float
    ) -> None:
        true_s = self._clock.true_s
        window = TransmitWindow(self._node, radio, channel, peer, true_s(start_s), true_s(until_s), self._host)
        window.mbps = mbps
        self._medium.tune(window, self._true_now_s())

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
    """A sensor with misses and false alarms, drawn per channel and period so that all policies see the same."""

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
