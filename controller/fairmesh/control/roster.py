"""Which agent speaks for each node, and what it last said."""

import math
from dataclasses import dataclass

from fairmesh.control.actions import ChannelsChanged, Event, NodeJoined, NodeLost
from fairmesh.model.scenario import Scenario
from fairmesh_agent.messages import Report


@dataclass
class Member:
    address: bytes
    report: Report
    heard_s: float


class Roster:
    def __init__(self, scenario: Scenario, lease_s: float) -> None:
        self.allowed = {node.id: scenario.allowed_channels(node) for node in scenario.nodes}
        self.members: dict[str, Member] = {}
        """Every node that was ever heard."""
        self.live: dict[str, Member] = {}
        """Those that hold a lease, the longest unheard first."""
        self.free: dict[str, frozenset[int]] = {}
        """The channels of the nodes that can be planned for."""
        self._lease_s = lease_s

    @property
    def next_deadline_s(self) -> float:
        return next(iter(self.live.values())).heard_s + self._lease_s if self.live else math.inf

    def record(self, address: bytes, report: Report, now_s: float) -> list[Event]:
        """Any event that comes back is a change in `free`."""
        node = report.node
        was_live = self.live.pop(node, None)
        member = self.members[node] = Member(address, report, now_s)
        if report.leaving:
            return self._lose(node, "its agent stopped")
        self.live[node] = member
        if was_live and was_live.report.free == report.free:
            return []
        if report.free is None:
            return self._lose(node, report.silent or "it offers no channels")
        before = self.free.get(node)
        free = self.free[node] = self.allowed[node].intersection(report.free)
        if before is None:
            return [NodeJoined(node)]
        lost, gained = tuple(sorted(before - free)), tuple(sorted(free - before))
        return [ChannelsChanged(node, lost, gained)] if lost or gained else []

    def expire(self, now_s: float) -> list[Event]:
        events = []
        while self.next_deadline_s <= now_s:
            node = next(iter(self.live))
            del self.live[node]
            events += self._lose(node, "not heard for a whole lease")
        return events

    def _lose(self, node: str, reason: str) -> list[Event]:
        return [] if self.free.pop(node, None) is None else [NodeLost(node, reason)]
