"""Decides which measurements plans go by, and when they have changed enough to be worth a new plan."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from itertools import chain

from fairmesh.control.measuring.estimator import DEAD_DELIVERY, Ends, Estimator, PairRecord
from fairmesh.control.measuring.signals import Levels, SignalTable
from fairmesh.control.measuring.tracks import STEP_DB
from fairmesh.interference.model import InterferenceModel
from fairmesh.model.links import ends_of
from fairmesh.model.plan import Plan
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import FreeChannels, MeasuredLink, Observed, Scenario

_SHORTFALL, _SEVERE_SHORTFALL = 0.93, 0.8
"""A link matters once it can carry less than this share of its planned load. A severe case does not wait."""
_GAIN, _LARGE_GAIN = 1.1, 1.5
_URGENT_GAP_S, _USUAL_GAP_S, _PROBE_GAP_S = 2.0, 15.0, 120.0
_MAX_GAP_S = 240.0
_URGENT_BURST, _URGENT_STEADY_GAP_S = 6, 10.0
"""Urgent re-plans may come this many in a row, and after that only at the steady gap."""
_SHUNNED = 0.85
_MAX_PROBES = 64
_HEADROOM, _BUSY, _IDLE = 1.5, 0.9, 0.6
"""A router is planned this many times what it offers, is freed once it uses that share, and is cut below this one."""
_DEMAND_PERIODS = 4

Deliveries = Mapping[Ends, Mapping[int, float]]


class LinkLoads:
    """What a plan asks of each link."""

    def __init__(
        self,
        plan: Plan,
        mesh: Scenario,
        model: InterferenceModel,
        deliveries: Deliveries,
        levels: Mapping[Ends, Levels],
    ) -> None:
        """`mesh` has the radios that the plan was made for."""
        frame, nodes = plan.frame, {node.id: node for node in mesh.nodes}
        self.deliveries = deliveries
        """The estimates that the plan was made with."""
        self.levels = levels
        """The signals that it was made with, where they differ from the scenario's."""
        self.rates_mbps = defaultdict[Ends, list[float]](list)
        """Under summed power, the rate of each of a link's cells."""
        self.load_mbps = defaultdict[Ends, float](float)
        for flow in frame.flows:
            self.load_mbps[ends_of(flow.source, flow.target)] += flow.mbps
        self.lossless_mbps = defaultdict[Ends, dict[int, float]](dict)
        """By link and channel, what its cells would carry if no frame were lost."""
        share = frame.airtime_fraction / len(frame.slots)
        for cell, count in Counter(chain.from_iterable(frame.working_slots)).items():
            # After a reload, the plan may have nodes, channels and links that the model lacks.
            if not (cell.a in model.index and cell.b in model.index and cell.channel in model.channel_index):
                continue
            if cell.mbps:
                self.rates_mbps[ends_of(cell.a, cell.b)] += [cell.mbps] * count
            if model.link_mbps(*cell[:3]) and (mbps := model.carried_mbps(cell, nodes)):
                by_channel = self.lossless_mbps[ends_of(cell.a, cell.b)]
                by_channel[cell.channel] = by_channel.get(cell.channel, 0.0) + count * share * mbps

    def supply_mbps(self, ends: Ends, delivery: Mapping[int, float]) -> float:
        return sum(mbps * delivery[channel] for channel, mbps in self.lossless_mbps.get(ends, {}).items())


def deliveries_of(observed: Observed, model: InterferenceModel) -> dict[Ends, dict[int, float]]:
    """The observed deliveries by link, on every channel that the scenario still gives it."""
    found = {}
    for link in observed.links:
        if stated := model.deliveries(link.a, link.b):
            given = link.delivery if isinstance(link.delivery, dict) else dict.fromkeys(stated, link.delivery)
            found[ends_of(link.a, link.b)] = {channel: given.get(channel, stated[channel]) for channel in stated}
    return found


def probes_of(observed: Observed) -> dict[Ends, int]:
    return {ends_of(link.a, link.b): link.probe_channel for link in observed.links if link.probe_channel is not None}


def measured_links(deliveries: Deliveries, probes: Mapping[Ends, int]) -> tuple[MeasuredLink, ...]:
    """The links that have a probe come first, in that order."""
    links = []
    for ends in dict.fromkeys([*probes, *deliveries]):
        if of := deliveries.get(ends):
            delivery = max(of.values()) if len(set(of.values())) == 1 else dict(of)
            probe = probes[ends] if probes.get(ends) in of else None
            links.append(MeasuredLink(a=ends[0], b=ends[1], delivery=delivery, probe_channel=probe))
    return tuple(links)


class Adaptation:
    """Small changes wait longer each time that one follows another, so a restless air cannot make plans flap."""

    def __init__(self, estimator: Estimator, signals: SignalTable, observed: Observed) -> None:
        self.observed = observed
        """What plans are to go by. It is replaced only when that is worth a re-plan."""
        self._estimator, self._signals = estimator, signals
        self._changed_s = -math.inf
        self._gap_s = _USUAL_GAP_S
        self._burst_ends_s = -math.inf
        self._offered_mbps = defaultdict[str, list[float]](list)

    def review(
        self,
        loads: LinkLoads,
        free: FreeChannels,
        policy: Policy,
        demands_mbps: Mapping[str, float],
        now_s: float,
    ) -> str | None:
        """Replace `observed` if that matters to someone, and then say why."""
        estimates = self.estimates(loads, now_s) if policy.adapt else {}
        levels = self._signals.for_plans() if policy.adapt else {}
        probes = self._probes(estimates, free)
        for ends, channel in self._signals.probes(levels, free).items():
            if ends not in probes and len(probes) < _MAX_PROBES:
                probes[ends] = channel
        findings = self._why_signals_matter(loads, levels), self._why_links_matter(loads, estimates)
        reason, is_urgent = max(findings, key=lambda finding: (finding[1], bool(finding[0])))
        since_s = now_s - self._changed_s
        may_hurry = self._burst_ends_s < now_s + (_URGENT_BURST - 1) * _URGENT_STEADY_GAP_S
        if is_urgent and may_hurry and since_s >= _URGENT_GAP_S:
            self._burst_ends_s = max(self._burst_ends_s, now_s) + _URGENT_STEADY_GAP_S
        elif reason and since_s >= self._gap_s:
            self._gap_s = min(2 * self._gap_s, _MAX_GAP_S) if since_s < 2 * self._gap_s else _USUAL_GAP_S
        elif demands_mbps != self.observed.demands_mbps and since_s >= _URGENT_GAP_S:
            reason = "the routers' demands have changed"
        elif probes != probes_of(self.observed) and since_s >= self._probe_gap_s(loads, probes):
            reason = "other links or channels are due to be probed"
        else:
            return None
        links = measured_links({ends: self._estimator.stated(ends) for ends in probes} | estimates, probes)
        observed = Observed(links=links, demands_mbps=dict(demands_mbps), signals=self._signals.as_signals(levels))
        if observed == self.observed:
            return None
        self.observed, self._changed_s = observed, now_s
        return reason

    def estimates(self, loads: LinkLoads | None, now_s: float) -> dict[Ends, dict[int, float]]:
        """The deliveries, without the loss of links that send too fast for their signal: their rates pay for that."""
        estimates = self._estimator.estimates()
        if loads and self._estimator.model.power:
            levels = self._signals.for_plans()
            estimates = {ends: of for ends, of in estimates.items() if not self._drop_db(ends, loads, levels)}
            for ends in [ends for ends in estimates if self._signals.may_be_falling(ends, now_s)]:
                # A rise is no such loss, and under fading it would never be let through.
                planned = loads.deliveries.get(ends, self._estimator.stated(ends))
                estimates[ends] = {channel: max(one, planned[channel]) for channel, one in estimates[ends].items()}
        return {ends: of for ends, of in estimates.items() if of != self._estimator.stated(ends)}

    def demands(
        self, offered_mbps: Mapping[str, float], planned_mbps: Mapping[str, float], floor_mbps: float
    ) -> dict[str, float]:
        """Limits for the routers that offer less than they may. A router that is not measured has none.

        A router that fills its share may want any amount more, as TCP does, so its limit is lifted at once.
        """
        demands = {}
        for router, mbps in offered_mbps.items():
            recent = self._offered_mbps[router]
            recent[:] = [*recent[1 - _DEMAND_PERIODS :], mbps]
            limit_mbps, wanted_mbps = self.observed.demands_mbps.get(router), max(_HEADROOM * max(recent), floor_mbps)
            allowed_mbps = min(planned_mbps.get(router, 0.0), limit_mbps or math.inf)
            if mbps >= _BUSY * allowed_mbps:
                continue
            if len(recent) == _DEMAND_PERIODS and wanted_mbps < _IDLE * _HEADROOM * allowed_mbps:
                demands[router] = float(f"{wanted_mbps:.3g}")
            elif limit_mbps is not None:
                demands[router] = limit_mbps
        return demands

    def _drop_db(self, ends: Ends, loads: LinkLoads, levels: Mapping[Ends, Levels]) -> float:
        """How far a link's signal is below the plan's on the channels in use, or 0 if that is not worth a plan."""
        stated, in_use = self._signals.stated(ends), loads.lossless_mbps.get(ends, {})
        now, then = levels.get(ends, stated), loads.levels.get(ends, stated)
        drop_db = max((then[key] - now[key] for key in now if key[1] in in_use), default=0.0)
        return drop_db if drop_db > STEP_DB else 0.0

    def _why_signals_matter(self, loads: LinkLoads, levels: Mapping[Ends, Levels]) -> tuple[str | None, bool]:
        """The reason, if any, and whether it is urgent."""
        reason, table, radio = None, self._signals, self._estimator.model.scenario.radio
        if radio is None:
            return None, False
        for ends in sorted({*levels, *loads.levels}):
            now, then = levels.get(ends, table.stated(ends)), loads.levels.get(ends, table.stated(ends))
            name, in_use = " - ".join(ends), loads.lossless_mbps.get(ends, {})
            if drop_db := self._drop_db(ends, loads, levels):
                reason = f"the signal of link {name} has dropped by {drop_db:.0f} dB"
                if drop_db >= radio.margin_db:
                    return reason, True
            elif (rise_db := max(now[key] - then[key] for key in now)) > STEP_DB:
                gain = max(table.alone_mbps(now, c) / (table.alone_mbps(then, c) or math.inf) for _, c in now)
                # A link that is fast enough alone may still be slowed by others in its slots.
                is_slowed = any(
                    mbps < table.alone_mbps(now, c) for mbps in loads.rates_mbps.get(ends, ()) for c in in_use
                )
                if gain >= _LARGE_GAIN:
                    return f"the signal of link {name} has risen by {rise_db:.0f} dB", True
                if gain > 1 or is_slowed:
                    reason = reason or f"the signal of link {name} has risen by {rise_db:.0f} dB"
        return reason, False

    def _why_links_matter(self, loads: LinkLoads, estimates: Deliveries) -> tuple[str | None, bool]:
        """The reason, if any, and whether it is urgent."""
        reason = None
        for ends in sorted({*estimates, *loads.deliveries}):
            stated = self._estimator.stated(ends)
            now, then = estimates.get(ends, stated), loads.deliveries.get(ends, stated)
            load_mbps, name = loads.load_mbps.get(ends, 0.0), " - ".join(ends)
            supply_mbps, planned_mbps = loads.supply_mbps(ends, now), loads.supply_mbps(ends, then)
            if supply_mbps < _SHORTFALL * min(load_mbps, planned_mbps):
                reason = f"link {name} can carry only {supply_mbps / load_mbps:.0%} of its load"
                if supply_mbps < _SEVERE_SHORTFALL * load_mbps:
                    return reason, True
            elif ends in self._estimator.links or ends not in estimates:
                gains = {channel: now[channel] / max(then[channel], DEAD_DELIVERY) for channel in now}
                records = self._estimator.links.get(ends, {})
                seen_gain = max((gain for channel, gain in gains.items() if channel in records), default=0.0)
                # Leases that lapse at the two ends in turn can look like loss, which must not outlast its disproof.
                is_whole = any(gains[c] > 1 / _SHORTFALL and now[c] == stated[c] for c in gains if c in records)
                # Where many links are poor, one or another is always getting better, so that is no reason to hurry.
                if seen_gain >= _LARGE_GAIN or (is_whole and len(loads.deliveries) == 1):
                    return f"link {name} has recovered", True
                if seen_gain >= _GAIN:
                    reason = reason or f"link {name} delivers more than was planned"
                elif max(gains.values(), default=0.0) >= _GAIN:
                    reason = reason or f"link {name} is due to be tried again"
        return reason, False

    def _probes(self, estimates: Deliveries, free: FreeChannels) -> dict[Ends, int]:
        """For each shunned link, the poor channel that has gone longest without a sample. The stalest comes first."""
        probes, estimator = [], self._estimator
        for (a, b), delivery in estimates.items():
            if records := estimator.links.get((a, b)):
                stated, usable = estimator.stated((a, b)), free.get(a, frozenset()) & free.get(b, frozenset())
                least = _SHUNNED * estimator.typical_ratio
                poor = [c for c in delivery if c in usable and delivery[c] < least * max(stated[c], 0.01)]
                if poor:
                    rank, channel = min((_probe_rank(records.get(channel)), channel) for channel in poor)
                    probes.append((rank, (a, b), channel))
        return {ends: channel for _, ends, channel in sorted(probes)[:_MAX_PROBES]}

    def _probe_gap_s(self, loads: LinkLoads, probes: Mapping[Ends, int]) -> float:
        """A poor link that traffic depends on has its untried channels searched sooner."""
        before = probes_of(self.observed)
        is_searching = any(
            ends in loads.load_mbps
            and channel != before.get(ends)
            and channel not in self._estimator.links.get(ends, {})
            for ends, channel in probes.items()
        )
        return _USUAL_GAP_S if is_searching else _PROBE_GAP_S


def _probe_rank(record: PairRecord | None) -> tuple[bool, float]:
    return not (record and record.is_promising), record.sampled_s if record else -math.inf
