"""Finds a policy's allocator and mode finder: among installed packages, in its local files, or as objects.

A policy keeps a file's text, so an edit changes nothing until the file is read again.
"""

import ast
import hashlib
import inspect
import itertools
import re
import sys
import traceback
from collections.abc import Iterable
from contextlib import redirect_stdout
from functools import lru_cache
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

from pydantic import BaseModel, ValidationError

from fairmesh.model.policy import PluginFile, Policy, setting_error
from fairmesh.planning.modes import MODE_FINDERS, ModeFinder
from fairmesh.planning.policies.allocators import ALLOCATORS, Allocator
from fairmesh.planning.programs.solver import check_solver
from fairmesh.planning.schedulers.scheduler import Scheduler
from fairmesh_agent.common.errors import InputError, plugin_place, suggest
from fairmesh_agent.common.plugins import Registry

_MAX_BYTES = 10**6
Plugin = TypeVar("Plugin", bound=BaseModel)


def read_plugin_file(path: Path | str) -> PluginFile:
    """Read the file. An error is kept, and raised only when the file is used."""
    path = Path(path).absolute()
    try:
        if path.exists() and not path.is_file():
            return PluginFile(str(path), b"", "it is no regular file")
        if path.stat().st_size > _MAX_BYTES:
            return PluginFile(str(path), b"", f"it is larger than the limit of {_MAX_BYTES} bytes")
        return PluginFile(str(path), path.read_bytes())
    except OSError as error:
        return PluginFile(str(path), b"", error.strerror or str(error))


def reread(policy: Policy) -> Policy:
    files = tuple(read_plugin_file(file.path) for file in policy.local_plugins.files)
    return policy.with_local_plugins(policy.local_plugins._replace(files=files))


def plugin_name(class_name: str) -> str:
    """Turn a class name such as GuaranteedShare into guaranteed-share."""
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])|_+", "-", class_name).strip("-").lower()


def declared_names(file: PluginFile) -> set[str]:
    """Find the plugin names of the file's classes without running it."""
    statements = _parsed(file).body
    return {plugin_name(s.name) for s in statements if isinstance(s, ast.ClassDef) and not s.name.startswith("_")}


def classes_in(file: PluginFile, base: type) -> dict[str, type]:
    names, module = declared_names(file), _run(file)
    return {
        plugin_name(key): value
        for key, value in vars(module).items()
        if inspect.isclass(value) and issubclass(value, base) and value.__module__ == module.__name__
        if plugin_name(key) in names and not key.startswith("_")
    }


def _parsed(file: PluginFile) -> ast.Module:
    if file.unreadable:
        raise InputError(f"{file.path}: {file.unreadable}")
    try:
        return ast.parse(file.source, file.path)
    except SyntaxError as error:
        raise InputError(f"{file.path}, line {error.lineno or 1}: {error.msg}") from None
    except ValueError as error:
        raise InputError(f"{file.path}: {error}") from None


@lru_cache(maxsize=32)  # the same text must give the same classes, or a mode finder would forget between plans
def _run(file: PluginFile) -> ModuleType:
    module = ModuleType(f"fairmesh_plugin_{hashlib.sha256(ascii(file).encode()).hexdigest()[:16]}")
    module.__file__ = file.path
    sys.modules[module.__name__] = module  # pydantic and dataclasses look annotations up there
    try:
        with redirect_stdout(sys.stderr):
            exec(compile(file.source, file.path, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        del sys.modules[module.__name__]
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file.path]
        place = f"{file.path}, line {lines[-1]}" if lines else file.path
        raise InputError(f"{place}: {type(error).__name__}: {error}") from None
    return module


def with_files(policy: Policy, paths: Iterable[Path | str]) -> Policy:
    """Run these Python files, and return a policy that can also name the plugins in them."""
    files = {file.path: file for file in policy.local_plugins.files}
    for file in map(read_plugin_file, paths):
        if not (classes_in(file, Allocator) or classes_in(file, ModeFinder)):
            raise InputError(f"{file.path}: it defines no subclass of Allocator or ModeFinder")
        files[file.path] = file
    return policy.with_local_plugins(policy.local_plugins._replace(files=tuple(files.values())))


def with_plugin(policy: Policy, plugin: object) -> tuple[Policy, str]:
    """Return a policy that can also name this class or object, and the name. An object's fields become defaults."""
    cls = class_of(plugin)
    if not issubclass(cls, Allocator | ModeFinder):
        raise InputError(f"{plugin!r} is no Allocator or ModeFinder")
    objects = dict(policy.local_plugins.objects)
    for name, known in objects.items():
        if known is plugin:
            return policy, name
    stem = plugin_name(cls.__name__)
    taken = {*objects, *ALLOCATORS.names(), *MODE_FINDERS.names(), *_file_names(policy)[0]}
    name = next(name for n in itertools.count(1) if (name := f"{stem}-{n}" if n > 1 else stem) not in taken)
    objects[name] = plugin
    return policy.with_local_plugins(policy.local_plugins._replace(objects=tuple(objects.items()))), name


def uses_objects(policy: Policy) -> bool:
    """Whether the policy names a script's objects, and so can be planned only in the script's process."""
    return any(name in (policy.allocator, policy.mode_finder) for name, _ in policy.local_plugins.objects)


def needs_own_process(policy: Policy) -> bool:
    """Whether to plan in a process that can be killed. Built-in plugins keep their time limit; others may hang."""
    return not (is_built_in(policy) or uses_objects(policy))


def allocator_names(policy: Policy) -> list[str]:
    """List the installed allocators, then those in the policy's files. No installed plugin is run."""
    return [*ALLOCATORS.names(), *(name for file in policy.local_plugins.files for name in classes_in(file, Allocator))]


def missing_plugin(policy: Policy) -> str | None:
    """Return the policy's first unknown plugin name, or None. No plugin is run."""
    local = {*dict(policy.local_plugins.objects), *_file_names(policy)[0]}
    wanted: list[tuple[Registry[Any], str]] = [(ALLOCATORS, policy.allocator), (MODE_FINDERS, policy.mode_finder)]
    return next((name for registry, name in wanted if name not in local and name not in registry.names()), None)


def is_scheduler(policy: Policy) -> bool:
    """Whether the policy gives the schedule itself, and so has no use for its mode finder."""
    return issubclass(class_of(find(ALLOCATORS, policy.allocator, policy)), Scheduler)


def is_our_own(plugin: BaseModel) -> bool:
    return type(plugin).__module__.startswith("fairmesh.")


def is_built_in(policy: Policy) -> bool:
    return all(is_our_own(plugin) for plugin in load_plugins(policy))


def load_plugins(policy: Policy) -> tuple[Allocator, ModeFinder]:
    allocator, finder = find(ALLOCATORS, policy.allocator, policy), find(MODE_FINDERS, policy.mode_finder, policy)
    known = {*class_of(allocator).model_fields, *class_of(finder).model_fields}
    for key in policy.settings:
        if key not in known:
            hint = suggest(key, known | set(Policy.model_fields) - {"settings"})
            if is_scheduler(policy):
                raise InputError(f"{policy.allocator} has no setting {key!r}; {hint}")
            raise InputError(f"neither {policy.allocator} nor {policy.mode_finder} has a setting {key!r}; {hint}")
    check_solver(policy.solver)
    return _configured(allocator, policy), _configured(finder, policy)


def find(registry: Registry[Plugin], name: str, policy: Policy) -> type[Plugin] | Plugin:
    """Look up a plugin. Its name is never taken for a path or a module."""
    found: Any = dict(policy.local_plugins.objects).get(name)
    if found is None or not issubclass(class_of(found), registry.base):
        found = _find_in_files(registry, name, policy) or registry.load(name)
    if inspect.isabstract(found):
        raise InputError(f"{registry.noun} {name!r} lacks the method {min(class_of(found).__abstractmethods__)}()")
    return cast(type[Plugin] | Plugin, found)


def class_of(plugin: object) -> Any:
    return plugin if isinstance(plugin, type) else type(plugin)


def _find_in_files(registry: Registry[Any], name: str, policy: Policy) -> type | None:
    names, faults = _file_names(policy)
    files = [file for file in policy.local_plugins.files if file.path in names.get(name, ())]
    found = {file.path: plugin for file in files if (plugin := classes_in(file, registry.base).get(name))}
    if not (found or names or faults):
        return None
    installed = registry.names()
    places = [*found, *(["an installed package"] if name in installed else [])]
    if len(places) > 1:
        raise InputError(f"two {registry.noun}s are called {name!r}, in {' and '.join(places)}; rename the class")
    if not places:
        hint = faults[0] if faults else suggest(name, {*installed, *names} - {name})
        raise InputError(f"unknown {registry.noun} {name!r}; {hint}")
    return next(iter(found.values()), None)


def _file_names(policy: Policy) -> tuple[dict[str, list[str]], list[str]]:
    """The files that declare each name, and what is wrong with those that cannot be read."""
    names: dict[str, list[str]] = {}
    faults = []
    for file in policy.local_plugins.files:
        try:
            for name in declared_names(file):
                names.setdefault(name, []).append(file.path)
        except InputError as error:
            faults.append(str(error))
    return names, faults


def _configured(plugin: type[Plugin] | Plugin, policy: Policy) -> Plugin:
    cls: type[Plugin] = class_of(plugin)
    settings = {key: value for key, value in policy.settings.items() if key in cls.model_fields}
    if policy.every_s and "every_s" in cls.model_fields:
        settings["every_s"] = policy.every_s  # The policy's field would hide a plugin's setting of that name.
    if not isinstance(plugin, type):
        if not settings:
            return plugin
        settings = dict(plugin) | settings
    try:
        return cls.model_validate(settings)
    except ValidationError as error:
        raise setting_error(cls, error) from None
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        cause = f"{type(error).__name__}: {error}{plugin_place(error)}"
        raise InputError(f"{cls.__name__} does not start: {cause}") from error
