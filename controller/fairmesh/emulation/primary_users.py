"""Traces when primary users arrive and leave, and how long nearby radios stayed on their channels."""

import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from operator import itemgetter

from fairmesh.emulation.clocks import Timeline
from fairmesh.emulation.medium import Medium, TransmitWindow
from fairmesh.emulation.random_streams import Seed, Span
from fairmesh.emulation.spectrum import active_spans, layouts, named_users
from fairmesh.model.plan import Plan
from fairmesh.model.scenario import PrimaryUser, Scenario
from fairmesh.results.trace import Trace

WATCH_S = 0.1
"""How long after an arrival its exposure is reported. All radios should have left by then."""


@dataclass(eq=False)
class _Arrival:
    channel: int
    nodes: list[str]
    radios: set[tuple[str, int]] = field(default_factory=set)
    exposure_s: float = 0.0


class PrimaryUserReporter:
    def __init__(self, timeline: Timeline, medium: Medium, trace: Trace, read_plan: Callable[[], Plan | None]) -> None:
        self._timeline = timeline
        self._medium = medium
        self._trace = trace
        self._read_plan = read_plan
        self._watched: list[_Arrival] = []
        self._layouts: list[tuple[float, Scenario]] = []
        self._end_s = 0.0
        self.active = Counter[PrimaryUser]()
        """The scenario's primary users that are on now."""
        medium.watch(self._note_exposure)

    def schedule(self, scenario: Scenario, end_s: float, seed: Seed = 0) -> None:
        self._layouts, self._end_s = list(layouts(scenario)), end_s
        for name, user in named_users(scenario):
            self._schedule_next(user, active_spans(user, seed, name))

    def _schedule_next(self, user: PrimaryUser, spans: Iterator[Span]) -> None:
        """Schedule only the next span, since there may be infinitely many."""
        from_s, until_s = next(spans, (math.inf, math.inf))
        if from_s < self._end_s:
            self._timeline.at(from_s, self._arrive, user)
        if until_s < self._end_s:
            self._timeline.at(until_s, self._leave, user, spans)

    def _nodes_near(self, user: PrimaryUser) -> list[str]:
        index = bisect_right(self._layouts, self._timeline.now_s, key=itemgetter(0))
        return self._layouts[index - 1][1].nodes_near(user)

    def _arrive(self, user: PrimaryUser) -> None:
        self.active[user] += 1
        self.trace_arrival(user.channel, self._nodes_near(user))

    def trace_arrival(self, channel: int, nodes: list[str]) -> None:
        now_s, plan, near = self._timeline.now_s, self._read_plan(), set(nodes)
        slots = plan.frame.slots if plan else ()
        cells = sum(c.channel == channel and (c.a in near or c.b in near) for slot in slots for c in slot)
        self._trace.emit(now_s, "primary_user.arrive", channel=channel, nodes=nodes, cells=cells)
        if cells:
            self._watched.append(arrival := _Arrival(channel, nodes))
            self._timeline.at(now_s + WATCH_S, self._report, arrival)

    def _leave(self, user: PrimaryUser, spans: Iterator[Span]) -> None:
        self.active[user] -= 1
        self.trace_departure(user.channel, self._nodes_near(user))
        self._schedule_next(user, spans)

    def trace_departure(self, channel: int, nodes: list[str]) -> None:
        self._trace.emit(self._timeline.now_s, "primary_user.leave", channel=channel, nodes=nodes)

    def _note_exposure(self, window: TransmitWindow, exposure_s: float) -> None:
        for arrival in self._watched:
            if window.channel == arrival.channel and window.node in arrival.nodes:
                arrival.radios.add((window.node, window.radio))
                arrival.exposure_s = max(arrival.exposure_s, exposure_s)

    def _report(self, arrival: _Arrival) -> None:
        now_s = self._timeline.now_s
        self._medium.settle(now_s)
        self._watched.remove(arrival)
        radios, exposure_s = len(arrival.radios), round(arrival.exposure_s, 9)
        self._trace.emit(now_s, "primary_user.exposure", channel=arrival.channel, radios=radios, exposure_s=exposure_s)
