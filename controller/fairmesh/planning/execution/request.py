"""What a planning job is asked to do."""

from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any, NamedTuple, Self

from fairmesh.model.plan import Cell, Pair, Plan
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import (
    NOTHING_OBSERVED,
    Announced,
    FreeChannels,
    Node,
    Observed,
    Scenario,
    announced_from_dict,
    announced_to_dict,
    with_announced,
    with_observed,
)
from fairmesh.model.view import MeshView
from fairmesh_agent.common.errors import FairmeshError


class ViewWantedError(FairmeshError):
    """The policy looked at the view, and the request withheld it. Ask again with one."""


class PlanRequest(NamedTuple):
    """A policy and the state of the mesh. The new plan changes the `previous` one no more than it must."""

    policy: Policy
    free: FreeChannels
    previous: Plan | None = None
    unlisted_nodes: tuple[Node, ...] = ()
    is_trial: bool = False
    """Whether the policy was just asked for, and so has yet to prove itself, and may be of a package just installed."""
    announced: Announced = MappingProxyType({})
    observed: Observed = NOTHING_OBSERVED
    view: MeshView | None = None
    """None where no mesh runs, or if it is withheld."""
    withholds_view: bool = False
    """Whether no view was built, since the policy has never looked at one."""
    is_repeat: bool = False
    """Whether only time has passed since the previous plan. That still serves, so no early plans are made."""

    def mesh(self, scenario: Scenario) -> Scenario:
        """The scenario with the unlisted nodes, the hardware that agents have announced, and what was measured."""
        return with_observed(with_announced(scenario.with_nodes(self.unlisted_nodes), self.announced), self.observed)

    def previous_within(self, mesh: Scenario) -> Plan | None:
        """The previous plan, without its links at nodes or on channels that a reload has removed."""
        if (plan := self.previous) is None:
            return None
        nodes, channels = {node.id for node in mesh.nodes}, {channel.id for channel in mesh.channels}
        pairs: set[Pair | Cell] = set()
        pairs.update(*plan.frame.slots, *(mode.links for mode in plan.ideal.modes))
        gone = {pair for pair in pairs if not (pair.a in nodes and pair.b in nodes and pair.channel in channels)}
        if not gone:
            return plan
        frame = plan.frame.without_spare()
        slots = tuple(tuple(cell for cell in slot if cell not in gone) for slot in frame.slots)
        modes = tuple(mode._replace(links=tuple(p for p in mode.links if p not in gone)) for mode in plan.ideal.modes)
        return replace(plan, frame=replace(frame, slots=slots), ideal=replace(plan.ideal, modes=modes))

    def to_dict(self) -> dict[str, Any]:
        """Plain data for a trace or another process, without the previous plan, the view and local plugins."""
        return {
            "policy": self.policy.model_dump(),
            "free": {node: sorted(channels) for node, channels in self.free.items()},
            "guests": [node.model_dump(mode="json") for node in self.unlisted_nodes],
            "announced": announced_to_dict(self.announced),
            "observed": self.observed.model_dump(mode="json", exclude_defaults=True),
            **({"repeat": True} if self.is_repeat else {}),
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        return cls(
            Policy.model_validate(data["policy"]),
            {node: frozenset(channels) for node, channels in data["free"].items()},
            unlisted_nodes=tuple(map(Node.model_validate, data["guests"])),
            announced=announced_from_dict(data["announced"]),
            observed=Observed.model_validate(data["observed"]),
            is_repeat=data.get("repeat", False),
        )
