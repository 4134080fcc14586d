"""What a script has asked for, kept as steps, so that it can be built again for any seed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from fairmesh.experiment.placement import Placement, drawn
from fairmesh.formats.attributes import check_scenario, split_attributes, with_attribute
from fairmesh.model.consistency import scenario_faults
from fairmesh.model.policy import Policy
from fairmesh.model.scenario import Event, PrimaryUser, Scenario
from fairmesh.planning.policies.loading import with_plugin
from fairmesh.results.trace import Subscriber
from fairmesh_agent.common.errors import InputError
from fairmesh_agent.common.settings import AgentSettings

Step = Callable[[Scenario], Scenario]
Call = tuple[float, Callable[[], object]]

_CHECKED_TOGETHER = ("slot_us", "guard_us")
"""Each limits the other, and a script sets one at a time."""


@dataclass(frozen=True)
class Setup:
    """One run, as any back end takes it."""

    scenario: Scenario
    policy: Policy
    asked: Mapping[str, Any]
    """The parts of the policy that the script chose. A live testbed keeps its own for the rest."""
    duration_s: float
    seed: int
    run: int
    agents: Mapping[str, AgentSettings]
    calls: tuple[Call, ...]
    subscribers: tuple[tuple[Subscriber, tuple[str, ...]], ...]


class Recipe:
    """Each step is tried on a sample at once, so that a mistake is raised by the line that made it."""

    def __init__(self, placement: Placement, plugins: Policy) -> None:
        self.sample = drawn(placement, 0, 0)
        self.agents: dict[str, AgentSettings] = {}
        self.calls: list[Call] = []
        self.subscribers: list[tuple[Subscriber, tuple[str, ...]]] = []
        self._placement = placement
        self._steps: list[Step] = []
        self._plugins = plugins
        self._asked: dict[str, Any] = {}

    def edit(self, step: Step) -> None:
        self.sample = step(self.sample)
        self._steps.append(step)

    def set(self, values: Mapping[str, Any]) -> None:
        """All of them or none."""
        of_scenario, of_policy = self._split(values)
        for key, value in of_policy.items():
            if key not in _CHECKED_TOGETHER:
                self._plugins.changed({key: value})
        self.edit(lambda scenario: _with_attributes(scenario, of_scenario))
        self._asked |= of_policy

    def add(self, group: Literal["events", "primary_users"], item: Event | PrimaryUser) -> None:
        for place, cause in scenario_faults(self.sample.model_copy(update={group: (item,)})):
            if place.path[0] == group:
                raise InputError(": ".join([*map(str, place.path[2:3]), cause]))
        self.edit(lambda scenario: scenario.model_copy(update={group: (*getattr(scenario, group), item)}))

    def name_of(self, plugin: object) -> str | None:
        """From now on the policy knows a class or an object by this name."""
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
        return scenario

    def setup(self, duration_s: float, seed: int, run: int, overrides: Mapping[str, Any]) -> Setup:
        of_scenario, of_policy = self._split(overrides)
        asked = self._asked | of_policy
        scenario, policy = self.scenario(seed, run, of_scenario), self._plugins.changed(asked)
        calls = tuple(call for call in self.calls if call[0] < duration_s)
        return Setup(scenario, policy, asked, duration_s, seed, run, dict(self.agents), calls, tuple(self.subscribers))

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
