"""Names the links and routers that are scheduled and do not deliver."""

from collections.abc import Mapping
from typing import NamedTuple

from fairmesh.control.actions import AlarmCleared, AlarmRaised, ControllerEvent
from fairmesh.control.measuring.collector import Collector, FlowRates
from fairmesh.control.measuring.estimator import DEAD_DELIVERY, Estimator
from fairmesh.model.plan import Plan

_RAISE_BELOW, _CLEAR_ABOVE = 0.6, 0.75
"""Shares of what is expected. The gap between them keeps an alarm from flapping."""
_OFTEN_LATE, _FEW_LATE_FRAMES = 0.1, 50
_PATIENCE_FRAMES = 2
_MIN_QUEUED_MBIT = 0.001


class Alarm(NamedTuple):
    name: str
    """link.dead, link.lossy or router.starved."""
    nodes: tuple[str, ...]
    text: str
    since_s: float


class Alarms:
    def __init__(self) -> None:
        self.raised: dict[tuple[str, ...], Alarm] = {}
        """By a link's two nodes, or by a router."""
        self._short_since_s: dict[str, float] = {}

    def review_links(self, estimator: Estimator, collector: Collector, now_s: float) -> list[ControllerEvent]:
        """A link's alarm stays while plans shun it, until it is measured to be well or is forgotten."""
        events: list[ControllerEvent] = []
        for a, b in sorted(estimator.doubted | {nodes for nodes in self.raised if len(nodes) == 2}):
            ratio = estimator.current_ratio((a, b), now_s) if (a, b) in estimator.links else 1.0
            if ratio is not None and ratio > _CLEAR_ABOVE:
                events += self._clear((a, b))
            elif ratio is not None and ratio < _RAISE_BELOW:
                # A dead link that lets a few frames through is not worth a second alarm.
                was_dead = (a, b) in self.raised and self.raised[a, b].name == "link.dead"
                name = "link.dead" if ratio < (3 if was_dead else 1) * DEAD_DELIVERY else "link.lossy"
                text = f"link {a} - {b} delivers {ratio:.0%} of what it should"
                for node, peer in ((a, b), (b, a)):
                    counters = collector.counters_of(node, peer)
                    late, sent = sum(one.late for one in counters), sum(one.sent for one in counters)
                    if late > max(_FEW_LATE_FRAMES, _OFTEN_LATE * sent):
                        text += f"; {late} of {node}'s frames have missed their slot, so try a longer guard"
                events += self._raise(name, (a, b), text, now_s)
        return events

    def review_routers(self, plan: Plan, rates: Mapping[str, FlowRates], now_s: float) -> list[ControllerEvent]:
        events: list[ControllerEvent] = []
        for router in sorted({*rates, *self._short_since_s}):
            flow = rates.get(router, FlowRates())
            planned_mbps = plan.frame.bandwidth_mbps.get(router, 0.0)
            # Traffic may wait a frame at each hop. A longer queue holds its source back, so the offer says little.
            hops = max((len(route.path) - 1 for route in plan.routes.get(router, ())), default=0)
            is_blocked = flow.queued_mbit > flow.offered_mbps * (hops + 1) * plan.frame.duration_s
            due_mbps = planned_mbps if is_blocked else min(planned_mbps, flow.offered_mbps)
            share = _CLEAR_ABOVE if (router,) in self.raised else _RAISE_BELOW
            # Bursts with pauses deliver less than their mean, although nothing is wrong.
            is_waiting = flow.queued_mbit > _MIN_QUEUED_MBIT or (flow.dropped_mbps and not flow.delivered_mbps)
            if flow.delivered_mbps >= share * due_mbps or not is_waiting:
                self._short_since_s.pop(router, None)
                events += self._clear((router,))
                continue
            since_s = self._short_since_s.setdefault(router, now_s)
            if now_s >= since_s + max((_PATIENCE_FRAMES + hops) * plan.frame.duration_s, 5.0):
                text = f"router {router} gets {flow.delivered_mbps:.3g} of its planned {planned_mbps:.3g} Mb/s"
                events += self._raise("router.starved", (router,), text, now_s)
        return events

    def _raise(self, name: str, nodes: tuple[str, ...], text: str, now_s: float) -> list[ControllerEvent]:
        before = self.raised.get(nodes)
        self.raised[nodes] = Alarm(name, nodes, text, before.since_s if before else now_s)
        return [] if before and before.name == name else [AlarmRaised(name, nodes, text)]

    def _clear(self, nodes: tuple[str, ...]) -> list[ControllerEvent]:
        alarm = self.raised.pop(nodes, None)
        return [AlarmCleared(alarm.name, nodes)] if alarm else []
