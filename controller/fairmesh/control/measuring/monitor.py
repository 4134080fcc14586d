"""The core's one handle on measurements: it takes the counters in, and reviews them once a period."""

import math
from collections.abc import Container, Mapping
from ipaddress import IPv4Address
from itertools import pairwise
from statistics import fmean
from typing import Any

from fairmesh.control.actions import ControllerEvent, MeshMeasured, PlanAdapted
from fairmesh.control.measuring.adaptation import Adaptation, LinkLoads, deliveries_of, measured_links, probes_of
from fairmesh.control.measuring.alarms import Alarms
from fairmesh.control.measuring.collector import Collector, FlowRates
from fairmesh.control.measuring.estimator import Ends, Estimator
from fairmesh.control.measuring.signals import SignalTable
from fairmesh.control.measuring.viewing import ChannelHistory, mesh_view
from fairmesh.interference.model import InterferenceModel
from fairmesh.model.plan import Plan
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import FreeChannels, Observed, Scenario, with_observed
from fairmesh.model.view import MeshView
from fairmesh_agent.protocol.messages import Report

_TRACE_GAP_S = 5.0
_STALE_PERIODS = 5


class Monitor:
    def __init__(
        self, model: InterferenceModel, addresses: Mapping[str, str], period_s: float, observed: Observed, now_s: float
    ) -> None:
        self.collector = Collector()
        self.next_deadline_s = math.inf
        self._period_s = period_s
        self._estimator = Estimator(model)
        self._estimator.seed(deliveries_of(observed, model), now_s)
        self._signals = SignalTable(self._estimator)
        self._signals.seed(observed.signals, now_s)
        self._adaptation = Adaptation(self._estimator, self._signals, observed)
        self._alarms = Alarms()
        self._plan: Plan | None = None
        self._planned_for, self._planned_by = model.scenario, observed
        self._loads: LinkLoads | None = None
        self._measured: set[str] = set()
        self._rates: dict[str, FlowRates] = {}
        self._described: dict[str, Any] | None = None
        self._traced_s = now_s
        self._addresses: dict[str, int] = {}
        self.follow(model, addresses)

    @property
    def observed(self) -> Observed:
        """What the next plan is to go by."""
        return self._adaptation.observed

    def follow(self, model: InterferenceModel, addresses: Mapping[str, str]) -> None:
        """Switch to another version of the scenario, if it is one."""
        if self._addresses and model is self._estimator.model:
            return
        self._addresses = {node: int(IPv4Address(address)) for node, address in addresses.items()}
        self.node_at = {address: node for node, address in self._addresses.items()}
        if model is not self._estimator.model:
            self._estimator.follow(model)
            self._signals.follow()
        levels, kept = self._signals.levels_of(self.observed.signals), self._signals.measured()
        self.collector.nodes = {node: one for node, one in self.collector.nodes.items() if node in addresses}
        self._adaptation.observed = Observed(
            links=measured_links(deliveries_of(self.observed, model), probes_of(self.observed)),
            demands_mbps={node: mbps for node, mbps in self.observed.demands_mbps.items() if node in addresses},
            signals=self._signals.as_signals({ends: of for ends, of in levels.items() if ends in kept}),
        )
        self._loads = self._described = None

    def plan_made(self, plan: Plan, mesh: Scenario, observed: Observed) -> None:
        self._signals.plan_made(mesh, observed.signals, self._planned_by.signals)
        self._plan, self._planned_for, self._planned_by = plan, mesh, observed
        self._loads = self._described = None
        self._estimator.frame_s = plan.frame.duration_s
        self.collector.periods_a_frame = math.ceil(plan.frame.duration_s / self._period_s)

    def take(self, report: Report, now_s: float, out_of_step_until_us: int = 0) -> None:
        # Counters from the future would block all later ones. They come from before a change of the shared clock.
        if report.counters and report.counters.at_us / 1e6 < now_s + self._period_s:
            samples = self.collector.take(report.node, report.boot, report.counters, out_of_step_until_us)
            self._estimator.take([self._signals.take(sample, now_s) for sample in samples], now_s)
            # The other agents' counters for that moment are on their way.
            self.next_deadline_s = min(self.next_deadline_s, now_s + 0.75 * self._period_s)

    def review(self, free: FreeChannels, policy: Policy, is_planning: bool, now_s: float) -> list[ControllerEvent]:
        """Call this at `next_deadline_s`. A `PlanAdapted` event means that `observed` has changed.

        `is_planning` says that a plan is owed, so that the newest one is not worth judging.
        """
        self.next_deadline_s, self._described = math.inf, None
        self._estimator.update(now_s)
        self._signals.update(now_s)
        self._signals.falls_back = policy.adapt
        self._read_rates(now_s)
        events = self._alarms.review_links(self._estimator, self.collector, now_s)
        if (plan := self._plan) is None:
            return events
        events += self._alarms.review_routers(plan, self._rates, now_s)
        demands: dict[str, float] = {}
        if policy.follow_demand:
            # One slot at the slowest rate is enough for a router to show that it wants more.
            scenario = self._estimator.model.scenario
            rates_mbps = [rate.mbps for rate in scenario.radio.rates] if scenario.radio else []
            floor_mbps = min([*rates_mbps, *(one.capacity_mbps for one in scenario.channels)]) / policy.slots
            offered_mbps = {router: rates.offered_mbps for router, rates in self._rates.items()}
            demands = self._adaptation.demands(offered_mbps, plan.frame.bandwidth_mbps, floor_mbps)
        if not is_planning:
            reason = self._adaptation.review(self._link_loads(plan), free, policy, demands, now_s)
            events += [PlanAdapted(reason)] if reason else []
        if now_s >= self._traced_s + _TRACE_GAP_S:
            self._traced_s = now_s
            events.append(MeshMeasured(lambda: self.describe(now_s)))
        return events

    def is_counting(self, report: Report, now_s: float) -> bool:
        """Whether the agent that sent this has sent counters lately."""
        is_fresh = self.collector.is_fresh(report.node, self._fresh_from_us(now_s))
        return is_fresh and self.collector.nodes[report.node].boot == report.boot

    def is_measured(self, node: str) -> bool:
        """This is as of the last description, so that the two agree."""
        return node in self._measured

    def alarms(self, listed: Container[str], now_s: float) -> list[dict[str, Any]]:
        return [
            {"name": alarm.name, "nodes": list(alarm.nodes), "text": alarm.text, "for_s": now_s - alarm.since_s}
            for alarm in self._alarms.raised.values()
            if all(node in listed for node in alarm.nodes)
        ]

    def measured_scenario(self, scenario: Scenario, now_s: float) -> Scenario:
        """The scenario with the present estimates, for planning or emulating this mesh elsewhere."""
        ids = {node.id for node in scenario.nodes}
        estimates = self._adaptation.estimates(self._link_loads(self._plan) if self._plan else None, now_s)
        links = measured_links({ends: of for ends, of in estimates.items() if ids.issuperset(ends)}, {})
        signals = self._signals.as_signals(self._signals.measured())
        return with_observed(scenario, Observed(links=links, signals=signals))

    def view(self, history: ChannelHistory, now_s: float) -> MeshView:
        window = _frame_us(self._plan) if self._plan else 0, self._fresh_from_us(now_s)
        return mesh_view(self.collector, self._estimator, history, self.node_at, window, now_s)

    def describe(self, now_s: float) -> dict[str, Any]:
        """Planned beside measured, for each router and for each link that is planned or has been measured."""
        # A review discards the last description. With no review due, the agents have gone quiet and rates go stale.
        is_quiet = self.next_deadline_s == math.inf
        if self._described is None or (is_quiet and now_s > self._described["at_s"] + self._period_s):
            plan, routers, links = self._plan, {}, []
            if is_quiet:
                self._read_rates(now_s)
            if plan:
                rates, loads = self._rates, self._link_loads(plan)
                for router in (*plan.frame.bandwidth_mbps, *plan.unreachable):
                    flow = rates.get(router)
                    routers[router] = {"planned_mbps": plan.frame.bandwidth_mbps.get(router, 0.0)} | {
                        key: flow and round(getattr(flow, key), 6) for key in FlowRates.__slots__
                    }
                for ends in sorted({*loads.lossless_mbps, *self._estimator.doubted}):
                    links.append(self._describe_link(ends, plan, loads, now_s))
            self._described = {"at_s": now_s, "routers": routers, "links": links}
        return self._described

    def _describe_link(self, ends: Ends, plan: Plan, loads: LinkLoads, now_s: float) -> dict[str, Any]:
        (a, b), window = ends, (_frame_us(plan), self._fresh_from_us(now_s))
        ways = [self.collector.received_mbps(node, peer, *window) for node, peer in ((a, b), (b, a))]
        records, stated = self._estimator.links.get(ends, {}), self._estimator.stated(ends)
        planned, in_use = loads.deliveries.get(ends, stated), loads.lossless_mbps.get(ends, {})
        counters = [*self.collector.counters_of(a, b), *self.collector.counters_of(b, a)]
        lately = [one for one in counters if one.channel in in_use] or counters
        current = [records[channel] for channel in in_use if channel in records] or list(records.values())
        current = current if self._measured.issuperset(ends) else []
        frames, lossless_mbps = sum(one.frames for one in current), sum(in_use.values())
        levels, rates_mbps = loads.levels.get(ends, self._signals.stated(ends)), loads.rates_mbps.get(ends)
        planned_dbm = [round(dbm, 1) for (_, channel), dbm in levels.items() if channel in in_use]
        totals = ("sent", "received", "repeated", "late")
        return {
            "a": a,
            "b": b,
            "planned_mbps": round(loads.load_mbps.get(ends, 0.0), 6),
            "delivered_mbps": None if None in ways else round(sum(filter(None, ways)), 6),
            "planned_delivery": round(loads.supply_mbps(ends, planned) / lossless_mbps, 3) if lossless_mbps else None,
            "delivery": round(sum(one.arrived for one in current) / frames, 3) if frames else None,
            "channels": [[channel, round(one.arrived / one.frames, 3)] for channel, one in sorted(records.items())],
            **{key: sum(getattr(one, key) for one in counters) if counters else None for key in totals},
            "signal_dbm": min((one.signal_dbm for one in lately if one.signal_dbm is not None), default=None),
            "rate_mbps": min((one.rate_mbps for one in lately if one.rate_mbps), default=None),
            "planned_signal_dbm": min(planned_dbm, default=None),
            "planned_rate_mbps": round(fmean(rates_mbps), 3) if rates_mbps else None,
        }

    def _read_rates(self, now_s: float) -> None:
        """Work out both directions together, for the routers whose routes are measured from end to end."""
        since_us = self._fresh_from_us(now_s)
        self._measured = measured = {node for node in self.collector.nodes if self.collector.has_rates(node, since_us)}
        if (plan := self._plan) is None:
            return
        airless = self.collector.airless_links()

        def is_measured(path: tuple[str, ...]) -> bool:
            return measured.issuperset(path) and (not airless or airless.isdisjoint(pairwise(path)))

        by_address = self.collector.flow_rates(_frame_us(plan), since_us)
        self._rates = {
            router: by_address.get(self._addresses.get(router, 0)) or FlowRates()
            for router in (*plan.frame.bandwidth_mbps, *plan.unreachable)
            if router in measured and all(is_measured(route.path) for route in plan.routes.get(router, ()))
        }

    def _link_loads(self, plan: Plan) -> LinkLoads:
        if self._loads is None:
            model, observed = self._estimator.model, self._planned_by
            levels = self._signals.levels_of(observed.signals)
            self._loads = LinkLoads(plan, self._planned_for, model, deliveries_of(observed, model), levels)
        return self._loads

    def _fresh_from_us(self, now_s: float) -> int:
        return int((now_s - _STALE_PERIODS * self._period_s) * 1e6)


def _frame_us(plan: Plan) -> int:
    return len(plan.frame.slots) * plan.frame.slot_us
