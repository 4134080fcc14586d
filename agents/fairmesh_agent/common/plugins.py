"""Loads built-in and third-party plugins from entry points."""

import sys
from contextlib import redirect_stdout
from importlib.metadata import EntryPoint, EntryPoints, entry_points
from typing import Generic, TypeVar, cast

from fairmesh_agent.common.errors import InputError, plugin_place

T = TypeVar("T")


class Registry(Generic[T]):
    """The plugins of one kind: subclasses of `base`, named in the entry point group `group`."""

    def __init__(self, group: str, noun: str, base: type) -> None:
        self.group = group
        self.noun = noun
        self.base = base
        self._loaded: dict[str, type[T]] = {}

    def installed(self) -> EntryPoints:
        """Read every package's metadata. This is slow, so reuse the result across calls of `load`."""
        return entry_points(group=self.group)

    def names(self) -> list[str]:
        return sorted(self.installed().names)

    def load(self, name: str, installed: EntryPoints | None = None) -> type[T]:
        if name not in self._loaded:
            point = self._find(name, installed or self.installed())
            try:
                with redirect_stdout(sys.stderr):
                    plugin = point.load()
            except (Exception, SystemExit) as error:
                cause = f"{error!r}{plugin_place(error, point.module)}"
                raise InputError(f"{self.noun} {name!r} ({point.value}) does not load: {cause}") from error
            if not (isinstance(plugin, type) and issubclass(plugin, self.base)):
                raise InputError(f"{self.noun} {name!r} ({point.value}) is not a subclass of {self.base.__name__}")
            self._loaded[name] = cast(type[T], plugin)
        return self._loaded[name]

    def _find(self, name: str, installed: EntryPoints) -> EntryPoint:
        # Keyed by target: the full and the agent-only distribution name the same drivers.
        points = {point.value: point for point in installed.select(name=name)}
        if not points:
            raise InputError(f"unknown {self.noun} {name!r}; installed: {', '.join(self.names()) or 'none'}")
        if len(points) > 1:
            raise InputError(f"two {self.noun}s are called {name!r}: {' and '.join(sorted(points))}; uninstall one")
        return next(iter(points.values()))
