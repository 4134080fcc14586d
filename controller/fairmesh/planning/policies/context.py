"""What any policy can do besides planning: observe, remember, and ask to run again."""

import json
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any

from fairmesh.model.scenario import Scenario
from fairmesh.model.view import ChannelView, MeshView, QueueView, RouterView


def completed(view: MeshView | None, scenario: Scenario) -> MeshView:
    """Give every router, node and channel an entry."""
    view = view or MeshView()
    routers = {node.id: view.routers.get(node.id, RouterView()) for node in scenario.nodes if not node.gateway}
    queues = {node.id: view.queues.get(node.id, QueueView()) for node in scenario.nodes}
    channels = {channel.id: view.channels.get(channel.id, ChannelView()) for channel in scenario.channels}
    return replace(
        view, routers=MappingProxyType(routers), queues=MappingProxyType(queues), channels=MappingProxyType(channels)
    )


@dataclass
class PolicyContext:
    """What one plan's calls of a policy share."""

    scenario: Scenario
    view: MeshView | None = None
    earlier_state: str = "{}"
    """The state after the policy's last plan, as JSON."""
    state: dict[str, Any] = field(default_factory=dict)
    """The state as the latest call has left it."""
    again_s: float | None = None
    has_observed: bool = False


class Observer:
    """The part that an allocator's problem and a scheduler's have in common."""

    def __init__(self, context: PolicyContext) -> None:
        self._context = context
        context.state, context.again_s = json.loads(context.earlier_state), None

    @property
    def view(self) -> MeshView:
        """The time, traffic, queues, links and channels, as the controller knew them when planning began."""
        context = self._context
        if not context.has_observed or context.view is None:
            context.view, context.has_observed = completed(context.view, context.scenario), True
        return context.view

    @property
    def state(self) -> dict[str, Any]:
        """A dictionary of JSON data that the policy gets back for its next plan. It is empty after a swap."""
        return self._context.state

    def run_again(self, after_s: float) -> None:
        """Ask for another plan, even if nothing changes.

        Args:
            after_s: Seconds from the start of this planning.
        """
        self._context.again_s = after_s
