"""The documents of the HTTP API. Every `_s` that is a point in time is on the mesh's shared clock, like `now_s`."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from fairmesh.model.bounds import MAX_TEXT_LENGTH
from fairmesh.model.fields import Metres, RangeMetres
from fairmesh.model.plan import Status
from fairmesh.model.scenario import Channel
from fairmesh.model.signals import RadioModel


class Document(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)


class Failure(Document):
    error: str
    """One sentence for the user."""


class MeshNode(Document):
    id: str
    label: str | None
    x: float
    """East, in metres; in hops, or lengths of a strong link, if no node has a position."""
    y: float
    """North."""
    placed: bool
    """False if x and y come from a layout."""
    gateway: bool
    radios: int
    """The number of radios that the scenario lists."""
    weight: float
    demand_mbps: float | None


class Mesh(Document):
    revision: str
    name: str
    channels: list[Channel]
    nodes: list[MeshNode]
    links: list[tuple[str, str]]
    """Every two nodes that reach each other on some channel."""
    radio: RadioModel | None
    """The noise, margin and rates of a scenario that sums power."""


class Figures(Document):
    """Figures over routers. A plan omits those that are down or unreachable; delivery counts all that are measured."""

    min_mbps: float
    total_mbps: float
    jain_index: float


class Comparison(Document):
    """Planned beside delivered, over the same routers: those that the plan reaches and that are measured."""

    routers: int
    planned: Figures
    delivered: Figures


class PlanSummary(Figures):
    """A plan's outline. Its figures are those of the frame."""

    revision: str
    epoch: int
    allocator: str
    mode_finder: str
    status: Status
    bound_mbps: float | None
    """A proven ceiling on the first objective: the total for mba, otherwise the least bandwidth over weight."""
    gap: float | None
    """How far the frame falls short of the bound, as a share of it. It includes guard times and whole slots.
    Null with no bound, and for an allocator of your own, whose first objective is unknown."""
    ideal_gap: float | None
    """The same gap for the ideal time shares: 0 if they are optimal."""
    solve_s: float
    unreachable: list[str]
    notes: list[str]


class LinkLoad(Document):
    source: str
    target: str
    mbps: float
    """The planned rate from source to target."""
    airtime: float
    """The link's cells over the frame's slots. Above 1 if it uses several radios at once."""


class Route(Document):
    path: list[str]
    """The nodes from the router to a gateway."""
    mbps: float


class Turns(Document):
    """The slots in which two radios meet on a channel, at one rate."""

    a: str
    b: str
    channel: int
    radio_a: int
    radio_b: int
    mbps: float | None = None
    """The rate on the air. Null unless the scenario sums power."""
    slots: list[int]


class Frame(Document):
    """At shared time t the slot is floor(t * 1e6 / slot_us) % slots."""

    slots: int
    slot_us: int
    guard_us: int
    quiet: list[int]
    """The slots that are kept empty for sensing."""
    turns: list[Turns]


class Plan(PlanSummary):
    bandwidth_mbps: dict[str, float]
    """What the frame gives each router."""
    links: list[LinkLoad]
    """The links that carry traffic."""
    routes: dict[str, list[Route]]
    frame: Frame


class NodeState(Document):
    id: str
    up: bool
    """Whether the controller can plan for it."""
    trouble: str | None
    """What is wrong, in the words of `fairmesh status`."""
    switched_off: bool
    """Whether an emulation has failed it. The controller notices a lease later."""
    free_channels: list[int]
    taken_channels: list[int]
    """Channels that are allowed but not free. Both lists are empty while the node is down."""
    planned_mbps: float | None
    """Null for a gateway."""
    delivered_mbps: float | None
    """Measured over the last frame or few. Null for a gateway, and where nothing measures it."""
    measured: bool
    """Whether its agent has lately reported counters. A router's figures need those of its gateways too."""
    offered_mbps: float | None
    """The router's traffic in both directions, as the agents count it. Null where they do not, like the next two."""
    dropped_mbps: float | None
    queued_mbit: float | None
    epoch: int | None
    """The epoch of the plan that the node follows."""
    lease_left_s: float | None
    """The time until the node's lease ends, unless it reports again. Null if it holds none."""
    clock_uncertainty_s: float | None


class Alarm(Document):
    name: str
    """link.dead, link.lossy or router.starved."""
    nodes: list[str]
    """The link's ends, or the router."""
    text: str
    for_s: float


class NewPrimaryUser(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True, extra="forbid", allow_inf_nan=False, strict=True)

    channel: int
    x: Metres | None = None
    y: Metres | None = None
    node: str | None = None
    """In place of x and y. At a node with no position, it takes the channel there and at all that hear that node."""
    range_m: RangeMetres | None = None
    """Defaults to the channel's interference range."""


class PrimaryUser(Document):
    id: str
    channel: int
    x: float
    y: float
    range_m: float | None
    """Null at a node with no position."""
    nodes: list[str]
    """The nodes that lose the channel while the user is active."""
    active: bool
    removable: bool
    """True if it was placed through this API, and is not the scenario's."""


class Emulation(Document):
    duration_s: float
    collisions: int
    longest_exposure_s: float
    primary_users: list[PrimaryUser]


class Event(Document):
    number: int
    """Counts up from 1."""
    at_s: float
    level: Literal["info", "warning", "error"]
    name: str
    """As in a trace, such as node.lost."""
    node: str | None
    text: str


class Trial(Document):
    """A requested policy that has yielded no plan yet. The policy in force goes on planning meanwhile."""

    policy: dict[str, Any]
    running_s: float
    """How long it has been on trial."""


class State(Document):
    now_s: float
    """The shared time when this answer was sent."""
    age_s: float
    """The age of the rest of this answer."""
    controller_up: bool
    """False while an emulation has stopped its controller. Its last known state is then shown."""
    mesh_revision: str
    """Fetch /mesh when this changes, /plan when plan.revision does, and /spectrum when spectrum_revision does."""
    spectrum_revision: str
    links_revision: str
    """Fetch /links when this changes."""
    policy: dict[str, Any]
    earlier_policy: dict[str, Any] | None
    """The policy that a rollback restores."""
    plan: PlanSummary | None
    planning: bool
    trial: Trial | None
    replan_owed_s: float | None
    """The age of the oldest change of the mesh that no plan has taken in. Null if there is none."""
    reload_error: str | None
    """Why the last reload was refused. Null once one succeeds."""
    troubles: dict[str, str]
    """What is wrong, or lately was, by the part of the controller: such as planner, http or store."""
    warnings: list[str]
    """All that is wrong, in sentences: for example, that the last re-plan failed or that nothing is being stored."""
    alarms: list[Alarm]
    """The links and routers that are scheduled and do not deliver."""
    delivered: Figures | None
    compared: Comparison | None
    lease_s: float
    nodes: list[NodeState]
    events: list[Event]
    """The latest events, oldest first."""
    emulation: Emulation | None
    """Null on a testbed, where primary users are known only by the channels that nodes lose."""


class SpectrumChange(Document):
    at_s: float
    taken_channels: list[int] | None
    """The taken channels until the next change. Null while the node is down."""


class Spectrum(Document):
    revision: str
    nodes: dict[str, list[SpectrumChange]]
    """Each node's latest changes as the controller heard of them, oldest first. Nothing is known before the first."""


class Explanation(Document):
    plan_revision: str | None
    node: str
    reasons: list[str]
    """Why the node gets no more, most important first."""


class PluginSetting(Document):
    required: bool
    default: Any
    help: str


class Plugin(Document):
    name: str
    summary: str
    settings: dict[str, PluginSetting]
    error: str | None
    """Why it cannot be used."""


class Policies(Document):
    allocators: list[Plugin]
    mode_finders: list[Plugin]


_Value = bool | int | float | Annotated[str, Field(max_length=MAX_TEXT_LENGTH)]

PolicyChanges = dict[str, _Value | dict[str, _Value]]


class PreviewNode(Document):
    id: str
    now_mbps: float
    then_mbps: float


class Preview(Document):
    policy: dict[str, Any]
    status: Status
    notes: list[str]
    now: Figures
    then: Figures
    nodes: list[PreviewNode]


class Cancellation(Document):
    cancelled: int
    """The number of changes of policy that were ended: 0 if none was on trial or waiting."""


class ReloadOptions(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True, extra="forbid", strict=True)

    dry_run: bool = False
    """Only list what differs."""


class ScenarioChange(Document):
    kind: str
    """node, channel, link, hears, or the name of another top-level key."""
    id: str
    change: Literal["added", "removed", "changed"]
    details: str


class Reload(Document):
    applied: bool
    """False after a dry run."""
    changes: list[ScenarioChange]
    notes: list[str]
    """Remarks on the files."""
    state: State
    """The state afterwards. If planning for the new scenario has failed or is still owed, its warnings say so."""


class NodeChoice(BaseModel):
    model_config = ConfigDict(extra="forbid")

    node: str
