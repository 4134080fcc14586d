"""Registers the environment with Gymnasium, whichever of the two is imported first, and never imports Gymnasium.

`gymnasium.make("fairmesh:...")` only imports `fairmesh`, which does nothing if that has been imported before.
"""

import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

ENV_ID = "fairmesh/Mesh-v0"


def register_with_gymnasium() -> None:
    if gymnasium := sys.modules.get("gymnasium"):
        _register(gymnasium)
    else:
        sys.meta_path.insert(0, _Watcher())


def _register(gymnasium: ModuleType) -> None:
    # A user's own gymnasium.py has no registry, and is no reason to fail.
    if ENV_ID not in getattr(gymnasium, "registry", (ENV_ID,)):
        gymnasium.register(ENV_ID, "fairmesh.gym:MeshEnv", max_episode_steps=200)


class _Watcher:
    """Lets the other finders find Gymnasium, and registers once it has loaded."""

    def find_spec(self, name: str, path: Any = None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name == "gymnasium":
            for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
                if spec := finder.find_spec(name, path, target):
                    spec.loader = spec.loader and _Loader(spec.loader)  # type: ignore[assignment]
                    return spec
        return None


class _Loader:
    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        _register(module)
