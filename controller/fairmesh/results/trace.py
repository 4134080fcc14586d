"""The named events of a run. Each record has `event`, and `t` in seconds since the run began."""

import json
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple, TextIO

from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh_agent.common.errors import InputError, suggest

TRACE_VERSION = 1


class TraceSource(NamedTuple):
    help: str
    fields: tuple[str, ...]


def _source(text: str, fields: str = "") -> TraceSource:
    return TraceSource(text, tuple(fields.split()))


_MEASURES = "throughput_mbps delay_s loss lost_mbit queue_mbit"

TRACE_SOURCES = {
    "run.start": _source(
        "The run's settings, its whole scenario and the version of the trace format. --air adds `air`.",
        "version scenario clock seed run duration_s interval_s policy mesh",
    ),
    "run.progress": _source("What the gateways have received so far, twice a second.", "delivered_mbit collisions"),
    "run.behind": _source("With real packets: the machine has begun to fall behind the real clock.", "late_fraction"),
    "run.end": _source("The run is over."),
    "trace.gap": _source("Lines of a controller's trace were lost to a full or slow disk.", "lost_lines reason"),
    "node.sample": _source(
        "A router's traffic in one direction, in the interval just ended.",
        f"interval_s node direction offered_mbps {_MEASURES}",
    ),
    "link.sample": _source(
        "One direction of a link, in the interval just ended.",
        f"interval_s node peer capacity_mbps {_MEASURES} delivery",
    ),
    "radio.active": _source(
        "A transmit window in which a radio really was tuned and free to send. Summed power adds `mbps`.",
        "until node radio peer channel",
    ),
    "radio.collision": _source(
        "Two interfering radios were on the air together. Under summed power the first link was below its rate, "
        "which adds `mbps` and `sinr_db`.",
        "until channel links",
    ),
    "primary_user.arrive": _source("A primary user took its channel.", "channel nodes cells"),
    "primary_user.exposure": _source(
        "How long the radios that were using that channel took to leave it.", "channel radios exposure_s"
    ),
    "primary_user.leave": _source("A primary user gave its channel back.", "channel nodes"),
    "scenario.event": _source(
        "One of the scenario's events was carried out. It has only its own fields.",
        "do allocator mode_finder settings node x y z a b delivery dbm channel",
    ),
    "planning.started": _source(
        "The controller asked for a plan. Replay asks again.", "policy free guests announced observed previous job"
    ),
    "planning.viewed": _source("What a policy that observes saw of the mesh, for replay.", "view job"),
    "planning.yielded": _source("The planner gave a plan, early or final.", "digest final status bandwidth_mbps job"),
    "planning.failed": _source("Planning failed, and the plan in force stays.", "reason job"),
    "planning.adapted": _source("Measurements changed enough to be worth a new plan.", "reason"),
    "mesh.measured": _source("Planned beside measured, for routers and links, every 5 s.", "routers links"),
    "alarm.raised": _source("A link or router is scheduled and does not deliver.", "alarm nodes text"),
    "alarm.cleared": _source("The link or router delivers again.", "alarm nodes"),
    "plan.active": _source("A plan took effect.", "epoch allocator min_mbps total_mbps unreachable"),
    "plan.updated": _source("The search for a plan went on, and its frame stays.", "epoch status bound_mbps"),
    "policy.changed": _source(
        "A new policy yielded a plan, which is on its way to the nodes.", "allocator mode_finder policy"
    ),
    "policy.refused": _source("A new policy yielded no plan, and the old one stays.", "reason job"),
    "controller.resumed": _source("A controller took up what its store held.", "epoch allocator wait_s notes"),
    "node.joined": _source("The controller can plan for a node.", "node free"),
    "node.lost": _source("The controller can no longer plan for a node.", "node reason"),
    "node.admitted": _source("The controller let in a node that the scenario does not list.", "node position_m radios"),
    "node.duplicated": _source("Two agents go by one node's id.", "node reason"),
    "channels.changed": _source("The controller learned that a node lost or gained channels.", "node lost gained"),
    "abilities.changed": _source("A node announced other radios, or another quiet period.", "node radios hush"),
    "message.refused": _source("The controller refused a message.", "reason count"),
    "scenario.reloaded": _source("The controller took in an edited scenario.", "count changes"),
    "scenario.loaded": _source("The whole scenario after a reload, for replay.", "mesh"),
    "reload.failed": _source("An edited scenario was refused, and nothing changed.", "reason"),
    "helper.failed": _source("A helper process ended, stuck or could not start. It is restarted.", "helper reason"),
    "controller.error": _source("An unexpected error cost one message or request.", "doing reason count"),
    "key.revoked": _source("The controller closed the connections of a revoked key.", "role holder"),
    "store.failed": _source("A write to the store failed, and will be tried again.", "reason"),
    "store.recovered": _source("The store can be written again."),
    "store.empty": _source("A store that had been used was found missing or empty.", "reason"),
    "fault": _source("The fault simulator injected a fault, whose own fields follow.", "do"),
}


LIVE_SOURCES = frozenset(
    {"run.start", "run.end", "scenario.event", "node.joined", "node.lost", "channels.changed"}
    | {"policy.changed", "policy.refused", "planning.failed", "plan.active"}
    | {"node.sample", "link.sample", "alarm.raised", "alarm.cleared"}
)
"""The sources that a script also gets from a live testbed."""

FREQUENT_SOURCES = ("radio.active", "radio.collision", "node.sample", "link.sample")

Record = dict[str, Any]
Subscriber = Callable[[Record], object]


class Trace:
    def __init__(self) -> None:
        self._subscribers: dict[str, list[Subscriber]] = defaultdict(list)

    def subscribe(self, subscriber: Subscriber, *events: str) -> None:
        """Call `subscriber` for the named events, or for all when none is named."""
        for event in events:
            if event not in TRACE_SOURCES:
                raise InputError(f"there is no trace source {event!r}; {suggest(event, TRACE_SOURCES)}")
        for event in events or TRACE_SOURCES:
            # A new list, so that one who subscribes from a callback does not get the record that is going round.
            self._subscribers[event] = [*self._subscribers[event], subscriber]

    def wants(self, event: str) -> bool:
        return event in self._subscribers

    def emit(self, at_s: float, event: str, **fields: Any) -> None:
        for subscriber in self._subscribers.get(event, ()):
            subscriber({"t": round(at_s, 9), "event": event, **fields})


def run_start(scenario: Scenario, policy: Policy, clock: str, **settings: Any) -> dict[str, Any]:
    """The fields of `run.start`, with which every trace begins."""
    fields = {"version": TRACE_VERSION, "scenario": scenario.name, "clock": clock, **settings}
    return fields | {"policy": policy.model_dump(), "mesh": scenario.model_dump(mode="json", exclude_defaults=True)}


def json_lines(file: TextIO) -> Subscriber:
    encode = json.JSONEncoder(separators=(",", ":")).encode
    return lambda record: file.write(encode(record) + "\n")
