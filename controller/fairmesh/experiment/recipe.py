"""Keeps a script's changes and events as steps, so that its mesh can be built again for any seed."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from fairmesh.experiment.placement import Placement, drawn
from fairmesh.experiment.running import ActiveRun, ActiveRuns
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
        self._runs = ActiveRuns()
        self._placement = placement
        self._steps: list[Step] = []
        self._plugins = plugins
        self._policy_changes: dict[str, Any] = {}

    @property
    def now_s(self) -> float:
        run = self._runs.current()
        return run.running.now_s if run else 0.0

    @contextmanager
    def running(self, request: RunRequest) -> Iterator[RunRequest]:
        """Meanwhile a change goes to that run or raises, and leaves the recipe as it is."""
        with ExitStack() as stack:
            if self.air:
                stack.enter_context(self.air._runs.during(ActiveRun(request.scenario, request.policy)))
            run = stack.enter_context(self._runs.during(ActiveRun(request.scenario, request.policy)))
            yield replace(request, on_start=run.attach)

    def check_idle(self, what: str) -> None:
        if self._runs.current():
            raise InputError(
                f"{what} cannot change during a run; a callback can schedule events and calls with at(), "
                "set the policy's attributes, and call on()"
            )

    def edit(self, step: Step, what: str = "the mesh") -> None:
        self.check_idle(what)
        self.sample = step(self.sample)
        self._steps.append(step)

    def set(self, values: Mapping[str, Any]) -> None:
        """Set all of the attributes, or none if one is invalid."""
        if self._runs.current():
            of_scenario, of_policy = split_attributes(values)
            for path in of_scenario:
                self.check_idle(path)
            self.swap(0.0, of_policy.pop("allocator", None), of_policy.pop("mode_finder", None), of_policy or None)
            return
        of_scenario, of_policy = self._split(values)
        self._check_each(of_policy)
        self.edit(lambda scenario: _with_attributes(scenario, of_scenario))
        self._policy_changes |= of_policy

    def add(self, group: Literal["events", "primary_users"], item: Event | PrimaryUser) -> None:
        if isinstance(item, Event) and (run := self._runs.current()):
            self._add_to(run, item)
            return
        _check_last(self.sample, group, (item,))
        what = "the primary users"
        self.edit(lambda scenario: scenario.model_copy(update={group: (*getattr(scenario, group), item)}), what)

    def swap(self, at_s: float, allocator: object, mode_finder: object, settings: Mapping[str, Any] | None) -> None:
        if isinstance(settings, Mapping):
            settings = {key: one.item() if isinstance(one, np.generic) else one for key, one in settings.items()}
            self._check_each(settings)
        if run := self._runs.current():
            run.plugins, allocator = _named(run.plugins, allocator)
            run.plugins, mode_finder = _named(run.plugins, mode_finder)
        else:
            allocator, mode_finder = self.name_of(allocator), self.name_of(mode_finder)
        fields = {"allocator": allocator, "mode_finder": mode_finder, "settings": settings or None}
        self.add("events", checked(Event, at_s=at_s, do="policy", **fields))

    def call(self, at_s: float, callback: Callable[[], object]) -> None:
        if run := self._runs.current():
            run.call(at_s, callback)
        else:
            self.calls.append((at_s, callback))

    def subscribe(self, subscriber: Subscriber, sources: tuple[str, ...]) -> None:
        if run := self._runs.current():
            run.running.subscribe(subscriber, sources)
        else:
            self.subscribers.append((subscriber, sources))

    def name_of(self, plugin: object) -> str | None:
        """Register a plugin class or object with the policy, and return its name."""
        self._plugins, name = _named(self._plugins, plugin)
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

    def _add_to(self, run: ActiveRun, event: Event) -> None:
        event = event.model_copy(update={"at_s": max(event.at_s, run.running.now_s)})
        moves = tuple(one for one in run.scenario.events if one.do == "move")
        _check_last(run.scenario, "events", (*moves, event))
        if event.do == "move" and self.shadowing_db:
            raise InputError(f"{event.node!r} cannot move in a mesh with shadowing, whose signals are drawn once")
        run.running.add_event(event, run.plugins.local_plugins)
        if event.do == "move":
            run.scenario = run.scenario.model_copy(update={"events": (*moves, event)})

    def _check_each(self, changes: Mapping[str, Any]) -> None:
        for key, value in changes.items():
            if key not in _CHECKED_TOGETHER:
                self._plugins.changed({key: value})

    def _split(self, values: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        of_scenario, of_policy = split_attributes(values)
        for key in ("allocator", "mode_finder"):
            if key in of_policy:
                of_policy[key] = self.name_of(of_policy[key])
        return of_scenario, of_policy


def _named(plugins: Policy, plugin: object) -> tuple[Policy, str | None]:
    return (plugins, plugin) if plugin is None or isinstance(plugin, str) else with_plugin(plugins, plugin)


def _check_last(scenario: Scenario, group: str, items: tuple[Event | PrimaryUser, ...]) -> None:
    for place, cause in scenario_faults(scenario.model_copy(update={group: items})):
        if place.path[:2] == (group, len(items) - 1):
            raise InputError(": ".join([*map(str, place.path[2:]), cause]))


def _with_attributes(scenario: Scenario, values: Mapping[str, Any]) -> Scenario:
    for path, value in values.items():
        scenario = with_attribute(scenario, path, value)
    return scenario
