"""`Moment`, on which a script schedules events and calls."""

from collections.abc import Callable, Mapping
from typing import Any

from fairmesh.experiment.recipe import AllocatorChoice, ModeFinderChoice, Recipe
from fairmesh.formats.attributes import checked
from fairmesh.model.scenario import Event
from fairmesh_agent.common.errors import InputError


class Moment:
    """A time in a run, from `Experiment.at`. Each method schedules an event, which happens unless the run has ended.

    From a callback, it does so for that run only, and at once if the time has passed.
    """

    def __init__(self, recipe: Recipe, at_s: float) -> None:
        self._recipe, self._at_s = recipe, at_s

    def swap_policy(
        self,
        allocator: AllocatorChoice | None = None,
        *,
        mode_finder: ModeFinderChoice | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        """Change the policy, as `fairmesh policy set` does. Naming another plugin drops the old plugins' settings.

        Args:
            allocator: A name, a class, or an object that carries its settings.
            mode_finder: Given likewise.
            settings: Settings of the policy or its plugins, as in `{"slots": 50, "alpha": 2}`.

        Raises:
            InputError: Nothing is given, one is no plugin, or a setting is invalid.
        """
        self._recipe.swap(self._at_s, allocator, mode_finder, settings)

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
        self._recipe.call(self._at_s, lambda: callback(*arguments))

    def _add(self, do: str, **fields: Any) -> None:
        self._recipe.add("events", checked(Event, at_s=self._at_s, do=do, **fields))
