"""One slot that is filled a pair at a time: what else fits, and why the rest does not."""

from functools import cache

import numpy as np

from fairmesh.interference.mesh import Mesh
from fairmesh_agent.common.text import listed


class SlotRules:
    """What all slots of one frame share."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self.alone_mbps: list[float] = mesh.lane_mbps.tolist()
        self.together_mbps = cache(self._find_together_mbps)
        self.heard = cache(self._find_heard)

    def _find_together_mbps(self, lanes: tuple[int, ...]) -> list[float]:
        """Return what each of these lanes supplies while all are on one channel."""
        if self.mesh.rates and len(lanes) > 1:
            return list(self.mesh.rates.set_mbps(np.array([lanes], np.intp))[0].tolist())
        return [self.alone_mbps[lane] for lane in lanes]

    def _find_heard(self, lane: int) -> int:
        """Return a bit set of the nodes that no other lane on its channel may have as an end."""
        a, b = self.mesh.lane_ends[lane]
        hearing = self.mesh.interference.channel_classes[self.mesh.lane_class[lane]].hearing
        return hearing[a] | hearing[b] | 1 << a | 1 << b


class Slot:
    def __init__(self, rules: SlotRules) -> None:
        self._rules = rules
        self._spare_radios = rules.mesh.group_radios.copy()
        self._heard = [0] * rules.mesh.channel_count
        self.lanes: dict[int, tuple[int, ...]] = {}
        """By channel."""

    def has_radios(self, lane: int) -> bool:
        one, other = self._rules.mesh.lane_radio_groups[lane]
        return bool(self._spare_radios[one] and self._spare_radios[other])

    def gain_mbps(self, lane: int, channel: int) -> float | None:
        """Return what the pair would supply less what it would cost the others, or None if it breaks a rule."""
        rules = self._rules
        a, b = rules.mesh.lane_ends[lane]
        if self._heard[channel] & (1 << a | 1 << b) or not self.has_radios(lane):
            return None
        if not (rules.mesh.rates and (others := self.lanes.get(channel))):
            return rules.alone_mbps[lane]
        after = rules.together_mbps((*others, lane))
        return sum(after) - sum(rules.together_mbps(others)) if all(after) else None

    def add(self, lane: int, channel: int) -> list[tuple[int, float]]:
        """Add a pair that breaks no rule. Return the lanes whose supply changes, each with the change."""
        rules = self._rules
        for group in rules.mesh.lane_radio_groups[lane]:
            self._spare_radios[group] -= 1
        self._heard[channel] |= rules.heard(lane)
        others = self.lanes.get(channel, ())
        lanes = self.lanes[channel] = (*others, lane)
        if not rules.mesh.rates:
            return [(lane, rules.alone_mbps[lane])]
        before, after = (*rules.together_mbps(others), 0.0), rules.together_mbps(lanes)
        return [(one, new - old) for one, old, new in zip(lanes, before, after, strict=True)]

    def broken_rule(self, lane: int, channel: int) -> str:
        """Say why a pair has no gain above 0."""
        rules, mesh = self._rules, self._rules.mesh
        others = self.lanes.get(channel, ())

        def name(one: int) -> str:
            return "-".join(mesh.node_ids[end] for end in mesh.lane_ends[one])

        if lane in others:
            return "the slot has that cell already"
        for end, group in zip(mesh.lane_ends[lane], mesh.lane_radio_groups[lane], strict=True):
            if not self._spare_radios[group]:
                which = "" if mesh.group_radios[group] == mesh.radios[end] else " for that channel"
                return f"{mesh.node_ids[end]} has no radio left{which}"
        for other in others:
            if any(rules.heard(other) >> end & 1 for end in mesh.lane_ends[lane]):
                return f"it interferes with {name(other)}"
        for one, mbps in zip((*others, lane), rules.together_mbps((*others, lane)), strict=True):
            if not mbps:
                return f"beside {listed(map(name, others))}, the SINR of {name(one)} would allow no rate"
        return f"it would slow {listed(map(name, others))} by more than it carries"
