"""Keeps a script's changes and events as steps, so that its mesh can be built again for any seed."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

from fairmesh.experiment.placement import Placement, drawn
from fairmesh.experiment.signals import shadowed
from fairmesh.formats.attributes import check_scenario, checked, split_attributes, with_attribute
from fairmesh.model.consistency import scenario_faults
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Event, PrimaryUser, Scenario
from fairmesh.planning.modes import ModeFinder
from fairmesh.planning.policies.allocators import Allocator
from fairmesh.planning.policies.loading import with_plugin
from fairmesh.results.trace import Subscriber
from fairmesh.run.request import Call, RunRequest
from fairmesh_agent.common.errors import InputError
from fairmesh_agent.common.settings import AgentSettings

AllocatorChoice = str | Allocator | type[Allocator]
ModeFinderChoice = str | ModeFinder | type[ModeFinder]
Step = Callable[[Scenario], Scenario]

_CHECKED_TOGETHER = ("slot_us", "guard_us")
"""These limit each other, and a script sets one at a time, so they are checked only when a run starts."""


class Recipe:
    """Each step is tried on a sample at once, so that a mistake is raised by the line that made it."""

    def __init__(self, placement: Placement, plugins: Policy) -> None:
        self.sample = drawn(placement, 0, 0)
        self.agents: dict[str, AgentSettings] = {}
        self.calls: list[Call] = []
        self.subscribers: list[tuple[Subscriber, tuple[str, ...]]] = []
        self.shadowing_db = 0.0
        self.air: Recipe | None = None
        self._placement = placement
        self._steps: list[Step] = []
        self._plugins = plugins
        self._policy_changes: dict[str, Any] = {}

    def edit(self, step: Step) -> None:
        self.sample = step(self.sample)
        self._steps.append(step)

    def set(self, values: Mapping[str, Any]) -> None:
        """Set all of the attributes, or none if one is invalid."""
        of_scenario, of_policy = self._split(values)
        for key, value in of_policy.items():
            if key not in _CHECKED_TOGETHER:
                self._plugins.changed({key: value})
        self.edit(lambda scenario: _with_attributes(scenario, of_scenario))
        self._policy_changes |= of_policy

    def add(self, group: Literal["events", "primary_users"], item: Event | PrimaryUser) -> None:
        for place, cause in scenario_faults(self.sample.model_copy(update={group: (item,)})):
            if place.path[0] == group:
                raise InputError(": ".join([*map(str, place.path[2:3]), cause]))
        self.edit(lambda scenario: scenario.model_copy(update={group: (*getattr(scenario, group), item)}))

    def name_of(self, plugin: object) -> str | None:
        """Register a plugin class or object with the policy, and return its name."""
        if plugin is None or isinstance(plugin, str):
            return plugin
        self._plugins, name = with_plugin(self._plugins, plugin)
        return name

    def scenario(self, seed: int, run: int, overrides: Mapping[str, Any]) -> Scenario:
        scenario = drawn(self._placement, seed, run)
        for step in self._steps:
            scenario = step(scenario)
        scenario = _with_attributes(scenario, overrides)
        check_scenario(scenario)
        return shadowed(scenario, self.shadowing_db, seed, run) if self.shadowing_db else scenario

    def request(self, duration_s: float, seed: int, run: int, overrides: Mapping[str, Any]) -> RunRequest:
        of_scenario, of_policy = self._split(overrides)
        changes = self._policy_changes | of_policy
        scenario, policy = self.scenario(seed, run, of_scenario), self._plugins.changed(changes)
        calls = tuple(call for call in self.calls if call[0] < duration_s)
        agents, subscribers = dict(self.agents), tuple(self.subscribers)
        air = self.air.scenario(seed, run, {}) if self.air else None
        return RunRequest(scenario, policy, changes, duration_s, seed, run, agents, calls, subscribers, air=air)

    def _split(self, values: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        of_scenario, of_policy = split_attributes(values)
        for key in ("allocator", "mode_finder"):
            if key in of_policy:
                of_policy[key] = self.name_of(of_policy[key])
        return of_scenario, of_policy


def _with_attributes(scenario: Scenario, values: Mapping[str, Any]) -> Scenario:
    for path, value in values.items():
        scenario = with_attribute(scenario, path, value)
    return scenario


class Moment:
    """A time in a run, from `Experiment.at`. Each method schedules an event, which happens unless the run has ended."""

    def __init__(self, recipe: Recipe, at_s: float) -> None:
        self._recipe, self._at_s = recipe, at_s

    def swap_policy(
        self, allocator: AllocatorChoice | None = None, *, mode_finder: ModeFinderChoice | None = None
    ) -> None:
        """Change the allocator, the mode finder or both. The old plugins' settings are dropped.

        Args:
            allocator: A name, a class, or an object that carries its settings.
            mode_finder: Given likewise.

        Raises:
            InputError: Neither is given, or one is no plugin.
        """
        name = self._recipe.name_of
        self._add("policy", allocator=name(allocator), mode_finder=name(mode_finder))

    def node_down(self, node: str) -> None:
        """Cut a node's power.

        Args:
            node: The node's id.

        Raises:
            InputError: There is no such node.
        """
        self._add("node_down", node=node)

    def node_up(self, node: str) -> None:
        """Restore a node's power.

        Args:
            node: The node's id.

        Raises:
            InputError: There is no such node.
        """
        self._add("node_up", node=node)

    def move(self, node: str, x: float, y: float, z: float | None = None) -> None:
        """Move a node. It is off for one lease, and the controller restarts.

        Args:
            node: The node's id.
            x: Metres east.
            y: Metres north.
            z: Metres up. The default is its present height.

        Raises:
            InputError: There is no such node, or the position is invalid.
        """
        self._add("move", node=node, x=x, y=y, z=z)

    def link(self, a: str, b: str, delivery: float, *, channel: int | None = None) -> None:
        """Change what a link delivers in the emulated air. The controller is not told, and has to measure it.

        Args:
            a: The id of one end.
            b: The id of the other.
            delivery: The chance that a frame arrives, from 0 to 1.
            channel: The id of the one channel that changes. The default is all.

        Raises:
            InputError: There is no such link or channel, or the delivery is out of range.
        """
        self._add("link", a=a, b=b, delivery=delivery, channel=channel)

    def signal(self, a: str, b: str, dbm: float, *, channel: int | None = None) -> None:
        """Change the signal between two nodes, both ways, in the emulated air. The controller is not told.

        Args:
            a: The id of one node.
            b: The id of the other.
            dbm: The power that each receives from the other.
            channel: The id of the one channel that changes. The default is all.

        Raises:
            InputError: There is no such node or channel, or the power is out of range.
        """
        self._add("link", a=a, b=b, dbm=dbm, channel=channel)

    def call(self, callback: Callable[..., object], *arguments: Any) -> None:
        """Call a function. An exception from it ends the run.

        Args:
            callback: The function.
            *arguments: Its arguments.

        Raises:
            InputError: The callback is not callable.
        """
        if not callable(callback):
            raise InputError(f"call() needs a function, not {callback!r}")
        self._recipe.calls.append((self._at_s, lambda: callback(*arguments)))

    def _add(self, do: str, **fields: Any) -> None:
        self._recipe.add("events", checked(Event, at_s=self._at_s, do=do, **fields))
