"""Things that happen at a time."""

from collections.abc import Callable
from typing import Any

from fairmesh.experiment.recipe import Recipe
from fairmesh.formats.attributes import checked
from fairmesh.model.scenario import Event
from fairmesh.planning.modes import ModeFinder
from fairmesh.planning.policies.allocators import Allocator
from fairmesh_agent.common.errors import InputError

AllocatorChoice = str | Allocator | type[Allocator]
ModeFinderChoice = str | ModeFinder | type[ModeFinder]


class Moment:
    """What `Experiment.at` gives. Each method schedules one event."""

    def __init__(self, recipe: Recipe, at_s: float) -> None:
        self._recipe, self._at_s = recipe, at_s

    def swap_policy(
        self, allocator: AllocatorChoice | None = None, *, mode_finder: ModeFinderChoice | None = None
    ) -> None:
        """Each is a name, a class, or an object that carries its settings."""
        name = self._recipe.name_of
        self._add("policy", allocator=name(allocator), mode_finder=name(mode_finder))

    def node_down(self, node: str) -> None:
        """As by a power cut."""
        self._add("node_down", node=node)

    def node_up(self, node: str) -> None:
        self._add("node_up", node=node)

    def move(self, node: str, x: float, y: float, z: float | None = None) -> None:
        self._add("move", node=node, x=x, y=y, z=z)

    def call(self, callback: Callable[..., object], *arguments: Any) -> None:
        """Call `callback(*arguments)`. What it raises ends the run."""
        if not callable(callback):
            raise InputError(f"call() needs a function, not {callback!r}")
        self._recipe.calls.append((self._at_s, lambda: callback(*arguments)))

    def _add(self, do: str, **fields: Any) -> None:
        self._recipe.add("events", checked(Event, at_s=self._at_s, do=do, **fields))
