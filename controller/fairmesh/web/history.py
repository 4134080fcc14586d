"""Bounded histories of recent events and of each node's free channels."""

import itertools
from collections import defaultdict, deque
from collections.abc import Iterable
from typing import Any, Literal

from fairmesh.results.trace import Record
from fairmesh.results.wording import ALARM_EVENTS, flood_of, is_cancellation, name_nodes, narrate, narrate_alarms
from fairmesh.web import schemas

MAX_EVENTS = 100
MAX_CHANGES = 64
_MAX_OF_A_FLOOD = 25
_MAX_CHARS = 500
_RECURRING = ("message.refused", "controller.error")
"""These may come every second, as from a removed node's agent, so a repeat replaces the one before."""
_LEVELS: dict[str, Literal["warning", "error"]] = {
    "alarm.raised": "warning",
    "node.lost": "warning",
    "message.refused": "warning",
    "key.revoked": "warning",
    "policy.refused": "warning",
    "primary_user.arrive": "warning",
    "store.empty": "warning",
    "helper.failed": "error",
    "controller.error": "error",
    "reload.failed": "error",
    "node.duplicated": "error",
    "planning.failed": "error",
    "store.failed": "error",
}
_TEXTS = {
    "node.joined": "{node} came up",
    "node.admitted": "the controller has admitted {node}, which the scenario does not list",
    "node.duplicated": "{node}: {reason}",
    "abilities.changed": "the radios of {node} have changed what they can do",
    "plan.active": "plan {epoch} in force ({allocator})",
    "controller.resumed": "the controller has resumed from its store",
    "store.failed": "nothing is being stored: {reason}",
    "store.recovered": "the store works again",
    "key.revoked": "the key of {role} {holder} was revoked",
}


class EventLog:
    def __init__(self) -> None:
        self.latest: deque[schemas.Event] = deque(maxlen=MAX_EVENTS)
        self._numbers = itertools.count(1)
        self._floods = defaultdict[str, deque[schemas.Event]](deque)

    def add(self, records: Iterable[Record]) -> None:
        """Merge the same change at many nodes into one event, so that it does not push its cause out of the log."""
        for _, group in itertools.groupby(records, _grouping_key):
            first, *rest = group
            nodes = list(dict.fromkeys(record["node"] for record in (first, *rest) if "node" in record))
            if text := narrate_alarms([first, *rest]) or _describe(first | {"node": name_nodes(nodes)}):
                event = schemas.Event(
                    number=next(self._numbers),
                    at_s=first["t"],
                    level="info" if is_cancellation(first) else _LEVELS.get(first["event"], "info"),
                    name=first["event"],
                    node=nodes[0] if len(nodes) == 1 else None,
                    text=text[:_MAX_CHARS],
                )
                if event.name in _RECURRING:
                    self.latest = deque((old for old in self.latest if old.text != event.text), MAX_EVENTS)
                # A policy may plan every frame.
                if kind := "plans" if event.name == "plan.active" else flood_of(first):
                    (flood := self._floods[kind]).append(event)
                    if len(flood) > _MAX_OF_A_FLOOD and (oldest := flood.popleft()) in self.latest:
                        self.latest.remove(oldest)
                self.latest.append(event)


def _grouping_key(record: Record) -> object:
    if record["event"] in ("node.joined", "abilities.changed"):
        return record["event"]
    if record["event"] in ALARM_EVENTS:
        return record["event"], record["alarm"], round(record["t"], 1)
    if record["event"] in ("node.lost", "channels.changed"):
        return {key: value for key, value in record.items() if key not in ("t", "node")}
    return object()


def _describe(record: Record) -> str | None:
    if record["event"] == "channels.changed":
        changes = (f"{verb} {_channels(record[verb])}" for verb in ("lost", "gained") if record[verb])
        return f"{record['node']} {' and '.join(changes)}"
    return narrate(record) or _TEXTS.get(record["event"], "").format_map(record)


def _channels(channels: list[int]) -> str:
    return f"channel{'s' if len(channels) > 1 else ''} {', '.join(map(str, channels))}"


class SpectrumLog:
    def __init__(self) -> None:
        self.count = 0
        self.free = defaultdict[str, deque[tuple[float, frozenset[int] | None]]](lambda: deque(maxlen=MAX_CHANGES))
        """For each node, the time of each change and the free channels from then on: None while it is down."""

    def add(self, records: Iterable[Record]) -> None:
        for record in records:
            match record:
                case {"event": "node.joined", "node": node, "free": free}:
                    self._note(node, record["t"], frozenset(free))
                case {"event": "node.lost", "node": node}:
                    self._note(node, record["t"], None)
                case {"event": "channels.changed", "node": node, "lost": lost, "gained": gained}:
                    if (changes := self.free.get(node)) and (free := changes[-1][1]) is not None:
                        self._note(node, record["t"], free.difference(lost).union(gained))

    def reconcile(self, nodes: list[dict[str, Any]], at_s: float) -> None:
        """Make up for events that were dropped in a flood, and forget the nodes that have left the mesh."""
        for node in nodes:
            self._note(node["id"], at_s, frozenset(node["free_channels"]) if node["up"] else None)
        for gone in self.free.keys() - {node["id"] for node in nodes}:
            del self.free[gone]

    def _note(self, node: str, at_s: float, free: frozenset[int] | None) -> None:
        changes = self.free[node]
        if not changes or changes[-1][1] != free:
            changes.append((at_s, free))
            self.count += 1
