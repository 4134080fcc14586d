"""What any policy can do besides planning: observe, remember, and ask to run again."""

import json
import math
from dataclasses import dataclass, field, replace
from numbers import Real
from types import MappingProxyType
from typing import Any

import numpy as np

from fairmesh.model.bounds import MAX_SECONDS, shown
from fairmesh.model.plan import MAX_STATE_BYTES, NO_STATE
from fairmesh.model.scenario import Scenario
from fairmesh.model.view import ChannelView, MeshView, QueueView, RouterView
from fairmesh_agent.common.errors import FairmeshError

WITHHELD = MeshView()
"""Stands for a view that was not built, since the policy had not looked at any so far."""

_MAX_STATE_DEPTH = 32


class ViewWanted(BaseException):
    """The policy looked at a withheld view. It is not an Exception, so that it passes through the policy."""


def completed(view: MeshView | None, scenario: Scenario) -> MeshView:
    """Give every router, node and channel an entry."""
    view = view or MeshView()
    idle, empty, untouched = RouterView(), QueueView(), ChannelView()
    routers = {node.id: view.routers.get(node.id, idle) for node in scenario.nodes if not node.gateway}
    queues = {node.id: view.queues.get(node.id, empty) for node in scenario.nodes}
    channels = {channel.id: view.channels.get(channel.id, untouched) for channel in scenario.channels}
    return replace(
        view,
        routers=MappingProxyType(routers),
        queues=MappingProxyType(queues),
        links=MappingProxyType(dict(view.links)),
        channels=MappingProxyType(channels),
    )


@dataclass
class PolicyContext:
    """What one plan's calls of a policy share."""

    scenario: Scenario
    view: MeshView | None = None
    earlier_state: str = NO_STATE
    """The state after the policy's last plan, as JSON."""
    state: dict[str, Any] = field(init=False)
    """The state as the latest call has left it."""
    again_s: float | None = None
    has_observed: bool = False

    def __post_init__(self) -> None:
        # A plan may be made before the policy is called, or without it.
        self.state = json.loads(self.earlier_state)

    @property
    def is_feedback(self) -> bool:
        return self.has_observed or bool(self.state) or self.again_s is not None

    def state_json(self) -> str:
        """Raises FairmeshError if the state would not come back as the policy has left it."""
        text = json.dumps(_plain(self.state, "state", 0), separators=(",", ":"))
        if len(text) > MAX_STATE_BYTES:
            raise FairmeshError(
                f"the policy's state takes {len(text):,} bytes as JSON, and may take {MAX_STATE_BYTES:,}"
            )
        return text


def _plain(value: object, place: str, depth: int) -> object:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        raise FairmeshError(f"the policy's {place} is {value}, and JSON has only finite numbers")
    if value is None or isinstance(value, str | int | float):
        return value
    if depth == _MAX_STATE_DEPTH:
        raise FairmeshError(f"the policy's state contains itself, or is nested more than {_MAX_STATE_DEPTH} deep")
    if isinstance(value, list | tuple):
        return [_plain(item, f"{place}[{index}]", depth + 1) for index, item in enumerate(value)]
    if isinstance(value, dict):
        for key in value:
            if not isinstance(key, str):
                raise FairmeshError(
                    f"the policy's {place} has the key {shown(key)}, and JSON's keys are text; use str()"
                )
        return {key: _plain(item, f"{place}[{key!r}]", depth + 1) for key, item in value.items()}
    raise FairmeshError(
        f"the policy's {place} is of type {type(value).__name__}, and state holds only JSON data: "
        "numbers, text, True, False, None, lists and dictionaries"
    )


class Observer:
    """The part that an allocator's problem and a scheduler's have in common."""

    def __init__(self, context: PolicyContext) -> None:
        self._context = context
        context.state, context.again_s = json.loads(context.earlier_state), None

    @property
    def view(self) -> MeshView:
        """The time, traffic, queues, links and channels, as the controller knew them when planning began."""
        context = self._context
        if context.view is WITHHELD:
            raise ViewWanted
        if not context.has_observed or context.view is None:
            context.view, context.has_observed = completed(context.view, context.scenario), True
        return context.view

    @property
    def state(self) -> dict[str, Any]:
        """A dictionary of JSON data that the policy gets back for its next plan. It is empty after a swap."""
        return self._context.state

    @state.setter
    def state(self, state: dict[str, Any]) -> None:
        if not isinstance(state, dict):
            raise FairmeshError(f"the policy's state must be a dictionary, not {shown(state)}")
        self._context.state = state

    def run_again(self, after_s: float) -> None:
        """Ask for one more plan, even if nothing changes. A controller makes at most ten such plans a second.

        Args:
            after_s: Seconds from the start of this planning. If it is asked twice, the sooner time counts.
        """
        if isinstance(after_s, bool) or not isinstance(after_s, Real) or not 0 <= after_s <= MAX_SECONDS:
            raise FairmeshError(f"run_again takes a number of seconds from 0 to {MAX_SECONDS:g}, not {shown(after_s)}")
        earlier_s = self._context.again_s
        self._context.again_s = float(after_s) if earlier_s is None else min(earlier_s, float(after_s))
