"""What the controller's core asks of its shell, and the events that it publishes."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Literal, NamedTuple

from fairmesh.control.operators.messages import Reply
from fairmesh.control.storage.records import Save
from fairmesh.model.plan import Plan
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Scenario
from fairmesh.model.view import MeshView, view_to_rows
from fairmesh.planning.execution.request import PlanRequest
from fairmesh_agent.common.errors import FairmeshError, InputError
from fairmesh_agent.protocol.codec import MAX_TEXT_CHARS, encode


class KeyHolder(NamedTuple):
    """The owner of the key that authenticated a message."""

    role: Literal["node", "operator"]
    name: str


class Requester(NamedTuple):
    """An operator who is waiting for a reply."""

    address: bytes
    request_id: int


class Send(NamedTuple):
    address: bytes
    data: bytes


def reply(requester: Requester, outcome: dict[str, Any] | FairmeshError) -> Send:
    if isinstance(outcome, FairmeshError):
        message = Reply(requester.request_id, {}, str(outcome)[:MAX_TEXT_CHARS], isinstance(outcome, InputError))
    else:
        message = Reply(requester.request_id, outcome, None, False)
    return Send(requester.address, encode(message))


class PlanningJob(NamedTuple):
    """Plan this. Pass on its early plans with `plan_improved`, and close it with `plan_ready` or `plan_failed`."""

    id: int
    scenario: Scenario
    request: PlanRequest
    reread_plugins: bool = False
    """Whether to read the policy's plugin files again first, and to pass them on with `plugins_read`."""


class CancelPlanning(NamedTuple):
    """The job is out of date, and its results will be ignored."""

    job_id: int


class Inquiry(NamedTuple):
    """A slow request that changes nothing: a dry run of `request`, or else a list of the policy's plugins.

    Close it with `Operators.answer`.
    """

    requester: Requester
    scenario: Scenario
    policy: Policy
    request: PlanRequest | None = None


class CancelInquiry(NamedTuple):
    requester: Requester


class ReadScenario(NamedTuple):
    """Read the scenario's files again, and pass the outcome to `reload`. After SIGHUP there is no requester."""

    requester: Requester | None
    dry_run: bool = False


@dataclass(frozen=True)
class ControllerEvent:
    name: ClassVar[str]
    level: ClassVar[str] = "info"

    def details(self) -> dict[str, Any]:
        """The fields that belong in a log or a trace, as plain data."""
        return {item.name: getattr(self, item.name) for item in fields(self) if item.repr}


@dataclass(frozen=True)
class ControllerResumed(ControllerEvent):
    """A controller has started from an earlier one's store. `epoch` is that of the plan that it resumes, if any."""

    name = "controller.resumed"
    epoch: int | None
    allocator: str
    wait_s: float
    notes: tuple[str, ...]


@dataclass(frozen=True)
class StoreFailed(ControllerEvent):
    name = "store.failed"
    level = "error"
    reason: str


@dataclass(frozen=True)
class StoreRecovered(ControllerEvent):
    name = "store.recovered"


@dataclass(frozen=True)
class StoreWasEmpty(ControllerEvent):
    """A store that was in use has been found missing or empty."""

    name = "store.empty"
    level = "warning"
    reason: str


@dataclass(frozen=True)
class HelperFailed(ControllerEvent):
    """A helper process has ended, stopped answering or failed to start. It will be started again."""

    name = "helper.failed"
    level = "error"
    helper: str
    reason: str


@dataclass(frozen=True)
class UnexpectedError(ControllerEvent):
    """A fault of ours cost one message or call. It is published at most once a second, and `count` is of all so far."""

    name = "controller.error"
    level = "error"
    doing: str
    reason: str
    count: int


@dataclass(frozen=True)
class KeyRevoked(ControllerEvent):
    name = "key.revoked"
    level = "warning"
    role: str
    holder: str


@dataclass(frozen=True)
class ScenarioReloaded(ControllerEvent):
    """`changes` has the first few of `count` changes."""

    name = "scenario.reloaded"
    count: int
    changes: tuple[str, ...]


@dataclass(frozen=True)
class ReloadFailed(ControllerEvent):
    name = "reload.failed"
    level = "error"
    reason: str


@dataclass(frozen=True)
class NodeAdmitted(ControllerEvent):
    name = "node.admitted"
    node: str
    position_m: tuple[float, ...]
    radios: int


@dataclass(frozen=True)
class NodeDuplicated(ControllerEvent):
    name = "node.duplicated"
    level = "error"
    node: str
    reason: str = "two agents are running with this id; the second is refused"


@dataclass(frozen=True)
class NodeJoined(ControllerEvent):
    name = "node.joined"
    node: str
    free: tuple[int, ...]


@dataclass(frozen=True)
class NodeLost(ControllerEvent):
    name = "node.lost"
    level = "warning"
    node: str
    reason: str


@dataclass(frozen=True)
class ChannelsChanged(ControllerEvent):
    name = "channels.changed"
    node: str
    lost: tuple[int, ...]
    gained: tuple[int, ...]


@dataclass(frozen=True)
class AbilitiesChanged(ControllerEvent):
    name = "abilities.changed"
    node: str
    radios: list[dict[str, Any]] | None
    hush: dict[str, int] | None


@dataclass(frozen=True)
class MessageRefused(ControllerEvent):
    """It is published at most once a second, and `count` is the number of all refusals so far."""

    name = "message.refused"
    level = "warning"
    reason: str
    count: int


@dataclass(frozen=True)
class AlarmRaised(ControllerEvent):
    """A link or router is scheduled and does not deliver. `alarm` is link.dead, link.lossy or router.starved."""

    name = "alarm.raised"
    level = "warning"
    alarm: str
    nodes: tuple[str, ...]
    text: str


@dataclass(frozen=True)
class AlarmCleared(ControllerEvent):
    name = "alarm.cleared"
    alarm: str
    nodes: tuple[str, ...]


@dataclass(frozen=True)
class PlanAdapted(ControllerEvent):
    """Measurements have changed enough to be worth a new plan."""

    name = "planning.adapted"
    reason: str


@dataclass(frozen=True)
class PolicyChanged(ControllerEvent):
    name = "policy.changed"
    allocator: str
    mode_finder: str
    policy: dict[str, Any]


@dataclass(frozen=True)
class PlanningFailed(ControllerEvent):
    name = "planning.failed"
    level = "error"
    reason: str
    error: FairmeshError = field(repr=False)
    job: int | None = None
    """None if a requested policy was refused before its trial."""


@dataclass(frozen=True)
class TrialCancelled(PlanningFailed):
    level = "info"


@dataclass(frozen=True)
class ReplayEvent(ControllerEvent):
    """An event for traces only, being too bulky for the log and the history. Its details are computed on demand."""

    level = "debug"


@dataclass(frozen=True)
class PlanningStarted(ReplayEvent):
    name = "planning.started"
    job: PlanningJob
    is_resumed: bool = False
    """Whether the previous plan came from the store, so that replay cannot work out the policy's state."""

    def details(self) -> dict[str, Any]:
        previous = self.job.request.previous
        details = self.job.request.to_dict() | {"previous": previous and plan_digest(previous), "job": self.job.id}
        return details | ({"state": previous.state} if self.is_resumed and previous and previous.is_feedback else {})


@dataclass(frozen=True)
class PlanningViewed(ReplayEvent):
    """The view that a job's policy looked at, or may have looked at before it failed."""

    name = "planning.viewed"
    view: MeshView
    job: int

    def details(self) -> dict[str, Any]:
        return {"view": view_to_rows(self.view), "job": self.job}


@dataclass(frozen=True)
class ScenarioLoaded(ReplayEvent):
    """The whole scenario after a reload, which later jobs are for."""

    name = "scenario.loaded"
    scenario: Scenario

    def details(self) -> dict[str, Any]:
        return {"mesh": self.scenario.model_dump(mode="json", exclude_defaults=True)}


@dataclass(frozen=True)
class MeshMeasured(ReplayEvent):
    """Planned beside measured, for routers and links."""

    name = "mesh.measured"
    describe: Callable[[], dict[str, Any]]

    def details(self) -> dict[str, Any]:
        return {key: self.describe()[key] for key in ("routers", "links")}


@dataclass(frozen=True)
class PlanningYielded(ReplayEvent):
    name = "planning.yielded"
    plan: Plan
    final: bool
    job: int

    def details(self) -> dict[str, Any]:
        return {
            "digest": plan_digest(self.plan),
            "final": self.final,
            "job": self.job,
            "status": self.plan.status,
            "bandwidth_mbps": dict(self.plan.frame.bandwidth_mbps),
        }


def plan_digest(plan: Plan) -> str:
    """A hash that is equal for plans that give the nodes the same cells and routes."""
    routes = {node: [(path, round(float(mbps), 6)) for path, mbps in found] for node, found in plan.routes.items()}
    text = json.dumps([plan.frame.slots, plan.frame.slot_us, plan.frame.guard_us, routes], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@dataclass(frozen=True)
class PlanActive(ControllerEvent):
    name = "plan.active"
    epoch: int
    allocator: str
    plan: Plan = field(repr=False)
    is_repeat: bool = field(default=False, repr=False)
    """Whether the policy asked for it by time alone."""

    def figures(self) -> dict[str, Any]:
        """The summary of the plan that a trace adds to the details."""
        mbps = self.plan.frame.bandwidth_mbps.values()
        return {
            "min_mbps": round(min(mbps, default=0.0), 6),
            "total_mbps": round(sum(mbps), 6),
            "unreachable": list(self.plan.unreachable),
        }


@dataclass(frozen=True)
class PlanUpdated(ControllerEvent):
    """More is known about an epoch's plan, such as that it is optimal. Its frame stays."""

    name = "plan.updated"
    epoch: int
    status: str
    bound_mbps: float | None


Action = Send | Save | PlanningJob | CancelPlanning | Inquiry | CancelInquiry | ReadScenario | ControllerEvent
