"""The judge of plans. It works from the scenario itself and shares no code with the planner, on purpose."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise

from fairmesh.model.plan import Cell, Frame, Ideal, Pair, Plan
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import FreeChannels, Scenario, distance_m
from fairmesh.verify.radios import RadioJudge

_SLACK_MBPS = 2e-5
_MOST_FAULTS = 100

_Link = tuple[str, str]


def plan_faults(scenario: Scenario, plan: Plan, free: FreeChannels, policy: Policy | None = None) -> list[str]:
    """What is wrong with the plan, given the channels that are free at each node; nothing if it is valid.

    With a `policy`, the slot and the guard must suit that too.
    """
    faults: list[str] = []
    for fault in _Judge(scenario, free, RadioJudge(scenario, free, plan.frame, policy)).faults(plan):
        faults.append(fault)
        if len(faults) == _MOST_FAULTS:
            break
    return faults


def _link(a: str, b: str) -> _Link:
    return (a, b) if a < b else (b, a)


def _describe(use: Pair | Cell | tuple[str, str, int]) -> str:
    return f"{use[0]}-{use[1]} on channel {use[2]}"


class _Judge:
    def __init__(self, scenario: Scenario, free: FreeChannels, radios: RadioJudge) -> None:
        self._radios = radios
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
        self, part: Ideal | Frame, turns: Sequence[tuple[str, float, Sequence[Pair | Cell]]], cut_off: Sequence[str]
    ) -> Iterator[str]:
        # Each pair gets a bit for every turn that it is in, so two pairs are compared once, not once a turn.
        turns_of: dict[tuple[str, str, int], int] = defaultdict(int)
        share_of: dict[Pair | Cell, float] = defaultdict(float)
        for number, (name, share, uses) in enumerate(turns):
            bit = 1 << number
            for use in uses:
                pair = use[:3]
                if turns_of[pair] & bit:
                    yield f"{name} has {_describe(pair)} twice"
                turns_of[pair] |= bit
                share_of[use] += share

        def first(turn_bits: int) -> str:
            return turns[(turn_bits & -turn_bits).bit_length() - 1][0]

        supply_mbps: dict[_Link, float] = defaultdict(float)
        capacity_mbps: dict[tuple[str, str, int], float] = {}
        on_channel = defaultdict(list)
        in_use: dict[str, list[int]] = {}
        for pair, when in turns_of.items():
            a, b, channel = pair
            if reason := self._why_unusable(a, b, channel):
                yield f"{first(when)} has {_describe(pair)}, but {reason}"
                continue
            capacity_mbps[pair] = self._capacity_mbps(a, b, channel)
            on_channel[channel].append((pair, when))
            for end in (a, b):
                carry = when
                layers = in_use.setdefault(end, [0] * self._nodes[end].radios)
                for radio, busy in enumerate(layers):
                    layers[radio], carry = busy | carry, busy & carry
                if carry:
                    yield f"{first(carry)} needs more than the {len(layers)} radios of {end}"
        for use, share in share_of.items():
            supply_mbps[_link(use.a, use.b)] += share * min(capacity_mbps.get(use[:3], 0), self._radios.rate_mbps(use))
        for channel, users in on_channel.items():
            for one, other, when in self._interfering(users, self._channels[channel].interference_range_m or 0.0):
                yield f"{first(when)} has {_describe(one)} and {other[0]}-{other[1]}, which interfere"
        yield from self._traffic_faults(part, supply_mbps, set(cut_off))

    def _interfering(
        self, users: list[tuple[tuple[str, str, int], int]], reach_m: float
    ) -> Iterator[tuple[tuple[str, str, int], tuple[str, str, int], int]]:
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
        if a == b:
            return 0.0
        if self._listed is not None:
            return min(channel.capacity_mbps, self._listed.get(_link(a, b), 0.0))
        return channel.capacity_mbps if distance_m(self._nodes[a], self._nodes[b]) <= (channel.range_m or 0) else 0.0

    def _traffic_faults(self, part: Ideal | Frame, supply_mbps: dict[_Link, float], cut_off: set[str]) -> Iterator[str]:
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
            if name not in self._nodes or self._nodes[name].gateway or name in cut_off:
                yield f"{name} has a bandwidth but is no reachable router"
        for name, node in self._nodes.items():
            if node.gateway:
                if not -_SLACK_MBPS <= -sent_mbps[name] <= (node.uplink_mbps or math.inf) + _SLACK_MBPS:
                    yield f"gateway {name} takes in {-sent_mbps[name]:.4f} Mb/s, outside 0 to its uplink"
                continue
            if name not in part.bandwidth_mbps and name not in cut_off:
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

    def _unreachable_faults(self, cut_off: Iterable[str]) -> Iterator[str]:
        """If any listed node could reach a gateway, one of them is a single hop from a node that does."""
        listed = dict.fromkeys(cut_off)
        served = [name for name, node in self._nodes.items() if not node.gateway and name not in listed]
        for name in listed:
            if name not in self._nodes or self._nodes[name].gateway:
                yield f"{name} is listed as unreachable but is no router"
            elif self._free[name] and any(self._has_link(name, other) for other in self._live_gateways + served):
                yield f"{name} is listed as unreachable but has a usable link to a node that is not"

    def _has_link(self, a: str, b: str) -> bool:
        shared = self._radios.surely_served(b, self._radios.surely_served(a, self._free[a] & self._free[b]))
        if self._listed is not None:
            return _link(a, b) in self._listed and bool(shared)
        apart_m = distance_m(self._nodes[a], self._nodes[b])
        return any(apart_m <= (self._channels[channel].range_m or 0) for channel in shared)
