"""What happens to an emulated mesh: timed events, and faults of its control network."""

from typing import Annotated, Any, Literal

from pydantic import Field

from fairmesh.model.fields import ChannelId, Dbm, Metres, Name, NodeId, Probability, Record, Seconds
from fairmesh.model.policy import MAX_SETTINGS, Setting


class Event(Record):
    at_s: Seconds = Field(description="When it happens.")
    do: Literal[
        "policy", "node_down", "node_up", "partition", "heal", "controller_down", "controller_up", "move", "link"
    ] = Field(description="What happens.")
    allocator: Name | None = Field(default=None, description="The new allocator.")
    mode_finder: Name | None = Field(default=None, description="The new mode finder.")
    settings: Annotated[dict[Name, Setting], Field(max_length=MAX_SETTINGS)] | None = Field(
        default=None,
        exclude_if=lambda settings: settings is None,
        description="New settings of the policy or its plugins, as for `policy set`.",
    )
    node: NodeId | None = Field(default=None, description="The node that it happens to.")
    x: Metres | None = Field(default=None, description="Where a move ends, in metres east.")
    y: Metres | None = Field(default=None, description="Where a move ends, in metres north.")
    z: Metres | None = Field(default=None, description="The height after a move. Unset: as before.")
    a: NodeId | None = Field(default=None, description="One end of the link that changes.")
    b: NodeId | None = Field(default=None, description="Its other end.")
    delivery: Probability | None = Field(default=None, description="Its delivery in the emulated air from now on.")
    channel: ChannelId | None = Field(default=None, description="The channel on which it changes. Unset: all.")
    dbm: Dbm | None = Field(default=None, description="The signal from then on, both ways, in the emulated air only.")

    def __hash__(self) -> int:
        return hash((self.at_s, self.do, self.node))  # Settings have no hash.

    @property
    def policy_changes(self) -> dict[str, Any]:
        """The argument for `Policy.changed`."""
        settings = {key.replace("-", "_"): value for key, value in (self.settings or {}).items()}
        return settings | self.model_dump(include={"allocator", "mode_finder"}, exclude_none=True)


class NetworkFaults(Record):
    """Faults of the emulated control network. The jitter, offset and drift are bounds of a seeded draw."""

    loss: Probability = Field(default=0.0, description="The chance that a control message is lost.")
    delay_s: Seconds = Field(default=0.0, description="Added to every control message.")
    jitter_s: Seconds = Field(default=0.0, description="The most delay that is drawn besides.")
    clock_offset_s: Seconds = Field(default=0.0, description="The most that a node's clock is off.")
    clock_drift_ppm: float = Field(default=0.0, ge=0, le=500_000, description="The most that a node's clock drifts.")
    clock_slew_ppm: float = Field(default=0.0, ge=0, le=100_000, description="How fast NTP slews each node's clock.")
