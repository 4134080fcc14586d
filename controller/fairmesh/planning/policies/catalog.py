"""Plugins and their settings as plain data. A broken plugin's entry says what is wrong."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from fairmesh.model.policy import Policy
from fairmesh.planning.modes import MODE_FINDERS
from fairmesh.planning.policies.allocators import ALLOCATORS
from fairmesh.planning.policies.loading import class_of, classes_in, find
from fairmesh_agent.common.errors import InputError
from fairmesh_agent.common.plugins import Registry

PluginEntry = dict[str, Any]


def describe_plugins(
    policy: Policy, registries: Iterable[Registry[Any]] = (ALLOCATORS, MODE_FINDERS)
) -> list[PluginEntry]:
    """Describe the installed plugins and the policy's local ones."""
    entries = []
    for registry in registries:
        sources = dict.fromkeys(registry.names(), "installed")
        for file in policy.local_plugins.files:
            with suppress(InputError):
                sources |= dict.fromkeys(classes_in(file, registry.base), file.path)
        sources |= {
            name: "script" for name, item in policy.local_plugins.objects if issubclass(class_of(item), registry.base)
        }
        entries += [_describe(registry, name, sources[name], policy) for name in sorted(sources)]
    for file in policy.local_plugins.files:
        try:
            classes_in(file, object)
        except InputError as error:
            entries.append(_entry("file", Path(file.path).name, file.path) | {"error": str(error)})
    return entries


def _entry(kind: str, name: str, source: str) -> PluginEntry:
    return {"kind": kind, "name": name, "source": source, "summary": "", "settings": {}, "error": None}


def _describe(registry: Registry[Any], name: str, source: str, policy: Policy) -> PluginEntry:
    entry = _entry(registry.noun, name, source)
    try:
        plugin = find(registry, name, policy)
        summary = (class_of(plugin).__doc__ or "").strip().partition("\n")[0]
        return entry | {"summary": summary, "settings": _settings(plugin)}
    except Exception as error:
        return entry | {"error": str(error)}


def _settings(plugin: object) -> dict[str, dict[str, Any]]:
    cls = class_of(plugin)
    values = dict(plugin) if isinstance(plugin, BaseModel) else {}
    settings = {}
    for key, field in cls.model_fields.items() if issubclass(cls, BaseModel) else ():
        required = field.is_required() and key not in values
        default = None if required else values.get(key, field.get_default())
        default = to_jsonable_python(default, serialize_unknown=True, inf_nan_mode="null")
        settings[key] = {"required": required, "default": default, "help": field.description or ""}
    return settings
