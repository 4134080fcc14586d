"""The air. It knows only what radios did, in true time, and never sees a plan."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter

from fairmesh.emulation.draws import Seed, Span
from fairmesh.emulation.spectrum import merged, spectrum_by_node
from fairmesh.interference.model import InterferenceModel
from fairmesh.model.scenario import Scenario
from fairmesh.results.trace import Trace

TOUCH_S = 1e-9
"""Overlaps this short are rounding errors between stretches that only touch."""

Carrier = Callable[[str, str, float, float], object]
"""Told of each turn of a link: its two ends, the megabits that it could carry, and when it ended."""


@dataclass(slots=True, eq=False)
class TransmitWindow:
    """One radio, tuned and free to send."""

    node: str
    radio: int
    channel: int
    peer: str
    start_s: float
    until_s: float
    host: str = ""
    """Tells apart the radios of two machines that go by one node's id."""
    jammed: tuple[Span, ...] = ()


@dataclass(slots=True, frozen=True)
class _Reach:
    """A link on a channel. Sets of nodes are bit sets."""

    capacity_mbps: float
    ends: int
    heard_by: int


class Medium:
    """A stretch can be cut until it ends, so it is judged only by `settle`, once it lies in the past."""

    def __init__(self, scenario: Scenario, trace: Trace, carry: Carrier, seed: Seed = 0) -> None:
        self.spectrum = spectrum_by_node(scenario, seed)
        self.collisions = 0
        self.on_air_s = 0.0
        """Summed over all radios."""
        self.longest_exposure_s = 0.0
        self.interference = InterferenceModel(scenario)
        self._trace = trace
        self._carry = carry
        self._latest: dict[tuple[str, str, int], TransmitWindow] = {}
        self._unsettled: list[TransmitWindow] = []
        self._reaches: dict[tuple[str, str, int], _Reach] = {}
        self._watchers: list[Callable[[TransmitWindow, float], object]] = []

    def watch(self, watcher: Callable[[TransmitWindow, float], object]) -> None:
        """Show `watcher` each stretch that overlapped a primary user, with its exposure in seconds."""
        self._watchers.append(watcher)

    def rearrange(self, scenario: Scenario, now_s: float) -> None:
        """Nodes have moved. The spectrum has known of it from the start."""
        self.settle(now_s)
        self.interference, self._reaches = InterferenceModel(scenario), {}

    def tune(self, stretch: TransmitWindow, now_s: float) -> None:
        """Retuning ends what the radio was doing, and the part of the stretch that has passed is lost."""
        radio = (stretch.node, stretch.host, stretch.radio)
        if (last := self._latest.get(radio)) and last.until_s > now_s:
            last.until_s = now_s
        if stretch.start_s < now_s:
            stretch.start_s = now_s
        self._latest[radio] = stretch
        self._unsettled.append(stretch)

    def latest(self, node: str, radio: int) -> TransmitWindow | None:
        """What the node's own machine last had the radio do."""
        return self._latest.get((node, node, radio))

    def silence(self, node: str, radio: int, now_s: float, host: str = "") -> None:
        stretch = self._latest.get((node, host, radio))
        if stretch and stretch.until_s > now_s:
            stretch.until_s = now_s

    def silence_all(self, now_s: float) -> None:
        for node, host, radio in self._latest:
            self.silence(node, radio, now_s, host)

    def settle(self, now_s: float) -> None:
        """Judge every stretch that has ended, in the order of ending."""
        on_air: dict[int, dict[TransmitWindow, _Reach]] = defaultdict(dict)
        ended: list[TransmitWindow] = []
        unsettled: list[TransmitWindow] = []
        reaches = self._reaches
        for stretch in self._unsettled:
            if stretch.until_s - stretch.start_s > TOUCH_S:
                (ended if stretch.until_s <= now_s else unsettled).append(stretch)
                if stretch.start_s < now_s:
                    key = (stretch.node, stretch.peer, stretch.channel)
                    on_air[stretch.channel][stretch] = reaches.get(key) or self._find_reach(key)
        self._unsettled = unsettled
        ended.sort(key=attrgetter("until_s"))
        traced = self._trace.wants("radio.active")
        for stretch in ended:
            others = on_air[stretch.channel]
            reach = others.pop(stretch)
            if others:
                self._judge(stretch, reach, others)
            self.on_air_s += stretch.until_s - stretch.start_s
            if stretch.channel in self.spectrum[stretch.node].contested:
                self._note_exposure(stretch)
            if traced:
                self._record(stretch)

    def _judge(self, stretch: TransmitWindow, reach: _Reach, others: dict[TransmitWindow, _Reach]) -> None:
        """All `others` end later, so each two stretches meet here once."""
        partner = None
        for other, other_reach in others.items():
            if reach.heard_by & other_reach.ends and other.start_s < stretch.until_s - TOUCH_S:
                if other.node == stretch.peer and other.peer == stretch.node:
                    partner = other
                else:
                    self._collide(stretch, other)
        if partner:
            start_s = stretch.start_s if stretch.start_s > partner.start_s else partner.start_s
            clear_s = stretch.until_s - start_s
            if stretch.jammed or partner.jammed:
                spans = stretch.jammed + partner.jammed
                clear_s -= sum(b - a for a, b in merged((max(a, start_s), min(b, stretch.until_s)) for a, b in spans))
            if clear_s > TOUCH_S and reach.capacity_mbps:
                self._carry(stretch.node, stretch.peer, clear_s * reach.capacity_mbps, stretch.until_s)

    def _collide(self, stretch: TransmitWindow, other: TransmitWindow) -> None:
        span = (max(stretch.start_s, other.start_s), stretch.until_s)
        stretch.jammed += (span,)
        other.jammed += (span,)
        self.collisions += 1
        links = [[stretch.node, stretch.peer], [other.node, other.peer]]
        self._trace.emit(span[0], "radio.collision", until=round(span[1], 9), channel=stretch.channel, links=links)

    def _note_exposure(self, stretch: TransmitWindow) -> None:
        if exposure_s := self.spectrum[stretch.node].exposure_s(stretch.channel, stretch.start_s, stretch.until_s):
            self.longest_exposure_s = max(self.longest_exposure_s, exposure_s)
            for watcher in self._watchers:
                watcher(stretch, exposure_s)

    def _record(self, stretch: TransmitWindow) -> None:
        self._trace.emit(
            stretch.start_s,
            "radio.active",
            until=round(stretch.until_s, 9),
            node=stretch.node,
            radio=stretch.radio,
            peer=stretch.peer,
            channel=stretch.channel,
        )

    def _find_reach(self, key: tuple[str, str, int]) -> _Reach:
        node, peer, channel = key
        a, b, hearing = self.interference.index[node], self.interference.index[peer], self.interference.hearing(channel)
        self._reaches[key] = _Reach(self.interference.capacity_mbps(*key), 1 << a | 1 << b, hearing[a] | hearing[b])
        return self._reaches[key]
