"""Which agent runs on each node, and what it last reported of its channels and hardware."""

import math
from collections.abc import Container
from dataclasses import dataclass
from typing import Any

from fairmesh.control.actions import (
    AbilitiesChanged,
    ChannelsChanged,
    ControllerEvent,
    NodeDuplicated,
    NodeJoined,
    NodeLost,
)
from fairmesh.model.fields import MAX_MBPS
from fairmesh.model.radio_rates import with_rates
from fairmesh.model.scenario import MAX_RADIOS, AnnouncedHardware, Node, QuietPeriodSpec, Radio, Scenario
from fairmesh.model.signals import RadioModel
from fairmesh_agent.protocol.messages import Ability, Report

_MIN_RATE_MBPS = 0.001  # far slower links are lost in the solver's tolerances


def hardware_of(
    report: Report, node: Node, allowed: frozenset[int], model: RadioModel | None
) -> AnnouncedHardware | None:
    abilities = None
    if report.radios is not None:
        told = report.radios[:MAX_RADIOS]
        radios = (with_rates(_radio(one, allowed), one.rates_mbps, model, one.overheads_us) for one in told)
        abilities = tuple(radios) or (Radio(channels=()),)
    elif model and report.rates_mbps != ():
        listed = node.abilities or (Radio(),) * node.radios
        abilities = tuple(with_rates(radio, report.rates_mbps, model) for radio in listed)
    if abilities is None and report.hush is None:
        return None
    return AnnouncedHardware(
        abilities=abilities, hush=QuietPeriodSpec(**report.hush._asdict()) if report.hush else None
    )


def describe_radios(report: Report) -> list[dict[str, Any]] | None:
    if report.radios is None:
        return None
    return [radio._asdict() | {"channels": sorted(radio.channels)} for radio in report.radios[:MAX_RADIOS]]


def _radio(ability: Ability, allowed: frozenset[int]) -> Radio:
    rate_mbps = ability.rate_mbps
    if ability.fault or (rate_mbps is not None and rate_mbps < _MIN_RATE_MBPS):
        return Radio(channels=())
    usable = tuple(sorted(allowed.intersection(ability.channels)))
    rate_mbps = rate_mbps and min(rate_mbps, MAX_MBPS)
    figures = {name: value for name, value in ability._asdict().items() if name in Radio.model_fields}
    return Radio(**figures | {"channels": usable, "rate_mbps": rate_mbps, "rates_mbps": None, "overheads_us": None})


def _told(report: Report) -> tuple[object, ...]:
    return report.radios, report.hush, report.rates_mbps


@dataclass
class Member:
    address: bytes
    report: Report
    heard_s: float
    gone: str | None = None
    """Why it is no longer live."""


@dataclass
class IdConflict:
    """A second agent reports under the id of a node that already has one."""

    since_s: float
    last_s: float
    proven: bool = False
    """Both agents went on reporting, so the cause is not a reboot."""


class Roster:
    def __init__(self, scenario: Scenario, lease_s: float) -> None:
        self.allowed: dict[str, frozenset[int]] = {}
        self.members: dict[str, Member] = {}
        """Every node that was ever heard."""
        self.live: dict[str, Member] = {}
        """The nodes that hold a lease, ordered from the oldest report to the newest."""
        self.free: dict[str, frozenset[int]] = {}
        """The channels of the nodes that can be planned for."""
        self.announced: dict[str, AnnouncedHardware] = {}
        """What those nodes have said of their hardware, if anything."""
        self._lease_s = lease_s
        self._nodes: dict[str, Node] = {}
        self._radio_model: RadioModel | None = None
        self._conflicts: dict[str, IdConflict] = {}
        self.departed: dict[str, frozenset[int]] = {}
        """The channels of members that the scenario no longer has, and that may still hold a lease."""
        self.follow(scenario)

    def follow(self, scenario: Scenario, may_hold_lease: Container[str] = ()) -> list[ControllerEvent]:
        """Switch to another version of the scenario. Returns what that changes in `free`."""
        before, everywhere = self.allowed, frozenset(channel.id for channel in scenario.channels)
        self.allowed = {n.id: everywhere if n.channels is None else frozenset(n.channels) for n in scenario.nodes}
        nodes_before, model_before = self._nodes, self._radio_model
        self._nodes, self._radio_model = {node.id: node for node in scenario.nodes}, scenario.radio
        events: list[ControllerEvent] = []
        known, self.departed = self.departed | before, {}
        for node, member in list(self.members.items()):
            if node not in self.allowed:
                events += self.drop(node, "it was removed from the scenario")
                if node in may_hold_lease:
                    self.departed[node] = known[node]
                else:
                    del self.members[node]
                    self._conflicts.pop(node, None)
            elif node in self.free and self.allowed[node] != before[node]:
                events += self._note_channels(node, member.report.free or ())
                self._note_abilities(member.report)
            elif node in self.free and (self._nodes[node], self._radio_model) != (nodes_before[node], model_before):
                self._note_abilities(member.report)
        return events

    @property
    def next_deadline_s(self) -> float:
        return next(iter(self.live.values())).heard_s + self._lease_s if self.live else math.inf

    def record(self, address: bytes, report: Report, now_s: float) -> list[ControllerEvent]:
        """Take in a report. Each event returned is a change in `free` or in the node's hardware."""
        node = report.node
        was_live = self.live.pop(node, None)
        member = self.members[node] = Member(address, report, now_s)
        if report.leaving:
            return self.drop(node, "its agent stopped")
        if was_live and was_live.report.boot != report.boot:
            self._conflicts.pop(node, None)
        self.live[node] = member
        last = was_live.report if was_live else None
        if last and last.free == report.free and _told(last) == _told(report):
            return []
        if report.free is None:
            return self._lose(node, report.silent or "it offers no channels")
        told = _told(last) if last and node in self.free else (None, None, ())
        events = self._note_channels(node, report.free)
        if told == _told(report):
            return events
        planned_by = self.announced.get(node)
        changed = self._note_abilities(report)
        is_news = told[:2] != (report.radios, report.hush) or planned_by != self.announced.get(node)
        return [*events, changed] if is_news else events

    def _note_abilities(self, report: Report) -> ControllerEvent:
        if hardware := hardware_of(report, self._nodes[report.node], self.allowed[report.node], self._radio_model):
            self.announced[report.node] = hardware
        else:
            self.announced.pop(report.node, None)
        return AbilitiesChanged(report.node, describe_radios(report), report.hush._asdict() if report.hush else None)

    def _note_channels(self, node: str, available: tuple[int, ...]) -> list[ControllerEvent]:
        before = self.free.get(node)
        free = self.free[node] = self.allowed[node].intersection(available)
        if before is None:
            return [NodeJoined(node, tuple(sorted(free)))]
        lost, gained = tuple(sorted(before - free)), tuple(sorted(free - before))
        return [ChannelsChanged(node, lost, gained)] if lost or gained else []

    def expire(self, now_s: float) -> list[ControllerEvent]:
        events = []
        while self.next_deadline_s <= now_s:
            events += self.drop(next(iter(self.live)), "not heard for a whole lease")
        return events

    def drop(self, node: str, reason: str) -> list[ControllerEvent]:
        self.live.pop(node, None)
        if member := self.members.get(node):
            member.gone = reason
        return self._lose(node, reason)

    def contest(self, node: str, now_s: float) -> list[ControllerEvent]:
        """Note that a second agent claims the live node."""
        conflict = self._conflicts.get(node)
        if conflict is None or now_s > conflict.last_s + self._lease_s:
            conflict = self._conflicts[node] = IdConflict(now_s, now_s)
        conflict.last_s = now_s
        if conflict.proven or self.members[node].heard_s <= conflict.since_s + self._lease_s / 6:
            return []
        conflict.proven = True
        return [NodeDuplicated(node)]

    def is_duplicated(self, node: str, now_s: float) -> bool:
        conflict = self._conflicts.get(node)
        return conflict is not None and conflict.proven and now_s <= conflict.last_s + self._lease_s

    def _lose(self, node: str, reason: str) -> list[ControllerEvent]:
        self.announced.pop(node, None)
        return [] if self.free.pop(node, None) is None else [NodeLost(node, reason)]
