"""Checks a plan against the scenario itself: links, interference, traffic, routes, radios and quiet periods."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, pairwise

from fairmesh.model.plan import Cell, Frame, Ideal, Pair, Plan, TimeShare
from fairmesh.model.policy import MAX_QUIET_RUN, MAX_QUIET_SHARE, Policy
from fairmesh.model.scenario import MIN_DELIVERY, FreeChannels, Radio, Scenario, distance_m

_SLACK_MBPS = 2e-5
_MAX_FAULTS = 100

_Link = tuple[str, str]
_PairKey = tuple[str, str, int]


def plan_faults(scenario: Scenario, plan: Plan, free: FreeChannels, policy: Policy | None = None) -> list[str]:
    """Return the plan's faults, if any. With a `policy`, the slot and guard times must suit that too."""
    return list(islice(_PlanVerifier(scenario, free, plan.frame, policy).faults(plan), _MAX_FAULTS))


def _link(a: str, b: str) -> _Link:
    return (a, b) if a < b else (b, a)


def _on_channel(delivery: float | dict[int, float], channel: int, otherwise: float) -> float:
    return delivery.get(channel, otherwise) if isinstance(delivery, dict) else delivery


def _describe(use: Pair | Cell | _PairKey) -> str:
    return f"{use[0]}-{use[1]} on channel {use[2]}"


class _PlanVerifier:
    def __init__(self, scenario: Scenario, free: FreeChannels, frame: Frame, policy: Policy | None) -> None:
        self._radios = _RadioVerifier(scenario, free, frame, policy)
        self._stated = {_link(link.a, link.b): link.delivery for link in scenario.links or ()}
        self._measured = {_link(link.a, link.b): link.delivery for link in scenario.measured_links}
        self._nodes = {node.id: node for node in scenario.nodes}
        self._channels = {channel.id: channel for channel in scenario.channels}
        self._free = {
            node.id: scenario.allowed_channels(node).intersection(free.get(node.id, ())) for node in scenario.nodes
        }
        self._live_gateways = [node.id for node in scenario.nodes if node.gateway and node.id in free]
        self._listed = None
        if scenario.links is not None:
            self._listed = {_link(link.a, link.b): link.capacity_mbps or math.inf for link in scenario.links}
        self._heard = set(self._listed or ()) | {_link(a, b) for a, b in scenario.hears}

    def faults(self, plan: Plan) -> Iterator[str]:
        frame = plan.frame
        if not frame.slots or not 0 <= frame.guard_us < frame.slot_us:
            yield "frame: it needs at least one slot, and a guard time shorter than the slot"
            return
        if not 0 <= frame.turnaround_us < frame.slot_us - frame.guard_us:
            yield "frame: its turnaround must lie from 0 to less than the slot without its guard time"
            return
        shares = [mode.share for mode in plan.ideal.modes]
        if not (all(share >= 0 for share in shares) and sum(shares) <= 1 + 1e-7):
            yield "ideal: time shares are negative or add up to more than 1"
        modes = [(f"mode {n}", mode.share, mode.links) for n, mode in enumerate(plan.ideal.modes)]
        slot_share = frame.airtime_fraction / len(frame.slots)
        first_use = {slot: n for n, slot in reversed(list(enumerate(frame.slots)))}
        slots = [(f"slot {first_use[slot]}", slot_share * n, slot) for slot, n in Counter(frame.slots).items()]
        yield from (f"ideal: {fault}" for fault in self._schedule_faults(plan.ideal, modes, plan.unreachable))
        yield from (f"frame: {fault}" for fault in self._schedule_faults(frame, slots, plan.unreachable))
        yield from (f"frame: {fault}" for fault in self._radio_faults(first_use))
        yield from (f"frame: {fault}" for fault in self._radios.frame_faults())
        yield from (f"ideal: {fault}" for fault in self._radios.mode_faults(plan.ideal.modes))
        yield from (f"routes: {fault}" for fault in self._route_faults(plan))
        yield from self._unreachable_faults(plan.unreachable)

    def _schedule_faults(
        self,
        part: Ideal | Frame,
        modes_or_slots: Sequence[tuple[str, float, Sequence[Pair | Cell]]],
        unreachable: Sequence[str],
    ) -> Iterator[str]:
        # Each pair gets a bit for every mode or slot that it is in, so two pairs are compared only once.
        used_in: dict[_PairKey, int] = defaultdict(int)
        share_of: dict[Pair | Cell, float] = defaultdict(float)
        for number, (name, share, uses) in enumerate(modes_or_slots):
            bit = 1 << number
            for use in uses:
                pair = use[:3]
                if used_in[pair] & bit:
                    yield f"{name} has {_describe(pair)} twice"
                used_in[pair] |= bit
                share_of[use] += share

        def first(bits: int) -> str:
            return modes_or_slots[(bits & -bits).bit_length() - 1][0]

        supply_mbps: dict[_Link, float] = defaultdict(float)
        capacity_mbps: dict[_PairKey, float] = {}
        on_channel = defaultdict(list)
        in_use: dict[str, list[int]] = {}
        for pair, when in used_in.items():
            a, b, channel = pair
            if reason := self._why_unusable(a, b, channel):
                yield f"{first(when)} has {_describe(pair)}, but {reason}"
                continue
            capacity_mbps[pair] = self._capacity_mbps(a, b, channel)
            on_channel[channel].append((pair, when))
            for end in (a, b):
                # Layer n has a bit wherever the node needs more than n radios.
                carry = when
                layers = in_use.setdefault(end, [0] * self._nodes[end].radios)
                for radio, busy in enumerate(layers):
                    layers[radio], carry = busy | carry, busy & carry
                if carry:
                    yield f"{first(carry)} needs more than the {len(layers)} radios of {end}"
        for use, share in share_of.items():
            carried_mbps = self._radios.carried_mbps(use, capacity_mbps.get(use[:3], 0))
            supply_mbps[_link(use.a, use.b)] += share * carried_mbps * self._delivery(*use[:3])
        for channel, users in on_channel.items():
            for one, other, when in self._interfering(users, self._channels[channel].interference_range_m or 0.0):
                yield f"{first(when)} has {_describe(one)} and {other[0]}-{other[1]}, which interfere"
        yield from self._traffic_faults(part, supply_mbps, set(unreachable))

    def _interfering(
        self, users: list[tuple[_PairKey, int]], reach_m: float
    ) -> Iterator[tuple[_PairKey, _PairKey, int]]:
        place = {}
        for (a, b, _), _ in users:
            for node in (self._nodes[a], self._nodes[b]):
                place[node.id] = None if node.x is None or node.y is None else (node.x, node.y, node.z)

        def hear(u: str, v: str) -> bool:
            here, there = place[u], place[v]
            if here and there and math.dist(here, there) <= reach_m:
                return True
            return u == v or (bool(self._heard) and _link(u, v) in self._heard)

        for number, (one, one_when) in enumerate(users):
            a, b, _ = one
            for other, other_when in users[:number]:
                if one_when & other_when and (
                    hear(a, other[0]) or hear(a, other[1]) or hear(b, other[0]) or hear(b, other[1])
                ):
                    yield one, other, one_when & other_when

    def _why_unusable(self, a: str, b: str, channel: int) -> str | None:
        if channel not in self._channels:
            return "there is no such channel"
        for end in (a, b):
            if end not in self._nodes:
                return f"there is no node {end}"
            if channel not in self._free[end]:
                return f"that channel is not free at {end}"
        return None if self._capacity_mbps(a, b, channel) else "there is no such link"

    def _capacity_mbps(self, a: str, b: str, channel_id: int) -> float:
        channel = self._channels[channel_id]
        if a == b or not _on_channel(self._stated.get(_link(a, b), 1.0), channel_id, 0.0):
            return 0.0
        if self._listed is not None:
            return min(channel.capacity_mbps, self._listed.get(_link(a, b), 0.0))
        return channel.capacity_mbps if distance_m(self._nodes[a], self._nodes[b]) <= (channel.range_m or 0) else 0.0

    def _delivery(self, a: str, b: str, channel: int) -> float:
        stated = _on_channel(self._stated.get(_link(a, b), 1.0), channel, 0.0)
        measured = _on_channel(self._measured.get(_link(a, b), stated), channel, stated)
        return measured if measured >= min(MIN_DELIVERY, stated) else 0.0

    def _traffic_faults(
        self, part: Ideal | Frame, supply_mbps: dict[_Link, float], unreachable: set[str]
    ) -> Iterator[str]:
        # Comparisons are written so that NaN fails them.
        load_mbps: dict[_Link, float] = defaultdict(float)
        sent_mbps: dict[str, float] = defaultdict(float)
        for source, target, mbps in part.flows:
            if not mbps >= 0:
                yield f"the flow from {source} to {target} is {mbps}"
            load_mbps[_link(source, target)] += mbps
            sent_mbps[source] += mbps
            sent_mbps[target] -= mbps
        for link, mbps in load_mbps.items():
            if not mbps <= supply_mbps[link] + _SLACK_MBPS:
                yield f"{link[0]}-{link[1]} carries {mbps:.4f} Mb/s but has time for {supply_mbps[link]:.4f}"
        for name in part.bandwidth_mbps:
            if name not in self._nodes or self._nodes[name].gateway or name in unreachable:
                yield f"{name} has a bandwidth but is no reachable router"
        for name, node in self._nodes.items():
            if node.gateway:
                if not -_SLACK_MBPS <= -sent_mbps[name] <= (node.uplink_mbps or math.inf) + _SLACK_MBPS:
                    yield f"gateway {name} takes in {-sent_mbps[name]:.4f} Mb/s, outside 0 to its uplink"
                continue
            if name not in part.bandwidth_mbps and name not in unreachable:
                yield f"{name} has no bandwidth and is not listed as unreachable"
                continue
            mbps = part.bandwidth_mbps.get(name, 0.0)
            if not abs(sent_mbps[name] - mbps) <= _SLACK_MBPS:
                yield f"{name} is promised {mbps:.4f} Mb/s but its flows give {sent_mbps[name]:.4f}"
            if not 0 <= mbps <= (math.inf if node.demand_mbps is None else node.demand_mbps) + _SLACK_MBPS:
                yield f"{name} is promised {mbps:.4f} Mb/s, outside 0 to its demand"

    def _radio_faults(self, slots: dict[tuple[Cell, ...], int]) -> Iterator[str]:
        seen: set[tuple[str, int]] = set()
        for slot, number in slots.items():
            radios = [(cell.a, cell.radio_a) for cell in slot] + [(cell.b, cell.radio_b) for cell in slot]
            distinct = set(radios)
            if len(distinct) < len(radios):
                (node, radio), _ = Counter(radios).most_common(1)[0]
                yield f"slot {number} uses radio {radio} of {node} twice"
            seen |= distinct
        for node, radio in sorted(seen):
            if node in self._nodes and not 0 <= radio < self._nodes[node].radios:
                yield f"{node} has no radio {radio}"

    def _route_faults(self, plan: Plan) -> Iterator[str]:
        spare_mbps: dict[tuple[str, str], float] = defaultdict(float)
        for source, target, mbps in plan.frame.flows:
            spare_mbps[source, target] += mbps
        for node in {**plan.frame.bandwidth_mbps, **plan.routes}:
            routes = plan.routes.get(node, ())
            if not abs(sum(route.mbps for route in routes) - plan.frame.bandwidth_mbps.get(node, 0)) <= _SLACK_MBPS:
                yield f"those of {node} do not add up to its bandwidth"
            for path, mbps in routes:
                if not (path and path[0] == node and path[-1] in self._live_gateways and len(set(path)) == len(path)):
                    yield f"{' > '.join(path)} is no simple path from {node} to a gateway"
                if not mbps >= 0:
                    yield f"{' > '.join(path)} carries {mbps}"
                for hop in pairwise(path):
                    spare_mbps[hop] -= mbps
        for (source, target), mbps in spare_mbps.items():
            if mbps < -_SLACK_MBPS:
                yield f"they send more from {source} to {target} than its flow"

    def _unreachable_faults(self, unreachable: Iterable[str]) -> Iterator[str]:
        """If any node listed as unreachable can reach a gateway, one of them is a single hop from a served node."""
        listed = dict.fromkeys(unreachable)
        served = [name for name, node in self._nodes.items() if not node.gateway and name not in listed]
        for name in listed:
            if name not in self._nodes or self._nodes[name].gateway:
                yield f"{name} is listed as unreachable but is no router"
            elif self._free[name] and any(self._has_link(name, other) for other in self._live_gateways + served):
                yield f"{name} is listed as unreachable but has a usable link to a node that is not"

    def _has_link(self, a: str, b: str) -> bool:
        shared = self._radios.surely_served(b, self._radios.surely_served(a, self._free[a] & self._free[b]))
        if self._listed is None:
            apart_m = distance_m(self._nodes[a], self._nodes[b])
            shared = frozenset(channel for channel in shared if apart_m <= (self._channels[channel].range_m or 0))
        elif _link(a, b) not in self._listed:
            return False
        return any(self._capacity_mbps(a, b, channel) and self._delivery(a, b, channel) for channel in shared)


class _RadioVerifier:
    def __init__(self, scenario: Scenario, free: FreeChannels, frame: Frame, policy: Policy | None) -> None:
        self._frame = frame
        self._policy = policy
        self._abilities = {node.id: node.abilities for node in scenario.nodes if node.abilities}
        self._quiet_periods = {node.id: node.hush for node in scenario.nodes if node.hush and node.id in free}
        self._tuned = frame.channels_by_radio() if self._abilities else {}
        self._probed = {(end, link.probe_channel) for link in scenario.measured_links for end in (link.a, link.b)}

    def carried_mbps(self, use: Pair | Cell, link_mbps: float) -> float:
        """Return what the slower end carries. A pair names no radio, so it may use the fastest."""
        mbps = link_mbps
        for side, end in enumerate(use[:2]):
            if radios := self._abilities.get(end):
                if isinstance(use, Cell):
                    radios = radios[use[3:][side] :][:1]
                rates = (radio.carried_mbps(link_mbps) for radio in radios if radio.can_use(use.channel))
                mbps = min(mbps, max(rates, default=0.0))
        return mbps

    def surely_served(self, node: str, channels: frozenset[int]) -> frozenset[int]:
        """Return the channels on which the node could take another link, whichever ones its slow radios keep."""
        if node not in self._abilities:
            return channels
        served: set[int] = set()
        for number, radio in enumerate(self._abilities[node]):
            tuned = self._tuned.get((node, number), set())
            if len(tuned) > 1 or (radio.min_slot_us <= self._frame.slot_us and not radio.retune_us):
                served.update(filter(radio.can_use, channels))
            # A probe may borrow a slow radio that the plan leaves idle.
            served.update(channel for channel in tuned if (node, channel) not in self._probed)
        return channels & served

    def frame_faults(self) -> Iterator[str]:
        frame, policy = self._frame, self._policy
        if policy:
            as_asked = (frame.slot_us, frame.guard_us) == (policy.slot_us, policy.guard_us)
            within = policy.slot_us <= frame.slot_us <= policy.longest_slot_us and policy.guard_us <= frame.guard_us
            if not (within if self._abilities else as_asked):
                yield "its slot or guard time is not the policy's"
        for (node, number), channels in sorted(self._tuned.items()):
            if 0 <= number < len(radios := self._abilities.get(node, ())):
                yield from (f"radio {number} of {node} {fault}" for fault in self._faults_of(radios[number], channels))
        for number in frame.quiet:
            if not 0 <= number < len(frame.slots) or frame.slots[number]:
                yield f"slot {number} is listed as quiet, but is no empty slot"
        yield from self._quiet_period_faults()

    def mode_faults(self, modes: Sequence[TimeShare]) -> Iterator[str]:
        for number, mode in enumerate(modes if self._abilities else ()):
            wanted = defaultdict(list)
            for a, b, channel in mode.links:
                wanted[a].append(channel)
                wanted[b].append(channel)
            for node, channels in wanted.items():
                holders: dict[int, int] = {}
                radios = self._abilities.get(node)
                if radios and not all(_match_radio(c, radios, holders, set()) for c in channels):
                    yield f"mode {number} needs channels {sorted(channels)} at once: the radios of {node} cannot"

    def _faults_of(self, radio: Radio, channels: set[int]) -> Iterator[str]:
        frame, policy = self._frame, self._policy
        for channel in sorted(channels):
            if not radio.can_use(channel):
                yield f"cannot use channel {channel}"
        if frame.slot_us < radio.min_slot_us:
            yield f"needs slots of at least {radio.min_slot_us} us"
        if len(channels) > 1:
            if frame.guard_us < radio.retune_us + (policy.guard_us if policy else 0):
                yield f"changes channel, and the guard time is too short for its retune of {radio.retune_us} us"
            elif policy and radio.retune_us > policy.max_retune_us:
                yield "changes channel, and is too slow for that by max_retune_us"

    def _quiet_period_faults(self) -> Iterator[str]:
        frame, count, quiet = self._frame, len(self._frame.slots), set(self._frame.quiet)
        needs = {
            node: (-(-(need.length_us + frame.guard_us) // frame.slot_us), need.every_us // frame.slot_us)
            for node, need in self._quiet_periods.items()
        }
        shares = {(run, period): run / period for run, period in needs.values() if period and run <= MAX_QUIET_RUN}
        unmet = set()
        for (run, period), share in shares.items():
            # A request may be refused only if it and the smaller ones together reach the limit.
            if sum(other for other in shares.values() if other <= share) < MAX_QUIET_SHARE + 1e-12:
                starts = [n for n in sorted(quiet) if all((n + step) % count in quiet for step in range(run))]
                if not starts or max(b - a for a, b in pairwise([*starts, starts[0] + count])) > period:
                    unmet.add((run, period))
        for node, need in needs.items():
            if need in unmet:
                yield f"{node} needs {need[0]} quiet slots in a row in every {need[1]}"


def _match_radio(channel: int, radios: Sequence[Radio], holders: dict[int, int], tried: set[int]) -> bool:
    """Find the channel a radio by an augmenting path, as in bipartite matching."""
    for number, radio in enumerate(radios):
        if number not in tried and radio.can_use(channel):
            tried.add(number)
            if number not in holders or _match_radio(holders[number], radios, holders, tried):
                holders[number] = channel
                return True
    return False
