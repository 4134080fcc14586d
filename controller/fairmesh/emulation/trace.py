"""Named events of a run, published to whoever subscribes."""

import json
from collections import defaultdict
from collections.abc import Callable
from typing import Any, TextIO

TRACE_VERSION = 1

Record = dict[str, Any]
Subscriber = Callable[[Record], object]

EVENTS = {
    "run.start": "The run's settings and the version of the trace format.",
    "radio.active": "A stretch in which a radio really was tuned and free to send.",
    "radio.collision": "Two interfering radios were on the air together.",
    "primary_user.arrive": "A primary user took its channel.",
    "primary_user.exposure": "How long the radios that were using that channel took to leave it.",
    "primary_user.leave": "A primary user gave its channel back.",
    "scenario.event": "One of the scenario's events was carried out.",
    "plan.active": "A plan took effect.",
    "plan.updated": "The search for a plan went on, and its frame stays.",
    "planning.failed": "Planning failed, and the plan in force stays.",
    "policy.changed": "A new policy yielded a plan, which is on its way to the nodes.",
    "policy.refused": "A new policy yielded no plan, and the old one stays.",
    "fault": "The simulator injected a fault.",
    "controller.resumed": "A controller took up what its store held.",
    "node.duplicated": "Two agents go by one node's id.",
    "node.joined": "The controller can plan for a node.",
    "node.lost": "The controller can no longer plan for a node.",
    "channels.changed": "The controller learned that a node lost or gained channels.",
    "message.refused": "The controller refused a message.",
    "run.progress": "What the gateways have received so far, twice a second.",
    "run.end": "The run is over.",
}


class Trace:
    def __init__(self) -> None:
        self._subscribers: dict[str, list[Subscriber]] = defaultdict(list)

    def subscribe(self, subscriber: Subscriber, *events: str) -> None:
        """Call `subscriber` for the named events, or for all when none is named."""
        for event in events or EVENTS:
            self._subscribers[event].append(subscriber)

    def wants(self, event: str) -> bool:
        return event in self._subscribers

    def emit(self, at_s: float, event: str, **fields: Any) -> None:
        for subscriber in self._subscribers.get(event, ()):
            subscriber({"t": round(at_s, 9), "event": event, **fields})


def json_lines(file: TextIO) -> Subscriber:
    encode = json.JSONEncoder(separators=(",", ":")).encode
    return lambda record: file.write(encode(record) + "\n")
