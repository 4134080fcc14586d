"""Checks a plan against the scenario itself: links, interference, traffic, routes, radios and quiet periods."""

import math
from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Iterator, Sequence
from itertools import islice, pairwise

import numpy as np

from fairmesh.model.bitsets import sets_by_member
from fairmesh.model.plan import Cell, Frame, Ideal, Pair, Plan
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import MIN_DELIVERY, FreeChannels, Scenario, distance_m
from fairmesh.verify.power import PowerVerifier, describe
from fairmesh.verify.radios import RadioVerifier

_SLACK_MBPS = 2e-5
_MAX_FAULTS = 100
_FEW_LINKS = 40
"""Up to this many on one channel, comparing every two is quicker than a search by place."""

_Link = tuple[str, str]
_PairKey = tuple[str, str, int]
_User = tuple[_PairKey, int]
"""A pair, and a bit set of the modes or slots that have it."""
_Place = tuple[float, float, float]
_ModeOrSlot = tuple[str, float, Sequence[Pair | Cell]]
"""Its name, its share of the time, and its links."""


def plan_faults(scenario: Scenario, plan: Plan, free: FreeChannels, policy: Policy | None = None) -> list[str]:
    """Return the plan's faults, if any. With a `policy`, the slot and guard times must suit that too."""
    return list(islice(_PlanVerifier(scenario, free, plan.frame, policy).faults(plan), _MAX_FAULTS))


def _link(a: str, b: str) -> _Link:
    return (a, b) if a < b else (b, a)


def _on_channel(delivery: float | dict[int, float], channel: int, otherwise: float) -> float:
    return delivery.get(channel, otherwise) if isinstance(delivery, dict) else delivery


def _sharing_a_channel(
    modes_or_slots: Sequence[_ModeOrSlot], usable: Container[_PairKey]
) -> dict[tuple[Pair | Cell, ...], str]:
    """Return each set of links that is on one channel at one time, with the first mode or slot that has it."""
    first_use: dict[tuple[Pair | Cell, ...], str] = {}
    for name, _, uses in modes_or_slots:
        on_channel = defaultdict(list)
        for use in uses:
            if use[:3] in usable:
                on_channel[use.channel].append(use)
        for together in on_channel.values():
            first_use.setdefault(tuple(together), name)
    return first_use


class _PlanVerifier:
    def __init__(self, scenario: Scenario, free: FreeChannels, frame: Frame, policy: Policy | None) -> None:
        self._radios = RadioVerifier(scenario, free, frame, policy)
        self._power = PowerVerifier(scenario, scenario.radio) if scenario.radio else None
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
        self._capacities_mbps: dict[_PairKey, float] = {}
        """Those of the pairs that were found usable."""
        self._hears: dict[str, list[str]] = defaultdict(list)
        for a, b in self._heard:
            self._hears[a].append(b)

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
        modes_or_slots: Sequence[_ModeOrSlot],
        unreachable: Sequence[str],
    ) -> Iterator[str]:
        # Each pair gets a bit for every mode or slot that it is in, so two pairs are compared only once.
        used_in: dict[_PairKey, int] = defaultdict(int)
        share_of: dict[Pair | Cell, float] = defaultdict(float)
        for _, share, uses in modes_or_slots:
            for use in uses:
                share_of[use] += share
        for use, when in sets_by_member([uses for *_, uses in modes_or_slots]).items():
            used_in[use[:3]] |= when
        if sum(map(int.bit_count, used_in.values())) < sum(len(uses) for *_, uses in modes_or_slots):
            for name, _, uses in modes_or_slots:
                times = Counter(use[:3] for use in uses)
                yield from (f"{name} has {describe(pair)} twice" for pair in times if times[pair] > 1)

        def first(bits: int) -> str:
            return modes_or_slots[(bits & -bits).bit_length() - 1][0]

        supply_mbps: dict[_Link, float] = defaultdict(float)
        capacity_mbps = self._capacities_mbps
        on_channel = defaultdict(list)
        in_use: dict[str, list[int]] = {}
        for pair, when in used_in.items():
            a, b, channel = pair
            if pair not in capacity_mbps and (reason := self._why_unusable(a, b, channel)):
                yield f"{first(when)} has {describe(pair)}, but {reason}"
                continue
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
            link_mbps = capacity_mbps.get(use[:3], 0)
            if link_mbps and (self._power or use.mbps is not None) and (fault := self._rate_fault(use)):
                yield f"{next(name for name, _, uses in modes_or_slots if use in uses)} has {describe(use)}{fault}"
            carried_mbps = self._radios.carried_mbps(use, min(link_mbps, use.mbps or link_mbps))
            supply_mbps[_link(use.a, use.b)] += share * carried_mbps * self._delivery(*use[:3])
        if self._power:
            for together, name in _sharing_a_channel(modes_or_slots, capacity_mbps).items():
                yield from (f"{name} has {fault}" for fault in self._power.faults(together))
        else:
            for channel, users in on_channel.items():
                for one, other, when in self._interfering(users, self._channels[channel].interference_range_m or 0.0):
                    yield f"{first(when)} has {describe(one)} and {other[0]}-{other[1]}, which interfere"
        yield from self._traffic_faults(part, supply_mbps, set(unreachable))

    def _rate_fault(self, use: Pair | Cell) -> str | None:
        """Check all that limits a rate, except the SINR."""
        if use.mbps is None:
            return " with no mbps, and under summed power each link needs its rate" if self._power else None
        if not self._power:
            why: str | None = "the scenario has no radio, so links have no rates"
        elif not use.mbps > 0:
            why = "a rate must be above 0"
        elif use.mbps > (most_mbps := self._channels[use.channel].capacity_mbps):
            why = f"the channel's capacity_mbps is {most_mbps:g}"
        elif self._listed and use.mbps > (most_mbps := self._listed[_link(use.a, use.b)]):
            why = f"the link's capacity_mbps is {most_mbps:g}"
        else:
            why = self._radios.rate_fault(use)
        return why and f" at {use.mbps:g} Mb/s, but {why}"

    def _interfering(self, users: list[_User], reach_m: float) -> Iterator[tuple[_PairKey, _PairKey, int]]:
        place: dict[str, _Place | None] = {}
        for (a, b, _), _ in users:
            for node in (self._nodes[a], self._nodes[b]):
                place[node.id] = None if node.x is None or node.y is None else (node.x, node.y, node.z)

        def hear(u: str, v: str) -> bool:
            here, there = place[u], place[v]
            if here and there and math.dist(here, there) <= reach_m:
                return True
            return u == v or (bool(self._heard) and _link(u, v) in self._heard)

        suspects = self._suspects(users, place, reach_m) if len(users) > _FEW_LINKS else None
        for number, (one, one_when) in enumerate(users):
            a, b, _ = one
            for other, other_when in users[:number] if suspects is None else suspects.get(number, ()):
                if one_when & other_when and (
                    hear(a, other[0]) or hear(a, other[1]) or hear(b, other[0]) or hear(b, other[1])
                ):
                    yield one, other, one_when & other_when

    def _suspects(self, users: list[_User], place: dict[str, _Place | None], reach_m: float) -> dict[int, list[_User]]:
        """For each user, list the earlier ones that are on the air with it and may be close enough to interfere."""
        from scipy.spatial import KDTree  # It is half of a verifier's start, and small meshes do without.

        ends = [end for pair, _ in users for end in pair[:2]]
        placed = np.array([number for number, end in enumerate(ends) if place[end]], np.intp)
        tree = KDTree(np.array([place[ends[number]] for number in placed.tolist()]).reshape(-1, 3))
        close = placed[tree.query_pairs(reach_m * (1 + 1e-9) + 1e-9, output_type="ndarray")] // 2
        at_node = defaultdict(list)
        for number, end in enumerate(ends):
            at_node[end].append(number // 2)
        listed = [(x, y) for u in at_node for v in (u, *self._hears[u]) for x in at_node[u] for y in at_node.get(v, ())]
        near = np.concatenate([close, np.array(listed, np.intp).reshape(-1, 2)])
        near = near[near[:, 0] != near[:, 1]]
        when = np.array([when for _, when in users], object)
        suspects = defaultdict(list)
        for other, one in sorted(set(map(tuple, np.sort(near[(when[near[:, 0]] & when[near[:, 1]]) != 0]).tolist()))):
            suspects[one].append(users[other])
        return suspects

    def _why_unusable(self, a: str, b: str, channel: int) -> str | None:
        if channel not in self._channels:
            return "there is no such channel"
        for end in (a, b):
            if end not in self._nodes:
                return f"there is no node {end}"
            if channel not in self._free[end]:
                return f"that channel is not free at {end}"
        if self._power and a != b and not self._power.alone_mbps(a, b, channel):
            return "its signal is too weak for any rate, even with no disturbance"
        if not (mbps := self._capacity_mbps(a, b, channel)):
            return "there is no such link"
        self._capacities_mbps[a, b, channel] = mbps
        return None

    def _capacity_mbps(self, a: str, b: str, channel_id: int) -> float:
        channel = self._channels[channel_id]
        if a == b or not _on_channel(self._stated.get(_link(a, b), 1.0), channel_id, 0.0):
            return 0.0
        if self._power:
            listed_mbps = math.inf if self._listed is None else self._listed.get(_link(a, b), 0.0)
            return min(channel.capacity_mbps, listed_mbps, self._power.alone_mbps(a, b, channel_id))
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
        seen: dict[tuple[str, int], int] = defaultdict(int)
        for cell, when in sets_by_member(list(slots)).items():
            seen[cell.a, cell.radio_a] |= when
            seen[cell.b, cell.radio_b] |= when
        for slot, number in slots.items() if sum(map(int.bit_count, seen.values())) < 2 * sum(map(len, slots)) else ():
            radios = [(cell.a, cell.radio_a) for cell in slot] + [(cell.b, cell.radio_b) for cell in slot]
            if len(set(radios)) < len(radios):
                (node, radio), _ = Counter(radios).most_common(1)[0]
                yield f"slot {number} uses radio {radio} of {node} twice"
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
        if self._listed is not None and _link(a, b) not in self._listed:
            return False
        if self._power:
            share_a_rate = self._radios.surely_share_a_rate
            shared = frozenset(c for c in shared if share_a_rate(a, b, c, self._capacity_mbps(a, b, c)))
        elif self._listed is None:
            apart_m = distance_m(self._nodes[a], self._nodes[b])
            shared = frozenset(channel for channel in shared if apart_m <= (self._channels[channel].range_m or 0))
        return any(self._capacity_mbps(a, b, channel) and self._delivery(a, b, channel) for channel in shared)
